// Text decoding, line splitting and number parsing, for any supported encoding and line ending.
import { analyse } from "chardet";
import { MAX_ROWS, quoteText, throwFileError } from "./result";

/** Text is decoded in chunks, since a file may exceed the maximum string length. */
const CHUNK_BYTES = 2 ** 20;
const MAX_LINE_LENGTH = 2 ** 28;
const SAMPLE_BYTES = 4096;
/** chardet's confidence in UTF-8 for plain ASCII. Any evidence of a Unicode encoding scores higher. */
const BASELINE_CONFIDENCE = 10;
/** chardet recognises UTF-16 from this many leading bytes. */
const HEAD_BYTES = 30;

/** If `isPrefix`, `bytes` may end inside a character. */
export function* decodeChunks(bytes: Uint8Array, isPrefix = false): Generator<string> {
  // The sample is the head of the file and the text from the first non-ASCII byte. All legacy code pages are decoded as
  // windows-1252: a table has too little text to distinguish them, and they all encode numbers identically.
  const nonAsciiOffset = Math.max(
    HEAD_BYTES,
    bytes.findIndex((byte) => byte > 127),
  );
  const sample = Uint8Array.of(
    ...bytes.subarray(0, HEAD_BYTES),
    ...bytes.subarray(nonAsciiOffset, nonAsciiOffset + SAMPLE_BYTES),
  );
  const encoding =
    analyse(sample).find(({ name, confidence }) => /^UTF-(8|16)/.test(name) && confidence > BASELINE_CONFIDENCE)
      ?.name ?? "windows-1252";
  const decoder = new TextDecoder(encoding, { fatal: true });
  for (let start = 0; start < bytes.length; start += CHUNK_BYTES) {
    const end = start + CHUNK_BYTES;
    let text: string;
    try {
      text = decoder.decode(bytes.subarray(start, end), { stream: isPrefix || end < bytes.length });
    } catch {
      throwFileError(`the file is not valid ${encoding}: it is truncated, binary, or mixes encodings`);
    }
    if (text.includes("\0"))
      throwFileError("the file is binary, in no known format; save it as .npy, Matrix Market or CSV");
    yield text;
  }
}

/** Yields each line without its terminator. */
export function* readLines(bytes: Uint8Array): Generator<string, void> {
  let partialLine = "";
  let followsCarriageReturn = false;
  for (const chunk of decodeChunks(bytes)) {
    const lines = (followsCarriageReturn && chunk[0] === "\n" ? chunk.slice(1) : chunk).split(/\r\n|\r|\n/);
    followsCarriageReturn = chunk.endsWith("\r");
    lines[0] = partialLine + lines[0];
    if (lines[0].length > MAX_LINE_LENGTH)
      throwFileError(`a line is longer than the limit of ${MAX_LINE_LENGTH} characters`);
    partialLine = lines.pop() as string;
    yield* lines;
  }
  // DOS programs end a file with Ctrl-Z.
  yield partialLine.endsWith("\x1a") ? partialLine.slice(0, -1) : partialLine;
}

/** `text.split(delimiter)`, but throws if the field count exceeds the column limit. */
export function splitFields(text: string, delimiter: string | RegExp): string[] {
  const fields = text.split(delimiter, MAX_ROWS + 3);
  return fields.length < MAX_ROWS + 3 ? fields : throwFileError(`a line has more cells than the limit of ${MAX_ROWS}`);
}

export const splitOnWhitespace = (text: string): string[] => splitFields(text.trim(), /\s+/);

const DECIMAL_PATTERN = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?$/;

/**
 * Parses a number with a decimal point, including Fortran D exponents and Unicode minus signs. Returns NaN if invalid.
 */
export function parseNumber(text: string): number {
  if (DECIMAL_PATTERN.test(text)) return toFiniteOrNaN(Number(text));
  const normalized = text
    .normalize("NFKC")
    .replace(/[−–]/g, "-")
    .replace(/[dD](?=[+-]?\d+$)/, "e");
  if (/^[+-]?(inf|infinity|∞)$/i.test(normalized)) return normalized[0] === "-" ? -Infinity : Infinity;
  return DECIMAL_PATTERN.test(normalized) ? toFiniteOrNaN(Number(normalized)) : Number.NaN;
}

const toFiniteOrNaN = (value: number): number => (Number.isFinite(value) ? value : Number.NaN);

/** Throws a `FileError` that states why `text` is not a valid number. */
export function throwInvalidNumber(text: string, line: number, locationPrefix = ""): never {
  if (text === "") throwFileError(`${locationPrefix}the cell is empty; write 0 if it is zero`, line);
  if (/[\d.][ij]\)?$/.test(text))
    throwFileError(`${locationPrefix}${quoteText(text)} is complex, and only real numbers can be read`, line);
  return throwFileError(
    `${locationPrefix}${quoteText(text)} is ${DECIMAL_PATTERN.test(text) ? "too large for a float64" : "not a number"}`,
    line,
  );
}
