import type { CallbackJacobian } from "../../jacobians/callback-jacobian";
import { fillBlockwiseMinScales } from "../../problem/scaling";
import { computeMedianMagnitude } from "../../problem/scaling/equilibrate";
import type { Iterate } from "../../problem/solve-context";
import { copyIterate, type SolveContext } from "../../problem/solve-context";
import { allocateFloat64, copyVector } from "../../runtime/arrays";
import { computeNorm, dot } from "../../runtime/js/vector";
import type { Metric } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { hasConverged } from "../stage";
import type { NewtonSubproblem } from "./subproblem";

// Josephy's Newton method (1979): each step solves the linearised variational inequality. As in PATH (Dirkse and
// Ferris, 1995), the line search on the natural residual is nonmonotone, the proximal weight σ increases after a failed
// step, and a stall causes a restart from another point.

/** The step length 0.9 reduces the distance to a bound tenfold, for an F with a pole on that bound. */
const TRIAL_STEP_LENGTHS = [1, 0.9, 0.5, 0.2, 0.05, 0.005];
/** A step must reduce the merit below its maximum over this many recent iterates. */
const NONMONOTONE_WINDOW = 4;
/**
 * The residual must halve within this many iterations with a fresh Jacobian. The limit is higher if Jacobians are
 * cheap.
 */
const MAX_STALL_ITERATIONS = 8;
const MAX_STALL_ITERATIONS_IF_CHEAP = 12;
const MAX_ITERATIONS = 500;
/**
 * A Jacobian is reused while each step multiplies the merit by less than this ratio. The ratio is lower if Jacobians
 * are cheap.
 */
const JACOBIAN_REUSE_RATIO = 0.6;
const JACOBIAN_REUSE_RATIO_IF_CHEAP = 0.2;
/** Below this residual estimate, the best iterate is tried before the user's starting point. */
const WARM_START_RESIDUAL = 1e-4;
/** The convergence test runs after a step whose norm is at most this fraction of ‖x‖. */
const SMALL_RELATIVE_STEP = 1e-7;
const MIN_DIFFERENCE_STEP = 1e-10;

export class JosephyNewton {
  private readonly point: Iterate;
  private readonly trial: Iterate;
  private readonly newtonPoint: Float64Array;
  private readonly weights: Float64Array;
  private readonly scratch: Float64Array;
  private readonly metric: Metric;
  /**
   * The nonmonotone window, and the iterate whose merit must be halved. Iterates are stored instead of merits because
   * the metric changes.
   */
  private readonly recentIterates: Iterate[];
  private readonly referenceIterate: Iterate;
  private roundCount = 0;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly jacobianProvider: CallbackJacobian,
    private readonly subproblem: NewtonSubproblem,
  ) {
    [this.point, this.trial, this.referenceIterate] = [
      context.allocateIterate(),
      context.allocateIterate(),
      context.allocateIterate(),
    ];
    this.recentIterates = Array.from({ length: NONMONOTONE_WINDOW }, () => context.allocateIterate());
    [this.newtonPoint, this.scratch, this.weights] = [
      context.allocateVector(),
      context.allocateVector(),
      context.allocateVector(),
    ];
    this.metric = { d: context.allocateVector(), inverse: context.allocateVector() };
  }

  /** The norm of the natural residual in the scaled variables, for F plus the proximal term centred at `point`. */
  private computeMerit({ x, g }: Iterate, sigma = 0): number {
    const { context, scratch, point } = this;
    const { d, inverse } = this.metric;
    const { scales } = this.subproblem;
    for (let i = 0; i < x.length; i++) {
      const proximalTerm = i < scales.length ? (sigma * (x[i] - point.x[i])) / scales[i] / scales[i] : 0;
      scratch[i] = x[i] - d[i] * (d[i] * (g[i] + proximalTerm));
    }
    if (context.layout.piecewisePenalty) {
      context.kernels.multiplyElementwise(this.weights, d, d);
      context.set.applyProx(scratch, 1, this.weights);
    }
    context.set.project(scratch, scratch);
    return context.kernels.computeDistance(inverse, x, scratch);
  }

  private updateMetric(): void {
    const { d, inverse } = this.metric;
    fillBlockwiseMinScales(d, this.subproblem.primalDualScales, this.context.layout);
    for (let i = 0; i < d.length; i++) inverse[i] = 1 / d[i];
  }

  private *updateJacobian(maxRelativeStep: number, isFirstJacobian: boolean): Task<boolean> {
    const { point, subproblem } = this;
    subproblem.release();
    const jacobian = yield* this.jacobianProvider.linearize(point, { scales: subproblem.scales, maxRelativeStep });
    return jacobian !== undefined && (yield* subproblem.setJacobian(jacobian, point, isFirstJacobian));
  }

  /**
   * Backtracks from `newtonPoint` toward `point`, and stores the accepted iterate in `trial`. Returns its step length,
   * or 0 if none is accepted.
   */
  private *searchLine(sigma: number, isJacobianFresh: boolean): Task<number> {
    const { context, point, trial, newtonPoint } = this;
    const referenceMerit = isJacobianFresh
      ? Math.max(...this.recentIterates.map((iterate) => this.computeMerit(iterate)))
      : this.computeMerit(point);
    for (const stepLength of isJacobianFresh ? TRIAL_STEP_LENGTHS : [1]) {
      context.kernels.axpby(trial.x, 1 - stepLength, point.x, stepLength, newtonPoint);
      context.set.project(trial.x, trial.x);
      if (!(yield* context.evaluateOperator(trial))) continue;
      if (this.computeMerit(trial) < (1 - stepLength / 100) * referenceMerit) return stepLength;
      // An accurate proximal step reduces the distance to the solution of a monotone problem, even if the residual
      // increases.
      if (
        stepLength === 1 &&
        sigma > 0 &&
        this.computeMerit(trial, sigma) < Math.min(this.computeMerit(trial), this.computeMerit(point)) / 2
      )
        return 1;
    }
    return 0;
  }

  /** Iterates from `point`. Returns whether the iteration converged. */
  private *runNewtonIterations(isDamped: boolean): Steps<boolean> {
    const { context, point, trial, newtonPoint, recentIterates, referenceIterate, metric } = this;
    const isJacobianCheap = this.jacobianProvider.usesUserJacobian || context.dimension < 8;
    const [reuseRatio, maxStallIterations] = isJacobianCheap
      ? [JACOBIAN_REUSE_RATIO_IF_CHEAP, MAX_STALL_ITERATIONS_IF_CHEAP]
      : [JACOBIAN_REUSE_RATIO, MAX_STALL_ITERATIONS];
    for (const iterate of [...recentIterates, referenceIterate]) copyIterate(iterate, point);
    let [sigma, isJacobianStale, isJacobianFresh, maxRelativeStep] = [Number(isDamped), true, false, 1];
    for (
      let iteration = 0, stallCount = 0;
      stallCount < maxStallIterations && iteration < MAX_ITERATIONS;
      iteration++
    ) {
      if (isJacobianStale && !(yield* this.updateJacobian(maxRelativeStep, iteration === 0))) return false;
      isJacobianFresh ||= isJacobianStale;
      const hasNewtonPoint = yield* this.subproblem.solve(point, sigma, newtonPoint);
      this.updateMetric();
      const merit = this.computeMerit(point);
      const iterateNorm = context.computeWeightedNorm(metric.inverse, point.x);
      const stepLength = hasNewtonPoint ? yield* this.searchLine(sigma, isJacobianFresh) : 0;

      stallCount += Number(isJacobianFresh);
      if (stepLength === 0) {
        if (merit <= SMALL_RELATIVE_STEP * iterateNorm && iteration > 0 && (yield* hasConverged(this.state)))
          return true;
        if (merit === 0) return false;
        if (isJacobianFresh) sigma = Math.max(10 * sigma, Math.min(merit / iterateNorm || 1, 1e3) / 10);
        isJacobianStale = !isJacobianFresh;
        continue;
      }
      const stepNorm = context.kernels.computeDistance(metric.inverse, trial.x, point.x);
      const trialMerit = this.computeMerit(trial);
      isJacobianStale = stepLength < 1 || !(trialMerit < reuseRatio * merit);
      // Slow convergence with a fresh Jacobian indicates a multiple root, where the difference step must be smaller
      // than the Newton step.
      if (isJacobianFresh && trialMerit > JACOBIAN_REUSE_RATIO_IF_CHEAP * merit)
        maxRelativeStep = Math.max(
          MIN_DIFFERENCE_STEP,
          context.kernels.computeDistance(context.ones, trial.x, point.x) / computeNorm(point.x) / 10 || 1,
        );
      isJacobianFresh = false;
      context.kernels.axpby(newtonPoint, 1, trial.x, -1, point.x);
      // ⟨v, step⟩ > 0 indicates an overshoot, which is typical where F saturates.
      if (isDamped && trialMerit > merit / 2 && dot(trial.v, newtonPoint) > 0)
        sigma = Math.max(sigma, (2 * merit) / stepNorm);
      else if (stepLength === 1) sigma /= 10;
      copyIterate(point, trial);
      copyIterate(recentIterates[iteration % NONMONOTONE_WINDOW], point);
      yield { point, stepsize: stepLength };
      if ((trialMerit === 0 || stepNorm <= SMALL_RELATIVE_STEP * iterateNorm) && (yield* hasConverged(this.state)))
        return true;
      if (trialMerit === 0) return false;
      if (!(trialMerit < this.computeMerit(referenceIterate) / 2)) continue;
      copyIterate(referenceIterate, point);
      stallCount = 0;
    }
    return false;
  }

  /**
   * The first round uses the initial point, the best iterate and the origin. Later rounds use the best iterate, and
   * pseudorandom perturbations of it and of the initial point.
   */
  private selectStartingPoints(): Float64Array[] {
    const { state } = this;
    const start = state.start.x;
    const best = copyVector(state.best.x);
    if (this.roundCount++ === 0) {
      const candidates = state.residualEstimate < WARM_START_RESIDUAL ? [best, start] : [start, best];
      return computeNorm(start) > 0 ? [...candidates, allocateFloat64(start.length)] : candidates;
    }
    const typicalMagnitude = computeMedianMagnitude(best) ?? 1;
    const perturbPoint = (x: Float64Array, k: number): Float64Array =>
      x.map((entry, i) => (entry || typicalMagnitude) * 10 ** Math.sin(k + 3 * this.roundCount * (i + 1) ** 2));
    return [best, perturbPoint(start, 1), perturbPoint(best, 2)];
  }

  *generateIterates(): Steps {
    const { context, point } = this;
    try {
      // The last attempt is damped, since a full step may reach a region where F is nearly constant.
      const startingPoints = [...this.selectStartingPoints(), this.state.start.x];
      for (const [k, start] of startingPoints.entries()) {
        point.x.set(start);
        context.set.project(point.x, point.x);
        if (
          (yield* context.evaluateOperator(point)) &&
          (yield* this.runNewtonIterations(k === startingPoints.length - 1))
        )
          return;
      }
    } finally {
      this.subproblem.release();
      this.jacobianProvider.release();
    }
  }
}
