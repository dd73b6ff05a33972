import { parseArgs } from "node:util";
import { parseNumber } from "../io/text";
import type { MethodName, MethodSettings, Options } from "../types";

export const HELP_TEXT = `Usage: varineq solve A [q] [options]
       varineq solve model.lp [options]

The first form finds x in a set with <Ax + q, y - x> >= 0 for every y in it. A and q are files: Matrix Market, .npy,
.npz, JSON, Octave text or a table. q defaults to 0. The second form solves a linear or quadratic program in LP, MPS or
QPS format, and prints its objective. Any file may be gzipped.

Feasible set for A and q (unconstrained by default):
  --lower L, --upper U    bounds, each a number or a file
  --ball RADIUS           a ball centred at the origin
  --simplex [TOTAL]       x >= 0 with sum TOTAL (1 by default)

Solver options:
  --start FILE            the initial iterate
  --modulus GAMMA         a number, or "compute": gives a certified error bound
  --method NAME           auto (the default), constant, diminishing, normalized or extragradient
  --stepsize LAMBDA       the stepsize of a named method, or the initial one of its sequence
  --tolerance T           the convergence tolerance on the relative residual
  --max-iterations N
  --time-limit SECONDS    or, for example, 500ms
  --threads N             or "auto" (the default)

Output options:
  --out FILE              write x to a .csv, .npy or .mtx file; only a converged x replaces an existing file
  --json                  print the full result as JSON
  --help, --version

Exits with 0 if the solve converged, 1 if it did not, and 2 for invalid input.`;

const VALUE_FLAGS = [
  "lower",
  "upper",
  "ball",
  "simplex",
  "start",
  "modulus",
  "method",
  "stepsize",
  "tolerance",
  "max-iterations",
  "time-limit",
  "threads",
  "out",
] as const;

export type Flags = { [Name in (typeof VALUE_FLAGS)[number]]?: string } & {
  json?: boolean;
  help?: boolean;
  version?: boolean;
};

export const isNumeric = (text: string | undefined): boolean => !Number.isNaN(parseNumber(text ?? ""));

export function parseCommand(args: string[]): { flags: Flags; positionals: string[] } {
  // parseArgs parses "-1" as an option and does not support optional values, so both cases become --name=value.
  const normalizedArgs: string[] = [];
  for (let k = 0; k < args.length; k++) {
    const takesValue = VALUE_FLAGS.some((name) => args[k] === `--${name}`);
    if (takesValue && isNumeric(args[k + 1])) normalizedArgs.push(`${args[k]}=${args[++k]}`);
    else normalizedArgs.push(args[k] === "--simplex" ? "--simplex=1" : args[k]);
  }
  const { values, positionals } = parseArgs({
    args: normalizedArgs,
    allowPositionals: true,
    options: {
      ...Object.fromEntries(VALUE_FLAGS.map((name) => [name, { type: "string" as const }])),
      json: { type: "boolean" },
      help: { type: "boolean", short: "h" },
      version: { type: "boolean" },
    },
  });
  return { flags: values, positionals };
}

/** Parses a flag as a non-negative number. Returns undefined if the flag is absent. */
export function parseNumericFlag(
  flags: Flags,
  name: (typeof VALUE_FLAGS)[number],
  text = flags[name],
): number | undefined {
  if (text === undefined) return undefined;
  const value = parseNumber(text);
  if (!(value >= 0)) throw new Error(`--${name} is "${flags[name]}", but must be a non-negative number`);
  return value;
}

function parseMethodSettings(flags: Flags): MethodSettings {
  const name = (flags.method ?? "auto") as MethodName;
  const stepsize = parseNumericFlag(flags, "stepsize");
  if (stepsize === undefined && name === "constant") throw new Error("--method constant requires --stepsize");
  if (stepsize === undefined) return { name };
  if (name === "auto") throw new Error("--stepsize requires a --method other than auto");
  return name === "diminishing" || name === "normalized" ? { name, scale: stepsize } : { name, stepsize };
}

export function parseSolverOptions(flags: Flags): Options {
  const timeLimit = parseNumericFlag(flags, "time-limit", flags["time-limit"]?.replace(/m?s$/, ""));
  return {
    method: parseMethodSettings(flags),
    tolerance: parseNumericFlag(flags, "tolerance"),
    maxIterations: parseNumericFlag(flags, "max-iterations"),
    timeLimitMs: timeLimit === undefined || flags["time-limit"]?.endsWith("ms") ? timeLimit : 1000 * timeLimit,
    threads: flags.threads === "auto" ? "auto" : parseNumericFlag(flags, "threads"),
  };
}
