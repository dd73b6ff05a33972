// A linear objective on one ellipsoid, with bounds and linear constraints. With t the reciprocal of the ellipsoid's
// multiplier, x minimises t·qᵀx + ½‖Rx + c‖² subject to the other constraints, which needs only the Gram matrix RᵀR. On
// each face ‖Rx + c‖² is linear in t², so the secant method quickly finds the t at which x reaches the boundary.

import { checkOptions } from "../input/options";
import type { LinearOperator } from "../operators/linear-operator";
import { loadProblem } from "../problem/load-problem";
import type { PreparedProblem } from "../problem/prepared-problem";
import type { SolveContext } from "../problem/solve-context";
import { SolverCache } from "../problem/solver-cache";
import { allocateFloat64 } from "../runtime/arrays";
import { computeNorm } from "../runtime/js/vector";
import { getTimeMs, type Task } from "../runtime/task";
import type { KktForm } from "../sets/kkt-form";
import type { SolveState } from "../termination/state";
import type { SolverRunner, Steps } from "./method";
import { hasConverged } from "./stage";

const MAX_ITERATIONS = 30;
/** Until the root is bracketed, t² changes by at most this factor. */
const MAX_EXPANSION_FACTOR = 1e3;
/** Above this |residual| the step crosses many faces, so ‖Rx + c‖ is interpolated as a power of t. */
const POWER_LAW_THRESHOLD = 0.02;
/**
 * The tolerance on the relative residual of the radius, and on its change. Smaller values are below the error of the
 * inner solves.
 */
const RADIUS_TOLERANCE = 1e-11;

export interface SecularInputs {
  /** A problem with `isLinearOnEllipsoid`, from which the inner problem is derived. */
  problem: PreparedProblem;
  kktForm: KktForm;
  /** The multipliers' contribution to F. */
  constraintOperator: LinearOperator;
  runSolver: SolverRunner;
}

/** The program with the ellipsoid's Gram matrix as its Hessian, and the other constraints of `problem`. */
function* loadInnerProblem(
  { n, layout, input, backend }: PreparedProblem,
  ellipsoidIndex: number,
): Task<PreparedProblem> {
  const matrix = layout.linearConstraints[ellipsoidIndex].gramMatrix;
  const innerProblem = yield* loadProblem(
    { ...input, kind: "program", convex: true, matrix, set: undefined, modulus: undefined },
    backend.choice,
  );
  const [lower, upper, data] = [layout.lower, layout.upper, layout.data].map((array) => array.subarray(0, n));
  const linearConstraints = layout.linearConstraints.toSpliced(ellipsoidIndex, 1);
  return { ...innerProblem, layout: { ...innerProblem.layout, lower, upper, data, linearConstraints } };
}

export function* runSecularEquation(context: SolveContext, state: SolveState, inputs: SecularInputs): Steps {
  const { problem, kktForm, constraintOperator, runSolver } = inputs;
  const { primalCount, offset } = context;
  const { n, layout } = problem;
  const { linearConstraints, piecewisePenalty } = layout;
  const ellipsoidIndex = linearConstraints.findIndex(({ gramMatrix }) => gramMatrix);
  const precedingRowCount = linearConstraints
    .slice(0, ellipsoidIndex)
    .reduce((count, { matrix }) => count + matrix.rowCount, 0);
  // The index range of the multipliers of Rx − z = −c.
  const multiplierStart = primalCount + kktForm.rowIndices.indexOf(precedingRowCount);
  const multiplierEnd = multiplierStart + primalCount - n;
  const radius = layout.blocks[0].parameter;
  const point = context.allocateIterate();
  const { x, g } = point;
  const centerTerm = allocateFloat64(context.size);
  x.set(offset.subarray(multiplierStart, multiplierEnd), multiplierStart);
  yield* constraintOperator.multiply(x, centerTerm);
  const innerProblem = yield* loadInnerProblem(problem, ellipsoidIndex);
  using innerCache = new SolverCache(innerProblem);
  // The secant iteration is in t². Its first point assumes that x is the ellipsoid's centre at t = 0.
  let tSquared = (radius / computeNorm(innerProblem.scales.map((scale, j) => scale * offset[j]))) ** 2;
  for (
    let k = 0, low = 0, high = Infinity, previousTSquared = 0, previousResidual = -1;
    k < MAX_ITERATIONS && tSquared < Infinity;
    k++
  ) {
    const t = Math.sqrt(tSquared);
    innerCache.setOffset(innerProblem.layout.data.map((_, j) => t * offset[j] - centerTerm[j]));
    if (piecewisePenalty)
      innerProblem.layout.piecewisePenalty?.slopes.set(piecewisePenalty.slopes.map((slope) => t * slope));
    const { status, evaluations } = yield* runSolver(innerCache, checkOptions(), getTimeMs());
    context.addFlops(evaluations * context.flopsPerIteration);
    if (status !== "converged") return;
    const innerSolution = innerCache.lastSolution as Float64Array;
    x.fill(0).set(innerSolution.subarray(0, n));
    yield* context.evaluateOperator(point);
    const imageNorm = computeNorm(g, multiplierStart, multiplierEnd);
    const residual = (imageNorm / radius) ** 2 - 1;
    x.set(innerSolution.subarray(n, n + multiplierStart - primalCount), primalCount);
    x.set(innerSolution.subarray(n + multiplierStart - primalCount), multiplierEnd);
    for (let i = multiplierStart; i < multiplierEnd; i++) {
      x[n + i - multiplierStart] = (-g[i] * radius) / imageNorm;
      x[i] = -g[i];
    }
    for (let i = primalCount; i < x.length; i++) x[i] /= t;
    if (!(yield* context.evaluateOperator(point))) return;
    yield { point, stepsize: 1 };
    if (
      Math.abs(residual - previousResidual) <= RADIUS_TOLERANCE ||
      (Math.abs(residual) <= RADIUS_TOLERANCE && (yield* hasConverged(state)))
    )
      return;
    if (residual < 0) low = tSquared;
    else high = tSquared;
    const secant =
      k > 0 && high < Infinity && Math.abs(residual) > POWER_LAW_THRESHOLD
        ? tSquared * (previousTSquared / tSquared) ** (1 / (1 - Math.log1p(previousResidual) / Math.log1p(residual)))
        : tSquared - (residual * (tSquared - previousTSquared)) / (residual - previousResidual);
    // The ellipsoid appears to be inactive, so the other stages solve the problem.
    if (k > 0 && high === Infinity && secant > MAX_EXPANSION_FACTOR * tSquared) return;
    [previousTSquared, previousResidual] = [tSquared, residual];
    const [minTSquared, maxTSquared] = [
      low || high / MAX_EXPANSION_FACTOR,
      Math.min(high, MAX_EXPANSION_FACTOR * tSquared),
    ];
    tSquared =
      secant >= minTSquared && secant <= maxTSquared
        ? secant
        : low > 0 && high < Infinity
          ? Math.sqrt(low * high)
          : low
            ? maxTSquared
            : minTSquared;
  }
}
