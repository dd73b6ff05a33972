// Figures 1 to 6.
import { ball, type IterationRecord, type Options, solve } from "varineq";
import { evaluateExample48 } from "../../test/support/paper-operators.ts";
import { createVector } from "../../test/support/problems.ts";
import {
  type Algorithm,
  createGaussianStart,
  type Example,
  printProgress,
  runExperiment,
  TABLE_STOP_OPTIONS,
} from "./experiments.ts";
import { type Curve, downsampleCurve, type Panel, saveFigure } from "./plot.ts";

const createAlgorithmCurves = (createCurve: (algorithm: Algorithm) => Curve): Record<string, Curve> => ({
  "Algorithm 4.3": createCurve("4.3"),
  "Algorithm 6.1": createCurve("6.1"),
});
const toNormCurve = (history: IterationRecord[] = []): Curve => downsampleCurve(history.map(({ xNorm }) => xNorm));

/** Plots Figure 1, 2 or 3. `slowCurve`, if given, is the precomputed curve of Algorithm 6.1 on Example 5.1. */
export function plotConvergence(figureNumber: number, n: number, slowCurve?: Curve): void {
  printProgress(`Figure ${figureNumber}`);
  const panels = (["5.1", "5.3", "4.8"] as Example[]).map((example): Panel => {
    const options: Options = {
      history: true,
      ...(example === "5.1" ? TABLE_STOP_OPTIONS : { maxIterations: example === "5.3" ? 40 : 25 }),
    };
    const curves = createAlgorithmCurves((algorithm) => {
      if (example === "5.1" && algorithm === "6.1" && slowCurve) return slowCurve;
      // As in the paper, p = 0.95 for Algorithm 6.1 separates the two curves of Example 5.3.
      return toNormCurve(
        runExperiment(example, algorithm, n, 1, options, example === "5.3" && algorithm === "6.1" ? 0.95 : undefined)
          .history,
      );
    });
    return { title: `Example ${example}, n = ${n}`, y: "‖x‖", curves };
  });
  saveFigure(`figure-${figureNumber}`, panels);
}

/** Figures 4 and 5: why Algorithm 6.1 starts slowly, and then fluctuates. */
export function plotFluctuation(): void {
  printProgress("Figures 4 and 5");
  const computeHistory = (algorithm: Algorithm): IterationRecord[] =>
    runExperiment("5.1", algorithm, 100, 1, { history: true, maxIterations: 6000 }).history ?? [];
  const histories = { "4.3": computeHistory("4.3"), "6.1": computeHistory("6.1") };
  const createPanel = (
    title: string,
    y: string,
    getValue: (record: IterationRecord, stepsize: number) => number,
  ): Panel => ({
    title,
    y,
    curves: createAlgorithmCurves((algorithm) => {
      // history[k].stepsize produced iterate k, so the stepsize applied at iterate k is history[k + 1].stepsize.
      const history = histories[algorithm].filter(({ xNorm }) => xNorm > 1e-8);
      return downsampleCurve(history.slice(0, -1).map((record, k) => getValue(record, history[k + 1].stepsize)));
    }),
  });
  saveFigure("figure-4", [
    createPanel("The iterates", "‖x‖", ({ xNorm }) => xNorm),
    createPanel("The operator", "‖F(x)‖", ({ fNorm }) => fNorm),
    createPanel("The stepsize", "α", (_, stepsize) => stepsize),
    createPanel("The domination ratio", "‖x‖ / (α‖F(x)‖)", ({ xNorm, fNorm }, stepsize) => xNorm / (stepsize * fNorm)),
  ]);
  const points = histories["6.1"]
    .filter((_, k) => k % 10 === 0)
    .map(({ xNorm, fNorm }): [number, number] => [xNorm, fNorm]);
  saveFigure("figure-5", [
    { title: "‖Ax‖ as ‖x‖ decreases", x: "‖x‖", y: "‖Ax‖", curves: { "Algorithm 6.1": points }, scatter: true },
  ]);
}

/** Plots Figure 6: Example 4.8 unconstrained, where Algorithm 4.3 needs the ball of Remark 4.6, centred at e₁. */
export function plotWholeSpace(): void {
  printProgress("Figure 6");
  const panels = [100, 500, 1000].map((n): Panel => {
    const localizationBall = ball(
      2,
      createVector(n, (i) => Number(i === 0)),
    );
    const curves = createAlgorithmCurves((algorithm) => {
      const [set, name, maxIterations] =
        algorithm === "4.3"
          ? ([localizationBall, "diminishing", 3000] as const)
          : ([undefined, "normalized", 100_000] as const);
      return toNormCurve(
        solve(
          { operator: evaluateExample48, set },
          { method: { name, p: 0.1 }, start: createGaussianStart(n, 1), history: true, maxIterations },
        ).history,
      );
    });
    return { title: `Example 4.8, n = ${n}`, y: "‖x‖", curves };
  });
  saveFigure("figure-6", panels);
}
