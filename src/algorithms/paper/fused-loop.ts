// Runs a projection method in the back end's fused loop, for iterations at which no termination criterion can be met.

import type { LinearOperator } from "../../operators/linear-operator";
import { copyIterate, type SolveContext } from "../../problem/solve-context";
import { IterateSum } from "../../runtime/codes";
import type { Proposal, SolveState } from "../../termination/state";
import type { StepsizeSchedule } from "./stepsizes";

const MAX_STEPS_PER_CALL = 256;
/** Multiply-adds per kernel call: a few milliseconds, which bounds the latency of time limits and event loop yields. */
const MAX_FLOPS_PER_CALL = 3e7;
/**
 * The step that ends the fused loop is computed twice, so a call that completes no step disables it for this many
 * iterations.
 */
const BACKOFF_ITERATIONS = 32;

/** Returns a function that runs a batch of fused steps, or undefined if the fused loop does not support the problem. */
export function createFusedLoop(
  context: SolveContext,
  state: SolveState,
  matrix: LinearOperator | undefined,
  getStepsize: StepsizeSchedule,
  normalized: boolean,
): (() => Proposal | undefined) | undefined {
  const { kernels, set, ones, metric, offset: q } = context;
  const runIterations = kernels.runFusedLoop?.bind(kernels);
  const operand = matrix?.kernelOperand;
  if (!runIterations || !matrix || operand?.kernels !== kernels || set.callbacks.length > 0) return undefined;

  const { storage, mode } = operand;
  const maxStepCount = Math.min(MAX_STEPS_PER_CALL, Math.ceil(MAX_FLOPS_PER_CALL / matrix.productFlops));
  const [current, next, log] = [
    context.allocateIterate(),
    context.allocateIterate(),
    context.workspace.allocateUninitialized(maxStepCount * IterateSum.RowLength),
  ];
  let resumeIteration = 0;

  return () => {
    if (state.iterations < resumeIteration) return undefined;
    const limits = state.getFusedLoopLimits();
    const count = Math.min(maxStepCount, limits.count);
    if (count < 1) return undefined;
    for (let k = 0; k < count; k++)
      log[k * IterateSum.RowLength + IterateSum.Stepsize] = getStepsize(state.iterations + k + 1);
    copyIterate(current, state.current);
    const completedSteps = runIterations({
      storage,
      mode,
      q,
      set: set.arrays,
      current,
      next,
      ones,
      metric,
      log,
      maxSteps: count,
      normalized,
      thresholds: limits,
    });
    if (completedSteps === 0) resumeIteration = state.iterations + BACKOFF_ITERATIONS;
    context.evaluations += completedSteps;
    return { last: current, log, count: completedSteps };
  };
}
