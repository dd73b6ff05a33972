// Partial Cholesky factorisation A ≈ LLᵀ + diag(ridge). Pivots are sampled in blocks, in proportion to the residual
// diagonal (Epperly, Tropp and Webber, 2024). The eigenvalues of a smooth kernel in low dimension decay so quickly that
// a few hundred columns give a good preconditioner.

import { ExplicitMatrix } from "../operators/explicit-matrix";
import {
  createGatherTarget,
  createRange,
  findIndices,
  type LowRankFactors,
  type MatrixOperator,
} from "../operators/linear-operator";
import { computeStride } from "../operators/load";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { dot } from "../runtime/js/vector";
import { COLUMN_ORIENTED, DENSE, type MatrixStorage } from "../runtime/kernels";
import type { Task } from "../runtime/task";

/**
 * Thresholds on the residual trace, relative to `ridge`. The factorisation stops at TARGET_TRACE, and is discarded if
 * the final trace exceeds MAX_USEFUL_TRACE.
 */
const TARGET_TRACE = 0.3;
const MAX_USEFUL_TRACE = 3000;
/** Maximum number of entries in L (512 MiB). */
const MAX_FACTOR_ENTRIES = 2 ** 26;
const BLOCK_SIZE = 32;
/** A candidate pivot is rejected if earlier pivots of its block reduce it below this fraction of its value. */
const MIN_PIVOT_FRACTION = 0.1;
/** Rows of L updated per chunk, sized to fit in the CPU cache. */
const CHUNK_ROW_COUNT = 256;

/** Typical rank of the approximation of a matrix of order `n`. */
export const estimateRank = (n: number): number => Math.min(400, n / 8);

/** Systematic sampling: returns the indices at intervals of `step` along the cumulative sum of `weights`. */
function sampleIndices(weights: Float64Array, step: number): Int32Array {
  let sum = step / 2;
  return findIndices(weights.length, (i) => {
    const isSampled = sum + weights[i] >= step;
    sum = isSampled ? (sum + weights[i]) % step : sum + weights[i];
    return isSampled;
  });
}

/** Returns factors with matrix ≈ LLᵀ + diag(ridge), or undefined if the residual trace remains too large. */
export function* computePartialCholesky(
  matrix: MatrixOperator,
  ridge: Float64Array,
  backend: Backend,
): Task<LowRankFactors | undefined> {
  const n = matrix.rowCount;
  const stride = computeStride(n);
  const maxRank = Math.ceil(Math.min(3 * estimateRank(n), MAX_FACTOR_ENTRIES / n));
  const workspace = backend.openWorkspace(Math.max(n, maxRank + BLOCK_SIZE), (maxRank + BLOCK_SIZE) * stride);
  const values = workspace.allocateVector((maxRank + BLOCK_SIZE) * stride);
  const storage: MatrixStorage = { form: DENSE, majorCount: 0, minorCount: n, stride, values };
  /** Rows of L at the pivots of the current block. */
  const pivotRows = Array.from({ length: BLOCK_SIZE }, () => workspace.allocateVector(maxRank + BLOCK_SIZE));
  const [residualDiagonal, allIndices, pivotBlock] = [
    allocateFloat64(n),
    createRange(0, n),
    allocateFloat64(BLOCK_SIZE ** 2),
  ];
  matrix.getDiagonal(residualDiagonal);
  for (let i = 0; i < n; i++) residualDiagonal[i] = residualDiagonal[i] / ridge[i] - 1;
  let factors: LowRankFactors | undefined;
  try {
    for (let previousTrace = Infinity, pivots: number[] = [0]; ; storage.majorCount += pivots.length) {
      const rank = storage.majorCount;
      const trace = residualDiagonal.reduce((sum, entry) => sum + entry);
      // Abort if the last block's reduction rate, extrapolated to `maxRank`, would not reach MAX_USEFUL_TRACE.
      const isTooSlow =
        trace * (trace / previousTrace) ** (Math.max(0, maxRank - rank) / pivots.length) > MAX_USEFUL_TRACE;
      if ((trace <= TARGET_TRACE && rank > 0) || rank >= maxRank || isTooSlow || pivots.length === 0) {
        if (isTooSlow || trace > MAX_USEFUL_TRACE || rank === 0) return undefined;
        const left = new ExplicitMatrix(
          workspace,
          { ...storage, values: values.subarray(0, rank * stride) },
          false,
          false,
          n,
        );
        factors = { left, right: left, diagonal: ridge };
        return factors;
      }
      previousTrace = trace;
      const candidates = sampleIndices(residualDiagonal, trace / BLOCK_SIZE).subarray(0, BLOCK_SIZE);
      yield* matrix.gather(candidates, candidates, createGatherTarget(pivotBlock, BLOCK_SIZE));
      pivots = [];
      for (const [k, i] of candidates.entries()) {
        const row = pivotRows[pivots.length];
        const end = rank + pivots.length;
        for (let r = 0; r < rank; r++) row[r] = values[r * stride + i];
        for (let j = 0, r = rank; r < end; j++, r++)
          row[r] =
            (pivotBlock[k * BLOCK_SIZE + candidates.indexOf(pivots[j])] - dot(row, pivotRows[j], 0, r)) /
            pivotRows[j][r];
        row[end] = Math.sqrt(pivotBlock[k * (BLOCK_SIZE + 1)] - ridge[i] - dot(row, row, 0, end));
        if (row[end] ** 2 > MIN_PIVOT_FRACTION * residualDiagonal[i] * ridge[i]) pivots.push(i);
      }
      yield* matrix.gather(Int32Array.from(pivots), allIndices, {
        ...createGatherTarget(values, stride),
        offset: rank * stride,
        sign: -1,
      });
      for (const [k, i] of pivots.entries()) values[(rank + k) * stride + i] += ridge[i];
      for (let from = 0; from < n; from += CHUNK_ROW_COUNT) {
        const chunk = { ...storage, minorCount: Math.min(CHUNK_ROW_COUNT, n - from), values: values.subarray(from) };
        for (let k = 0, r = rank; k < pivots.length; k++, r++) {
          const column = values.subarray(r * stride + from, r * stride + from + chunk.minorCount);
          workspace.kernels.gemv(chunk, COLUMN_ORIENTED, 0, r, pivotRows[k], column);
          workspace.kernels.axpby(column, -1 / pivotRows[k][r], column, 0, column);
          for (let i = 0; i < column.length; i++)
            residualDiagonal[from + i] = Math.max(0, residualDiagonal[from + i] - column[i] ** 2 / ridge[from + i]);
        }
        yield;
      }
    }
  } finally {
    if (!factors) workspace.release();
  }
}
