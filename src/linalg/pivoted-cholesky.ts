// Rank-revealing Cholesky factorisation with diagonal pivoting (Higham, "Analysis of the Cholesky decomposition of a
// semi-definite matrix", 1990).

import { computeStride } from "../operators/load";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { COLUMN_ORIENTED, DENSE, type MatrixStorage } from "../runtime/kernels";
import type { Task } from "../runtime/task";

/** Relative to its diagonal entry, a pivot of at most this magnitude is rounding error. */
export const ZERO_PIVOT_TOLERANCE = 1e-13;
/**
 * No entry of a semidefinite Schur complement exceeds its largest diagonal entry. A column that exceeds its pivot by
 * this factor is rounding error, which a division by the pivot would amplify.
 */
const MAX_COLUMN_RATIO = 2;

export interface PivotedFactor {
  /** The rows of R, one for each pivot. */
  rows: Float64Array[];
  /** The largest computed entry of |M − RᵀR|, after the scaling that gives `magnitudes` the value 1. */
  remainder: number;
}

/**
 * Computes R with RᵀR ≈ M, for a symmetric row-major M that is semidefinite up to rounding. The rounding error of entry
 * (i, j) is proportional to √(magnitudes[i]·magnitudes[j]).
 */
export function* computePivotedCholesky(
  values: Float64Array,
  magnitudes: Float64Array,
  backend: Backend,
): Task<PivotedFactor> {
  const n = magnitudes.length;
  const stride = computeStride(n);
  const scales = magnitudes.map((magnitude) => (magnitude > 0 ? 1 / Math.sqrt(magnitude) : 0));
  /** The diagonal of the scaled Schur complement; NaN at eliminated indices. */
  const pivots = scales.map((scale, i) => scale * values[i * (n + 1)] * scale);
  const workspace = backend.openWorkspace(n, n * stride);
  try {
    const factor = workspace.allocateUninitialized(n * stride);
    const storage: MatrixStorage = { form: DENSE, majorCount: n, minorCount: n, stride, values: factor };
    const [column, coefficients] = [workspace.allocateVector(n), workspace.allocateVector(n)];
    const rows: Float64Array[] = [];
    let remainder = 0;
    for (; ; yield) {
      let pivotIndex = -1;
      for (let i = 0, maxPivot = ZERO_PIVOT_TOLERANCE; i < n; i++)
        if (pivots[i] > maxPivot) [pivotIndex, maxPivot] = [i, pivots[i]];
      if (pivotIndex < 0) break;
      const [pivot, rank] = [pivots[pivotIndex], rows.length];
      for (let i = 0; i < n; i++) column[i] = scales[pivotIndex] * values[pivotIndex * n + i] * scales[i];
      for (let r = 0; r < rank; r++) coefficients[r] = -factor[r * stride + pivotIndex];
      workspace.kernels.gemv(storage, COLUMN_ORIENTED, 0, rank, coefficients, column);
      let maxEntry = 0;
      for (let i = 0; i < n; i++) {
        if (Number.isNaN(pivots[i])) column[i] = 0;
        maxEntry = Math.max(maxEntry, Math.abs(column[i]));
      }
      column[pivotIndex] = pivot;
      pivots[pivotIndex] = Number.NaN;
      if (maxEntry > MAX_COLUMN_RATIO * pivot) {
        remainder = Math.max(remainder, maxEntry);
        continue;
      }
      const [row, pivotRoot] = [allocateFloat64(n), Math.sqrt(pivot)];
      factor.fill(0, rank * stride + n, (rank + 1) * stride);
      for (let i = 0; i < n; i++) {
        const entry = column[i] / pivotRoot;
        factor[rank * stride + i] = entry;
        pivots[i] -= entry * entry;
        row[i] = entry && entry / scales[i];
      }
      rows.push(row);
    }
    return { rows, remainder: pivots.reduce((maximum, pivot) => Math.max(maximum, Math.abs(pivot) || 0), remainder) };
  } finally {
    workspace.release();
  }
}
