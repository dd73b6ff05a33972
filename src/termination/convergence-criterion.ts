// Decides when to run the convergence test, and whether its result ends the solve.

import type { Settings } from "../input/options";
import type { ProblemContext } from "../problem/problem-context";
import { copyIterate, type Iterate } from "../problem/solve-context";
import { IterateSum } from "../runtime/codes";
import type { Task } from "../runtime/task";
import type { IterateTracker } from "./iterate-tracker";

/** Gives errors below 1e-7 on every test family, and is far above the rounding error of the convergence test. */
export const DEFAULT_TOLERANCE = 1e-11;
/**
 * After a failed test, `residualEstimate` must decrease by residual/tolerance, capped at this factor, before the next
 * test.
 */
const MAX_RECHECK_REDUCTION = 30;
/**
 * A callback that passes the test but not its strict form continues, until the evaluation count has doubled and grown
 * by this number.
 */
const MIN_REFINEMENT_EVALUATIONS = 200;

/** The tolerance on the relative residual, or 0 if that test is disabled. */
export const getResidualTolerance = ({ errorTolerance, tolerance }: Settings): number =>
  errorTolerance ? 0 : (tolerance ?? DEFAULT_TOLERANCE);

export class ConvergenceCriterion {
  readonly tolerance: number;
  readonly isPolishing: boolean;
  /** The convergence test runs when `residualEstimate` is at most this value. */
  checkThreshold: number;
  /** The ‖x‖ below which the origin is tested as a solution; 0 once that test has failed. */
  originCheckNorm = 0;
  /** The iterate at x = 0, once it is known to be a solution. */
  private origin: Iterate | undefined;
  /** The last iterate that passed the test but not its strict form, and the evaluation count at which it is accepted. */
  private refinement: { fallback: Iterate; maxEvaluations: number } | undefined;

  constructor(
    private readonly context: ProblemContext,
    private readonly settings: Settings,
    private readonly isAdaptive: boolean,
    private readonly tracker: IterateTracker,
  ) {
    this.checkThreshold = this.tolerance = getResidualTolerance(settings);
    const isAlreadySolved = context.cache.isSolved && !settings.start;
    // For an affine F, extra accuracy is cheap, and the error can be as large as residual × condition number.
    this.isPolishing =
      isAdaptive &&
      context.formulation.jacobian !== undefined &&
      settings.tolerance === undefined &&
      !settings.errorTolerance &&
      !isAlreadySolved;
  }

  /** Whether `tolerance` or `errorTolerance` enables the convergence test. */
  get isEnabled(): boolean {
    return this.tolerance > 0 || this.settings.errorTolerance !== undefined;
  }

  /** Whether the current iterate satisfies `errorTolerance`, if that is set, or else `tolerance`. */
  get meetsTolerance(): boolean {
    const { tracker } = this;
    const { errorTolerance } = this.settings;
    return errorTolerance
      ? (tracker.errorBounds?.value ?? Infinity) <= errorTolerance
      : tracker.isResidualConfirmed && tracker.residual <= this.tolerance;
  }

  /** Call this when the tracker's current iterate is the start. */
  recordStart(): void {
    this.originCheckNorm =
      this.settings.errorTolerance ?? this.tolerance * Math.min(1, this.tracker.measurements[IterateSum.Point]);
  }

  /** The residual of the current iterate that the method must reduce to `tolerance`. */
  *computeResidual(): Task<number> {
    const { context, tracker, tolerance } = this;
    yield* tracker.confirmResidual();
    if (!(this.isAdaptive && tracker.residual <= tolerance && tracker.strictResidual > tolerance))
      return tracker.residual;
    this.refinement ??= {
      fallback: context.allocateIterate(),
      maxEvaluations: 2 * context.evaluations + MIN_REFINEMENT_EVALUATIONS,
    };
    copyIterate(this.refinement.fallback, tracker.current);
    return tracker.strictResidual;
  }

  /** Returns to the last iterate that passed the test, unless the current one passes. Returns whether there is one. */
  *endRefinement(): Task<boolean> {
    if (!this.refinement) return false;
    if (this.meetsTolerance) return true;
    this.tracker.setBestIterate(this.refinement.fallback);
    yield* this.tracker.confirmResidual();
    return this.meetsTolerance;
  }

  /** Whether the solve has converged at the current iterate. The test runs only if the estimates suggest so. */
  *checkConvergence(): Task<boolean> {
    const { tracker, tolerance } = this;
    const { errorBounds, measurements } = tracker;
    const { errorTolerance } = this.settings;
    if (!this.isEnabled) return false;
    const isOriginSolution =
      measurements[IterateSum.Point] <= this.originCheckNorm &&
      this.originCheckNorm > 0 &&
      (yield* this.checkOriginSolution());
    if (errorTolerance) {
      if (
        this.meetsTolerance
          ? errorBounds?.needsConfirmation(measurements)
          : errorBounds?.canReachTarget(measurements, errorTolerance)
      )
        yield* tracker.confirmResidual();
      return this.meetsTolerance;
    }
    if (this.isPolishing) return isOriginSolution && this.meetsTolerance;
    if (this.refinement && this.context.evaluations >= this.refinement.maxEvaluations)
      return yield* this.endRefinement();
    // A callback's residual estimate needs a Lipschitz estimate, which at the start only a finite difference provides.
    const isCallbackStart = this.isAdaptive && !this.context.formulation.jacobian && tracker.iterations === 0;
    if (!(isOriginSolution || isCallbackStart || tracker.residualEstimate <= this.checkThreshold)) return false;
    const residual = yield* this.computeResidual();
    if (residual > tolerance && !isCallbackStart)
      this.checkThreshold = Math.min(
        this.checkThreshold,
        tracker.residualEstimate * Math.max(tolerance / residual, 1 / MAX_RECHECK_REDUCTION),
      );
    return residual <= tolerance;
  }

  /**
   * The relative residual does not decrease near a solution at 0. But 0 can be tested exactly, and the error is then
   * ‖x‖.
   */
  private *checkOriginSolution(): Task<boolean> {
    const { context, tracker, tolerance } = this;
    if (!this.origin) {
      const origin = context.allocateIterate();
      context.set.project(origin.x, origin.x, true);
      if (
        context.kernels.computeNorm(origin.x) === 0 &&
        (yield* context.evaluateOperator(origin)) &&
        context.kernels.computeNorm(origin.v) === 0
      )
        this.origin = origin;
      else {
        this.originCheckNorm = 0;
        return false;
      }
    }
    if (this.isAdaptive) tracker.setBestIterate(this.origin);
    tracker.confirmOriginSolution(
      tolerance ? tolerance * (tracker.measurements[IterateSum.Point] / this.originCheckNorm) : undefined,
    );
    return true;
  }
}
