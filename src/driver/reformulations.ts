// The general path solves the cheapest form of a problem first, and a more exact form only if that result is not valid.

import type { Settings } from "../input/options";
import type { ProblemData } from "../input/problem";
import { isWithinLargeBounds } from "../problem/reductions/large-bounds";
import { canLiftProblem, lowRankLifting } from "../problem/reductions/lifting";
import { findViolatedNegligibleBounds, hasSignificantBound } from "../problem/reductions/negligible-bounds";
import { SolverCache } from "../problem/solver-cache";
import { updateProblem } from "../problem/update";
import { getTimeMs, type Task } from "../runtime/task";
import type { Result } from "../types";
import { runSolver } from "./run-solver";

/** Negligible bounds may be inconsistent, so unless one is significant, restoring them gets this many iterations. */
const MAX_RESTORATION_ITERATIONS = 10;

const WITHOUT_START = { start: undefined, startMultipliers: undefined };

const isConclusive = ({ status }: Result): boolean => status === "converged" || status === "stopped";

/** Consecutive solves that share one time limit, one iteration limit and one history. */
class SolveSequence {
  private totals: Pick<Result, "iterations" | "evaluations" | "stages" | "history"> = {
    iterations: 0,
    evaluations: 0,
    stages: [],
  };
  private solveCount = 0;

  constructor(
    private readonly cache: SolverCache,
    private readonly settings: Settings,
    private readonly startTimeMs: number,
    private readonly threadCount: number,
  ) {}

  /** Solves `cache.problem`, whose first variables are those of the original problem. */
  private *solveNext(cache: SolverCache, overrides: Partial<Settings>, keepsNegligibleBounds = false): Task<Result> {
    const { iterations, evaluations, stages, history = [] } = this.totals;
    const { onIteration, maxIterations } = this.settings;
    const settings: Settings = {
      ...this.settings,
      ...overrides,
      maxIterations: Math.min(maxIterations - iterations, overrides.maxIterations ?? Infinity),
      onIteration:
        onIteration &&
        ((record) =>
          onIteration({
            ...record,
            x: record.x.slice(0, this.cache.problem.n),
            iteration: iterations + record.iteration,
            evaluations: evaluations + record.evaluations,
          })),
    };
    const result = yield* runSolver(cache, settings, this.startTimeMs, {
      threadCount: this.threadCount,
      keepsNegligibleBounds,
    });
    this.solveCount++;
    this.totals = {
      iterations: iterations + result.iterations,
      evaluations: evaluations + result.evaluations,
      stages: [...stages, ...result.stages],
    };
    if (result.history)
      this.totals.history = history.concat(
        result.history.map((record) => ({ ...record, iteration: iterations + record.iteration })),
      );
    return result;
  }

  /** Solves again from 0, ignoring the `start` option. Returns `result` unless that solve is conclusive. */
  private *solveFromOrigin(result: Result): Task<Result> {
    const { cache } = this;
    const { lastSolution } = cache;
    cache.setWarmStart(undefined);
    const nextResult = yield* this.solveNext(cache, WITHOUT_START);
    if (isConclusive(nextResult)) return nextResult;
    cache.setWarmStart(lastSolution);
    return result;
  }

  /**
   * Solves again if the converged `result` violates a zeroed bound. `result` stands if the bounds are proved inconsistent,
   * or if that solve fails and none of them is significant.
   */
  private *restoreNegligibleBounds(result: Result): Task<Result> {
    const { cache } = this;
    const { lastSolution } = cache;
    const violatedIndices = yield* findViolatedNegligibleBounds(cache);
    if (violatedIndices.length === 0) return result;
    const isSignificant = hasSignificantBound(cache, violatedIndices);
    cache.setWarmStart(lastSolution);
    const maxIterations = isSignificant ? Infinity : MAX_RESTORATION_ITERATIONS;
    const nextResult = yield* this.solveNext(cache, { ...WITHOUT_START, maxIterations }, true);
    const isReplaced = isConclusive(nextResult) || (isSignificant && nextResult.status !== "infeasible");
    // The next solve zeroes the negligible bounds again, so either solution is only a start for it.
    cache.setWarmStart(isReplaced ? cache.lastSolution : lastSolution);
    return isReplaced ? nextResult : result;
  }

  /** Solves the lifted form of a low-rank problem. Returns `result` if that does not converge either. */
  private *solveLifted(result: Result): Task<Result> {
    const { problem } = this.cache;
    using lifted = new SolverCache(yield* lowRankLifting.apply(problem));
    const liftedResult = yield* this.solveNext(lifted, WITHOUT_START);
    if (liftedResult.status !== "converged") return result;
    this.cache.setWarmStart(lowRankLifting.invert(problem, lifted.problem, lifted.lastSolution as Float64Array));
    return { ...liftedResult, x: liftedResult.x.slice(0, problem.n) };
  }

  /** Solves the problem with its current bounds. Only the default method is retried. */
  private *solveWithRetries(): Task<Result> {
    const { cache, settings } = this;
    const hasStart = (settings.start ?? cache.lastSolution) !== undefined;
    let result = yield* this.solveNext(cache, {});
    if (result.method !== "auto" || settings.tolerance === 0 || settings.stopNear || settings.errorTolerance)
      return result;
    // A start far out on a ray of solutions stays there, where rounding error fails the convergence test.
    if (result.status === "stalled" && hasStart && !cache.problem.callback)
      result = yield* this.solveFromOrigin(result);
    if (result.status === "stalled" && canLiftProblem(cache.problem)) result = yield* this.solveLifted(result);
    return result.status === "converged" ? yield* this.restoreNegligibleBounds(result) : result;
  }

  *solve(problemData: ProblemData): Task<Result> {
    const { cache } = this;
    const warmStart = cache.lastSolution?.subarray(0, cache.problem.n);
    let result = yield* this.solveWithRetries();
    if (cache.problem.input !== problemData && mayDependOnLargeBounds(cache, result)) {
      yield* updateProblem(cache, problemData, {});
      cache.setWarmStart(warmStart);
      result = yield* this.solveWithRetries();
    }
    return this.solveCount > 1 ? { ...result, ...this.totals, elapsedMs: getTimeMs() - this.startTimeMs } : result;
  }
}

/** Whether `result`, obtained without the large bounds, may be invalid with them. */
function mayDependOnLargeBounds({ problem, lastSolution }: SolverCache, { status, certificate }: Result): boolean {
  if (status === "infeasible") return certificate?.kind !== "empty";
  if (status === "diverged" || status === "non-finite") return true;
  return !isWithinLargeBounds(problem.layout, lastSolution as Float64Array);
}

/** Solves `problemData`. `cache.problem` must have been loaded from `relaxLargeBounds(problemData)`. */
export function solveWithReformulations(
  cache: SolverCache,
  problemData: ProblemData,
  settings: Settings,
  startTimeMs: number,
  threadCount: number,
): Task<Result> {
  return new SolveSequence(cache, settings, startTimeMs, threadCount).solve(problemData);
}
