// Builds the problem from the command's files and flags. File errors are prefixed with the file's path.

import { readFileSync } from "node:fs";
import { solveAsync } from "../api/solver";
import { checkLength } from "../input/checks";
import { createAffineOperator } from "../input/operators";
import type { EntryRange } from "../input/vector";
import { checkVector } from "../input/vector";
import { LabelOrder } from "../io/labels";
import type { ProgramFile } from "../io/program";
import { isProgram, parseMatrix, parseProgram, parseVector, toDecompressedBytes } from "../io/read";
import type { TableLabels, TableListener } from "../io/result";
import { escapeControlCharacters, runWithFileName } from "../io/result";
import { parseNumber } from "../io/text";
import { ball } from "../sets/ball";
import { box } from "../sets/box";
import { simplex } from "../sets/simplex";
import type { ConvexSet, Options, Problem, Result } from "../types";
import { type Flags, isNumeric, parseNumericFlag } from "./arguments";

const ERRNO_DESCRIPTIONS: Record<string, string> = {
  ENOENT: "no such file or directory",
  EISDIR: "is a directory",
  EACCES: "permission denied",
};

export function describeError(error: unknown): string {
  const { code = "", message } = error as NodeJS.ErrnoException;
  return ERRNO_DESCRIPTIONS[code] ?? message;
}

function readFileBytes(path: string): Uint8Array {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new Error(`${path}: cannot be read: ${describeError(error)}`);
  }
}

/** A parsed problem, ready to solve. */
export interface SolveJob {
  solve(options: Options): Promise<Result & { objective?: number }>;
  start?: Float64Array;
  /** The names of a program's variables and rows. */
  names?: Pick<ProgramFile, "variables" | "rows">;
}

const readDecompressedFile = (path: string): Uint8Array =>
  runWithFileName(path, () => toDecompressedBytes(readFileBytes(path)));

export const printDiagnostic = (text: string): void => console.error(escapeControlCharacters(`varineq: ${text}`));

/** Runs `parse` on the content of the file at `path`, prints what it skipped, and returns its result with the labels. */
function parseWithLabels<T>(path: string, parse: (listener: TableListener) => T): [T, TableLabels] {
  let labels: TableLabels = { columns: [] };
  const result = runWithFileName(path, () =>
    parse({
      onSkipped: (description) => printDiagnostic(`${path}: skipped ${description}`),
      onLabels: (tableLabels) => {
        labels = tableLabels;
      },
    }),
  );
  return [result, labels];
}

/**
 * Reorders `labelLists`, and each row of `data`, in place to follow `order`. A row of `data` has one entry per label.
 */
function alignEntries(data: Float64Array, labelLists: string[][], path: string, order: LabelOrder): void {
  const match = runWithFileName(path, () => order.matchLabels(labelLists, path));
  if (!match) return;
  const { indices, source } = match;
  for (let offset = 0; offset < data.length; offset += indices.length) {
    const row = indices.map((index) => data[offset + index]);
    data.set(row, offset);
  }
  for (const [k, labels] of labelLists.entries()) labelLists[k] = indices.map((index) => labels[index]);
  printDiagnostic(`${path}: reordered by label to match ${source}`);
}

/**
 * Reads and validates a vector. `lengthTemplate` ends the length mismatch message; its # is replaced by
 * `expectedLength`.
 */
function readVectorFile(
  path: string,
  name: string,
  expectedLength: number,
  lengthTemplate: string,
  order: LabelOrder,
  range?: EntryRange,
): Float64Array {
  const bytes = readDecompressedFile(path);
  const [entries, { rows, columns }] = parseWithLabels(path, (listener) => parseVector(bytes, listener));
  const values = checkVector(`${path}: ${name}`, entries, range);
  checkLength(`${path}: ${name}`, values.length, expectedLength, lengthTemplate);
  alignEntries(values, rows?.length === values.length ? [rows] : columns, path, order);
  return values;
}

function createProgramJob(bytes: Uint8Array, [path, qPath]: string[], flags: Flags): SolveJob {
  const conflictingFlag = (["lower", "upper", "ball", "simplex"] as const).find((name) => flags[name] !== undefined);
  if (conflictingFlag || qPath)
    throw new Error(
      `${path}: a program file defines its own objective and bounds; omit ${conflictingFlag ? `--${conflictingFlag}` : qPath}`,
    );
  if (flags.modulus && flags.modulus !== "compute")
    throw new Error(`${path}: --modulus is "${flags.modulus}", but must be "compute" for a program`);
  const { program, maximize, variables, rows, notes } = runWithFileName(path, () => parseProgram(bytes));
  for (const note of notes) printDiagnostic(`${path}: ${note}`);
  const start =
    flags.start === undefined
      ? undefined
      : readVectorFile(
          flags.start,
          "start",
          variables.length,
          `${path} has # variables`,
          new LabelOrder([variables], `the variables of ${path}`),
        );
  const modulus = flags.modulus ? "compute" : undefined;
  return {
    start,
    names: { variables, rows },
    async solve(options) {
      const result = await solveAsync({ ...program, modulus }, { ...options, start });
      return { ...result, objective: maximize ? 0 - result.objective : result.objective };
    },
  };
}

function createMatrixJob(bytes: Uint8Array, [matrixPath, qPath]: string[], flags: Flags): SolveJob {
  const [A, { rows, columns }] = parseWithLabels(matrixPath, (listener) => parseMatrix(bytes, listener));
  if (rows && "data" in A && A.rows === A.columns)
    alignEntries(A.data, columns, matrixPath, new LabelOrder([rows], "its rows"));
  const order = new LabelOrder(rows ? [rows, ...columns] : columns, matrixPath);
  const loadVector = (path: string, name: string, range?: EntryRange): Float64Array =>
    readVectorFile(path, name, A.rows, `${matrixPath} has # rows`, order, range);
  const parseBound = (name: "lower" | "upper", defaultValue: number): number | Float64Array => {
    const text = flags[name];
    return text === undefined ? defaultValue : isNumeric(text) ? parseNumber(text) : loadVector(text, name, "a number");
  };
  const createSet = (): ConvexSet => {
    const [radius, total] = [parseNumericFlag(flags, "ball"), parseNumericFlag(flags, "simplex")];
    if ([radius, total, flags.lower ?? flags.upper].filter((value) => value !== undefined).length > 1)
      throw new Error("--lower/--upper, --ball and --simplex are mutually exclusive");
    if (radius !== undefined) return ball(radius);
    if (total !== undefined) return simplex(total);
    const [lower, upper] = [parseBound("lower", -Infinity), parseBound("upper", Infinity)];
    try {
      return box(lower, upper);
    } catch (error) {
      throw new Error(`--lower ${flags.lower ?? "-inf"} and --upper ${flags.upper ?? "inf"}: ${describeError(error)}`);
    }
  };
  // Validate A before q, so that a non-square A is not reported as a length mismatch in q.
  const operator = createAffineOperator(matrixPath, "A", A, undefined);
  if (qPath !== undefined) operator.q = loadVector(qPath, "q");
  const modulus = flags.modulus === "compute" ? "compute" : parseNumericFlag(flags, "modulus");
  const problem: Problem = { operator, set: createSet(), modulus };
  const start = flags.start === undefined ? undefined : loadVector(flags.start, "start");
  return { start, solve: (options) => solveAsync(problem, { ...options, start }) };
}

/** Reads `paths` as one program file, or as a matrix file and an optional file for q. */
export function readJob(paths: string[], flags: Flags): SolveJob {
  const bytes = readDecompressedFile(paths[0]);
  const isProgramFile = /\.([mq]ps|lp)(\.gz)?$/i.test(paths[0]) || runWithFileName(paths[0], () => isProgram(bytes));
  return (isProgramFile ? createProgramJob : createMatrixJob)(bytes, paths, flags);
}
