// Result types, size limits and error handling shared by all readers.
import { assembleMatrix, type SparseSource } from "../input/matrix";

/** A dense matrix from a file. */
export interface DenseFile {
  rows: number;
  columns: number;
  data: Float64Array;
  order: "row" | "column";
}

/** A sparse matrix from a file, in compressed sparse row (CSR) format. */
export interface SparseFile {
  rows: number;
  columns: number;
  rowStart: Int32Array;
  columnIndex: Int32Array;
  values: Float64Array;
}

export type MatrixFile = DenseFile | SparseFile;

export type ArrayKind = "matrix" | "vector";

export interface TableLabels {
  rows?: string[];
  /** One list for each header line, such as a line of names and a line of units. */
  columns: string[][];
}

/** Receives what a table holds besides its numbers. */
export interface TableListener {
  /** Receives a description of the header lines and label columns that were skipped. */
  onSkipped?(description: string): void;
  onLabels?(labels: TableLabels): void;
}

/** An error in a file's content. `runWithFileName` prefixes the message with the file name. */
export class FileError extends Error {}

export function throwFileError(message: string, line?: number): never {
  throw new FileError(line === undefined ? message : `line ${line}: ${message}`);
}

/** Runs `reader`, and prefixes `name` to the message of a `FileError` or a `RangeError` (a failed allocation). */
export function runWithFileName<T>(name: string | undefined, reader: () => T): T {
  try {
    return reader();
  } catch (error) {
    if (!(error instanceof FileError || error instanceof RangeError)) throw error;
    throw new Error(escapeControlCharacters(name ? `${name}: ${error.message}` : error.message));
  }
}

/** Escapes control and bidirectional formatting characters as \uXXXX, so that a terminal does not interpret them. */
export const escapeControlCharacters = (text: string): string =>
  text.replace(
    /(?!\n)[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** Quotes and escapes `text` for an error message, truncated to 40 characters. */
export const quoteText = (text: string): string =>
  escapeControlCharacters(JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text));

export const toDataView = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

const MAX_ENTRIES = 2 ** 29;
export const MAX_ROWS = 2 ** 24;

/** Throws if a declared size exceeds MAX_ROWS or MAX_ENTRIES. Call it before allocating. */
export function checkSize(rows: number, columns: number, entryCount: number, line?: number): void {
  if (Math.max(rows, columns) > MAX_ROWS)
    throwFileError(`${rows} × ${columns} is too large: the limit is ${MAX_ROWS} rows or columns`, line);
  if (entryCount > MAX_ENTRIES) throwFileError(`${entryCount} entries exceed the limit of ${MAX_ENTRIES}`, line);
}

/** Builds a CSR matrix from the entries that `emitEntries` adds, in any order. `emitEntries` is called twice. */
export function compressRows(
  rows: number,
  columns: number,
  emitEntries: Parameters<typeof assembleMatrix>[1],
): SparseFile {
  const { starts, indices, values } = assembleMatrix(
    { name: "", rowCount: rows, columnCount: columns, form: "sparse" },
    emitEntries,
  ) as SparseSource;
  return {
    rows,
    columns,
    rowStart: starts as Int32Array,
    columnIndex: indices as Int32Array,
    values: values as Float64Array,
  };
}
