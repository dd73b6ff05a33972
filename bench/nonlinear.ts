// Callback operators, for which the evaluation count matters more than the run time.
import { type Result, solve } from "varineq";
import { nonlinearGenerators } from "../test/support/models.ts";
import { computeNorm, createRandom } from "../test/support/problems.ts";
import { assertConverged, formatNumber, measureMinMs, printTable } from "./report.ts";

const CASES: [keyof typeof nonlinearGenerators, number][] = [
  ["market", 10],
  ["market", 1000],
  ["mixed units", 30],
  ["mixed units", 300],
  ["entropy", 50],
  ["diffusion", 40_000],
  ["friction", 300],
];

export function benchmarkNonlinear(): void {
  const rows = CASES.map(([name, n]) => {
    const { problem, start, solution } = nonlinearGenerators[name](n, createRandom(1));
    const runSolve = (): Result => assertConverged(solve(problem, { start }));
    const { x, evaluations } = runSolve();
    const error = computeNorm(x.map((entry, i) => entry - solution[i])) / computeNorm(solution);
    return [
      name,
      formatNumber(n),
      formatNumber(evaluations),
      formatNumber(measureMinMs([runSolve], 3)[0]),
      error.toExponential(0),
    ];
  });
  printTable("Nonlinear problems", ["model", "n", "evaluations", "ms", "relative error"], rows);
}
