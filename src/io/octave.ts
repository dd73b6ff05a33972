import type { MatrixFile } from "./result";
import { checkSize, compressRows, quoteText, throwFileError } from "./result";
import { parseNumber, readLines, splitOnWhitespace, throwInvalidNumber } from "./text";

// Octave text format (save -text). Header comments give the type and dimensions of the data.

const RANGE_TYPE_PATTERN = /^(double_)?range$/;

function* readNumericRows(bytes: Uint8Array, fieldCount: number): Generator<[values: number[], line: number]> {
  let line = 0;
  for (const text of readLines(bytes)) {
    line++;
    if (/^\s*([#%]|$)/.test(text)) continue;
    const tokens = splitOnWhitespace(text);
    if (tokens.length !== fieldCount)
      throwFileError(`expected ${fieldCount} numbers, but found ${tokens.length}`, line);
    yield [
      tokens.map((token) => (Number.isNaN(parseNumber(token)) ? throwInvalidNumber(token, line) : parseNumber(token))),
      line,
    ];
  }
}

/**
 * Returns the length of base:increment:limit. Like Octave (liboctave/array/Range.cc), it includes an element that passes
 * `limit` by a relative 3ε, measured in either the step count or the element's value.
 */
function computeRangeLength(base: number, limit: number, increment: number): number {
  const stepCount = (limit - base) / increment;
  if (!(stepCount >= 0)) return 0;
  const nearestCount = Math.round(stepCount);
  const isClose = (a: number, b: number): boolean =>
    Math.abs(a - b) < 3 * Number.EPSILON * Math.max(Math.abs(a), Math.abs(b));
  const reachesLimit = isClose(stepCount + 1, nearestCount + 1) || isClose(base + nearestCount * increment, limit);
  return (reachesLimit ? nearestCount : Math.floor(stepCount)) + 1;
}

function readRange(bytes: Uint8Array): MatrixFile {
  const [first, second] = readNumericRows(bytes, 3);
  const [[base, limit, increment], line] = first ?? throwFileError("the file is truncated: it ends before the range");
  if (second) throwFileError("a range has one line of numbers, but this is a second", second[1]);
  // With a zero increment, Octave saves the length in place of the limit.
  const columns = increment === 0 ? limit : computeRangeLength(base, limit, increment);
  checkSize(1, columns, columns, line);
  if (!Number.isInteger(columns) || columns < 0) throwFileError(`the range's length is ${columns}`, line);
  const data = new Float64Array(columns).map((_, k) => (k === 0 ? base : base + k * increment));
  if ((data[columns - 1] - limit) * increment > 0) data[columns - 1] = limit;
  return { rows: 1, columns, order: "row", data };
}

function readFullMatrix(bytes: Uint8Array, rows: number, columns: number): MatrixFile {
  checkSize(rows, columns, rows * columns);
  // Each entry occupies at least 1 byte, so capping at bytes.length bounds the allocation for a truncated file.
  const data = new Float64Array(Math.min(rows * columns, bytes.length));
  let rowCount = 0;
  for (const [values, line] of readNumericRows(bytes, columns)) {
    if (rowCount === rows) throwFileError(`there are more rows than the ${rows} that the file declares`, line);
    data.set(values, columns * rowCount++);
  }
  if (rowCount < rows && columns > 0) throwFileError(`the file is truncated: it has ${rowCount} of its ${rows} rows`);
  return { rows, columns, order: "row", data };
}

/** Reads a scalar, a range, or a full, sparse or diagonal matrix. */
export function readOctave(bytes: Uint8Array): MatrixFile {
  const fields = new Map<string, string>();
  let line = 0;
  for (const text of readLines(bytes)) {
    line++;
    const [, key, value] = /^[#%] (name|type|rows|columns|nnz|ndims): (.*)/.exec(text) ?? [];
    if (key === "name" && fields.has(key))
      throwFileError("a second variable starts here; save the matrix in its own file", line);
    if (key) fields.set(key, value.trim().replace(/^global /, ""));
  }
  const type = fields.get("type") ?? "";
  if (RANGE_TYPE_PATTERN.test(type)) return readRange(bytes);
  if (/^(float )?scalar$|^bool$/.test(type)) return readFullMatrix(bytes, 1, 1);
  const isFull = /^(float )?matrix$/.test(type) && !fields.has("ndims");
  const isSparse = /^sparse (bool )?matrix$/.test(type);
  if (!isFull && !isSparse && !/^(float )?diagonal matrix$/.test(type))
    throwFileError(
      `Octave's ${quoteText(type)} cannot be read in this form; save double(full(A)), with two dimensions`,
    );
  const parseSizeField = (key: string): number =>
    /^\d+$/.test(fields.get(key) ?? "") ? Number(fields.get(key)) : throwFileError(`the header has no valid "${key}"`);
  const [rows, columns] = [parseSizeField("rows"), parseSizeField("columns")];
  if (isFull) return readFullMatrix(bytes, rows, columns);
  const entryCount = isSparse ? parseSizeField("nnz") : Math.min(rows, columns);
  checkSize(rows, columns, entryCount);
  return compressRows(rows, columns, (add) => {
    let k = 0;
    for (const [numbers, lineNumber] of readNumericRows(bytes, isSparse ? 3 : 1)) {
      if (++k > entryCount)
        throwFileError(`there are more entries than the ${entryCount} that the file declares`, lineNumber);
      const [i, j, value] = isSparse ? numbers : [k, k, numbers[0]];
      if (!(Number.isInteger(i) && Number.isInteger(j) && i >= 1 && j >= 1 && i <= rows && j <= columns))
        throwFileError(`(${i}, ${j}) is outside the ${rows} × ${columns} matrix`, lineNumber);
      add(i - 1, j - 1, value);
    }
    if (k < entryCount) throwFileError(`the file is truncated: it has ${k} of its ${entryCount} entries`);
  });
}
