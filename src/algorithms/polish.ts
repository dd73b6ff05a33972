// Solution polishing: a linear solve on the active face, and thresholding of rounding noise to exact zeros.

import type { FaceSolver } from "../kkt/face-solver";
import { findIndices } from "../operators/linear-operator";
import type { Iterate, SolveContext } from "../problem/solve-context";
import type { Task } from "../runtime/task";
import { hasCones } from "../sets/layout";
import { ROUNDING_LEVEL_RESIDUAL } from "../termination/monitor";
import type { SolveState } from "../termination/state";
import { FaceStep } from "./face-step";
import type { Steps } from "./method";
import { hasConverged } from "./stage";

/** Thresholds, relative to the scaled norm of x, below which entries are tentatively set to 0. */
const ZERO_THRESHOLDS = [1e-20, 1e-16, 1e-13];

/**
 * With linearly dependent constraints, a rounding error δ changes the multipliers by δ/weight. The proximal weight of a
 * soft constraint is at least this factor × max|x| / (multiplier range), which keeps that change well inside the range.
 */
const SOFT_CONSTRAINT_REGULARIZATION = 1e-13;

/** Maximum number of correction steps on the face. Each activates the bounds that the previous one crossed. */
const MAX_CORRECTIONS = 6;

/**
 * Returns whether `point`, the current iterate, passes the convergence test, either unchanged or, if `canModifyPoint`,
 * with its negligible entries set to 0. On failure `point` is restored. Thresholding is needed because an equation
 * whose terms are all rounding noise cannot pass a relative test.
 */
export function* checkConvergenceWithThresholding(
  context: SolveContext,
  state: SolveState,
  point: Iterate,
  canModifyPoint = true,
): Steps<boolean> {
  if (yield* hasConverged(state)) return true;
  if (!canModifyPoint || state.residualEstimate > ROUNDING_LEVEL_RESIDUAL) return false;
  const { inverse } = context.metric;
  const scaledNorm = context.computeWeightedNorm(inverse, point.x);
  const originalX = point.x.slice();
  let isModified = false;
  for (const threshold of ZERO_THRESHOLDS) {
    const negligibleIndices = findIndices(
      context.size,
      (i) => point.x[i] !== 0 && Math.abs(point.x[i]) * inverse[i] <= threshold * scaledNorm,
    );
    if (negligibleIndices.length === 0) continue;
    isModified = true;
    for (const i of negligibleIndices) point.x[i] = 0;
    context.set.project(point.x, point.x);
    if (!(yield* context.evaluateOperator(point))) break;
    yield { point, stepsize: 0 };
    if (yield* hasConverged(state)) return true;
  }
  point.x.set(originalX);
  if (isModified && (yield* context.evaluateOperator(point))) yield { point, stepsize: 0 };
  return false;
}

/** Polishes `point` in place on a given face. */
export class FacePolisher {
  private readonly faceStep: FaceStep;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly faceSolver: FaceSolver,
    private readonly point: Iterate,
  ) {
    this.faceStep = new FaceStep(context, point);
  }

  /** Projects `point` with its `active` variables fixed at their bounds, and evaluates F there. */
  projectAndEvaluate(active: Uint8Array): Task<boolean> {
    const { x } = this.point;
    for (const { start, end, shape, parameter: total } of this.context.set.arrays.blocks)
      for (let i = start; i < end; i++) if (active[i] && shape.isSimplex) x[i] = -total;
    this.context.set.project(x, x);
    return this.context.evaluateOperator(this.point);
  }

  /**
   * Solves on the face `active`, with proximal weights `primalWeight` on x and `dualWeight` on y. `dualResidualWeight` is
   * passed to `FaceSolver.solve`. Returns whether it converged.
   */
  *polishOnFace(active: Uint8Array, primalWeight: number, dualWeight: number, dualResidualWeight = 1): Steps<boolean> {
    const { context, state, point, faceStep } = this;
    const { face, step, normalVector, shift } = faceStep;
    const { layout, scales } = context;
    const { piecewisePenalty } = layout;
    shift.fill(primalWeight);
    for (let i = 0, maxScaledEntry = 0; i < context.size; i++)
      if (i < context.primalCount) maxScaledEntry = Math.max(maxScaledEntry, Math.abs(point.x[i]) / scales[i]);
      else
        shift[i] =
          dualWeight +
          ((SOFT_CONSTRAINT_REGULARIZATION * maxScaledEntry * scales[i]) / (layout.upper[i] - layout.lower[i]) || 0);
    const initialResidual = Math.max(state.residualEstimate, 1e-10);
    const [lower, upper] = [layout.lower.slice(), layout.upper.slice()];
    for (const { start, end, shape } of layout.blocks) if (shape.isSimplex) lower.fill(0, start, end);
    for (let j = 0; piecewisePenalty && j < piecewisePenalty.stride; j++)
      [lower[j], upper[j]] = faceStep.getVariableRange(j);
    const hasCurvedBoundary = hasCones(layout);
    for (let k = 0, previousResidual = Infinity; k < (hasCurvedBoundary ? 2 : 1) * MAX_CORRECTIONS; k++) {
      // `active` determines the fixed bounds, but a curved boundary must be linearised again at each point.
      for (const { start, end } of layout.blocks)
        for (let i = start; i < end; i++) normalVector[i] = point.v[i] - point.g[i];
      faceStep.identifyFace();
      for (let i = 0; i < active.length; i++)
        face.fixed[i] = active[i] |= i < (piecewisePenalty?.stride ?? 0) ? 0 : face.fixed[i];
      if (!(yield* faceStep.computeStep(this.faceSolver, point.g, 1e-10, dualResidualWeight))) break;
      let crossedBoundCount = 0;
      for (let i = 0; i < active.length; i++) {
        const x = point.x[i] + step[i];
        point.x[i] = Math.min(upper[i], Math.max(lower[i], x));
        if (x < lower[i] || x > upper[i]) crossedBoundCount += active[i] = 1;
      }
      if (!(yield* this.projectAndEvaluate(active))) break;
      yield { point, stepsize: 1 / primalWeight, isIntermediate: true };
      const residual = yield* state.computeResidual();
      if (residual <= 1e-14) return true;
      if (!crossedBoundCount && residual > previousResidual / 2) break;
      if (state.residualEstimate > 1e3 * initialResidual) break;
      previousResidual = residual;
    }
    this.faceSolver.resetFallbacks();
    return yield* checkConvergenceWithThresholding(context, state, point);
  }
}
