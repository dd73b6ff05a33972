import { SparseFactors } from "../linalg/sparse/factors";
import { EntryList } from "../linalg/sparse/graph";
import { TwoVariableEliminator } from "../linalg/sparse/two-variable-eliminator";
import type { EntryVisitor } from "../operators/linear-operator";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import type { MatrixStorage } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { type BorderedSystem, getOperatorMatrix, hasRankOneCorrection } from "./face";
import { type KktSolver, LEADING_BORDER_PIVOT, negateTail } from "./kkt-solver";

/** A pivot below MIN_RELATIVE_PIVOT × the magnitude of its terms is treated as rounding error. */
const MIN_RELATIVE_PIVOT = 1e-15;

/** Sparse factors of a whole `BorderedSystem`. Fixed unknowns get identity rows, so the pattern is constant. */
export class SparseKktSolver implements KktSolver {
  private readonly pivots: Float64Array;
  private readonly fixed: Uint8Array;
  private readonly vector: Float64Array;

  private constructor(
    readonly factors: SparseFactors,
    /** The diagonal of A. */
    private readonly matrixDiagonal: Float64Array,
    /** Index of the first border entry in `factors.entries`. */
    private readonly firstBorder: number,
    private readonly firstNegativePivot: number,
    private readonly eliminator: TwoVariableEliminator | undefined,
  ) {
    this.pivots = allocateFloat64(matrixDiagonal.length);
    this.fixed = new Uint8Array(matrixDiagonal.length);
    this.vector = allocateFloat64(matrixDiagonal.length);
  }

  estimateCost(): number {
    return this.factors.factorizationCost;
  }

  get solveCost(): number {
    return this.factors.solveCost;
  }

  /**
   * Runs the ordering and symbolic factorisation. Returns undefined if the factors would be too large. Low-rank terms
   * and rank-one corrections become auxiliary unknowns, numbered after the borders.
   */
  static *analyze(backend: Backend, system: BorderedSystem): Task<SparseKktSolver | undefined> {
    const { matrix, blocks, firstDual, fixed } = system;
    const { left, right, diagonal } = getOperatorMatrix(system)?.lowRank ?? {};
    const symmetric = system.symmetric && left === right && blocks.every(({ end }) => end <= firstDual);
    const entries = new EntryList();
    const correctedBlocks = blocks.filter(hasRankOneCorrection);
    const firstCorrection = fixed.length + (left?.rowCount ?? 0);
    const matrixDiagonal = allocateFloat64(firstCorrection + correctedBlocks.length)
      .fill(1, fixed.length)
      .fill(-1, firstCorrection);
    if (diagonal) matrixDiagonal.set(diagonal);
    const addEntry: EntryVisitor = (i, j, value) => {
      if (i === j) matrixDiagonal[i] += value;
      else if (i > j || !symmetric) entries.add(i, j, value);
    };
    const eliminator =
      symmetric && matrixDiagonal.length === matrix.rowCount
        ? TwoVariableEliminator.tryCreate(matrix.constraintMatrix?.storage, entries)
        : undefined;
    yield* (eliminator ? matrix.operatorMatrix : matrix)?.visitEntries?.(addEntry) ?? [];
    yield* left?.visitEntries?.((r, j, value) => addEntry(j, fixed.length + r, value)) ?? [];
    yield* right?.visitEntries?.((r, j, value) => addEntry(fixed.length + r, j, -value)) ?? [];
    const firstBorder = entries.count;
    for (const [k, { start, end }] of blocks.entries())
      for (let i = start; i < end; i++) {
        entries.add(matrix.rowCount + k, i, 0);
        if (!symmetric) entries.add(i, matrix.rowCount + k, 0);
      }
    for (const [k, { start, end }] of correctedBlocks.entries())
      for (let i = start + 1; i < end; i++) {
        entries.add(firstCorrection + k, i, 0);
        if (!symmetric) entries.add(i, firstCorrection + k, 0);
      }
    const factors = yield* SparseFactors.analyze(
      backend,
      eliminator ? firstDual : matrixDiagonal.length,
      entries,
      symmetric,
      firstDual,
    );
    return (
      factors &&
      new SparseKktSolver(
        factors,
        matrixDiagonal,
        firstBorder,
        symmetric ? firstDual : matrixDiagonal.length,
        eliminator,
      )
    );
  }

  /** Reloads the values of a CSR matrix with an unchanged pattern, in the order used by `visitEntries`. */
  reloadValues({ majorCount, starts, indices, values: newValues }: Required<MatrixStorage>): void {
    const { matrixDiagonal } = this;
    const { values } = this.factors.entries;
    for (let i = majorCount - 1, entryIndex = 0; i >= 0; i--)
      for (let k = starts[i]; k < starts[i + 1]; k++)
        if (indices[k] === i) matrixDiagonal[i] = newValues[k];
        else values[entryIndex++] = newValues[k];
  }

  /** Returns false if a pivot is zero or not finite. */
  *factorize(
    { fixed, normal, rankOneCorrection, diagonal, weights, blocks }: BorderedSystem,
    staticRegularization: number,
  ): Task<boolean> {
    const { factors, pivots, matrixDiagonal, firstNegativePivot } = this;
    const { inversePermutation } = factors.pattern;
    const { count, rows, columns, values } = factors.entries;
    for (let k = this.firstBorder; k < count; k++) {
      const vector = Math.max(rows[k], columns[k]) < fixed.length ? normal : rankOneCorrection;
      values[k] = rows[k] > columns[k] ? -vector[columns[k]] : vector[rows[k]];
    }
    this.fixed.set(fixed);
    for (let i = 0; i < matrixDiagonal.length; i++) {
      const isLeadingBorder =
        i >= normal.length &&
        !diagonal[i] &&
        inversePermutation[i] < inversePermutation[blocks[i - normal.length]?.start];
      const regularization = isLeadingBorder ? LEADING_BORDER_PIVOT : staticRegularization;
      const pivot =
        i >= fixed.length
          ? matrixDiagonal[i]
          : fixed[i]
            ? 1
            : matrixDiagonal[i] + diagonal[i] + (regularization && regularization / weights[i] ** 2);
      pivots[i] = i < firstNegativePivot ? pivot : -pivot;
    }
    this.eliminator?.addSchurComplement(pivots, fixed, values);
    const computedPivots = yield* factors.factorize(pivots, MIN_RELATIVE_PIVOT, this.fixed);
    for (let i = 0; i < computedPivots.length; i++)
      if (computedPivots[i] === 0 || !Number.isFinite(computedPivots[i])) return false;
    return true;
  }

  solve(x: Float64Array): void {
    const extended = x.length < this.vector.length ? this.vector.fill(0, x.length) : x;
    if (extended !== x) extended.set(x);
    if (this.eliminator) this.eliminator.solve(extended, this.factors);
    else this.factors.solve(extended);
    if (extended !== x) x.set(extended.subarray(0, x.length));
    negateTail(this.firstNegativePivot, x);
  }

  release(): void {
    this.factors.release();
  }
}
