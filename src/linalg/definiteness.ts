// Certified lower bounds on the smallest eigenvalue of S = (A + Aᵀ)/2, and the test of semidefiniteness.

import { fromFlat, type MatrixSource } from "../input/matrix";
import { createRange, type MatrixOperator, TRANSPOSED } from "../operators/linear-operator";
import { loadSquareMatrix } from "../operators/load";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { computeNorm, dot } from "../runtime/js/vector";
import { ABSOLUTE } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { DenseFactorization, estimateDenseCost, MIN_FLOAT32_SIZE } from "./factorization";
import { type LowRankReduction, reduceLowRank } from "./low-rank-reduction";
import { SparseFactors } from "./sparse/factors";
import { EntryList } from "./sparse/graph";

/** Relative error of an entry that was computed and then stored as float32. */
const FLOAT32_ENTRY_ERROR = 2e-7;
/** Relative error of an entry of a matrix-free operator, which is computed in float64. */
const FLOAT64_ENTRY_ERROR = 1e-12;
/** Limits the dense basis of `reduceLowRank` to 1.5 GiB. */
const MAX_REDUCED_FACTOR_ENTRIES = 2 ** 26;
/** Sufficient to estimate the smallest eigenvalue within 10% for most spectra. */
const INVERSE_ITERATIONS = 24;
/** Iteration limit of the conjugate gradient search for negative curvature. */
const MAX_CG_ITERATIONS = 2000;

/** The normal equations retain about ten digits if the scaled AᵀA has no eigenvalue below this value. */
export const MIN_GRAM_EIGENVALUE = 1e-6;

/** Entry `i` of a deterministic pseudorandom start vector, which is unlikely to be orthogonal to an eigenvector. */
const getPseudorandomEntry = (i: number): number => Math.sin(1 + i * i);

/** Cholesky factorisation of S with a replaced diagonal. */
interface CholeskyTest {
  /** Returns whether the factorisation succeeds with `diagonal`. `float32` permits single precision. */
  tryFactorize(diagonal: Float64Array, float32?: boolean): Task<boolean>;
  solve(x: Float64Array): void;
  release(): void;
}

function createDenseCholesky(
  matrix: MatrixOperator,
  backend: Backend,
  indices = createRange(0, matrix.rowCount),
): CholeskyTest {
  const factors = new DenseFactorization(backend);
  return {
    tryFactorize: (diagonal, float32) =>
      factors.factorize({ size: indices.length, float32, needsUpperTriangle: !matrix.symmetric }, function* (target) {
        const { values, stride } = target;
        yield* matrix.gather(indices, indices, target);
        for (let i = 0; i < indices.length; i++) {
          values[i * stride + i] = diagonal[indices[i]];
          if (matrix.symmetric) continue;
          for (let j = 0; j < i; j++) values[i * stride + j] = values[i * stride + j] / 2 + values[j * stride + i] / 2;
          yield;
        }
      }),
    solve: (x) => factors.solve(x),
    release: () => factors.release(),
  };
}

const isDense = ({ rowCount, productFlops }: MatrixOperator): boolean =>
  rowCount < 100 || productFlops >= rowCount ** 2 / 2;

/** Returns undefined if the factors would be too large. */
function* createCholesky(matrix: MatrixOperator, backend: Backend): Task<CholeskyTest | undefined> {
  const denseCost = estimateDenseCost(matrix.rowCount, true);
  if (isDense(matrix) || !matrix.visitEntries)
    return denseCost < Infinity ? createDenseCholesky(matrix, backend) : undefined;
  const entries = new EntryList();
  yield* matrix.visitEntries((i, j, value) => {
    if (matrix.symmetric ? i > j : i !== j) entries.add(i, j, matrix.symmetric ? value : value / 2);
  });
  const factors = yield* SparseFactors.analyze(backend, matrix.rowCount, entries, true);
  return (
    factors && {
      *tryFactorize(diagonal) {
        return (yield* factors.factorize(diagonal, 0)).every((pivot) => pivot > 0 && pivot < Infinity);
      },
      solve: (x) => factors.solve(x),
      release: () => factors.release(),
    }
  );
}

function extractDiagonal(matrix: MatrixOperator): Float64Array {
  const diagonal = allocateFloat64(matrix.rowCount);
  matrix.getDiagonal(diagonal);
  return diagonal;
}

/** Gershgorin lower bound on the eigenvalues of S, minus its rounding error. */
function* computeGershgorinBound(matrix: MatrixOperator): Task<number> {
  const [rowSums, diagonal, ones] = [0, 0, 1].map((value) => allocateFloat64(matrix.rowCount).fill(value));
  yield* matrix.multiply(ones, rowSums, ABSOLUTE);
  yield* matrix.multiply(ones, rowSums, ABSOLUTE | TRANSPOSED);
  matrix.getDiagonal(diagonal);
  const roundingFactor = 1 + (matrix.maxTermCount + 4) * Number.EPSILON;
  return diagonal.reduce(
    (minimum, entry, i) => Math.min(minimum, entry + Math.abs(entry) - (roundingFactor * rowSums[i]) / 2),
    Infinity,
  );
}

/** Returns a certified positive lower bound on the eigenvalues of S, or a message that explains the failure. */
export function* computeModulus(matrix: MatrixOperator, backend: Backend): Task<number | string> {
  const { rowCount: n, minEigenvalueBound = 0 } = matrix;
  if (minEigenvalueBound > 0) return minEigenvalueBound;
  const tryGershgorinBound = function* (failureReason: string): Task<number | string> {
    const bound = yield* computeGershgorinBound(matrix);
    return bound > 0 ? bound : failureReason;
  };
  const factors = yield* createCholesky(matrix, backend);
  if (!factors) return yield* tryGershgorinBound("the matrix is too large to factorise, and not diagonally dominant");
  // The computed factors are exact for a matrix within (n + 1)·u·√(SᵢᵢSⱼⱼ) of S, componentwise (Demmel, 1989).
  const reducedDiagonal = extractDiagonal(matrix).map((entry) => entry * (1 - n * (n + 4) * Number.EPSILON));
  try {
    if (!(yield* factors.tryFactorize(reducedDiagonal)))
      return yield* tryGershgorinBound("the matrix is not strongly monotone");
    const x = reducedDiagonal.map((_, i) => getPseudorandomEntry(i));
    for (let k = 0; k < INVERSE_ITERATIONS; k++) {
      const xNorm = computeNorm(x);
      for (let i = 0; i < n; i++) x[i] /= xNorm;
      factors.solve(x);
      yield;
    }
    for (let bound = 0.9 / computeNorm(x); bound > 0; bound /= 2)
      if (yield* factors.tryFactorize(reducedDiagonal.map((entry) => entry - bound))) return bound;
    return "the matrix is not strongly monotone";
  } finally {
    factors.release();
  }
}

/** Whether conjugate gradients on D·S·D + diag(shifts), with D = diag(d), find only positive curvature. */
function* hasPositiveCurvature(matrix: MatrixOperator, d: Float64Array, shifts: Float64Array): Task<boolean> {
  const residual = d.map((_, i) => getPseudorandomEntry(i));
  const [direction, input, product] = [residual.slice(), residual.slice(), residual.slice()];
  let squaredNorm = dot(residual, residual);
  for (let k = 0; k < MAX_CG_ITERATIONS && squaredNorm > 1e-16; k++) {
    for (let i = 0; i < d.length; i++) input[i] = d[i] * direction[i];
    yield* matrix.multiply(input, product.fill(0));
    for (let i = 0; i < d.length; i++) product[i] = d[i] * product[i] + shifts[i] * direction[i];
    const curvature = dot(direction, product);
    if (!(curvature > 0)) return false;
    for (let i = 0; i < d.length; i++) residual[i] -= (squaredNorm / curvature) * product[i];
    const previousSquaredNorm = squaredNorm;
    squaredNorm = dot(residual, residual);
    for (let i = 0; i < d.length; i++) direction[i] = residual[i] + (squaredNorm / previousSquaredNorm) * direction[i];
    yield;
  }
  return true;
}

/** For each row, the number of rows that equal it up to a scale factor of ±1, detected by a random product. */
function* countDuplicateRows(matrix: MatrixOperator, scales: Float64Array): Task<Float64Array> {
  const n = matrix.rowCount;
  const [product, counts] = [allocateFloat64(n), allocateFloat64(n)];
  yield* matrix.multiply(
    scales.map((scale, i) => scale * getPseudorandomEntry(i)),
    product,
  );
  const hashes = product.map((entry, i) => Math.abs(entry * scales[i]));
  const order = createRange(0, n).sort((i, j) => hashes[i] - hashes[j]);
  for (let from = 0, to = 1; from < n; from = to++) {
    while (to < n && hashes[order[to]] - hashes[order[from]] <= n * Number.EPSILON) to++;
    for (let k = from; k < to; k++) counts[order[k]] = to - from;
  }
  return counts;
}

/**
 * Returns the diagonal shifts that offset a relative error of `entryError` in each entry of the matrix scaled by
 * `scales`. The absolute row sums bound the error's effect. But independent errors cancel, and shift the eigenvalues by
 * only √n × `entryError`. The errors of m duplicate rows are identical, which multiplies that by √m.
 */
function* computeRoundingShifts(matrix: MatrixOperator, scales: Float64Array, entryError: number): Task<Float64Array> {
  const rowSums = allocateFloat64(matrix.rowCount);
  yield* matrix.multiply(scales, rowSums, ABSOLUTE);
  const duplicateCounts = yield* countDuplicateRows(matrix, scales);
  return rowSums.map(
    (sum, i) => entryError * Math.max(1, Math.min(sum * scales[i], Math.sqrt(matrix.rowCount * duplicateCounts[i]))),
  );
}

/** Whether `reduceLowRank` applies, and is cheaper than a factorisation or of negligible cost. */
export function isReducible({ lowRank, rowCount: n }: MatrixOperator): boolean {
  const k = lowRank?.left.rowCount ?? Infinity;
  return k <= Math.max(50, n / 8) && n * k <= MAX_REDUCED_FACTOR_ENTRIES;
}

/** Whether the reduced matrix is semidefinite, up to the rounding of the terms that cancel in its diagonal. */
export function* isReductionSemidefinite({ values, magnitudes }: LowRankReduction, backend: Backend): Task<boolean> {
  const order = magnitudes.length;
  const shifted = values.slice();
  for (let i = 0; i < order; i++) shifted[i * (order + 1)] += FLOAT32_ENTRY_ERROR * magnitudes[i];
  return order === 0 || (yield* isSourceSemidefinite(fromFlat("the reduced matrix", order, order, shifted), backend));
}

export function* isSourceSemidefinite(source: MatrixSource, backend: Backend): Task<boolean> {
  const matrix = yield* loadSquareMatrix(source, backend, false);
  try {
    return yield* isSemidefinite(matrix, backend);
  } finally {
    matrix.release();
  }
}

/** Whether a symmetric matrix is positive semidefinite, up to the rounding of its stored entries to float32. */
export function* isSemidefinite(matrix: MatrixOperator, backend: Backend): Task<boolean> {
  if (isReducible(matrix)) {
    const reduction = yield* reduceLowRank(matrix);
    return reduction !== undefined && (yield* isReductionSemidefinite(reduction, backend));
  }
  const entryError = matrix.visitEntries ? FLOAT32_ENTRY_ERROR : FLOAT64_ENTRY_ERROR;
  const diagonal = extractDiagonal(matrix);
  const rowSums = allocateFloat64(matrix.rowCount);
  yield* matrix.multiply(allocateFloat64(matrix.rowCount).fill(1), rowSums, ABSOLUTE);
  if (diagonal.some((entry, i) => entry <= 0 && rowSums[i] > 0)) return false;
  if (diagonal.every((entry, i) => rowSums[i] <= (2 + entryError) * entry)) return true;
  const scales = diagonal.map((entry) => entry && 1 / Math.sqrt(entry));
  const factors = yield* createCholesky(matrix, backend);
  try {
    // Float32 takes half the time, and suffices if the smallest scaled eigenvalue exceeds n float32 rounding errors.
    if (factors && isDense(matrix) && matrix.rowCount >= MIN_FLOAT32_SIZE) {
      const reducedDiagonal = diagonal.map((entry) => (1 - matrix.rowCount * 2 ** -24) * entry || 1);
      if (yield* factors.tryFactorize(reducedDiagonal, true)) return true;
    }
    const shifts = yield* computeRoundingShifts(matrix, scales, entryError);
    if (!factors) return yield* hasPositiveCurvature(matrix, scales, shifts);
    return yield* factors.tryFactorize(diagonal.map((entry, i) => (1 + shifts[i]) * entry || 1));
  } finally {
    factors?.release();
  }
}

/** Whether the principal submatrix at `indices`, scaled to a unit diagonal, has no eigenvalue below `minEigenvalue`. */
export function* hasEigenvaluesAbove(
  minEigenvalue: number,
  matrix: MatrixOperator,
  indices: Int32Array,
  backend: Backend,
): Task<boolean> {
  if (indices.length === 0) return true;
  const cholesky = createDenseCholesky(matrix, backend, indices);
  try {
    return yield* cholesky.tryFactorize(extractDiagonal(matrix).map((entry) => entry * (1 - minEigenvalue)));
  } finally {
    cholesky.release();
  }
}
