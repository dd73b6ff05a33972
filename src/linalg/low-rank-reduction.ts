// Reduces a symmetric matrix M = D + UᵀCU, with k rows in U, to a matrix S of order at most 3k with the same
// definiteness. Let z = W·x with W = √|D|, or 1 where D is 0, and let Σ = sign(D). The rows of Q are an orthonormal
// basis of the rows of U·W⁻¹, computed separately on the variables of each sign. Then, with t = Q·z,
//
//   xᵀMx = (z − Qᵀt)ᵀ·Σ·(z − Qᵀt) + tᵀSt.

import { createRange, type LowRankFactors, type MatrixOperator, TRANSPOSED } from "../operators/linear-operator";
import { allocateFloat64 } from "../runtime/arrays";
import { axpby, computeNorm, dot } from "../runtime/js/vector";
import type { Task } from "../runtime/task";
import { ZERO_PIVOT_TOLERANCE } from "./pivoted-cholesky";

export interface LowRankReduction {
  /** The diagonals of W and Σ. */
  weights: Float64Array;
  signs: Float64Array;
  /** The rows of Q. */
  basis: Float64Array[];
  /** S, row-major. */
  values: Float64Array;
  /** For each diagonal entry of S, the sum of the magnitudes of its terms. */
  magnitudes: Float64Array;
}

/** Appends to `basis` the normalised part of `vector` that is orthogonal to it, unless that part is rounding error. */
function extendBasis(basis: Float64Array[], vector: Float64Array): void {
  const initialNorm = computeNorm(vector);
  // A second pass of Gram-Schmidt restores the orthogonality that cancellation destroys in the first.
  for (let pass = 0; pass < 2; pass++) for (const row of basis) axpby(vector, 1, vector, -dot(row, vector), row);
  const norm = computeNorm(vector);
  if (norm > ZERO_PIVOT_TOLERANCE * initialNorm) basis.push(vector.map((entry) => entry / norm));
}

/** Returns row r of factor·W⁻¹. */
function* getScaledRow(factor: MatrixOperator, r: number, weights: Float64Array): Task<Float64Array> {
  const row = allocateFloat64(factor.columnCount);
  yield* factor.multiply(allocateFloat64(factor.rowCount).fill(1, r, r + 1), row, TRANSPOSED);
  return row.map((entry, j) => entry / weights[j]);
}

/** Returns undefined if Q does not span the variables with Σ = −1, which proves that M is not semidefinite. */
export function* reduceLowRank(matrix: MatrixOperator): Task<LowRankReduction | undefined> {
  const { left, right, diagonal } = matrix.lowRank as LowRankFactors;
  const [n, k] = [left.columnCount, left.rowCount];
  const fullDiagonal = allocateFloat64(n);
  matrix.getDiagonal(fullDiagonal);
  const signs = diagonal.map((entry, j) =>
    Math.abs(entry) > ZERO_PIVOT_TOLERANCE * Math.abs(fullDiagonal[j]) ? Math.sign(entry) : 0,
  );
  const weights = diagonal.map((entry, j) => (signs[j] ? Math.sqrt(Math.abs(entry)) : 1));
  const negativeCount = signs.reduce((count, sign) => count + Number(sign < 0), 0);
  if (negativeCount > k) return undefined;

  const groups = [...new Set(signs)].map((sign) => ({ sign, rows: [] as Float64Array[] }));
  // Orthogonalising the largest terms first keeps their rounding errors out of the other diagonal entries of S.
  const termSizes = allocateFloat64(k);
  for (let r = 0; r < k; r++, yield)
    termSizes[r] = Math.abs(dot(yield* getScaledRow(left, r, weights), yield* getScaledRow(right, r, weights)));
  for (const r of createRange(0, k).sort((a, b) => termSizes[b] - termSizes[a])) {
    const factorRow = yield* getScaledRow(left, r, weights);
    for (const { sign, rows } of groups)
      extendBasis(
        rows,
        factorRow.map((entry, j) => (signs[j] === sign ? entry : 0)),
      );
    yield;
  }
  if (groups.some(({ sign, rows }) => sign < 0 && rows.length < negativeCount)) return undefined;

  const basis = groups.flatMap(({ rows }) => rows);
  const basisSigns = groups.flatMap(({ sign, rows }) => rows.map(() => sign));
  const order = basis.length;
  const [leftImages, rightImages] = [left, right].map(() => basis.map(() => allocateFloat64(k)));
  for (const [i, row] of basis.entries()) {
    const x = row.map((entry, j) => entry / weights[j]);
    yield* left.multiply(x, leftImages[i]);
    yield* right.multiply(x, rightImages[i]);
  }
  const [values, magnitudes] = [allocateFloat64(order * order), allocateFloat64(order)];
  for (let i = 0; i < order; i++) {
    for (let j = 0; j <= i; j++) values[i * order + j] = values[j * order + i] = dot(leftImages[i], rightImages[j]);
    values[i * (order + 1)] += basisSigns[i];
    magnitudes[i] = leftImages[i].reduce(
      (sum, entry, r) => sum + Math.abs(entry * rightImages[i][r]),
      Math.abs(basisSigns[i]),
    );
  }
  return { weights, signs, basis, values, magnitudes };
}
