// Holds a problem between solves, and routes each solve to the small path or the general path. A one-off solve uses a
// `SolverState` once.

import { fromFlat, type MatrixSource } from "../input/matrix";
import type { Settings } from "../input/options";
import type { ProblemData } from "../input/problem";
import { hasEigenvaluesAbove, MIN_GRAM_EIGENVALUE } from "../linalg/definiteness";
import { createGatherTarget, createRange, type MatrixOperator } from "../operators/linear-operator";
import { type LoadOptions, loadProblem } from "../problem/load-problem";
import { computeObjectiveFields } from "../problem/objective";
import { aliasDesignMatrix } from "../problem/ownership";
import type { PreparedProblem } from "../problem/prepared-problem";
import { relaxLargeBounds } from "../problem/reductions/large-bounds";
import { SolverCache } from "../problem/solver-cache";
import { allocateFloat64 } from "../runtime/arrays";
import type { BackendChoice } from "../runtime/backend";
import { getTimeMs, runSync, type Task } from "../runtime/task";
import type { Result } from "../types";
import { solveWithReformulations } from "./reformulations";
import { getSharedSmallSolver, type SmallDenseSolver } from "./small-dense";
import { canUseSmallPath, isSmallProblem } from "./small-dense-eligibility";

/** The load options of a one-off solve. */
export const getLoadOptions = (settings: Settings, startTimeMs: number, threadCount: number): LoadOptions => ({
  useSharedMemory: threadCount > 1,
  threads: threadCount,
  canUseView: settings.method === "auto",
  deadline: startTimeMs + settings.timeLimitMs,
});

export class SolverState {
  /** Created lazily: a small problem is loaded only if it falls back to the general path. */
  cache: SolverCache | undefined;
  /**
   * AᵀA of a small least-squares problem. `explicitMatrix` is undefined if the normal equations are ill-conditioned.
   */
  private gramCache: { gramOperator: MatrixOperator; explicitMatrix: MatrixSource | undefined } | undefined;

  /** Without `smallSolver`, the small path uses the shared instance. */
  constructor(
    public problemData: ProblemData,
    private readonly backendChoice: BackendChoice,
    private readonly smallSolver?: SmallDenseSolver,
  ) {}

  *ensureCache(problem: ProblemData, loadOptions: LoadOptions): Task<SolverCache> {
    this.cache ??= new SolverCache(yield* loadProblem(relaxLargeBounds(problem), this.backendChoice, loadOptions));
    return this.cache;
  }

  /** Makes a least-squares problem independent of the user's A, which `cache` has just loaded. */
  detachDesignMatrix(): void {
    const cache = this.cache as SolverCache;
    this.problemData = aliasDesignMatrix(this.problemData, cache.problem.designMatrix);
    cache.problem = { ...cache.problem, input: relaxLargeBounds(this.problemData) };
  }

  private *formNormalEquations({ matrix, backend, n }: PreparedProblem): Task<MatrixSource | undefined> {
    const gramOperator = matrix as MatrixOperator;
    if (this.gramCache?.gramOperator !== gramOperator) {
      const [allIndices, values] = [createRange(0, n), allocateFloat64(n * n)];
      yield* gramOperator.gather(allIndices, allIndices, createGatherTarget(values, n));
      const isWellConditioned = yield* hasEigenvaluesAbove(MIN_GRAM_EIGENVALUE, gramOperator, allIndices, backend);
      this.gramCache = { gramOperator, explicitMatrix: isWellConditioned ? fromFlat("AᵀA", n, n, values) : undefined };
    }
    return this.gramCache.explicitMatrix;
  }

  /** Returns the result of the small dense path, or undefined if the general path is required. */
  trySmallPath(settings: Settings, startTimeMs: number): Result | undefined {
    const { problemData, smallSolver } = this;
    if (!(isSmallProblem(problemData) && canUseSmallPath(problemData, settings))) return undefined;
    const leastSquares =
      problemData.kind === "leastSquares" ? runSync(this.ensureCache(problemData, {})).problem : undefined;
    const matrix = leastSquares
      ? runSync(this.formNormalEquations(leastSquares))
      : (problemData.matrix as MatrixSource);
    const q = (leastSquares ?? problemData).q as Float64Array;
    const result =
      matrix && (smallSolver ?? getSharedSmallSolver(settings)).solve(problemData, matrix, q, settings, !!smallSolver);
    if (!result) return undefined;
    if (leastSquares) Object.assign(result, runSync(computeObjectiveFields(leastSquares, result.x)));
    result.elapsedMs = getTimeMs() - startTimeMs;
    return result;
  }

  *solve(settings: Settings, startTimeMs: number, threadCount = 1): Task<Result> {
    const cache = yield* this.ensureCache(this.problemData, getLoadOptions(settings, startTimeMs, threadCount));
    return yield* solveWithReformulations(cache, this.problemData, settings, startTimeMs, threadCount);
  }

  [Symbol.dispose](): void {
    this.cache?.release();
  }
}
