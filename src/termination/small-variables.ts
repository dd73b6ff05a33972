// In a callback's test, the step of a small variable exceeds its magnitude, because it may be 0 at the solution. That
// inflates the scales of the entries of F that depend on it, and would accept a concentration of 1e-14 with no correct
// digit. So those entries are tested again with strictly relative steps.

import { findIndices } from "../operators/linear-operator";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import type { FiniteDifferenceScale } from "./finite-difference-scale";

/** The test's ratio for each entry of F at `point`, given the scale of F's terms there. */
export type StrictRatioFunction = (point: Iterate, operatorScale: Float64Array) => Task<Float64Array>;

/**
 * Returns the largest ratio above `maxRatio`, or 0: over all entries (`strict`), and over those that do not vanish with
 * the small variables (`required`). Entries that are rounding error are omitted from both. `operatorScale` is the
 * result of `estimateScale`.
 */
export function* testSmallVariables(
  scaleEstimator: FiniteDifferenceScale,
  computeRatios: StrictRatioFunction,
  point: Iterate,
  operatorScale: Float64Array,
  maxRatio: number,
): Task<{ required: number; strict: number }> {
  const passed = { required: 0, strict: 0 };
  const isPassing = (ratio: number): boolean => ratio <= maxRatio;
  // Where the constraints balance F, their terms may suffice as the scale, which saves an evaluation.
  if ((yield* computeRatios(point, allocateFloat64(operatorScale.length))).every(isPassing)) return passed;
  const ratios = yield* computeRatios(point, yield* scaleEstimator.estimateStrictScale(point));
  if (ratios.every(isPassing)) return passed;
  const truncated = yield* scaleEstimator.truncateSmallVariables(point);
  const truncatedRatios =
    truncated && (yield* computeRatios(truncated, yield* scaleEstimator.estimateStrictScale(truncated)));
  // The small variables are 0 at the solution, so nothing is relative to them.
  if (truncatedRatios?.every(isPassing)) return passed;
  const candidates = Array.from(findIndices(ratios.length, (j) => !isPassing(ratios[j])));
  const failures = yield* scaleEstimator.excludeRoundingErrors(point, operatorScale, candidates);
  const computeMaxOver = (indices: number[]): number => indices.reduce((max, j) => Math.max(max, ratios[j]), 0);
  return {
    required: computeMaxOver(failures.filter((j) => !(truncatedRatios && isPassing(truncatedRatios[j])))),
    strict: computeMaxOver(failures),
  };
}
