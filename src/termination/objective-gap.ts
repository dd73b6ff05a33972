// The part of the convergence test that compares the gap with the objective's own terms. |x|ᵀ|A||x| can exceed those by
// many orders of magnitude where x is near the null space of A, and a small backward error in A then proves nothing.

import { computeNorm } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";
import { isAtBreakpoint } from "../sets/piecewise-linear";
import {
  computeExcessRatio,
  LARGE_VIOLATION_RATIO,
  MAX_RELATIVE_GAP,
  MAX_RELATIVE_VIOLATION,
  type ResidualData,
  UNIT_ROUNDOFF,
} from "./component-norms";

/**
 * The terms of qᵀx may cancel exactly, so |q|ᵀ|x| is added to the scale with this weight. It bounds how narrowly a
 * problem can miss having a solution and still pass: by MAX_RELATIVE_GAP, relative to q.
 */
const ABSOLUTE_TERM_WEIGHT = MAX_RELATIVE_GAP / MAX_RELATIVE_VIOLATION;

/** The sums of one connected component, each divided by ‖x‖. */
class GapSums {
  /** Σ(|vⱼ| + rounding error)·(the distance by which xⱼ may be off) + Σ|yᵢ·slackᵢ|. */
  gap = 0;
  /** qᵀx, with the slopes of the penalties added to q. */
  linearTerm = 0;
  /** |q|ᵀ|x|, plus |weight × bound| for each violated soft constraint. */
  absoluteLinearTerm = 0;
  /** xᵀAx. */
  quadraticTerm = 0;
  /** Σ|multiplier × bound| over the active constraints. */
  constraintTerms = 0;
  /** The maximum |xⱼ|, without and with scaling, and the maximum scaled |qⱼ|. These are not divided by ‖x‖. */
  maxEntry = 0;
  maxScaledEntry = 0;
  maxScaledCost = 0;

  get excessRatio(): number {
    // With q = 0 the objective may vanish, and there is no term that the rounding error of Ax could mask.
    if (this.absoluteLinearTerm === 0) return 0;
    const objectiveScale =
      Math.abs(this.linearTerm) +
      Math.abs(this.quadraticTerm) +
      this.constraintTerms +
      ABSOLUTE_TERM_WEIGHT * this.absoluteLinearTerm;
    return computeExcessRatio(this.gap, objectiveScale, MAX_RELATIVE_VIOLATION);
  }
}

/**
 * A tenth of the largest ratio of a component's gap to its objective terms, or 0 if none exceeds its limit.
 * `operatorScale` is |A||x|.
 */
export function computeObjectiveGapRatio(
  { layout, offset, scales, components }: ResidualData,
  { x, g, v }: Point,
  operatorScale: Float64Array,
): number {
  const { lower, upper, blocks, piecewisePenalty } = layout;
  const { count, labels } = components;
  const n = layout.data.length;
  const scaleFactor = 1 / (computeNorm(x, 0, n) || 1);
  const componentSums: GapSums[] = [];
  for (let c = 0; c < count; c++) componentSums.push(new GapSums());
  for (let j = 0; j < n; j++) {
    const sums = componentSums[labels[j]];
    sums.maxEntry = Math.max(sums.maxEntry, Math.abs(x[j]));
    sums.maxScaledEntry = Math.max(sums.maxScaledEntry, Math.abs(x[j]) / scales[j]);
    if (lower[j] !== upper[j]) sums.maxScaledCost = Math.max(sums.maxScaledCost, Math.abs(offset[j]) * scales[j]);
  }
  for (let i = 0; i < x.length; i++) {
    const sums = componentSums[labels[i]];
    const entry = x[i] * scaleFactor;
    const isOnBound = x[i] === lower[i] || x[i] === upper[i] || (i < n && isAtBreakpoint(piecewisePenalty, i, x[i]));
    // The terms of the multipliers cancel in this sum, because their matrix is skew-symmetric.
    sums.quadraticTerm += (g[i] - offset[i]) * entry;
    if (isOnBound) sums.constraintTerms += Math.abs((v[i] - g[i]) * entry);
    if (i >= n) {
      sums.constraintTerms += Math.abs(offset[i] * entry);
      // A soft constraint whose multiplier is at its bound is a linear term of the objective, like q.
      if (isOnBound) sums.absoluteLinearTerm += Math.abs(offset[i] * entry);
      // A homogeneous constraint has no term in the scale, which may then consist of rounding error only.
      if (offset[i] === 0) continue;
      // If a constraint is violated by much of its bound, its true multiplier may be as large as the largest cost.
      const isViolated = Math.abs(v[i]) > LARGE_VIOLATION_RATIO * Math.abs(offset[i]);
      const multiplierBound = isViolated ? scales[i] * sums.maxScaledCost * scaleFactor : 0;
      sums.gap += Math.abs(v[i]) * Math.max(Math.abs(entry), multiplierBound);
      continue;
    }
    sums.linearTerm += (isOnBound ? offset[i] : offset[i] + (v[i] - g[i])) * entry;
    sums.absoluteLinearTerm += Math.abs(offset[i] * entry);
    if (v[i] === 0 && isOnBound) continue;
    // In a finite interval, a variable near 0 may belong as far out as the largest one.
    const range = v[i] > 0 ? x[i] - lower[i] : upper[i] - x[i];
    const distance = range < Infinity ? Math.min(range, sums.maxEntry, scales[i] * sums.maxScaledEntry) : 0;
    sums.gap += (Math.abs(v[i]) + UNIT_ROUNDOFF * operatorScale[i]) * Math.max(Math.abs(entry), distance * scaleFactor);
  }
  for (const { start, end } of blocks) {
    let normalTerm = 0;
    for (let j = start; j < end; j++) normalTerm += (v[j] - g[j]) * (x[j] * scaleFactor);
    componentSums[labels[start]].constraintTerms += Math.abs(normalTerm);
  }
  let maxRatio = 0;
  for (const sums of componentSums) maxRatio = Math.max(maxRatio, sums.excessRatio);
  return maxRatio;
}

/** A cheap test that every error is negligible beside its own offset, and their sum beside |q|ᵀ|x|. */
export function isObjectiveGapNegligible(
  { layout, offset }: ResidualData,
  { x, v }: Point,
  operatorScale: Float64Array,
): boolean {
  const n = layout.data.length;
  let violationSum = 0;
  let maxEntry = 0;
  let absoluteLinearTerm = 0;
  for (let i = 0; i < x.length; i++) {
    const violation = Math.abs(v[i]) + (i < n ? UNIT_ROUNDOFF * operatorScale[i] : 0);
    if (offset[i] !== 0 && violation > MAX_RELATIVE_GAP * Math.abs(offset[i])) return false;
    if (i >= n) continue;
    violationSum += violation;
    absoluteLinearTerm += Math.abs(offset[i] * x[i]);
    if (Math.abs(x[i]) > maxEntry) maxEntry = Math.abs(x[i]);
  }
  return absoluteLinearTerm === 0 || violationSum * maxEntry <= MAX_RELATIVE_GAP * absoluteLinearTerm;
}
