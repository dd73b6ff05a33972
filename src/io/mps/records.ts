import { quoteText, throwFileError } from "../result";
import { parseNumber, readLines, splitFields, splitOnWhitespace } from "../text";

// Splits an MPS file into section headers and data records.

/** "free-ascii-whitespace" splits only on spaces and tabs, so names may contain Unicode whitespace. */
export type Dialect = "free" | "free-ascii-whitespace" | "fixed";

export interface MpsRecord {
  section: string;
  /** The non-blank fields; undefined for a section header. */
  fields?: string[];
  line: number;
}

const SECTION_NAMES = [
  "NAME",
  "OBJSENSE",
  "OBJSENS",
  "OBJNAME",
  "ROWS",
  "LAZYCONS",
  "COLUMNS",
  "RHS",
  "RANGES",
  "BOUNDS",
  "QUADOBJ",
  "QMATRIX",
  "QSECTION",
  "ENDATA",
];
/** Section headers whose first field may follow on the same line. */
const INLINE_HEADER_PATTERN = /^(NAME|OBJSENSE?|OBJNAME|QSECTION|QCMATRIX|CSECTION)$/;
const UNSUPPORTED_SECTIONS: Record<string, string> = {
  QCMATRIX: "quadratic constraints",
  CSECTION: "cone constraints",
  SOS: "special ordered sets",
  SETS: "special ordered sets",
  INDICATORS: "indicator constraints",
};

/** Column positions of the fields in the fixed format, where names may contain spaces. */
const FIXED_FORMAT_PATTERN = /^ (.{2}) (.{8}) {2}(.{8}) {2}(.{12}) {3}(.{8}) {2}(.{12})(?: |$)/;

function splitFixedFields(text: string, line: number): string[] {
  const fields =
    FIXED_FORMAT_PATTERN.exec(text.padEnd(61)) ?? throwFileError("a field is outside its fixed columns", line);
  return fields
    .slice(1)
    .map((field) => field.trim())
    .filter(Boolean);
}

const isNumeric = (token = ""): boolean => !Number.isNaN(parseNumber(token));
const isKnownSection = (keyword: string): boolean =>
  SECTION_NAMES.includes(keyword) || Object.hasOwn(UNSUPPORTED_SECTIONS, keyword);

/**
 * Whether a line in `section` is a section header. Free-format files may indent headers and leave records unindented, and
 * any name may equal a keyword, so the fields decide: a record that starts with a name also has a numeric value.
 */
function isSectionHeader(tokens: string[], isIndented: boolean, section: string): boolean {
  const keyword = tokens[0].toUpperCase();
  if (tokens.length === 1) {
    const isValue = section === "OBJNAME" || /^(MAX|MIN)/.test(keyword);
    return isKnownSection(keyword) || !(isIndented || isValue);
  }
  if (!INLINE_HEADER_PATTERN.test(keyword)) return false;
  if (keyword === "NAME") return /^(|OBJ.*|ENDATA)$/.test(section);
  if (section === "RHS" || section === "RANGES") return !isNumeric(tokens[1]) && !isNumeric(tokens[2]);
  // CSECTION has a numeric parameter, followed by the cone's type.
  return !isNumeric(tokens[2]) || (keyword === "CSECTION" && tokens.length === 4);
}

/** Comments before the first section that change the model, and the pseudo-section that each is reported as. */
const DIRECTIVE_COMMENTS: [section: string, pattern: RegExp][] = [
  ["*SENSE", /^\*\s*SENSE\s*:\s*MAX/i],
  ["*GLPK", /^\* Format: {5}(Free|Fixed) MPS\s*$/],
];

/** Yields a record for each section header and each data line. A header with inline fields yields both. */
export function* readRecords(bytes: Uint8Array, dialect: Dialect): Generator<MpsRecord, void> {
  let [section, line, hasSeenEndata] = ["", 0, false];
  /** The indentation of the first header, which is removed from every line that has it. */
  let margin = "";
  for (const rawText of readLines(bytes)) {
    line++;
    if (section === "") margin = rawText.slice(0, rawText.length - rawText.trimStart().length);
    const text = rawText.startsWith(margin) ? rawText.slice(margin.length) : rawText;
    if (section === "" || section === "NAME")
      for (const [directive, pattern] of DIRECTIVE_COMMENTS)
        if (pattern.test(text)) yield { section: directive, fields: [], line };
    if (/^(\*|\s*$)/.test(text)) continue;
    const tokens = dialect === "free-ascii-whitespace" ? splitFields(text.trim(), /[ \t]+/) : splitOnWhitespace(text);
    const keyword = tokens[0].toUpperCase();
    const isHeader = isSectionHeader(tokens, /^\s/.test(text), section);
    // Some published programs have their quadratic section after ENDATA.
    if (hasSeenEndata && isHeader && !/^Q(UADOBJ|MATRIX|SECTION)$/.test(keyword)) {
      section = "ENDATA";
      if (keyword !== "ENDATA") yield { section, fields: tokens, line };
    } else if (!isHeader && section) {
      const isFixed = dialect === "fixed" && !/^(OBJS|NAME|ENDATA)/.test(section) && !text.includes("'MARKER'");
      yield { section, fields: isFixed ? splitFixedFields(text, line) : tokens, line };
    } else {
      if (Object.hasOwn(UNSUPPORTED_SECTIONS, keyword))
        throwFileError(`${UNSUPPORTED_SECTIONS[keyword]} (${keyword}) are not supported`, line);
      if (!SECTION_NAMES.includes(keyword)) throwFileError(`unknown MPS section ${quoteText(tokens[0])}`, line);
      section = keyword;
      hasSeenEndata ||= keyword === "ENDATA";
      yield { section, line };
      if (tokens.length > 1 && section !== "NAME") yield { section, fields: tokens.slice(1), line };
    }
  }
  if (!hasSeenEndata) throwFileError("the file is truncated: it has no ENDATA", line);
}
