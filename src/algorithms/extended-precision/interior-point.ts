// Mehrotra's predictor-corrector method for min ½‖Ax − b‖² over constraints, with x, the gradient and the Newton system in
// double-double arithmetic. Squaring the condition number then costs no digit of a float64 result, and the gradient is
// computed from A and b in each iteration, so the Newton steps are also iterative refinement.

import { DoubleDoubleVector } from "../../linalg/double-double";
import { computeNorm } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";
import { NEGLIGIBLE_BACKWARD_ERROR } from "../../termination/least-squares-error";
import { type Constraint, MAX_SCALE_RATIO } from "./constraint";
import { MIN_GRADIENT_TO_GAP, type NewtonSystem } from "./newton-system";
import type { ResidualFunction } from "./residual-function";

const MAX_ITERATIONS = 150;
/** The limit on the change of Ax in the last step: a fraction of ‖Ax − b‖ plus a fraction of the terms of Ax − b. */
const STEP_TOLERANCE = { residual: 1e-10, terms: 1e-14 };

interface PathSettings {
  /** The initial slacks, relative to the magnitude of the data. */
  distanceRatio: number;
  /** The limit on √gap, which bounds the error of Ax, from the norms of Ax − b and of its terms. */
  computeFitTolerance(norm: number, termNorm: number): number;
}

const computeStrictTolerance = (norm: number, termNorm: number): number => 1e-14 * norm + 1e-20 * termNorm;

/** Tried in order, until one converges. */
const ATTEMPTS: PathSettings[] = [
  // Small slacks keep x near the start if the solutions form a ray.
  { distanceRatio: 1, computeFitTolerance: computeStrictTolerance },
  // If the solution or its multipliers are not unique, rounding errors can prevent so small a gap. It must then only be
  // below the change in the objective from a negligible change in A.
  {
    distanceRatio: 1,
    computeFitTolerance: (norm, termNorm) =>
      Math.sqrt(NEGLIGIBLE_BACKWARD_ERROR * (norm + Number.EPSILON * termNorm) * termNorm),
  },
  // The method needs initial slacks that exceed the final ones, and ill conditioning can make those large.
  { distanceRatio: 1e10, computeFitTolerance: computeStrictTolerance },
];

/** A solution is rejected if rounding it to float64 could change Ax by this fraction of ‖b‖ + ‖Ax − b‖. */
const MAX_ROUNDING_ERROR = 1e-2;
/** The factor by which the terms of Ax may grow after the gap has reached the rounding level of A. */
const MAX_LATE_GROWTH = 4;
/** A step at least this long measures the distance to the solution. */
const MIN_FINAL_STEP_LENGTH = 0.9;

function initializeConstraints(
  constraints: readonly Constraint[],
  x: DoubleDoubleVector,
  columnNorms: Float64Array,
  residualNorm: number,
  distanceRatio: number,
): void {
  let distance = residualNorm;
  for (const [j, norm] of columnNorms.entries()) distance = Math.max(distance, norm * Math.abs(x.high[j]));
  // A multiplier must balance the gradient of the variable with the least scaled coefficient.
  let maxScaleRatio = 1;
  for (const constraint of constraints) {
    const [minScale, maxScale] = constraint.getScaleRange(columnNorms);
    distance = Math.max(distance, constraint.computeViolation(x) / maxScale);
    maxScaleRatio = Math.max(maxScaleRatio, Math.min(maxScale / minScale, MAX_SCALE_RATIO));
  }
  distance = distanceRatio * (distance || 1);
  for (const constraint of constraints) constraint.initialize(x, columnNorms, distance, maxScaleRatio * distance ** 2);
}

export interface InteriorPointInput {
  residualFunction: ResidualFunction;
  system: NewtonSystem;
  columnNorms: Float64Array;
}

function* followCentralPath(
  input: InteriorPointInput,
  x: DoubleDoubleVector,
  { distanceRatio, computeFitTolerance }: PathSettings,
): Task<number | undefined> {
  const { residualFunction, system, columnNorms } = input;
  yield* residualFunction.evaluateResidual(x);
  initializeConstraints(system.constraints, x, columnNorms, computeNorm(residualFunction.residual.high), distanceRatio);
  /** The initial gap, times the fraction of the initial gradient of the Lagrangian that remains. */
  let gradientLevel = system.computeGap();
  let maxTermNorm = Infinity;
  for (let iteration = 0, progress = 0; iteration < MAX_ITERATIONS; iteration++) {
    const { norm, changeNorm, termNorm } = yield* residualFunction.evaluateResidual(x);
    const gradient = yield* residualFunction.computeGradient();
    const violation = system.linearizeConstraints(x, gradient);
    const gap = system.computeGap();
    if (!Number.isFinite(gap + violation + norm)) return undefined;
    // Once the gap is at the rounding level of A, x can grow only along a ray that rounding A has tilted downward.
    if (gap > 0 && gap <= Number.EPSILON * norm * termNorm)
      maxTermNorm = Math.min(maxTermNorm, MAX_LATE_GROWTH * termNorm);
    if (termNorm > maxTermNorm) return undefined;
    const fitTolerance = computeFitTolerance(norm, termNorm);
    if (
      progress >= MIN_FINAL_STEP_LENGTH &&
      Math.max(Math.sqrt(gap), violation) <= fitTolerance &&
      Math.max(changeNorm, violation) <= STEP_TOLERANCE.residual * norm + STEP_TOLERANCE.terms * termNorm
    )
      return Number.EPSILON * termNorm <= MAX_ROUNDING_ERROR * (residualFunction.dataNorm + norm)
        ? fitTolerance
        : undefined;

    if (iteration === 0 || system.degree > 0) yield* system.factorize();
    // If the gradient decreased faster than the gap, x would diverge along any ray of solutions.
    const gradientFraction = gap > fitTolerance ** 2 ? Math.max(0, 1 - (MIN_GRADIENT_TO_GAP * gap) / gradientLevel) : 1;
    // A smaller gap would not improve the result, and would make the Newton matrix more singular.
    const stepLength = system.takeStep(x, gradient, gradientFraction, 0.01 * fitTolerance ** 2);
    if (stepLength === undefined) return undefined;
    progress = gradientFraction * stepLength;
    gradientLevel *= 1 - progress;
    yield;
  }
  return undefined;
}

/** Overwrites `x`, the start point, with the solution. Returns the limit that √gap has met, or undefined if the method does not converge. */
export function* runInteriorPoint(input: InteriorPointInput, x: DoubleDoubleVector): Task<number | undefined> {
  const start = new DoubleDoubleVector(x.high.length).copyFrom(x);
  for (const settings of ATTEMPTS) {
    const fitTolerance = yield* followCentralPath(input, x.copyFrom(start), settings);
    if (fitTolerance !== undefined) return fitTolerance;
  }
  return undefined;
}
