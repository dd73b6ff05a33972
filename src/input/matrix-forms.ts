// Converts every supported matrix format to a `MatrixSource`. Dimensions are validated here, and entries on loading.

import type { CompressedColumns, DenseMatrix, SparseMatrix, Triplets, Vector } from "../types";
import { checkLength, checkNumber, isArrayLike, throwInvalidArgument } from "./checks";
import {
  assembleMatrix,
  type DenseSource,
  fromFlat,
  type MatrixSource,
  type SparseSource,
  toCanonicalCsr,
  transposeSource,
} from "./matrix";

function fromRows(name: string, rowArrays: readonly Vector[]): DenseSource {
  for (let i = 0; i < rowArrays.length; i++) {
    if (!isArrayLike(rowArrays[i])) throwInvalidArgument(`${name}[${i}]`, rowArrays[i], "a row of numbers");
    if (rowArrays[i].length !== rowArrays[0].length)
      checkLength(`${name}[${i}]`, rowArrays[i].length, rowArrays[0].length, "row 0 has #");
  }
  const columnCount = rowArrays[0]?.length ?? 0;
  return {
    form: "dense",
    name,
    rowCount: rowArrays.length,
    columnCount,
    isColumnMajor: false,
    majorVectors: rowArrays,
    flat: undefined,
  };
}

type MatrixFields = DenseMatrix & SparseMatrix & CompressedColumns;

function fromTriplets(
  name: string,
  rowCount: number,
  columnCount: number,
  { rowIndex, columnIndex, values }: Triplets,
): SparseSource {
  for (const [field, indices, limit] of [
    ["rowIndex", rowIndex, rowCount],
    ["columnIndex", columnIndex, columnCount],
  ] as const) {
    checkLength(`${name}.${field}`, indices.length, values.length, "values has #");
    for (let k = 0; k < indices.length; k++)
      if (!(Number.isInteger(indices[k]) && indices[k] >= 0 && indices[k] < limit))
        throwInvalidArgument(`${name}.${field}[${k}]`, indices[k], `an integer from 0 to ${limit - 1}`);
  }
  for (let k = 0; k < values.length; k++)
    if (!Number.isFinite(values[k])) throwInvalidArgument(`${name}.values[${k}]`, values[k], "a finite number");
  // `toCanonicalCsr` makes a pass over each major vector, so the shorter dimension is the major one.
  const isTall = rowCount > columnCount;
  const [majorIndices, minorIndices] = isTall ? [columnIndex, rowIndex] : [rowIndex, columnIndex];
  const unsorted = assembleMatrix(
    { name, rowCount: Math.min(rowCount, columnCount), columnCount: Math.max(rowCount, columnCount), form: "sparse" },
    (addEntry) => {
      for (let k = 0; k < values.length; k++) addEntry(majorIndices[k], minorIndices[k], values[k]);
    },
  );
  return toCanonicalCsr(isTall ? transposeSource(unsorted) : unsorted);
}

function fromCompressed(
  name: string,
  rowCount: number,
  columnCount: number,
  matrix: MatrixFields,
  isColumnMajor: boolean,
): SparseSource {
  const [majorName, minorName] = isColumnMajor ? (["column", "row"] as const) : (["row", "column"] as const);
  const [starts, indices, { values }, majorCount] = [
    matrix[`${majorName}Start`],
    matrix[`${minorName}Index`],
    matrix,
    isColumnMajor ? columnCount : rowCount,
  ];
  checkLength(`${name}.${majorName}Start`, starts.length, majorCount + 1, `${majorCount} ${majorName}s need #`);
  checkLength(`${name}.${minorName}Index`, indices.length, values.length, "values has #");
  if (starts[0] !== 0) throwInvalidArgument(`${name}.${majorName}Start[0]`, starts[0], "0");
  for (let i = 1; i <= majorCount; i++)
    if (!Number.isInteger(starts[i]) || starts[i] < starts[i - 1])
      throwInvalidArgument(`${name}.${majorName}Start[${i}]`, starts[i], `an integer of at least ${starts[i - 1]}`);
  checkLength(`${name}.values`, values.length, starts[majorCount], `${majorName}Start ends at #`);
  return { form: "sparse", name, rowCount, columnCount, isColumnMajor, starts, indices, values };
}

const SPARSE_FORMAT_FIELDS = {
  rowStart: ["rowStart", "columnIndex", "values"],
  columnStart: ["columnStart", "rowIndex", "values"],
  rowIndex: ["rowIndex", "columnIndex", "values"],
} as const;

function checkArrayField(name: string, field: string, value: unknown): void {
  if (!isArrayLike(value)) throwInvalidArgument(`${name}.${field}`, value, "an array of numbers");
}

function fromObject(name: string, matrix: MatrixFields): MatrixSource {
  const rowCount = checkNumber(`${name}.rows`, matrix.rows, "a non-negative integer");
  const columnCount = checkNumber(`${name}.columns`, matrix.columns, "a non-negative integer");
  const form =
    "rowStart" in (matrix as object)
      ? "rowStart"
      : matrix.data
        ? "data"
        : matrix.columnStart
          ? "columnStart"
          : matrix.rowIndex
            ? "rowIndex"
            : "data";
  if (form !== "data") {
    for (const field of SPARSE_FORMAT_FIELDS[form]) checkArrayField(name, field, matrix[field]);
    if (form === "rowIndex") return fromTriplets(name, rowCount, columnCount, matrix);
    return fromCompressed(name, rowCount, columnCount, matrix, form === "columnStart");
  }
  const { data, order = "row" } = matrix;
  checkArrayField(name, "data", data);
  if (order !== "row" && order !== "column") throwInvalidArgument(`${name}.order`, order, '"row" or "column"');
  if (data.length !== rowCount * columnCount)
    checkLength(`${name}.data`, data.length, rowCount * columnCount, `a ${rowCount} × ${columnCount} matrix has #`);
  return fromFlat(name, rowCount, columnCount, data, order === "column");
}

interface LibraryMatrix {
  to2DArray?(): unknown;
  toArray?(): unknown;
  isSparseMatrix?: boolean;
  toJSON(): { size: number[]; ptr: number[]; index: number[]; values: number[] };
}

function fromFlatSquare(name: string, flat: Vector): DenseSource {
  const n = Math.sqrt(flat.length);
  if (Number.isInteger(n)) return fromFlat(name, n, n, flat);
  throw new RangeError(
    `${name} is flat with ${flat.length} entries, which is not square; pass { rows, columns, data }`,
  );
}

function fromNonArray(name: string, matrix: object): MatrixSource {
  if ("kind" in matrix)
    throw new TypeError(
      `${name} must be given by its entries; lowRank and kernelMatrix are supported only as an operator's matrix, as P, and in an ellipsoid`,
    );
  const libraryMatrix = matrix as LibraryMatrix;
  if (libraryMatrix.isSparseMatrix) {
    const { size, ptr: starts, index: indices, values } = libraryMatrix.toJSON();
    return {
      form: "sparse",
      name,
      rowCount: size[0],
      columnCount: size[1],
      isColumnMajor: true,
      starts,
      indices,
      values,
    };
  }
  const rowArrays = libraryMatrix.to2DArray?.() ?? libraryMatrix.toArray?.();
  return rowArrays ? fromRows(name, rowArrays as Vector[]) : fromObject(name, matrix as MatrixFields);
}

export function checkMatrix(name: string, matrix: unknown): MatrixSource {
  if (typeof matrix !== "object" || matrix === null) return throwInvalidArgument(name, matrix, "a matrix");
  if (!isArrayLike(matrix)) return fromNonArray(name, matrix);
  return typeof matrix[0] === "number" ? fromFlatSquare(name, matrix as Vector) : fromRows(name, matrix as Vector[]);
}

export function checkNonEmptyMatrix(name: string, matrix: unknown): MatrixSource {
  const source = checkMatrix(name, matrix);
  if (source.rowCount > 0 && source.columnCount > 0) return source;
  throw new RangeError(`${name} has ${source.rowCount} rows and ${source.columnCount} columns, but must not be empty`);
}

export function checkSquareMatrix(name: string, matrix: unknown): MatrixSource {
  const source = checkNonEmptyMatrix(name, matrix);
  if (source.rowCount === source.columnCount) return source;
  throw new RangeError(`${name} has ${source.rowCount} rows and ${source.columnCount} columns, but must be square`);
}
