// Time per iteration of Algorithm 4.3 on the unit ball, where every entry of x changes and no column can be skipped.
import { affine, ball, createSolver, type Options, type Solver } from "varineq";
import { type BoxProblem, boxProblemGenerators, createRandom } from "../test/support/problems.ts";
import { runNative } from "./native.ts";
import { formatNumber, formatSpeedup, measureMinMs, printTable } from "./report.ts";

export const MATRIX_FAMILIES = {
  symmetric: boxProblemGenerators["wigner-box"],
  general: boxProblemGenerators["skew-box"],
};

export function createFixedIterationSolver(
  { n, A, q }: BoxProblem,
  maxIterations: number,
  backend?: "js",
): Solver & { options: Options } {
  const options: Options = {
    method: { name: "diminishing", scale: 1e-3 },
    start: new Float64Array(n),
    tolerance: 0,
    maxIterations,
  };
  return { ...createSolver({ operator: affine(A, q), set: ball(1) }, { backend }), options };
}

/**
 * out ← Ax. A separate function keeps the loop monomorphic: V8 runs it three times slower once it has also been called
 * with plain arrays.
 */
function multiplyNaive(A: Float64Array, x: Float64Array, out: Float64Array): void {
  const n = x.length;
  for (let i = 0; i < n; i++) {
    let sum = 0;
    for (let j = 0; j < n; j++) sum += A[i * n + j] * x[j];
    out[i] = sum;
  }
}

export function benchmarkIterations(): void {
  const rows = Object.entries(MATRIX_FAMILIES).flatMap(([kind, createProblem]) =>
    [100, 500, 1000].map((n) => {
      const problem = createProblem(n, createRandom(1));
      const iterationCount = 1e8 / n ** 2;
      const out = new Float64Array(n);
      const solvers = [
        createFixedIterationSolver(problem, iterationCount),
        createFixedIterationSolver(problem, iterationCount, "js"),
      ];
      const runNaiveProducts = (): void => {
        for (let k = 0; k < iterationCount; k++) multiplyNaive(problem.A, problem.q, out);
      };
      const [wasmMs, jsMs, naiveMs] = measureMinMs(
        [...solvers.map((solver) => () => solver.solve(solver.options)), runNaiveProducts],
        9,
      ).map((ms) => ms / iterationCount);
      const numpy = runNative("NumPy", problem);
      return [
        kind,
        n,
        formatNumber(1000 * wasmMs),
        formatSpeedup(jsMs, wasmMs),
        formatSpeedup(naiveMs, wasmMs),
        numpy ? formatSpeedup(numpy.ms, wasmMs) : "not installed",
      ];
    }),
  );
  printTable(
    "One iteration",
    ["matrix", "n", "µs", "speedup over fallback", "speedup over naive JS product", "speedup over NumPy on OpenBLAS"],
    rows,
  );
}

export async function benchmarkThreads(): Promise<void> {
  const rows: string[][] = [];
  for (const [kind, createProblem] of Object.entries(MATRIX_FAMILIES)) {
    const solver = createFixedIterationSolver(createProblem(4000, createRandom(1)), 100);
    const minTimesMs = [Infinity, Infinity];
    for (let round = 0; round < 10; round++) {
      const { elapsedMs } = await solver.solveAsync({ ...solver.options, threads: 1 + (round % 2) });
      minTimesMs[round % 2] = Math.min(minTimesMs[round % 2], elapsedMs / 100);
    }
    rows.push([kind, ...minTimesMs.map(formatNumber), formatSpeedup(minTimesMs[0], minTimesMs[1])]);
  }
  printTable("One iteration at n = 4000", ["matrix", "ms, one thread", "ms, two threads", "speedup"], rows);
}
