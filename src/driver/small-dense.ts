// The small dense path: a positive definite matrix with bounds or a simplex, and linear constraints. The data is copied
// into one `ActiveSet` buffer, solved by one kernel call, and verified by the standard convergence test. A problem that
// fails the test falls back to the general path.

import type { MatrixSource } from "../input/matrix";
import type { Settings } from "../input/options";
import type { ProblemData } from "../input/problem";
import { ActiveSet } from "../linalg/active-set";
import { loadLinearTerm, loadOperatorMatrix } from "../linalg/active-set-loader";
import { Backend, type BackendChoice } from "../runtime/backend";
import { ActiveSetStatus } from "../runtime/codes";
import { NEGLIGIBLE_RESIDUAL } from "../termination/residual";
import type { Result } from "../types";
import { countConstraints, getPolyhedron, getSimplexTotal } from "./small-dense-eligibility";
import { loadConstraints } from "./small-dense-loading";
import { ActiveSetResidual } from "./small-dense-residual";

/** Constant, because formatting the actual residual would take 5% of the solve time. */
const CONVERGED_MESSAGE = `Converged to a relative residual of at most ${NEGLIGIBLE_RESIDUAL}.`;

/** Rescales x to sum to `simplexTotal`. At a vertex the nonzero entry then equals it exactly, as after a projection. */
function scaleToSum(x: Float64Array, simplexTotal: number): void {
  let sum = 0;
  for (let j = 0; j < x.length; j++) sum += x[j];
  for (let j = 0; j < x.length; j++) x[j] = simplexTotal * (x[j] / sum);
}

/** Solves small dense problems by the active-set kernel, reusing its buffers and factors between calls. */
export class SmallDenseSolver {
  readonly backend: Backend;
  activeSet: ActiveSet | undefined;
  private residual: ActiveSetResidual | undefined;
  /** The data loaded in `activeSet`, if the next solve may reuse it. */
  private cached: { matrix: MatrixSource; problem: ProblemData } | undefined;

  constructor(backendChoice: BackendChoice) {
    this.backend = new Backend(backendChoice);
  }

  /** Returns an `ActiveSet` for n variables and m constraints. Reallocation clears `cached`. */
  reserveActiveSet(n: number, m: number): ActiveSet {
    if (this.activeSet?.n !== n || this.activeSet.capacity < m) {
      this.activeSet?.release();
      this.activeSet = this.cached = undefined;
      this.activeSet = new ActiveSet(this.backend, n, 2 * m + 8);
    }
    const { activeSet } = this;
    if (activeSet.m === m) return activeSet;
    activeSet.setConstraintCount(m);
    this.residual = new ActiveSetResidual(activeSet);
    return activeSet;
  }

  /**
   * Solves the loaded problem. Returns the relative residual, or Infinity if it exceeds min(tolerance,
   * NEGLIGIBLE_RESIDUAL).
   */
  solveLoaded(tolerance = Infinity): number {
    const activeSet = this.activeSet as ActiveSet;
    if (activeSet.solve() === ActiveSetStatus.Solved) {
      const residual = (this.residual as ActiveSetResidual).compute();
      if (residual <= Math.min(tolerance, NEGLIGIBLE_RESIDUAL)) return residual;
    }
    activeSet.clearActiveSet();
    return Infinity;
  }

  /** Copies the data that is not cached into `activeSet`. */
  private loadProblem(activeSet: ActiveSet, problem: ProblemData, matrix: MatrixSource, q: Float64Array): void {
    const { cached } = this;
    if (cached?.matrix !== matrix) loadOperatorMatrix(activeSet, matrix);
    if (!cached) activeSet.clearActiveSet();
    loadLinearTerm(activeSet, q);
    loadConstraints(activeSet, problem, cached?.problem);
  }

  release(): void {
    this.activeSet?.release();
  }

  /** ½xᵀAx + qᵀx plus the penalties of the soft constraints. */
  computeObjective(): number {
    const { n, m, output: matrixProduct, vectors } = this.activeSet as ActiveSet;
    const { x, g, q, inactiveMultipliers } = vectors;
    let sum = 0;
    for (let i = 0; i < n; i++) sum += (q[i] + matrixProduct[i] / 2) * x[i];
    for (let i = n; i < n + m; i++) if (inactiveMultipliers[i] !== 0) sum -= inactiveMultipliers[i] * g[i];
    return sum;
  }

  /**
   * Solves for F(x) = matrix·x + q, or returns undefined if the general path is required. With `shouldCache`, the next
   * call may assume that this call's data is unmodified.
   */
  solve(
    problem: ProblemData,
    matrix: MatrixSource,
    q: Float64Array,
    settings: Settings,
    shouldCache: boolean,
  ): Result | undefined {
    const { n } = problem;
    const { start, startMultipliers } = settings;
    const userConstraintCount = getPolyhedron(problem)?.matrix.rowCount;
    if (start && (start.length !== n || startMultipliers?.length !== userConstraintCount)) return undefined;
    const simplexTotal = getSimplexTotal(problem);
    const activeSet = this.reserveActiveSet(n, countConstraints(problem) + Math.sign(simplexTotal));
    const isWarmStart = this.cached !== undefined || start !== undefined;
    this.loadProblem(activeSet, problem, matrix, q);
    this.cached = shouldCache ? { matrix, problem } : undefined;
    if (start && startMultipliers) {
      activeSet.warmStart(start, startMultipliers);
      if (simplexTotal) activeSet.activateEquality(n + startMultipliers.length);
    }
    const residual = this.backend.fallbackReason ? Infinity : this.solveLoaded(settings.tolerance);
    if (residual === Infinity || (problem.kind === "program" && !activeSet.symmetric)) return undefined;
    const iterations = Number(!isWarmStart || activeSet.changeCount > 0);
    const z = activeSet.vectors.x;
    const x = new Float64Array(n);
    for (let j = 0; j < n; j++) x[j] = z[j];
    if (simplexTotal) scaleToSum(x, simplexTotal);
    const result: Result & { objective?: number } = {
      x,
      status: "converged",
      message: CONVERGED_MESSAGE,
      residual,
      errorBound: Infinity,
      iterations,
      evaluations: 1,
      method: "auto",
      backend: this.backend.name,
      threads: 1,
      elapsedMs: 0,
      stages: [{ name: "active set", iterations }],
    };
    if (userConstraintCount !== undefined) {
      const y = new Float64Array(userConstraintCount);
      for (let k = 0; k < userConstraintCount; k++) y[k] = z[n + k];
      result.multipliers = y;
    }
    if (problem.kind === "program") result.objective = this.computeObjective() + problem.constant;
    return result;
  }
}

let sharedSolver: SmallDenseSolver | undefined;

/** Returns the instance shared by all one-off solves. Sharing is safe because the small path never yields. */
export function getSharedSmallSolver(backendChoice: BackendChoice): SmallDenseSolver {
  const previousChoice = sharedSolver?.backend.choice;
  if (
    !sharedSolver ||
    previousChoice?.backend !== backendChoice.backend ||
    previousChoice?.wasmModule !== backendChoice.wasmModule ||
    sharedSolver.backend.fallbackReason
  ) {
    sharedSolver?.release();
    sharedSolver = new SmallDenseSolver({ backend: backendChoice.backend, wasmModule: backendChoice.wasmModule });
  }
  return sharedSolver;
}
