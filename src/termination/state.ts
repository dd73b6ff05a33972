// The interface between a method and the monitor: the method yields proposals, and reads a read-only state.

import type { Iterate } from "../problem/solve-context";
import type { TerminationThresholds } from "../runtime/kernels";
import type { Task } from "../runtime/task";

/** One update of x. `isProjectionStep` means that it was x ← P(x − stepsize·F(x)). */
export interface IterateUpdate {
  point: Iterate;
  stepsize: number;
  isProjectionStep?: boolean;
  /** Whether `point` becomes the best iterate, regardless of its residual. */
  resetsBest?: boolean;
  /** Whether g was updated incrementally, so that the convergence test must recompute it. */
  isIncremental?: boolean;
  /** Whether `point` is too far from its final face for the plan to switch stages. */
  isIntermediate?: boolean;
  /** ‖Δv‖/‖Δx‖ over the step in the scaled variables, if the method computes it. */
  lipschitzEstimate?: number;
}

export type Proposal =
  | IterateUpdate
  /** `count` projection steps within `getFusedLoopLimits`, with one row of `IterateSum` values per step in `log`. */
  | { last: Iterate; log: Float64Array; count: number }
  /** A point that becomes the best iterate, regardless of its residual. It does not count as an iteration. */
  | { restart: Iterate }
  /** A candidate infeasibility certificate. */
  | { ray: Float64Array }
  /** The name of the stage that yields the following proposals. */
  | { stage: string };

/** The reason why a point that passes the convergence test may still not be a solution. */
export type FailureReason = "refinement timed out" | "singular ellipsoid" | "not convex" | "convexity unproved";

/** The x at which a step or F was not finite. */
export interface Breakdown {
  point: Float64Array;
}

export interface SolveState {
  readonly start: Readonly<Iterate>;
  readonly current: Readonly<Iterate>;
  /** The iterate with the minimum scaled ‖v‖ (maintained only for an adaptive method), and that norm. */
  readonly best: Readonly<Iterate>;
  readonly minResidualNorm: number;
  /** Whether the `startMultipliers` option is set. */
  readonly hasStartMultipliers: boolean;
  readonly iterations: number;
  /** A cheap normwise estimate of the relative residual of `current`. */
  readonly residualEstimate: number;
  /** The convergence tolerance on the relative residual, or 0 if that test is disabled. */
  readonly tolerance: number;
  /** Whether the solve continues past the tolerance, until the residual stops decreasing. */
  readonly isPolishing: boolean;
  /** The relative residual of `current`, by the full convergence test. It costs a product or an evaluation. */
  computeResidual(): Task<number>;
  /** ‖ΔF‖/‖Δx‖ for a callback, near `current`. */
  estimateLocalLipschitz(): Task<number>;
  /** The step count and thresholds within which no termination criterion can be met. */
  getFusedLoopLimits(): TerminationThresholds & { count: number };
}
