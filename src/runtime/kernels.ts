// The interface that both back ends implement. Every array passed to a kernel must be allocated from its `Workspace`.
import type { Task } from "./task";

/** A workspace pads each vector with zeros to this length, so that kernels need no remainder loop. */
export const getPaddedLength = (n: number): number => 8 * Math.ceil(n / 8);

/** Mode flag: the product is Σ x[i]·(major vector i). Without it, out[i] is the dot product of major vector i and x. */
export const COLUMN_ORIENTED = 1;
/** Mode flag: multiply by |A|. */
export const ABSOLUTE = 2;
/** Mode flag: float32 accuracy is sufficient for the matrix entries. */
export const SINGLE_PRECISION = 16;
export const DENSE = 0;
export const TRIANGLE = 4;
export const SPARSE = 8;

/**
 * A matrix stored as `majorCount` major vectors (rows or columns) of `minorCount` entries.
 * - DENSE: major vector i starts at `i · stride`.
 * - SPARSE: major vector i is the range [starts[i], starts[i + 1]) of `values` and `indices`.
 * - TRIANGLE: the lower triangle T of a symmetric matrix, with its diagonal halved, so that A = T + Tᵀ. Rows are
 * interleaved in panels of four, two entries at a time, so a product reads memory sequentially. See `getTriangleIndex`.
 */
export interface MatrixStorage {
  form: typeof DENSE | typeof TRIANGLE | typeof SPARSE;
  majorCount: number;
  minorCount: number;
  stride: number;
  values: Float64Array;
  starts?: Int32Array;
  indices?: Int32Array;
}

/** Returns the offset of entry (i, j) in TRIANGLE storage. j must not exceed the last row index of i's panel. */
export function getTriangleIndex(i: number, j: number): number {
  const first = i & ~3;
  return (first >> 1) * (first + 4) + 4 * (j & ~1) + 2 * (i & 3) + (j & 1);
}

/** The greatest magnitude of a quantised entry. A sum of four products then fits in an int32. */
export const MAX_QUANTIZED = 23170;

/** A square matrix of int16 entries, padded with zeros to `stride` × `stride`. `stride` is a multiple of 16. */
export interface QuantizedStorage {
  stride: number;
  values: Int16Array;
}

/** stagingBuffer[(r − from)·stagingStride + c] ← sign·A[rows[r]][columns[c]], for r in [from, to) and c < width. */
export interface GatherArguments {
  isColumnMajor: boolean;
  rows: Int32Array;
  /** `rows` and `columns` must be sorted in ascending order. */
  columns: Int32Array;
  from: number;
  to: number;
  width: number;
  sign: number;
  stagingBuffer: FloatArray;
  stagingStride: number;
}

/**
 * A sweep computes, for each i in order, sums[i] ← Σ A[i][j]·x[j] over j < i, and then x[i] ← x[i] −
 * weights[i]·sums[i], clamped to [lower[i], upper[i]]. The four arrays must be allocated contiguously, in this order.
 */
export interface SweepArrays {
  weights: Float64Array;
  lower: Float64Array;
  upper: Float64Array;
  sums: Float64Array;
}

/** Factorisations run in either precision. All such arrays in one kernel call must have the same element type. */
export type FloatArray = Float64Array | Float32Array;

/**
 * Columns [columnStart, columnEnd) of rows [rowStart, rowEnd) of a row-major matrix. `columnStart` and `columnEnd` are
 * multiples of four.
 */
export interface Tile {
  columnStart: number;
  columnEnd: number;
  rowStart: number;
  rowEnd: number;
}

/** The maximum number of columns in a supernode. */
export const MAX_SUPERNODE_WIDTH = 64;
/** Returns the row stride of the panel of a supernode with `width` columns. */
export const getPanelStride = (width: number): number => (width + 1) & ~1;

/**
 * Sparse factors A = L·D·Uᵀ, with unit triangular L and U. Supernode s consists of the columns [columnStarts[s],
 * columnStarts[s + 1]). Their common row indices start at `rows[rowStarts[s]]`, and their entries form a row-major
 * panel at `offsets[s]`. On entry, `lower` and `upper` hold the off-diagonal entries of A and Aᵀ. They are the same
 * array if A is symmetric. A kernel may read three rows and rewrite two entries beyond their end.
 */
export interface Supernodes {
  columnStarts: Int32Array;
  rowStarts: Int32Array;
  rows: Int32Array;
  offsets: Int32Array;
  /** The supernode of each column. */
  columnSupernodes: Int32Array;
  /**
   * For each supernode, a linked list of the supernodes with pending updates to it, terminated by −1. `cursors[s]` is
   * the offset in `rows` of the next update from s.
   */
  heads: Int32Array;
  links: Int32Array;
  cursors: Int32Array;
  /** The position of each row in the current panel. */
  positions: Int32Array;
  lower: Float64Array;
  upper: Float64Array;
  /**
   * D, and the sum of the absolute terms of each pivot. On entry they hold the diagonal of A and zeros, respectively.
   */
  pivots: Float64Array;
  pivotMagnitudes: Float64Array;
  /** 4·MAX_SUPERNODE_WIDTH zeros. */
  scratch: Float64Array;
  /** Storage for one pointer to each of the arrays above. */
  pointerTable: Int32Array;
}

/** Constrains the variables in [start, end) to `shape`. */
export interface Block<Shape = ShapeKernels> {
  shape: Shape;
  start: number;
  end: number;
  /** The radius, total, offset or slope. */
  parameter: number;
}

/** Each function takes full-length vectors, and accesses only the block's range. */
export interface ShapeKernels {
  /** The shape's code in assembly/sets/index.ts. */
  code: number;
  /** x ← P(x). Used by the JavaScript back end. */
  project(block: Block, x: Float64Array, arrays: SetArrays): void;
  /** v ← the minimum-norm element of v + N(x), for the normal cone N. Used by the JavaScript back end. */
  computeMinNormResidual(block: Block, v: Float64Array, x: Float64Array, arrays: SetArrays): void;
}

/** A box, with blocks of variables constrained to other shapes. assembly/sets/index.ts documents the memory layout. */
export interface SetArrays {
  lower: Float64Array;
  upper: Float64Array;
  data: Float64Array;
  scratch: Float64Array;
  table: Float64Array;
  blocks: readonly Block[];
}

/**
 * A separable piecewise-linear penalty. `values` alternates padded vectors of slopes and of breakpoints, and starts and
 * ends with slopes.
 */
export interface BreakpointTable {
  breakpointCount: number;
  values: Float64Array;
}

/** An iterate x, with g = F(x), and the minimum-norm element v of g + N(x), where N(x) is the normal cone at x. */
export interface Point {
  x: Float64Array;
  g: Float64Array;
  v: Float64Array;
}

/** Whether variable i is active: a normal vector of the set cancels a non-zero g[i]. */
export const isActive = ({ g, v }: Point, i: number): boolean => v[i] === 0 && g[i] !== 0;

/** The diagonal scaling of the variables: x∘inverse and F∘d are dimensionless. */
export interface Metric {
  d: Float64Array;
  inverse: Float64Array;
}

/** Whether `sumOfSquares` is far from overflow and underflow. False for NaN. */
export const isInSafeRange = (sumOfSquares: number): boolean => sumOfSquares > 1e-280 && sumOfSquares < 1e280;

/** The arguments of the fused loop, which repeats x ← P(x − λ·(Ax + q)) on `current`. */
export interface FusedLoop {
  storage: MatrixStorage;
  mode: number;
  q: Float64Array;
  set: SetArrays;
  current: Point;
  next: Point;
  ones: Float64Array;
  metric: Metric;
  /** One row of `IterateSum` entries per step. */
  log: Float64Array;
  maxSteps: number;
  /** Whether to divide λ by max(1, ‖g‖²). */
  normalized: boolean;
  thresholds: TerminationThresholds;
}

/** The thresholds at which the fused loop returns, as a termination criterion could be met. 0 disables a threshold. */
export interface TerminationThresholds {
  tolerance: number;
  lipschitzEstimate: number;
  /** x is treated as the origin if ‖x‖ is at most this value. */
  originThreshold: number;
  target: Float64Array;
  targetDistance: number;
  modulus: number;
  errorBound: number;
  errorTolerance: number;
}

/** The data for steps x[i] ← clamp(x[i] − ω·inverseDiagonal[i]·(gradient[i] + scaleFactor·change[i])). */
export interface RelaxationWorkingSet {
  /** A in column-major order. Columns are zero-padded to `stride`, which is a multiple of eight. */
  values: Float32Array;
  stride: number;
  /** Accumulates A·step/scaleFactor. The scale factor prevents float32 overflow and underflow. */
  change: Float32Array;
  scaleFactor: number;
  /** `x` and the next four arrays must be allocated contiguously, in this order. */
  x: Float64Array;
  gradient: Float64Array;
  inverseDiagonal: Float64Array;
  lower: Float64Array;
  upper: Float64Array;
}

/** The maximum number of variables for `runSmoSteps`, which stores an index in 14 bits. */
export const MAX_SMO_VARIABLES = 2 ** 14;

/** A box-constrained problem with a symmetric matrix of unit diagonal. Each array segment has `stride` entries. */
export interface SmoWorkingSet {
  /** The matrix in column-major order, padded with zeros. */
  values: Float32Array;
  stride: number;
  /** The gradient, followed by two segments in which the kernel records each variable's feasible directions. */
  gradient: Float32Array;
  /** Three segments: x, the lower bounds and the upper bounds. */
  x: Float64Array;
}

/** The length of the scratch buffer that the kernels on `KernelPoints` need. */
export const KERNEL_SCRATCH_LENGTH = 256;
/** The maximum `sourceCount` for `computeKernelRows`. */
export const MAX_KERNEL_ROWS = 32;

/**
 * The source and target points of a kernel matrix. For float32 points, γ must be 1, and entries have float32 accuracy.
 */
export interface KernelPoints {
  /** The kind (0 Gaussian, 1 exponential, 2 polynomial), dimension, γ, constant and degree. Entry 8 + j is 2^(j/64). */
  formula: Float64Array;
  /** `sourceCount` points, stored contiguously. */
  sources: FloatArray;
  sourceCount: number;
  /** The targets, in panels of eight: the first coordinate of all eight, then the second, and so on. */
  panels: FloatArray;
}

/** `out` may alias any input, except in `gemv` and `runSorSweep`. */
export interface Kernels {
  /** out ← a·x + b·y. */
  axpby(out: Float64Array, a: number, x: Float64Array, b: number, y: Float64Array): void;
  /** out ← x − λ·w∘g. */
  applyScaledStep(out: Float64Array, x: Float64Array, lambda: number, w: Float64Array, g: Float64Array): void;
  /** out ← w∘x. */
  multiplyElementwise(out: Float64Array, w: Float64Array, x: Float64Array): void;
  dot(x: Float64Array, y: Float64Array): number;
  /** ‖x‖, without overflow or underflow. */
  computeNorm(x: Float64Array): number;
  /** ‖w∘(x − y)‖, without overflow or underflow. */
  computeDistance(w: Float64Array, x: Float64Array, y: Float64Array): number;
  /** Returns the number of variables for which `isActive` is false. */
  countFreeVariables(point: Point): number;
  /** Computes the `IterateSum` entries from `Residual` to `ValueDotStep`. */
  computeIterateSums(sums: Float64Array, point: Point, previous: Point, metric: Metric): void;
  /** out ← P(z). Magnitudes below 1e-290 are first flushed to 0, since subnormal products are slow. */
  projectOntoSet(set: SetArrays, out: Float64Array, z: Float64Array): void;
  /**
   * z ← the proximal map of λ·w times the penalty. A result at a breakpoint is bitwise identical to that breakpoint.
   */
  applyProx(breakpoints: BreakpointTable, z: Float64Array, lambda: number, w: Float64Array): void;
  /** v ← the minimum-norm element of g + ∂penalty(x). */
  addSubgradient(breakpoints: BreakpointTable, point: Point): void;
  /** v ← the minimum-norm element of g + N(x), for the normal cone N. `point.v` may alias `point.g`. */
  computeMinNormResidual(set: SetArrays, point: Point): void;
  /** out += A·x, restricted to the major vectors in [from, to). TRIANGLE ranges must be split at multiples of four. */
  gemv(storage: MatrixStorage, mode: number, from: number, to: number, x: Float64Array, out: Float64Array): void;
  /**
   * out[offset + j] ← round(w[j]·x[j]/step), for step = ‖w∘x‖∞/MAX_QUANTIZED. The length of `x` is a multiple of eight.
   * Returns the step, which is not finite if an entry of w∘x is not finite in float32.
   */
  quantize(out: Int16Array, offset: number, w: Float64Array, x: Float64Array, scratch: Float32Array): number;
  /**
   * out ← A·x in float32, restricted to the major vectors in [from, to), which are multiples of four. Without
   * COLUMN_ORIENTED, only those entries of `out` are written.
   */
  multiplyQuantized(
    storage: QuantizedStorage,
    mode: number,
    from: number,
    to: number,
    x: Int16Array,
    out: Float32Array,
  ): void;
  /**
   * A column-oriented `gemv` that updates each x[i] just before its column is added. `out` must be 0 when a sweep
   * starts.
   */
  runSorSweep(
    storage: MatrixStorage,
    from: number,
    to: number,
    x: Float64Array,
    out: Float64Array,
    arrays: SweepArrays,
  ): void;
  /** Takes one step on each variable in [from, to). Returns Σ (step/scaleFactor)²/inverseDiagonal. */
  relaxWorkingSet(workingSet: RelaxationWorkingSet, from: number, to: number, omega: number): number;
  /**
   * Replaces columns [from, to) of A with those of D·A·D + NᵀN. `scalesAndNormals` holds the diagonal of D, followed by
   * the `rowCount` rows of N.
   */
  scaleAndAddGram(
    workingSet: SmoWorkingSet,
    from: number,
    to: number,
    scalesAndNormals: Float32Array,
    rowCount: number,
  ): void;
  /** Takes up to `maxSteps` SMO steps, until no optimality violation exceeds `tolerance`. Returns the step count. */
  runSmoSteps(workingSet: SmoWorkingSet, maxSteps: number, tolerance: number): number;
  /**
   * out[i] += Σ k(target i, source j)·x[j], for i in [from, to). `from` and `to` are multiples of eight. With TRIANGLE,
   * the sources are the first targets, and the upper triangle's contribution is added to `partialSums`, from index
   * KERNEL_SCRATCH_LENGTH on. `mode` may also include ABSOLUTE.
   */
  multiplyKernelMatrix(
    points: KernelPoints,
    from: number,
    to: number,
    x: Float64Array,
    out: Float64Array,
    partialSums: Float64Array,
    mode: number,
  ): void;
  /**
   * stagingBuffer[r·width + c] ← weights[width + r]·weights[c]·k(source r, target c). `width` is a multiple of eight.
   * `weights` and `stagingBuffer` have the same element type as the points.
   */
  computeKernelRows(
    points: KernelPoints,
    width: number,
    weights: FloatArray,
    stagingBuffer: FloatArray,
    scratch: Float64Array,
  ): void;
  /** Copies `count` staged rows, `width` entries apart, into a column-major matrix, starting at row `first`. */
  packColumns(storage: MatrixStorage, stagingBuffer: Float64Array, first: number, count: number, width: number): void;
  /**
   * Packs `count` staged rows, starting at row `first`, into TRIANGLE storage. Later rows must already be packed.
   * Returns whether the staged rows are symmetric with them.
   */
  packTriangle(storage: MatrixStorage, stagingBuffer: Float64Array, first: number, count: number): boolean;
  /** strip[r·depth + c] ← weights[from + c]·(dense major vector r)[from + c], for c < width, a multiple of eight. */
  packStrip(
    strip: Float64Array,
    depth: number,
    storage: MatrixStorage,
    from: number,
    width: number,
    weights?: Float64Array,
  ): void;
  /** Copies a strip of a submatrix from DENSE or TRIANGLE storage to the staging buffer. */
  gatherSubmatrix(storage: MatrixStorage, strip: GatherArguments): void;
  /**
   * a[j][i] ← a[i][j] for i in [from, to), except in the 4 × 4 diagonal blocks. `from` and `to` are multiples of four.
   */
  mirrorLowerTriangle(a: Float32Array, stride: number, from: number, to: number): void;
  /** c[i][j] −= ⟨a[i], b[j]⟩ over `depth` entries, a multiple of four. */
  subtractProducts(c: FloatArray, a: FloatArray, b: FloatArray, stride: number, tile: Tile, depth: number): void;
  /** Computes the tile's columns of a[i] ← L⁻¹a[i]. Earlier columns must already be solved. */
  solveRows(a: FloatArray, l: FloatArray, stride: number, tile: Tile): void;
  /**
   * Computes the diagonal block [columnStart, columnEnd) of A = LLᵀ. The earlier columns of its rows must already be
   * solved. Returns whether all pivots are positive.
   */
  factorizeCholeskyBlock(a: FloatArray, stride: number, columnStart: number, columnEnd: number): boolean;
  /**
   * Computes the tile's columns of PA = LU in the rows before `tile.rowEnd`, after the updates from earlier columns
   * have been applied. Uᵀ is written to `upper`, where `solveRows` must then complete the rows from `tile.columnEnd`
   * on. weights[j] is replaced by the index of the row that was swapped with row j.
   */
  factorizeLuBlock(a: FloatArray, upper: FloatArray, weights: Float64Array, stride: number, tile: Tile): boolean;
  /** x ← L⁻¹x on the first n entries. */
  solveLowerTriangular(l: FloatArray, stride: number, n: number, x: FloatArray): void;
  /**
   * Runs an `ActiveSetTask` for about `maxFlops` multiply-adds, and returns an `ActiveSetStatus`.
   * src/linalg/active-set.ts defines the layout of `block`.
   */
  runActiveSet(block: Float64Array, task: number, maxFlops: number): number;
  /** x ← L⁻ᵀx. */
  solveLowerTransposed(l: FloatArray, stride: number, n: number, x: FloatArray): void;
  /**
   * Continues the factorisation at supernode `from` for about `flopBudget` multiply-adds, and returns the first
   * unfinished supernode. A pivot smaller than `pivotTolerance` times the sum of its absolute terms is replaced by that
   * value, with the sign of its diagonal entry in A.
   */
  factorizeSupernodes(factors: Supernodes, from: number, pivotTolerance: number, flopBudget: number): number;
  /** x ← A⁻¹x. */
  solveSupernodes(factors: Supernodes, x: Float64Array): void;
  /** Runs the fused loop, and returns the step count. It is optional: without it, the driver takes the same steps. */
  runFusedLoop?(loop: FusedLoop): number;
}

/** The maximum `count` for `WorkerPool.runJobs`. */
export const MAX_JOBS = 1024;

/** Worker threads that run kernel calls in parallel on one workspace. */
export interface WorkerPool {
  /** Whether a worker failed or could not start, which disables the pool permanently. */
  readonly hasFailed: boolean;
  /** Whether the pool has workers that have not been released. */
  readonly isActive: boolean;
  /** Starts or stops workers, so that there are `threads` threads, including the caller's. */
  setThreadCount(threads: number): void;
  /**
   * Runs jobs 0 to count − 1 in any order. Each job makes one call to a kernel whose arguments are integers and
   * arrays, and their outputs must not overlap. Returns false if a worker failed.
   */
  runJobs(count: number, job: (kernels: Kernels, k: number) => void): Task<boolean>;
  /**
   * sum += A·x for the workspace's square matrix, with the partial sums added in chunk order. Returns false, with `sum`
   * unchanged, if a worker failed.
   */
  gemv(
    storage: MatrixStorage,
    mode: number,
    chunkBoundaries: number[],
    x: Float64Array,
    sum: Float64Array,
  ): Task<boolean>;
  /**
   * Makes the workers of a new pool fault in the pages of `values` in ascending order, since page faults cost as much
   * as filling the array. The caller may write to `values` concurrently.
   */
  prefaultPages(values: ArrayBufferView): void;
  /** Schedules the workers to stop, and returns the number of threads that ran jobs since `setThreadCount`. */
  releaseWorkers(): number;
}

/** An arena allocator for arrays, with the kernels that operate on them. */
export interface Workspace {
  readonly kernels: Kernels;
  /** Allocates n zeros. */
  allocateVector(n: number): Float64Array;
  /** Allocates n entries with arbitrary contents. The caller must write all of them. */
  allocateUninitialized(n: number): Float64Array;
  allocateFloat32(n: number): Float32Array;
  allocateInt32(n: number): Int32Array;
  allocateInt16(n: number): Int16Array;
  /** Defined only for a workspace in shared memory. */
  readonly workerPool?: WorkerPool;
  release(): void;
}
