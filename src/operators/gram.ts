import { fromFlat, type MatrixSource, type SparseSource, toCsr } from "../input/matrix";
import { EntryList } from "../linalg/sparse/graph";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { type MatrixStorage, SPARSE } from "../runtime/kernels";
import { runInChunks, runUntilDeadline, type Task } from "../runtime/task";
import { CachedGram } from "./cached-gram";
import type { ExplicitMatrix } from "./explicit-matrix";
import { createGatherTarget, createRange, type MatrixOperator } from "./linear-operator";
import { loadSquareMatrix } from "./load";
import { LowRankMatrix } from "./low-rank";

/** Maximum order of an explicit AᵀA for a dense A. Forming a larger one would cost thousands of products. */
const MAX_EXPLICIT_SIZE = 4096;
/**
 * For a sparse A, AᵀA is formed only if it takes at most MAX_FLOPS_PER_ENTRY × nnz(A) multiply-adds and has at most
 * MAX_FILL_RATIO × nnz(A) entries.
 */
const MAX_FLOPS_PER_ENTRY = 200;
const MAX_FILL_RATIO = 8;
/** Up to this many entries are allowed regardless of MAX_FILL_RATIO. */
const MIN_ENTRY_LIMIT = 2 ** 18;
/** Minimum variable count for `CachedGram`, which is used when the solution is likely to be sparse. */
const MIN_CACHED_SIZE = 800;

const createImplicitGram = (G: ExplicitMatrix, backend: Backend): LowRankMatrix =>
  new LowRankMatrix({ left: G, right: G, diagonal: allocateFloat64(G.columnCount) }, backend);

/** Returns factorᵀ·factor in row-major order, for a dense `factor`. */
export function* computeDenseGram(factor: ExplicitMatrix, backend: Backend): Task<Float64Array> {
  const n = factor.columnCount;
  const [values, allIndices] = [allocateFloat64(n * n), createRange(0, n)];
  yield* createImplicitGram(factor, backend).gather(allIndices, allIndices, createGatherTarget(values, n));
  return values;
}

/** GᵀG in CSR format with sorted indices, by Gustavson's method (1978). Undefined above the cost or fill limit. */
function* computeSparseGram({ storage, columnCount: n }: ExplicitMatrix): Task<MatrixSource | undefined> {
  const { majorCount, starts, indices, values } = storage as Required<MatrixStorage>;
  let flopCount = 0;
  for (let i = 0; i < majorCount; i++) flopCount += (starts[i + 1] - starts[i]) ** 2;
  if (flopCount > MAX_FLOPS_PER_ENTRY * starts[majorCount]) return undefined;
  const transposedSource: SparseSource = {
    form: "sparse",
    name: "A",
    rowCount: majorCount,
    columnCount: n,
    isColumnMajor: true,
    starts,
    indices,
    values,
  };
  const columnMajor = toCsr({ ...transposedSource, rowCount: n, columnCount: majorCount });
  const [entries, sums, marks] = [new EntryList(), allocateFloat64(n), allocateInt32(n).fill(-1)];
  const rowStarts = allocateInt32(n + 1);
  const isWithinFillLimit = (): boolean =>
    entries.count <= Math.max(MIN_ENTRY_LIMIT, MAX_FILL_RATIO * starts[majorCount]);
  yield* runInChunks(n, flopCount / n, (from, to) => {
    for (let j = from; j < to && isWithinFillLimit(); j++) {
      for (let k = columnMajor.starts[j]; k < columnMajor.starts[j + 1]; k++)
        for (let i = columnMajor.indices[k], l = starts[i]; l < starts[i + 1]; l++) {
          const column = indices[l];
          if (marks[column] !== j) {
            marks[column] = j;
            sums[column] = 0;
            entries.add(j, column, 0);
          }
          sums[column] += columnMajor.values[k] * values[l];
        }
      rowStarts[j + 1] = entries.count;
      for (let k = rowStarts[j]; k < entries.count; k++) entries.values[k] = sums[entries.columns[k]];
    }
  });
  const unsorted = { starts: rowStarts, indices: entries.columns, values: entries.values };
  return isWithinFillLimit() ? toCsr({ ...transposedSource, rowCount: n, ...unsorted }) : undefined;
}

function* computeExplicitGram(A: ExplicitMatrix, backend: Backend): Task<MatrixSource | undefined> {
  const n = A.columnCount;
  if (A.storage.form === SPARSE) return yield* computeSparseGram(A);
  return n <= Math.min(A.rowCount, MAX_EXPLICIT_SIZE)
    ? fromFlat("AᵀA", n, n, yield* computeDenseGram(A, backend))
    : undefined;
}

/** Returns AᵀA: explicit if it is about as small as A and is formed before `deadline`, and implicit otherwise. */
export function* loadGram(
  A: ExplicitMatrix,
  backend: Backend,
  deadline: number,
  hasBreakpoints: boolean,
): Task<MatrixOperator> {
  if (hasBreakpoints && A.isColumnMajor && A.columnCount >= MIN_CACHED_SIZE) return new CachedGram(A, backend);
  const explicitGram = yield* runUntilDeadline(deadline, computeExplicitGram(A, backend));
  return explicitGram ? yield* loadSquareMatrix(explicitGram, backend, false) : createImplicitGram(A, backend);
}
