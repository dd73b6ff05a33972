// Iterations stop at the time limit, but the first evaluation, the last convergence test and the objective take a few
// more products. Where one product can take seconds, as for a large kernel matrix, they are interrupted too.

import { computeObjectiveFields } from "../problem/objective";
import { getTimeMs, runUntilDeadline, type Task } from "../runtime/task";
import type { Monitor } from "../termination/monitor";
import type { Result } from "../types";

/** A product of fewer multiply-adds takes at most about 50 ms, and always finishes. */
const MIN_INTERRUPTIBLE_FLOPS = 2e8;
/** A solve may exceed its time limit by GRACE_MS plus GRACE_FRACTION of the limit, in order to complete its result. */
const GRACE_MS = 100;
const GRACE_FRACTION = 0.1;

/** The time at which a product is interrupted, or Infinity. */
function getHardDeadline({ context, settings, startTimeMs }: Monitor): number {
  const isInterruptible = (context.problem.matrix?.productFlops ?? 0) >= MIN_INTERRUPTIBLE_FLOPS;
  return isInterruptible ? startTimeMs + (1 + GRACE_FRACTION) * settings.timeLimitMs + GRACE_MS : Infinity;
}

function* runUntilHardDeadline(monitor: Monitor, task: Task, deadline: number): Task {
  let isComplete = false;
  function* runTask(): Task {
    yield* task;
    isComplete = true;
  }
  // Loading always finishes, and `task` projects the start point before its first product.
  yield* runUntilDeadline(Math.max(deadline, getTimeMs() + GRACE_MS), runTask());
  if (!isComplete) monitor.interruptSolve();
}

/** Runs `task`, which sets the status. If it is interrupted, the status is "time-limit" and the residual Infinity. */
export function runWithinTimeLimit(monitor: Monitor, task: Task): Task {
  const deadline = getHardDeadline(monitor);
  return deadline < Infinity ? runUntilHardDeadline(monitor, task, deadline) : task;
}

/** `computeObjectiveFields`, with NaN for a value that a solve which has timed out cannot compute in time. */
export function* computeObjectiveWithinTimeLimit(monitor: Monitor, x: Result["x"], softPenalty?: number): Task<object> {
  const { problem } = monitor.context;
  const task = computeObjectiveFields(problem, x, softPenalty);
  const deadline = getHardDeadline(monitor);
  if (deadline === Infinity || monitor.status !== "time-limit" || problem.input.kind !== "program") return yield* task;
  return (yield* runUntilDeadline(Math.max(deadline, getTimeMs() + GRACE_MS), task)) ?? { objective: Number.NaN };
}
