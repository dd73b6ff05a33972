// Dense and sparse matrices as plain data, which may reference the caller's arrays without copying.

import { allocateFloat64, allocateInt32, copyRange } from "../runtime/arrays";
import type { Vector } from "../types";
import { isTypedArray, throwInvalidArgument } from "./checks";

interface MatrixHeader {
  /** The argument name used in error messages. */
  name: string;
  rowCount: number;
  columnCount: number;
  /** Whether the major vectors are columns (column-major or CSC) rather than rows. */
  isColumnMajor: boolean;
}

export interface DenseSource extends MatrixHeader {
  form: "dense";
  /** One array per row, or per column if `isColumnMajor`. Exactly one of `majorVectors` and `flat` is defined. */
  majorVectors: readonly Vector[] | undefined;
  flat: Vector | undefined;
}

export interface SparseSource extends MatrixHeader {
  form: "sparse";
  starts: Vector;
  indices: Vector;
  values: Vector;
}

export type MatrixSource = DenseSource | SparseSource;

export const getMajorCount = (source: MatrixHeader): number =>
  source.isColumnMajor ? source.columnCount : source.rowCount;
export const getMinorCount = (source: MatrixHeader): number =>
  source.isColumnMajor ? source.rowCount : source.columnCount;

export function transposeSource<Source extends MatrixSource>(source: Source): Source {
  return {
    ...source,
    rowCount: source.columnCount,
    columnCount: source.rowCount,
    isColumnMajor: !source.isColumnMajor,
  };
}

export function fromFlat(
  name: string,
  rowCount: number,
  columnCount: number,
  flat: Vector,
  isColumnMajor = false,
): DenseSource {
  return { form: "dense", name, rowCount, columnCount, isColumnMajor, majorVectors: undefined, flat };
}

/** Returns entry `minorIndex` of a major vector, without checking its type. */
export const getDenseEntry = (source: DenseSource, majorIndex: number, minorIndex: number): number =>
  source.flat
    ? source.flat[majorIndex * getMinorCount(source) + minorIndex]
    : (source.majorVectors as Vector[])[majorIndex][minorIndex];

export const hasTypedArrays = ({ majorVectors, flat }: DenseSource): boolean =>
  (majorVectors ?? [flat as Vector]).every(isTypedArray);

function throwInvalidEntry(source: MatrixHeader, majorIndex: number, minorIndex: number, value: unknown): never {
  const [i, j] = source.isColumnMajor ? [minorIndex, majorIndex] : [majorIndex, minorIndex];
  return throwInvalidArgument(`${source.name}[${i}][${j}]`, value, "a finite number");
}

/**
 * Copies major vectors [from, to) to `target`, `stride` entries apart. Checks the entries' type, but not finiteness.
 */
export function copyMajorVectors(
  source: DenseSource,
  from: number,
  to: number,
  target: Float64Array,
  stride: number,
  offset = 0,
): void {
  const { flat, majorVectors } = source;
  const minorCount = getMinorCount(source);
  const vectorsPerCopy = flat !== undefined && stride === minorCount && isTypedArray(flat) ? to - from : 1;
  for (
    let majorIndex = from, targetOffset = offset;
    majorIndex < to;
    majorIndex += vectorsPerCopy, targetOffset += stride
  ) {
    const array = flat ?? (majorVectors as Vector[])[majorIndex];
    const start = flat ? majorIndex * minorCount : 0;
    if (isTypedArray(array)) copyRange(array, start, vectorsPerCopy * minorCount, target, targetOffset);
    else
      for (let k = 0; k < minorCount; k++) {
        const value = array[start + k];
        target[targetOffset + k] = typeof value === "number" ? value : throwInvalidEntry(source, majorIndex, k, value);
      }
  }
}

/** Visits the nonzero entries of major vectors [from, to). Throws at the first invalid index or non-finite value. */
export function forEachEntry(
  source: MatrixSource,
  visit: (row: number, column: number, value: number) => void,
  from = 0,
  to = getMajorCount(source),
): void {
  const minorCount = getMinorCount(source);
  const isSparse = source.form === "sparse";
  for (let majorIndex = from; majorIndex < to; majorIndex++) {
    const values = isSparse ? source.values : (source.flat ?? (source.majorVectors as Vector[])[majorIndex]);
    const first = isSparse ? source.starts[majorIndex] : source.flat ? majorIndex * minorCount : 0;
    const end = isSparse ? source.starts[majorIndex + 1] : first + minorCount;
    for (let k = first; k < end; k++) {
      const minorIndex = isSparse ? source.indices[k] : k - first;
      if (!(Number.isInteger(minorIndex) && minorIndex >= 0 && minorIndex < minorCount))
        throwInvalidArgument(
          `${source.name}.${source.isColumnMajor ? "row" : "column"}Index[${k}]`,
          minorIndex,
          `an integer from 0 to ${minorCount - 1}`,
        );
      const value = values[k];
      if (!Number.isFinite(value)) throwInvalidEntry(source, majorIndex, minorIndex, value);
      if (value === 0) continue;
      if (source.isColumnMajor) visit(minorIndex, majorIndex, value);
      else visit(majorIndex, minorIndex, value);
    }
  }
}

/** A finite sum implies that all entries are finite. The converse fails only on overflow. */
function hasFiniteSum(flat: Float64Array): boolean {
  let a = 0;
  let b = 0;
  let c = 0;
  let d = 0;
  const { length } = flat;
  // Bitwise index arithmetic needs no overflow checks.
  for (let k = 0; k < (length & ~3); k = (k + 4) | 0) {
    a += flat[k];
    b += flat[k | 1];
    c += flat[k | 2];
    d += flat[k | 3];
  }
  for (let k = length & ~3; k < length; k++) a += flat[k];
  return Number.isFinite(a + b + c + d);
}

function hasValidEntries({ indices, values }: SparseSource, minorCount: number): boolean {
  for (let k = 0; k < values.length; k++) {
    const minorIndex = indices[k];
    if (!(Number.isInteger(minorIndex) && minorIndex >= 0 && minorIndex < minorCount && Number.isFinite(values[k])))
      return false;
  }
  return true;
}

function areFinite(vectors: readonly Vector[]): boolean {
  for (let i = 0; i < vectors.length; i++)
    for (let vector = vectors[i], k = 0; k < vector.length; k++) if (!Number.isFinite(vector[k])) return false;
  return true;
}

/** Throws at the first invalid entry. Valid matrices take a fast path, several times as fast as `forEachEntry`. */
export function checkAllEntries(source: MatrixSource): void {
  if (source.form === "sparse") {
    if (hasValidEntries(source, getMinorCount(source))) return;
  } else {
    const { flat, majorVectors } = source;
    if (flat && isTypedArray(flat) ? hasFiniteSum(flat) : areFinite(majorVectors ?? [flat as Vector])) return;
  }
  forEachEntry(source, () => {});
}

/** Builds a matrix from the entries that `emitEntries` adds, in any order. For a sparse `form` it is called twice. */
export function assembleMatrix(
  { name, rowCount, columnCount, form }: Pick<MatrixSource, "name" | "rowCount" | "columnCount" | "form">,
  emitEntries: (addEntry: (row: number, column: number, value: number) => void) => void,
): MatrixSource {
  if (form === "dense") {
    const flat = allocateFloat64(rowCount * columnCount);
    emitEntries((i, j, value) => {
      flat[i * columnCount + j] += value;
    });
    return fromFlat(name, rowCount, columnCount, flat);
  }
  const starts = allocateInt32(rowCount + 1);
  emitEntries((i) => starts[i + 1]++);
  for (let i = 0; i < rowCount; i++) starts[i + 1] += starts[i];
  const nextOffsets = starts.slice();
  const indices = allocateInt32(starts[rowCount]);
  const values = allocateFloat64(starts[rowCount]);
  emitEntries((i, j, value) => {
    indices[nextOffsets[i]] = j;
    values[nextOffsets[i]++] = value;
  });
  return { form, name, rowCount, columnCount, isColumnMajor: false, starts, indices, values };
}

/** Returns a validated deep copy. A dense matrix is copied into `buffer` if its length matches. */
export function copyMatrix(source: MatrixSource, buffer?: Float64Array): MatrixSource {
  if (source.form === "sparse") {
    checkAllEntries(source);
    const { starts, indices, values } = source;
    return {
      ...source,
      starts: new Int32Array(starts),
      indices: new Int32Array(indices),
      values: new Float64Array(values),
    };
  }
  const entryCount = source.rowCount * source.columnCount;
  const flat = buffer?.length === entryCount ? buffer : allocateFloat64(entryCount);
  copyMajorVectors(source, 0, getMajorCount(source), flat, getMinorCount(source));
  const copy = fromFlat(source.name, source.rowCount, source.columnCount, flat, source.isColumnMajor);
  checkAllEntries(copy);
  return copy;
}

/** (P + Pᵀ)/2, which has the same quadratic form. */
export function computeSymmetricPart(P: MatrixSource): MatrixSource {
  return assembleMatrix(P, (addEntry) =>
    forEachEntry(P, (i, j, value) => {
      addEntry(i, j, value / 2);
      addEntry(j, i, value / 2);
    }),
  );
}

/** Converts `source` to compressed sparse row (CSR) format. */
export function toCsr(source: MatrixSource): SparseSource {
  return assembleMatrix({ ...source, form: "sparse" }, (addEntry) => forEachEntry(source, addEntry)) as SparseSource;
}

export function createIdentity(n: number): SparseSource {
  const starts = allocateInt32(n + 1).map((_, i) => i);
  return {
    form: "sparse",
    name: "I",
    rowCount: n,
    columnCount: n,
    isColumnMajor: false,
    starts,
    indices: starts.subarray(0, n),
    values: allocateFloat64(n).fill(1),
  };
}

/** Converts `source` to CSR format with sorted column indices and duplicate entries summed. */
export function toCanonicalCsr(source: MatrixSource): SparseSource {
  const sorted = toCsr(transposeSource(toCsr(transposeSource(source))));
  const [starts, indices, values] = [
    sorted.starts as Int32Array,
    sorted.indices as Int32Array,
    sorted.values as Float64Array,
  ];
  let nonzeroCount = 0;
  for (let i = 0, k = 0; i < sorted.rowCount; starts[++i] = nonzeroCount)
    for (; k < starts[i + 1]; k++) {
      if (nonzeroCount > starts[i] && indices[nonzeroCount - 1] === indices[k]) values[nonzeroCount - 1] += values[k];
      else {
        indices[nonzeroCount] = indices[k];
        values[nonzeroCount++] = values[k];
      }
    }
  return { ...sorted, indices: indices.subarray(0, nonzeroCount), values: values.subarray(0, nonzeroCount) };
}
