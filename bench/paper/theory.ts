// The paper's counter-examples, its convergence rates, and its open question about the stepsize exponent p.
import { ball, box, type Options, solve } from "varineq";
import { evaluateExample42, evaluateExample48, evaluateExample53 } from "../../test/support/paper-operators.ts";
import { formatNumber, printTable } from "../report.ts";
import { createGaussianStart, type Example, printProgress, runExperiment, TABLE_STOP_OPTIONS } from "./experiments.ts";
import { downsampleCurve, type Panel, saveFigure } from "./plot.ts";

export function runCounterExamples(): void {
  const cases: [string, string, Options["method"]][] = [
    ["4.2", "constant, λ = 0.5", { name: "constant", stepsize: 0.5 }],
    ["4.2", "diminishing", "diminishing"],
    ["4.2", "extragradient", "extragradient"],
    ["4.8", "diminishing", "diminishing"],
    ["4.8", "diminishing, localized", { name: "diminishing", localize: true }],
    ["4.8", "extragradient", "extragradient"],
  ];
  const rows = cases.map(([example, label, method]) => {
    const [problem, start] =
      example === "4.2"
        ? [{ operator: evaluateExample42, set: box(-1, 1) }, [0.1]]
        : [{ operator: evaluateExample48, modulus: 1 }, [2]];
    const { status, iterations, x } = solve(problem, { method, start, maxIterations: 1e5 });
    return [example, label, status, iterations.toLocaleString("en"), Math.abs(x[0]).toExponential(1)];
  });
  printTable("The counter-examples", ["example", "method", "status", "iterations", "distance from x*"], rows);
}

/** Example 5.3 with F divided by 2γ, so that the modulus is ½ as Theorems 5.1 to 5.3 assume. */
export function measureConvergenceRates(): void {
  printProgress("Rates");
  const getTheoreticalRate = (p: number): [string, (k: number) => number] =>
    p === 1
      ? ["5.1", (k) => Math.sqrt(Math.log(k) / k)]
      : p > 0.5
        ? ["5.2", (k) => k ** (0.5 - p)]
        : ["5.3", (k) => k ** (-p / 2)];
  // Beyond lastIteration, rounding makes an iterate exactly 0.
  const [firstIteration, lastIteration] = [30, 1000];
  const formatLogLogSlope = (getValue: (k: number) => number): string =>
    (Math.log(getValue(lastIteration) / getValue(firstIteration)) / Math.log(lastIteration / firstIteration)).toFixed(
      2,
    );
  const panels: Panel[] = [];
  const rows = [1, 0.75, 0.5, 0.25].map((p) => {
    const method = { name: "diminishing", p, scale: 1 / 3 } as const;
    const options = {
      method,
      start: createGaussianStart(100, 1),
      tolerance: 0,
      history: true,
      maxIterations: lastIteration,
    };
    const { history = [] } = solve({ operator: evaluateExample53, set: ball(0.5), modulus: 1.5 }, options);
    const [theorem, computeRate] = getTheoreticalRate(p);
    // The error alternates between the step length and almost 0, so its envelope is the maximum of consecutive values.
    const errors = history.map(({ xNorm }, k) => Math.max(xNorm, history[k - 1]?.xNorm ?? 0));
    const bounds = history.map(({ errorBound }) => errorBound);
    const curves = {
      error: downsampleCurve(errors),
      errorBound: downsampleCurve(bounds),
      "the rate": downsampleCurve(errors.map((_, k) => computeRate(k + 1))),
    };
    if (p !== 0.5) panels.push({ title: `p = ${p}: Theorem ${theorem}`, y: "", curves });
    return [
      p,
      theorem,
      formatLogLogSlope(computeRate),
      formatLogLogSlope((k) => bounds[k - 1]),
      formatLogLogSlope((k) => errors[k - 1]),
    ];
  });
  saveFigure("rates", panels);
  printTable(
    "Rates: the exponent of k, from k = 30 to 1,000",
    ["p", "theorem", "its rate", "`errorBound`", "the error"],
    rows,
  );
}

export function sweepExponents(): void {
  const [runCount, iterationLimit] = [10, 20_000];
  const exponents = [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 1];
  const rows = (["5.1", "5.3", "4.8"] as Example[]).map((example) => {
    printProgress(`The sweep over p: Example ${example}`);
    const cells = exponents.map((p) => {
      const iterationCounts = Array.from(
        { length: runCount },
        (_, k) =>
          runExperiment(example, "4.3", 100, k + 1, { ...TABLE_STOP_OPTIONS, maxIterations: iterationLimit }, p)
            .iterations,
      );
      return iterationCounts.includes(iterationLimit)
        ? "–"
        : formatNumber(Math.round(iterationCounts.reduce((sum, count) => sum + count) / runCount));
    });
    return [example, ...cells];
  });
  printTable(
    `Algorithm 4.3 at n = 100: mean iterations of ${runCount} runs ("–": a run reached ${formatNumber(iterationLimit)} iterations)`,
    ["example", ...exponents.map((p) => `p = ${p}`)],
    rows,
  );
}
