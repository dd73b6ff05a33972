// Entry access for the dense, triangular and sparse forms of `MatrixStorage`.

import { getTriangleIndex, type MatrixStorage, SPARSE, TRIANGLE } from "../runtime/kernels";
import { type EntryVisitor, type GatherTarget, invertIndexMap } from "./linear-operator";

/** out ← the diagonal of a square matrix. */
export function copyDiagonal(storage: MatrixStorage, out: Float64Array): void {
  const { form, majorCount, values, stride, starts, indices } = storage as Required<MatrixStorage>;
  for (let i = 0; i < majorCount; i++) {
    out[i] = form === SPARSE ? 0 : form === TRIANGLE ? 2 * values[getTriangleIndex(i, i)] : values[i * stride + i];
    if (form === SPARSE) for (let k = starts[i]; k < starts[i + 1]; k++) if (indices[k] === i) out[i] += values[k];
  }
}

/** Adds the submatrix at `rows` and `columns` of a CSR matrix (CSC if `byColumn`) to `target`. */
export function gatherSparse(
  storage: MatrixStorage,
  isColumnMajor: boolean,
  rows: Int32Array,
  columns: Int32Array,
  target: GatherTarget,
): void {
  const { values, starts, indices } = storage as Required<MatrixStorage>;
  const [majorIndices, minorIndices, majorStride, minorStride] = isColumnMajor
    ? [columns, rows, 1, target.stride]
    : [rows, columns, target.stride, 1];
  const positions = invertIndexMap(minorIndices, storage.minorCount);
  for (let r = 0; r < majorIndices.length; r++)
    for (let k = starts[majorIndices[r]]; k < starts[majorIndices[r] + 1]; k++) {
      const c = positions[indices[k]];
      if (c >= 0) target.values[target.offset + r * majorStride + c * minorStride] += target.sign * values[k];
    }
}

/** Visits row `i` (column `i` if `byColumn`). Returns the number of entries read, plus 1 for the call overhead. */
export function visitMajorSlice(
  storage: MatrixStorage,
  isColumnMajor: boolean,
  i: number,
  visitor: EntryVisitor,
): number {
  const { form, minorCount, stride, values, starts, indices } = storage as Required<MatrixStorage>;
  const entryCount = form === SPARSE ? starts[i + 1] - starts[i] : form === TRIANGLE ? i + 1 : minorCount;
  for (let k = 0; k < entryCount; k++) {
    const offset = form === SPARSE ? starts[i] + k : form === TRIANGLE ? getTriangleIndex(i, k) : i * stride + k;
    const j = form === SPARSE ? indices[offset] : k;
    if (values[offset] === 0 && form !== SPARSE) continue;
    if (form === TRIANGLE || isColumnMajor) visitor(j, i, values[offset]);
    if (!isColumnMajor) visitor(i, j, values[offset]);
  }
  return entryCount + 1;
}
