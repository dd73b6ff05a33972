// Runs the stages that a pipeline names. It counts multiply-adds and never reads a clock, so a solve is deterministic.

import type { Steps } from "../algorithms/method";
import { hasConverged, POLISH_TOLERANCE, STEP_TOLERANCE } from "../algorithms/stage";
import type { SolveContext } from "../problem/solve-context";
import type { Task } from "../runtime/task";
import type { Breakdown, SolveState } from "../termination/state";
import { ConvergenceRateEstimator } from "./convergence-rate";

/** An algorithm bound to its inputs. `name` appears in `result.stages`. */
export interface Stage {
  name: string;
  /** `fallbackCost` is the estimated cost of the cheapest other direct stage that remains. */
  createSteps(fallbackCost: number): Steps;
}

/** A stage with cheap steps, between any two of which a direct stage may run. */
export interface IterativeStage extends Stage {
  /** Whether it continues until the convergence test passes, so that a failed direct stage does not end it early. */
  runsToConvergence?: boolean;
}

/** A stage that solves linear systems. It runs to its end, and a point of its own that passes the test is final. */
export interface DirectStage extends Stage {
  /** The multiply-adds that it is expected to take; Infinity if its factors are too large. */
  estimateCost(): number;
  /** By default a stage is due once the solve has spent `estimateCost()`. */
  isDue?(): boolean;
  /** Whether it is tried again from a better point after a failure. */
  isRepeatable?: boolean;
}

/** Work that proposes no point, and runs once. */
export interface SetupStep {
  isDue(): boolean;
  run(): Task;
}

/** Each list is in order of preference, and its `false` entries are skipped. */
export interface Schedule {
  setup?: SetupStep | false;
  iterative: (IterativeStage | false)[];
  direct: (DirectStage | false)[];
}

/** A failed stage is tried again once the work has grown by this factor, and by this many iterations. */
const RETRY_WORK_FACTOR = 4;
const RETRY_ITERATIONS = 100;

/** For each direct stage, the flop count before which it must not start; Infinity if it cannot run again. */
type RetryTimes = Map<DirectStage, number>;

function estimateFallbackCost(retryTimes: RetryTimes): number {
  const remaining = retryTimes.entries().filter(([, retryTime]) => retryTime < Infinity);
  return Math.min(...remaining.map(([stage]) => stage.estimateCost()));
}

export class Scheduler {
  readonly convergenceRate: ConvergenceRateEstimator;
  /** Whether the residual is so small that only a direct stage can improve on it. */
  private isPolished = false;
  /** The least ‖Δv‖/‖Δx‖ of any step, which bounds the error that a residual can hide. */
  private minLipschitzEstimate = Infinity;
  private breakdown: Breakdown | undefined;
  private lastStage: Stage | undefined;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly isAffine: boolean,
  ) {
    this.convergenceRate = new ConvergenceRateEstimator(context, state);
  }

  /** Runs a direct stage to its end. Returns whether the problem is solved. */
  *attempt(stage: Stage): Steps<boolean> {
    if (yield* this.isFinished()) return true;
    yield* this.run(stage);
    return yield* hasConverged(this.state);
  }

  /** Runs `stage` to its end. The next stage starts from its best point. */
  *run(stage: Stage): Steps<void> {
    this.convergenceRate.recordIteration();
    yield* this.runToEnd(stage, Infinity);
    this.updateIsPolished(true);
  }

  /**
   * Takes steps of the iterative stages, one stage after the other, and interrupts them for each direct stage that is due.
   * A direct stage is due at about its own cost, so either kind wastes at most a small multiple of the other's time.
   */
  *iterate(schedule: Schedule): Steps {
    const { context, state } = this;
    const iterativeStages = schedule.iterative.filter((stage) => stage !== false);
    const retryTimes: RetryTimes = new Map(schedule.direct.flatMap((stage) => (stage ? [[stage, 0]] : [])));
    let { setup } = schedule;
    let steps: Steps | undefined;
    try {
      while (!(yield* this.isFinished())) {
        this.convergenceRate.recordIteration();
        // A residual of 0 fails the test if large multipliers cancel, and only a direct stage can find others.
        const canIterate = iterativeStages.length > 0 && state.minResidualNorm > 0 && !this.breakdown;
        const prefersIteration = canIterate && !this.isPolished;
        if (setup && prefersIteration && setup.isDue()) {
          yield* setup.run();
          setup = false;
          continue;
        }
        const directStage = this.selectDirectStage(retryTimes, prefersIteration);
        if (directStage) {
          retryTimes.set(directStage, Infinity);
          yield* this.runToEnd(directStage, estimateFallbackCost(retryTimes));
          if (directStage.isRepeatable)
            retryTimes.set(
              directStage,
              RETRY_WORK_FACTOR * context.flopCount + RETRY_ITERATIONS * context.flopsPerIteration,
            );
          if (yield* hasConverged(state)) return undefined;
          this.updateIsPolished(!(steps && iterativeStages[0].runsToConvergence));
          continue;
        }
        if (!canIterate || (yield* this.isPolishedAndConverged())) break;
        yield* this.reportStage(iterativeStages[0]);
        steps ??= iterativeStages[0].createSteps(Infinity);
        const hasEnded = yield* this.takeStep(steps);
        if (hasEnded) {
          steps = undefined;
          iterativeStages.shift();
        }
        this.updateIsPolished(hasEnded);
      }
    } finally {
      steps?.return(undefined);
    }
    return this.breakdown;
  }

  /** The first stage that is due; or, unless `prefersIteration`, the cheapest. */
  private selectDirectStage(retryTimes: RetryTimes, prefersIteration: boolean): DirectStage | undefined {
    const { flopCount } = this.context;
    let cheapestStage: DirectStage | undefined;
    let minCost = Infinity;
    for (const [stage, retryTime] of retryTimes) {
      if (flopCount < retryTime) continue;
      if (stage.isDue ? stage.isDue() : stage.estimateCost() <= flopCount) return stage;
      const cost = prefersIteration ? Infinity : stage.estimateCost();
      if (cost < minCost) [cheapestStage, minCost] = [stage, cost];
    }
    return cheapestStage;
  }

  private *isPolishedAndConverged(): Task<boolean> {
    return this.isPolished && (yield* this.state.computeResidual()) <= this.state.tolerance;
  }

  *isFinished(): Task<boolean> {
    const { state } = this;
    if (state.minResidualNorm === 0 && (!this.isAffine || (yield* hasConverged(state)))) return true;
    // A small residual hides a large error if F is nearly flat in some direction. A direct stage then finishes.
    return (
      (yield* this.isPolishedAndConverged()) && state.residualEstimate <= STEP_TOLERANCE * this.minLipschitzEstimate
    );
  }

  private updateIsPolished(hasStageEnded: boolean): void {
    const { isPolishing, residualEstimate, tolerance } = this.state;
    this.isPolished = isPolishing && residualEstimate <= (hasStageEnded ? tolerance : POLISH_TOLERANCE);
  }

  private *reportStage(stage: Stage): Steps<void> {
    if (stage !== this.lastStage) yield { stage: stage.name };
    this.lastStage = stage;
  }

  private *runToEnd(stage: Stage, fallbackCost: number): Steps<void> {
    yield* this.reportStage(stage);
    const breakdown = yield* stage.createSteps(fallbackCost);
    this.breakdown ??= breakdown;
  }

  /** Forwards proposals up to the next update from which another stage could continue. Returns whether `steps` ended. */
  private *takeStep(steps: Steps): Steps<boolean> {
    for (;;) {
      const { done, value } = steps.next();
      if (done) {
        this.breakdown ??= value;
        return true;
      }
      yield value;
      if (!value || !("point" in value)) continue;
      this.minLipschitzEstimate = Math.min(this.minLipschitzEstimate, value.lipschitzEstimate || Infinity);
      if (!value.isIntermediate) return false;
    }
  }
}
