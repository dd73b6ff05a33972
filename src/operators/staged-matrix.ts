// Products with a dense square matrix in the caller's memory. Its major vectors pass through a buffer in kernel memory,
// a few at a time. They fit in the CPU cache, and the SIMD speedup exceeds the cost of the copy.

import { copyMajorVectors, type DenseSource } from "../input/matrix";
import { copyRange } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { addVector } from "../runtime/js/vector";
import { ABSOLUTE, COLUMN_ORIENTED, DENSE, type MatrixStorage, type Workspace } from "../runtime/kernels";
import { runInChunks, type Task } from "../runtime/task";
import { findIndices } from "./linear-operator";
import { computeStride } from "./load";

const BATCH_SIZE = 4;

export class StagedMatrix {
  private readonly workspace: Workspace;
  private readonly batch: MatrixStorage;
  /** One entry for each major vector of a batch, and one for each minor index. */
  private readonly majorValues: Float64Array;
  private readonly minorValues: Float64Array;

  constructor(
    private readonly source: DenseSource,
    backend: Backend,
  ) {
    const [n, stride] = [source.rowCount, computeStride(source.rowCount)];
    this.workspace = backend.openWorkspace(n);
    const values = this.workspace.allocateVector(BATCH_SIZE * stride);
    this.batch = { form: DENSE, majorCount: BATCH_SIZE, minorCount: n, stride, values };
    this.majorValues = this.workspace.allocateVector(BATCH_SIZE);
    this.minorValues = this.workspace.allocateVector(n);
  }

  /** Calls `processBatch` on consecutive ranges of [0, length). */
  private forEachBatch(length: number, processBatch: (first: number, count: number) => void): Task {
    return runInChunks(Math.ceil(length / BATCH_SIZE), this.source.rowCount / 8, (from, to) => {
      for (let first = BATCH_SIZE * from; first < BATCH_SIZE * to; first += BATCH_SIZE)
        processBatch(first, Math.min(BATCH_SIZE, length - first));
    });
  }

  /** out[i] += ⟨major vector i, x⟩. `mode` accepts ABSOLUTE. */
  *multiplyRowOriented(x: Float64Array, out: Float64Array, mode: number): Task {
    const { source, batch, majorValues, minorValues } = this;
    copyRange(x, 0, source.rowCount, minorValues, 0);
    yield* this.forEachBatch(source.rowCount, (first, count) => {
      copyMajorVectors(source, first, first + count, batch.values, batch.stride);
      copyRange(out, first, count, majorValues, 0);
      this.workspace.kernels.gemv(batch, mode & ABSOLUTE, 0, count, minorValues, majorValues);
      copyRange(majorValues, 0, count, out, first);
    });
  }

  /** out += Σ x[i]·(major vector i). Major vectors with x[i] = 0 are not read. `mode` accepts ABSOLUTE. */
  *multiplyColumnOriented(x: Float64Array, out: Float64Array, mode: number): Task {
    const { source, batch, majorValues, minorValues } = this;
    const support = findIndices(source.rowCount, (i) => x[i] !== 0);
    minorValues.fill(0);
    yield* this.forEachBatch(support.length, (first, count) => {
      for (let k = 0; k < count; k++) {
        const i = support[first + k];
        copyMajorVectors(source, i, i + 1, batch.values, batch.stride, k * batch.stride);
        majorValues[k] = x[i];
      }
      this.workspace.kernels.gemv(batch, COLUMN_ORIENTED | (mode & ABSOLUTE), 0, count, majorValues, minorValues);
    });
    addVector(out, minorValues);
  }

  release(): void {
    this.workspace.release();
  }
}
