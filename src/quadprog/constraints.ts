// Converts quadprog's constraints Aᵀx ≥ b to a set. A column of A with one non-zero becomes a variable bound, and a
// column with more becomes a general linear constraint.

import { allocateFloat64, allocateInt32, copyVector } from "../runtime/arrays";
import { box } from "../sets/box";
import { polyhedron } from "../sets/polyhedron";
import type { ConvexSet } from "../types";
import { getFiniteEntry, type OneBasedMatrix } from "./one-based";

/** A constraint on a single variable: coefficient·x ≥ b[constraintIndex]. */
interface Bound {
  constraintIndex: number;
  coefficient: number;
}

export class QuadprogConstraints {
  /** Undefined if the bounds or an all-zero column of A already prove infeasibility. */
  readonly set: ConvexSet | undefined;
  /** Indices of the general constraints. `coefficients` is their row-major matrix. */
  private readonly generalIndices: number[] = [];
  private readonly coefficients: Float64Array;
  /** For each variable, the constraint that gives its tightest bound. */
  private readonly lowerSources: Bound[] = [];
  private readonly upperSources: Bound[] = [];

  constructor(
    Amat: OneBasedMatrix,
    private readonly b: Float64Array,
    meq: number,
  ) {
    const n = Amat.length - 1;
    const nonzeroCounts = allocateInt32(b.length);
    const lastNonzeroIndex = allocateInt32(b.length);
    // Counting stops at 2 non-zeros. The remaining entries are validated when they are copied to `coefficients`.
    for (let k = 0; k < b.length; k++)
      for (let i = 0; i < n && nonzeroCounts[k] < 2; i++) {
        if (getFiniteEntry("Amat", Amat, i, k) === 0) continue;
        nonzeroCounts[k]++;
        lastNonzeroIndex[k] = i;
      }

    const lower = allocateFloat64(n).fill(-Infinity);
    const upper = allocateFloat64(n).fill(Infinity);
    let mayBeFeasible = true;
    for (let k = 0; k < b.length; k++) {
      if (nonzeroCounts[k] > 1) this.generalIndices.push(k);
      else if (nonzeroCounts[k] === 0) mayBeFeasible &&= k < meq ? b[k] === 0 : b[k] <= 0;
      else {
        const i = lastNonzeroIndex[k];
        const bound = { constraintIndex: k, coefficient: Amat[i + 1][k + 1] };
        const boundValue = b[k] / bound.coefficient;
        if ((k < meq || bound.coefficient > 0) && boundValue > lower[i])
          [lower[i], this.lowerSources[i]] = [boundValue, bound];
        if ((k < meq || bound.coefficient < 0) && boundValue < upper[i])
          [upper[i], this.upperSources[i]] = [boundValue, bound];
      }
    }
    for (let i = 0; i < n; i++) {
      // Equal bounds may cross by the rounding error of b[k] / coefficient, so allow a relative gap of 4ε.
      mayBeFeasible &&= !(lower[i] - upper[i] > 4 * Number.EPSILON * Math.abs(lower[i]));
      mayBeFeasible &&= lower[i] < Infinity && upper[i] > -Infinity;
      lower[i] = Math.min(lower[i], upper[i]);
    }

    const { generalIndices } = this;
    this.coefficients = allocateFloat64(generalIndices.length * n);
    for (let i = 0; i < n; i++)
      for (let r = 0, row = Amat[i + 1], { coefficients } = this; r < generalIndices.length; r++) {
        const value = row[generalIndices[r] + 1];
        coefficients[r * n + i] = Number.isFinite(value) ? value : getFiniteEntry("Amat", Amat, i, generalIndices[r]);
      }
    if (!mayBeFeasible || generalIndices.some((k) => b[k] === Infinity || (k < meq && b[k] === -Infinity))) return;
    const within = box(lower, upper);
    const [rowLower, rowUpper] = [allocateFloat64(generalIndices.length), allocateFloat64(generalIndices.length)];
    for (let r = 0; r < generalIndices.length; r++) {
      rowLower[r] = b[generalIndices[r]];
      rowUpper[r] = generalIndices[r] < meq ? rowLower[r] : Infinity;
    }
    const matrix = { rows: generalIndices.length, columns: n, data: this.coefficients };
    this.set = generalIndices.length > 0 ? polyhedron({ matrix, lower: rowLower, upper: rowUpper, within }) : within;
  }

  /**
   * Returns λ with `gradient` = Aλ. General constraints take −`rowMultipliers`; active bounds take the reduced
   * gradient.
   */
  recoverMultipliers(x: Float64Array, gradient: Float64Array, rowMultipliers: Float64Array | undefined): Float64Array {
    const lambda = allocateFloat64(this.b.length);
    const reducedGradient = copyVector(gradient);
    for (let r = 0; rowMultipliers && r < rowMultipliers.length; r++) {
      const y = rowMultipliers[r];
      lambda[this.generalIndices[r]] = 0 - y;
      for (let i = 0; i < x.length && y !== 0; i++) reducedGradient[i] += y * this.coefficients[r * x.length + i];
    }
    for (let i = 0; i < x.length; i++) {
      const bound = reducedGradient[i] > 0 ? this.lowerSources[i] : this.upperSources[i];
      const boundValue = bound && this.b[bound.constraintIndex] / bound.coefficient;
      if (bound && Math.abs(x[i] - boundValue) <= 4 * Number.EPSILON * Math.abs(boundValue))
        lambda[bound.constraintIndex] = reducedGradient[i] / bound.coefficient;
    }
    return lambda;
  }
}
