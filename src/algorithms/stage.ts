import type { MatrixOperator } from "../operators/linear-operator";
import type { SolveContext } from "../problem/solve-context";
import { StallDetector } from "../runtime/stall-detector";
import type { Task } from "../runtime/task";
import { ROUNDING_LEVEL_RESIDUAL } from "../termination/monitor";
import type { IterateUpdate, SolveState } from "../termination/state";
import type { Steps } from "./method";

/** The blocks of the operator [A Gᵀ; −G 0] of an affine problem. */
export interface AffineBlocks {
  /** A, on the user's variables. */
  matrix: MatrixOperator;
  /** G, with one row per multiplier. */
  constraintMatrix: MatrixOperator | undefined;
}

/** The target residual of polishing: a small multiple of the unit roundoff. */
export const POLISH_TOLERANCE = 1e-15;
/** A relative change of x below this value is negligible. */
export const STEP_TOLERANCE = 1e-9;
/** Maximum growth of ‖x‖ in one step. Larger growth is rounding error amplified along a near-null space. */
export const MAX_NORM_GROWTH = 1e6;

/** The factor by which the residual must still be multiplied to reach its target, with a safety factor of 4. */
export function computeRequiredReduction({ isPolishing, tolerance, residualEstimate }: SolveState): number {
  return Math.max(isPolishing ? 0 : tolerance, POLISH_TOLERANCE) / residualEstimate / 4;
}

/** An iteration that is usually fast, but has no convergence guarantee. */
export interface Accelerator {
  /** The residual must halve within this many steps. */
  readonly maxStallIterations: number;
  /** The iteration ends if the residual norm exceeds this multiple of its minimum so far. */
  readonly maxResidualGrowth: number;
  /** Returns undefined if x did not change in floating point, or F is not finite at the new point. */
  takeStep(): Task<IterateUpdate | undefined>;
}

/** Runs `accelerator` while the residual halves every `stallLimitFactor` × `maxStallIterations` steps. */
export function* iterateUntilStall(
  context: SolveContext,
  state: SolveState,
  accelerator: Accelerator,
  stallLimitFactor = 1,
): Steps {
  const stallDetector = new StallDetector(stallLimitFactor * accelerator.maxStallIterations, state.minResidualNorm);
  while (!stallDetector.isStalled) {
    const update = yield* accelerator.takeStep();
    if (!update) return;
    const residualNorm = context.computeWeightedNorm(context.metric.d, update.point.v);
    yield update;
    if (residualNorm > accelerator.maxResidualGrowth * state.minResidualNorm) return;
    stallDetector.maxStallIterations = stallLimitFactor * accelerator.maxStallIterations;
    stallDetector.recordResidual(state.minResidualNorm);
  }
}

/** Whether the residual of the current iterate is at most the tolerance or ROUNDING_LEVEL_RESIDUAL. */
export function* hasConverged(state: SolveState): Task<boolean> {
  return (yield* state.computeResidual()) <= Math.max(state.tolerance, ROUNDING_LEVEL_RESIDUAL);
}
