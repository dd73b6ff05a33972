// The product S·A for a constant A and a sparse S with changing values, row by row as in Gustavson's method (1978).

import { assembleMatrix, type SparseSource } from "../input/matrix";
import { EntryList } from "../linalg/sparse/graph";
import { allocateInt32 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { DENSE, getPaddedLength, type MatrixStorage, SPARSE } from "../runtime/kernels";
import { runInChunks, type Task } from "../runtime/task";
import { ExplicitMatrix } from "./explicit-matrix";
import { createGatherTarget, createRange, type MatrixOperator } from "./linear-operator";

/** Up to this size, computing and ordering the product's pattern takes longer than a few dense factorisations. */
const MAX_DENSE_SIZE = 128;

export interface MatrixProduct {
  matrix: ExplicitMatrix;
  /** Adds the contributions of entries [from, to) of S to the values of `matrix`. */
  accumulateTerms(from: number, to: number): void;
}

/** `length` must be a multiple of 4. */
function addScaledRow(
  out: Float64Array,
  outOffset: number,
  factor: number,
  source: Float64Array,
  start: number,
  length: number,
): void {
  for (let k = start, end = start + length; k < end; k += 4, outOffset += 4) {
    out[outOffset] += factor * source[k];
    out[outOffset + 1] += factor * source[k + 1];
    out[outOffset + 2] += factor * source[k + 2];
    out[outOffset + 3] += factor * source[k + 3];
  }
}

function* createDenseProduct(
  { rows, columns, values: factors }: EntryList,
  A: MatrixOperator,
  backend: Backend,
): Task<MatrixProduct> {
  const [n, stride, allIndices] = [A.rowCount, getPaddedLength(A.rowCount), createRange(0, A.rowCount)];
  const workspace = backend.openWorkspace(n, 2 * n * stride);
  const [denseA, values] = [workspace.allocateVector(n * stride), workspace.allocateUninitialized(n * stride)];
  const storage: MatrixStorage = { form: DENSE, majorCount: n, minorCount: n, stride, values };
  yield* A.gather(allIndices, allIndices, createGatherTarget(denseA, stride));
  return {
    matrix: new ExplicitMatrix(workspace, storage, false, false, n),
    accumulateTerms(from, to) {
      for (let t = from; t < to; t++)
        addScaledRow(values, rows[t] * stride, factors[t], denseA, columns[t] * stride, stride);
    },
  };
}

/** Allocates S·A and computes its pattern. The entries of `S` must be sorted by row. */
export function* createMatrixProduct(S: EntryList, A: MatrixOperator, backend: Backend): Task<MatrixProduct> {
  const n = A.rowCount;
  if (n <= MAX_DENSE_SIZE) return yield* createDenseProduct(S, A, backend);
  const entries = new EntryList();
  yield* A.visitEntries?.((i, j, value) => entries.add(i, j, value)) ?? [];
  const sparseA = assembleMatrix({ name: "A", rowCount: n, columnCount: n, form: "sparse" }, (add) => {
    for (let k = 0; k < entries.count; k++) add(entries.rows[k], entries.columns[k], entries.values[k]);
  }) as SparseSource;
  const { rows, columns, values: factors } = S;
  const [rowStarts, marks, termStarts] = [allocateInt32(n + 1), allocateInt32(n).fill(-1), allocateInt32(S.count)];
  // `termOffsets` maps each product of an entry of S and an entry of A to its offset in `values`.
  const [columnIndices, termOffsets]: number[][] = [[], []];
  yield* runInChunks(S.count, entries.count / n, (from, to) => {
    for (let t = from; t < to; rowStarts[rows[t++] + 1] = columnIndices.length) {
      termStarts[t] = termOffsets.length;
      for (let k = sparseA.starts[columns[t]]; k < sparseA.starts[columns[t] + 1]; k++) {
        const j = sparseA.indices[k];
        if (marks[j] < rowStarts[rows[t]]) marks[j] = columnIndices.push(j) - 1;
        termOffsets.push(marks[j]);
      }
    }
  });
  const workspace = backend.openWorkspace(n, 2 * columnIndices.length);
  const [starts, indices, values] = [
    workspace.allocateInt32(n + 1),
    workspace.allocateInt32(columnIndices.length),
    workspace.allocateUninitialized(columnIndices.length),
  ];
  starts.set(rowStarts);
  indices.set(columnIndices);
  const storage: MatrixStorage = { form: SPARSE, majorCount: n, minorCount: n, stride: 0, values, starts, indices };
  return {
    matrix: new ExplicitMatrix(workspace, storage, false, false, n),
    accumulateTerms(from, to) {
      for (let t = from, next = termStarts[t]; t < to; t++) {
        const [factor, end] = [factors[t], sparseA.starts[columns[t] + 1]];
        for (let k = sparseA.starts[columns[t]]; k < end; k++)
          values[termOffsets[next++]] += factor * sparseA.values[k];
      }
    },
  };
}
