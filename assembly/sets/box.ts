import { getAddress } from "../memory";

// Smaller magnitudes are flushed to 0, since their products would be subnormal, which is about 100 times slower on x86.
const FLUSH_THRESHOLD: f64 = 1e-290;

/** out ← z clamped to [lower, upper]. NaN is propagated. `out` may alias `z`. */
export function projectOnBox(outPtr: usize, zPtr: usize, lowerPtr: usize, upperPtr: usize, n: i32): void {
  const flushThreshold = f64x2.splat(FLUSH_THRESHOLD);
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const z = v128.load(zPtr + k);
    const flushed = v128.andnot(z, f64x2.lt(f64x2.abs(z), flushThreshold));
    v128.store(outPtr + k, f64x2.pmin(f64x2.pmax(flushed, v128.load(lowerPtr + k)), v128.load(upperPtr + k)));
  }
}

/** v ← g, except that v[i] ← 0 where x[i] ≤ lower[i] and g[i] > 0, or x[i] ≥ upper[i] and g[i] < 0. */
export function minimizeResidualOnBox(
  vPtr: usize,
  xPtr: usize,
  gPtr: usize,
  lowerPtr: usize,
  upperPtr: usize,
  n: i32,
): void {
  const zero = f64x2.splat(0);
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const x = v128.load(xPtr + k);
    const g = v128.load(gPtr + k);
    const lowerActive = v128.and(f64x2.le(x, v128.load(lowerPtr + k)), f64x2.gt(g, zero));
    const upperActive = v128.and(f64x2.ge(x, v128.load(upperPtr + k)), f64x2.lt(g, zero));
    v128.store(vPtr + k, v128.andnot(g, v128.or(lowerActive, upperActive)));
  }
}
