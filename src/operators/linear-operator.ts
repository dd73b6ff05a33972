import type { DenseSource } from "../input/matrix";
import { allocateInt32 } from "../runtime/arrays";
import type { FloatArray, Kernels, MatrixStorage, SweepArrays, WorkerPool } from "../runtime/kernels";
import type { Task } from "../runtime/task";

/** Mode flag: multiply by Aᵀ. May be combined with ABSOLUTE. */
export const TRANSPOSED = 1;

/**
 * The following mode flags are hints, which an operator may ignore. With ABSOLUTE, SAMPLED permits an estimate from a
 * sample of the columns, which is sufficient for scaling.
 */
export const SAMPLED = 32;
/** Only the output entries at which x is non-zero are needed. */
export const ON_SUPPORT = 64;
/** x is a step direction rather than an iterate, so its product should not be cached. */
export const STEP_DIRECTION = 128;
/** Output entries of variables that have never been in a working set may be omitted. Only `CachedGram` does so. */
export const ON_WORKING_SET = 256;

/** A matrix in the form leftᵀ·right + diag(diagonal), either exact or as a preconditioner. */
export interface LowRankFactors {
  left: MatrixOperator;
  right: MatrixOperator;
  diagonal: Float64Array;
}

/** Destination of a submatrix: `sign` × entry (r, c) is written to values[offset + r·stride + c], which must be 0. */
export interface GatherTarget {
  values: FloatArray;
  offset: number;
  stride: number;
  sign: number;
  /** Whether the submatrix is taken from Aᵀ. */
  transposed: boolean;
  /** Whether entries above the diagonal may be omitted, except within the 16 × 16 diagonal blocks. */
  lowerOnly: boolean;
}

/** Returns a target for a full row-major copy at offset 0. */
export const createGatherTarget = (values: FloatArray, stride: number, transposed = false): GatherTarget => ({
  values,
  offset: 0,
  stride,
  sign: 1,
  transposed,
  lowerOnly: false,
});

export type EntryVisitor = (row: number, column: number, value: number) => void;

/** An approximation of a matrix, with faster products. */
export interface QuantizedOperator {
  /** The number of float64 multiply-adds that take as long as one product. */
  readonly productFlops: number;
  /** out += Ax, to about four digits. */
  multiply(x: Float64Array, out: Float64Array): Task;
}

/** A linear map, of which only the product is required. Array arguments may be in any memory. */
export interface LinearOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  /** Multiply-add count of one matrix-vector product. */
  readonly productFlops: number;
  /** out += Ax. Either array may be longer than required. `mode` accepts TRANSPOSED, ABSOLUTE and the hint flags. */
  multiply(x: Float64Array, out: Float64Array, mode?: number): Task;
  /** Whether a product reads only the columns at which x is non-zero. */
  readonly skipsZeros?: boolean;
  /** Whether a product with ON_WORKING_SET is much cheaper than a full product. */
  readonly cachesWorkingSet?: boolean;
  /** Whether the product is complete when `multiply` returns, without running the returned task. */
  readonly isSynchronous?: boolean;
  /** The `gemv` arguments, if a single kernel call can compute a product. */
  readonly kernelOperand?: { kernels: Kernels; storage: MatrixStorage; mode: number };
  /** The worker pool that computes products in parallel. */
  readonly workerPool?: WorkerPool;
  /** The reason why a matrix that is large enough for multithreading runs on one thread. */
  readonly singleThreadReason?: string;
}

/** A loaded matrix, which also gives the entries that a factorisation needs. Optional members are capabilities. */
export interface MatrixOperator extends LinearOperator {
  readonly symmetric: boolean;
  /** Maximum number of terms in one entry of a product, which bounds its rounding error. */
  readonly maxTermCount: number;
  /** out ← the diagonal. */
  getDiagonal(out: Float64Array): void;
  /** Copies a submatrix to `target`. Both index arrays must be in ascending order. */
  gather(rowIndices: Int32Array, columnIndices: Int32Array, target: GatherTarget): Task;
  /** Visits the non-zero entries; duplicates are to be summed. Absent for matrix-free operators. */
  visitEntries?(visitor: EntryVisitor): Task;
  /** True if the matrix is positive semidefinite by construction. */
  readonly semidefinite?: boolean;
  /** A lower bound on the eigenvalues of (A + Aᵀ)/2, if one follows from the structure. */
  readonly minEigenvalueBound?: number;
  /** The exact factors of a diagonal-plus-low-rank matrix. */
  readonly lowRank?: LowRankFactors;
  /** Returns a low-rank approximation, if one is found. `approximationCost` estimates its multiply-add count. */
  computeApproximation?(): Task<LowRankFactors | undefined>;
  readonly approximationCost?: number;
  /** Present for [A Gᵀ; −G 0]: the index of the first multiplier, A, and G. */
  readonly firstMultiplier?: number;
  readonly operatorMatrix?: MatrixOperator;
  readonly constraintMatrix?: MatrixOperator & { storage: MatrixStorage };
  /** Whether `gather` accepts `rowIndices` that differ from `columnIndices`. */
  readonly canGatherOffDiagonal?: boolean;
  /** Whether `runSweep` is supported. It updates x by one projected SOR sweep, and sets out ← Ax for the new x. */
  readonly canSweep?: boolean;
  runSweep?(x: Float64Array, out: Float64Array, parameters: SweepArrays): Task;
  /** An int16 approximation, until `loadFloatCopy` replaces it. */
  readonly quantized?: QuantizedOperator;
  /** Copies a matrix that is in the caller's memory, so that later products are faster. */
  loadFloatCopy?(): Task<unknown>;
  /** Throws if a matrix that is in the caller's memory has been modified since it was loaded. */
  checkUnchanged?(): Task;
  /** Returns views of the major vectors, if they are stored densely in float64. */
  getDenseSource?(): DenseSource | undefined;
  release(): void;
}

/** Returns the indices in [from, to). */
export function createRange(from: number, to: number): Int32Array {
  const indices = allocateInt32(to - from);
  for (let i = from; i < to; i++) indices[i - from] = i;
  return indices;
}

/** Returns the indices in [0, length) that satisfy `predicate`, in ascending order. */
export function findIndices(length: number, predicate: (i: number) => boolean): Int32Array {
  const indices = allocateInt32(length);
  let count = 0;
  for (let i = 0; i < length; i++) if (predicate(i)) indices[count++] = i;
  return indices.subarray(0, count);
}

/** For each index in [0, length), returns its position in `indices`, or −1 if it is absent. */
export function invertIndexMap(indices: Int32Array, length: number): Int32Array {
  const positions = allocateInt32(length).fill(-1);
  for (let r = 0; r < indices.length; r++) positions[indices[r]] = r;
  return positions;
}

/** Whether the magnitude of a computed `entry` leaves a sufficient margin against overflow. */
export const isSafeMagnitude = (entry: number): boolean => Math.abs(entry) < 1e290;
