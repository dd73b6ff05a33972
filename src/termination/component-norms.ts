// The sums and maxima that the convergence test computes for each connected component.

import type { Components } from "../problem/components";
import { computeNorm } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";
import type { Layout } from "../sets/layout";
import { getMinSubgradientMagnitude, isAtBreakpoint } from "../sets/piecewise-linear";

export const UNIT_ROUNDOFF = Number.EPSILON / 2;
/**
 * The magnitude floor: in residual scales, an entry of x or y counts as at least this fraction of the largest entry. At
 * the default tolerance, that allows about 100 rounding errors. With cones the fraction is 1 for multipliers, because
 * no method identifies the face of a cone whose multiplier is far below the largest.
 */
const MIN_RELATIVE_MAGNITUDE = 1e-3;
/** The maximum accepted gap, relative to ObjectiveScale. */
export const MAX_RELATIVE_GAP = 1e-9;
/** The maximum accepted violation, relative to the data. It allows a condition number of 1e10. */
export const MAX_RELATIVE_VIOLATION = 1e-5;
/**
 * A violation above LARGE_VIOLATION_RATIO × the constraint's bound is multiplied by LARGE_VIOLATION_WEIGHT, because the
 * scale factors may be inaccurate by orders of magnitude.
 */
export const LARGE_VIOLATION_RATIO = 1e-3;
const LARGE_VIOLATION_WEIGHT = 1e6;

/**
 * The part of a violation up to ROUNDING_ALLOWANCE × its terms enters the gap with ROUNDING_GAP_WEIGHT. No float64 point
 * can remove it, so where the terms of Gx or Gᵀy cancel, it is held to MAX_RELATIVE_GAP / ROUNDING_GAP_WEIGHT.
 */
const ROUNDING_ALLOWANCE = 4 * UNIT_ROUNDOFF;
const ROUNDING_GAP_WEIGHT = 1e-3;

function discountRounding(violation: number, termMagnitude: number): number {
  return violation - (1 - ROUNDING_GAP_WEIGHT) * Math.min(violation, ROUNDING_ALLOWANCE * termMagnitude);
}

/** Offsets within one component's row of `table`. Primal and dual magnitudes are in the scaled variables. */
enum NormIndex {
  /** Σ|vⱼxⱼ| + Σ|yᵢ·slackᵢ|, and its scale |q|ᵀ|x| + |x|ᵀ|A||x|. */
  Gap,
  ObjectiveScale,
  /** Σ|vⱼxⱼ|, and its scale: |q|ᵀ|x| plus the terms of the active bounds. */
  WeightedResidual,
  DataScale,
  /**
   * The maximum |vⱼ| that is significant relative to |qⱼ|. It is weighted by the magnitude floor, however small xⱼ is.
   */
  MaxDualResidual,
  /** A second scale for MaxDualResidual, valid at x = 0 too: the largest term of F, excluding multipliers. */
  DualResidualScale,
  /** The maximum constraint violation, and its scale: the largest magnitude of x that the data imply. */
  MaxConstraintViolation,
  ConstraintScale,
  /** The maximum |xⱼ| over free variables, and the minimum over variables at a nonzero bound. */
  MaxFreeMagnitude,
  MinActiveMagnitude,
  DualMagnitude,
  /** MaxEntry and MaxTerm are unscaled. */
  MaxEntry,
  MaxTerm,
  Count,
}

/** The per-entry scales by which a residual is normalised. */
export interface ResidualScales {
  /** |x| and |y|, optionally with the magnitude floor added. */
  magnitudes: Float64Array;
  /** The magnitude of the terms of F that depend on x: |A||x| for an affine F. */
  operatorScale: Float64Array;
  /**
   * The sum of all terms' magnitudes for each entry. On input to `ComponentNorms`, only the constraint matrix's terms.
   */
  totalScale: Float64Array;
  /** The constant term of F: q, or F(x) itself for a callback. */
  constantTerm: Float64Array;
  /** q, or its estimate for a callback. */
  dataTerm: Float64Array | undefined;
}

/** The inputs of the convergence test other than matrices. All are derived from the problem data alone. */
export interface ResidualData {
  layout: Layout;
  /** q, followed by the constraints' right-hand sides. */
  offset: Float64Array;
  scales: Float64Array;
  components: Components;
  /** The part of each |x[j]| that the set implies: |P(0)[j]|, or Infinity in a bounded block. */
  impliedMagnitudes: Float64Array | undefined;
}

export const computeExcessRatio = (violation: number, scale: number, limit: number): number =>
  scale > 0 && !(violation <= limit * scale) ? violation / scale / 10 : 0;

/**
 * The relative residual for bounds and linear constraints, or Infinity if it requires `ComponentNorms`. If every
 * violation is within the limit relative to its own offset, it is also within the limit for any sum or maximum of the
 * offsets, and only the gap remains to be tested.
 */
export function computeEntrywiseResidual(
  { offset, layout }: ResidualData,
  { x, g, v }: Point,
  { operatorScale, totalScale }: ResidualScales,
): number {
  const n = layout.data.length;
  let maxRatio = 0;
  let gap = 0;
  let objectiveScale = 0;
  let maxEntry = 0;
  let maxViolationPerTerm = 0;
  for (let i = 0; i < x.length; i++) {
    const offsetMagnitude = Math.abs(offset[i]);
    const termMagnitude = i < n ? operatorScale[i] + offsetMagnitude : offsetMagnitude;
    const violation = Math.abs(v[i]) + UNIT_ROUNDOFF * (totalScale[i] + termMagnitude);
    if (i < n) {
      objectiveScale += termMagnitude * Math.abs(x[i]);
      if (Math.abs(x[i]) > maxEntry) maxEntry = Math.abs(x[i]);
    }
    if (v[i] === 0 && Math.abs(g[i]) > violation) continue;
    if (!(2 * violation <= MAX_RELATIVE_VIOLATION * offsetMagnitude)) return Infinity;
    gap += violation * Math.abs(x[i]);
    if (i < n && violation > maxViolationPerTerm * offsetMagnitude * Math.abs(x[i]))
      maxViolationPerTerm = violation / (offsetMagnitude * Math.abs(x[i]));
    if (Math.abs(v[i]) > maxRatio * (totalScale[i] + termMagnitude))
      maxRatio = Math.abs(v[i]) / (totalScale[i] + termMagnitude);
  }
  // This bounds each term of the gap in `computeObjectiveGapRatio` by MAX_RELATIVE_GAP·|qⱼxⱼ|, which always passes.
  if (!(maxViolationPerTerm * maxEntry <= MAX_RELATIVE_GAP)) return Infinity;
  // The term 1e-200 defers products that may underflow to `ComponentNorms`, which rescales them.
  return (2 * gap) / MAX_RELATIVE_GAP + 1e-200 < objectiveScale ? maxRatio : Infinity;
}

export class ComponentNorms {
  private readonly table: number[] = [];
  private readonly n: number;
  private readonly labels: Int32Array;
  /** 1/‖x‖. Primal-dual products are multiplied by it to avoid overflow. */
  private readonly scaleFactor: number;

  /** Completes `residualScales.totalScale`. If `unflooredNorms` is given, each entry is capped at twice its MaxTerm. */
  constructor(
    private readonly residualData: ResidualData,
    point: Point,
    residualScales: ResidualScales,
    unflooredNorms?: ComponentNorms,
  ) {
    const { count, labels } = residualData.components;
    this.labels = labels;
    this.n = residualData.layout.data.length;
    for (let k = 0; k < NormIndex.Count * count; k++) this.table.push(0);
    this.scaleFactor = 1 / (computeNorm(residualScales.magnitudes, 0, this.n) || 1);
    this.addVariables(point, residualScales, unflooredNorms);
    this.addConstraints(point, residualScales);
    this.addHalfspaces(point);
  }

  /** A tenth of the largest gap or violation ratio that exceeds its limit, or 0 if none does. */
  get maxExcessRatio(): number {
    const { table } = this;
    let [maxRatio, maxConstraintScale] = [0, 0];
    for (let base = NormIndex.ConstraintScale; base < table.length; base += NormIndex.Count)
      maxConstraintScale = Math.max(maxConstraintScale, table[base]);
    // A scale at the rounding level of the largest one counts as 0.
    const getConstraintScale = (base: number): number =>
      table[base] > 10 * UNIT_ROUNDOFF * maxConstraintScale ? table[base] : 0;
    for (let base = 0; base < table.length; base += NormIndex.Count)
      maxRatio = Math.max(
        maxRatio,
        computeExcessRatio(table[base + NormIndex.Gap], table[base + NormIndex.ObjectiveScale], MAX_RELATIVE_GAP),
        computeExcessRatio(
          table[base + NormIndex.WeightedResidual],
          table[base + NormIndex.DataScale],
          MAX_RELATIVE_VIOLATION,
        ),
        computeExcessRatio(
          MIN_RELATIVE_MAGNITUDE *
            table[base + NormIndex.MaxDualResidual] *
            (table[base + NormIndex.MaxFreeMagnitude] * this.scaleFactor),
          table[base + NormIndex.DataScale],
          MAX_RELATIVE_VIOLATION,
        ),
        computeExcessRatio(
          table[base + NormIndex.MaxDualResidual],
          table[base + NormIndex.DualResidualScale],
          MAX_RELATIVE_VIOLATION,
        ),
        computeExcessRatio(
          table[base + NormIndex.MaxConstraintViolation],
          getConstraintScale(base + NormIndex.ConstraintScale),
          MAX_RELATIVE_VIOLATION,
        ),
      );
    return maxRatio;
  }

  addMagnitudeFloor(magnitudes: Float64Array): void {
    const { table, labels, residualData } = this;
    const { scales, layout } = residualData;
    const dualFloor = layout.blocks.some(({ shape }) => shape.secondOrder === "cone") ? 1 : MIN_RELATIVE_MAGNITUDE;
    for (let i = 0; i < magnitudes.length; i++) {
      const base = NormIndex.Count * labels[i];
      const scaledMagnitude = Math.max(
        table[base + NormIndex.MaxFreeMagnitude],
        table[base + NormIndex.MinActiveMagnitude],
      );
      if (i >= this.n) magnitudes[i] += dualFloor * scales[i] * table[base + NormIndex.DualMagnitude];
      // Scale factors can be inaccurate by orders of magnitude, so the floor is also capped at the largest unscaled
      // entry.
      else
        magnitudes[i] += Math.min(
          MIN_RELATIVE_MAGNITUDE * scales[i] * scaledMagnitude,
          table[base + NormIndex.MaxEntry],
        );
    }
  }

  private updateMax(index: number, value: number): void {
    if (value > this.table[index]) this.table[index] = value;
  }

  private addVariables(
    { x, v }: Point,
    residualScales: ResidualScales,
    unflooredNorms: ComponentNorms | undefined,
  ): void {
    const { table, labels, residualData, scaleFactor } = this;
    const { magnitudes, operatorScale, totalScale, dataTerm } = residualScales;
    const { layout, scales, impliedMagnitudes } = residualData;
    const { lower, upper, piecewisePenalty } = layout;
    for (let j = 0; j < this.n; j++) {
      const base = NormIndex.Count * labels[j];
      const magnitude = Math.abs(x[j]);
      const penaltySlope = getMinSubgradientMagnitude(piecewisePenalty, j, x[j]);
      const constantTerm = Math.abs(residualScales.constantTerm[j]) + penaltySlope;
      const dataMagnitude = (dataTerm ? Math.abs(dataTerm[j]) : 0) + penaltySlope;
      const isOnBound = x[j] === lower[j] || x[j] === upper[j] || isAtBreakpoint(piecewisePenalty, j, x[j]);
      const impliedMagnitude = isOnBound
        ? magnitude
        : impliedMagnitudes
          ? Math.min(magnitude, impliedMagnitudes[j])
          : 0;
      const scaledMagnitude = magnitude / scales[j];
      totalScale[j] += operatorScale[j] + constantTerm;
      if (unflooredNorms) totalScale[j] = Math.min(totalScale[j], 2 * unflooredNorms.table[base + NormIndex.MaxTerm]);
      this.updateMax(base + NormIndex.MaxTerm, totalScale[j]);
      this.updateMax(base + NormIndex.MaxEntry, magnitude);
      this.updateMax(base + NormIndex.DualResidualScale, (operatorScale[j] + dataMagnitude) * scales[j]);
      // With the full floor, a large cost on a zero variable would mask the errors of the other variables.
      const flooredMagnitude = (magnitude + MIN_RELATIVE_MAGNITUDE * (magnitudes[j] - magnitude)) * scaleFactor;
      table[base + NormIndex.ObjectiveScale] +=
        operatorScale[j] * (magnitudes[j] * scaleFactor) +
        (dataTerm === residualScales.constantTerm ? constantTerm : dataMagnitude + constantTerm) * flooredMagnitude;
      table[base + NormIndex.DataScale] +=
        dataMagnitude * flooredMagnitude +
        (isOnBound ? totalScale[j] - constantTerm : operatorScale[j]) * (impliedMagnitude * scaleFactor);
      this.updateMax(base + NormIndex.ConstraintScale, impliedMagnitude / scales[j]);
      // Where F has curvature, q displaces x by about |q|/|A|.
      if (operatorScale[j] > 0)
        this.updateMax(
          base + NormIndex.ConstraintScale,
          ((MIN_RELATIVE_MAGNITUDE * magnitudes[j]) / scales[j]) * Math.min(1, dataMagnitude / operatorScale[j]),
        );
      if (!isOnBound) this.updateMax(base + NormIndex.MaxFreeMagnitude, scaledMagnitude);
      else if (scaledMagnitude > 0)
        table[base + NormIndex.MinActiveMagnitude] = Math.min(
          table[base + NormIndex.MinActiveMagnitude] || scaledMagnitude,
          scaledMagnitude,
        );
      if (v[j] === 0 && isOnBound) continue;
      this.updateMax(base + NormIndex.DualMagnitude, (operatorScale[j] + constantTerm) * scales[j]);
      table[base + NormIndex.Gap] +=
        discountRounding(Math.abs(v[j]) + UNIT_ROUNDOFF * totalScale[j], totalScale[j]) * (magnitude * scaleFactor);
      const violation = Math.abs(v[j]) + UNIT_ROUNDOFF * operatorScale[j];
      table[base + NormIndex.WeightedResidual] += violation * (magnitude * scaleFactor);
      if (violation > MAX_RELATIVE_VIOLATION * dataMagnitude)
        this.updateMax(base + NormIndex.MaxDualResidual, violation * scales[j]);
    }
  }

  /** The rounding error of an active half-space counts as a violation, as that of an active row does. */
  private addHalfspaces({ x, g, v }: Point): void {
    const { layout, scales } = this.residualData;
    for (const { start, end, shape, parameter } of layout.blocks) {
      if (!shape.isHalfspace) continue;
      let [termMagnitude, scaledNorm, isActive] = [0, 0, false];
      for (let j = start; j < end; j++) {
        termMagnitude += Math.abs(layout.data[j] * x[j]);
        scaledNorm += Math.abs(layout.data[j]) * scales[j];
        isActive ||= v[j] !== g[j];
      }
      if (!isActive) continue;
      const base = NormIndex.Count * this.labels[start];
      this.updateMax(base + NormIndex.MaxConstraintViolation, (UNIT_ROUNDOFF * termMagnitude) / scaledNorm);
      this.updateMax(base + NormIndex.ConstraintScale, Math.abs(parameter) / scaledNorm);
    }
  }

  private addConstraints({ x, g, v }: Point, { magnitudes, totalScale }: ResidualScales): void {
    const { table, labels, residualData, scaleFactor } = this;
    const { scales } = residualData;
    const { lower, upper } = residualData.layout;
    for (let i = this.n; i < x.length; i++) {
      const base = NormIndex.Count * labels[i];
      const bound = Math.abs(residualData.offset[i]);
      totalScale[i] += bound;
      if (x[i] !== 0 && (x[i] === lower[i] || x[i] === upper[i])) {
        // A soft constraint whose multiplier is at its bound contributes a constant gradient, like q.
        this.updateMax(base + NormIndex.DualResidualScale, Math.abs(x[i]) / scales[i]);
        this.updateMax(base + NormIndex.DualMagnitude, Math.abs(x[i]) / scales[i]);
        table[base + NormIndex.DataScale] += totalScale[i] * scaleFactor * Math.abs(x[i]);
        table[base + NormIndex.ObjectiveScale] += totalScale[i] * scaleFactor * Math.abs(x[i]);
      }
      const violation = Math.abs(v[i]) + UNIT_ROUNDOFF * totalScale[i];
      if (v[i] === 0 && Math.abs(g[i]) > violation) continue;
      this.updateMax(base + NormIndex.DualMagnitude, Math.abs(x[i]) / scales[i]);
      table[base + NormIndex.Gap] += discountRounding(violation, totalScale[i]) * scaleFactor * Math.abs(x[i]);
      table[base + NormIndex.DataScale] += bound * scaleFactor * magnitudes[i];
      this.updateMax(
        base + NormIndex.MaxConstraintViolation,
        violation * scales[i] * (bound > 0 && violation > LARGE_VIOLATION_RATIO * bound ? LARGE_VIOLATION_WEIGHT : 1),
      );
      this.updateMax(base + NormIndex.ConstraintScale, bound * scales[i]);
    }
  }
}
