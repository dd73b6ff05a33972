import { assembleMatrix, forEachEntry, toCanonicalCsr } from "../../input/matrix";
import { ProgramBuilder, type ProgramFile, type Variable } from "../program";
import type { SparseFile } from "../result";
import { compressRows, quoteText, throwFileError } from "../result";
import { parseNumber } from "../text";
import { type Dialect, readRecords } from "./records";

// Linear and quadratic programs in IBM's MPS format, and Maros and Mészáros's QPS (1999).

interface Row {
  type: string;
  /** Constraint index; −1 for the objective and other free (N) rows. */
  index: number;
  rhs?: number;
  range?: number;
  lastVariable?: Variable;
}

/** Returns [lower, upper]. A range R gives [rhs − |R|, rhs] for L, [rhs, rhs + |R|] for G, and rhs to rhs + R for E. */
function computeRowBounds({ type, rhs = 0, range }: Row): [number, number] {
  if (type === "E") return [rhs + Math.min(range ?? 0, 0), rhs + Math.max(range ?? 0, 0)];
  const width = Math.abs(range ?? Infinity);
  if (type === "L") return [width < Infinity ? rhs - width : -Infinity, rhs];
  return [rhs, width < Infinity ? rhs + width : Infinity];
}

class MpsReader extends ProgramBuilder {
  private readonly rowsByName = new Map<string, Row>();
  /** The name of the first set in each of RHS, RANGES and BOUNDS. Later sets are alternatives, and are skipped. */
  private readonly firstSetNames = new Map<string, string>();
  private readonly seenSections = new Set<string>();
  private lastColumn: string | undefined;
  private isSensePending = false;
  private objectiveName: string | undefined;
  private isInIntegerBlock = false;
  private isTriangular = false;
  /** The objective's constant is this sign times its right-hand side. */
  private constantSign = -1;

  private expectFieldCount(fields: string[], ...allowedCounts: number[]): void {
    if (!allowedCounts.includes(fields.length))
      this.throwParseError(`expected ${allowedCounts.join(" or ")} fields, but found ${fields.length}`);
  }

  private getRow(name: string): Row {
    return this.rowsByName.get(name) ?? this.throwParseError(`the row ${quoteText(name)} is not listed under ROWS`);
  }

  /** A variable with no linear coefficient need not be listed under COLUMNS. */
  private getColumn(name: string): Variable {
    if (!this.variables.has(name))
      this.addNote(
        "unlisted",
        `the variable ${quoteText(name)} is not listed under COLUMNS, so it has no linear terms`,
      );
    return this.getOrAddVariable(name);
  }

  private isSelectedSet(section: string, setName: string): boolean {
    if (!this.firstSetNames.has(section)) this.firstSetNames.set(section, setName);
    const firstSetName = this.firstSetNames.get(section) as string;
    if (setName === "" || ["", setName].includes(firstSetName)) return true;
    this.addNote(
      section,
      `the set ${quoteText(setName)} under ${section} is skipped, as only the first set, ${quoteText(firstSetName)}, is read; a section header may be missing above it`,
    );
    return false;
  }

  private readRow(fields: string[]): void {
    this.expectFieldCount(fields, 2);
    const [type, name] = [fields[0].toUpperCase(), fields[1]];
    if (!/^[NELG]$/.test(type))
      this.throwParseError(`the row's type is ${quoteText(fields[0])}, but must be N, E, L or G`);
    if (this.rowsByName.has(name)) this.throwParseError(`the row ${quoteText(name)} is listed twice`);
    if (type === "N") this.objectiveName ??= name;
    if (type === "N" && name !== this.objectiveName)
      this.addNote("N", `the row ${quoteText(name)} is skipped, as it is neither the objective nor bounded`);
    this.rowsByName.set(name, { type, index: type === "N" ? -1 : this.rows.push(name) - 1 });
  }

  private readColumn(rawFields: string[], dialect: Dialect): void {
    // In the fixed format, a blank column name repeats the previous one.
    const repeatsName = dialect === "fixed" && rawFields.length % 2 === 0 && this.lastColumn !== undefined;
    const fields = repeatsName ? [this.lastColumn as string, ...rawFields] : rawFields;
    const [name] = fields;
    if (fields.includes("'MARKER'")) {
      if (!/^'INT(ORG|END)'$/.test(fields.at(-1) as string))
        this.throwParseError("only the markers 'INTORG' and 'INTEND' are supported");
      this.isInIntegerBlock = fields.includes("'INTORG'");
      return;
    }
    this.expectFieldCount(fields, 3, 5);
    if (this.isInIntegerBlock) this.throwUnsupportedVariable(name, "an integer");
    if (name !== this.lastColumn && this.variables.has(name))
      this.addNote(
        "non-contiguous-column",
        `the entries of the column ${quoteText(name)} are not contiguous; duplicate entries are summed`,
      );
    this.lastColumn = name;
    const variable = this.getOrAddVariable(name);
    for (let k = 1; k < fields.length; k += 2) {
      const [row, value] = [this.getRow(fields[k]), this.parseValue(fields[k + 1])];
      if (row.lastVariable === variable)
        this.throwParseError(`${quoteText(name)} has two entries in the row ${quoteText(fields[k])}`);
      row.lastVariable = variable;
      if (row.index >= 0) this.matrix.add(row.index, variable.index, value);
      else if (fields[k] === this.objectiveName) variable.cost += value;
    }
  }

  private readRhsOrRange(section: string, fields: string[]): void {
    this.expectFieldCount(fields, 2, 3, 4, 5);
    const setNameCount = fields.length % 2;
    const key = section === "RHS" ? "rhs" : "range";
    const isSelected = this.isSelectedSet(section, setNameCount ? fields[0] : "");
    for (let k = setNameCount; k < fields.length; k += 2) {
      const [row, value] = [this.getRow(fields[k]), this.parseValue(fields[k + 1], true)];
      if (isSelected && row[key] !== undefined)
        this.throwParseError(`the row ${quoteText(fields[k])} has two entries under ${section}`);
      if (isSelected && key === "range" && row.type === "N")
        this.addNote("range", `the range of ${quoteText(fields[k])} is skipped, as that row is not bounded`);
      if (isSelected) row[key] = value;
    }
  }

  private readBound(fields: string[]): void {
    this.expectFieldCount(fields, 2, 3, 4);
    const type = fields[0].toUpperCase();
    const hasValue = !/^(FR|MI|PL|BV)$/.test(type);
    const hasSetName =
      fields.length === 4 ||
      (fields.length === 3 && !hasValue && (this.variables.has(fields[2]) || Number.isNaN(parseNumber(fields[2]))));
    const [name, valueText = ""] = fields.slice(hasSetName ? 2 : 1);
    // Without a set name, an unlisted variable cannot be told from a record that lacks a field.
    if (!hasSetName && !this.variables.has(name))
      this.throwParseError(`the variable ${quoteText(name)} is not listed under COLUMNS, or the bound lacks a field`);
    if (!this.isSelectedSet("BOUNDS", hasSetName ? fields[1] : "")) return;
    if (/^(BV|LI|UI|SI)$/.test(type)) this.throwUnsupportedVariable(name, "an integer");
    if (type === "SC") this.throwUnsupportedVariable(name, "semi-continuous");
    if (!/^(LO|UP|FX|FR|MI|PL)$/.test(type))
      this.throwParseError(`the bound's type is ${quoteText(type)}, but must be LO, UP, FX, FR, MI or PL`);
    if (hasValue && valueText === "") this.throwParseError("the bound has no value");
    const [variable, value] = [this.getColumn(name), valueText === "" ? 0 : this.parseValue(valueText, true)];
    if (type !== "UP" && type !== "PL") variable.lower = hasValue ? value : -Infinity;
    if (type !== "LO" && type !== "MI") variable.upper = hasValue ? value : Infinity;
  }

  /** A dollar sign starts a comment, unless it starts a name. */
  private stripComment(fields: string[]): string[] {
    const commentIndex = fields.findIndex(
      (field, k) => k > 1 && field[0] === "$" && !this.rowsByName.has(field) && !this.variables.has(field),
    );
    return commentIndex < 0 ? fields : fields.slice(0, commentIndex);
  }

  private beginSection(section: string): void {
    if (this.isSensePending) this.addNote("sense", "OBJSENSE above this line has no value, so it is skipped");
    this.isSensePending = section.startsWith("OBJS");
    if (this.seenSections.has("ENDATA") && section.startsWith("Q"))
      this.addNote("after-endata", `${section} is read, though it follows ENDATA`);
    this.seenSections.add(section);
  }

  private readRecord(section: string, fields: string[], dialect: Dialect): void {
    if (section === "NAME" || section === "ENDATA")
      this.addNote(
        section,
        `${quoteText(fields.join(" "))} is skipped, as it appears ${section === "NAME" ? "under NAME" : "after ENDATA"}`,
      );
    else if (section === "*SENSE") {
      this.maximize = true;
      this.addNote(section, "the objective is maximised according to this PuLP comment, unless OBJSENSE overrides it");
    } else if (section === "*GLPK") this.constantSign = 1;
    else if (section === "ROWS" || section === "LAZYCONS") this.readRow(fields);
    else if (section === "COLUMNS") this.readColumn(fields, dialect);
    else if (section === "RHS" || section === "RANGES") this.readRhsOrRange(section, fields);
    else if (section === "BOUNDS") this.readBound(fields);
    else if (section === "OBJNAME") {
      if (this.variables.size > 0 && fields[0] !== this.objectiveName)
        this.throwParseError("OBJNAME must precede COLUMNS");
      this.objectiveName = fields[0];
    } else if (section.startsWith("OBJS")) {
      if (!/^(MAX|MIN)/i.test(fields[0]))
        this.throwParseError(`the sense is ${quoteText(fields[0])}, but must be MAX or MIN`);
      this.maximize = /^MAX/i.test(fields[0]);
      this.isSensePending = false;
    } else if (section === "QSECTION" && fields.length === 1) {
      if (fields[0] !== this.objectiveName) this.throwParseError("quadratic constraints (QSECTION) are not supported");
    } else {
      this.expectFieldCount(fields, 3, 5);
      if (this.quadratic.count > 0 && this.isTriangular === (section === "QMATRIX"))
        this.throwParseError("QMATRIX cannot be combined with QUADOBJ or QSECTION; list P in one section");
      this.isTriangular = section !== "QMATRIX";
      for (let k = 1; k < fields.length; k += 2)
        this.quadratic.add(
          this.getColumn(fields[0]).index,
          this.getColumn(fields[k]).index,
          this.parseValue(fields[k + 1]),
        );
    }
  }

  /** Assembles the full matrix P. Rejects duplicates, such as both (i, j) and (j, i) in a triangular section. */
  private buildHessian(names: string[]): SparseFile {
    const { quadratic, isTriangular } = this;
    const P = compressRows(names.length, names.length, (add) => {
      for (let k = 0; k < quadratic.count; k++) {
        const [i, j, value] = [quadratic.rows[k], quadratic.columns[k], quadratic.values[k]];
        add(i, j, value);
        if (isTriangular && i !== j) add(j, i, value);
      }
    });
    for (let i = 0; i < P.rows; i++) {
      const sortedColumns = P.columnIndex.slice(P.rowStart[i], P.rowStart[i + 1]).sort();
      const j = sortedColumns.find((column, k) => column === sortedColumns[k + 1]);
      if (j !== undefined)
        throwFileError(
          `the quadratic term of ${quoteText(names[i])} and ${quoteText(names[j])} is listed twice; QUADOBJ lists one triangle, and QMATRIX both`,
        );
    }
    const asymmetricPair = isTriangular ? undefined : findAsymmetricPair(P);
    if (asymmetricPair)
      this.addNote(
        "QMATRIX",
        `QMATRIX must list both triangles, but its entries for ${quoteText(names[asymmetricPair[0]])} and ${quoteText(names[asymmetricPair[1]])} differ; their mean is used`,
      );
    return P;
  }

  private buildResult(): ProgramFile {
    const objective = this.objectiveName === undefined ? undefined : this.getRow(this.objectiveName);
    if (objective && objective.type !== "N") throwFileError("OBJNAME names a constraint, but must name an N row");
    for (const [name, variable] of this.variables) {
      if (variable.lower !== undefined || variable.upper >= 0) continue;
      variable.lower = -Infinity;
      this.addNote(
        "UP",
        `The variable ${quoteText(name)} has a negative upper bound, so by convention its lower bound is −Infinity`,
      );
    }
    if (objective?.rhs && this.constantSign > 0)
      this.addNote("constant", "GLPK wrote this file, so the objective's right-hand side is its constant, not negated");
    const { lastColumn = "" } = this;
    if (!this.seenSections.has("RHS") && this.rows.length > 0 && this.variables.get(lastColumn)?.cost === 0)
      this.addNote(
        "RHS",
        `There is no RHS section, and ${quoteText(lastColumn)} is read as a variable; a header may be missing above it`,
      );
    const P = this.quadratic.count > 0 ? this.buildHessian([...this.variables.keys()]) : undefined;
    return this.buildProgram(
      this.rows.map((name) => computeRowBounds(this.getRow(name))),
      this.constantSign * (objective?.rhs ?? 0),
      P,
    );
  }

  read(bytes: Uint8Array, dialect: Dialect): ProgramFile {
    for (const { section, fields, line } of readRecords(bytes, dialect)) {
      this.line = line;
      if (fields) this.readRecord(section, this.stripComment(fields), dialect);
      else this.beginSection(section);
      this.checkSize(this.rowsByName.size);
    }
    this.line = Infinity;
    return this.buildResult();
  }
}

/** Returns the first (i, j) with P[i][j] ≠ P[j][i], or undefined if P is symmetric. */
function findAsymmetricPair({ rows, rowStart, columnIndex, values }: SparseFile): [number, number] | undefined {
  const skew = toCanonicalCsr(
    assembleMatrix({ name: "", rowCount: rows, columnCount: rows, form: "sparse" }, (add) => {
      for (let i = 0; i < rows; i++)
        for (let k = rowStart[i]; k < rowStart[i + 1]; k++)
          add(Math.min(i, columnIndex[k]), Math.max(i, columnIndex[k]), Math.sign(columnIndex[k] - i) * values[k]);
    }),
  );
  let pair: [number, number] | undefined;
  forEachEntry(skew, (i, j) => {
    pair ??= [i, j];
  });
  return pair;
}

/** Tries each dialect, starting with the free format. If all fail, throws the error with the highest line number. */
export function readMps(bytes: Uint8Array): ProgramFile {
  let failure = { line: -1, error: undefined as unknown };
  for (const dialect of ["free", "free-ascii-whitespace", "fixed"] as const) {
    const reader = new MpsReader();
    try {
      return reader.read(bytes, dialect);
    } catch (error) {
      if (reader.line > failure.line) failure = { line: reader.line, error };
    }
  }
  throw failure.error;
}
