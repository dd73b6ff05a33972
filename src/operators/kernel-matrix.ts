// A matrix-free kernel matrix. Entries are computed on demand, which is about as fast as loading them from memory.

import { KERNELS, type KernelSource } from "../input/structured";
import { getEntry } from "../input/vector";
import { computePartialCholesky, estimateRank } from "../linalg/partial-cholesky";
import { allocateFloat64, copyRange } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { addVector, computeNorm } from "../runtime/js/vector";
import {
  ABSOLUTE,
  type FloatArray,
  getPaddedLength,
  KERNEL_SCRATCH_LENGTH,
  type KernelPoints,
  type Kernels,
  MAX_KERNEL_ROWS,
  SINGLE_PRECISION,
  TRIANGLE,
  type WorkerPool,
  type Workspace,
} from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { type CachedProduct, createCachedProduct, findCachedProduct } from "./cached-product";
import {
  findIndices,
  type GatherTarget,
  type LowRankFactors,
  type MatrixOperator,
  ON_SUPPORT,
  SAMPLED,
  TRANSPOSED,
} from "./linear-operator";

/** Each job of a batch has its own partial sum, so results are bitwise identical for any thread count. */
const JOBS_PER_BATCH = 8;
/** Multiply-adds per job; takes a few milliseconds. */
const FLOPS_PER_JOB = 2 ** 23;
/** Minimum point count for multithreaded products. */
const MIN_PARALLEL_SIZE = 2000;
/** Number of columns sampled to estimate row sums. */
const SAMPLE_COLUMN_COUNT = 128;

/** Float32 distances are accurate for points within this many kernel widths of their mean. */
const MAX_FLOAT32_COORDINATE = 100;

/** Returns the points centred on their mean and scaled to γ = 1, or undefined if float32 cannot be used. */
function toFloat32Coordinates({ points, dimension, kernel, gamma, rowCount }: KernelSource): Float32Array | undefined {
  if (kernel === "polynomial") return undefined;
  const [mean, coordinates] = [allocateFloat64(dimension), new Float32Array(points.length)];
  const scaleFactor = kernel === "gaussian" ? Math.sqrt(gamma) : gamma;
  for (let k = 0; k < points.length; k++) mean[k % dimension] += points[k] / rowCount;
  for (let k = 0; k < points.length; k++) {
    const coordinate = scaleFactor * (points[k] - mean[k % dimension]);
    if (!(Math.abs(coordinate) <= MAX_FLOAT32_COORDINATE)) return undefined;
    coordinates[k] = coordinate;
  }
  return coordinates;
}

const viewAsFloat32 = ({ buffer, byteOffset, length }: Float64Array): Float32Array =>
  new Float32Array(buffer, byteOffset, 2 * length);

/** The point coordinates and the workspace views for one floating-point precision. */
interface PointBuffers extends KernelPoints {
  coordinates: FloatArray;
  factors: FloatArray;
  stagingBuffer: FloatArray;
}

export class KernelMatrix implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly symmetric = true;
  readonly canGatherOffDiagonal = true;
  readonly skipsZeros = true;
  readonly productFlops: number;
  readonly maxTermCount: number;
  readonly semidefinite: boolean;
  readonly minEigenvalueBound: number | undefined;
  readonly approximationCost: number;
  protected readonly weights: Float64Array;
  private readonly ridge: Float64Array;
  private readonly workspace: Workspace;
  readonly workerPool: WorkerPool | undefined;
  protected readonly doublePrecision: PointBuffers;
  private readonly singlePrecision: PointBuffers;
  protected readonly input: Float64Array;
  protected readonly sums: Float64Array;
  private readonly partialSums: Float64Array[];
  /** The last full product computed from scratch. Near a solution, the next x differs little and in few entries. */
  private baseProduct: CachedProduct | undefined;
  /** The last full product, computed from scratch or incrementally. The objective evaluation reuses it. */
  private lastProduct: CachedProduct | undefined;
  private approximation: LowRankFactors | undefined;

  /** `maxTargetCount` is the maximum number of points passed to `evaluateExpansion`. */
  constructor(
    protected readonly source: KernelSource,
    private readonly backend: Backend,
    useSharedMemory: boolean,
    maxTargetCount = 0,
  ) {
    const { rowCount: n, dimension, kernel, gamma, constant, degree } = source;
    this.rowCount = this.columnCount = n;
    // An entry costs about 10 + dimension multiply-adds, and by symmetry a product needs half of the entries.
    this.productFlops = (n * n * (10 + dimension)) / 2;
    this.maxTermCount = 2 * (n + dimension + 100);
    this.weights = allocateFloat64(n).map((_, i) => getEntry(source.weights, i));
    this.ridge = allocateFloat64(n).map((_, i) => getEntry(source.diagonal, i));
    const minRidge = this.ridge.reduce((a, b) => Math.min(a, b));
    this.semidefinite = minRidge >= 0 && constant >= 0;
    this.minEigenvalueBound = constant >= 0 ? minRidge : undefined;
    this.approximationCost = this.semidefinite && minRidge > 0 ? n * estimateRank(n) ** 2 : Infinity;
    const length = getPaddedLength(Math.max(n, maxTargetCount)) + KERNEL_SCRATCH_LENGTH;
    const workspace = backend.openWorkspace(
      0,
      (2 * dimension + JOBS_PER_BATCH + MAX_KERNEL_ROWS + 3) * length,
      useSharedMemory && n >= MIN_PARALLEL_SIZE,
    );
    const createFormula = (width: number): Float64Array => {
      const formula = workspace.allocateVector(72);
      formula.set([KERNELS.indexOf(kernel), dimension, width, constant, degree]);
      for (let j = 0; j < 64; j++) formula[8 + j] = 2 ** (j / 64);
      return formula;
    };
    [this.input, this.sums] = [workspace.allocateUninitialized(length), workspace.allocateUninitialized(length)];
    this.partialSums = Array.from({ length: JOBS_PER_BATCH }, () => workspace.allocateUninitialized(length));
    const [sources, panels, stagingBuffer] = [dimension, dimension, MAX_KERNEL_ROWS].map((vectorCount) =>
      workspace.allocateUninitialized(vectorCount * length),
    );
    const { points } = source;
    this.doublePrecision = {
      formula: createFormula(gamma),
      sourceCount: 0,
      coordinates: points,
      sources,
      panels,
      factors: this.input,
      stagingBuffer,
    };
    const coordinates = toFloat32Coordinates(source);
    this.singlePrecision = coordinates
      ? {
          formula: createFormula(1),
          sourceCount: 0,
          coordinates,
          sources: viewAsFloat32(sources),
          panels: viewAsFloat32(panels),
          factors: viewAsFloat32(this.input),
          stagingBuffer: viewAsFloat32(stagingBuffer),
        }
      : this.doublePrecision;
    this.workspace = workspace;
    this.workerPool = workspace.workerPool;
  }

  protected setSources(points: PointBuffers, indices: Int32Array): void {
    const { dimension } = this.source;
    const { coordinates, sources } = points;
    for (let r = 0; r < indices.length; r++)
      for (let k = 0; k < dimension; k++) sources[r * dimension + k] = coordinates[indices[r] * dimension + k];
    points.sourceCount = indices.length;
  }

  /** Packs `count` points into panels of 8. The last panel is padded with copies of the last point. */
  protected setTargets({ panels }: PointBuffers, points: FloatArray, count: number, indices?: Int32Array): void {
    const { dimension } = this.source;
    for (let r = 0; r < getPaddedLength(count); r++) {
      const from = (indices ? indices[Math.min(r, count - 1)] : Math.min(r, count - 1)) * dimension;
      for (let k = 0, to = (r & ~7) * dimension + (r & 7); k < dimension; k++) panels[to + 8 * k] = points[from + k];
    }
  }

  /** sums ← the kernel sums over the sources, with coefficients `input`, at the first `count` targets. */
  protected *sumSources(points: PointBuffers, count: number, mode: number): Task {
    const { input, sums, partialSums, workerPool } = this;
    if (points.sourceCount === 0) {
      sums.fill(0);
      return;
    }
    const targetsPerJob = getPaddedLength(FLOPS_PER_JOB / (points.sourceCount * (10 + this.source.dimension) + 1));
    const end = getPaddedLength(count);
    sums.fill(0, 0, end);
    for (const partialSum of partialSums) partialSum.fill(0, 0, KERNEL_SCRATCH_LENGTH + points.sourceCount);
    for (let first = 0; first < end; first += JOBS_PER_BATCH * targetsPerJob) {
      const jobCount = Math.min(JOBS_PER_BATCH, Math.ceil((end - first) / targetsPerJob));
      const runJob = (kernels: Kernels, k: number): void =>
        kernels.multiplyKernelMatrix(
          points,
          first + k * targetsPerJob,
          Math.min(end, first + (k + 1) * targetsPerJob),
          input,
          sums,
          partialSums[k],
          mode,
        );
      if (workerPool?.isActive) {
        // A failed worker may have left its partial sum incomplete, so restart the computation.
        if (!(yield* workerPool.runJobs(jobCount, runJob))) return yield* this.sumSources(points, count, mode);
      } else
        for (let k = 0; k < jobCount; k++) {
          runJob(this.workspace.kernels, k);
          if (targetsPerJob < end) yield;
        }
    }
    for (const partialSum of partialSums)
      for (let j = 0; j < points.sourceCount; j++) sums[j] += partialSum[KERNEL_SCRATCH_LENGTH + j];
  }

  private *computeProduct(x: Float64Array, mode: number): Task<Float64Array> {
    const { rowCount: n, input, sums } = this;
    // Wait for workers that may still be writing after an aborted solve.
    yield* this.workerPool?.runJobs(0, () => {}) ?? [];
    const applyAbsoluteMode = (entries: Float64Array): Float64Array =>
      mode & ABSOLUTE ? entries.map(Math.abs) : entries;
    const [weights, ridge] = [applyAbsoluteMode(this.weights), applyAbsoluteMode(this.ridge)];
    const sampleStride = mode & SAMPLED && n > 4 * SAMPLE_COLUMN_COUNT ? Math.floor(n / SAMPLE_COLUMN_COUNT) : 1;
    const isInSupport = (j: number): boolean => x[j] !== 0 && j % sampleStride === 0;
    const support = findIndices(n, isInSupport);
    const order = new Int32Array(n);
    order.set(support);
    order.set(
      findIndices(n, (j) => !isInSupport(j)),
      support.length,
    );
    const points = mode & (SINGLE_PRECISION | ABSOLUTE) ? this.singlePrecision : this.doublePrecision;
    this.setSources(points, support);
    this.setTargets(points, points.coordinates, n, order);
    input.fill(0);
    for (let r = 0; r < support.length; r++) input[r] = sampleStride * weights[support[r]] * x[support[r]];
    const count = mode & ON_SUPPORT ? support.length : n;
    yield* this.sumSources(points, count, TRIANGLE | (this.source.kernel === "polynomial" ? mode & ABSOLUTE : 0));
    const [product, diagonal] = [new Float64Array(n), new Float64Array(n)];
    if (sampleStride > 1) this.getDiagonal(diagonal);
    for (let r = 0; r < count; r++) {
      const i = order[r];
      // In a sampled estimate, the diagonal term has weight 1 whether or not its column was sampled.
      const correction =
        sampleStride > 1 ? (1 - (r < support.length ? sampleStride : 0)) * Math.abs(diagonal[i] - this.ridge[i]) : 0;
      product[i] = weights[i] * sums[r] + (ridge[i] + correction) * x[i];
    }
    return product;
  }

  *multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    const { baseProduct, lastProduct } = this;
    const cachedProduct = mode & ABSOLUTE ? undefined : findCachedProduct(lastProduct, x);
    if (cachedProduct) return addVector(out, cachedProduct);
    const isFullProduct = (mode & ~TRANSPOSED) === 0;
    const delta = isFullProduct && baseProduct ? baseProduct.x.map((entry, j) => x[j] - entry) : undefined;
    // An incremental update with ‖delta‖ ≤ ‖x‖/4 adds little to the rounding error of `baseProduct`.
    const isSmallDelta = delta && 4 * computeNorm(delta) <= computeNorm(x, 0, this.rowCount);
    const product = yield* this.computeProduct(isSmallDelta && delta ? delta : x, mode);
    if (isSmallDelta && baseProduct) for (let i = 0; i < product.length; i++) product[i] += baseProduct.product[i];
    if (isFullProduct) this.lastProduct = createCachedProduct(x, product);
    if (isFullProduct && !isSmallDelta) this.baseProduct = this.lastProduct;
    addVector(out, product);
  }

  getDiagonal(out: Float64Array): void {
    const { points, dimension, kernel, gamma, constant, degree } = this.source;
    for (let i = 0; i < this.rowCount; i++) {
      let squaredNorm = 0;
      for (let k = 0; kernel === "polynomial" && k < dimension; k++) squaredNorm += points[i * dimension + k] ** 2;
      out[i] =
        this.weights[i] ** 2 * (kernel === "polynomial" ? (gamma * squaredNorm + constant) ** degree : 1) +
        this.ridge[i];
    }
  }

  *gather(rows: Int32Array, columns: Int32Array, { values, offset, stride, sign, lowerOnly }: GatherTarget): Task {
    const { weights } = this;
    const points = values instanceof Float32Array ? this.singlePrecision : this.doublePrecision;
    const { factors, stagingBuffer } = points;
    this.setTargets(points, points.coordinates, columns.length, columns);
    const columnWeights = stagingBuffer.slice(0, columns.length).map((_, c) => weights[columns[c]]);
    for (let from = 0, diagonalIndex = 0; from < rows.length; from += MAX_KERNEL_ROWS) {
      const rowBatch = rows.subarray(from, from + MAX_KERNEL_ROWS);
      const count = lowerOnly ? from + rowBatch.length : columns.length;
      const width = getPaddedLength(count);
      this.setSources(points, rowBatch);
      factors.set(columnWeights);
      for (let r = 0; r < rowBatch.length; r++) factors[width + r] = sign * weights[rowBatch[r]];
      this.workspace.kernels.computeKernelRows(points, width, factors, stagingBuffer, this.partialSums[0]);
      for (let r = 0; r < rowBatch.length; r++) {
        const i = rowBatch[r];
        while (diagonalIndex < count && columns[diagonalIndex] < i) diagonalIndex++;
        if (columns[diagonalIndex] === i) stagingBuffer[r * width + diagonalIndex] += sign * this.ridge[i];
        copyRange(stagingBuffer, r * width, count, values, offset + (from + r) * stride);
      }
      if (from > 0) yield;
    }
  }

  *computeApproximation(): Task<LowRankFactors | undefined> {
    this.approximation ??= yield* computePartialCholesky(this, this.ridge, this.backend);
    return this.approximation;
  }

  release(): void {
    this.approximation?.left.release();
    this.workspace.release();
  }
}

/** A kernel matrix that also evaluates its kernel expansion at new points. */
export class KernelExpansion extends KernelMatrix {
  /** Returns Σⱼ weights[j]·x[j]·k(p, pointⱼ) for each point p in `targets`. */
  *evaluateExpansion(x: Float64Array, targets: Float64Array): Task<Float64Array> {
    const support = findIndices(this.rowCount, (j) => x[j] !== 0);
    const count = targets.length / this.source.dimension;
    this.setSources(this.doublePrecision, support);
    this.setTargets(this.doublePrecision, targets, count);
    for (const [r, j] of support.entries()) this.input[r] = this.weights[j] * x[j];
    yield* this.sumSources(this.doublePrecision, count, 0);
    return this.sums.slice(0, count);
  }
}
