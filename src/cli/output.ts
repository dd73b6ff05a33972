// Writes x atomically (temporary file, then rename), in formats that round-trip bitwise.

import {
  accessSync,
  chmodSync,
  constants,
  existsSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, extname } from "node:path";
import { NPY_MAGIC } from "../io/npy";
import { isValue } from "../io/table/cells";
import type { Result } from "../types";
import type { Flags } from "./arguments";
import { describeError, printDiagnostic, type SolveJob } from "./inputs";

const formatNumber = (value: number): string => (Object.is(value, -0) ? "-0" : String(value));
const formatColumn = (x: Float64Array): string => Array.from(x, (value) => `${formatNumber(value)}\n`).join("");

const DATE_PATTERN =
  /^(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)[-/., ]*\d[\d\s,./-]*$/i;

/** Quotes `name`, with a leading apostrophe if a spreadsheet would parse it as a formula, number, date or boolean. */
function escapeCsvName(name: string): string {
  const needsApostrophe =
    isValue(name) || /^([^\p{L}_]|(true|false|totals?|sum)$)/iu.test(name) || DATE_PATTERN.test(name);
  return `"${needsApostrophe ? "'" : ""}${name.replaceAll('"', '""')}"`;
}

function encodeCsv(x: Float64Array, names: string[] | undefined): string {
  return names
    ? `variable,value\n${names.map((name, j) => `${escapeCsvName(name)},${formatNumber(x[j])}\n`).join("")}`
    : formatColumn(x);
}

function encodeNpy(x: Float64Array): Uint8Array {
  // The 10-byte preamble plus the 118-byte header is 128 bytes; the format requires a multiple of 64.
  const header = `${`{'descr': '<f8', 'fortran_order': False, 'shape': (${x.length},), }`.padEnd(117)}\n`;
  const headerBytes = Buffer.from(`${NPY_MAGIC}\x01\x00${String.fromCharCode(header.length)}\x00${header}`, "latin1");
  return Buffer.concat([headerBytes, new Uint8Array(x.buffer, x.byteOffset, x.byteLength)]);
}

const ENCODERS: Record<string, (x: Float64Array, names?: string[]) => string | Uint8Array> = {
  ".csv": encodeCsv,
  ".mtx": (x) => `%%MatrixMarket matrix array real general\n${x.length} 1\n${formatColumn(x)}`,
  ".npy": encodeNpy,
};

/**
 * Validates the output `path` before the solve starts, and returns a function that writes a result's x to it. An existing
 * file is replaced only by a converged result.
 */
export function prepareOutput(
  path: string,
  inputPaths: string[],
  flags: Flags,
  job: SolveJob,
): (result: Result) => void {
  const encode = ENCODERS[extname(path).toLowerCase()];
  if (!encode) throw new Error(`${path}: --out must end in .csv, .npy or .mtx`);
  const names = job.names?.variables;
  const targetPath = existsSync(path) ? realpathSync(path) : path;
  const isTarget = (input = ""): boolean => existsSync(input) && realpathSync(input) === targetPath;
  if ([...inputPaths, flags.lower, flags.upper].some((input) => isTarget(input)))
    throw new Error(`${path}: --out would overwrite an input file`);
  // A warm start may be updated in place, unless its file has labels, notes or comments that would not be written again.
  if (job.start && isTarget(flags.start)) {
    const content = readFileSync(targetPath);
    const text = content.toString("latin1");
    const hasOnlyNumbers = text.startsWith(NPY_MAGIC) || !/[^\d\s,;.eE+[\]-]/.test(text);
    if (!hasOnlyNumbers && !content.equals(Buffer.from(encode(job.start, names))))
      throw new Error(`${path}: --out would overwrite the --start file, and lose its labels or comments`);
  }
  const temporaryPath = `${targetPath}.${process.pid}.tmp`;
  const runFileOperation = (operation: () => void): void => {
    try {
      operation();
    } catch (error) {
      if (existsSync(temporaryPath)) rmSync(temporaryPath);
      throw new Error(`${path}: cannot be written: ${describeError(error)}`);
    }
  };
  runFileOperation(() => {
    accessSync(dirname(targetPath), constants.W_OK);
    if (statSync(targetPath, { throwIfNoEntry: false })?.isDirectory()) throw new Error("is a directory");
  });
  return ({ x, status }) =>
    runFileOperation(() => {
      const mode = statSync(targetPath, { throwIfNoEntry: false })?.mode;
      if (mode !== undefined && status !== "converged")
        return printDiagnostic(`${path}: not replaced, as the status is ${status}`);
      // Node's permission model disables fsync.
      writeFileSync(temporaryPath, encode(x, names), { flush: !process.permission, mode });
      // writeFileSync applies the umask to `mode`, so restore the original permission bits.
      if (mode !== undefined) chmodSync(temporaryPath, mode);
      renameSync(temporaryPath, targetPath);
    });
}
