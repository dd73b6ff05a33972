#!/usr/bin/env node
import { version } from "../../package.json";
import type { Options, Progress, Result } from "../types";
import { HELP_TEXT, parseCommand, parseSolverOptions } from "./arguments";
import type { SolveJob } from "./inputs";
import { printDiagnostic, readJob } from "./inputs";
import { prepareOutput } from "./output";
import { formatJson, formatProgress, formatSummary } from "./report";

const PROGRESS_INTERVAL_MS = 200;

/**
 * Solves `job`, printing progress if stderr is a TTY. If `signal` aborts, prints the last progress and returns
 * undefined.
 */
async function solveWithProgress(job: SolveJob, options: Options, signal: AbortSignal): Promise<Result | undefined> {
  const writeStatusLine = (text: string): unknown => process.stderr.isTTY && process.stderr.write(`\r\x1b[K${text}`);
  let latestProgress: Progress | undefined;
  const timer = setInterval(
    () => writeStatusLine(latestProgress ? formatProgress(latestProgress) : "preparing"),
    PROGRESS_INTERVAL_MS,
  );
  const onIteration = (progress: Progress): void => {
    latestProgress = progress;
  };
  try {
    return await job.solve({ ...options, signal, onIteration }).finally(() => {
      clearInterval(timer);
      writeStatusLine("");
    });
  } catch (error) {
    if (!signal.aborted) throw error;
    console.error(
      `varineq: interrupted ${latestProgress ? `at ${formatProgress(latestProgress)}` : "before the first iteration"}; nothing was written`,
    );
    return undefined;
  }
}

async function main(args: string[]): Promise<number> {
  const { flags, positionals } = parseCommand(args);
  if (flags.help || flags.version) {
    console.log(flags.help ? HELP_TEXT : version);
    return 0;
  }
  const [command, ...paths] = positionals;
  if (command !== "solve" || paths.length < 1 || paths.length > 2)
    throw new Error("usage: varineq solve A [q] [options], or varineq solve model.lp [options]; see varineq --help");
  const abortController = new AbortController();
  process.once("SIGINT", () => abortController.abort());
  const options = parseSolverOptions(flags);
  const job = readJob(paths, flags);
  const writeOutput = flags.out === undefined ? undefined : prepareOutput(flags.out, paths, flags, job);
  const result = await solveWithProgress(job, options, abortController.signal);
  if (!result) return 1;
  console.log(flags.json ? formatJson({ ...result, ...job.names }) : formatSummary(result));
  writeOutput?.(result);
  return result.status === "converged" ? 0 : 1;
}

main(process.argv.slice(2))
  .catch((error: Error) => {
    printDiagnostic(error.message);
    return 2;
  })
  .then((exitCode) => {
    process.exitCode = exitCode;
  });
