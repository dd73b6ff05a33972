// Computes R with RᵀR = (M + Mᵀ)/2, up to the rounding of M's entries. R has about rank(M) rows, and is about as sparse
// as the Cholesky factor of M.

import {
  assembleMatrix,
  computeSymmetricPart,
  createIdentity,
  forEachEntry,
  fromFlat,
  type MatrixSource,
  toCsr,
  transposeSource,
} from "../input/matrix";
import type { LowRankSource, StructuredSource } from "../input/structured";
import { getEntry } from "../input/vector";
import { KernelMatrix } from "../operators/kernel-matrix";
import { createGatherTarget, createRange, findIndices, type MatrixOperator } from "../operators/linear-operator";
import { loadLowRank, symmetrizeCore } from "../operators/low-rank";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import { Backend } from "../runtime/backend";
import type { Task } from "../runtime/task";
import { isReducible, isReductionSemidefinite, isSourceSemidefinite } from "./definiteness";
import { reduceLowRank } from "./low-rank-reduction";
import { computePivotedCholesky, ZERO_PIVOT_TOLERANCE } from "./pivoted-cholesky";
import { getUnpermutedPivots, SparseFactors, visitLowerFactor } from "./sparse/factors";
import { EntryList } from "./sparse/graph";
import { MAX_FACTOR_ENTRIES } from "./sparse/symbolic";

/** Without pivoting, a relative pivot below this value amplifies rounding errors enough to obscure the rank. */
const MIN_STABLE_PIVOT = 1e-6;
/** The rounding errors of a large singular block add up in its last pivot, to at most this fraction of the diagonal. */
const MAX_ACCUMULATED_PIVOT = 1e-11;
/** The largest remainder of a pivoted factorisation that rounding to float32 can explain. */
const MAX_REMAINDER = 1e-4;
/** The relative diagonal shifts that are tried in turn where a pivoted factorisation is unavailable. */
const DIAGONAL_SHIFTS = Array.from({ length: 14 }, (_, k) => 10 ** (k - 15));
/** Up to this order, any matrix may be factorised as a dense one. */
const MAX_SMALL_ORDER = 500;

/** Where the rank of M is undetermined, RᵀR − M is about diag(values), which bounds the null space of M. */
export interface DiagonalShift {
  values: Float64Array;
  /** Whether M needs the shift because its own entries were rounded, and not only the factorisation. */
  isDataError: boolean;
}

/** R as a product. `lifting`, if present, appends a few linear combinations of x to x, which keeps `root` sparse. */
export interface SquareRoot {
  root: MatrixSource;
  lifting?: MatrixSource;
  diagonalShift?: DiagonalShift;
}

/** Returns the index sets of the irreducible diagonal blocks of a symmetric matrix. */
function findDiagonalBlocks(M: MatrixSource): number[][] {
  const isVisited = new Uint8Array(M.rowCount);
  const blocks: number[][] = [];
  for (let first = 0; first < M.rowCount; first++) {
    if (isVisited[first]) continue;
    const block: number[] = [];
    const visitIndex = (j: number): void => {
      if (!isVisited[j]) block.push(j);
      isVisited[j] = 1;
    };
    visitIndex(first);
    for (const i of block) forEachEntry(M, (_, j) => visitIndex(j), i, i + 1);
    blocks.push(block);
  }
  return blocks;
}

/**
 * Factorises each diagonal block of a symmetric row-major M with pivoting. Returns undefined if the remainder is too
 * large, or if the blocks are large and sparse, since pivoting ignores sparsity.
 */
function* computePivotedRoot(M: MatrixSource, entryCount: number, backend: Backend): Task<MatrixSource | undefined> {
  const { name, rowCount: n } = M;
  const blocks = findDiagonalBlocks(M);
  const denseEntryCount = blocks.reduce((sum, { length }) => sum + length ** 2, 0);
  if (denseEntryCount > Math.max(MAX_SMALL_ORDER * n, 8 * entryCount)) return undefined;
  const localIndices = allocateInt32(n);
  const rootRows: { row: Float64Array; block: number[] }[] = [];
  for (const block of blocks) {
    const order = block.length;
    const values = allocateFloat64(order * order);
    for (const [r, i] of block.entries()) localIndices[i] = r;
    const addEntry = (i: number, j: number, value: number): void => {
      values[localIndices[i] * order + localIndices[j]] += value;
    };
    for (const i of block) forEachEntry(M, addEntry, i, i + 1);
    const diagonal = Float64Array.from(block, (_, r) => values[r * (order + 1)]);
    const { rows, remainder } = yield* computePivotedCholesky(values, diagonal, backend);
    if (remainder > MAX_REMAINDER) return undefined;
    for (const row of rows) rootRows.push({ row, block });
  }
  return assembleMatrix({ name, rowCount: Math.max(1, rootRows.length), columnCount: n, form: "sparse" }, (add) => {
    for (const [i, { row, block }] of rootRows.entries())
      for (let r = 0; r < row.length; r++) if (row[r] !== 0) add(i, block[r], row[r]);
  });
}

/**
 * Factorises without pivoting, and omits the columns whose pivot is rounding error. Returns undefined if that changes
 * the matrix by more than `zeroTolerance`, or if another pivot is below `minPivot` × its diagonal entry.
 */
function* computeUnpivotedRoot(
  name: string,
  factors: SparseFactors,
  diagonal: Float64Array,
  minPivot: number,
  zeroTolerance = ZERO_PIVOT_TOLERANCE,
): Task<MatrixSource | undefined> {
  // A zero diagonal entry is replaced by 1e-300, so any non-zero entry in its row produces a negative pivot.
  yield* factors.factorize(
    diagonal.map((entry) => entry || 1e-300),
    ZERO_PIVOT_TOLERANCE / 10,
  );
  const pivots = getUnpermutedPivots(factors);
  let [rank, isAccurate] = [0, true];
  const rowIndices = pivots.map((pivot, j) => (diagonal[j] > 0 && pivot > minPivot * diagonal[j] ? rank++ : -1));
  // Omitting column j of L removes pivots[j]·L[i][j]² from diagonal entry i.
  visitLowerFactor(factors, (i, j, value) => {
    if (rowIndices[j] < 0) isAccurate &&= Math.abs(pivots[j] * value * value) <= zeroTolerance * diagonal[i] + 1e-300;
  });
  if (!isAccurate) return undefined;
  return assembleMatrix({ name, rowCount: Math.max(1, rank), columnCount: diagonal.length, form: "sparse" }, (add) =>
    visitLowerFactor(factors, (i, j, value) => {
      if (rowIndices[j] >= 0) add(rowIndices[j], i, value * Math.sqrt(pivots[j]));
    }),
  );
}

function* computeExplicitRoot(M: MatrixSource, backend: Backend): Task<SquareRoot | undefined> {
  const { name, rowCount: n } = M;
  const [entries, diagonal] = [new EntryList(), allocateFloat64(n)];
  forEachEntry(M, (i, j, value) => {
    if (i === j) diagonal[i] += value;
    else entries.add(i, j, value / 2);
  });
  const factors = yield* SparseFactors.analyze(backend, n, entries, true);
  if (!factors)
    throw new RangeError(`${name} is too large to factorise: its factor exceeds ${MAX_FACTOR_ENTRIES} entries`);
  try {
    const stableRoot = yield* computeUnpivotedRoot(name, factors, diagonal, MIN_STABLE_PIVOT);
    if (stableRoot) return { root: stableRoot };
    const symmetricPart = computeSymmetricPart(M);
    if (!(yield* isSourceSemidefinite(symmetricPart, backend))) return undefined;
    const pivotedRoot = yield* computePivotedRoot(symmetricPart, entries.count, backend);
    if (pivotedRoot) return { root: pivotedRoot };
    const rankRevealingRoot = yield* computeUnpivotedRoot(
      name,
      factors,
      diagonal,
      MIN_STABLE_PIVOT,
      MAX_ACCUMULATED_PIVOT,
    );
    if (rankRevealingRoot) return { root: rankRevealingRoot };
    // Cholesky's method is backward stable whenever it succeeds, and a shift makes xᵀRᵀRx an upper bound on xᵀMx.
    for (const shift of [0, ...DIAGONAL_SHIFTS]) {
      const shiftedDiagonal = diagonal.map((entry) => (1 + shift) * entry);
      const root = yield* computeUnpivotedRoot(name, factors, shiftedDiagonal, ZERO_PIVOT_TOLERANCE);
      const values = diagonal.map((entry) => (shift + Number.EPSILON) * entry);
      if (root) return { root, diagonalShift: { values, isDataError: shift > MAX_ACCUMULATED_PIVOT } };
    }
    return undefined;
  } finally {
    factors.release();
  }
}

/** Returns the stacked matrix [root(core)·factorᵀ; √diagonal], or undefined if either root does not exist. */
function* computeStackedRoot(
  { factor, core, diagonal, rowCount: n }: LowRankSource,
  backend: Backend,
): Task<MatrixSource | undefined> {
  const k = factor.columnCount;
  const root = core
    ? (yield* computeExplicitRoot(fromFlat("lowRank: core", k, k, core), backend))?.root
    : createIdentity(k);
  const roots = allocateFloat64(n).map((_, j) => Math.sqrt(getEntry(diagonal, j)));
  if (!root || roots.includes(Number.NaN)) return undefined;
  const { starts, indices, values } = toCsr(transposeSource(root));
  const rowMajorFactor = factor.isColumnMajor ? toCsr(factor) : factor;
  const positiveIndices = createRange(0, n).filter((j) => roots[j] > 0);
  return assembleMatrix(
    { name: factor.name, rowCount: root.rowCount + positiveIndices.length, columnCount: n, form: "sparse" },
    (add) => {
      const sums = allocateFloat64(root.rowCount);
      for (let j = 0; j < n; j++) {
        forEachEntry(
          rowMajorFactor,
          (_, c, value) => {
            for (let entryIndex = starts[c]; entryIndex < starts[c + 1]; entryIndex++)
              sums[indices[entryIndex]] += values[entryIndex] * value;
          },
          j,
          j + 1,
        );
        for (let r = 0; r < sums.length; r++) if (sums[r] !== 0) add(r, j, sums[r]);
        sums.fill(0);
      }
      for (const [r, j] of positiveIndices.entries()) add(root.rowCount + r, j, roots[j]);
    },
  );
}

/** In the notation of `reduceLowRank`, lifting·x = (x, t), and root·(x, t) = (Σ·(W·x − Qᵀt) where Σ = 1, root(S)·t). */
function* computeLiftedRoot(name: string, matrix: MatrixOperator, backend: Backend): Task<SquareRoot | undefined> {
  const reduction = yield* reduceLowRank(matrix);
  if (!reduction || !(yield* isReductionSemidefinite(reduction, backend))) return undefined;
  const { weights, signs, basis, values, magnitudes } = reduction;
  const [n, order] = [weights.length, basis.length];
  const { rows } = yield* computePivotedCholesky(values, magnitudes, backend);
  const positiveIndices = findIndices(n, (j) => signs[j] > 0);
  const lifting = assembleMatrix({ name, rowCount: n + order, columnCount: n, form: "sparse" }, (add) => {
    for (let j = 0; j < n; j++) add(j, j, 1);
    for (const [r, row] of basis.entries()) for (let j = 0; j < n; j++) add(n + r, j, row[j] * weights[j]);
  });
  const rowCount = Math.max(1, rows.length + positiveIndices.length);
  const root = assembleMatrix({ name, rowCount, columnCount: n + order, form: "sparse" }, (add) => {
    for (const [i, row] of rows.entries()) for (let r = 0; r < order; r++) add(i, n + r, row[r]);
    for (const [i, j] of positiveIndices.entries()) {
      add(rows.length + i, j, weights[j]);
      for (let r = 0; r < order; r++) add(rows.length + i, n + r, -basis[r][j]);
    }
  });
  return { root, lifting };
}

function* computeStructuredRoot(name: string, M: StructuredSource, backend: Backend): Task<SquareRoot | undefined> {
  const stackedRoot = M.form === "lowRank" && (yield* computeStackedRoot(M, backend));
  if (stackedRoot) return { root: stackedRoot };
  const n = M.rowCount;
  const matrix =
    M.form === "kernel" ? new KernelMatrix(M, backend, false) : yield* loadLowRank(symmetrizeCore(M), backend);
  try {
    if (n > MAX_SMALL_ORDER && isReducible(matrix)) return yield* computeLiftedRoot(name, matrix, backend);
    if (n * n > MAX_FACTOR_ENTRIES)
      throw new RangeError(`${name} is too large to factorise: its ${n} rows exceed ${MAX_FACTOR_ENTRIES} entries`);
    const [values, allIndices] = [new Float64Array(n * n), createRange(0, n)];
    yield* matrix.gather(allIndices, allIndices, createGatherTarget(values, n));
    return yield* computeExplicitRoot(fromFlat(name, n, n, values), backend);
  } finally {
    matrix.release();
  }
}

/** Returns undefined if M is not positive semidefinite. Error messages refer to M as `name`. */
export function* computeSquareRoot(name: string, M: MatrixSource | StructuredSource): Task<SquareRoot | undefined> {
  const backend = new Backend({});
  if (M.form === "lowRank" || M.form === "kernel") return yield* computeStructuredRoot(name, M, backend);
  return yield* computeExplicitRoot(M, backend);
}
