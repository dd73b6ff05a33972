import { IterateSum } from "../runtime/codes";
import { computeNorm } from "../runtime/js/vector";
import { isInSafeRange } from "../runtime/kernels";
import type { Iterate, SolveContext } from "./solve-context";

/** An array indexed by `IterateSum`, with norms instead of squared norms. */
export type Measurements = Float64Array;

const getNormWeights = (context: SolveContext): (Float64Array | undefined)[] => {
  const { d, inverse } = context.metric;
  return [undefined, d, undefined, inverse, undefined, undefined, d, undefined];
};

/** out ← values, with 0 where `mask` is 0. */
export function applyMask(out: Float64Array, values: Float64Array, mask: Float64Array): Float64Array {
  for (let i = 0; i < mask.length; i++) out[i] = mask[i] === 0 ? 0 : values[i];
  return out;
}

/** Recomputes the norm at index `sum`, whose sum of squares overflowed or may have underflowed. */
function computeOverflowSafeNorm(
  context: SolveContext,
  sum: IterateSum,
  { x, g, v }: Iterate,
  previous: Iterate,
  scratch: Float64Array,
): number {
  if (sum === IterateSum.Displacement) return context.kernels.computeDistance(context.ones, x, previous.x);
  const weights = getNormWeights(context)[sum] ?? context.ones;
  if (sum >= IterateSum.FreeValue) return context.computeWeightedNorm(weights, applyMask(scratch, g, v));
  return context.computeWeightedNorm(
    weights,
    sum <= IterateSum.ScaledResidual ? v : sum <= IterateSum.ScaledPoint ? x : g,
  );
}

/** Fills `measurements` with the norms at `point`, and those of the step from `previous`. */
export function measureIterate(
  context: SolveContext,
  measurements: Measurements,
  point: Iterate,
  previous: Iterate,
  scratch: Float64Array,
): void {
  context.kernels.computeIterateSums(measurements, point, previous, context.metric);
  for (let sum = IterateSum.Residual; sum <= IterateSum.Displacement; sum++)
    measurements[sum] = isInSafeRange(measurements[sum])
      ? Math.sqrt(measurements[sum])
      : computeOverflowSafeNorm(context, sum, point, previous, scratch);
  if (point.uncertainty === 0) return;
  measurements[IterateSum.Residual] += point.uncertainty;
  for (const { start, x } of context.set.callbacks) {
    measurements[IterateSum.ScaledResidual] += point.uncertainty * context.metric.d[start];
    // Even a computed v of 0 has a rounding error proportional to the g that cancelled in it.
    measurements[IterateSum.ScaledFreeValue] = Math.max(
      measurements[IterateSum.ScaledFreeValue],
      computeNorm(point.g, start, start + x.length) * context.metric.d[start],
    );
  }
}
