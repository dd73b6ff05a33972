// One directional derivative of a vector function, from one-sided differences with decreasing steps. Richardson
// extrapolation removes the first-order error, and the difference of successive extrapolations estimates the rest.
// Each entry stops at its own step, since a pole in one entry needs a step at which the others are rounding error.

import { findIndices } from "../operators/linear-operator";
import type { Task } from "../runtime/task";

/** It is irrational, so that differences that are quantised by rounding do not agree by coincidence. */
const STEP_REDUCTION = Math.sqrt(14);
const MAX_STEP_COUNT = 40;
/** An entry has converged when successive extrapolations agree to this relative tolerance. */
const RELATIVE_TOLERANCE = 1e-8;
/** An entry that does not converge takes its best extrapolation, if that has at most this relative error. */
const MAX_FALLBACK_ERROR = 1e-2;

/** The change of F over a step, and that step after rounding. */
export interface Difference {
  step: number;
  changes: Float64Array;
}

/** Returns undefined if the step is infeasible or F is not finite. */
export type DifferenceFunction = (step: number) => Task<Difference | undefined>;

export interface DerivativeEstimate {
  value: number;
  /** The signed difference from the neighbouring extrapolation. */
  error: number;
  /** |error| plus the rounding error; Infinity if `value` is 0 because the entry's differences vanished. */
  uncertainty: number;
}

const VANISHED: DerivativeEstimate = { value: 0, error: 0, uncertainty: Infinity };

const getRelativeError = ({ error, value }: DerivativeEstimate): number => Math.abs(error / value);

class EntryExtrapolation {
  estimate = VANISHED;
  private best: DerivativeEstimate | undefined;
  private step = Number.NaN;
  private quotient = Number.NaN;
  private extrapolated = Number.NaN;

  constructor(private readonly roundingError: number) {}

  /** Adds the next difference. Returns whether `estimate` is final. */
  addDifference(step: number, change: number): boolean {
    if (change === 0) {
      this.estimate = this.best ?? VANISHED;
      return true;
    }
    const [quotient, previous] = [change / step, this.extrapolated];
    const value = quotient + ((quotient - this.quotient) * step) / (this.step - step);
    [this.step, this.quotient, this.extrapolated] = [step, quotient, value];
    const [error, noise] = [value - previous, this.roundingError / Math.abs(step)];
    if (!Number.isFinite(error)) return false;
    // At the noise level, the extrapolation from larger steps is the more accurate.
    const latest = { value: Math.abs(error) <= noise ? previous : value, error, uncertainty: Math.abs(error) + noise };
    const hasConverged = Math.abs(error) <= RELATIVE_TOLERANCE * Math.abs(value) + noise;
    if (getRelativeError(latest) < (this.best ? getRelativeError(this.best) : MAX_FALLBACK_ERROR)) this.best = latest;
    this.estimate = hasConverged ? latest : (this.best ?? latest);
    return hasConverged;
  }
}

/**
 * The derivatives of the entries of F that change, by index, from steps between `maxStep` and `minStep` in magnitude.
 * `roundingErrors` estimates the absolute error of each entry. Returns undefined if too few steps gave a difference.
 */
export function* extrapolateDerivative(
  computeDifference: DifferenceFunction,
  maxStep: number,
  minStep: number,
  roundingErrors: Float64Array,
): Task<Map<number, DerivativeEstimate> | undefined> {
  let entries: { index: number; extrapolation: EntryExtrapolation }[] | undefined;
  let pending: typeof entries;
  let differenceCount = 0;
  for (let k = 0; k < MAX_STEP_COUNT && pending?.length !== 0; k++) {
    const step = maxStep / STEP_REDUCTION ** k;
    if (!(Math.abs(step) > minStep)) break;
    const difference = yield* computeDifference(step);
    if (!difference) continue;
    const { changes } = difference;
    entries ??= Array.from(
      findIndices(roundingErrors.length, (i) => changes[i] !== 0),
      (index) => ({ index, extrapolation: new EntryExtrapolation(roundingErrors[index]) }),
    );
    pending = (pending ?? entries).filter(
      ({ index, extrapolation }) => !extrapolation.addDifference(difference.step, changes[index]),
    );
    differenceCount++;
  }
  if (!entries || (differenceCount < 3 && pending?.length !== 0)) return undefined;
  return new Map(entries.map(({ index, extrapolation }) => [index, extrapolation.estimate]));
}
