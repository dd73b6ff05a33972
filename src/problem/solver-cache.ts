// Owns everything that outlives a solve on the general path: the loaded matrices, the formulations with their factors,
// the last solution, and what has been proved about the matrix.

import type { ProblemData } from "../input/problem";
import { computeModulus, isSemidefinite } from "../linalg/definiteness";
import type { MatrixOperator } from "../operators/linear-operator";
import { computeNorm } from "../runtime/js/vector";
import type { Task } from "../runtime/task";
import { type Formulation, releaseFormulation } from "./formulation";
import type { PreparedProblem } from "./prepared-problem";

/**
 * If ‖q‖ changes by a factor of 1e3, a cold start is better: the last solution may lie far along a ray of solutions.
 */
const isComparableMagnitude = (newNorm: number, oldNorm: number): boolean =>
  oldNorm === 0 || (newNorm < 1e3 * oldNorm && oldNorm < 1e3 * newNorm);

export class SolverCache {
  /** The formulations without and with multipliers, built on first use. Each holds its last face and factors. */
  primalFormulation: Formulation | undefined;
  kktFormulation: Formulation | undefined;
  /** The last x, followed by its multipliers. */
  lastSolution: Float64Array | undefined;
  /** Whether the last solve converged, and the problem has not changed since. */
  isSolved = false;
  /** The last set of columns of a least-squares problem's A that was proved well conditioned. */
  wellConditionedColumns: Set<number> | undefined;
  /** The result of `modulus: "compute"`: the modulus, or the reason for failure. */
  private computedModulus: number | string | undefined;
  private semidefinite: boolean | undefined;

  constructor(
    /** The problem that the cached state belongs to. The functions of update.ts replace it. */
    public problem: PreparedProblem,
    /** Whether `release` also releases `problem.matrix`. */
    private readonly ownsMatrix = true,
  ) {}

  /** The given or computed modulus. */
  get modulus(): number | undefined {
    const { input } = this.problem;
    const modulus = input.modulus === "compute" ? this.computedModulus : input.modulus;
    return typeof modulus === "number" ? modulus : undefined;
  }

  /** The reason why `modulus: "compute"` failed. */
  get modulusFailure(): string | undefined {
    return this.problem.input.modulus === "compute" && typeof this.computedModulus === "string"
      ? this.computedModulus
      : undefined;
  }

  /** Whether `modulus: "compute"` was requested and has not run yet. */
  get isModulusPending(): boolean {
    return this.problem.input.modulus === "compute" && this.computedModulus === undefined;
  }

  *ensureModulus(): Task {
    const { matrix, backend } = this.problem;
    if (this.isModulusPending && matrix) this.computedModulus = yield* computeModulus(matrix, backend);
  }

  /** Whether a program is convex, or undefined if that requires `verifyConvexity`. */
  get isConvex(): boolean | undefined {
    const { input, matrix } = this.problem;
    return input.convex || matrix?.semidefinite || this.modulus !== undefined ? true : this.semidefinite;
  }

  *verifyConvexity(): Task<boolean> {
    const { matrix, backend } = this.problem;
    this.semidefinite = this.isConvex ?? (yield* isSemidefinite(matrix as MatrixOperator, backend));
    return this.semidefinite;
  }

  /** Records that a stage's Cholesky factorisation succeeded, which makes `verifyConvexity` unnecessary. */
  markDefinite(): void {
    this.semidefinite = true;
  }

  /** Makes `start` the start of the next solve; undefined gives a cold start. */
  setWarmStart(start: Float64Array | undefined): void {
    [this.lastSolution, this.isSolved] = [start, false];
  }

  /** Replaces the problem by one with F(0) = `q` and the problem data `input`. The factors stay valid. */
  setOffset(q: Float64Array | undefined, input: ProblemData = { ...this.problem.input, q }): void {
    const previousOffset = this.problem.q;
    const isComparable = !q || !previousOffset || isComparableMagnitude(computeNorm(q), computeNorm(previousOffset));
    this.setWarmStart(isComparable ? this.lastSolution : undefined);
    this.problem = { ...this.problem, input, q };
  }

  release(): void {
    if (this.primalFormulation) releaseFormulation(this.primalFormulation);
    if (this.kktFormulation) releaseFormulation(this.kktFormulation);
    if (this.ownsMatrix) this.problem.matrix?.release();
    this.problem.designMatrix?.release();
  }

  [Symbol.dispose](): void {
    this.release();
  }
}
