import { decompressGzip } from "./archives";
import { readJson } from "./json";
import { readLp } from "./lp";
import { readMatrixMarket } from "./matrix-market";
import { readMps } from "./mps";
import { NPY_MAGIC, parseNpy, toDenseFile } from "./npy";
import { readNpz } from "./npz";
import { readOctave } from "./octave";
import type { ProgramFile } from "./program";
import type { ArrayKind, MatrixFile, TableListener } from "./result";
import { throwFileError } from "./result";
import { readTable } from "./table";
import { decodeChunks } from "./text";
import { rejectUnsupportedFormat } from "./unsupported-formats";

// Detects a file's format from its content, and dispatches to that format's reader.

const readMagic = (bytes: Uint8Array): string => String.fromCharCode(...bytes.subarray(0, 8));
const isGzip = (bytes: Uint8Array): boolean => readMagic(bytes).startsWith("\x1f\x8b");
const isNumpy = (bytes: Uint8Array): boolean =>
  [NPY_MAGIC, "PK\x03\x04"].some((magic) => readMagic(bytes).startsWith(magic));
const decodePrefix = (bytes: Uint8Array, length: number): string =>
  [...decodeChunks(bytes.subarray(0, length), true)].join("").replace(/\r\n?/g, "\n").trimStart();

/** Returns the bytes of `input`, decompressed if gzipped. Throws for a recognised but unsupported format. */
export function toDecompressedBytes(input: ArrayBuffer | ArrayBufferView): Uint8Array {
  const isView = ArrayBuffer.isView(input);
  if (!isView && typeof input?.byteLength !== "number")
    throw new TypeError("the file content must be a Uint8Array or an ArrayBuffer");
  const inputBytes = isView ? new Uint8Array(input.buffer, input.byteOffset, input.byteLength) : new Uint8Array(input);
  const bytes = isGzip(inputBytes) ? decompressGzip(inputBytes) : inputBytes;
  if (isGzip(bytes)) throwFileError("the file is gzipped twice");
  if (!isNumpy(bytes)) rejectUnsupportedFormat(bytes);
  return bytes;
}

const isMps = (prefix: string): boolean => /^[ \t]*ROWS[ \t]*\n([ \t]*(\*.*)?\n)*[ \t]*[NELG][ \t]+\S/im.test(prefix);
const stripLpComments = (prefix: string): string => prefix.replace(/\\.*|\/\*[\s\S]*?(\*\/|$)/g, "").trimStart();
const LP_SENSE_PATTERN = /^(min|max)(imi[sz]e|imum)?([\s:+[-]|$)/i;

/** Detects MPS or LP content. A table header may be "min max", so LP also requires a section keyword or a relation. */
export function isProgram(bytes: Uint8Array): boolean {
  const prefix = isNumpy(bytes) ? "" : decodePrefix(bytes, 2 ** 16);
  const lpText = stripLpComments(prefix);
  return (
    isMps(prefix) ||
    (LP_SENSE_PATTERN.test(lpText) && /^[ \t]*(subject +to|such +that|s\.?t\.?|bounds|end)(\s|$)|[<>]=/im.test(lpText))
  );
}

export function parseProgram(bytes: Uint8Array): ProgramFile {
  const prefix = decodePrefix(bytes, 2 ** 16);
  if (prefix === "" && bytes.length <= 2 ** 16) throwFileError("the file is empty");
  const isLp =
    /^(\\|\/[*/]|s\.?t\.?\s)/i.test(prefix) || LP_SENSE_PATTERN.test(prefix) || /^[ \t]*subject +to\b/im.test(prefix);
  return isLp && !isMps(prefix) ? readLp(bytes) : readMps(bytes);
}

function parseDetectedFormat(
  bytes: Uint8Array,
  expectedKind: ArrayKind,
  listener: TableListener | undefined,
): MatrixFile {
  if (isNumpy(bytes)) return bytes[0] === 0x93 ? toDenseFile(parseNpy(bytes)) : readNpz(bytes, expectedKind);
  if (isProgram(bytes))
    throwFileError(
      "this is a program in MPS or LP format, not a matrix; pass it to readProgram, or as the command's only file",
    );
  const prefix = decodePrefix(bytes, 4096);
  // Also match a malformed banner, which `readTable` would otherwise skip as a comment.
  if (
    /^%.*(matrix\s?market|matrix (coordinate|array) \w+ [\w-]+\s*$)/im.test(prefix.split("\n")[0]) ||
    /%%MatrixMarket/i.test(prefix)
  )
    return readMatrixMarket(bytes);
  if (/^(\{|\[\s*([[\]\d"-]|null|NaN|$))/.test(prefix)) return readJson(bytes);
  return /^[#%] name: .*\n[#%] type: /m.test(prefix) ? readOctave(bytes) : readTable(bytes, expectedKind, listener);
}

export function parseMatrix(
  bytes: Uint8Array,
  listener?: TableListener,
  expectedKind: ArrayKind = "matrix",
): MatrixFile {
  const file = parseDetectedFormat(bytes, expectedKind, listener);
  return file.rows * file.columns > 0 ? file : throwFileError("the file contains no numbers");
}

export function parseVector(bytes: Uint8Array, listener?: TableListener): Float64Array {
  const file = parseMatrix(bytes, listener, "vector");
  const { rows, columns } = file;
  if (rows > 1 && columns > 1)
    throwFileError(`the file contains a ${rows} × ${columns} matrix, but a vector must be one row or one column`);
  if ("data" in file) return file.data;
  const vector = new Float64Array(rows * columns);
  for (let i = 0; i < rows; i++)
    for (let k = file.rowStart[i]; k < file.rowStart[i + 1]; k++) vector[i + file.columnIndex[k]] += file.values[k];
  return vector;
}
