// The Matrix Market exchange format: Boisvert, Pozo and Remington, NIST report 5935 (1996).

import { checkSize, compressRows, type MatrixFile, quoteText, throwFileError } from "./result";
import { parseNumber, readLines, splitOnWhitespace, throwInvalidNumber } from "./text";

const BANNER_KEYWORDS = {
  object: ["matrix", "vector"],
  format: ["coordinate", "array"],
  field: ["real", "double", "integer", "unsigned-integer", "pattern"],
  symmetry: ["general", "symmetric", "skew-symmetric", "hermitian"],
};

/** Reads lines as whitespace-separated fields, skipping comments and blank lines. */
class LineCursor {
  line = 0;
  private readonly lines: Generator<string, void>;

  constructor(bytes: Uint8Array) {
    this.lines = readLines(bytes);
  }

  readFields(includeComments = false): string[] | undefined {
    for (let next = this.lines.next(); !next.done; next = this.lines.next()) {
      this.line++;
      const text = next.value.trim();
      if (text !== "" && (includeComments || text[0] !== "%")) return splitOnWhitespace(text);
    }
    return undefined;
  }

  /** Reads the next line, and throws unless it has `fieldCount` fields. */
  expectFields(fieldCount: number, description: string): string[] {
    const tokens =
      this.readFields() ?? throwFileError(`the file is truncated: it ends before ${description}`, this.line);
    return tokens.length === fieldCount
      ? tokens
      : throwFileError(
          `expected ${fieldCount} number${fieldCount > 1 ? "s" : ""} for ${description}, but found ${tokens.length}`,
          this.line,
        );
  }

  parseInteger(token: string, description: string, min: number, max = Infinity): number {
    const value = /^\+?\d+$/.test(token) ? Number(token) : -1;
    if (value >= min && value <= max) return value;
    return throwFileError(
      `${description} is ${quoteText(token)}, but must be ${max < Infinity ? `an integer from ${min} to ${max}` : "a non-negative integer"}`,
      this.line,
    );
  }

  parseValue(token: string, field: string): number {
    const value = parseNumber(token);
    if (Number.isNaN(value)) throwInvalidNumber(token, this.line);
    return field.endsWith("integer") && !Number.isInteger(value)
      ? throwFileError(`${quoteText(token)} is not an integer, but the banner declares the field "${field}"`, this.line)
      : value;
  }
}

interface Header {
  isVector: boolean;
  isSparse: boolean;
  field: string;
  /** s in A[j][i] = s·A[i][j]: 1 if symmetric, −1 if skew-symmetric; 0 for a general matrix. */
  symmetrySign: number;
  rows: number;
  columns: number;
  entryCount: number;
}

function readHeader(cursor: LineCursor): Header {
  const [banner, ...tokens] = (cursor.readFields(true) ?? []).map((token) => token.toLowerCase());
  if (!/^%%?matrixmarket$/.test(banner) || tokens.length !== 4)
    throwFileError('the banner must have the form "%%MatrixMarket matrix coordinate real general"', cursor.line);
  const [object, format, field, symmetry] = tokens;
  if (field === "complex") throwFileError("the field is complex, and only real matrices can be read", cursor.line);
  Object.entries(BANNER_KEYWORDS).forEach(([qualifier, allowed], k) => {
    if (!allowed.includes(tokens[k]))
      throwFileError(
        `the ${qualifier} is ${quoteText(tokens[k])}, but must be one of ${allowed.join(", ")}`,
        cursor.line,
      );
  });
  const [isVector, isSparse] = [object === "vector", format === "coordinate"];
  const symmetrySign = symmetry === "general" ? 0 : symmetry === "skew-symmetric" ? -1 : 1;
  if (field === "pattern" && !isSparse)
    throwFileError('the field "pattern" requires the format "coordinate"', cursor.line);
  if (isVector && symmetrySign) throwFileError(`a vector cannot be ${symmetry}`, cursor.line);

  const sizes = cursor
    .expectFields((isVector ? 1 : 2) + Number(isSparse), "the size")
    .map((token) => cursor.parseInteger(token, "a size", 0));
  const [rows, columns] = isVector ? [sizes[0], 1] : sizes;
  if (symmetrySign && rows !== columns)
    throwFileError(`a ${symmetry} matrix must be square, but this is ${rows} × ${columns}`, cursor.line);
  const entryCount = isSparse
    ? sizes[sizes.length - 1]
    : symmetrySign
      ? (rows * (rows + symmetrySign)) / 2
      : rows * columns;
  checkSize(rows, columns, isSparse ? entryCount * (symmetrySign ? 2 : 1) : rows * columns, cursor.line);
  return { isVector, isSparse, field, symmetrySign, rows, columns, entryCount };
}

function readArray(cursor: LineCursor, { field, symmetrySign, rows, columns, entryCount }: Header): MatrixFile {
  const data = new Float64Array(rows * columns);
  const description = `one of its ${entryCount} entries`;
  for (let j = 0; j < columns; j++)
    for (let i = symmetrySign ? j + Number(symmetrySign < 0) : 0; i < rows; i++) {
      const value = cursor.parseValue(cursor.expectFields(1, description)[0], field);
      if (symmetrySign) data[i * rows + j] = symmetrySign * value + 0;
      data[j * rows + i] = value;
    }
  return { rows, columns, data, order: "column" };
}

function readCoordinates(
  cursor: LineCursor,
  { isVector, field, symmetrySign, rows, columns, entryCount }: Header,
): MatrixFile {
  const [rowIndices, columnIndices, values] = [
    new Int32Array(entryCount),
    new Int32Array(entryCount),
    new Float64Array(entryCount),
  ];
  const indexCount = isVector ? 1 : 2;
  const description = `one of its ${entryCount} entries`;
  let triangleSign = 0;
  for (let k = 0; k < entryCount; k++) {
    const tokens = cursor.expectFields(indexCount + Number(field !== "pattern"), description);
    rowIndices[k] = cursor.parseInteger(tokens[0], "the row", 1, rows) - 1;
    columnIndices[k] = isVector ? 0 : cursor.parseInteger(tokens[1], "the column", 1, columns) - 1;
    values[k] = field === "pattern" ? 1 : cursor.parseValue(tokens[indexCount], field);
    if (!symmetrySign) continue;
    const entryTriangleSign = Math.sign(rowIndices[k] - columnIndices[k]);
    if (entryTriangleSign === 0 && symmetrySign < 0 && values[k] !== 0)
      throwFileError("a skew-symmetric matrix has an entry on its diagonal", cursor.line);
    if (entryTriangleSign * triangleSign < 0)
      throwFileError(
        'a symmetric file must list one triangle, but this one has entries in both; declare it "general"',
        cursor.line,
      );
    triangleSign ||= entryTriangleSign;
  }
  return compressRows(rows, columns, (add) => {
    for (let k = 0; k < entryCount; k++) {
      add(rowIndices[k], columnIndices[k], values[k]);
      if (symmetrySign && rowIndices[k] !== columnIndices[k])
        add(columnIndices[k], rowIndices[k], symmetrySign * values[k]);
    }
  });
}

export function readMatrixMarket(bytes: Uint8Array): MatrixFile {
  const cursor = new LineCursor(bytes);
  const header = readHeader(cursor);
  // Each entry occupies at least 2 bytes, so this check keeps the allocation proportional to the file size.
  if (2 * header.entryCount > bytes.length)
    throwFileError(`the file is truncated: it is too short for its ${header.entryCount} entries`, cursor.line);
  const matrix = header.isSparse ? readCoordinates(cursor, header) : readArray(cursor, header);
  if (cursor.readFields())
    throwFileError(`there are more entries than the ${header.entryCount} that the file declares`, cursor.line);
  return matrix;
}
