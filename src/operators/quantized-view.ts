// A dense non-symmetric matrix that stays in the caller's memory, with an int16 approximation. A well-conditioned
// problem needs only a few float64 products, which together cost less than a float64 copy. The copy is made once
// another algorithm needs it.

import { canCopyAtomically, createMutationCheck } from "../input/checksum";
import { copyMatrix, type DenseSource, forEachEntry } from "../input/matrix";
import type { Backend } from "../runtime/backend";
import { ABSOLUTE, type SweepArrays, type WorkerPool } from "../runtime/kernels";
import { runSync, type Task } from "../runtime/task";
import { type ExplicitMatrix, getSingleThreadReason } from "./explicit-matrix";
import { type EntryVisitor, type GatherTarget, type MatrixOperator, TRANSPOSED } from "./linear-operator";
import { loadColumnMajor } from "./load";
import { MAX_ABSOLUTE_PRODUCT_ERROR, QUANTIZED_ENTRY_SIZE, QuantizedMatrix } from "./quantized-matrix";
import { StagedMatrix } from "./staged-matrix";

export interface QuantizedViewOptions {
  useSharedMemory: boolean;
  /** Whether the caller's code may run, and change the matrix, at each pause. */
  isAsynchronous: boolean;
}

export class QuantizedView implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly symmetric = false;
  readonly canGatherOffDiagonal = true;
  readonly canSweep = true;
  readonly productFlops: number;
  readonly maxTermCount: number;
  quantized: QuantizedMatrix | undefined;
  private floatCopy: ExplicitMatrix | undefined;
  private readonly diagonal: Float64Array;
  private readonly staged: StagedMatrix;

  private constructor(
    private readonly source: DenseSource,
    quantized: QuantizedMatrix,
    private readonly backend: Backend,
    private readonly useSharedMemory: boolean,
    readonly checkUnchanged: (() => Task) | undefined,
  ) {
    const n = source.rowCount;
    this.rowCount = this.columnCount = n;
    this.productFlops = n * n;
    // Rounding error bounds multiply this by |A||x|, which `multiply` may underestimate.
    this.maxTermCount = Math.ceil((n + 4) * (1 + MAX_ABSOLUTE_PRODUCT_ERROR));
    this.quantized = quantized;
    this.diagonal = quantized.diagonal;
    this.staged = new StagedMatrix(source, backend);
  }

  /** Returns undefined unless the matrix can be quantised. */
  static *tryCreate(
    source: DenseSource,
    backend: Backend,
    { useSharedMemory, isAsynchronous }: QuantizedViewOptions,
  ): Task<QuantizedView | undefined> {
    if (isAsynchronous && canCopyAtomically(source)) {
      const snapshot = copyMatrix(source) as DenseSource;
      return runSync(QuantizedView.tryCreate(snapshot, backend, { useSharedMemory, isAsynchronous: false }));
    }
    const checkUnchanged = isAsynchronous ? yield* createMutationCheck(source) : undefined;
    const quantized = yield* QuantizedMatrix.tryCreate(source, backend, useSharedMemory);
    if (quantized) return new QuantizedView(source, quantized, backend, useSharedMemory, checkUnchanged);
    yield* checkUnchanged?.() ?? [];
    return undefined;
  }

  get workerPool(): WorkerPool | undefined {
    return (this.floatCopy ?? this.quantized)?.workerPool;
  }

  get singleThreadReason(): string | undefined {
    return getSingleThreadReason(this.workerPool, this.productFlops * (this.floatCopy ? 1 : QUANTIZED_ENTRY_SIZE));
  }

  /** Replaces the approximation with a float64 copy, on the first call. */
  *loadFloatCopy(): Task<ExplicitMatrix> {
    if (this.floatCopy) return this.floatCopy;
    this.backend.releaseWorkers(this.workerPool);
    this.quantized?.release();
    this.quantized = undefined;
    this.floatCopy = yield* loadColumnMajor(this.source, this.backend, this.useSharedMemory);
    return this.floatCopy;
  }

  *multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    const { floatCopy, quantized, staged, source } = this;
    if (floatCopy) return yield* floatCopy.multiply(x, out, mode);
    if (mode & ABSOLUTE && quantized && (yield* quantized.multiplyAbsolute(x, out, mode))) return;
    if (source.isColumnMajor === Boolean(mode & TRANSPOSED)) yield* staged.multiplyRowOriented(x, out, mode);
    else yield* staged.multiplyColumnOriented(x, out, mode);
  }

  *runSweep(x: Float64Array, out: Float64Array, arrays: SweepArrays): Task {
    yield* (yield* this.loadFloatCopy()).runSweep(x, out, arrays);
  }

  *gather(rowIndices: Int32Array, columnIndices: Int32Array, target: GatherTarget): Task {
    yield* (yield* this.loadFloatCopy()).gather(rowIndices, columnIndices, target);
  }

  getDiagonal(out: Float64Array): void {
    out.set(this.diagonal);
  }

  *visitEntries(visitor: EntryVisitor): Task {
    for (let i = 0; i < this.rowCount; i++) {
      forEachEntry(this.source, visitor, i, i + 1);
      yield;
    }
  }

  release(): void {
    this.staged.release();
    this.quantized?.release();
    this.floatCopy?.release();
  }
}
