// `npm run bench` runs `quickSections`; `npm run bench -- NAME…` runs the named sections.
import { cpus } from "node:os";
// This section imports src/, which Node cannot run directly, so `prebench` bundles it.
import { benchmarkKernels } from "../build/bench/kernels.js";
import { benchmarkDense } from "./dense.ts";
import { benchmarkFileReading } from "./files.ts";
import { benchmarkHighs } from "./highs.ts";
import { benchmarkIterations, benchmarkThreads } from "./iterations.ts";
import { benchmarkPenalties, benchmarkStructured } from "./models.ts";
import { benchmarkLargeMonotone, benchmarkMonotone } from "./monotone.ts";
import { benchmarkNonlinear } from "./nonlinear.ts";
import { benchmarkController, benchmarkLargeConstrained, benchmarkSmallConstrained } from "./rows.ts";
import { benchmarkSize } from "./size.ts";
import { benchmarkFallback, benchmarkNativePeers, benchmarkSmall } from "./solves.ts";

const quickSections = {
  monotone: benchmarkMonotone,
  structured: benchmarkStructured,
  penalties: benchmarkPenalties,
  dense: benchmarkDense,
  native: benchmarkNativePeers,
  highs: benchmarkHighs,
  rows: benchmarkSmallConstrained,
  controller: benchmarkController,
  nonlinear: benchmarkNonlinear,
  small: benchmarkSmall,
  iterations: benchmarkIterations,
  threads: benchmarkThreads,
  fallback: benchmarkFallback,
  kernels: benchmarkKernels,
  files: benchmarkFileReading,
};
// The additional sections take minutes, and `size` needs 10 GB of memory.
const sections: Record<string, () => unknown> = {
  ...quickSections,
  size: benchmarkSize,
  "rows-1000": benchmarkLargeConstrained,
  "monotone-10000": benchmarkLargeMonotone,
};

const selectedNames = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(quickSections);
const unknownName = selectedNames.find((name) => !(name in sections));
if (unknownName)
  throw new Error(`unknown section "${unknownName}"; expected one of ${Object.keys(sections).join(", ")}`);

console.log(`${cpus()[0].model}, ${cpus().length} processors, Node ${process.version}`);
for (const name of selectedNames) await sections[name]();
