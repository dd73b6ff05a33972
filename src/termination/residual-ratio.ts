import type { Point } from "../runtime/kernels";
import { getBlockRanges, type Layout } from "../sets/layout";

/**
 * Returns the maximum of |v[i]|/residualScale[i] for i in [from, to). A block's normal, v − g, couples its entries, so
 * they get a common scale. `normalUncertainty` bounds the error in the normal of a projection callback. Overwrites
 * `residualScale`.
 */
export function computeMaxRatio(
  layout: Layout,
  { g, v }: Pick<Point, "g" | "v">,
  residualScale: Float64Array,
  from: number,
  to: number,
  normalUncertainty = 0,
): number {
  let maxRatio = 0;
  for (const { start, end, shape } of getBlockRanges(layout)) {
    if (start < from || end > to) continue;
    let [maxScale, maxNormalEntry] = [0, 0];
    for (let i = start; i < end; i++) {
      if (v[i] === 0 && shape) continue;
      maxScale = Math.max(maxScale, residualScale[i]);
      maxNormalEntry = Math.max(maxNormalEntry, Math.abs(v[i] - g[i]));
    }
    if (!shape && normalUncertainty > 0)
      maxRatio = Math.max(maxRatio, normalUncertainty / Math.sqrt(end - start) / maxScale);
    let scaleAlongNormal = 0;
    for (let i = start; i < end && maxNormalEntry > 0; i++)
      scaleAlongNormal += (Math.abs(v[i] - g[i]) / maxNormalEntry) * residualScale[i];
    for (let i = start; i < end && maxNormalEntry > 0; i++)
      residualScale[i] = shape?.isHalfspace
        ? residualScale[i] + (Math.abs(v[i] - g[i]) / maxNormalEntry) * scaleAlongNormal
        : maxScale;
  }
  for (let i = from; i < to; i++)
    if (v[i] !== 0) maxRatio = Math.max(maxRatio, residualScale[i] < Infinity ? Math.abs(v[i]) / residualScale[i] : 1);
  return maxRatio;
}
