// The current and best iterates of a solve, with their residuals and error bounds. A cheap estimate is updated at every
// iterate, and the convergence test runs on request.

import { type Measurements, measureIterate } from "../problem/measurements";
import type { ProblemContext } from "../problem/problem-context";
import { copyIterate, type Iterate } from "../problem/solve-context";
import { IterateSum } from "../runtime/codes";
import type { Task } from "../runtime/task";
import { ErrorBounds } from "./error-bounds";
import type { IterateUpdate } from "./state";
import { TerminationCheck } from "./termination-check";

/**
 * The weight of ‖F‖ in the scale of `residualEstimate`. F is cancelled by the set's normal, so only its rounding error
 * counts.
 */
const OPERATOR_NORM_WEIGHT = 0.01;

/** An iterate that fails the convergence test with a residual below this value is kept as a fallback. */
const MAX_FALLBACK_RESIDUAL = 1e-6;

export interface TrackerOptions {
  tolerance: number;
  errorTolerance: number | undefined;
  /** Whether `best` is maintained. */
  storesBest: boolean;
}

export class IterateTracker {
  readonly current: Iterate;
  readonly best: Iterate;
  /** The measurements of `current`. */
  readonly measurements: Measurements;
  readonly terminationCheck: TerminationCheck;
  readonly errorBounds: ErrorBounds | undefined;
  iterations = 0;
  /** The iteration at which the scaled ‖v‖ reached its minimum, `minResidualNorm`. */
  bestIteration = 0;
  minResidualNorm = Infinity;
  residualEstimate = Infinity;
  /** Equals `residualEstimate` unless `isResidualConfirmed`. */
  residual = Infinity;
  /** Whether `residual` comes from the convergence test. */
  isResidualConfirmed = false;
  /** The confirmed residual with every entry of a callback held to its own magnitude; at least `residual`. */
  strictResidual = Infinity;
  /**
   * The scale of F is estimated as lipschitzEstimate·‖x‖ in the scaled variables. It is at most 1 for an equilibrated
   * matrix.
   */
  lipschitzEstimate: number;
  /** Whether the test of `current` ended at its first failed condition, so that `residual` may be too low. */
  private isTestPartial = false;
  /** Whether `current.g` may come from an incremental update, and whether any iterate's g has. */
  private isCurrentIncremental = false;
  private hasIncrementalUpdates = false;
  /** The tested iterate of an affine F with the least residual. `best` may be far worse if the multipliers are large. */
  private fallback: { point: Iterate; residual: number } | undefined;
  private readonly scratch: Float64Array;

  constructor(
    private readonly context: ProblemContext,
    private readonly options: TrackerOptions,
  ) {
    const { modulus } = context.cache;
    const { layout } = context.problem;
    this.current = context.allocateIterate();
    this.best = context.allocateIterate();
    this.scratch = context.allocateVector();
    this.measurements = context.workspace.allocateVector(IterateSum.RowLength);
    this.terminationCheck = new TerminationCheck(context);
    this.lipschitzEstimate = context.formulation.jacobian ? 1 : 0;
    // On a polyhedron, x is feasible only to within the tolerance, so the modulus gives no error bound.
    this.errorBounds =
      modulus === undefined || layout.linearConstraints.length > 0
        ? undefined
        : new ErrorBounds(context, modulus, this.terminationCheck.scaleEstimator);
  }

  /** Whether an earlier iterate has a smaller residual norm than `current`. */
  get hasBetterIterate(): boolean {
    return this.measurements[IterateSum.ScaledResidual] > this.minResidualNorm;
  }

  /** Makes `point` the current iterate. */
  setCurrentIterate(point: Iterate, stepsize = 0, isProjectionStep = false): void {
    const { context, current, measurements, scratch } = this;
    measureIterate(context, measurements, point, current, scratch);
    measurements[IterateSum.Stepsize] = stepsize;
    if (!context.formulation.jacobian && measurements[IterateSum.Displacement] > 0) {
      const { d, inverse } = context.metric;
      const secant =
        context.kernels.computeDistance(d, point.g, current.g) /
        context.kernels.computeDistance(inverse, point.x, current.x);
      if (secant < Infinity) this.lipschitzEstimate = Math.max(secant, this.lipschitzEstimate / 2);
      this.errorBounds?.recordSecant(secant);
    }
    if (point !== current) copyIterate(current, point);
    this.processMeasurements(isProjectionStep);
  }

  /** Makes `point` both the current and the best iterate. */
  setBestIterate(point: Iterate): void {
    this.minResidualNorm = Infinity;
    this.setCurrentIterate(point);
  }

  restoreBestIterate(): void {
    this.setCurrentIterate(this.best);
    this.isCurrentIncremental = this.hasIncrementalUpdates;
  }

  /** Returns to the tested iterate with the least residual, if that is below the confirmed residual of `current`. */
  restoreFallbackIterate(): void {
    if (this.fallback && this.fallback.residual < this.residual) this.setBestIterate(this.fallback.point);
  }

  private recordFallbackIterate(): void {
    const { context, residual, options } = this;
    if (!(options.storesBest && context.formulation.jacobian && options.tolerance > 0)) return;
    if (!(residual > options.tolerance && residual < (this.fallback?.residual ?? MAX_FALLBACK_RESIDUAL))) return;
    this.fallback = { point: this.fallback?.point ?? context.allocateIterate(), residual };
    copyIterate(this.fallback.point, this.current);
  }

  /** Counts one iteration, and makes its point the current iterate. */
  applyUpdate({ point, stepsize, isProjectionStep, resetsBest, isIncremental = false }: IterateUpdate): void {
    if (resetsBest) this.minResidualNorm = Infinity;
    this.iterations++;
    this.hasIncrementalUpdates ||= isIncremental;
    this.setCurrentIterate(point, stepsize, isProjectionStep);
    this.isCurrentIncremental = isIncremental;
  }

  /** Counts one iteration of the fused loop, whose `IterateSum` values are row `index` of `log`. */
  replayFusedStep(log: Float64Array, index: number): void {
    for (let sum = 0; sum < IterateSum.RowLength; sum++) {
      const value = log[index * IterateSum.RowLength + sum];
      this.measurements[sum] = sum <= IterateSum.Displacement ? Math.sqrt(value) : value;
    }
    this.iterations++;
    this.processMeasurements(true);
  }

  /**
   * Replaces the estimates for `current` with the result of the convergence test and the refined error bound. Unless
   * `isComplete`, the test of a callback ends at its first failed condition, which saves evaluations.
   */
  *confirmResidual(isComplete = false): Task {
    const { measurements, terminationCheck, context, current, isResidualConfirmed } = this;
    const { tolerance, errorTolerance } = this.options;
    if (isResidualConfirmed && !(isComplete && this.isTestPartial)) return;
    if (this.isCurrentIncremental && (yield* context.evaluateOperator(current)))
      this.setCurrentIterate(current, measurements[IterateSum.Stepsize]);
    this.isCurrentIncremental = false;
    ({
      residual: this.residual,
      strictResidual: this.strictResidual,
      isPartial: this.isTestPartial,
    } = yield* terminationCheck.runTest(current, tolerance, isComplete));
    if (isResidualConfirmed) return;
    this.recordFallbackIterate();
    if (this.residual > tolerance && measurements[IterateSum.ScaledPoint] > 0) {
      this.lipschitzEstimate = Math.min(
        this.lipschitzEstimate,
        terminationCheck.computeScaleNorm() / measurements[IterateSum.ScaledPoint],
      );
      this.updateResidualEstimate();
    }
    if (this.errorBounds)
      yield* this.errorBounds.refineBound(current, measurements, terminationCheck.operatorScale, errorTolerance);
    this.isResidualConfirmed = true;
  }

  /** Records that 0 is a solution, so that the error of `current` is ‖x‖. `residual` is undefined to leave it as is. */
  confirmOriginSolution(residual: number | undefined): void {
    this.strictResidual = this.residual = residual ?? this.residual;
    this.errorBounds?.recordDistanceBound(this.measurements[IterateSum.Point]);
    this.isResidualConfirmed = true;
    this.isTestPartial = residual === undefined;
  }

  /** Tightens the error bound of `current` with the problem's `lipschitz`, if it has one. */
  applyLipschitzBound(): void {
    const { lipschitz, modulus } = this.context.problem.input;
    if (lipschitz !== undefined)
      this.errorBounds?.applyLipschitzBound(
        this.current,
        this.measurements,
        lipschitz,
        modulus === "compute",
        this.scratch,
      );
  }

  /** Tests the modulus on the step from `start` to `current`, which replaces the last step in `measurements`. */
  checkModulusFrom(start: Iterate): void {
    if (!this.errorBounds) return;
    measureIterate(this.context, this.measurements, this.current, start, this.scratch);
    this.errorBounds.checkModulus(this.measurements);
  }

  private updateResidualEstimate(): void {
    const { measurements, lipschitzEstimate } = this;
    const residualNorm = measurements[IterateSum.ScaledResidual];
    const scale =
      lipschitzEstimate * measurements[IterateSum.ScaledPoint] +
      OPERATOR_NORM_WEIGHT * measurements[IterateSum.ScaledFreeValue];
    this.residualEstimate = residualNorm && Math.min(1, residualNorm / scale);
  }

  /** Updates the residual estimate, the error bound and the best iterate from `measurements`. */
  private processMeasurements(isProjectionStep: boolean): void {
    const { measurements } = this;
    this.isResidualConfirmed = false;
    this.updateResidualEstimate();
    this.residual = this.residualEstimate;
    this.errorBounds?.updateBound(measurements, isProjectionStep);
    if (!(measurements[IterateSum.ScaledResidual] < this.minResidualNorm)) return;
    this.minResidualNorm = measurements[IterateSum.ScaledResidual];
    this.bestIteration = this.iterations;
    if (this.options.storesBest) copyIterate(this.best, this.current);
  }
}
