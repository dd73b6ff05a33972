// x ← P(x − λ_k·F(x)): Algorithms 4.1, 4.3 and 6.1 of Kha and Khanh, which differ only in λ_k.

import { checkKeys, checkOptionalNumber, checkType } from "../../input/checks";
import type { SolveContext } from "../../problem/solve-context";
import type { SolveState } from "../../termination/state";
import type { MethodName, StepsizeSettings } from "../../types";
import type { NamedMethod, NamedMethodInputs, Steps } from "../method";
import { createFusedLoop } from "./fused-loop";
import { createLocalizedProjection } from "./localize";
import { checkStepsizes, type StepsizeSchedule } from "./stepsizes";

interface Variant {
  stepsizes: StepsizeSchedule;
  /** Whether `stepsizes` is a user callback, which must be called exactly once per step. */
  hasUserStepsizes?: boolean;
  normalized?: boolean;
  localize?: boolean;
}

function* generateSteps(
  context: SolveContext,
  state: SolveState,
  { jacobian, modulus, hasPenalty }: NamedMethodInputs,
  { stepsizes, hasUserStepsizes, normalized = false, localize }: Variant,
): Steps {
  const { kernels, set, ones } = context;
  const { current } = state;
  const next = context.allocateIterate();
  const projectInPlace = localize
    ? createLocalizedProjection(context, current, modulus as number)
    : (out: Float64Array): void => set.project(out, out);
  const runFusedLoop =
    hasUserStepsizes || localize || context.layout.piecewisePenalty
      ? undefined
      : createFusedLoop(context, state, jacobian, stepsizes, normalized);
  // Inequality (5), which propagates the error bound over a step, holds for projections but not for proximal maps.
  const isProjectionStep = !hasPenalty;
  for (;;) {
    yield runFusedLoop?.();
    const divisor = normalized ? Math.max(1, kernels.dot(current.g, current.g)) : 1;
    const lambda = stepsizes(state.iterations + 1) / divisor;
    kernels.applyScaledStep(next.x, current.x, lambda, ones, current.g);
    set.applyProx(next.x, lambda, ones);
    projectInPlace(next.x);
    if (!(yield* context.evaluateOperator(next))) return { point: next.x };
    yield { point: next, stepsize: lambda, isProjectionStep };
  }
}

function createMethod(name: MethodName, getVariant: (inputs: NamedMethodInputs) => Variant): NamedMethod {
  return { name, createSteps: (context, state, inputs) => generateSteps(context, state, inputs, getVariant(inputs)) };
}

/** Algorithm 4.1. */
export function createConstantMethod(settings: { stepsize?: number }): NamedMethod {
  checkKeys("constant", settings, ["name", "stepsize"]);
  const userStepsize = checkOptionalNumber("constant: stepsize", settings.stepsize, "a finite positive number");
  return createMethod("constant", ({ modulus, lipschitz }) => {
    const lambda = userStepsize ?? (modulus && lipschitz && modulus / lipschitz / lipschitz);
    if (!lambda) throw new TypeError("constant: give a stepsize, or the problem's modulus and lipschitz");
    return { stepsizes: () => lambda };
  });
}

/** Algorithm 4.3. */
export function createDiminishingMethod(settings: StepsizeSettings & { localize?: boolean }): NamedMethod {
  checkKeys("diminishing", settings, ["name", "p", "scale", "stepsize", "localize"]);
  const { localize = false } = settings;
  checkType("diminishing: localize", localize, "boolean");
  const variant = {
    stepsizes: checkStepsizes("diminishing", settings),
    hasUserStepsizes: settings.stepsize !== undefined,
    localize,
  };
  return createMethod("diminishing", ({ modulus, hasPenalty }) => {
    if (localize && hasPenalty) throw new TypeError("diminishing: localize cannot be combined with a penalty");
    if (localize && !modulus) throw new TypeError("diminishing: localize needs the problem's modulus");
    return variant;
  });
}

/** Algorithm 6.1, from Hai (2020). */
export function createNormalizedMethod(settings: StepsizeSettings): NamedMethod {
  checkKeys("normalized", settings, ["name", "p", "scale", "stepsize"]);
  const variant = {
    stepsizes: checkStepsizes("normalized", settings),
    hasUserStepsizes: settings.stepsize !== undefined,
    normalized: true,
  };
  return createMethod("normalized", () => variant);
}
