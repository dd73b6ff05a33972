// Anderson acceleration runs while it keeps halving the residual. Extragradient steps then continue from the last point
// that halved it, and their number doubles after each unsuccessful round. So either the residual tends to 0, or the
// extragradient sequence is never reset and its convergence theorem applies.
import type { LinearOperator } from "../../operators/linear-operator";
import { copyIterate, type SolveContext } from "../../problem/solve-context";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { Extragradient } from "../paper/extragradient";
import { iterateUntilStall } from "../stage";
import { Anderson } from "./anderson";
import { estimateLipschitzAlongStep, MultiplierScale } from "./multiplier-scale";

const SAFEGUARD_STEPS = 4;
/**
 * The best iterate of earlier stages is used only if its residual estimate is below this. Otherwise the initial point
 * converges faster.
 */
const WARM_START_RESIDUAL = 1e-3;
/**
 * The stage ends if the residual does not halve within this many evaluations, plus three times the count at its last
 * halving.
 */
const MAX_STALL_EVALUATIONS = 5000;

/** `jacobian` is the matrix of the whole operator, or undefined for a callback. */
export function* runProjectionSteps(
  context: SolveContext,
  state: SolveState,
  jacobian: LinearOperator | undefined,
): Steps {
  const base = context.allocateIterate();
  copyIterate(base, state.start);
  const scalesMultipliers = !jacobian && context.size > context.primalCount;
  const localLipschitzEstimate = jacobian ? 1 : yield* state.estimateLocalLipschitz();
  yield;
  const lipschitzEstimate = scalesMultipliers
    ? yield* estimateLipschitzAlongStep(context, base)
    : localLipschitzEstimate;
  const multiplierScale = scalesMultipliers ? new MultiplierScale(context, base, lipschitzEstimate) : undefined;
  if (multiplierScale) yield { restart: base };
  if (state.residualEstimate < WARM_START_RESIDUAL) copyIterate(base, state.best);
  const anderson = new Anderson(context, jacobian);
  const safeguard = new Extragradient(context, context, Math.min(1 / lipschitzEstimate || Number.MIN_VALUE, 1e300));
  const ray = context.allocateVector();
  for (
    let referenceResidual = state.minResidualNorm, referenceEvaluationCount = 0, stallLimitFactor = 1;
    context.evaluations < MAX_STALL_EVALUATIONS + 4 * referenceEvaluationCount;
  ) {
    anderson.restart(base, safeguard.lambda);
    yield* iterateUntilStall(context, state, anderson, stallLimitFactor);
    if (
      state.isPolishing &&
      state.residualEstimate <= state.tolerance &&
      (yield* state.computeResidual()) <= state.tolerance
    )
      return;
    if (state.minResidualNorm < referenceResidual / 2) {
      copyIterate(base, state.best);
      [referenceResidual, referenceEvaluationCount, stallLimitFactor] = [state.minResidualNorm, context.evaluations, 1];
    } else stallLimitFactor *= 2;
    for (let k = 0; k < SAFEGUARD_STEPS * stallLimitFactor; k++) {
      const failure = yield* safeguard.takeLineSearchStep(base);
      if (failure) return failure.breakdown;
      context.kernels.axpby(ray, 1, safeguard.next.x, -1, base.x);
      copyIterate(base, safeguard.next);
      yield { point: base, stepsize: safeguard.lastStepsize };
    }
    yield { ray };
    if (!multiplierScale?.updateScale(base)) continue;
    yield { restart: base };
    referenceResidual = state.minResidualNorm;
  }
}
