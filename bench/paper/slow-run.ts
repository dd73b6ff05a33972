// Algorithm 6.1 on Example 5.1 at n = 1000, for which the paper has no result. Runs in a subprocess, in parallel with
// the other experiments.
import { runExperiment, TABLE_STOP_OPTIONS } from "./experiments.ts";
import { type Curve, downsampleCurve } from "./plot.ts";

export interface SlowRun {
  iterations: number;
  elapsedMs: number;
  curve: Curve;
}

const {
  iterations,
  elapsedMs,
  history = [],
} = runExperiment("5.1", "6.1", 1000, 1, { ...TABLE_STOP_OPTIONS, history: true });
console.log(
  JSON.stringify({
    iterations,
    elapsedMs,
    curve: downsampleCurve(history.map(({ xNorm }) => xNorm)),
  } satisfies SlowRun),
);
