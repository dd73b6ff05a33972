// Copies an input matrix into back-end memory, in the layout that minimises memory traffic per product.

import {
  copyMajorVectors,
  type DenseSource,
  forEachEntry,
  getMajorCount,
  getMinorCount,
  type MatrixSource,
  type SparseSource,
} from "../input/matrix";
import { allocateInt32 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import {
  DENSE,
  getPaddedLength,
  getTriangleIndex,
  type MatrixStorage,
  SPARSE,
  TRIANGLE,
  type Workspace,
} from "../runtime/kernels";
import type { Task } from "../runtime/task";
import type { Vector } from "../types";
import { ExplicitMatrix, MIN_CHUNKED_ENTRIES, STAGING_ROWS } from "./explicit-matrix";

const SPARSE_YIELD_INTERVAL = 1024;
/** Rows packed per batch. Each column of a batch is written to a different memory page. */
const PACKED_ROW_COUNT = 32;

/** Returns the padded `length`, avoiding strides that are multiples of 4 KiB, which cause cache set conflicts. */
export function computeStride(length: number): number {
  return getPaddedLength(length) % 512 === 0 ? getPaddedLength(length) + 8 : getPaddedLength(length);
}

/** Releases `workspace` unless `loadTask` returns a matrix, which then owns it. */
export function* releaseOnFailure<T>(workspace: Workspace, loadTask: Task<T>): Task<T> {
  let matrix: T | undefined;
  try {
    matrix = yield* loadTask;
    return matrix;
  } finally {
    if (!matrix) workspace.release();
  }
}

function* loadDense(source: DenseSource, workspace: Workspace): Task<ExplicitMatrix> {
  const [majorCount, minorCount] = [getMajorCount(source), getMinorCount(source)];
  const stride = computeStride(minorCount);
  const values = workspace.allocateUninitialized(majorCount * stride);
  for (let from = 0; from < majorCount; from += STAGING_ROWS) {
    if (from > 0) yield;
    copyMajorVectors(source, from, Math.min(majorCount, from + STAGING_ROWS), values, stride, from * stride);
  }
  for (let start = 0; start < values.length; start += stride)
    for (let k = minorCount; k < stride; k++) values[start + k] = 0;
  return new ExplicitMatrix(
    workspace,
    { form: DENSE, majorCount, minorCount, stride, values },
    source.isColumnMajor,
    false,
    Math.max(majorCount, minorCount),
  );
}

/**
 * Pre-faults the pages of `values`, with yields. A batch of rows writes to every column, and would otherwise incur one
 * page fault per column without yielding.
 */
function* touchPages(values: Float64Array): Task {
  const [pageLength, yieldInterval] = [512, 2 ** 19];
  for (let k = values.length - 1, count = 1; k >= yieldInterval; k -= pageLength, count++) {
    values[k] = 0;
    if (count % (yieldInterval / pageLength) === 0) yield;
  }
}

/** Packs batches of rows, last to first. Returns undefined if `form` is TRIANGLE and `source` is not symmetric. */
function* packDense(
  source: DenseSource,
  workspace: Workspace,
  form: MatrixStorage["form"],
  entryCount: number,
): Task<ExplicitMatrix | undefined> {
  const n = source.rowCount;
  const stride = computeStride(n);
  const storage: MatrixStorage = {
    form,
    majorCount: source.columnCount,
    minorCount: n,
    stride,
    values: workspace.allocateUninitialized(entryCount),
  };
  const width = computeStride(source.columnCount);
  const stagingBuffer = workspace.allocateVector(PACKED_ROW_COUNT * width);
  workspace.workerPool?.prefaultPages(storage.values);
  if (form === DENSE) yield* touchPages(storage.values);
  for (let first = PACKED_ROW_COUNT * Math.floor((n - 1) / PACKED_ROW_COUNT); first >= 0; first -= PACKED_ROW_COUNT) {
    const count = Math.min(PACKED_ROW_COUNT, getPaddedLength(n) - first);
    copyMajorVectors(source, first, Math.min(n, first + count), stagingBuffer, width);
    if (form === DENSE) workspace.kernels.packColumns(storage, stagingBuffer, first, count, width);
    else if (!workspace.kernels.packTriangle(storage, stagingBuffer, first, count)) return undefined;
    if (first > 0) yield;
  }
  return new ExplicitMatrix(workspace, storage, form === DENSE, form === TRIANGLE, Math.max(n, source.columnCount));
}

/** Compares up to 32 entries of the first row and column, which rejects most non-symmetric matrices before packing. */
export function mayBeSymmetric({ rowCount, majorVectors, flat }: DenseSource): boolean {
  for (let i = 1; i < Math.min(rowCount, 32); i++)
    if (majorVectors ? majorVectors[0][i] !== majorVectors[i][0] : flat?.[i] !== flat?.[i * rowCount]) return false;
  return true;
}

function* loadSparse(source: SparseSource, workspace: Workspace): Task<ExplicitMatrix> {
  const [majorCount, minorCount] = [getMajorCount(source), getMinorCount(source)];
  const starts = workspace.allocateInt32(majorCount + 1).fill(0);
  const indices = workspace.allocateInt32(source.values.length);
  const values = workspace.allocateUninitialized(source.values.length);
  const rowEntryCounts = allocateInt32(source.rowCount);
  const columnEntryCounts = allocateInt32(source.columnCount);
  let [entryCount, maxTermCount] = [0, 0];
  const appendEntry = (row: number, column: number, value: number): void => {
    maxTermCount = Math.max(maxTermCount, ++rowEntryCounts[row], ++columnEntryCounts[column]);
    indices[entryCount] = source.isColumnMajor ? row : column;
    values[entryCount++] = value;
  };
  for (let majorIndex = 0; majorIndex < majorCount; majorIndex++) {
    forEachEntry(source, appendEntry, majorIndex, majorIndex + 1);
    starts[majorIndex + 1] = entryCount;
    if ((majorIndex + 1) % SPARSE_YIELD_INTERVAL === 0) yield;
  }
  const storage: Required<MatrixStorage> = { form: SPARSE, majorCount, minorCount, stride: 0, values, starts, indices };
  return new ExplicitMatrix(
    workspace,
    storage,
    source.isColumnMajor,
    majorCount === minorCount && (yield* isSparseSymmetric(storage)),
    maxTermCount,
  );
}

/** Whether a CSR or CSC matrix is symmetric. Unsorted indices give false, which affects only performance. */
function* isSparseSymmetric({ majorCount, values, starts, indices }: Required<MatrixStorage>): Task<boolean> {
  const cursors = starts.slice();
  for (let i = 0; i < majorCount; i++) {
    for (let k = starts[i]; k < starts[i + 1]; k++) {
      const transposedIndex = cursors[indices[k]]++;
      if (
        transposedIndex >= starts[indices[k] + 1] ||
        indices[transposedIndex] !== i ||
        values[transposedIndex] !== values[k]
      )
        return false;
    }
    if ((i + 1) % SPARSE_YIELD_INTERVAL === 0) yield;
  }
  return true;
}

function hasSameDenseEntries(
  { majorCount, minorCount, stride, values }: MatrixStorage,
  { flat, majorVectors }: DenseSource,
): boolean {
  for (let i = 0; i < majorCount; i++) {
    const inputValues = flat ?? (majorVectors as Vector[])[i];
    const from = flat ? i * minorCount : 0;
    for (let k = 0; k < minorCount; k++) if (inputValues[from + k] !== values[i * stride + k]) return false;
  }
  return true;
}

function hasSameSparseEntries(stored: Required<MatrixStorage>, { starts, indices, values }: SparseSource): boolean {
  const { majorCount, starts: storedStarts, indices: storedIndices, values: storedValues } = stored;
  for (let i = 1, k = 0, storedOffset = 0; i <= majorCount; i++) {
    for (const end = starts[i]; k < end; k++) {
      const value = values[k];
      if (value !== 0 && (indices[k] !== storedIndices[storedOffset] || value !== storedValues[storedOffset++]))
        return false;
    }
    if (storedOffset !== storedStarts[i]) return false;
  }
  return true;
}

/** Whether `loadMatrix(source)` would produce an identical matrix. */
export function isLoadedFrom({ rowCount, isColumnMajor, storage }: ExplicitMatrix, source: MatrixSource): boolean {
  if (source.rowCount !== rowCount || source.isColumnMajor !== isColumnMajor) return false;
  if (source.form === "dense") return storage.form === DENSE && hasSameDenseEntries(storage, source);
  return storage.form === SPARSE && hasSameSparseEntries(storage as Required<MatrixStorage>, source);
}

/** Loads a matrix of any shape, preserving its row-major or column-major layout. */
export function loadMatrix(source: MatrixSource, backend: Backend): Task<ExplicitMatrix> {
  const majorCount = getMajorCount(source);
  const entryCount =
    source.form === "dense" ? majorCount * computeStride(getMinorCount(source)) : 2 * source.values.length;
  const workspace = backend.openWorkspace(Math.max(source.rowCount, source.columnCount), entryCount);
  return releaseOnFailure(
    workspace,
    source.form === "dense" ? loadDense(source, workspace) : loadSparse(source, workspace),
  );
}

/** Uses shared memory only from MIN_CHUNKED_ENTRIES entries on; smaller matrices do not benefit from threads. */
export function openDenseWorkspace(
  backend: Backend,
  n: number,
  entryCount: number,
  useSharedMemory: boolean,
): Workspace {
  const workspace = backend.openWorkspace(n, entryCount, useSharedMemory && entryCount >= MIN_CHUNKED_ENTRIES);
  workspace.workerPool?.setThreadCount(backend.threads);
  return workspace;
}

/** Loads a dense matrix in column-major order. */
export function loadColumnMajor(source: MatrixSource, backend: Backend, useSharedMemory = false): Task<ExplicitMatrix> {
  const entryCount = getPaddedLength(source.columnCount) * computeStride(source.rowCount);
  const workspace = openDenseWorkspace(
    backend,
    Math.max(source.rowCount, source.columnCount),
    entryCount,
    useSharedMemory,
  );
  const dense = source as DenseSource;
  const loadTask = source.isColumnMajor ? loadDense(dense, workspace) : packDense(dense, workspace, DENSE, entryCount);
  return releaseOnFailure(workspace, loadTask as Task<ExplicitMatrix>);
}

/**
 * Loads an operator's matrix. A dense one is stored as one triangle if it is symmetric, and otherwise column-major, so
 * that a product can skip columns at which x is 0. `useSharedMemory` places a large matrix in shared memory.
 */
export function* loadSquareMatrix(
  source: MatrixSource,
  backend: Backend,
  useSharedMemory: boolean,
): Task<ExplicitMatrix> {
  if (source.form === "sparse") return yield* loadMatrix(source, backend);
  const n = source.rowCount;
  if (mayBeSymmetric(source)) {
    const entryCount = getTriangleIndex(getPaddedLength(n), 0);
    const workspace = openDenseWorkspace(backend, n, entryCount, useSharedMemory);
    const triangle = yield* releaseOnFailure(workspace, packDense(source, workspace, TRIANGLE, entryCount));
    if (triangle) return triangle;
  }
  return yield* loadColumnMajor(source, backend, useSharedMemory);
}
