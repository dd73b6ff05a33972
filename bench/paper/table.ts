// Table 2 of the paper, extended to n = 1000.
import { formatNumber, printTable } from "../report.ts";
import { type Algorithm, type Example, printProgress, runExperiment, TABLE_STOP_OPTIONS } from "./experiments.ts";
import type { SlowRun } from "./slow-run.ts";

const COLUMNS: Example[] = ["5.1", "5.3", "4.8"];

/** Each row is [n, algorithm, default run count for Example 5.1, published [iterations, milliseconds] per example]. */
const ROWS: [number, Algorithm, number, [number, number][]][] = [
  [
    100,
    "4.3",
    100,
    [
      [221, 36],
      [23, 4],
      [28, 4],
    ],
  ],
  [
    100,
    "6.1",
    100,
    [
      [3523, 790],
      [23, 5],
      [22, 4],
    ],
  ],
  [
    500,
    "4.3",
    20,
    [
      [947, 188],
      [23, 5],
      [23, 4],
    ],
  ],
  [
    500,
    "6.1",
    3,
    [
      [127_010, 39_200],
      [23, 6],
      [22, 5],
    ],
  ],
  [1000, "4.3", 5, []],
  [1000, "6.1", 1, []],
];

/**
 * `runCountOverride` replaces every default run count. `slowRun` is the result for seed 1 of Algorithm 6.1 on Example
 * 5.1 at n = 1000.
 */
export async function printTable2(runCountOverride: number | undefined, slowRun: Promise<SlowRun>): Promise<void> {
  const [iterationRows, timeRows]: (string | number)[][][] = [[], []];
  for (const [n, algorithm, defaultRunCount, published] of ROWS) {
    const means: number[][] = [];
    for (const example of COLUMNS) {
      const runCount = runCountOverride ?? (example === "5.1" ? defaultRunCount : 100);
      const mean = [0, 0];
      for (let seed = 1; seed <= runCount; seed++) {
        const isSlow = example === "5.1" && algorithm === "6.1" && n > 100;
        if (seed === 1 || isSlow)
          printProgress(`Table 2: n = ${n}, Algorithm ${algorithm}, Example ${example}, run ${seed} of ${runCount}`);
        const { iterations, elapsedMs } =
          isSlow && n === 1000 && seed === 1
            ? await slowRun
            : runExperiment(example, algorithm, n, seed, TABLE_STOP_OPTIONS);
        mean[0] += iterations / runCount;
        mean[1] += elapsedMs / runCount;
      }
      means.push(mean);
    }
    const formatCells = (k: number, formatValue: (value: number) => string): string[] =>
      means.map(
        (mean, column) =>
          `${formatValue(mean[k])}${published[column] ? ` (${formatValue(published[column][k])})` : ""}`,
      );
    iterationRows.push([
      n,
      algorithm,
      runCountOverride ?? defaultRunCount,
      ...formatCells(0, (value) => Math.round(value).toLocaleString("en")),
    ]);
    timeRows.push([n, algorithm, ...formatCells(1, formatNumber)]);
  }
  const examples = COLUMNS.map((example) => `Example ${example}`);
  printTable("Table 2: mean iterations (the paper's)", ["n", "algorithm", "runs of 5.1", ...examples], iterationRows);
  printTable("Table 2: mean ms (the paper's)", ["n", "algorithm", ...examples], timeRows);
}
