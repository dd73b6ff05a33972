// Kernels for a separable piecewise-linear penalty. `BreakpointTable` in src/runtime/kernels.ts documents the table.
import { clearPadding, getAddress, multiplyAdd } from "./memory";

export function applyProx(tablePtr: usize, breakpointCount: i32, zPtr: usize, lambda: f64, wPtr: usize, n: i32): void {
  const strideBytes = getAddress(0, (n + 7) & ~7);
  const factor = f64x2.splat(-lambda);
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const z = v128.load(zPtr + k);
    const w = v128.load(wPtr + k);
    let x = multiplyAdd(z, factor, f64x2.mul(w, v128.load(tablePtr + k)));
    for (let c = 0, p = tablePtr + k + strideBytes; c < breakpointCount; c++, p += 2 * strideBytes)
      x = f64x2.pmax(f64x2.pmin(x, v128.load(p)), multiplyAdd(z, factor, f64x2.mul(w, v128.load(p + strideBytes))));
    v128.store(zPtr + k, x);
  }
  clearPadding(zPtr, n);
}

export function addSubgradient(
  tablePtr: usize,
  breakpointCount: i32,
  vPtr: usize,
  xPtr: usize,
  gPtr: usize,
  n: i32,
): void {
  const strideBytes = getAddress(0, (n + 7) & ~7);
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const x = v128.load(xPtr + k);
    const g = v128.load(gPtr + k);
    let leftSlope = v128.load(tablePtr + k);
    let rightSlope = leftSlope;
    for (let c = 0, p = tablePtr + k + strideBytes; c < breakpointCount; c++, p += 2 * strideBytes) {
      leftSlope = v128.bitselect(v128.load(p + strideBytes), leftSlope, f64x2.lt(v128.load(p), x));
      rightSlope = v128.bitselect(v128.load(p + strideBytes), rightSlope, f64x2.le(v128.load(p), x));
    }
    v128.store(vPtr + k, f64x2.pmin(f64x2.pmax(f64x2.add(g, leftSlope), f64x2.splat(0)), f64x2.add(g, rightSlope)));
  }
}
