import { checkSize, MAX_ROWS, throwFileError } from "../result";
import { readLines, splitFields } from "../text";

// Streams the non-empty lines of a table. The file is read in two passes, so memory does not grow with the line count.

export interface Line {
  lineNumber: number;
  text: string;
  isComment: boolean;
}

/** The result of the first pass. */
export interface TableScan {
  /** The leading lines. `head`, `tail` and `lineCount` all exclude comments. */
  head: Line[];
  tail: Line[];
  lineCount: number;
  /** The delimiter from a "sep=" line, if any. */
  declaredDelimiter: string | undefined;
}

const MAX_HEAD_LINES = 200;
const MAX_TAIL_LINES = 6;
/** `head` stops growing at this many characters, once it has MAX_TAIL_LINES lines. */
const MAX_HEAD_CHARACTERS = 2 ** 22;
const MAX_QUOTED_LINES = 1000;

const COMMENT_PATTERN = /^\s*"?(#(?!N\/A|DIV\/0|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|\/\/|```)/;
const SEPARATOR_PATTERN = /^"?sep=(.)"?[,;\t]*$/i;

export function* readTableLines(bytes: Uint8Array): Generator<Line, void> {
  let lineNumber = 0;
  let pendingLine: Line | undefined;
  for (const text of readLines(bytes)) {
    if (++lineNumber > 2 * MAX_ROWS) throwFileError(`the file has more lines than the limit of ${2 * MAX_ROWS}`);
    // pandas writes a missing value in a single column as "", so that line is not skipped as empty.
    if (!pendingLine && !/[^\s,;"]|^""$/.test(text)) continue;
    const line = pendingLine ?? {
      lineNumber,
      text,
      isComment: COMMENT_PATTERN.test(text) || SEPARATOR_PATTERN.test(text),
    };
    if (pendingLine) pendingLine.text += ` ${text}`;
    // A quoted cell may span several lines.
    const togglesQuote =
      text.includes('"') && (pendingLine || /(^|[,;\t ])"/.test(text)) && splitFields(text, '"').length % 2 === 0;
    if (togglesQuote && !line.isComment) pendingLine = pendingLine ? undefined : line;
    if (!pendingLine) yield line;
    else if (lineNumber > pendingLine.lineNumber + MAX_QUOTED_LINES) break;
  }
  if (pendingLine) throwFileError("unterminated quoted cell", pendingLine.lineNumber);
}

export function scanTable(bytes: Uint8Array): TableScan {
  const scan: TableScan = { head: [], tail: [], lineCount: 0, declaredDelimiter: undefined };
  let characterCount = 0;
  for (const line of readTableLines(bytes)) {
    if (scan.lineCount === 0) scan.declaredDelimiter ??= SEPARATOR_PATTERN.exec(line.text)?.[1];
    if (line.isComment) continue;
    if (scan.lineCount < MAX_HEAD_LINES && (characterCount < MAX_HEAD_CHARACTERS || scan.lineCount < MAX_TAIL_LINES))
      scan.head.push(line);
    characterCount += line.text.length;
    scan.tail[scan.lineCount++ % MAX_TAIL_LINES] = line;
    checkSize(scan.lineCount - MAX_HEAD_LINES, 1, 0, line.lineNumber);
  }
  scan.tail.sort((a, b) => a.lineNumber - b.lineNumber);
  return scan.lineCount > 0 ? scan : throwFileError("the file contains no numbers");
}
