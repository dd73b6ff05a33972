// Writes a problem into an `ActiveSet`. Index i < n refers to variable i, and index n + k to constraint row k. The
// constraint count must be set first, by `setConstraintCount`.

import { copyMajorVectors, forEachEntry, type MatrixSource } from "../input/matrix";
import { fillEntries, type ScalarOrVector } from "../input/vector";
import { createGatherTarget, createRange, type MatrixOperator } from "../operators/linear-operator";
import type { Task } from "../runtime/task";
import type { ActiveSet } from "./active-set";

function writeRows(source: MatrixSource, target: Float64Array, firstRow: number): void {
  const { rowCount, columnCount: n } = source;
  if (source.form === "dense" && !source.isColumnMajor) copyMajorVectors(source, 0, rowCount, target, n, firstRow * n);
  else {
    target.fill(0, firstRow * n, (firstRow + rowCount) * n);
    forEachEntry(source, (i, j, value) => {
      target[(firstRow + i) * n + j] += value;
    });
  }
}

/** Replaces A, and invalidates its factors. */
export function loadOperatorMatrix(activeSet: ActiveSet, matrix: MatrixSource): void {
  writeRows(matrix, activeSet.matrix, 0);
  activeSet.invalidateFactors();
}

/** Replaces the rows of G at indices [start, start + rows.rowCount). */
export function loadConstraintRows(activeSet: ActiveSet, start: number, rows: MatrixSource): void {
  writeRows(rows, activeSet.constraintMatrix, start - activeSet.n);
  activeSet.invalidateConstraintFactors();
}

/** Replaces column j of G with the m entries of `values` from `offset` on. */
export function loadConstraintColumn(activeSet: ActiveSet, j: number, values: readonly number[], offset: number): void {
  const { n, m, constraintMatrix } = activeSet;
  for (let k = 0; k < m; k++) constraintMatrix[k * n + j] = values[offset + k];
  activeSet.invalidateConstraintFactors();
}

/** Loads the submatrix of A and the columns of G that belong to `variableIndices`, into a new `activeSet`. */
export function* loadSubmatrices(
  activeSet: ActiveSet,
  matrix: Pick<MatrixOperator, "gather">,
  constraintMatrix: Pick<MatrixOperator, "gather" | "rowCount"> | undefined,
  variableIndices: Int32Array,
): Task {
  const { n } = activeSet;
  yield* matrix.gather(variableIndices, variableIndices, createGatherTarget(activeSet.matrix, n));
  if (!constraintMatrix) return;
  const rowIndices = createRange(0, constraintMatrix.rowCount);
  yield* constraintMatrix.gather(rowIndices, variableIndices, createGatherTarget(activeSet.constraintMatrix, n));
}

/** q ← sign·values. */
export function loadLinearTerm({ n, vectors: { q } }: ActiveSet, values: Float64Array, sign: 1 | -1 = 1): void {
  for (let j = 0; j < n; j++) q[j] = sign * values[j];
}

/**
 * Loads the bounds at indices [start, end), and the penalty weights for violating them. An infinite weight makes the
 * bound a hard constraint. A vector argument is read from its entry 0.
 */
export function loadBounds(
  { vectors }: ActiveSet,
  start: number,
  end: number,
  lower: ScalarOrVector,
  upper: ScalarOrVector,
  lowerPenalty: ScalarOrVector = Infinity,
  upperPenalty = lowerPenalty,
): void {
  fillEntries(vectors.lowerBound, lower, start, end);
  fillEntries(vectors.upperBound, upper, start, end);
  fillEntries(vectors.lowerPenalty, lowerPenalty, start, end);
  fillEntries(vectors.upperPenalty, upperPenalty, start, end);
}

/**
 * Restricts variables [start, end) to a simplex: their lower bounds become 0, and the constraint at `index` fixes their
 * sum at `total`. The caller invalidates the constraint factors if that row of G changes.
 */
export function loadSimplex(activeSet: ActiveSet, index: number, start: number, end: number, total: number): void {
  const { n, constraintMatrix, vectors } = activeSet;
  for (let j = 0; j < n; j++) constraintMatrix[(index - n) * n + j] = j >= start && j < end ? 1 : 0;
  fillEntries(vectors.lowerBound, 0, start, end);
  loadBounds(activeSet, index, index + 1, total, total);
}
