import type { Status } from "../types";
import type { Monitor } from "./monitor";
import type { FailureReason } from "./state";

const FAILURE_MESSAGES: Record<FailureReason, string> = {
  "refinement timed out": "Reached the time limit before the final refinement had finished; raise timeLimitMs",
  "singular ellipsoid":
    "x is so far along the null space of an ellipsoid's matrix that rounding error decides the constraint, and the problem may be unbounded; if the matrix is BᵀB, use preimage({ matrix: B, set: ball(radius) })",
  "not convex":
    "P is not positive semidefinite, so the problem is not convex and x need not be a minimum; check P, or solve affine(P, q) for a stationary point",
  "convexity unproved": "Reached the time limit before P was proved convex; raise timeLimitMs, or pass convex: true",
};

/** The advice in the message of a stalled solve, by problem kind. */
const STALL_ADVICE = {
  program:
    "the constraint rows may be nearly inconsistent or redundant, or the costs may span too many orders of magnitude",
  leastSquares: "the columns of A may be nearly dependent, or the constraint rows may be nearly inconsistent",
  game: "the payoffs may span too many orders of magnitude",
  affine: "check that the matrix is monotone and that a solution exists, or try another start",
  callback: "check that F is continuous and monotone and that a solution exists, or try another start",
};

function getStallAdvice({ context: { problem, structure } }: Monitor): string {
  const { kind } = problem.input;
  return STALL_ADVICE[
    kind !== "inequality"
      ? kind
      : problem.input.matrix?.form === "saddle"
        ? "game"
        : structure.isAffine
          ? "affine"
          : "callback"
  ];
}

const formatNumber = (value: number): string => (Number.isFinite(value) ? value.toExponential(1) : String(value));

function formatOutcome(monitor: Monitor, status: Status): string {
  if (monitor.failureReason) return FAILURE_MESSAGES[monitor.failureReason];
  const { iterations, settings } = monitor;
  const accuracyText = settings.errorTolerance
    ? `an error bound of ${formatNumber(monitor.errorBound)}`
    : `a relative residual of ${formatNumber(monitor.residual)}`;
  const iterationsText = `after ${iterations} iteration${iterations === 1 ? "" : "s"}`;
  const isNamedMethod = !monitor.isAdaptive;
  const autoMethodHint = isNamedMethod ? ', or use the method "auto"' : "";
  switch (status) {
    case "converged":
      return `Converged to ${accuracyText} ${iterationsText}`;
    case "stopped":
      return `Stopped by ${monitor.targetDistance?.isSatisfied ? "stopNear" : "onIteration"} at ${accuracyText} ${iterationsText}`;
    case "iteration-limit":
      return `Reached the iteration limit at ${accuracyText}; raise maxIterations${autoMethodHint}`;
    case "time-limit":
      return `Reached the time limit at ${accuracyText} ${iterationsText}; raise timeLimitMs${autoMethodHint}`;
    case "stalled":
      if (settings.errorTolerance && monitor.errorBounds?.isModulusContradicted)
        return `Stalled ${iterationsText}, as errorTolerance cannot be tested`;
      if (monitor.residual < 1e-12)
        return `Stalled at ${accuracyText}, the limit set by rounding error; raise the tolerance`;
      if (isNamedMethod)
        return `Stalled at ${accuracyText}, as the step was lost to rounding; raise the stepsize${autoMethodHint}`;
      return `Stalled at ${accuracyText} ${iterationsText}; ${getStallAdvice(monitor)}`;
    case "diverged":
      return `The iterates overflowed ${iterationsText}; ${isNamedMethod ? `lower the stepsize${autoMethodHint}` : "check that a solution exists"}`;
    case "non-finite":
      return iterations
        ? `F or the projection returned NaN or Infinity ${iterationsText}; check that F is finite on the whole set${autoMethodHint}`
        : "F or the projection returned NaN or Infinity at the start or the first step; try a start where F is finite";
    case "infeasible":
      return monitor.certificate?.kind === "empty"
        ? "There is no solution: the set is empty, as its constraint rows are inconsistent; certificate.ray has the multipliers of the rows that conflict"
        : `There is no solution: the problem is unbounded, as ${monitor.context.problem.input.kind === "program" ? "the objective decreases without bound" : "the iterates diverge"} along certificate.ray; check the signs of the data, or bound the set`;
  }
}

/** Builds `result.message`: one sentence on the termination status, followed by any warnings in parentheses. */
export function formatStatusMessage(monitor: Monitor, status: Status, singleThreadReason: string | undefined): string {
  const { backend, layout } = monitor.context.problem;
  const { modulus, modulusFailure } = monitor.context.cache;
  const notes = [
    monitor.isOperatorZeroAtStart &&
      "F is all zeros at the start: if that is unexpected, the callback may not have filled out or returned an array",
    status !== "converged" &&
      monitor.context.formulation.faceSolver?.isTooLarge &&
      "no factorisation was tried, as its factors would take over 2 GiB",
    monitor.context.hasJacobianMismatch &&
      "jacobian disagrees with finite differences of F: check its entries, and that row i is the gradient of F[i]",
    monitor.isConvexityCheckSlow && "most of the time was spent proving that P is convex, which convex: true skips",
    modulusFailure && `no error bound: ${modulusFailure}`,
    monitor.errorBounds?.isModulusContradicted && `no error bound: the iterates contradict the modulus ${modulus}`,
    modulus &&
      layout.linearConstraints.length > 0 &&
      monitor.errorBound === Infinity &&
      "no error bound on a polyhedron",
    backend.fallbackReason !== undefined && `ran on the JavaScript fallback: ${backend.fallbackReason}`,
    Number(monitor.settings.threads) > 1 && singleThreadReason && `ran on one thread: ${singleThreadReason}`,
  ].filter(Boolean);
  return `${formatOutcome(monitor, status)}${notes.length > 0 ? ` (${notes.join("; ")})` : ""}.`;
}
