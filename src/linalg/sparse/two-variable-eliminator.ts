// Closed-form elimination of the multipliers of constraints with exactly two variables, such as differences. Minimum
// degree would eliminate them first anyway, so the ordering and factorisation need only cover the variables.

import { allocateFloat64 } from "../../runtime/arrays";
import type { MatrixStorage } from "../../runtime/kernels";
import type { EntryList } from "./graph";

export class TwoVariableEliminator {
  /** For each constraint, its two coefficients and 1, divided by its multiplier's pivot; 0 for fixed unknowns. */
  private readonly ratios: Float64Array;

  private constructor(private readonly storage: Required<MatrixStorage>) {
    this.ratios = allocateFloat64(3 * storage.majorCount);
  }

  /**
   * Returns undefined unless every row of `constraints` has exactly two distinct variables. Otherwise appends one entry
   * per constraint to `list`, which must be empty.
   */
  static tryCreate(constraints: MatrixStorage | undefined, list: EntryList): TwoVariableEliminator | undefined {
    const { starts, indices } = constraints ?? {};
    if (!indices || starts?.some((start, i) => start !== 2 * i || (i > 0 && indices[start - 1] === indices[start - 2])))
      return undefined;
    for (let k = 0; k < (constraints as MatrixStorage).majorCount; k++) list.add(indices[2 * k], indices[2 * k + 1], 0);
    return new TwoVariableEliminator(constraints as Required<MatrixStorage>);
  }

  /**
   * Adds the diagonal of the Schur complement to `pivots`, and writes the off-diagonal entry of constraint k to out[k].
   */
  addSchurComplement(pivots: Float64Array, fixed: Uint8Array, out: Float64Array): void {
    const { ratios } = this;
    const { majorCount, minorCount, indices, values } = this.storage;
    for (let k = 0; k < majorCount; k++) {
      const [i, j] = [indices[2 * k], indices[2 * k + 1]];
      const inverse = fixed[minorCount + k] ? 0 : -1 / pivots[minorCount + k];
      const [first, second] = [fixed[i] ? 0 : values[2 * k], fixed[j] ? 0 : values[2 * k + 1]];
      ratios[3 * k] = first * inverse;
      ratios[3 * k + 1] = second * inverse;
      ratios[3 * k + 2] = inverse;
      pivots[i] += first * inverse * first;
      pivots[j] += second * inverse * second;
      out[k] = first * inverse * second;
    }
  }

  /** x ← the solution of the full system, given the `factors` of the reduced system in the variables. */
  solve(x: Float64Array, factors: { solve(x: Float64Array): void }): void {
    const { ratios } = this;
    const { majorCount, minorCount, indices } = this.storage;
    for (let k = 0; k < majorCount; k++) {
      const rhs = x[minorCount + k];
      x[indices[2 * k]] -= ratios[3 * k] * rhs;
      x[indices[2 * k + 1]] -= ratios[3 * k + 1] * rhs;
      x[minorCount + k] = -ratios[3 * k + 2] * rhs;
    }
    factors.solve(x);
    for (let k = 0; k < majorCount; k++)
      x[minorCount + k] -= ratios[3 * k] * x[indices[2 * k]] + ratios[3 * k + 1] * x[indices[2 * k + 1]];
  }
}
