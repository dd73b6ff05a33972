// A zero-copy view of a large symmetric matrix in the caller's memory, used where copying would take longer than the
// solve.

import { isTypedArray } from "../input/checks";
import { createMutationError } from "../input/checksum";
import type { DenseSource } from "../input/matrix";
import { areEqual } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { runInChunks, type Task } from "../runtime/task";
import { STAGING_ROWS } from "./explicit-matrix";
import { type EntryVisitor, type GatherTarget, type MatrixOperator, SAMPLED } from "./linear-operator";
import { StagedMatrix } from "./staged-matrix";

/** Block size for comparing the upper and lower triangles. */
const BLOCK_SIZE = 128;
/** Number of columns sampled to estimate row sums. */
const SAMPLE_COLUMN_COUNT = 128;

/**
 * Whether rows [from, to) are finite and equal to the corresponding columns up to the diagonal. Rows are processed
 * eight at a time, because eight adjacent columns share a cache line. Adds the entries of column j to `checksums[j]`.
 */
function areRowsSymmetric(rowViews: Float64Array[], from: number, to: number, checksums: Float64Array): boolean {
  let asymmetry = 0;
  for (let first = 0; first < to; first += BLOCK_SIZE)
    for (let nextRow = from; nextRow < to; nextRow += 8) {
      const i = Math.min(nextRow, to - 8);
      const [a, b, c, d, e, f, g, h] = rowViews.slice(i, i + 8);
      // Infinity − Infinity is NaN, so this comparison also rejects non-finite entries.
      for (let j = first, end = Math.min(to, first + BLOCK_SIZE); j < end; j++) {
        const row = rowViews[j];
        asymmetry +=
          Math.abs(row[i] - a[j]) +
          Math.abs(row[i + 1] - b[j]) +
          Math.abs(row[i + 2] - c[j]) +
          Math.abs(row[i + 3] - d[j]) +
          Math.abs(row[i + 4] - e[j]) +
          Math.abs(row[i + 5] - f[j]) +
          Math.abs(row[i + 6] - g[j]) +
          Math.abs(row[i + 7] - h[j]);
        checksums[j] += a[j] + b[j] + (c[j] + d[j]) + (e[j] + f[j] + (g[j] + h[j]));
      }
    }
  return asymmetry === 0;
}

/** Returns one checksum for each column, or undefined unless the matrix is finite and symmetric. */
function* computeChecksums(rowViews: Float64Array[]): Task<Float64Array | undefined> {
  const n = rowViews.length;
  const checksums = new Float64Array(n);
  for (let from = 0; from < n; from += BLOCK_SIZE, yield)
    if (!areRowsSymmetric(rowViews, from, Math.min(n, from + BLOCK_SIZE), checksums)) return undefined;
  return checksums;
}

export class MatrixView implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly symmetric = true;
  readonly skipsZeros = true;
  readonly canGatherOffDiagonal = true;
  readonly productFlops: number;
  readonly maxTermCount: number;
  private readonly staged: StagedMatrix;

  private constructor(
    private readonly source: DenseSource,
    private readonly rowViews: Float64Array[],
    private readonly checksums: Float64Array,
    backend: Backend,
  ) {
    const n = rowViews.length;
    this.rowCount = this.columnCount = this.maxTermCount = n;
    this.productFlops = 2 * n * n;
    this.staged = new StagedMatrix(source, backend);
  }

  /** Returns undefined unless the matrix is stored in Float64Arrays, finite and symmetric. */
  static *tryCreate(source: DenseSource, backend: Backend): Task<MatrixView | undefined> {
    const { rowCount: n, flat, majorVectors: inputRows } = source;
    if (!(flat ? [flat] : (inputRows ?? [])).every((array) => isTypedArray(array) && array.BYTES_PER_ELEMENT === 8))
      return undefined;
    const rowViews = Array.from(
      { length: n },
      (_, i) => (inputRows?.[i] ?? (flat as Float64Array).subarray(i * n, (i + 1) * n)) as Float64Array,
    );
    const checksums = yield* computeChecksums(rowViews);
    return checksums && new MatrixView(source, rowViews, checksums, backend);
  }

  *checkUnchanged(): Task {
    const checksums = yield* computeChecksums(this.rowViews);
    if (!(checksums && areEqual(checksums, this.checksums))) throw createMutationError(this.source.name);
  }

  *multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    const { rowViews, rowCount: n } = this;
    const sampleStride = mode & SAMPLED ? Math.ceil(n / SAMPLE_COLUMN_COUNT) : 1;
    const coefficients = sampleStride > 1 ? x.map((entry, j) => (j % sampleStride ? 0 : sampleStride * entry)) : x;
    yield* this.staged.multiplyColumnOriented(coefficients, out, mode);
    // In a sampled estimate, the diagonal term has weight 1 whether or not its column was sampled.
    for (let j = 0; sampleStride > 1 && j < n; j++)
      out[j] += (j % sampleStride ? 1 : 1 - sampleStride) * Math.abs(rowViews[j][j]) * x[j];
  }

  *gather(rows: Int32Array, columns: Int32Array, { values, offset, stride, sign, lowerOnly }: GatherTarget): Task {
    yield* runInChunks(rows.length, columns.length / 2, (from, to) => {
      for (let r = from; r < to; r++) {
        const row = this.rowViews[rows[r]];
        for (
          let c = 0,
            rowOffset = offset + r * stride,
            end = lowerOnly ? Math.min(columns.length, (r | (STAGING_ROWS - 1)) + 1) : columns.length;
          c < end;
          c++
        )
          values[rowOffset + c] = sign * row[columns[c]];
      }
    });
  }

  getDiagonal(out: Float64Array): void {
    for (let i = 0; i < this.rowCount; i++) out[i] = this.rowViews[i][i];
  }

  *visitEntries(visitor: EntryVisitor): Task {
    for (const [i, row] of this.rowViews.entries()) {
      for (let j = 0; j < row.length; j++) if (row[j] !== 0) visitor(i, j, row[j]);
      yield;
    }
  }

  release(): void {
    this.staged.release();
  }
}
