// The limits and the status of a solve. The monitor processes a method's proposals, and is the only code that assigns a
// status.

import type { Settings } from "../input/options";
import type { ProblemContext } from "../problem/problem-context";
import { copyIterate, type Iterate } from "../problem/solve-context";
import { IterateSum } from "../runtime/codes";
import { computeNorm } from "../runtime/js/vector";
import type { TerminationThresholds } from "../runtime/kernels";
import { getTimeMs, runUntilDeadline, type Task } from "../runtime/task";
import type { Certificate, IterationRecord, Result, Status } from "../types";
import { InfeasibilityCertifier } from "./certificate";
import { ConvergenceCriterion, getResidualTolerance } from "./convergence-criterion";
import { dependsOnEllipsoidShift } from "./ellipsoid-error";
import type { ErrorBounds } from "./error-bounds";
import { IterateTracker } from "./iterate-tracker";
import { IterationReporter } from "./iteration-reporter";
import { computeSoftConstraintErrorBound } from "./soft-constraint-error-bound";
import type { Breakdown, FailureReason, IterateUpdate, Proposal, SolveState } from "./state";
import { TargetDistanceCriterion } from "./target-distance";

/** Below this residual, rounding error may prevent further progress. */
export const ROUNDING_LEVEL_RESIDUAL = 1e-13;
/** A solve at rounding level has stalled after this many iterations without a new minimum residual. */
const MAX_ROUNDING_STALL_ITERATIONS = 100;
const SLOW_CONVEXITY_CHECK_MS = 100;

export class Monitor implements SolveState {
  /** Filled by the driver before `initializeState`. */
  readonly start: Iterate;
  readonly current: Iterate;
  readonly best: Iterate;
  readonly errorBounds: ErrorBounds | undefined;
  readonly targetDistance: TargetDistanceCriterion | undefined;
  readonly history: IterationRecord[];
  readonly stages: Result["stages"];
  readonly tolerance: number;
  readonly isPolishing: boolean;
  status: Status | undefined;
  failureReason: FailureReason | undefined;
  /** Whether the convexity check took longer than both the solve and SLOW_CONVEXITY_CHECK_MS. */
  isConvexityCheckSlow = false;
  certificate: Certificate | undefined;
  /** Whether a callback returned only zeros at the start point. */
  isOperatorZeroAtStart = false;
  private readonly tracker: IterateTracker;
  private readonly criterion: ConvergenceCriterion;
  private readonly reporter: IterationReporter;
  private certifier: InfeasibilityCertifier | undefined;
  private softConstraintErrorBound = Infinity;

  constructor(
    readonly context: ProblemContext,
    readonly settings: Settings,
    readonly isAdaptive: boolean,
    readonly startTimeMs: number,
  ) {
    this.start = context.allocateIterate();
    this.tolerance = getResidualTolerance(settings);
    const { errorTolerance, stopNear } = settings;
    this.tracker = new IterateTracker(context, { tolerance: this.tolerance, errorTolerance, storesBest: isAdaptive });
    this.criterion = new ConvergenceCriterion(context, settings, isAdaptive, this.tracker);
    this.reporter = new IterationReporter(context, settings, startTimeMs);
    this.targetDistance = stopNear && new TargetDistanceCriterion(context, stopNear);
    ({ current: this.current, best: this.best, errorBounds: this.errorBounds } = this.tracker);
    ({ history: this.history, stages: this.stages } = this.reporter);
    this.isPolishing = this.criterion.isPolishing;
  }

  get iterations(): number {
    return this.tracker.iterations;
  }

  get minResidualNorm(): number {
    return this.tracker.minResidualNorm;
  }

  get residualEstimate(): number {
    return this.tracker.residualEstimate;
  }

  /** The result of the convergence test at `current`; without one, the upper bound 1. */
  get residual(): number {
    const { isResidualConfirmed, residual } = this.tracker;
    return isResidualConfirmed ? residual : Math.max(1, residual);
  }

  /** Replaces the residual of `current` with that of another test, as for least squares on A and b. */
  set residual(residual: number) {
    this.tracker.residual = residual;
    this.tracker.isResidualConfirmed = true;
  }

  get hasStartMultipliers(): boolean {
    return this.settings.startMultipliers !== undefined;
  }

  get errorBound(): number {
    return this.errorBounds?.value ?? this.softConstraintErrorBound;
  }

  /**
   * Whether a solve has converged with q = 0 and |A||x| = 0. Zero multipliers are then exact, whereas others may cancel
   * arbitrarily.
   */
  get hasZeroOperatorTerms(): boolean {
    const { problem, formulation } = this.context;
    if (this.status !== "converged" || !formulation.jacobian || problem.input.penalties.length > 0) return false;
    return computeNorm(problem.q as Float64Array) + computeNorm(this.tracker.terminationCheck.operatorScale) === 0;
  }

  *initializeState(isStartFinite: boolean): Task {
    const { start, current, tracker } = this;
    copyIterate(current, start);
    if (!isStartFinite) {
      this.status = "non-finite";
      return;
    }
    tracker.setCurrentIterate(current);
    tracker.terminationCheck.scaleEstimator?.recordStart(current);
    this.isOperatorZeroAtStart =
      this.context.problem.callback !== undefined && computeNorm(current.g, 0, this.context.problem.n) === 0;
    this.criterion.recordStart();
    this.targetDistance?.recordDistance(this.targetDistance.computeDistance(current.x));
    yield* this.checkConvergence();
    if (
      this.hasStartMultipliers &&
      this.tolerance > 0 &&
      (yield* this.computeResidual()) <= Math.min(this.tolerance, ROUNDING_LEVEL_RESIDUAL)
    )
      this.status = "converged";
    this.applyLimits();
  }

  *processProposal(proposal: Proposal): Task {
    if ("point" in proposal) yield* this.applyUpdate(proposal);
    else if ("last" in proposal) this.replayFusedSteps(proposal.last, proposal.log, proposal.count);
    else if ("restart" in proposal) this.tracker.setBestIterate(proposal.restart);
    else if ("stage" in proposal) this.reporter.beginStage(proposal.stage);
    else yield* this.checkInfeasibility(proposal.ray);
  }

  /**
   * Selects the iterate to return, and sets the final status. `breakdown` is the return value of the method's
   * generator.
   */
  *finalizeStatus(isTimedOut: boolean, breakdown: Breakdown | undefined): Task {
    const { context, tracker, criterion } = this;
    if (this.status === "non-finite") return;
    this.status ??= isTimedOut ? "time-limit" : breakdown ? this.classifyBreakdown(breakdown) : "stalled";
    const { status } = this;
    if (this.isAdaptive && status !== "stopped") {
      yield* tracker.confirmResidual(!tracker.hasBetterIterate);
      yield* criterion.endRefinement();
      if (!criterion.meetsTolerance && tracker.hasBetterIterate) tracker.restoreBestIterate();
      yield* tracker.confirmResidual(true);
      tracker.restoreFallbackIterate();
    }
    yield* tracker.confirmResidual(true);
    tracker.applyLipschitzBound();
    tracker.checkModulusFrom(this.start);
    this.softConstraintErrorBound = computeSoftConstraintErrorBound(context, this.current, this.totalScale);
    // With the test disabled, only a method that has stopped at an exact solution counts as converged.
    const hasReachedLimit = criterion.isEnabled && (status === "iteration-limit" || status === "time-limit");
    if (status === "converged" || status === "stalled")
      this.status = criterion.meetsTolerance ? "converged" : "stalled";
    else if (hasReachedLimit && criterion.meetsTolerance) this.status = "converged";
  }

  /** Revokes "converged" unless the program is convex, because only then is a stationary point a minimum. */
  *requireConvexity(): Task {
    const { cache } = this.context;
    const solveEndTimeMs = getTimeMs();
    const convex =
      cache.isConvex ??
      (yield* runUntilDeadline(this.startTimeMs + this.settings.timeLimitMs, cache.verifyConvexity()));
    this.isConvexityCheckSlow =
      getTimeMs() - solveEndTimeMs > Math.max(SLOW_CONVEXITY_CHECK_MS, solveEndTimeMs - this.startTimeMs);
    if (convex || (convex === undefined && this.status !== "converged")) return;
    this.failureReason = convex === undefined ? "convexity unproved" : "not convex";
    if (this.status === "converged") this.status = convex === undefined ? "time-limit" : "stalled";
  }

  /** Revokes "converged" if the result depends on the rounding error of an ellipsoid's square root. */
  requireAccurateEllipsoids(): void {
    if (this.status === "converged" && dependsOnEllipsoidShift(this.context.problem.layout, this.current.x))
      [this.status, this.failureReason] = ["stalled", "singular ellipsoid"];
  }

  /** Ends a solve after a projection onto a polyhedron has failed with `projectionResult`. */
  abortSolve(projectionResult: Result): void {
    if (this.context.evaluations === 0) copyIterate(this.current, this.start);
    if (this.context.evaluations === 0 || this.certificate) this.certificate = projectionResult.certificate;
    this.status = this.certificate ? "infeasible" : projectionResult.status === "time-limit" ? "time-limit" : "stalled";
  }

  /** Ends a solve whose time limit passed inside a product, so that the convergence test cannot run. */
  interruptSolve(): void {
    if (this.iterations === 0) copyIterate(this.current, this.start);
    this.status = "time-limit";
    this.certificate = undefined;
    this.tracker.residual = Infinity;
  }

  computeResidual(): Task<number> {
    return this.criterion.computeResidual();
  }

  /** The sum of all terms' magnitudes for each entry, at the point that was tested last. */
  get totalScale(): Float64Array {
    return this.tracker.terminationCheck.totalScale;
  }

  /** The relative residual of a point that is not an iterate. */
  *testPoint(point: Iterate): Task<number> {
    return (yield* this.tracker.terminationCheck.runTest(point, this.tolerance, true)).residual;
  }

  *estimateLocalLipschitz(): Task<number> {
    const { terminationCheck, measurements } = this.tracker;
    yield* this.tracker.confirmResidual();
    return (
      terminationCheck.scaleEstimator?.lipschitzEstimate ||
      measurements[IterateSum.Residual] / (measurements[IterateSum.Point] || 1) ||
      1
    );
  }

  getFusedLoopLimits(): TerminationThresholds & { count: number } {
    const { settings, targetDistance, criterion } = this;
    return {
      count: settings.onIteration || targetDistance?.hasHitInWindow ? 0 : settings.maxIterations - this.iterations - 1,
      tolerance: criterion.isEnabled ? Math.max(criterion.checkThreshold, ROUNDING_LEVEL_RESIDUAL) : 0,
      lipschitzEstimate: this.tracker.lipschitzEstimate,
      originThreshold: criterion.originCheckNorm,
      target: targetDistance?.point ?? this.context.ones,
      targetDistance: targetDistance?.rule.distance ?? 0,
      modulus: this.errorBounds?.modulus ?? 0,
      errorBound: this.errorBound,
      errorTolerance: settings.errorTolerance ?? 0,
    };
  }

  private *checkInfeasibility(ray: Float64Array): Task {
    const { jacobian, layout } = this.context.formulation;
    if (!jacobian || layout.callbacks.length > 0) return;
    this.certifier ??= new InfeasibilityCertifier(this.context, jacobian);
    this.certificate = yield* this.certifier.findCertificate(ray);
    if (this.certificate) this.status = "infeasible";
  }

  /** Attributes a non-finite step to overflow ("diverged") or to a callback ("non-finite"). */
  private classifyBreakdown({ point }: Breakdown): Status {
    const { problem, set } = this.context;
    const hasCallbacks = problem.callback || set.callbacks.length > 0;
    return hasCallbacks && !point.some((entry) => Math.abs(entry) > 1e150) ? "non-finite" : "diverged";
  }

  private *applyUpdate(update: IterateUpdate): Task {
    const { targetDistance, tracker } = this;
    tracker.applyUpdate(update);
    targetDistance?.recordDistance(targetDistance.computeDistance(update.point.x));
    yield* this.checkConvergence();
    const shouldContinue = this.reporter.reportIteration(tracker);
    const isZeroStep =
      tracker.measurements[IterateSum.Displacement] === 0 && !this.isAdaptive && !targetDistance?.hasHitInWindow;
    const isStalled =
      this.criterion.isEnabled && tracker.iterations > tracker.bestIteration + MAX_ROUNDING_STALL_ITERATIONS;
    if (isStalled && tracker.residualEstimate < ROUNDING_LEVEL_RESIDUAL) yield* tracker.confirmResidual();
    const isAtRoundingLevel = isStalled && tracker.residualEstimate < ROUNDING_LEVEL_RESIDUAL;
    if (!shouldContinue) this.status ??= "stopped";
    else if (isZeroStep || isAtRoundingLevel) this.status ??= "stalled";
    this.applyLimits();
  }

  private replayFusedSteps(last: Iterate, log: Float64Array, count: number): void {
    const { tracker } = this;
    copyIterate(this.current, last);
    for (let k = 0; k < count; k++) {
      tracker.replayFusedStep(log, k);
      this.targetDistance?.recordDistance(tracker.measurements[IterateSum.Distance]);
      this.reporter.reportIteration(tracker);
    }
  }

  private *checkConvergence(): Task {
    if (yield* this.criterion.checkConvergence()) this.status = "converged";
    else if (this.settings.errorTolerance && this.errorBounds?.isModulusContradicted) this.status = "stalled";
  }

  private applyLimits(): void {
    if (this.targetDistance?.isSatisfied) this.status ??= "stopped";
    if (this.iterations >= this.settings.maxIterations) this.status ??= "iteration-limit";
  }
}
