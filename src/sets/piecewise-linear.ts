// Segments of a variable's piecewise-linear penalty. At a breakpoint, `gradient` > 0 selects the left segment, and any
// other value the right one.

import type { Point } from "../runtime/kernels";
import type { Layout, PiecewisePenalty } from "./layout";

/** Returns the index of the segment that contains x, using `gradient` to choose at a breakpoint. */
export function findSegmentIndex(
  { breakpointCount, stride, breakpoints }: PiecewisePenalty,
  j: number,
  x: number,
  gradient: number,
): number {
  let low = 0;
  let high = breakpointCount;
  while (low < high) {
    const middle = (low + high) >> 1;
    const breakpoint = breakpoints[middle * stride + j];
    if (gradient > 0 ? breakpoint < x : breakpoint <= x) low = middle + 1;
    else high = middle;
  }
  return low;
}

const hasVariable = (piecewisePenalty: PiecewisePenalty | undefined, j: number): piecewisePenalty is PiecewisePenalty =>
  piecewisePenalty !== undefined && j < piecewisePenalty.stride;

export function isAtBreakpoint(piecewisePenalty: PiecewisePenalty | undefined, j: number, x: number): boolean {
  return (
    hasVariable(piecewisePenalty, j) &&
    findSegmentIndex(piecewisePenalty, j, x, 1) !== findSegmentIndex(piecewisePenalty, j, x, -1)
  );
}

export function getSegmentSlope(
  piecewisePenalty: PiecewisePenalty | undefined,
  j: number,
  x: number,
  gradient: number,
): number {
  return hasVariable(piecewisePenalty, j)
    ? piecewisePenalty.slopes[findSegmentIndex(piecewisePenalty, j, x, gradient) * piecewisePenalty.stride + j]
    : 0;
}

/**
 * Returns min |s| over the subgradients s at x. This part enters the residual scale like q; at a breakpoint, the
 * remainder acts like a bound's multiplier.
 */
export function getMinSubgradientMagnitude(
  piecewisePenalty: PiecewisePenalty | undefined,
  j: number,
  x: number,
): number {
  return piecewisePenalty
    ? Math.max(0, getSegmentSlope(piecewisePenalty, j, x, 1), -getSegmentSlope(piecewisePenalty, j, x, -1))
    : 0;
}

/** Returns the endpoints of the segment that contains x, clamped to the bounds of variable j. */
export function getSegmentBounds(
  { piecewisePenalty, lower, upper }: Layout,
  j: number,
  x: number,
  gradient: number,
): [number, number] {
  if (!hasVariable(piecewisePenalty, j)) return [lower[j], upper[j]];
  const { breakpointCount, stride, breakpoints } = piecewisePenalty;
  const k = findSegmentIndex(piecewisePenalty, j, x, gradient);
  return [
    Math.max(lower[j], k > 0 ? breakpoints[(k - 1) * stride + j] : -Infinity),
    Math.min(upper[j], k < breakpointCount ? breakpoints[k * stride + j] : Infinity),
  ];
}

/** Returns g = F(x)[j] plus the midpoint of the subdifferential at x. Its sign selects the segment at a breakpoint. */
export const computeMidpointGradient = (
  piecewisePenalty: PiecewisePenalty | undefined,
  j: number,
  x: number,
  g: number,
): number => g + getSegmentSlope(piecewisePenalty, j, x, 1) / 2 + getSegmentSlope(piecewisePenalty, j, x, -1) / 2;

/** Returns [lower endpoint, upper endpoint, slope] of the segment along which variable j can move from x[j]. */
export function selectSegment(layout: Layout, { x, g }: Point, j: number): number[] {
  const { lower, upper, piecewisePenalty } = layout;
  const gradient =
    x[j] === lower[j] ? -1 : x[j] === upper[j] ? 1 : computeMidpointGradient(piecewisePenalty, j, x[j], g[j]);
  return [...getSegmentBounds(layout, j, x[j], gradient), getSegmentSlope(piecewisePenalty, j, x[j], gradient)];
}
