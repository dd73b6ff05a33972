// Records the stages and the history of a solve, and calls `onIteration`.

import type { Settings } from "../input/options";
import type { ProblemContext } from "../problem/problem-context";
import { IterateSum } from "../runtime/codes";
import { computeNorm } from "../runtime/js/vector";
import { getTimeMs } from "../runtime/task";
import type { IterationRecord, Result } from "../types";
import type { IterateTracker } from "./iterate-tracker";

export class IterationReporter {
  readonly history: IterationRecord[] = [];
  readonly stages: Result["stages"] = [];

  constructor(
    private readonly context: ProblemContext,
    private readonly settings: Settings,
    private readonly startTimeMs: number,
  ) {}

  beginStage(name: string): void {
    this.stages.push({ name, iterations: 0 });
  }

  /** Records the tracker's current iteration and calls `onIteration`. Returns false if that callback requests a stop. */
  reportIteration(tracker: IterateTracker): boolean {
    const stage = this.stages.at(-1);
    if (stage) stage.iterations++;
    const { history, onIteration } = this.settings;
    if (!history && !onIteration) return true;
    const { measurements, current, iterations: iteration, residual } = tracker;
    const { evaluations, size, problem } = this.context;
    const { n } = problem;
    const errorBound = tracker.errorBounds?.value ?? Infinity;
    const xNorm = size > n ? computeNorm(current.x, 0, n) : measurements[IterateSum.Point];
    const fNorm = size > n ? computeNorm(current.g, 0, n) : measurements[IterateSum.Value];
    const record = { iteration, residual, errorBound, xNorm, fNorm, stepsize: measurements[IterateSum.Stepsize] };
    if (history) this.history.push(record);
    const elapsedMs = getTimeMs() - this.startTimeMs;
    return onIteration?.({ ...record, x: current.x.slice(0, n), evaluations, elapsedMs }) !== false;
  }
}
