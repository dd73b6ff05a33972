// Estimates the magnitudes of x and y from the bounds and q, which matrix equilibration does not use.

import { allocateFloat64 } from "../../runtime/arrays";
import type { Layout } from "../../sets/layout";
import { getSegmentSlope } from "../../sets/piecewise-linear";
import type { Components } from "../components";
import { RELATIVE_NOISE } from "../reductions/negligible-bounds";
import { computeMedianMagnitude } from "./equilibrate";

interface ScaledLayout {
  layout: Layout;
  scales: Float64Array;
}

/** In sorted data, all values above a gap of this ratio are outliers. */
const OUTLIER_GAP_RATIO = 1e4;
/** Longer arrays are subsampled to this length before their median is computed. */
const MAX_SAMPLE_SIZE = 1000;

/** Statistics of the scaled bounds and entries of q in one connected component. */
class ScaleStatistics {
  /** The maximum bound violation at x = 0, which is a lower bound on the solution's magnitude. */
  private maxViolation = 0;
  /** The maximum gradient entry whose descent direction has no bound. The multipliers must cancel it. */
  private maxUnboundedGradient = 0;
  private readonly satisfiedBounds: number[] = [];
  private readonly gradients: number[] = [];

  addBound(bound: number, isViolated: boolean): void {
    if (isViolated) this.maxViolation = Math.max(this.maxViolation, Math.abs(bound));
    else if (bound !== 0 && Number.isFinite(bound)) this.satisfiedBounds.push(Math.abs(bound));
  }

  addGradient(gradient: number, isUnbounded: boolean): void {
    if (isUnbounded) this.maxUnboundedGradient = Math.max(this.maxUnboundedGradient, Math.abs(gradient));
    if (gradient !== 0) this.gradients.push(Math.abs(gradient));
  }

  get primalScale(): number | undefined {
    const medianBound = computeTrimmedMedian(this.satisfiedBounds) ?? 0;
    return (
      (this.maxViolation > 10 * RELATIVE_NOISE * medianBound
        ? Math.max(this.maxViolation, Math.min(medianBound, 1e3 * this.maxViolation))
        : medianBound) || undefined
    );
  }

  get dualScale(): number | undefined {
    const median = computeTrimmedMedian(this.gradients);
    return median && this.maxUnboundedGradient > 10 * RELATIVE_NOISE * median
      ? Math.min(median, 1e3 * this.maxUnboundedGradient)
      : median;
  }
}

/** The median without large outliers, such as finite substitutes for infinity and big-M penalty weights. */
function computeTrimmedMedian(values: number[]): number | undefined {
  const sampleStride = Math.ceil(values.length / MAX_SAMPLE_SIZE) | 1;
  const magnitudes = allocateFloat64(Math.ceil(values.length / sampleStride))
    .map((_, k) => values[k * sampleStride])
    .sort();
  // Gaps within the smallest 10% are ignored, because those values may be noise.
  let count = Math.ceil(magnitudes.length / 10);
  while (count < magnitudes.length && magnitudes[count] < OUTLIER_GAP_RATIO * magnitudes[count - 1]) count++;
  return magnitudes[count >> 1];
}

function collectScaleStatistics(
  { layout, scales }: ScaledLayout,
  offset: Float64Array,
  components?: Components,
): ScaleStatistics[] {
  const n = layout.data.length;
  const { lower, upper, piecewisePenalty } = layout;
  const statistics = Array.from({ length: components?.count ?? 1 }, () => new ScaleStatistics());
  const getComponentStatistics = (i: number): ScaleStatistics => statistics[components?.labels[i] ?? 0];
  for (let j = 0; j < scales.length; j++) {
    const componentStatistics = getComponentStatistics(j);
    const scale = scales[j];
    if (j < n) {
      componentStatistics.addBound(lower[j] / scale, lower[j] > 0);
      componentStatistics.addBound(upper[j] / scale, upper[j] < 0);
      for (let k = 0; piecewisePenalty && j < piecewisePenalty.stride && k < piecewisePenalty.breakpointCount; k++)
        componentStatistics.addBound(piecewisePenalty.breakpoints[k * piecewisePenalty.stride + j] / scale, false);
      componentStatistics.addGradient(
        Math.max(getSegmentSlope(piecewisePenalty, j, 0, -1), -getSegmentSlope(piecewisePenalty, j, 0, 1)) * scale,
        false,
      );
      componentStatistics.addGradient(offset[j] * scale, !Number.isFinite(offset[j] > 0 ? lower[j] : upper[j]));
    } else {
      componentStatistics.addBound(offset[j] * scale, offset[j] > 0 ? lower[j] === -Infinity : upper[j] === Infinity);
      // A soft constraint's weight has the units of a gradient.
      if (upper[j] - lower[j] < Infinity) componentStatistics.addGradient((upper[j] - lower[j]) / scale, false);
    }
  }
  for (const { shape, start, parameter } of layout.blocks)
    if (!shape.getRecessionParameter || shape.isHalfspace)
      getComponentStatistics(start).addBound(parameter / scales[start], false);
  return statistics;
}

/** Estimates the magnitude of x in the scaled variables, or returns undefined if the data imply none. */
export const estimateSolutionScale = (scaledLayout: ScaledLayout, offset: Float64Array): number | undefined =>
  collectScaleStatistics(scaledLayout, offset)[0].primalScale;

/**
 * Returns a factor t for each component. Dividing the scales of x by t and multiplying those of y by t leaves the
 * scaled G unchanged, and divides the scaled A by t². Where q dominates Ax, as in a linear program, t equalises the
 * magnitudes of x and y. `curvature[j]` is 0 if A has no curvature in variable j.
 */
export function computeBalancingFactors(
  scaledLayout: ScaledLayout,
  offset: Float64Array,
  components: Components,
  curvature: Float64Array,
): Float64Array {
  const magnitudes = collectScaleStatistics(scaledLayout, offset, components).map(({ primalScale, dualScale }) => ({
    primalScale,
    dualScale,
  }));
  const hasCurvature = new Uint8Array(components.count);
  for (let j = 0; j < curvature.length; j++) if (curvature[j] !== 0) hasCurvature[components.labels[j]] = 1;
  // A component with only a primal or only a dual scale is normalised to the median scale of the others.
  const commonScale =
    computeMedianMagnitude(
      magnitudes.map(({ primalScale, dualScale }) => Math.sqrt(primalScale ?? 0) * Math.sqrt(dualScale ?? 0)),
    ) ?? 1;
  return Float64Array.from(magnitudes, ({ primalScale, dualScale }, c) => {
    const t =
      primalScale && dualScale
        ? Math.sqrt(dualScale) / Math.sqrt(primalScale)
        : hasCurvature[c]
          ? 1
          : primalScale
            ? commonScale / primalScale
            : dualScale
              ? dualScale / commonScale
              : 1;
    return hasCurvature[c] ? Math.max(1, t) : t;
  });
}
