import { throwFileError } from "../result";
import type { Delimiter } from "./cells";
import { isNumber, isValue, splitCells } from "./cells";
import type { Line, TableScan } from "./lines";

// Detects the titles, headers and row labels of a table. A line or column is skipped only if it cannot be data; an
// ambiguous one raises an error with its line number.

export interface TableLayout {
  /** The title and header lines above the data. */
  headerLines: Line[];
  /** The header's cells above the data columns, for each header line that has one per column. */
  columnLabels: string[][];
  /** Number of leading columns that are empty in every row. */
  emptyColumnCount: number;
  /** 1 if the first non-empty column contains row labels, otherwise 0. */
  labelColumnCount: number;
  /** Whether the header identifies that column as an index, so that its labels may be numeric. */
  allowsNumericLabels: boolean;
  columnCount: number;
  /** Whether text to the right of the data columns is skipped as notes. */
  hasNotes: boolean;
}

/** Whether `cells` are the consecutive integers `first`, `first` + 1, … */
const isConsecutiveFrom = (first: number, cells: string[]): boolean =>
  cells.every((cell, k) => cell === String(first + k));
export const isIndexSequence = (cells: string[]): boolean => isConsecutiveFrom(0, cells) || isConsecutiveFrom(1, cells);
const isYearSequence = (cells: string[]): boolean =>
  cells.length > 1 && /^(19|20)\d\d$/.test(cells[0]) && isConsecutiveFrom(Number(cells[0]), cells);

export const isLabel = (cell = ""): boolean => cell !== "" && !isValue(cell);

/** Whether `cell` is a number with surrounding text, such as "about 4", "< 0.1" or "12 kg". */
const isAnnotatedNumber = (cell: string): boolean =>
  /^(about|approx\.?|ca?\.|[~≈<>≤≥]=?)\s*[-+]?\.?\d|^[-+]?\d+([.,]\d|\s|[*?])|\s[-+]?\d+\.\d+$/i.test(cell);

export const isNote = (cell: string): boolean => cell === "" || (isLabel(cell) && !isAnnotatedNumber(cell));

/** Returns the index of the first notes column, if all data rows end their values there and some continue with text. */
function findNotesColumn(rows: string[][]): number | undefined {
  const findValuesEnd = (cells: string[]): number => {
    const first = cells.findIndex(isValue);
    const end = cells.findIndex((cell, j) => j > first && !isValue(cell));
    return first < 0 ? 0 : end < 0 ? cells.length : end;
  };
  const end = findValuesEnd(rows[rows.length - 1]);
  const dataRows = rows.slice(0, -1).filter((cells) => findValuesEnd(cells) === end);
  const hasNotes =
    dataRows.length > 1 &&
    dataRows.some((cells) => cells.length > end) &&
    rows.every((cells) => findValuesEnd(cells) <= end);
  return hasNotes && dataRows.every((cells) => cells.slice(end).every(isNote)) ? end : undefined;
}

const throwAmbiguousLine = ({ lineNumber }: Line, interpretations: string, hint: string): never =>
  throwFileError(`this line is ambiguous: it may be ${interpretations}; ${hint}`, lineNumber);

class LayoutDetector {
  private readonly emptyColumnCount: number;
  /** The cells of the lines in `scan.head`. `lastRow` is the file's last line, which is assumed to be data. */
  private readonly rows: string[][];
  private readonly lastRow: string[];
  private readonly hasRowLabels: boolean;
  private readonly hasNotes: boolean;
  private dataStart = 0;
  /** The last line above the data that has the width of a data row, or lacks only the corner cell. */
  private header: string[] | undefined;

  constructor(
    private readonly scan: TableScan,
    private readonly delimiter: Delimiter,
  ) {
    const untrimmedRows = [...scan.head, ...scan.tail.slice(-1)].map(({ text }) => splitCells(text, delimiter));
    const end = findNotesColumn(untrimmedRows) || undefined;
    const rows = untrimmedRows.map((cells) => cells.slice(0, end));
    this.hasNotes = end !== undefined;
    this.emptyColumnCount = Math.max(0, Math.min(...rows.map((cells) => cells.findIndex(Boolean))));
    this.rows = rows.map((cells) => (this.emptyColumnCount ? cells.slice(this.emptyColumnCount) : cells));
    this.lastRow = this.rows.pop() as string[];
    const hasLabel = (cells: string[]): boolean =>
      isLabel(cells[0]) && cells.length === this.lastRow.length && cells.slice(1).some(isValue);
    this.hasRowLabels = this.lastRow[0] === "" ? this.rows.some(hasLabel) : hasLabel(this.lastRow);
  }

  private getFirstColumn(startRow: number): string[] {
    return this.rows.slice(startRow).map((cells) => cells[0]);
  }

  private isHeaderLine(cells: string[], line: Line): boolean {
    const { header, hasRowLabels, lastRow } = this;
    const valueCount = cells.filter(isValue).length;
    if (valueCount === 0) {
      const [label, ...rest] = cells;
      if (cells.length === lastRow.length && (hasRowLabels ? rest : cells).every(isAnnotatedNumber)) return false;
      if (header?.length === 1 && lastRow.length === 1 && /\s[-+]?\d/.test(label)) return false;
      return !(header && header.length > 1 && hasRowLabels && rest.length === 0);
    }
    // A single cell above two columns is usually a title, so a header may still follow.
    if (header && (header.length > 1 || lastRow.length === 1)) return false;
    if (cells[0] === "") return this.isNumberedHeader(cells.slice(1), line);
    // A title may contain a number, as in "Run 3", but differs in width from a data row and has at most half as many
    // values.
    const hasFewValues = valueCount <= (lastRow.length - Number(hasRowLabels)) / 2;
    return (
      isLabel(cells[0]) &&
      cells.length !== lastRow.length &&
      hasFewValues &&
      (!hasRowLabels || cells.slice(1).some(isLabel))
    );
  }

  /** Numbers after an empty corner cell are a header if they are column indices or equal the row labels. */
  private isNumberedHeader(numbers: string[], line: Line): boolean {
    const labels = this.getFirstColumn(this.dataStart + 1);
    if (labels.length === 0 || labels.includes("")) return false;
    const matchesRowLabels =
      labels.every((label, k) => label === numbers[k]) && this.scan.lineCount - this.dataStart - 1 === numbers.length;
    const body = this.rows.slice(this.dataStart + 1).map((cells) => cells.slice(1));
    const isSymmetric = body.every((cells, i) => body.every((other, j) => cells[j] === other[i]));
    if (
      matchesRowLabels &&
      isSymmetric &&
      !isIndexSequence(numbers) &&
      !isYearSequence(numbers) &&
      numbers.every(isNumber)
    )
      throwAmbiguousLine(
        line,
        "a header, or a row whose first cell is empty",
        "fill that cell with its value, or with a text label",
      );
    if (
      matchesRowLabels ||
      (this.hasRowLabels
        ? isConsecutiveFrom(0, numbers) || isYearSequence(numbers)
        : isIndexSequence(numbers) && isIndexSequence(labels))
    )
      return true;
    return (
      this.hasRowLabels &&
      throwAmbiguousLine(line, "a header, or a row with no label", "remove it, or add a text header above it")
    );
  }

  /** Detects the output of R's write.table, which omits the header's corner cell and numbers the rows. */
  private hasRowNumbers(): boolean {
    const { header, dataStart, scan, delimiter } = this;
    if (this.hasRowLabels || !header || header.length !== this.rows[dataStart].length - 1) return false;
    const labels = this.getFirstColumn(dataStart);
    const line = scan.head[dataStart];
    if (/^\s*"/.test(line.text) && !/"\s*$/.test(line.text)) return true;
    const isQuoted = scan.head[dataStart - 1].text.includes('"') && /^\s*"/.test(line.text);
    const isRStyleHeader =
      isQuoted || (delimiter !== " " && header.length > 1) || header.every((cell) => /^(x|[VX]\d+)$/.test(cell));
    if (isRStyleHeader && isConsecutiveFrom(1, labels)) return true;
    const areDistinctIntegers = labels.every((label) => /^\d+$/.test(label)) && new Set(labels).size === labels.length;
    const isAmbiguous = isRStyleHeader ? areDistinctIntegers : labels.length > 1 && isConsecutiveFrom(1, labels);
    return (
      isAmbiguous &&
      throwAmbiguousLine(
        line,
        "data only, or start with a row index",
        "give the header a cell for each column, or remove it",
      )
    );
  }

  /** Whether the first numeric line is a header, in a table with no text header. Throws if this is ambiguous. */
  private isNumericHeader(labelColumnCount: number): boolean {
    const { scan, dataStart } = this;
    const [firstRow, ...otherRows] = this.rows.slice(dataStart).map((cells) => cells.slice(labelColumnCount));
    const [line, remainingRowCount] = [scan.head[dataStart], scan.lineCount - dataStart - 1];
    if (otherRows.length === 0) return false;
    const hint = "remove it, or add a text header above it";
    const isOnlyFirstRowMatching = (pattern: RegExp): boolean =>
      firstRow.every((cell) => pattern.test(cell)) &&
      !otherRows.some((cells) => cells.some((cell) => pattern.test(cell)));
    if (isOnlyFirstRowMatching(/%$/) || (firstRow.length > 1 && isOnlyFirstRowMatching(/^\(\d+\)$/)))
      throwAmbiguousLine(line, "a header or data", hint);
    if (labelColumnCount && isYearSequence(firstRow) && !isYearSequence(otherRows[0]))
      throwAmbiguousLine(line, "years or data", hint);
    // pandas labels unnamed columns 0, 1, 2, …, and writes an integer-valued float as "3.0".
    if (!isConsecutiveFrom(0, firstRow) || (!labelColumnCount && remainingRowCount + 1 === firstRow.length))
      return false;
    const isFloatRow = otherRows[0].every((cell) => /[.e]/i.test(cell));
    const hasPandasFloats = isFloatRow && otherRows.some((cells) => cells.some((cell) => cell.endsWith(".0")));
    if (hasPandasFloats && firstRow.length + labelColumnCount > 1) return true;
    const isAmbiguous = labelColumnCount
      ? isFloatRow || firstRow.length !== 2
      : hasPandasFloats ||
        (isFloatRow ? firstRow.length > 1 : firstRow.length > 2 && remainingRowCount === firstRow.length);
    return isAmbiguous && throwAmbiguousLine(line, "column numbers or data", "remove it, or write its 0 as 0.0");
  }

  detectLayout(): TableLayout {
    const { rows, scan, emptyColumnCount, lastRow, delimiter } = this;
    for (
      ;
      this.dataStart < rows.length && this.isHeaderLine(rows[this.dataStart], scan.head[this.dataStart]);
      this.dataStart++
    ) {
      const { length } = rows[this.dataStart];
      const matchesWidth = length >= lastRow.length - 1 && (length <= lastRow.length || delimiter !== " ");
      if (matchesWidth) this.header = rows[this.dataStart];
    }
    if (this.dataStart === rows.length)
      throwFileError(
        scan.lineCount > rows.length
          ? `the first ${rows.length} lines contain no numbers`
          : "the file contains no numbers",
      );
    const { header } = this;
    const width = Math.max(rows[this.dataStart].length, this.hasRowLabels ? lastRow.length : 0);
    const hasEmptyCorner = header?.length === width && /^(Unnamed: 0)?$/.test(header[0]);
    const hasIndexColumn = hasEmptyCorner || this.hasRowNumbers();
    const labelColumnCount = Number(
      hasIndexColumn || (this.hasRowLabels && (header !== undefined || isLabel(rows[this.dataStart][0]))),
    );
    const { text, lineNumber } = scan.head[this.dataStart];
    if (header && header.length > width && text.split(delimiter).length === emptyColumnCount + header.length)
      throwFileError(`column ${emptyColumnCount + width + 1}: the cell is empty; write 0 if it is zero`, lineNumber);
    if (labelColumnCount && /^(grand )?(totals?|sum)$/i.test(lastRow[0]))
      throwAmbiguousLine(scan.tail.at(-1) as Line, "a total rather than a matrix row", "remove or rename it");
    const firstColumn = this.getFirstColumn(this.dataStart);
    if (
      !labelColumnCount &&
      firstColumn.length > 1 &&
      width > 1 &&
      firstColumn.every((cell, k) => cell === `(${k + 1})`)
    )
      throwAmbiguousLine(
        scan.head[this.dataStart],
        "numbered (1), or start with −1",
        "remove the numbering, or write minus signs",
      );
    const lacksHeader = !header || (header.length === 1 && width > 1);
    if (lacksHeader && this.isNumericHeader(labelColumnCount)) this.dataStart++;
    const columnCount = width - labelColumnCount;
    const columnLabels = rows
      .slice(0, this.dataStart)
      .filter(({ length }) => length === width || length === columnCount)
      .map((cells) => cells.slice(-columnCount));
    return {
      columnLabels,
      headerLines: scan.head.slice(0, this.dataStart),
      emptyColumnCount,
      labelColumnCount,
      allowsNumericLabels: hasIndexColumn,
      columnCount,
      hasNotes: this.hasNotes,
    };
  }
}

export const detectTableLayout = (scan: TableScan, delimiter: Delimiter): TableLayout =>
  new LayoutDetector(scan, delimiter).detectLayout();
