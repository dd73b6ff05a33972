// The fallback for a discontinuous callback, on which line searches fail. It takes the steps of Algorithm 4.3 with a
// fixed length, which is halved whenever the iterates oscillate (Shor's subgradient method, 1985).
import { copyIterate, type SolveContext } from "../problem/solve-context";
import type { SolveState } from "../termination/state";
import type { Steps } from "./method";

/** The number of steps between two updates of the step length. */
const STEPS_PER_EPOCH = 40;
const MAX_EPOCHS = 100;
/** Near a discontinuity the residual stays far above this value, so the stage is skipped below it. */
const MIN_DISCONTINUITY_RESIDUAL = 1e-8;

export function* runSubgradient(context: SolveContext, state: SolveState): Steps {
  if ((yield* state.computeResidual()) <= Math.max(state.tolerance, MIN_DISCONTINUITY_RESIDUAL)) return;
  const [point, next] = [context.allocateIterate(), context.allocateIterate()];
  copyIterate(point, state.current);
  const { d, inverse } = context.metric;
  const epochStart = context.allocateVector();
  let stepLength = (context.computeWeightedNorm(inverse, point.x) || 1) / STEPS_PER_EPOCH;
  for (
    let epoch = 0;
    epoch < MAX_EPOCHS && stepLength > 1e-15 * context.computeWeightedNorm(inverse, point.x);
    epoch++
  ) {
    epochStart.set(point.x);
    for (let k = 0; k < STEPS_PER_EPOCH; k++) {
      const lambda = stepLength / context.computeWeightedNorm(d, point.v);
      if (!(yield* context.takeProjectedStep(next, point.x, lambda, context.weights, point.g))) return;
      copyIterate(point, next);
      yield { point, stepsize: lambda };
    }
    if (context.kernels.computeDistance(inverse, point.x, epochStart) < (STEPS_PER_EPOCH * stepLength) / 4)
      stepLength /= 2;
  }
  // The residual does not decrease near a discontinuity, so the last iterate is preferred to the one with the minimum
  // residual.
  if (context.computeWeightedNorm(d, point.v) < 4 * state.minResidualNorm) yield { restart: point };
}
