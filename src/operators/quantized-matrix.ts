// An int16 approximation of a dense square matrix. A product is limited by memory bandwidth, so it takes a quarter of
// the time of a float64 one, and is accurate to about four digits.

import { copyMajorVectors, type DenseSource, getDenseEntry } from "../input/matrix";
import { allocateFloat64, copyRange } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import {
  ABSOLUTE,
  COLUMN_ORIENTED,
  type Kernels,
  MAX_QUANTIZED,
  type QuantizedStorage,
  type WorkerPool,
  type Workspace,
} from "../runtime/kernels";
import { runInChunks, type Task } from "../runtime/task";
import { computeChunkCount } from "./explicit-matrix";
import { type QuantizedOperator, TRANSPOSED } from "./linear-operator";
import { openDenseWorkspace, releaseOnFailure } from "./load";

/** The size of an entry, relative to a float64. */
export const QUANTIZED_ENTRY_SIZE = 0.25;
/** The greatest relative error of a result of `multiplyAbsolute`. */
export const MAX_ABSOLUTE_PRODUCT_ERROR = 1 / 16;
/** The diagonal must lie within this factor of 1, so that scaled entries are far from the limits of float32. */
const MAX_DIAGONAL_MAGNITUDE = 1e24;

const computeQuantizedStride = (n: number): number => 16 * Math.ceil(n / 16);

/**
 * Entry k of major vector i is about majorScales[i]·values[i][k]·minorScales[k]. The minor scales are the square roots
 * of the diagonal, so the approximation is invariant to the units of the variables. The diagonal is kept in float64,
 * since it is often far larger than the other entries.
 */
export class QuantizedMatrix implements QuantizedOperator {
  readonly productFlops: number;
  readonly workerPool: WorkerPool | undefined;
  private readonly storage: QuantizedStorage;
  private readonly majorScales: Float64Array;
  private readonly minorScales: Float64Array;
  private readonly chunkBoundaries: number[];
  private readonly input: Float64Array;
  private readonly weights: Float64Array;
  private readonly quantizedInput: Int16Array;
  private readonly scratch: Float32Array;
  /** One vector for each chunk. A row-oriented product uses only the first. */
  private partialSums: Float32Array[] = [];
  private isReversed = false;

  private constructor(
    private readonly workspace: Workspace,
    readonly diagonal: Float64Array,
    private readonly isColumnMajor: boolean,
    backend: Backend,
  ) {
    // Without SIMD, a product is limited by arithmetic and not by memory.
    this.productFlops = (backend.name === "wasm" ? QUANTIZED_ENTRY_SIZE : 1) * diagonal.length ** 2;
    const stride = computeQuantizedStride(diagonal.length);
    const chunkCount = computeChunkCount(QUANTIZED_ENTRY_SIZE * stride ** 2);
    this.workerPool = workspace.workerPool;
    this.chunkBoundaries = Array.from(
      { length: chunkCount + 1 },
      (_, k) => 4 * Math.floor((stride * k) / chunkCount / 4),
    );
    this.majorScales = workspace.allocateVector(stride);
    this.minorScales = workspace.allocateVector(stride);
    this.input = workspace.allocateVector(stride);
    this.weights = workspace.allocateVector(stride);
    this.quantizedInput = workspace.allocateInt16(stride);
    this.scratch = workspace.allocateFloat32(stride);
    this.storage = { stride, values: workspace.allocateInt16(stride * stride) };
    this.allocatePartialSums();
  }

  /** Reads `source` once. Returns undefined unless its diagonal is positive and its entries are finite and in range. */
  static *tryCreate(
    source: DenseSource,
    backend: Backend,
    useSharedMemory: boolean,
  ): Task<QuantizedMatrix | undefined> {
    const diagonal = allocateFloat64(source.rowCount).map((_, i) => getDenseEntry(source, i, i));
    if (!diagonal.every((entry) => entry > 1 / MAX_DIAGONAL_MAGNITUDE && entry < MAX_DIAGONAL_MAGNITUDE))
      return undefined;
    const stride = computeQuantizedStride(diagonal.length);
    const workspace = openDenseWorkspace(backend, stride, QUANTIZED_ENTRY_SIZE * stride ** 2, useSharedMemory);
    return yield* releaseOnFailure(
      workspace,
      new QuantizedMatrix(workspace, diagonal, source.isColumnMajor, backend).loadEntries(source),
    );
  }

  private *loadEntries(source: DenseSource): Task<QuantizedMatrix | undefined> {
    const { workspace, diagonal, majorScales, minorScales, input, scratch } = this;
    const { stride, values } = this.storage;
    const n = diagonal.length;
    const inverseScales = workspace.allocateVector(stride);
    for (let k = 0; k < n; k++) {
      minorScales[k] = Math.sqrt(diagonal[k]);
      inverseScales[k] = 1 / minorScales[k];
    }
    this.workerPool?.prefaultPages(values);
    yield* runInChunks(n, n / 4, (from, to) => {
      for (let i = from; i < to; i++) {
        copyMajorVectors(source, i, i + 1, input, stride);
        input[i] = 0;
        majorScales[i] = workspace.kernels.quantize(values, i * stride, inverseScales, input, scratch);
      }
    });
    values.fill(0, n * stride);
    return majorScales.every(Number.isFinite) ? this : undefined;
  }

  private allocatePartialSums(): void {
    this.partialSums = this.chunkBoundaries.slice(1).map(() => this.workspace.allocateFloat32(this.storage.stride));
  }

  *multiply(x: Float64Array, out: Float64Array): Task {
    const kernelMode = this.toKernelMode(0);
    const step = this.quantizeInput(x, kernelMode);
    const sums = yield* this.computeSums(kernelMode);
    addScaledSums(out, step, this.getOutputScales(kernelMode), sums, this.diagonal, x);
  }

  /**
   * For x ≥ 0, adds to `out` a lower bound on |A|x that is within MAX_ABSOLUTE_PRODUCT_ERROR of it in every entry.
   * Returns false, with `out` unchanged, if the quantisation error is too large for that. `mode` accepts TRANSPOSED.
   */
  *multiplyAbsolute(x: Float64Array, out: Float64Array, mode = 0): Task<boolean> {
    const { diagonal } = this;
    const kernelMode = this.toKernelMode(mode);
    const step = this.quantizeInput(x, kernelMode);
    const sums = yield* this.computeSums(kernelMode | ABSOLUTE);
    const scales = this.getOutputScales(kernelMode);
    // Both factors of a term are rounded by about ½, and neither exceeds MAX_QUANTIZED. The factor 1.02 and the second
    // term cover float32 rounding.
    let termCount = 0;
    for (let j = 0; j < diagonal.length; j++) if (x[j] !== 0) termCount++;
    for (let i = 0; i < diagonal.length; i++) {
      const error = 1.02 * MAX_QUANTIZED * termCount + 2 ** -24 * diagonal.length * sums[i];
      sums[i] = Math.max(0, sums[i] - error);
      const scale = step * scales[i];
      if (!(2 * error * scale <= MAX_ABSOLUTE_PRODUCT_ERROR * (sums[i] * scale + diagonal[i] * x[i]))) return false;
    }
    addScaledSums(out, step, scales, sums, diagonal, x);
    return true;
  }

  private toKernelMode(mode: number): number {
    return this.isColumnMajor === Boolean(mode & TRANSPOSED) ? 0 : COLUMN_ORIENTED;
  }

  private getOutputScales(kernelMode: number): Float64Array {
    return kernelMode & COLUMN_ORIENTED ? this.minorScales : this.majorScales;
  }

  /** Fills `quantizedInput`, and returns its quantisation step. */
  private quantizeInput(x: Float64Array, kernelMode: number): number {
    const { input, quantizedInput, scratch } = this;
    const { kernels } = this.workspace;
    copyRange(x, 0, this.diagonal.length, input, 0);
    kernels.multiplyElementwise(input, kernelMode & COLUMN_ORIENTED ? this.majorScales : this.minorScales, input);
    const norm = Math.max(kernels.computeNorm(input), 1e-300);
    return norm * kernels.quantize(quantizedInput, 0, this.weights.fill(1 / norm), input, scratch);
  }

  /** Multiplies the int16 matrix by `quantizedInput`. The chunks are the same for any thread count, and so is the result. */
  private *computeSums(kernelMode: number): Task<Float32Array> {
    const { storage, chunkBoundaries, quantizedInput, workerPool } = this;
    const chunkCount = this.partialSums.length;
    const isColumnOriented = (kernelMode & COLUMN_ORIENTED) !== 0;
    // The chunks that the last product read last are still in the CPU cache.
    this.isReversed = !this.isReversed;
    const multiplyChunk = (kernels: Kernels, jobIndex: number): void => {
      const k = this.isReversed ? chunkCount - 1 - jobIndex : jobIndex;
      kernels.multiplyQuantized(
        storage,
        kernelMode,
        chunkBoundaries[k],
        chunkBoundaries[k + 1],
        quantizedInput,
        this.partialSums[isColumnOriented ? k : 0],
      );
    };
    const usesWorkers = workerPool?.isActive === true;
    if (!(usesWorkers && (yield* workerPool.runJobs(chunkCount, multiplyChunk)))) {
      // A worker that timed out may still write to its output.
      if (usesWorkers) this.allocatePartialSums();
      for (let k = 0; k < chunkCount; k++) {
        if (k > 0) yield;
        multiplyChunk(this.workspace.kernels, k);
      }
    }
    const [sums] = this.partialSums;
    for (let k = 1; isColumnOriented && k < chunkCount; k++) addPartialSums(sums, this.partialSums[k]);
    return sums;
  }

  release(): void {
    this.workspace.release();
  }
}

function addPartialSums(sums: Float32Array, partialSums: Float32Array): void {
  for (let i = 0; i < sums.length; i++) sums[i] += partialSums[i];
}

/** out += step·scales∘sums + diagonal∘x. */
function addScaledSums(
  out: Float64Array,
  step: number,
  scales: Float64Array,
  sums: Float32Array,
  diagonal: Float64Array,
  x: Float64Array,
): void {
  for (let i = 0; i < diagonal.length; i++) out[i] += step * (scales[i] * sums[i]) + diagonal[i] * x[i];
}
