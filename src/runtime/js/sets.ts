// Kernels for boxes and piecewise-linear penalties. The other shapes implement `ShapeKernels` in src/sets.
import { type BreakpointTable, getPaddedLength, type Point, type SetArrays } from "../kernels";

const FLUSH_THRESHOLD = 1e-290;

export function projectOntoSet(set: SetArrays, out: Float64Array, z: Float64Array): void {
  const { lower, upper } = set;
  for (let i = 0; i < out.length; i++) {
    const value = Math.abs(z[i]) < FLUSH_THRESHOLD ? 0 : z[i];
    out[i] = Math.min(Math.max(value, lower[i]), upper[i]);
  }
  for (const block of set.blocks) block.shape.project(block, out, set);
}

export function computeMinNormResidual(set: SetArrays, { x, g, v }: Point): void {
  const { lower, upper } = set;
  for (let i = 0; i < x.length; i++) {
    const isAtActiveBound = g[i] > 0 ? x[i] <= lower[i] : g[i] < 0 && x[i] >= upper[i];
    v[i] = isAtActiveBound ? 0 : g[i];
  }
  for (const block of set.blocks) block.shape.computeMinNormResidual(block, v, x, set);
}

export function applyProx(
  { breakpointCount, values }: BreakpointTable,
  z: Float64Array,
  lambda: number,
  w: Float64Array,
): void {
  const length = getPaddedLength(z.length);
  for (let i = 0; i < z.length; i++) {
    let x = z[i] - lambda * (w[i] * values[i]);
    for (let offset = i + length; offset < 2 * breakpointCount * length; offset += 2 * length)
      x = Math.max(Math.min(x, values[offset]), z[i] - lambda * (w[i] * values[offset + length]));
    z[i] = x;
  }
}

export function addSubgradient({ breakpointCount, values }: BreakpointTable, { x, g, v }: Point): void {
  const length = getPaddedLength(x.length);
  for (let i = 0; i < x.length; i++) {
    let leftSlope = values[i];
    let rightSlope = leftSlope;
    for (let offset = i + length; offset < 2 * breakpointCount * length; offset += 2 * length) {
      if (values[offset] < x[i]) leftSlope = values[offset + length];
      if (values[offset] <= x[i]) rightSlope = values[offset + length];
    }
    v[i] = Math.min(Math.max(g[i] + leftSlope, 0), g[i] + rightSlope);
  }
}
