// The only code that modifies a formulation's scale factors. `testScales`, which the convergence test reads, are a
// function of the problem data alone. `scales`, which the methods read, may also depend on earlier solves.

import type { MatrixOperator } from "../../operators/linear-operator";
import { allocateFloat64, areEqual } from "../../runtime/arrays";
import { ABSOLUTE } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import { getBlockRanges, type Layout } from "../../sets/layout";
import { findComponents } from "../components";
import { type Formulation, fillOffset } from "../formulation";
import type { PreparedProblem } from "../prepared-problem";
import { equilibrate } from "./equilibrate";
import { computeBalancingFactors } from "./magnitudes";

/** A cached factorisation depends on `scales`, so they are retained until one is off by more than this factor. */
const MAX_SCALE_DRIFT = 4;

/** d ← scales, with each block's entries replaced by their minimum. */
export function fillBlockwiseMinScales(d: Float64Array, scales: Float64Array, layout: Layout): void {
  d.set(scales);
  for (const { start, end } of getBlockRanges(layout)) {
    for (let i = start; i < end; i++) d[start] = Math.min(d[start], d[i]);
    d.fill(d[start], start, end);
  }
}

/** Returns `unbalancedScales`, with x and y rebalanced in each component for the current q and bounds. */
function* computeBalancedScales(
  formulation: Formulation,
  { n, q }: PreparedProblem,
  matrix: MatrixOperator,
): Task<Float64Array> {
  const { layout, constraintOperator, unbalancedScales } = formulation;
  formulation.components ??= yield* findComponents(layout, constraintOperator?.constraintMatrix, matrix);
  const { components } = formulation;
  const curvature = allocateFloat64(n);
  if (matrix.symmetric) matrix.getDiagonal(curvature);
  else yield* matrix.multiply(allocateFloat64(n).fill(1), curvature, ABSOLUTE);
  const offset = fillOffset(formulation, q, allocateFloat64(unbalancedScales.length));
  const factors = computeBalancingFactors({ layout, scales: unbalancedScales }, offset, components, curvature);
  return unbalancedScales.map((scale, i) =>
    i < layout.data.length ? scale / factors[components.labels[i]] : scale * factors[components.labels[i]],
  );
}

/** Returns the scales of an affine problem, as a function of its current data. */
function* computeTestScales(
  formulation: Formulation,
  problem: PreparedProblem,
  matrix: MatrixOperator,
): Task<Float64Array> {
  if (formulation.kktForm) return yield* computeBalancedScales(formulation, problem, matrix);
  const q = problem.q as Float64Array;
  if (formulation.equilibratedOffset && !areEqual(q, formulation.equilibratedOffset)) {
    const scales = allocateFloat64(problem.n);
    yield* equilibrate(matrix, q, scales);
    [formulation.unbalancedScales, formulation.equilibratedOffset] = [scales, q];
  }
  return matrix.productFlops === 0
    ? yield* computeBalancedScales(formulation, problem, matrix)
    : formulation.unbalancedScales;
}

/** Recomputes `testScales` before a solve, and resets `scales` to them unless a cached factorisation is still valid. */
export function* updateScales(formulation: Formulation, problem: PreparedProblem): Task {
  const { jacobian, scales, faceSolver } = formulation;
  if (jacobian && problem.matrix)
    formulation.testScales = yield* computeTestScales(formulation, problem, problem.matrix);
  const { testScales } = formulation;
  const hasDrifted = (scale: number, i: number): boolean =>
    scale > MAX_SCALE_DRIFT * scales[i] || scale < scales[i] / MAX_SCALE_DRIFT;
  if (!faceSolver || testScales.some(hasDrifted)) scales.set(testScales);
}
