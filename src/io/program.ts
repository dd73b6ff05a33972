// The result type, size limits and program builder shared by the MPS and LP readers.

import { LARGE_BOUND } from "../input/bounds";
import { EntryList } from "../linalg/sparse/graph";
import { box } from "../sets/box";
import { polyhedron } from "../sets/polyhedron";
import type { Program } from "../types";
import { compressRows, quoteText, type SparseFile, throwFileError } from "./result";
import { parseNumber, throwInvalidNumber } from "./text";

/** The result of `readProgram`. */
export interface ProgramFile {
  /** The argument for `solveQP`. It is always a minimisation problem. */
  program: Program;
  /** Whether the file maximises, in which case the objective of `program` is negated. */
  maximize: boolean;
  /** The names of the entries of `x`. */
  variables: string[];
  /** The names of the entries of `multipliers`. */
  rows: string[];
  /** One warning for each kind of content that was skipped or interpreted by a heuristic. */
  notes: string[];
}

const MAX_DIMENSION = 2 ** 21;
const MAX_COEFFICIENTS = 2 ** 25;

export interface Variable {
  index: number;
  cost: number;
  /** Undefined until the file sets it; defaults to 0. */
  lower?: number;
  upper: number;
}

function toBoundArrays(names: string[], pairs: number[][]): Float64Array[] {
  const k = pairs.findIndex(([lower, upper]) => !(lower <= upper && lower < LARGE_BOUND && upper > -LARGE_BOUND));
  if (k >= 0) throwFileError(`the bounds of ${quoteText(names[k])}, ${pairs[k].join(" and ")}, are infeasible`);
  // In MPS and LP files, a bound of LARGE_BOUND or more stands for infinity.
  const toBound = (value: number): number => (Math.abs(value) < LARGE_BOUND ? value : value * Infinity);
  return [0, 1].map((side) => Float64Array.from(pairs, (pair) => toBound(pair[side])));
}

/** Accumulates the variables, constraints and notes of a program during parsing. */
export class ProgramBuilder {
  line = 0;
  maximize = false;
  readonly variables = new Map<string, Variable>();
  readonly rows: string[] = [];
  readonly matrix = new EntryList();
  readonly quadratic = new EntryList();
  /** For each kind of note, the first message and the number of occurrences. */
  private readonly notes = new Map<string, { message: string; count: number }>();

  throwParseError(message: string): never {
    return throwFileError(message, this.line);
  }

  throwUnsupportedVariable(name: string, kind: string): never {
    return this.throwParseError(
      `the variable ${quoteText(name)} is ${kind}, and only continuous variables are supported`,
    );
  }

  addNote(kind: string, message: string): void {
    const existing = this.notes.get(kind);
    if (existing) existing.count++;
    else this.notes.set(kind, { message: this.line < Infinity ? `Line ${this.line}: ${message}` : message, count: 1 });
  }

  /**
   * Parses a number. Only a bound may be infinite, or overflow to Infinity (as Number.MAX_VALUE does when rounded up).
   */
  parseValue(token: string, isBound = false): number {
    const value = isBound && /^[+-]?[\d.]+e\+?\d+$/i.test(token) ? Number(token) : parseNumber(token);
    if (Number.isNaN(value)) throwInvalidNumber(token, this.line);
    return isBound || Number.isFinite(value)
      ? value
      : this.throwParseError(`the coefficient ${quoteText(token)} is not finite`);
  }

  getOrAddVariable(name: string): Variable {
    const variable = this.variables.get(name) ?? { index: this.variables.size, cost: 0, upper: Infinity };
    this.variables.set(name, variable);
    return variable;
  }

  checkSize(rowCount = this.rows.length): void {
    if (Math.max(rowCount, this.variables.size) > MAX_DIMENSION)
      this.throwParseError(`the program has more rows or variables than the limit of ${MAX_DIMENSION}`);
    if (this.matrix.count + this.quadratic.count > MAX_COEFFICIENTS)
      this.throwParseError(`the program has more coefficients than the limit of ${MAX_COEFFICIENTS}`);
  }

  /** `P` and `constant` are in the file's objective sense; they are negated here if `maximize` is true. */
  buildProgram(rowBounds: number[][], constant: number, P: SparseFile | undefined): ProgramFile {
    const { matrix, maximize, rows } = this;
    const [variables, columns] = [[...this.variables.keys()], [...this.variables.values()]];
    if (variables.length === 0) throwFileError("the program has no variables");
    if (!Number.isFinite(constant)) throwFileError("the objective's constant is not finite");
    if (!columns.every(({ cost }) => Number.isFinite(cost)))
      throwFileError("the sum of a variable's objective coefficients overflows");
    const sign = maximize ? -1 : 1;
    const [variableLower, variableUpper] = toBoundArrays(
      variables,
      columns.map(({ lower = 0, upper }) => [lower, upper]),
    );
    const [lower, upper] = toBoundArrays(rows, rowBounds);
    const A = compressRows(rows.length, variables.length, (add) => {
      for (let k = 0; k < matrix.count; k++) add(matrix.rows[k], matrix.columns[k], matrix.values[k]);
    });
    const within = box(variableLower, variableUpper);
    const program: Program = {
      q: Float64Array.from(columns, ({ cost }) => sign * cost + 0),
      set: rows.length > 0 ? polyhedron({ matrix: A, lower, upper, within }) : within,
      constant: sign * constant + 0,
    };
    if (P) program.P = { ...P, values: P.values.map((value) => sign * value) };
    const notes = Array.from(
      this.notes.values(),
      ({ message, count }) => `${message}${count > 1 ? ` (and ${count - 1} more like it)` : ""}.`,
    );
    return { program, maximize, variables, rows, notes };
  }
}
