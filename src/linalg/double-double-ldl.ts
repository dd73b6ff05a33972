// Sparse LDLᵀ factors of a semidefinite matrix AᵀA + M + Σ weight·ggᵀ, in double-double arithmetic. The terms weight·ggᵀ
// are added after the factorisation by square-root-free Givens rotations (Gentleman, 1973), which are accurate for any
// weight. An unknown whose column depends on earlier ones gets a zero pivot, and is 0 in every solution.

import { type SparseSource, toCsr, transposeSource } from "../input/matrix";
import { invertIndexMap } from "../operators/linear-operator";
import { runInChunks, type Task } from "../runtime/task";
import { DOUBLE_DOUBLE_COST, DoubleDoubleVector } from "./double-double";
import { analyzeGramPattern } from "./sparse/gram-pattern";
import type { SymbolicFactorization } from "./sparse/symbolic";

/** A remainder below this fraction of its terms can result from rounding the data to float64, and is treated as 0. */
const RANK_TOLERANCE = 1e-14;

/** The entries of `rotation`. */
const [WEIGHT, SINE, COSINE] = [0, 1, 2];

/** The nonzero entries of a vector. */
export interface SparseRow {
  indices: ArrayLike<number>;
  values: ArrayLike<number>;
}

/** Private members index the unknowns by their position in the elimination order. */
export class DoubleDoubleLdl {
  private readonly positions: Int32Array;
  /** The ascending row indices of each column, starting with the diagonal, and the column's offset in `values`. */
  private readonly columnRows: Int32Array[] = [];
  private readonly offsets: number[] = [0];
  private readonly gram: DoubleDoubleVector;
  /** The lower triangle of the matrix, and after `factorize`, D on the diagonal and L below it. */
  private readonly values: DoubleDoubleVector;
  private readonly work: DoubleDoubleVector;
  /** The magnitude of the terms of each entry of `work`. */
  private readonly workMagnitudes: Float64Array;
  /** At each zero pivot, the part of the last right-hand side that the solution could not match. */
  private readonly remainders: Float64Array;
  private readonly rotation = new DoubleDoubleVector(3);
  /** The matrix is L·F₁⋯Fₖ·D·Fₖᵀ⋯F₁ᵀ·Lᵀ, where Fᵢ is I + the strict lower triangle of column·rowᵀ. */
  private productFactors: { column: DoubleDoubleVector; row: DoubleDoubleVector }[] = [];

  private constructor({ inversePermutation, columnSupernodes, columnStarts, rowStarts, rows }: SymbolicFactorization) {
    const n = inversePermutation.length;
    this.positions = inversePermutation;
    for (const [j, s] of columnSupernodes.entries()) {
      this.columnRows.push(rows.subarray(rowStarts[s] + j - columnStarts[s], rowStarts[s + 1]));
      this.offsets.push(this.offsets[j] + this.columnRows[j].length);
    }
    this.gram = new DoubleDoubleVector(this.offsets[n]);
    this.values = new DoubleDoubleVector(this.offsets[n]);
    this.work = new DoubleDoubleVector(n);
    this.remainders = new Float64Array(n);
    this.workMagnitudes = new Float64Array(n);
  }

  /**
   * Allocates factors for the pattern of BᵀB, where B is the row-major `structure`. Returns undefined if they are too
   * large, or if a factorisation would take more than `maxFlops` multiply-adds.
   */
  static *create(structure: SparseSource, maxFlops: number): Task<DoubleDoubleLdl | undefined> {
    const pattern = yield* analyzeGramPattern(structure, maxFlops);
    return pattern && new DoubleDoubleLdl(pattern);
  }

  /** Forms AᵀA for a row-major `A`. */
  *loadGram(A: SparseSource): Task {
    const { positions, columnRows, offsets, gram } = this;
    const { starts, indices, values } = A;
    const columns = toCsr(transposeSource(A));
    const entryOffsets = new Int32Array(positions.length);
    for (const [j, unknown] of invertIndexMap(positions, positions.length).entries()) {
      const [first, end] = [columns.starts[unknown], columns.starts[unknown + 1]];
      for (let r = 0; r < columnRows[j].length; r++) entryOffsets[columnRows[j][r]] = offsets[j] + r;
      yield* runInChunks(end - first, DOUBLE_DOUBLE_COST * columnRows[j].length, (from, to) => {
        for (let k = first + from; k < first + to; k++)
          for (let i = columns.indices[k], l = starts[i]; l < starts[i + 1]; l++) {
            const row = positions[indices[l]];
            if (row >= j) gram.addProduct(entryOffsets[row], columns.values[k], 0, values[l], 0);
          }
      });
      if (end > first) yield;
    }
  }

  /** Sets M to 0, and discards the factors. */
  resetMatrix(): void {
    this.values.copyFrom(this.gram);
    this.productFactors = [];
  }

  /** Adds a·b to entries (first, second) and (second, first) of M, or once to a diagonal entry. */
  addEntry(first: number, second: number, a: number, b: number): void {
    const { positions } = this;
    const [i, j] = [Math.max(positions[first], positions[second]), Math.min(positions[first], positions[second])];
    const rows = this.columnRows[j];
    let low = 0;
    for (let high = rows.length - 1; low < high;) {
      const middle = (low + high) >> 1;
      if (rows[middle] < i) low = middle + 1;
      else high = middle;
    }
    this.values.addProduct(this.offsets[j] + low, a, 0, b, 0);
  }

  /** The diagonal of AᵀA + M, before `factorize`. */
  getDiagonal(): Float64Array {
    return Float64Array.from(this.positions, (j) => this.values.high[this.offsets[j]]);
  }

  /** Factorises AᵀA + M. */
  *factorize(): Task {
    const { columnRows, offsets, values, gram } = this;
    const scalars = new DoubleDoubleVector(1);
    const { high, low } = values;
    // Pivot j is the squared norm of a combination of columns, whose coefficients are row j of L⁻¹. L⁻¹ times the column
    // norms, with pseudorandom weights, estimates the magnitude of that combination's terms.
    const termEstimates = new Float64Array(columnRows.length);
    let flopsSinceYield = 0;
    for (const [j, rows] of columnRows.entries()) {
      const diagonal = offsets[j];
      const columnNorm = Math.sqrt(gram.high[diagonal]);
      if (!(Math.sqrt(high[diagonal]) > RANK_TOLERANCE * Math.max(columnNorm, Math.abs(termEstimates[j])))) {
        for (let r = 0; r < rows.length; r++) values.setEntry(diagonal + r, 0);
        continue;
      }
      termEstimates[j] += columnNorm * Math.sin(1 + j * j);
      for (let r = 1; r < rows.length; r++) {
        if (high[diagonal + r] === 0) continue;
        scalars.setQuotient(0, high[diagonal + r], low[diagonal + r], high[diagonal], low[diagonal]);
        this.subtractColumn(j, r, scalars.high[0], scalars.low[0]);
        values.setEntry(diagonal + r, scalars.high[0], scalars.low[0]);
        termEstimates[rows[r]] -= scalars.high[0] * termEstimates[j];
      }
      flopsSinceYield += rows.length ** 2;
      if (flopsSinceYield < 2 ** 17) continue;
      flopsSinceYield = 0;
      yield;
    }
  }

  /** Subtracts a multiple of column j, from its r-th entry on, from the column whose index is that entry's row. */
  private subtractColumn(j: number, r: number, factorHigh: number, factorLow: number): void {
    const { columnRows, offsets, values } = this;
    const rows = columnRows[j];
    const targetRows = columnRows[rows[r]];
    const [sourceOffset, targetOffset] = [offsets[j], offsets[rows[r]]];
    for (let s = r, t = 0; s < rows.length; s++, t++) {
      while (targetRows[t] < rows[s]) t++;
      const k = sourceOffset + s;
      values.addProduct(targetOffset + t, -factorHigh, -factorLow, values.high[k], values.low[k]);
    }
  }

  /**
   * Adds weight·p² to pivot j, where `rotation` holds the weight. Leaves in `rotation` the cosine and sine of the
   * rotation, and the weight that remains for later pivots. Returns false, and does nothing, if p is negligible.
   */
  private rotatePivot(j: number, pHigh: number, pLow: number, magnitude: number): boolean {
    const { values, rotation } = this;
    const { high, low } = rotation;
    const diagonal = this.offsets[j];
    const [oldHigh, oldLow] = [values.high[diagonal], values.low[diagonal]];
    if (high[WEIGHT] === 0 || Math.abs(pHigh) <= (oldHigh > 0 ? 0 : RANK_TOLERANCE * magnitude)) return false;
    rotation.setProduct(SINE, high[WEIGHT], low[WEIGHT], pHigh, pLow);
    values.addProduct(diagonal, high[SINE], low[SINE], pHigh, pLow);
    rotation.setQuotient(SINE, high[SINE], low[SINE], values.high[diagonal], values.low[diagonal]);
    rotation.setQuotient(COSINE, oldHigh, oldLow, values.high[diagonal], values.low[diagonal]);
    rotation.setProduct(WEIGHT, high[WEIGHT], low[WEIGHT], high[COSINE], low[COSINE]);
    return true;
  }

  /** Writes g to `work`, and returns its first position. */
  private loadRow(g: SparseRow): number {
    let first = Infinity;
    for (let k = 0; k < g.indices.length; k++) {
      const j = this.positions[g.indices[k]];
      this.work.setEntry(j, g.values[k]);
      this.workMagnitudes[j] = Math.abs(g.values[k]);
      first = Math.min(first, j);
    }
    return first;
  }

  /** Updates L and D for the term weight·ggᵀ. The pattern must contain that of ggᵀ. */
  addSparseTerm(g: SparseRow, weight: number): void {
    const { columnRows, offsets, values, work, workMagnitudes, rotation } = this;
    rotation.setEntry(WEIGHT, weight);
    // The update reaches only the path from g's first entry to the root of the elimination tree.
    for (let j = this.loadRow(g); j < Infinity; j = columnRows[j][1] ?? Infinity) {
      const [entryHigh, entryLow, magnitude] = [work.high[j], work.low[j], workMagnitudes[j]];
      work.setEntry(j, 0);
      workMagnitudes[j] = 0;
      if (!this.rotatePivot(j, entryHigh, entryLow, magnitude)) continue;
      for (let rows = columnRows[j], r = 1, k = offsets[j] + 1; r < rows.length; r++, k++) {
        const i = rows[r];
        const oldHigh = values.high[k];
        const oldLow = values.low[k];
        values.setProduct(k, rotation.high[COSINE], rotation.low[COSINE], oldHigh, oldLow);
        values.addProduct(k, rotation.high[SINE], rotation.low[SINE], work.high[i], work.low[i]);
        work.addProduct(i, -entryHigh, -entryLow, oldHigh, oldLow);
        workMagnitudes[i] += Math.abs(entryHigh * oldHigh);
      }
    }
  }

  /**
   * Appends a factor for the term weight·ggᵀ, which needs no room in the pattern (Goldfarb and Scheinberg, 2004). It must
   * follow all calls of `addSparseTerm`.
   */
  addDenseTerm(g: SparseRow, weight: number): void {
    const { work, workMagnitudes, rotation } = this;
    const n = workMagnitudes.length;
    const factor = { column: new DoubleDoubleVector(n), row: new DoubleDoubleVector(n) };
    this.loadRow(g);
    this.solveLower();
    factor.column.copyFrom(work);
    rotation.setEntry(WEIGHT, weight);
    for (let j = 0; j < n; j++) {
      if (!this.rotatePivot(j, work.high[j], work.low[j], workMagnitudes[j])) continue;
      factor.row.setEntry(j, rotation.high[SINE], rotation.low[SINE]);
    }
    this.productFactors.push(factor);
    this.clearWork();
  }

  private clearWork(): void {
    for (const array of [this.work.high, this.work.low, this.workMagnitudes]) array.fill(0);
  }

  /** Substitution with I + the strict triangle of column·rowᵀ: the lower one, or the upper one if `isUpper`. */
  private solveProductFactor(column: DoubleDoubleVector, row: DoubleDoubleVector, isUpper: boolean): void {
    const { work, workMagnitudes } = this;
    const [n, sum] = [workMagnitudes.length, new DoubleDoubleVector(1)];
    for (let k = 0; k < n; k++) {
      const j = isUpper ? n - 1 - k : k;
      work.addProduct(j, -column.high[j], -column.low[j], sum.high[0], sum.low[0]);
      workMagnitudes[j] += Math.abs(column.high[j] * sum.high[0]);
      sum.addProduct(0, row.high[j], row.low[j], work.high[j], work.low[j]);
    }
  }

  /** Forward substitution on `work`, with L and then the product factors. */
  private solveLower(): void {
    const { columnRows, offsets, work, workMagnitudes } = this;
    const { high, low } = this.values;
    for (let j = 0; j < columnRows.length; j++)
      for (let rows = columnRows[j], r = 1, k = offsets[j] + 1; r < rows.length; r++, k++) {
        work.addProduct(rows[r], -high[k], -low[k], work.high[j], work.low[j]);
        workMagnitudes[rows[r]] += Math.abs(high[k] * work.high[j]);
      }
    for (const { column, row } of this.productFactors) this.solveProductFactor(column, row, false);
  }

  hasZeroPivot(unknown: number): boolean {
    return this.values.high[this.offsets[this.positions[unknown]]] === 0;
  }

  /** The residual of equation `unknown` in the last `solve`, which is 0 unless its pivot is. */
  getRemainder(unknown: number): number {
    return this.remainders[this.positions[unknown]];
  }

  /** x ← the solution for the right-hand side x. */
  solve(x: DoubleDoubleVector): void {
    const { positions, columnRows, offsets, work } = this;
    const { high, low } = this.values;
    for (let i = 0; i < positions.length; i++) work.setEntry(positions[i], x.high[i], x.low[i]);
    this.solveLower();
    for (let j = 0; j < positions.length; j++) {
      this.remainders[j] = high[offsets[j]] === 0 ? work.high[j] : 0;
      if (high[offsets[j]] === 0) work.setEntry(j, 0);
      else work.setQuotient(j, work.high[j], work.low[j], high[offsets[j]], low[offsets[j]]);
    }
    for (const { column, row } of this.productFactors.toReversed()) this.solveProductFactor(row, column, true);
    for (let j = positions.length - 1; j >= 0; j--)
      for (let rows = columnRows[j], r = 1, k = offsets[j] + 1; r < rows.length; r++, k++)
        work.addProduct(j, -high[k], -low[k], work.high[rows[r]], work.low[rows[r]]);
    for (let i = 0; i < positions.length; i++) x.setEntry(i, work.high[positions[i]], work.low[positions[i]]);
    this.clearWork();
  }
}
