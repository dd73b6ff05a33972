// Chooses between dense, sparse and Schur complement factorisations by their estimated costs, in multiply-adds.

import { DenseFactorization, MIN_FLOAT32_SIZE } from "../linalg/factorization";
import type { LowRankFactors } from "../operators/linear-operator";
import type { Backend } from "../runtime/backend";
import type { MatrixStorage } from "../runtime/kernels";
import { COMPLETED_TASK, type Task } from "../runtime/task";
import { DenseKktSolver } from "./dense";
import { type BorderedSystem, countFreeVariables, getOperatorMatrix, hasRankOneCorrection } from "./face";
import type { KktSolver } from "./kkt-solver";
import { SchurKktSolver } from "./schur";
import { SparseKktSolver } from "./sparse";

/** A factorisation method with its settings. Strategies are compared by identity. */
export interface Strategy {
  solver: KktSolver;
  /** Added to the scaled diagonal, so that no pivoting is needed. */
  staticRegularization: number;
  /** Whether solutions are backward stable, and so need no refinement. */
  isStable?: true;
  isSinglePrecision?: true;
}

/**
 * In order of fallback. Refinement needs about one iteration for each eigenvalue below the regularisation, and a
 * difference operator has dozens below 1e-12.
 */
const SPARSE_REGULARIZATIONS = [0, 1e-15, 1e-12, 1e-10, 1e-8, 1e-6];
const CHOLESKY_REGULARIZATION = 1e-12;
/** For dense LU factors, including those of a Schur complement. */
const LU_REGULARIZATION = 1e-14;

/** Other strategies are fallbacks for the Schur complement only if they cost less than this multiple of it. */
const MAX_FALLBACK_COST_RATIO = 100;

/** Approximate cost of a sparse ordering in multiply-adds: per multiply-add of one product, and per variable. */
const ORDERING_COST_PER_FLOP = 150;
const ORDERING_COST_PER_VARIABLE = 3000;

/** Float32 is faster once size³ ≥ FLOAT32_BREAK_EVEN_PRODUCTS × `productFlops` (measured for sizes 300 to 700). */
const FLOAT32_BREAK_EVEN_PRODUCTS = 100;
/** A matrix-vector product with at least this many multiply-adds is limited by memory bandwidth alone. */
const MEMORY_BOUND_FLOPS = 2 ** 22;

/** The dense strategies for one method, which share the storage `factors`. */
function createDenseStrategies(
  factors: DenseFactorization,
  method: "cholesky" | "lu",
  float32Speedup: number,
): DenseStrategies {
  const solver = new DenseKktSolver(factors, method, false);
  return {
    float32: {
      solver: new DenseKktSolver(factors, method, true, float32Speedup),
      staticRegularization: 0,
      isSinglePrecision: true,
    },
    float64: { solver, staticRegularization: 0, isStable: true },
    regularized: { solver, staticRegularization: method === "lu" ? LU_REGULARIZATION : CHOLESKY_REGULARIZATION },
  };
}

type DenseStrategies = Record<"float32" | "float64" | "regularized", Strategy>;

/** Cost of a multiply-add in a matrix-vector product, divided by its cost in a float32 factorisation. */
function estimateFloat32Speedup({ matrix, symmetric }: BorderedSystem): number {
  const memoryBoundFraction = Math.min(1, matrix.productFlops / MEMORY_BOUND_FLOPS);
  return Math.max(symmetric ? 1 : 2, 4 * memoryBoundFraction);
}

function estimateOrderingCost({ matrix }: BorderedSystem): number {
  return ORDERING_COST_PER_FLOP * matrix.productFlops + ORDERING_COST_PER_VARIABLE * matrix.rowCount;
}

function supportsSchur(system: BorderedSystem): boolean {
  const { blocks, firstDual } = system;
  return !blocks.some(hasRankOneCorrection) && (getOperatorMatrix(system)?.rowCount ?? firstDual) === firstDual;
}

export class StrategySelector {
  private readonly denseFactors: DenseFactorization;
  private readonly cholesky: DenseStrategies;
  private readonly lu: DenseStrategies;
  /** `cholesky` for a symmetric system, and `lu` otherwise. */
  private readonly dense: DenseStrategies;
  private sparse: SparseKktSolver | undefined;
  private sparseStrategies: Strategy[] = [];
  private schur: Strategy | undefined;
  private needsAnalysis: boolean;

  constructor(
    private readonly backend: Backend,
    private readonly system: BorderedSystem,
  ) {
    const { matrix, firstDual, symmetric } = system;
    this.denseFactors = new DenseFactorization(backend);
    this.cholesky = createDenseStrategies(this.denseFactors, "cholesky", estimateFloat32Speedup(system));
    this.lu = createDenseStrategies(this.denseFactors, "lu", estimateFloat32Speedup(system));
    this.dense = symmetric ? this.cholesky : this.lu;
    const operatorMatrix = getOperatorMatrix(system);
    const { constraintMatrix } = matrix;
    const hasDenseConstraints =
      constraintMatrix !== undefined &&
      constraintMatrix.productFlops >= constraintMatrix.rowCount * constraintMatrix.columnCount;
    if (operatorMatrix?.lowRank || (hasDenseConstraints && constraintMatrix.rowCount > 2 * firstDual))
      this.enableSchur(operatorMatrix?.lowRank);
    const mayBeSparse = operatorMatrix?.lowRank
      ? this.estimateSparseSaving(operatorMatrix.lowRank) > estimateOrderingCost(system)
      : !this.schur && (operatorMatrix ? operatorMatrix.visitEntries !== undefined : !hasDenseConstraints);
    // Dense constraint rows can be ordered last, but no ordering helps a dense operator, so its entries count twice.
    const density = (matrix.productFlops + (operatorMatrix?.productFlops ?? 0)) / matrix.rowCount ** 2;
    this.needsAnalysis = this.canApproximate || (mayBeSparse && density < (symmetric ? 1 : 2));
  }

  private enableSchur(lowRank: LowRankFactors | undefined): void {
    const { backend, system } = this;
    if (supportsSchur(system))
      this.schur = { solver: new SchurKktSolver(backend, system, lowRank), staticRegularization: LU_REGULARIZATION };
  }

  /**
   * The most that sparse factors can save over the Schur complement, whose cost is quadratic in the order of its core.
   * The part due to `lowRank` is dense in any ordering.
   */
  private estimateSparseSaving({ left }: LowRankFactors): number {
    const { fixed, firstDual } = this.system;
    const schurCost = this.estimateSchurCost(fixed.length);
    if (schurCost === Infinity) return Infinity;
    return schurCost * (1 - (left.rowCount / (left.rowCount + fixed.length - firstDual)) ** 2);
  }

  private get canApproximate(): boolean {
    return getOperatorMatrix(this.system)?.computeApproximation !== undefined;
  }

  /** For approximate factors, includes the refinement products that each solve needs. */
  private estimateSchurCost(freeCount: number): number {
    const refinementCost = this.canApproximate ? 4 * this.system.matrix.productFlops : 0;
    return (this.schur?.solver.estimateCost(freeCount) ?? Infinity) + refinementCost;
  }

  /** Whether the float32 saving on a factorisation of order `size` exceeds the cost of the refinement products. */
  shouldUseFloat32(size: number): boolean {
    return size >= MIN_FLOAT32_SIZE && size ** 3 >= FLOAT32_BREAK_EVEN_PRODUCTS * this.system.matrix.productFlops;
  }

  /** The cost of `analyzeStructure`; Infinity if it has already run or the matrix is dense. */
  get orderingCost(): number {
    const { system } = this;
    if (!this.needsAnalysis) return Infinity;
    return getOperatorMatrix(system)?.approximationCost ?? estimateOrderingCost(system);
  }

  /**
   * Computes a sparse ordering or a low-rank approximation, which determines the cost of those factorisations. Requires
   * a finite `orderingCost`.
   */
  *analyzeStructure(): Task {
    const approximation = yield* getOperatorMatrix(this.system)?.computeApproximation?.() ?? COMPLETED_TASK;
    if (approximation) this.enableSchur(approximation);
    if (!this.canApproximate) this.sparse = yield* SparseKktSolver.analyze(this.backend, this.system);
    const solver = this.sparse;
    if (solver)
      this.sparseStrategies = SPARSE_REGULARIZATIONS.map((staticRegularization) => ({ solver, staticRegularization }));
    this.needsAnalysis = false;
  }

  /** Whether `analyzeStructure` is cheap relative to the factorisations of the current face that do not need it. */
  shouldAnalyzeStructure(): boolean {
    const size = countFreeVariables(this.system.fixed);
    return Math.min(this.dense.float64.solver.estimateCost(size), this.estimateSchurCost(size)) > this.orderingCost / 2;
  }

  /** The cost of the cheapest factorisation with `freeCount` free variables; Infinity if all are too large. */
  estimateCost(freeCount: number): number {
    const { solver } = this.shouldUseFloat32(freeCount) ? this.dense.float32 : this.dense.float64;
    const denseCost = solver.estimateCost(freeCount + Math.min(this.system.blocks.length, freeCount));
    const sparseCost = this.needsAnalysis ? 4 * this.orderingCost : (this.sparse?.estimateCost() ?? Infinity);
    return Math.min(denseCost, sparseCost, this.estimateSchurCost(freeCount));
  }

  /** Whether a face with `freeCount` free variables is preconditioned by a low-rank approximation of the matrix. */
  isApproximated(freeCount: number): boolean {
    return (
      this.canApproximate &&
      this.estimateSchurCost(freeCount) < this.cholesky.float64.solver.estimateCost(freeCount) / 4
    );
  }

  /**
   * The strategies for the current face, in order of fallback. Constraints may be linearly dependent, so free
   * multipliers need static regularisation, unless `isShiftSufficient` states that the diagonal keeps pivots non-zero.
   */
  listStrategies(isShiftSufficient: boolean): Strategy[] {
    const { fixed, firstDual } = this.system;
    const size = countFreeVariables(fixed);
    const hasFreeDuals = fixed.indexOf(0, firstDual) >= 0;
    const denseCost = this.dense.float64.solver.estimateCost(size);
    const sparseCost = this.sparse?.estimateCost() ?? Infinity;
    const strategies =
      sparseCost < denseCost
        ? this.sparseStrategies.slice(hasFreeDuals && !isShiftSufficient ? 1 : 0)
        : this.listDenseStrategies(size, hasFreeDuals);
    const [cost, schurCost] = [Math.min(sparseCost, denseCost), this.estimateSchurCost(size)];
    if (!this.schur || schurCost >= cost) return strategies;
    return cost < MAX_FALLBACK_COST_RATIO * schurCost ? [this.schur, ...strategies] : [this.schur];
  }

  private listDenseStrategies(size: number, hasFreeDuals: boolean): Strategy[] {
    const { symmetric } = this.system;
    const strategies = (symmetric ? [this.cholesky, this.lu] : [this.lu]).map(({ regularized, float64 }) =>
      hasFreeDuals ? regularized : float64,
    );
    if (this.shouldUseFloat32(size) && (symmetric || !hasFreeDuals)) strategies.unshift(this.dense.float32);
    return strategies.filter(({ solver }) => solver.estimateCost(size) < Infinity);
  }

  /** Call after the values of the non-symmetric CSR matrix in `storage` have been modified in place. */
  reloadValues(storage: MatrixStorage): void {
    this.sparse?.reloadValues(storage as Required<MatrixStorage>);
  }

  release(): void {
    this.denseFactors.release();
    this.sparse?.release();
    this.schur?.solver.release();
  }
}
