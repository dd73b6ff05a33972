// Penalties are linear in the bound violation of a variable or a matrix row. Variable penalties become a
// `PiecewisePenalty`, and row penalties become soft constraints with bounded multipliers.

import { forEachEntry, type MatrixSource } from "../input/matrix";
import type { PenaltyData } from "../input/penalty";
import { getEntry } from "../input/vector";
import { allocateFloat64 } from "../runtime/arrays";
import type { LinearConstraints, PiecewisePenalty } from "./layout";
import { findSegmentIndex } from "./piecewise-linear";

/** Writes the distinct breakpoints of variable j to the start of `out`, in ascending order. Returns their count. */
function collectBreakpoints(penalties: readonly PenaltyData[], j: number, out: Float64Array): number {
  let length = 0;
  for (const { weight, lower, upper } of penalties) {
    if (getEntry(weight, j) === 0) continue;
    const lowerValue = getEntry(lower, j);
    const upperValue = getEntry(upper, j);
    if (lowerValue > -Infinity) out[length++] = lowerValue;
    if (upperValue > lowerValue && upperValue < Infinity) out[length++] = upperValue;
  }
  if (penalties.length === 1) return length;
  out.fill(Infinity, length).sort();
  let count = 0;
  for (let k = 0; k < length; k++) if (count === 0 || out[k] > out[count - 1]) out[count++] = out[k];
  return count;
}

/** Sums the penalties that have no matrix. Returns undefined if no variable is penalised. */
export function buildPiecewisePenalty(penalties: readonly PenaltyData[], n: number): PiecewisePenalty | undefined {
  const variablePenalties = penalties.filter(({ matrix }) => !matrix);
  const maxCount = variablePenalties.reduce((sum, { lower, upper }) => sum + (lower === upper ? 1 : 2), 0);
  const sorted = allocateFloat64(maxCount);
  let breakpointCount = 0;
  for (let j = 0; j < n && breakpointCount < maxCount; j++)
    breakpointCount = Math.max(breakpointCount, collectBreakpoints(variablePenalties, j, sorted));
  if (breakpointCount === 0) return undefined;
  const [breakpoints, slopes] = [
    allocateFloat64(breakpointCount * n).fill(Infinity),
    allocateFloat64((breakpointCount + 1) * n),
  ];
  const piecewisePenalty = { breakpointCount, stride: n, breakpoints, slopes };
  // The total weight of the lower bounds that end each segment, and of the upper bounds that start it.
  const [lowerWeights, upperWeights] = [allocateFloat64(breakpointCount + 1), allocateFloat64(breakpointCount + 1)];
  for (let j = 0; j < n; j++) {
    for (let k = collectBreakpoints(variablePenalties, j, sorted) - 1; k >= 0; k--) breakpoints[k * n + j] = sorted[k];
    for (const penalty of variablePenalties) {
      const weight = getEntry(penalty.weight, j);
      const lower = getEntry(penalty.lower, j);
      const upper = getEntry(penalty.upper, j);
      if (lower > -Infinity) lowerWeights[findSegmentIndex(piecewisePenalty, j, lower, 1)] += weight;
      if (upper < Infinity) upperWeights[findSegmentIndex(piecewisePenalty, j, upper, -1)] += weight;
    }
    // Each slope is a difference of two sums of weights, so it is exactly 0 where no bound is violated.
    for (let k = 0, sum = 0; k <= breakpointCount; k++) {
      sum += upperWeights[k];
      slopes[k * n + j] = sum;
      upperWeights[k] = 0;
    }
    for (let k = breakpointCount, sum = 0; k >= 0; k--) {
      sum += lowerWeights[k];
      slopes[k * n + j] -= sum;
      lowerWeights[k] = 0;
    }
  }
  return piecewisePenalty;
}

/** Whether M and N are the same arrays with the same shape. */
export function sharesStorage(M: MatrixSource, N: MatrixSource): boolean {
  if (M.rowCount !== N.rowCount || M.isColumnMajor !== N.isColumnMajor) return false;
  if (M.form === "dense") return N.form === "dense" && M.flat === N.flat && M.majorVectors === N.majorVectors;
  return N.form === "sparse" && M.values === N.values && M.indices === N.indices && M.starts === N.starts;
}

/** Whether two penalties apply to opposite sides of the same rows, as in quantile regression. */
function areComplementary(lowerPenalty: PenaltyData, upperPenalty: PenaltyData): boolean {
  const [M, N] = [lowerPenalty.matrix, upperPenalty.matrix] as MatrixSource[];
  if (lowerPenalty.upper !== Infinity || upperPenalty.lower !== -Infinity || !sharesStorage(M, N)) return false;
  for (let i = 0; i < M.rowCount; i++)
    if (getEntry(lowerPenalty.lower, i) > getEntry(upperPenalty.upper, i)) return false;
  return true;
}

/** Converts matrix penalties to soft constraints, merging adjacent complementary pairs into two-sided ones. */
export function buildSoftConstraints(penalties: readonly PenaltyData[]): LinearConstraints[] {
  const rowPenalties = penalties.filter(({ matrix, weight }) => matrix && matrix.rowCount > 0 && weight !== 0);
  const constraints: LinearConstraints[] = [];
  for (let k = 0; k < rowPenalties.length; k++) {
    const [first, next] = [rowPenalties[k], rowPenalties[k + 1]];
    const [lowerPenalty, upperPenalty] =
      next && areComplementary(first, next)
        ? [first, next]
        : next && areComplementary(next, first)
          ? [next, first]
          : [first, first];
    if (lowerPenalty !== upperPenalty) k++;
    const matrix = first.matrix as MatrixSource;
    constraints.push({
      start: 0,
      matrix,
      lower: lowerPenalty.lower,
      upper: upperPenalty.upper,
      isInternal: true,
      weights: [lowerPenalty.weight, upperPenalty.weight],
    });
  }
  return constraints;
}

/** The sum of the penalties at x. */
export function evaluatePenalties(penalties: readonly PenaltyData[], x: Float64Array): number {
  let sum = 0;
  for (const { matrix, lower, upper, weight } of penalties) {
    const values = matrix ? allocateFloat64(matrix.rowCount) : x;
    if (matrix)
      forEachEntry(matrix, (i, j, value) => {
        values[i] += value * x[j];
      });
    for (let i = 0; i < values.length; i++)
      sum += getEntry(weight, i) * Math.max(0, getEntry(lower, i) - values[i], values[i] - getEntry(upper, i));
  }
  return sum;
}
