// The scale of the multipliers for a callback operator, which can change the evaluation count by a factor of 100 or
// more. It starts from a Lipschitz estimate of F, and then follows the "primal weight" rule of Applegate and others
// (2021): ‖Δx‖ and ‖Δy‖ should be equal in the scaled variables. The scale only decreases, since an increase can stall
// strongly monotone problems.

import { estimateSolutionScale } from "../../problem/scaling/magnitudes";
import type { Iterate, SolveContext } from "../../problem/solve-context";
import { computeNorm } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";

/** The initial scale, as a multiple of the Lipschitz estimate. */
const INITIAL_SCALE_FACTOR = 4;
/** The scale changes finitely often, so that the convergence proof of the extragradient method applies. */
const MAX_SCALE_CHANGES = 20;

/**
 * Estimates the Lipschitz constant of F over one projected step from `start`. The result is at least
 * ‖v‖/(64·referenceNorm), in case F is locally constant.
 */
export function* estimateLipschitzAlongStep(context: SolveContext, start: Iterate): Task<number> {
  const { kernels, ones, dimension } = context;
  const residualNorm = computeNorm(start.v, 0, dimension);
  const referenceNorm = kernels.computeNorm(start.x) || estimateSolutionScale(context, context.offset) || 1;
  const next = context.allocateIterate();
  const mask = context.allocateVector().fill(1, 0, dimension);
  if (
    !(
      residualNorm > 0 &&
      (yield* context.takeProjectedStep(next, start.x, referenceNorm / residualNorm / 64, mask, start.g))
    )
  )
    return 1;
  const lipschitzEstimate =
    kernels.computeDistance(mask, next.g, start.g) / kernels.computeDistance(ones, next.x, start.x);
  return Math.max(lipschitzEstimate || 0, residualNorm / referenceNorm / 64);
}

export class MultiplierScale {
  private readonly previousX: Float64Array;
  private changeCount = 0;
  private factor: number;

  constructor(
    private readonly context: SolveContext,
    start: Iterate,
    lipschitzEstimate: number,
  ) {
    this.previousX = start.x.slice();
    this.factor = INITIAL_SCALE_FACTOR * lipschitzEstimate;
    context.updateMetric(this.factor);
  }

  /** Returns whether the scale changed. */
  updateScale(point: Iterate): boolean {
    const { metric, primalCount } = this.context;
    const scaledChanges = point.x.map((entry, i) => (entry - this.previousX[i]) * metric.inverse[i]);
    const ratio = computeNorm(scaledChanges, primalCount) / computeNorm(scaledChanges, 0, primalCount);
    this.previousX.set(point.x);
    if (!(ratio > 0 && ratio < 1 / 4) || this.changeCount++ >= MAX_SCALE_CHANGES) return false;
    this.factor *= Math.max(0.1, ratio);
    this.context.updateMetric(this.factor);
    return true;
  }
}
