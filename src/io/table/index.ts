import type { ArrayKind, DenseFile, TableListener } from "../result";
import { checkSize, quoteText, throwFileError } from "../result";
import type { Delimiter } from "./cells";
import { detectDelimiter, isNumber, isValue, NumberReader, splitCells } from "./cells";
import type { TableLayout } from "./header-detection";
import { detectTableLayout, isLabel, isNote } from "./header-detection";
import type { Line, TableScan } from "./lines";
import { readTableLines, scanTable } from "./lines";

// Reader for CSV and other delimited text tables.

/** Number of leading lines sampled, together with `TableScan.tail`, to detect the delimiter. */
const SAMPLE_LINE_COUNT = 6;

/**
 * Whether `lines` are one column with decimal commas rather than two integer columns. The evidence is a line without a
 * comma, or a zero that an integer would not have ("-0,5" or "1,05"). Throws if both readings are possible.
 */
function isDecimalColumn(lines: Line[]): boolean {
  const texts = lines.map(({ text }) => text.trim()).filter((text, k) => k > 0 || isValue(text));
  if (texts.length < 2 || !texts.every((text) => isNumber(text) && !text.includes("."))) return false;
  if (
    texts.some((text) => !text.includes(",") || /^[-−]0,|,0\d/.test(text)) ||
    (texts.length < lines.length && !lines[0].text.includes(","))
  )
    return true;
  return throwFileError(
    'the table is ambiguous: it may be two columns, or one with decimal commas; for the latter, add "sep=;" as the first line',
    lines[0].lineNumber,
  );
}

function resolveDelimiter({ head, tail, declaredDelimiter }: TableScan, expectedKind: ArrayKind): Delimiter {
  if (declaredDelimiter) return declaredDelimiter;
  const appendTail = (lines: Line[]): Line[] => [
    ...lines,
    ...tail.filter(({ lineNumber }) => lineNumber > (lines.at(-1) as Line).lineNumber),
  ];
  const sample = appendTail(head.slice(0, SAMPLE_LINE_COUNT)).map(({ text }) => text.slice(0, 2000));
  const delimiter = detectDelimiter(sample);
  if (delimiter === "," && expectedKind === "vector" && isDecimalColumn(appendTail(head))) return "\t";
  // In a single-column table, a multi-word header is one cell.
  const tokenRows = sample.map((text) => splitCells(text, " "));
  const isSingleColumn =
    tokenRows.at(-1)?.length === 1 && tokenRows.every((cells) => cells.length === 1 || isLabel(cells[0]));
  return delimiter === " " && isSingleColumn ? "\n" : delimiter;
}

function describeSkipped({
  headerLines,
  emptyColumnCount,
  labelColumnCount,
  columnCount,
  hasNotes,
}: TableLayout): string {
  const descriptions = headerLines.map(({ lineNumber, text }) => `line ${lineNumber} (${quoteText(text.trim())})`);
  if (labelColumnCount) descriptions.push(`column ${emptyColumnCount + 1} (labels)`);
  if (hasNotes) descriptions.push(`column ${emptyColumnCount + labelColumnCount + columnCount + 1} (notes)`);
  return descriptions.join(", ");
}

export function readTable(bytes: Uint8Array, expectedKind: ArrayKind, listener: TableListener | undefined): DenseFile {
  const scan = scanTable(bytes);
  const delimiter = resolveDelimiter(scan, expectedKind);
  const layout = detectTableLayout(scan, delimiter);
  const { headerLines, emptyColumnCount, labelColumnCount, allowsNumericLabels, columnCount, hasNotes } = layout;
  const rowCount = scan.lineCount - headerLines.length;
  checkSize(rowCount, columnCount, rowCount * columnCount);
  // Each cell occupies at least 1 byte, so capping at bytes.length bounds the allocation for a ragged file.
  const data = new Float64Array(Math.min(rowCount * columnCount, bytes.length));
  const numberReader = new NumberReader(delimiter);
  const [lastHeaderLine, firstDataColumn] = [headerLines.at(-1)?.lineNumber ?? 0, emptyColumnCount + labelColumnCount];
  // In a table with no label column, the first column of notes may hold the labels.
  const labelIndex = labelColumnCount ? emptyColumnCount : firstDataColumn + columnCount;
  const rowLabels: string[] | undefined = (labelColumnCount || hasNotes) && listener?.onLabels ? [] : undefined;
  let i = 0;
  for (const { text, lineNumber, isComment } of readTableLines(bytes)) {
    if (lineNumber <= lastHeaderLine || (isComment && !labelColumnCount)) continue;
    const cells = splitCells(text, delimiter);
    const matchesWidth =
      cells.length - firstDataColumn === columnCount ||
      (hasNotes &&
        cells.length - firstDataColumn > columnCount &&
        cells.slice(firstDataColumn + columnCount).every(isNote));
    if (isComment && matchesWidth && cells.slice(firstDataColumn).every(isNumber))
      throwFileError(
        "this line is ambiguous: it may be a comment or a labelled row; remove it, or change its label",
        lineNumber,
      );
    if (isComment) continue;
    if (!matchesWidth)
      throwFileError(
        `the row is ragged or ends in an empty cell: it has ${Math.max(0, cells.length - firstDataColumn)} values, but others have ${columnCount}`,
        lineNumber,
      );
    for (let j = 0; j < emptyColumnCount; j++)
      if (cells[j] !== "")
        throwFileError(`column ${j + 1} contains ${quoteText(cells[j])}, but is empty on other lines`, lineNumber);
    if (labelColumnCount && !allowsNumericLabels && isValue(cells[emptyColumnCount]))
      throwFileError(
        `column ${firstDataColumn} is ambiguous: it contains the value ${quoteText(cells[emptyColumnCount])}, but labels on other lines`,
        lineNumber,
      );
    for (let j = 0; j < columnCount; j++)
      data[i * columnCount + j] = numberReader.read(cells[firstDataColumn + j], lineNumber, firstDataColumn + j + 1);
    rowLabels?.push(cells[labelIndex] ?? "");
    i++;
  }
  numberReader.checkAmbiguity();
  if (headerLines.length + labelColumnCount > 0 || hasNotes) listener?.onSkipped?.(describeSkipped(layout));
  listener?.onLabels?.({ rows: rowLabels, columns: layout.columnLabels });
  return { rows: rowCount, columns: columnCount, data, order: "row" };
}
