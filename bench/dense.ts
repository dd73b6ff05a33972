// Large dense problems, compared with native solvers. Times include solver setup and exclude matrix generation.
import { affine, box, polyhedron, type Result, simplex, solveAsync, solveQP } from "varineq";
import { generateKernelData, generateKernelRegression, generatePortfolio } from "../test/support/applications.ts";
import { createRandom, createVector } from "../test/support/problems.ts";
import { runNative } from "./native.ts";
import { assertConverged, formatNumber, formatSpeedup, measureMinMs, printTable } from "./report.ts";
import { solveBox } from "./solves.ts";

function measureRow(name: string, runSolve: () => Result, peer: string, peerMs: number | undefined): string[] {
  const [varineqMs] = measureMinMs([() => assertConverged(runSolve())], 3);
  return [
    name,
    formatNumber(varineqMs),
    peer,
    ...(peerMs ? [formatNumber(peerMs), formatSpeedup(peerMs, varineqMs)] : ["not installed", ""]),
  ];
}

function benchmarkSvm(n: number): string[] {
  const { K, labels } = generateKernelData(n, createRandom(1));
  const peerMs = runNative("LIBSVM", { n, A: K, q: labels, upper: 10 })?.ms;
  const P = K.map((entry, k) => entry * labels[Math.floor(k / n)] * labels[k % n]);
  const set = polyhedron({ matrix: [labels], lower: 0, upper: 0, within: box(0, 10) });
  const program = { P, q: createVector(n, () => -1), set, convex: true };
  return measureRow(`support vector machine, n = ${formatNumber(n)}`, () => solveQP(program), "LIBSVM", peerMs);
}

function benchmarkKernelRegression(n: number): string[] {
  const problem = generateKernelRegression(n, createRandom(1));
  return measureRow(
    `kernel regression, n = ${formatNumber(n)}`,
    () => solveBox(problem),
    "Cholesky factorisation",
    runNative("Cholesky", problem)?.ms,
  );
}

function benchmarkPortfolios(n: number): string[][] {
  const { P, q } = generatePortfolio(n, createRandom(1));
  const peerMs = runNative("Cholesky", { n, A: P, q, upper: 1 })?.ms;
  return [false, true].map((convex) =>
    measureRow(
      `portfolio, n = ${formatNumber(n)}, ${convex ? "`convex: true`" : "with the convexity check"}`,
      () => solveQP({ P, q, set: simplex(), convex }),
      "Cholesky factorisation",
      peerMs,
    ),
  );
}

async function benchmarkThreadSpeedup(n: number): Promise<string[]> {
  const { A, q } = generateKernelRegression(n, createRandom(1));
  const minTimesMs = [Infinity, Infinity];
  for (let round = 0; round < 6; round++) {
    const result = await solveAsync({ operator: affine(A, q), set: box(0, 1) }, { threads: 1 + (round % 2) });
    minTimesMs[round % 2] = Math.min(minTimesMs[round % 2], assertConverged(result).elapsedMs);
  }
  const [oneThreadMs, twoThreadsMs] = minTimesMs;
  return [
    `kernel regression, n = ${formatNumber(n)}, two threads`,
    formatNumber(twoThreadsMs),
    "one thread",
    formatNumber(oneThreadMs),
    formatSpeedup(oneThreadMs, twoThreadsMs),
  ];
}

export async function benchmarkDense(): Promise<void> {
  const rows = [
    benchmarkSvm(2000),
    benchmarkSvm(8000),
    benchmarkKernelRegression(2000),
    benchmarkKernelRegression(7000),
    ...benchmarkPortfolios(5000),
    await benchmarkThreadSpeedup(3000),
    await benchmarkThreadSpeedup(7000),
  ];
  printTable("Large dense problems", ["problem", "ms", "baseline", "baseline ms", "speedup"], rows);
}
