import type { MatrixSource } from "../../input/matrix";
import { assembleMatrix, forEachEntry } from "../../input/matrix";
import type { OperatorData } from "../../input/operators";
import type { Settings } from "../../input/options";
import { checkOptions } from "../../input/options";
import type { ProblemData } from "../../input/problem";
import { checkProblem } from "../../input/problem";
import { type AssembledJacobian, loadJacobian } from "../../jacobians/callback-jacobian";
import type { LinearOperator } from "../../operators/linear-operator";
import { isSafeMagnitude } from "../../operators/linear-operator";
import { createAffineProblem } from "../../problem/load-problem";
import type { Iterate, SolveContext } from "../../problem/solve-context";
import { SolverCache } from "../../problem/solver-cache";
import { allocateFloat64, copyVector } from "../../runtime/arrays";
import type { Task } from "../../runtime/task";
import { COMPLETED_TASK } from "../../runtime/task";
import type { SolverRunner } from "../method";

// The affine subproblem with the operator F(x) + (J + σ/scales²)·(z − x) on the user's set. The default method solves
// it for z.

/** A subproblem that needs more iterations seldom gives a useful step. */
const MAX_INNER_ITERATIONS = 200;
/** The maximum factor by which a variable's scale grows from one Jacobian to the next. */
const MAX_SCALE_GROWTH = 1.2;

/**
 * Returns source + diag(shift). The order of entries in each row is preserved, since symmetry detection depends on it.
 */
function addDiagonalShift(source: MatrixSource, shift: Float64Array): MatrixSource {
  return assembleMatrix(source, (addEntry) => {
    const remainingShift = copyVector(shift);
    forEachEntry(source, (i, j, value) => {
      addEntry(i, j, i === j ? value + remainingShift[i] : value);
      if (i === j) remainingShift[i] = 0;
    });
    for (let i = 0; i < remainingShift.length; i++) if (remainingShift[i] !== 0) addEntry(i, i, remainingShift[i]);
  });
}

export class NewtonSubproblem {
  /** The variable scales, from the last Jacobian. */
  readonly scales: Float64Array;
  private jacobian!: AssembledJacobian;
  /** J + σ/scales², if σ has changed since the last Jacobian. */
  private shiftedJacobian: AssembledJacobian | undefined;
  private cache: SolverCache | undefined;
  private sigma = 0;
  private readonly settings: Settings;

  constructor(
    private readonly context: SolveContext,
    private readonly constraints: Pick<ProblemData, "set" | "penalties">,
    /** The multipliers' contribution to F. */
    private readonly constraintOperator: LinearOperator | undefined,
    private readonly runSolver: SolverRunner,
  ) {
    this.scales = allocateFloat64(context.dimension).fill(1);
    this.settings = checkOptions({ maxIterations: MAX_INNER_ITERATIONS });
  }

  /** The variable scales, followed by the multiplier scales once a subproblem has been solved. */
  get primalDualScales(): Float64Array {
    return this.cache?.kktFormulation?.scales ?? this.scales;
  }

  /** Returns undefined if the equilibration of `matrix` overflows. */
  private *createCache(matrix: AssembledJacobian, g: Float64Array): Task<SolverCache | undefined> {
    const { backend, dimension } = this.context;
    const operator: OperatorData = { kind: "affine", matrix: matrix.source, q: g.slice(0, dimension) };
    const data = checkProblem({ operator, set: this.constraints.set, penalty: this.constraints.penalties });
    const problem = yield* createAffineProblem({ ...data, isLinearization: true }, matrix, backend.choice);
    return problem && new SolverCache(problem, false);
  }

  /**
   * Sets the Jacobian, which must outlive the next `release`, and updates `scales`. Where F saturates the Jacobian
   * overestimates them, so their growth is limited unless `isFirstJacobian` is set. Returns false on overflow.
   */
  *setJacobian(jacobian: AssembledJacobian, { g }: Iterate, isFirstJacobian: boolean): Task<boolean> {
    [this.jacobian, this.sigma] = [jacobian, 0];
    this.cache = yield* this.createCache(jacobian, g);
    if (!this.cache) return false;
    const { scales } = this.cache.problem;
    for (let j = 0; j < scales.length; j++)
      this.scales[j] = Math.min(scales[j], isFirstJacobian ? Infinity : MAX_SCALE_GROWTH * this.scales[j]);
    return true;
  }

  /** out ← z and its multipliers. Returns whether the subproblem gave a solution, possibly an inexact one. */
  *solve({ x, g }: Iterate, sigma: number, out: Float64Array): Task<boolean> {
    const { context, scales } = this;
    const { dimension: n, backend } = context;
    const shift = scales.map((scale) => sigma / scale / scale);
    if (!shift.every(isSafeMagnitude)) return false;
    if (sigma !== this.sigma) {
      this.release();
      this.shiftedJacobian = yield* loadJacobian(addDiagonalShift(this.jacobian.source, shift), backend);
      this.cache = yield* this.createCache(this.shiftedJacobian, g);
      this.sigma = sigma;
    }
    const { cache } = this;
    if (!cache) return false;
    const linearTerm = allocateFloat64(context.size);
    yield* (this.shiftedJacobian ?? this.jacobian).multiply(x, linearTerm);
    yield* this.constraintOperator?.multiply(x, linearTerm) ?? COMPLETED_TASK;
    const q = linearTerm.subarray(0, n).map((value, j) => g[j] - value);
    if (!q.every(Number.isFinite)) return false;
    cache.setOffset(q);
    cache.setWarmStart(copyVector(x));
    const { status, evaluations } = yield* this.runSolver(cache, this.settings, 0);
    context.addFlops(evaluations * context.flopsPerIteration);
    out.set(cache.lastSolution as Float64Array);
    return status === "converged" || status === "stalled" || status === "iteration-limit";
  }

  release(): void {
    this.cache?.release();
    this.shiftedJacobian?.release();
    this.cache = this.shiftedJacobian = undefined;
  }
}
