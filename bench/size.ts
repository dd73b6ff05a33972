// Scaling of time and memory with n. Each case runs in a separate process, so that its peak RSS can be measured.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { affine, ball, orthant, solve, solveAsync } from "varineq";
import { createRandom, createVector } from "../test/support/problems.ts";
import { MATRIX_FAMILIES } from "./iterations.ts";
import { formatNumber, printTable } from "./report.ts";

/** Fills A in place, since a temporary copy would raise the peak RSS above the solver's. */
function createDenseMatrix(kind: string, n: number): Float64Array {
  const A = new Float64Array(n * n);
  const noise = createVector(2 * n, createRandom(1).gaussian);
  const columnMultiplier = kind === "symmetric" ? 1 : 2;
  for (let i = 0; i < n; i++)
    for (let j = 0; j < n; j++)
      A[i * n + j] = i === j ? 3 : noise[(i * j + i + columnMultiplier * j) % (2 * n)] / Math.sqrt(4 * n);
  return A;
}

/** A cyclic tridiagonal matrix: 3 on the diagonal, −1.2 below it and −0.8 above it. */
function createSparseMatrix(n: number): Parameters<typeof affine>[0] {
  const columnIndex = createVector(3 * n, (k) => (Math.floor(k / 3) + (k % 3) - 1 + n) % n);
  return {
    rows: n,
    columns: n,
    rowStart: createVector(n + 1, (i) => 3 * i),
    columnIndex,
    values: createVector(3 * n, (k) => [-1.2, 3, -0.8][k % 3]),
  };
}

async function measureCase(kind: string, n: number): Promise<string[]> {
  const operator = affine(
    kind === "sparse" ? createSparseMatrix(n) : createDenseMatrix(kind, n),
    createVector(n, createRandom(2).gaussian),
  );
  const baselineRssBytes = process.memoryUsage.rss();
  let [lastTickMs, maxPauseMs, lastIterationMs, minIterationMs] = [performance.now(), 0, 0, Infinity];
  const timer = setInterval(() => {
    maxPauseMs = Math.max(maxPauseMs, performance.now() - lastTickMs);
    lastTickMs = performance.now();
  });
  const { status, elapsedMs } = await solveAsync({ operator, set: orthant() }, { threads: 1 });
  clearInterval(timer);
  const addedBytes = 1024 * process.resourceUsage().maxRSS - baselineRssBytes;

  const onIteration = (progress: { elapsedMs: number }): void => {
    minIterationMs = Math.min(minIterationMs, progress.elapsedMs - lastIterationMs);
    lastIterationMs = progress.elapsedMs;
  };
  const method = { name: "diminishing", scale: 1e-3 } as const;
  solve({ operator, set: ball(1) }, { method, maxIterations: Math.max(10, Math.round(2e5 / n)), onIteration });
  const memory =
    kind === "sparse" ? `${formatNumber(addedBytes / 1e6)} MB` : `${formatNumber(addedBytes / (8 * n * n))} copies`;
  return [
    kind,
    n.toLocaleString("en"),
    formatNumber(minIterationMs),
    status === "converged" ? formatNumber(elapsedMs) : status,
    memory,
    formatNumber(maxPauseMs),
  ];
}

const script = fileURLToPath(import.meta.url);

export function benchmarkSize(): void {
  const cases = [
    ...Object.keys(MATRIX_FAMILIES).flatMap((kind) => [1000, 3000, 10_000, 20_000].map((n) => [kind, n])),
    ["sparse", 1e6],
  ];
  const rows = cases.map((caseArguments) =>
    JSON.parse(execFileSync("node", [script, ...caseArguments.map(String)], { encoding: "utf8" })),
  );
  printTable(
    "Scaling with n, one process per case",
    ["matrix", "n", "ms, one iteration", "ms, full `solveAsync`", "added memory", "ms, longest event loop block"],
    rows,
  );
}

if (process.argv[1] === script)
  console.log(JSON.stringify(await measureCase(process.argv[2], Number(process.argv[3]))));
