// Reproduces the paper's experiments: prints the tables of docs/paper.md, and draws docs/figures.
// `npm run paper -- --runs 100` averages Table 2 over the paper's 100 runs, which takes hours.
import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";
import { plotConvergence, plotFluctuation, plotWholeSpace } from "./figures.ts";
import type { SlowRun } from "./slow-run.ts";
import { printTable2 } from "./table.ts";
import { measureConvergenceRates, runCounterExamples, sweepExponents } from "./theory.ts";

const { values } = parseArgs({ options: { runs: { type: "string" } } });
const runCount = values.runs === undefined ? undefined : Number(values.runs);
if (runCount !== undefined && !(Number.isInteger(runCount) && runCount > 0))
  throw new Error(`--runs must be a positive integer, but is "${values.runs}"`);

const script = fileURLToPath(new URL("slow-run.ts", import.meta.url));
const slowRun = promisify(execFile)(process.execPath, [script]).then(({ stdout }): SlowRun => JSON.parse(stdout));

runCounterExamples();
measureConvergenceRates();
sweepExponents();
plotConvergence(1, 100);
plotConvergence(2, 500);
plotFluctuation();
plotWholeSpace();
await printTable2(runCount, slowRun);
plotConvergence(3, 1000, (await slowRun).curve);
