// Constant stepsizes for a dense affine operator. Equilibration normalises absolute row sums, which exceed the singular
// values of a dense matrix by up to √n, and by different factors for A and G. These stepsizes use Euclidean norms.

import type { ExplicitMatrix } from "../../operators/explicit-matrix";
import { type QuantizedOperator, TRANSPOSED } from "../../operators/linear-operator";
import type { SolveContext } from "../../problem/solve-context";
import { allocateFloat64 } from "../../runtime/arrays";
import { computeNorm } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";

/** The norm of the scaled constraint matrix, relative to the root mean square singular value of the scaled A. */
const RELATIVE_CONSTRAINT_NORM = 1.25;
const POWER_ITERATIONS = 3;

/** A fixed pseudorandom sign for each index. */
function getSign(index: number): number {
  const hash = Math.imul(index + 1, 0x9e3779b9);
  return Math.imul(hash ^ (hash >>> 15), 0x85ebca6b) < 0 ? -1 : 1;
}

/** Estimates ‖DAD‖_F/√n from one product with random signs (Hutchinson, 1989). */
function* estimateRmsSingularValue(context: SolveContext, matrix: QuantizedOperator): Task<number> {
  const { d } = context.metric;
  const [signs, product] = [context.allocateVector(), context.allocateVector()];
  for (let j = 0; j < context.dimension; j++) signs[j] = getSign(j) * d[j];
  yield* matrix.multiply(signs, product);
  return context.computeWeightedNorm(d, product) / Math.sqrt(context.dimension);
}

/** Fills `dualStepsizes` so that the rows of G, scaled by the square roots of both, have equal norms. */
function* fillDualStepsizes(G: ExplicitMatrix, primalStepsizes: Float64Array, dualStepsizes: Float64Array): Task {
  yield* G.visitEntries((i, j, value) => {
    dualStepsizes[i] += value * value * primalStepsizes[j];
  });
  for (let i = 0; i < G.rowCount; i++) dualStepsizes[i] = 1 / (dualStepsizes[i] || 1);
  // The power method finds the scaled G's squared norm, which exceeds 1 if the rows are correlated.
  const [x, y] = [allocateFloat64(G.columnCount), allocateFloat64(G.rowCount)];
  for (let i = 0; i < G.rowCount; i++) y[i] = getSign(i);
  let squaredNorm = 1;
  for (let k = 0; k < POWER_ITERATIONS; k++) {
    const norm = computeNorm(y);
    for (let i = 0; i < G.rowCount; i++) y[i] *= Math.sqrt(dualStepsizes[i]) / norm;
    yield* G.multiply(y, x.fill(0), TRANSPOSED);
    for (let j = 0; j < G.columnCount; j++) x[j] *= primalStepsizes[j];
    yield* G.multiply(x, y.fill(0));
    for (let i = 0; i < G.rowCount; i++) y[i] *= Math.sqrt(dualStepsizes[i]);
    squaredNorm = computeNorm(y);
  }
  const factor = RELATIVE_CONSTRAINT_NORM ** 2 / Math.max(squaredNorm || 1, 1);
  for (let i = 0; i < G.rowCount; i++) dualStepsizes[i] *= factor;
}

/** Returns a stepsize for each variable and multiplier, and the factor λ by which the former exceed `context.weights`. */
export function* computeStepsizes(
  context: SolveContext,
  matrix: QuantizedOperator,
  G: ExplicitMatrix | undefined,
): Task<{ lambda: number; stepsizes: Float64Array }> {
  const { kernels, weights, primalCount } = context;
  const lambda = 1 / (yield* estimateRmsSingularValue(context, matrix));
  const stepsizes = context.allocateVector();
  kernels.axpby(stepsizes, lambda, weights, 0, weights);
  if (G) yield* fillDualStepsizes(G, stepsizes, stepsizes.subarray(primalCount).fill(0));
  return { lambda, stepsizes };
}
