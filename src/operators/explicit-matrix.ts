import type { DenseSource } from "../input/matrix";
import { copyRange } from "../runtime/arrays";
import { addVector } from "../runtime/js/vector";
import {
  ABSOLUTE,
  COLUMN_ORIENTED,
  DENSE,
  type GatherArguments,
  getPaddedLength,
  type MatrixStorage,
  SPARSE,
  type SweepArrays,
  TRIANGLE,
  type WorkerPool,
  type Workspace,
} from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { COMPLETED_TASK } from "../runtime/task";
import { copyDiagonal, gatherSparse, visitMajorSlice } from "./entries";
import { type EntryVisitor, type GatherTarget, type MatrixOperator, TRANSPOSED } from "./linear-operator";

/** A product with at least this many stored entries is split into chunks, for yielding and for multithreading. */
export const MIN_CHUNKED_ENTRIES = 2 ** 21;

/** Rows per staging batch: enough to write whole cache lines, and few enough to fit in the CPU cache. */
export const STAGING_ROWS = 16;

const ENTRIES_PER_YIELD = 2 ** 15;

type GatherBuffers = Pick<GatherArguments, "rows" | "columns" | "stagingBuffer">;

export function computeChunkCount(entryCount: number): number {
  return entryCount < MIN_CHUNKED_ENTRIES ? 1 : Math.min(64, Math.ceil(entryCount / 2 ** 18));
}

/** The reason why a dense matrix with the size of `entryCount` float64 entries runs on one thread, if it is large. */
export function getSingleThreadReason(workerPool: WorkerPool | undefined, entryCount: number): string | undefined {
  if (workerPool) return workerPool.hasFailed ? "a worker terminated or failed to start" : undefined;
  return entryCount >= MIN_CHUNKED_ENTRIES
    ? "threads need shared WebAssembly memory, and in a browser a cross-origin-isolated page"
    : undefined;
}

/** A matrix whose entries are stored in a workspace that it owns. */
export class ExplicitMatrix implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly productFlops: number;
  readonly canGatherOffDiagonal = true;
  /** The `gemv` mode that computes Ax. */
  readonly mode: number;
  /** Major indices that delimit the chunks of a product. */
  readonly chunkBoundaries: number[] = [0];
  readonly workerPool: WorkerPool | undefined;
  /** Each pair contains a vector of length `columnCount` and one of length `rowCount`. */
  private readonly inputs: Float64Array[];
  private readonly outputs: Float64Array[];
  private readonly partialSum: Float64Array;
  private gatherBuffers: GatherBuffers | undefined;
  private sweepBuffers: SweepArrays | undefined;

  constructor(
    readonly workspace: Workspace,
    readonly storage: MatrixStorage,
    readonly isColumnMajor: boolean,
    readonly symmetric: boolean,
    readonly maxTermCount: number,
  ) {
    const { form, majorCount, minorCount, values } = storage;
    this.rowCount = isColumnMajor ? minorCount : majorCount;
    this.columnCount = isColumnMajor ? majorCount : minorCount;
    this.productFlops = form === SPARSE ? 4 * values.length : majorCount * minorCount;
    this.mode = isColumnMajor ? COLUMN_ORIENTED : 0;
    const chunkCount = computeChunkCount(values.length);
    for (let k = 1; k < chunkCount; k++)
      this.chunkBoundaries.push(
        4 * Math.floor((majorCount / 4) * (form === TRIANGLE ? Math.sqrt(k / chunkCount) : k / chunkCount)),
      );
    this.chunkBoundaries.push(majorCount);
    const allocateVectorPair = (): Float64Array[] => {
      const first = workspace.allocateVector(this.columnCount);
      return [first, this.rowCount === this.columnCount ? first : workspace.allocateVector(this.rowCount)];
    };
    this.inputs = allocateVectorPair();
    this.outputs = allocateVectorPair();
    this.partialSum = chunkCount > 1 ? workspace.allocateVector(minorCount) : this.outputs[0];
    this.workerPool = workspace.workerPool;
  }

  /** The reason why a matrix that is large enough for multithreading runs on one thread. */
  get singleThreadReason(): string | undefined {
    return this.storage.form === SPARSE
      ? undefined
      : getSingleThreadReason(this.workerPool, this.storage.values.length);
  }

  multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    if (!this.isSynchronous) return this.multiplyInChunks(x, out, mode);
    addVector(out, this.computeProduct(x, mode));
    return COMPLETED_TASK;
  }

  /** Whether a product completes without yielding. */
  get isSynchronous(): boolean {
    return this.chunkBoundaries.length === 2;
  }

  get kernelOperand(): MatrixOperator["kernelOperand"] {
    return this.isSynchronous ? { kernels: this.workspace.kernels, storage: this.storage, mode: this.mode } : undefined;
  }

  get semidefinite(): boolean {
    return this.productFlops === 0;
  }

  private toKernelMode(mode: number): number {
    return (mode & ABSOLUTE) | (mode & TRANSPOSED ? this.mode ^ COLUMN_ORIENTED : this.mode);
  }

  /** Synchronously multiplies by the entries of `x` from index `from` on. The next product overwrites the result. */
  computeProduct(x: Float64Array, mode = 0, from = 0): Float64Array {
    const input = this.inputs[mode & TRANSPOSED];
    const sum = this.outputs[1 - (mode & TRANSPOSED)].fill(0);
    copyRange(x, from, input.length, input, 0);
    this.workspace.kernels.gemv(this.storage, this.toKernelMode(mode), 0, this.storage.majorCount, input, sum);
    return sum;
  }

  private *multiplyInChunks(x: Float64Array, out: Float64Array, mode: number): Task {
    const { chunkBoundaries, storage, partialSum, workerPool } = this;
    const { kernels } = this.workspace;
    const kernelMode = this.toKernelMode(mode);
    const input = this.inputs[mode & TRANSPOSED];
    const sum = this.outputs[1 - (mode & TRANSPOSED)].fill(0);
    copyRange(x, 0, input.length, input, 0);
    if (!(workerPool?.isActive && (yield* workerPool.gemv(storage, kernelMode, chunkBoundaries, input, sum)))) {
      // Chunks with overlapping outputs are summed separately, as in the worker pool, so the result is bitwise
      // identical for any thread count.
      const needsPartialSum = storage.form === TRIANGLE || (storage.form === DENSE && kernelMode & COLUMN_ORIENTED);
      for (let k = 1; k < chunkBoundaries.length; k++) {
        kernels.gemv(
          storage,
          kernelMode,
          chunkBoundaries[k - 1],
          chunkBoundaries[k],
          input,
          needsPartialSum ? partialSum.fill(0) : sum,
        );
        if (needsPartialSum) kernels.axpby(sum, 1, sum, 1, partialSum);
        yield;
      }
    }
    addVector(out, sum);
  }

  /** A sweep needs column access, so the matrix must be symmetric or column-major. */
  get canSweep(): boolean {
    return this.symmetric || this.isColumnMajor;
  }

  *runSweep(x: Float64Array, out: Float64Array, { weights, lower, upper, sums }: SweepArrays): Task {
    const { chunkBoundaries, storage, workspace, rowCount: n } = this;
    if (chunkBoundaries.length > 2) yield;
    this.sweepBuffers ??= {
      weights: workspace.allocateVector(n),
      lower: workspace.allocateVector(n),
      upper: workspace.allocateVector(n),
      sums: workspace.allocateVector(n),
    };
    const { sweepBuffers } = this;
    const input = this.inputs[0];
    const sum = this.outputs[0].fill(0);
    input.set(x);
    sweepBuffers.weights.set(weights);
    sweepBuffers.lower.set(lower);
    sweepBuffers.upper.set(upper);
    for (let k = 1; k < chunkBoundaries.length; k++) {
      if (chunkBoundaries.length > 2) yield;
      workspace.kernels.runSorSweep(storage, chunkBoundaries[k - 1], chunkBoundaries[k], input, sum, sweepBuffers);
    }
    x.set(input);
    out.set(sum);
    sums.set(sweepBuffers.sums);
  }

  getDenseSource(): DenseSource | undefined {
    const { rowCount, columnCount, isColumnMajor } = this;
    const { form, majorCount, minorCount, stride, values } = this.storage;
    if (form !== DENSE) return undefined;
    const majorVectors = Array.from({ length: majorCount }, (_, i) =>
      values.subarray(i * stride, i * stride + minorCount),
    );
    return { form: "dense", name: "A", rowCount, columnCount, isColumnMajor, majorVectors, flat: undefined };
  }

  getDiagonal(out: Float64Array): void {
    copyDiagonal(this.storage, out);
  }

  /**
   * Visits in reverse major order and yields after the first row or column, which is often enough for the caller to
   * detect that all variables are coupled.
   */
  *visitEntries(visitor: EntryVisitor): Task {
    for (
      let majorIndex = this.storage.majorCount - 1, visitedCount = ENTRIES_PER_YIELD;
      majorIndex >= 0;
      majorIndex--
    ) {
      visitedCount += visitMajorSlice(this.storage, this.isColumnMajor, majorIndex, visitor);
      if (visitedCount < ENTRIES_PER_YIELD) continue;
      visitedCount = 0;
      yield;
    }
  }

  *gather(rowIndices: Int32Array, columnIndices: Int32Array, target: GatherTarget): Task {
    const { storage, workspace } = this;
    const { values, offset, stride, sign, lowerOnly } = target;
    const isColumnMajor = this.isColumnMajor !== target.transposed;
    if (storage.form === SPARSE) return gatherSparse(storage, isColumnMajor, rowIndices, columnIndices, target);
    const gatherBuffers = this.prepareGatherBuffers(rowIndices, columnIndices);
    // Copying between typed arrays of the same type is several times faster than converting.
    const { buffer, byteOffset, length } = gatherBuffers.stagingBuffer;
    const stagingBuffer =
      values instanceof Float32Array ? new Float32Array(buffer, byteOffset, length) : gatherBuffers.stagingBuffer;
    const isInWorkspace = values.buffer === buffer;
    for (let from = 0; from < rowIndices.length; from += STAGING_ROWS) {
      const to = Math.min(from + STAGING_ROWS, rowIndices.length);
      const width = lowerOnly ? to : columnIndices.length;
      workspace.kernels.gatherSubmatrix(storage, {
        isColumnMajor: isColumnMajor,
        rows: gatherBuffers.rows,
        columns: gatherBuffers.columns,
        from,
        to,
        width,
        sign,
        stagingBuffer: isInWorkspace ? values.subarray(offset + from * stride) : stagingBuffer,
        stagingStride: isInWorkspace ? stride : width,
      });
      for (let r = from; r < to && !isInWorkspace; r++)
        copyRange(stagingBuffer, (r - from) * width, width, values, offset + r * stride);
      if (to * width > ENTRIES_PER_YIELD) yield;
    }
  }

  private prepareGatherBuffers(rowIndices: Int32Array, columnIndices: Int32Array): GatherBuffers {
    const { workspace } = this;
    const maxLength = getPaddedLength(Math.max(this.rowCount, this.columnCount));
    this.gatherBuffers ??= {
      rows: workspace.allocateInt32(maxLength),
      columns: workspace.allocateInt32(maxLength),
      stagingBuffer: workspace.allocateUninitialized(STAGING_ROWS * maxLength),
    };
    this.gatherBuffers.rows.set(rowIndices);
    this.gatherBuffers.columns.set(columnIndices);
    return this.gatherBuffers;
  }

  release(): void {
    this.workspace.release();
  }
}
