// Delimiter detection, cell splitting and number parsing for tables.

import { checkSize, quoteText, throwFileError } from "../result";
import { parseNumber, splitFields, splitOnWhitespace, throwInvalidNumber } from "../text";

/** " " matches any run of whitespace. */
export type Delimiter = string;

/** Splits a line into trimmed, unquoted cells, and drops trailing empty cells. */
export function splitCells(text: string, delimiter: Delimiter): string[] {
  const isWhitespaceDelimited = delimiter === " ";
  let cells: string[];
  if (!text.includes('"')) cells = isWhitespaceDelimited ? splitOnWhitespace(text) : splitFields(text, delimiter);
  else {
    cells = [""];
    splitFields(text, '"').forEach((segment, k) => {
      const fragments =
        k % 2
          ? [segment]
          : splitFields(
              isWhitespaceDelimited && k === 0 ? segment.trimStart() : segment,
              isWhitespaceDelimited ? /\s+/ : delimiter,
            );
      cells[cells.length - 1] += fragments[0];
      for (let p = 1; p < fragments.length; p++) cells.push(fragments[p]);
      checkSize(1, cells.length - 2, 0);
    });
  }
  for (let j = 0; j < cells.length; j++) cells[j] = cells[j].trim();
  while (cells.at(-1) === "") cells.pop();
  return cells;
}

/** Strips a percent sign and accounting parentheses, which denote a negative number, from `cell`. */
function stripNumberFormatting(cell: string): { numberText: string; sign: number; isPercent: boolean } {
  const isParenthesized = /^\([\d.][^()]*\)%?$/.test(cell);
  const inner = isParenthesized ? cell.replace(/[()]/g, "") : cell;
  const isPercent = inner.endsWith("%");
  return { numberText: isPercent ? inner.slice(0, -1).trimEnd() : inner, sign: isParenthesized ? -1 : 1, isPercent };
}

/** Decrements the decimal exponent by 2, since a division would round twice: 1.1% must equal the literal 0.011. */
function divideBy100(value: number): number {
  const [digits, exponent] = value.toExponential().split("e");
  return exponent ? Number(`${digits}e${Number(exponent) - 2}`) : value;
}

export const isNumber = (cell: string): boolean =>
  !Number.isNaN(parseNumber(stripNumberFormatting(cell).numberText.replace(",", ".")));

/**
 * Whether `cell` looks like data, including missing-value markers and malformed numbers. Such a cell is never a label.
 */
export function isValue(cell: string): boolean {
  if (/^(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{4})([T ][\d:.]+Z?)?$/.test(cell)) return false;
  const isMissingValue = /^(nan|n\/?a|null|none|[-?.]|#(n\/a|div\/0!|value!|ref!|name\?|num!|null!))$/i.test(cell);
  return isMissingValue || isNumber(cell) || /^[\s([+\-−$€£.,]*\d[\d\s.,'’+\-−/()[\]%$€£eEij]*$/.test(cell);
}

/** Detects the delimiter of the `sample` lines. The fallback minimises the number of digits in non-numeric cells. */
export function detectDelimiter(sample: string[]): Delimiter {
  const countUnparsedDigits = (delimiter: Delimiter): number =>
    sample.reduce(
      (sum, text) =>
        sum +
        splitCells(text, delimiter)
          .filter((cell) => !isNumber(cell))
          .join("")
          .replace(/\D/g, "").length,
      0,
    );
  // ";" and "|" never occur in a number, so one that occurs in both of the last two lines is the delimiter.
  const unquotedLines = sample.map((text) => text.trim().replace(/"[^"]*"/g, "x"));
  const unambiguousDelimiter = [";", "|"].find((delimiter) =>
    unquotedLines.slice(-2).every((text) => text.includes(delimiter)),
  );
  if (unambiguousDelimiter) return unambiguousDelimiter;
  const candidates = ["\t", ";", ","].filter((delimiter) => unquotedLines.some((text) => text.includes(delimiter)));
  // Next, prefer a delimiter that gives a text header and the last line the same number of cells.
  const headerDelimiter = candidates.find((delimiter) => {
    const rows = sample.map((text) => splitCells(text, delimiter));
    const lastRow = rows[rows.length - 1];
    return (
      lastRow.length > 1 &&
      lastRow.slice(1).every(isNumber) &&
      rows.some(
        (cells) => cells.length === lastRow.length && !cells.some(isValue) && !cells.some((cell) => /\d\s/.test(cell)),
      )
    );
  });
  if (headerDelimiter) return headerDelimiter;
  const best = [...candidates, " "].reduce((best, delimiter) =>
    countUnparsedDigits(delimiter) < countUnparsedDigits(best) ? delimiter : best,
  );
  // Runs of tabs are column alignment, so treat them as whitespace.
  return best === "\t" &&
    unquotedLines.every((text) => !/^\t|[^\t]\t[^\t]/.test(text)) &&
    countUnparsedDigits(" ") === countUnparsedDigits("\t")
    ? " "
    : best;
}

const GROUPED_NUMBER_PATTERN = /^([+\-−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\2\d{3})*)(?:([.,])(\d+))?$/;

/** Parses numeric cells, and rejects a file whose decimal mark (comma or point) is ambiguous. */
export class NumberReader {
  private firstDecimalMark: { mark: string; line: number } | undefined;
  /** The first cell such as "1,234". It is an error unless `isCommaDecimal` is true at the end of the file. */
  private ambiguousCell: { cell: string; line: number } | undefined;
  private isCommaDecimal: boolean;

  constructor(delimiter: Delimiter) {
    this.isCommaDecimal = delimiter === ";";
  }

  read(cell: string, line: number, column: number): number {
    if (!cell.endsWith("%") && !cell.endsWith(")")) return this.parseUnformatted(cell, line, column);
    const { numberText, sign, isPercent } = stripNumberFormatting(cell);
    const value = sign * this.parseUnformatted(numberText || cell, line, column);
    return isPercent ? divideBy100(value) : value;
  }

  private parseUnformatted(cell: string, line: number, column: number): number {
    let value = parseNumber(cell);
    if (!Number.isNaN(value)) {
      if (this.firstDecimalMark?.mark !== "." && cell.includes(".")) this.recordDecimalMark(".", cell, line);
      return value;
    }
    value = parseNumber(cell.replace(",", "."));
    const groupedMatch = GROUPED_NUMBER_PATTERN.exec(cell);
    if (!Number.isNaN(value)) {
      this.recordDecimalMark(",", cell, line);
      if (groupedMatch) this.ambiguousCell ??= { cell, line };
      else this.isCommaDecimal = true;
      return value;
    }
    if (!groupedMatch || groupedMatch[2] === groupedMatch[3])
      return throwInvalidNumber(cell, line, `column ${column}: `);
    const [, integerPart, separator, mark, fraction = "0"] = groupedMatch;
    const impliedMark = mark ?? { ".": ",", ",": "." }[separator];
    if (impliedMark) this.recordDecimalMark(impliedMark, cell, line);
    this.isCommaDecimal ||= impliedMark === ",";
    return parseNumber(`${integerPart.replaceAll(separator, "")}.${fraction}`);
  }

  private recordDecimalMark(mark: string, cell: string, line: number): void {
    this.firstDecimalMark ??= { mark, line };
    if (this.firstDecimalMark.mark !== mark)
      throwFileError(
        `${quoteText(cell)} is ambiguous, as line ${this.firstDecimalMark.line} has "${this.firstDecimalMark.mark}" in a number; use one decimal mark, and no thousands separator`,
        line,
      );
  }

  checkAmbiguity(): void {
    if (this.ambiguousCell && !this.isCommaDecimal)
      throwFileError(
        `${quoteText(this.ambiguousCell.cell)} is ambiguous: its comma may be a decimal mark or a thousands separator; use a decimal point, and no thousands separator`,
        this.ambiguousCell.line,
      );
  }
}
