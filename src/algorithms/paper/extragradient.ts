// Korpelevich (1976): y ← P(x − λ·F(x)), then x ← P(x − λ·F(y)). The line search is Khobotov's (1987), and needs no
// Lipschitz constant.

import { checkKeys, checkNumber } from "../../input/checks";
import { copyIterate, type Iterate, type SolveContext } from "../../problem/solve-context";
import type { Task } from "../../runtime/task";
import type { Breakdown, SolveState } from "../../termination/state";
import type { MethodSettings } from "../../types";
import type { NamedMethod, Steps } from "../method";
import { checkStepsizes, type StepsizeSchedule } from "./stepsizes";

/** A step is accepted if λ·‖F(y) − F(x)‖ ≤ ACCEPTANCE_FACTOR·‖y − x‖. Any value below 1 gives convergence. */
const ACCEPTANCE_FACTOR = 0.9;
/** The next λ is this fraction of ‖y − x‖/‖F(y) − F(x)‖, the maximum stepsize by the last secant. */
const TARGET_STEP_FRACTION = 0.7;
/** Limits on the ratio of successive λ: a secant estimate can be arbitrarily inaccurate where F is steep or flat. */
const MAX_STEPSIZE_RATIO = 4;
const MIN_STEPSIZE_RATIO = 1e-3;

/** A failed step. `breakdown` is set if a value was not finite; otherwise x did not change in floating point. */
export type StepFailure = { breakdown?: Breakdown };

export class Extragradient {
  private readonly predictor: Iterate;
  readonly next: Iterate;
  /** The λ of the last step. */
  lastStepsize = 0;

  /** Steps are taken in the variables scaled by `metric`. `lambda` is the initial stepsize. */
  constructor(
    private readonly context: SolveContext,
    private readonly metric: Pick<SolveContext, "metric" | "weights">,
    public lambda: number,
  ) {
    this.predictor = context.allocateIterate();
    this.next = context.allocateIterate();
  }

  /** Writes the step from `current` with stepsize `lambda` to `next`. Returns the failure, if any. */
  *takeFixedStep(current: Iterate, lambda: number): Task<StepFailure | undefined> {
    const { context, predictor, next } = this;
    const { weights } = this.metric;
    this.lastStepsize = lambda;
    if (!(yield* context.takeProjectedStep(predictor, current.x, lambda, weights, current.g)))
      return { breakdown: { point: predictor.x } };
    return (yield* context.takeProjectedStep(next, current.x, lambda, weights, predictor.g))
      ? undefined
      : { breakdown: { point: next.x } };
  }

  /** Like `takeFixedStep`, with λ chosen by the line search. */
  *takeLineSearchStep(current: Iterate): Task<StepFailure | undefined> {
    const { context, predictor, next } = this;
    const { metric, weights } = this.metric;
    for (let failure: StepFailure | undefined; ; yield) {
      const { lambda } = this;
      const isFinitePoint = yield* context.takeProjectedStep(predictor, current.x, lambda, weights, current.g);
      const stepNorm = context.kernels.computeDistance(metric.inverse, predictor.x, current.x);
      if (stepNorm === 0) {
        // A projection callback may just have revealed the normal vector that makes x stationary.
        if (isFinitePoint && context.kernels.computeNorm(predictor.v) < context.kernels.computeNorm(current.v) / 2) {
          copyIterate(next, predictor);
          return undefined;
        }
        // Otherwise either λ is too small to change x, or every λ that changes x has been rejected.
        const isStepNegligible =
          lambda * context.computeWeightedNorm(metric.d, current.v) <=
          1e-9 * context.computeWeightedNorm(metric.inverse, current.x);
        const canIncreaseStepsize = lambda > 0 && lambda <= 1e300;
        if (failure || !isStepNegligible || !canIncreaseStepsize || context.kernels.computeNorm(current.v) === 0)
          return failure ?? {};
        this.lambda /= MIN_STEPSIZE_RATIO;
        continue;
      }
      const maxStepsize = isFinitePoint
        ? stepNorm / context.kernels.computeDistance(metric.d, predictor.g, current.g)
        : 0;
      this.lambda = Math.min(
        MAX_STEPSIZE_RATIO * lambda,
        Math.max(MIN_STEPSIZE_RATIO * lambda, TARGET_STEP_FRACTION * maxStepsize),
        Number.MAX_VALUE,
      );
      failure = isFinitePoint ? {} : { breakdown: { point: predictor.x } };
      if (lambda === 0) return failure;
      if (!(lambda <= ACCEPTANCE_FACTOR * maxStepsize)) continue;
      this.lastStepsize = lambda;
      if (yield* context.takeProjectedStep(next, current.x, lambda, weights, predictor.g)) return undefined;
      failure = { breakdown: { point: next.x } };
      this.lambda = lambda / MAX_STEPSIZE_RATIO;
    }
  }
}

function* generateSteps(context: SolveContext, state: SolveState, stepsizes: StepsizeSchedule | undefined): Steps {
  const { ones } = context;
  const method = new Extragradient(context, { metric: { d: ones, inverse: ones }, weights: ones }, 1);
  for (;;) {
    const failure = yield* stepsizes
      ? method.takeFixedStep(state.current, stepsizes(state.iterations + 1))
      : method.takeLineSearchStep(state.current);
    if (failure) return failure.breakdown;
    yield { point: method.next, stepsize: method.lastStepsize };
  }
}

export function createExtragradientMethod(settings: MethodSettings & { name: "extragradient" }): NamedMethod {
  checkKeys("extragradient", settings, ["name", "stepsize", "p", "scale"]);
  const { p, scale, stepsize: userStepsize } = settings;
  if (userStepsize !== undefined && typeof userStepsize !== "function")
    checkNumber("extragradient: stepsize", userStepsize, "a finite positive number");
  const getStepsize = typeof userStepsize === "number" ? () => userStepsize : userStepsize;
  const stepsizes =
    (p ?? scale ?? getStepsize) === undefined
      ? undefined
      : checkStepsizes("extragradient", { p, scale, stepsize: getStepsize });
  return {
    name: "extragradient",
    createSteps: (context, state) => generateSteps(context, state, stepsizes),
  };
}
