// A .npz archive: a sparse matrix from scipy.sparse.save_npz, or named arrays from numpy.savez.

import { extractZipEntries, listZipEntryNames } from "./archives";
import { decodeEntries, type NpyArray, parseNpy, toDenseFile } from "./npy";
import { type ArrayKind, checkSize, compressRows, type MatrixFile, quoteText, throwFileError } from "./result";
import { throwUnsupportedZip } from "./unsupported-formats";

function checkIndices(name: string, indices: Float64Array, expectedLength: number, limit: number): void {
  if (indices.length !== expectedLength)
    throwFileError(`${name} has ${indices.length} entries, but must have ${expectedLength}`);
  const invalidIndex = indices.findIndex((index) => !(Number.isInteger(index) && index >= 0 && index < limit));
  if (invalidIndex >= 0)
    throwFileError(`${name}[${invalidIndex}] is ${indices[invalidIndex]}, but must be from 0 to ${limit - 1}`);
}

function readSparse(arrays: Map<string, NpyArray>): MatrixFile {
  const getArray = (name: string): NpyArray =>
    arrays.get(name) ?? throwFileError(`the sparse matrix has no "${name}" array`);
  const format = new TextDecoder().decode(
    getArray("format")
      .body.subarray(0, 64)
      .filter((byte) => byte > 0),
  );
  if (!["csr", "csc", "coo"].includes(format))
    throwFileError(`the sparse format is ${quoteText(format)}; save matrix.tocsr() instead`);
  const shape = decodeEntries(getArray("shape"));
  const isVector = shape.length === 1;
  checkIndices("shape", shape, isVector ? 1 : 2, Infinity);
  const [rows, columns] = isVector ? [1, shape[0]] : shape;
  const values = decodeEntries(getArray("data"));
  checkSize(rows, columns, values.length);
  const readIndices = (name: string, expectedLength: number, limit: number): Float64Array => {
    const entries = decodeEntries(getArray(name));
    checkIndices(name, entries, expectedLength, limit);
    return entries;
  };

  if (format === "coo") {
    const rowIndices = isVector ? new Float64Array(values.length) : readIndices("row", values.length, rows);
    const columnIndices = readIndices(isVector && arrays.has("coords") ? "coords" : "col", values.length, columns);
    return compressRows(rows, columns, (add) => {
      for (let k = 0; k < values.length; k++) add(rowIndices[k], columnIndices[k], values[k]);
    });
  }
  const [majorCount, minorCount] = format === "csr" ? [rows, columns] : [columns, rows];
  const starts = readIndices("indptr", majorCount + 1, values.length + 1);
  const minorIndices = readIndices("indices", values.length, minorCount);
  if (starts[0] !== 0 || starts[majorCount] !== values.length || starts.some((start, i) => start < starts[i - 1]))
    throwFileError(`indptr must be non-decreasing from 0 to ${values.length}`);
  return compressRows(rows, columns, (add) => {
    for (let majorIndex = 0; majorIndex < majorCount; majorIndex++)
      for (let k = starts[majorIndex]; k < starts[majorIndex + 1]; k++)
        if (format === "csr") add(majorIndex, minorIndices[k], values[k]);
        else add(minorIndices[k], majorIndex, values[k]);
  });
}

/**
 * Reads a SciPy sparse matrix, or the archive's only array of `expectedKind`, ignoring string, object and date arrays.
 */
export function readNpz(bytes: Uint8Array, expectedKind: ArrayKind): MatrixFile {
  const arrays = new Map<string, NpyArray>();
  for (const [name, content] of extractZipEntries(bytes, (name) => name.endsWith(".npy")))
    arrays.set(name.slice(0, -4), parseNpy(content));
  if (arrays.size === 0) throwUnsupportedZip(listZipEntryNames(bytes));
  if (arrays.has("format") && arrays.has("shape")) return readSparse(arrays);
  const dimensionCount = expectedKind === "matrix" ? 2 : 1;
  const candidates = [...arrays.values()].filter(
    ({ shape, dtype }) =>
      arrays.size === 1 || (!/^.?[USOMm]/.test(dtype) && shape.filter((size) => size > 1).length === dimensionCount),
  );
  if (candidates.length === 1) return toDenseFile(candidates[0]);
  return throwFileError(
    `the archive's arrays (${[...arrays.keys()].join(", ")}) include ${candidates.length ? "more than one" : "no"} ${expectedKind}; save the ${expectedKind} in its own file`,
  );
}
