// Blocked left-looking dense Cholesky and LU factorisations. The row tiles below a column block are independent jobs,
// which can run in parallel. Golub and Van Loan, Matrix Computations, sections 3.2, 3.4 and 4.2.

import type { GatherTarget } from "../operators/linear-operator";
import { computeStride } from "../operators/load";
import type { Backend } from "../runtime/backend";
import { computeNorm } from "../runtime/js/vector";
import { type FloatArray, getPaddedLength, type Kernels, type Tile, type Workspace } from "../runtime/kernels";
import { runInChunks, type Task } from "../runtime/task";

/** Maximum number of entries in dense factors (2 GiB): 16,384 unknowns for Cholesky and 11,585 for LU. */
export const MAX_DENSE_ENTRIES = 2 ** 28;

/** Float32 halves the factorisation time. Below this size, the cost of iterative refinement exceeds the saving. */
export const MIN_FLOAT32_SIZE = 250;

/** Diagonal entries in this range prevent float32 overflow and underflow in all products. */
export const isFloat32Pivot = (entry: number): boolean => entry > 1e-12 && entry < 1e12;

/** Minimum matrix order for a multithreaded factorisation. */
const MIN_PARALLEL_SIZE = 800;

/** Columns per block, and rows per job. */
const BLOCK_WIDTH = 64;
const TILE_HEIGHT = 32;

export interface DenseFactorizationOptions {
  size: number;
  /** Selects LU, with pivots chosen as if row i were multiplied by `weights[i]`. Omit it for a symmetric matrix. */
  weights?: Float64Array;
  /** Number of trailing unknowns whose Schur complement is negative definite. */
  negativeCount?: number;
  /** Whether to factorise in single precision. */
  float32?: boolean;
  /** Whether `fillMatrix` uses the upper triangle of a symmetric matrix as scratch space. */
  needsUpperTriangle?: boolean;
  /** Number of additional unknowns to reserve storage for, for later factor updates. */
  extraCapacity?: number;
  /**
   * Number of leading unknowns, a multiple of 4, whose existing factors are reused. `fillMatrix` writes only the
   * subsequent rows.
   */
  retainedCount?: number;
  /**
   * Range of subsequent rows that are supplied as matrix entries. In the other subsequent rows, the first
   * `retainedCount` columns are supplied as entries of L.
   */
  newRows?: Pick<Tile, "rowStart" | "rowEnd">;
}

/** Multiply-add count of a dense factorisation, including assembly; Infinity above MAX_DENSE_ENTRIES. */
export function estimateDenseCost(size: number, symmetric: boolean): number {
  const factorCount = symmetric ? 1 : 2;
  return factorCount * size ** 2 > MAX_DENSE_ENTRIES ? Infinity : factorCount * (size ** 3 / 6 + 10 * size ** 2);
}

/** Factors in a workspace, padded with identity rows at both ends to align block boundaries to multiples of 4. */
interface FactorStorage {
  workspace: Workspace;
  capacity: number;
  /** Whether `upper` is allocated, which LU requires. */
  supportsLu: boolean;
  float32: boolean;
  /** The row-major matrix, overwritten by L. */
  lower: FloatArray;
  /** Uᵀ. */
  upper: FloatArray;
  rowSwaps: Float64Array;
  vector: FloatArray;
}

/** A dense Cholesky or LU factorisation that reuses its storage between calls. */
export class DenseFactorization {
  private storage: FactorStorage | undefined;
  private options: DenseFactorizationOptions = { size: 0 };
  private stride = 0;
  /** Indices of the first unknown, of the first negative pivot, and of the end of the padded matrix. */
  private frontPadding = 0;
  private firstNegativePivot = 0;
  private paddedSize = 0;

  constructor(private readonly backend: Backend) {}

  /**
   * Factorises the matrix that `fillMatrix` writes to zeroed storage: as L·diag(I, −I)·Lᵀ if it is symmetric, and
   * otherwise as PA = LU. Returns whether the factorisation succeeded.
   */
  *factorize(options: DenseFactorizationOptions, fillMatrix: (target: GatherTarget) => Task): Task<boolean> {
    const { size, weights, negativeCount = 0, extraCapacity = 0, retainedCount } = options;
    this.options = options;
    this.frontPadding = negativeCount && (negativeCount - size) & 3;
    this.paddedSize = (this.frontPadding + size + 3) & ~3;
    this.firstNegativePivot = negativeCount ? this.frontPadding + size - negativeCount : this.paddedSize;
    if (!retainedCount) this.stride = computeStride(this.paddedSize + extraCapacity);
    const storage = retainedCount
      ? (this.storage as FactorStorage)
      : yield* this.reserveStorage(this.paddedSize + extraCapacity);
    const { workerPool } = storage.workspace;
    try {
      workerPool?.setThreadCount(this.backend.threads);
      yield* fillMatrix(yield* this.clearMatrix(storage));
      if (options.float32 && !this.isInFloat32Range(storage.lower)) return false;
      const succeeded = yield* weights ? this.factorizeLu(storage) : this.factorizeCholesky(storage);
      if (!workerPool?.hasFailed) return succeeded;
    } finally {
      this.backend.releaseWorkers(workerPool);
    }
    // A failed worker may have left its rows partially updated, so restart on one thread.
    this.backend.threads = 1;
    return !retainedCount && (yield* this.factorize(options, fillMatrix));
  }

  private *reserveStorage(requiredSize: number): Task<FactorStorage> {
    const { storage: previous, backend } = this;
    const [supportsLu, float32] = [this.options.weights !== undefined, this.options.float32 === true];
    const isShared = backend.threads > 1 && requiredSize >= MIN_PARALLEL_SIZE;
    const canReuse =
      previous &&
      previous.capacity >= requiredSize &&
      previous.float32 === float32 &&
      (previous.supportsLu || !supportsLu);
    const pool = previous?.workspace.workerPool;
    // Wait for workers that may still be writing after an aborted solve.
    if (canReuse && (pool ? yield* pool.runJobs(0, () => {}) : !isShared)) return previous;
    this.release();
    // Over-allocate by up to 10%, because successive factorisations have similar sizes.
    const capacity = getPaddedLength(requiredSize + Math.min(requiredSize / 10, 256));
    const entryCount = capacity * (capacity + 8);
    const workspace = backend.openWorkspace(
      0,
      entryCount * (supportsLu ? 2 : 1) * (float32 ? 0.5 : 1) + 2 * capacity,
      isShared,
    );
    const allocateFloats = (n: number): FloatArray =>
      float32 ? workspace.allocateFloat32(n) : workspace.allocateUninitialized(n);
    this.storage = {
      workspace,
      capacity,
      supportsLu,
      float32,
      vector: allocateFloats(capacity),
      rowSwaps: workspace.allocateUninitialized(capacity),
      lower: allocateFloats(entryCount),
      upper: allocateFloats(supportsLu ? entryCount : 0),
    };
    return this.storage;
  }

  private *clearMatrix({ lower: values, rowSwaps }: FactorStorage): Task<GatherTarget> {
    const { stride, frontPadding, firstNegativePivot, paddedSize } = this;
    const { size, weights, needsUpperTriangle, retainedCount = 0 } = this.options;
    const lowerOnly = !weights && !needsUpperTriangle;
    yield* runInChunks(paddedSize - retainedCount, paddedSize / 8, (first, last) => {
      const [from, to] = [retainedCount + first, retainedCount + last];
      if (!lowerOnly || paddedSize <= 2 * BLOCK_WIDTH) values.fill(0, from * stride, to * stride);
      else for (let i = from; i < to; i++) values.fill(0, i * stride, i * stride + Math.min(stride, i + BLOCK_WIDTH));
    });
    for (let i = 0; i < frontPadding; i++) values[i * stride + i] = 1;
    for (let i = frontPadding + size; i < paddedSize; i++) values[i * stride + i] = i < firstNegativePivot ? 1 : -1;
    if (weights) rowSwaps.fill(1, size, paddedSize).set(weights);
    return { values, offset: frontPadding * (stride + 1), stride, sign: 1, transposed: false, lowerOnly };
  }

  private isInFloat32Range(values: FloatArray): boolean {
    for (let i = this.options.retainedCount ?? 0; i < this.firstNegativePivot; i++)
      if (!isFloat32Pivot(values[i * this.stride + i])) return false;
    return true;
  }

  /** Runs `job` on rows [rowStart, rowEnd) of a column block, in tiles of TILE_HEIGHT rows. */
  private *forEachTile(
    { columnStart, columnEnd, rowStart, rowEnd }: Tile,
    job: (kernels: Kernels, tile: Tile) => void,
  ): Task {
    const { workerPool, kernels } = (this.storage as FactorStorage).workspace;
    const tileCount = Math.ceil((rowEnd - rowStart) / TILE_HEIGHT);
    const runTile = (kernels: Kernels, k: number): void =>
      job(kernels, {
        columnStart,
        columnEnd,
        rowStart: rowStart + k * TILE_HEIGHT,
        rowEnd: Math.min(rowEnd, rowStart + (k + 1) * TILE_HEIGHT),
      });
    if (workerPool) yield* workerPool.runJobs(tileCount, runTile);
    else
      for (let k = 0; k < tileCount; k++) {
        runTile(kernels, k);
        if (this.paddedSize > 4 * BLOCK_WIDTH) yield;
      }
  }

  /** Computes the first `columnCount` columns of the Cholesky factor of a matrix with `rowCount` rows. */
  private *factorizeColumns(a: FloatArray, columnCount: number, rowCount: number, retainedCount = 0): Task<boolean> {
    const { stride } = this;
    for (let columnStart = 0, columnEnd = 0; columnStart < columnCount; columnStart = columnEnd) {
      columnEnd = Math.min(columnStart + BLOCK_WIDTH, columnStart < retainedCount ? retainedCount : columnCount);
      if (
        columnStart >= retainedCount &&
        !this.storage?.workspace.kernels.factorizeCholeskyBlock(a, stride, columnStart, columnEnd)
      )
        return false;
      const subdiagonalTile = {
        columnStart,
        columnEnd,
        rowStart: columnEnd,
        rowEnd: rowCount,
        ...(columnStart < retainedCount && this.options.newRows),
      };
      yield* this.forEachTile(subdiagonalTile, (kernels, tile) => kernels.solveRows(a, a, stride, tile));
    }
    return true;
  }

  /**
   * Fast path of `factorizeColumns` for a diagonal leading block, as in a matrix game or a linear program. Returns
   * false, leaving `a` unchanged, if that block is not diagonal and positive.
   */
  private *factorizeDiagonalBlock(a: FloatArray): Task<boolean> {
    const { stride, firstNegativePivot, paddedSize } = this;
    for (let i = 0; i < firstNegativePivot; i++) {
      for (let j = 0; j < i; j++) if (a[i * stride + j] !== 0) return false;
      if (!(a[i * stride + i] > 0)) return false;
    }
    const roots = new Float64Array(firstNegativePivot).map((_, i) => Math.sqrt(a[i * stride + i]));
    for (let i = 0; i < firstNegativePivot; i++) a[i * stride + i] = roots[i];
    yield* runInChunks(paddedSize - firstNegativePivot, firstNegativePivot, (from, to) => {
      for (let i = firstNegativePivot + from; i < firstNegativePivot + to; i++)
        for (let j = 0; j < firstNegativePivot; j++) a[i * stride + j] /= roots[j];
    });
    return true;
  }

  private *factorizeCholesky({ lower }: FactorStorage): Task<boolean> {
    const { stride, firstNegativePivot, paddedSize } = this;
    const { retainedCount } = this.options;
    const isDiagonalBlock =
      !retainedCount && firstNegativePivot < paddedSize && (yield* this.factorizeDiagonalBlock(lower));
    if (!isDiagonalBlock && !(yield* this.factorizeColumns(lower, firstNegativePivot, paddedSize, retainedCount)))
      return false;
    if (firstNegativePivot === paddedSize) return true;
    for (let columnStart = firstNegativePivot; columnStart < paddedSize; columnStart += BLOCK_WIDTH) {
      const columnEnd = Math.min(columnStart + BLOCK_WIDTH, paddedSize);
      yield* this.forEachTile({ columnStart, columnEnd, rowStart: columnStart, rowEnd: paddedSize }, (kernels, tile) =>
        kernels.subtractProducts(lower, lower, lower, stride, tile, firstNegativePivot),
      );
      for (let row = columnStart * stride; row < paddedSize * stride; row += stride)
        for (let j = row + columnStart; j < row + columnEnd; j++) lower[j] = -lower[j];
    }
    return yield* this.factorizeColumns(
      lower.subarray(firstNegativePivot * (stride + 1)),
      paddedSize - firstNegativePivot,
      paddedSize - firstNegativePivot,
    );
  }

  private *factorizeLu({ lower, upper, rowSwaps, workspace }: FactorStorage): Task<boolean> {
    const { stride, paddedSize } = this;
    for (let columnStart = 0; columnStart < paddedSize; columnStart += BLOCK_WIDTH) {
      const block = {
        columnStart,
        columnEnd: Math.min(columnStart + BLOCK_WIDTH, paddedSize),
        rowStart: columnStart,
        rowEnd: paddedSize,
      };
      if (columnStart > 0)
        yield* this.forEachTile(block, (kernels, tile) =>
          kernels.subtractProducts(lower, lower, upper, stride, tile, columnStart),
        );
      if (!workspace.kernels.factorizeLuBlock(lower, upper, rowSwaps, stride, block)) return false;
      yield* this.forEachTile({ ...block, rowStart: block.columnEnd }, (kernels, tile) =>
        kernels.solveRows(upper, lower, stride, tile),
      );
    }
    return true;
  }

  /** x ← A⁻¹x. */
  solve(x: Float64Array): void {
    const { lower, upper, vector, workspace } = this.storage as FactorStorage;
    const { stride, frontPadding, firstNegativePivot, paddedSize } = this;
    const { size, weights, float32 } = this.options;
    const scale = (float32 && computeNorm(x, 0, size)) || 1;
    vector.fill(0, 0, paddedSize);
    for (let i = 0; i < size; i++) vector[frontPadding + i] = x[i] / scale;
    this.swapRows(vector);
    workspace.kernels.solveLowerTriangular(lower, stride, paddedSize, vector);
    for (let i = firstNegativePivot; i < paddedSize; i++) vector[i] = -vector[i];
    workspace.kernels.solveLowerTransposed(weights ? upper : lower, stride, paddedSize, vector);
    for (let i = 0; i < size; i++) x[i] = vector[frontPadding + i] * scale;
  }

  private swapRows(vector: FloatArray): void {
    const { rowSwaps } = this.storage as FactorStorage;
    const { size, weights } = this.options;
    for (let i = 0; i < size && weights; i++) {
      const entry = vector[i];
      vector[i] = vector[rowSwaps[i]];
      vector[rowSwaps[i]] = entry;
    }
  }

  release(): void {
    this.storage?.workspace.release();
    this.storage = undefined;
  }
}
