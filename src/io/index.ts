// Public readers for matrix, vector and program files. docs/files.md lists the formats and the limits.

import { rejectPermutedColumns } from "./labels";
import type { ProgramFile } from "./program";
import { parseMatrix, parseProgram, parseVector, toDecompressedBytes } from "./read";
import type { MatrixFile } from "./result";
import { runWithFileName } from "./result";

export type { ProgramFile } from "./program";
export type { DenseFile, MatrixFile, SparseFile } from "./result";

/**
 * Reads a matrix in Matrix Market, NumPy .npy or .npz, JSON, Octave text or delimited text format, optionally gzipped.
 * The format is detected from the content. A sparse file gives a sparse matrix. `name` is used only in error messages.
 */
export function readMatrix(bytes: ArrayBuffer | ArrayBufferView, name?: string): MatrixFile {
  return runWithFileName(name, () => parseMatrix(toDecompressedBytes(bytes), { onLabels: rejectPermutedColumns }));
}

/** Reads a single row or column, in any format that `readMatrix` supports. */
export function readVector(bytes: ArrayBuffer | ArrayBufferView, name?: string): Float64Array {
  return runWithFileName(name, () => parseVector(toDecompressedBytes(bytes)));
}

/**
 * Reads a linear or quadratic program in CPLEX LP, MPS or QPS format, from a string or from optionally gzipped bytes.
 */
export function readProgram(content: string | ArrayBuffer | ArrayBufferView, name?: string): ProgramFile {
  const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
  return runWithFileName(name, () => parseProgram(toDecompressedBytes(bytes)));
}
