// Solver state for repeated solves: owns copies of the problem data, applies updates and caches the last solution.

import type { MatrixSource } from "../input/matrix";
import { checkOptions, type Settings } from "../input/options";
import type { ProblemData } from "../input/problem";
import { checkBothTriangles } from "../input/symmetry";
import type { LoadOptions } from "../problem/load-problem";
import { copyProblemData, copyToNewBuffer, copyToRecycledBuffer } from "../problem/ownership";
import { relaxLargeBounds } from "../problem/reductions/large-bounds";
import type { SolverCache } from "../problem/solver-cache";
import { formDeferredGramMatrix, updateProblem } from "../problem/update";
import { copyRange, copyVector } from "../runtime/arrays";
import type { BackendChoice } from "../runtime/backend";
import { getTimeMs, runSync, type Task } from "../runtime/task";
import type { Gradient, Result } from "../types";
import { computeSmallPathGradient, Sensitivity } from "./sensitivity";
import { SmallDenseSolver } from "./small-dense";
import { getSimplexTotal, isSmallProblem, MAX_SMALL_VARIABLES } from "./small-dense-eligibility";
import { SolverState } from "./solver-state";

export class PersistentSolver {
  private readonly smallSolver: SmallDenseSolver;
  private readonly state: SolverState;
  /** A start point that has not yet been passed to the cache: the user's `start` or a small-path solution. */
  warmStart: Float64Array | undefined;
  /** Describes the last solve, if it converged and the problem has not been updated since. */
  private lastSolution:
    | { usedSmallPath: boolean; usedAutoMethod: boolean; constraintCount: number; sensitivity?: Sensitivity }
    | undefined;

  /** `settings` selects the back end, and `settings.threads` whether matrices are allocated in shared memory. */
  constructor(
    problem: ProblemData,
    private readonly settings: Settings & BackendChoice,
  ) {
    this.smallSolver = new SmallDenseSolver(settings);
    this.state = new SolverState(problem, settings, this.smallSolver);
    this.setProblem(problem);
  }

  get problemData(): ProblemData {
    return this.state.problemData;
  }

  get backendName(): "wasm" | "js" {
    return (this.state.cache?.problem ?? this.smallSolver).backend.name;
  }

  /** Replaces the problem with a copy of `problem`. The state is unchanged if it throws. */
  setProblem(problem: ProblemData, previous?: ProblemData): void {
    const defersLoading = problem.kind !== "leastSquares" && isSmallProblem(problem);
    // Buffers are recycled only if there is no cache, which may still reference the earlier copies.
    const ownedProblem = copyProblemData(
      problem,
      previous,
      MAX_SMALL_VARIABLES,
      defersLoading && !this.state.cache ? copyToRecycledBuffer : copyToNewBuffer,
    );
    if (defersLoading && problem.kind === "program" && problem.matrix !== previous?.matrix)
      checkBothTriangles(ownedProblem.matrix as MatrixSource);
    if (!defersLoading)
      runSync(this.updateCache(ownedProblem, { useSharedMemory: this.settings.threads !== 1, deferGramMatrix: true }));
    this.state.problemData = ownedProblem;
    if (problem.kind === "leastSquares" && problem.matrix !== previous?.matrix) this.state.detachDesignMatrix();
    this.clearSolution();
  }

  private clearSolution(): void {
    this.lastSolution?.sensitivity?.release();
    this.lastSolution = undefined;
  }

  private recordResult(result: Result, usedSmallPath: boolean): Result {
    if (result.status === "converged")
      this.lastSolution = {
        usedSmallPath,
        usedAutoMethod: result.method === "auto",
        constraintCount: result.multipliers?.length ?? 0,
      };
    return result;
  }

  private *updateCache(problem: ProblemData, loadOptions: LoadOptions): Task<SolverCache> {
    const { state } = this;
    const relaxedProblem = relaxLargeBounds(problem);
    if (state.cache && state.cache.problem.input !== relaxedProblem)
      state.cache = yield* updateProblem(state.cache, relaxedProblem, loadOptions);
    return yield* state.ensureCache(problem, loadOptions);
  }

  trySmallPath(settings: Settings, startTimeMs: number): Result | undefined {
    this.clearSolution();
    const result = this.state.trySmallPath(settings, startTimeMs);
    if (!result) return undefined;
    if (this.warmStart?.length === result.x.length) copyRange(result.x, 0, result.x.length, this.warmStart, 0);
    else this.warmStart = copyVector(result.x);
    return this.recordResult(result, true);
  }

  *solve(settings: Settings, startTimeMs: number, threadCount = 1): Task<Result> {
    const deadline = startTimeMs + settings.timeLimitMs;
    const cache = yield* this.updateCache(this.problemData, { deadline });
    yield* formDeferredGramMatrix(cache, deadline);
    if (this.warmStart?.length === cache.problem.n) cache.setWarmStart(this.warmStart);
    this.warmStart = undefined;
    return this.recordResult(yield* this.state.solve(settings, startTimeMs, threadCount), false);
  }

  *computeGradient(v: Float64Array): Task<Gradient> {
    const smallPathGradient =
      this.lastSolution?.usedSmallPath &&
      !getSimplexTotal(this.problemData) &&
      computeSmallPathGradient(this.smallSolver, v, this.lastSolution.constraintCount);
    if (smallPathGradient) return smallPathGradient;
    // Only the default method on the general path provides the active face and its multipliers, so solve again.
    if (this.lastSolution && (this.lastSolution.usedSmallPath || !this.lastSolution.usedAutoMethod)) {
      this.clearSolution();
      yield* this.solve(checkOptions(), getTimeMs());
    }
    const [{ lastSolution }, { cache }] = [this, this.state];
    if (!lastSolution || !cache) throw new Error("gradient needs a solve that has converged since the last update");
    if (cache.problem.layout.callbacks.length > 0)
      throw new TypeError("gradient needs built-in sets: the derivative of a projection callback is unknown");
    lastSolution.sensitivity ??= yield* Sensitivity.create(cache);
    return yield* lastSolution.sensitivity.computeGradient(v);
  }
}
