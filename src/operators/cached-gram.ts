// AᵀA for a least-squares problem whose solution is likely to be sparse. Entries are computed only for variables that
// have been in a working set. A regularisation path then reads all of A about once per penalty weight.

import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { addVector } from "../runtime/js/vector";
import { ABSOLUTE, getPaddedLength, type MatrixStorage } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { type CachedProduct, createCachedProduct, findCachedProduct } from "./cached-product";
import { ExplicitMatrix, STAGING_ROWS } from "./explicit-matrix";
import { type GatherTarget, ON_SUPPORT, ON_WORKING_SET } from "./linear-operator";
import { LowRankMatrix } from "./low-rank";

/** Maximum order of the cached submatrix. */
const MAX_CACHED_VARIABLES = 4096;

export class CachedGram extends LowRankMatrix {
  readonly cachesWorkingSet = true;
  /** The variables in the cache, and the cache index of each variable (−1 if it is not cached). */
  private readonly cachedVariables: number[] = [];
  private readonly cacheIndices: Int32Array;
  private readonly cache: ExplicitMatrix;
  private readonly columnsOfA: Float64Array[];
  /** Columns of A for a batch of newly cached variables, and their dot products with one other column. */
  private readonly stagingBuffer: MatrixStorage;
  private readonly dotProducts: Float64Array;
  /** The last iterate and its product, cached because the next solve starts from that iterate. */
  private lastProduct: CachedProduct | undefined;

  /** `A` must be stored column-major. */
  constructor(A: ExplicitMatrix, backend: Backend) {
    super({ left: A, right: A, diagonal: allocateFloat64(A.columnCount) }, backend);
    const { values, stride } = A.storage;
    const capacity = Math.min(A.columnCount, MAX_CACHED_VARIABLES);
    const workspace = backend.openWorkspace(capacity, capacity * getPaddedLength(capacity));
    const storage = { ...A.storage, majorCount: capacity, minorCount: capacity, stride: getPaddedLength(capacity) };
    this.cache = new ExplicitMatrix(
      workspace,
      { ...storage, values: workspace.allocateUninitialized(capacity * getPaddedLength(capacity)) },
      true,
      true,
      0,
    );
    this.cacheIndices = allocateInt32(A.columnCount).fill(-1);
    this.columnsOfA = Array.from(this.cacheIndices, (_, j) => values.subarray(j * stride, (j + 1) * stride));
    this.cachedDiagonal = Float64Array.from(this.columnsOfA, (column) => A.workspace.kernels.dot(column, column));
    this.stagingBuffer = { ...A.storage, values: A.workspace.allocateUninitialized(STAGING_ROWS * stride) };
    this.dotProducts = A.workspace.allocateUninitialized(STAGING_ROWS);
  }

  private *cacheEntries(requested: Int32Array): Task {
    const { cachedVariables, cacheIndices, columnsOfA, stagingBuffer, dotProducts } = this;
    const { storage } = this.cache;
    const missing = requested.filter((j) => cacheIndices[j] < 0);
    if (cachedVariables.length + missing.length > storage.majorCount) {
      cachedVariables.length = 0;
      cacheIndices.fill(-1);
      return yield* this.cacheEntries(requested);
    }
    for (let first = 0; first < missing.length; first += STAGING_ROWS) {
      const batch = missing.subarray(first, first + STAGING_ROWS);
      for (const [c, j] of batch.entries()) stagingBuffer.values.set(columnsOfA[j], c * stagingBuffer.stride);
      for (let r = 0; r < cachedVariables.length + batch.length; r++) {
        const column = columnsOfA[cachedVariables[r] ?? batch[r - cachedVariables.length]];
        this.lowRank.left.workspace.kernels.gemv(stagingBuffer, 0, 0, batch.length, column, dotProducts.fill(0));
        for (let k = 0, c = cachedVariables.length; k < batch.length; k++, c++)
          storage.values[r * storage.stride + c] = storage.values[c * storage.stride + r] = dotProducts[k];
        if (r % 64 === 0) yield;
      }
      for (const j of batch) cacheIndices[j] = cachedVariables.push(j) - 1;
      storage.minorCount = cachedVariables.length;
    }
  }

  override *gather(indices: Int32Array, _: Int32Array, target: GatherTarget): Task {
    if (indices.length > MAX_CACHED_VARIABLES) return yield* super.gather(indices, _, target);
    yield* this.cacheEntries(indices);
    const cacheIndices = indices.map((j) => this.cacheIndices[j]);
    yield* this.cache.gather(cacheIndices, cacheIndices, target);
  }

  /** Returns the entries of `x` at `cachedVariables`, or undefined if any other entry is non-zero. */
  private restrictToCache(x: Float64Array): Float64Array | undefined {
    const { cacheIndices } = this;
    const restricted = allocateFloat64(this.cache.rowCount);
    for (let j = 0; j < cacheIndices.length; j++)
      if (cacheIndices[j] >= 0) restricted[cacheIndices[j]] = x[j];
      else if (x[j] !== 0) return undefined;
    return restricted;
  }

  override *multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    const { cachedVariables, lastProduct } = this;
    const restricted = mode & (ON_SUPPORT | ON_WORKING_SET) && this.restrictToCache(x);
    if (restricted) {
      const product = this.cache.computeProduct(restricted, mode & ABSOLUTE);
      for (let r = 0; r < cachedVariables.length; r++) out[cachedVariables[r]] += product[r];
    } else if (mode) yield* super.multiply(x, out, mode);
    else {
      let product = findCachedProduct(lastProduct, x);
      if (!product) {
        product = allocateFloat64(this.rowCount);
        yield* super.multiply(x, product);
        this.lastProduct = createCachedProduct(x, product);
      }
      addVector(out, product);
    }
  }

  override release(): void {
    this.cache.release();
  }
}
