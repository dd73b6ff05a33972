// Kernels on vectors of n entries. `out` may alias any input.
import { clearPadding, getAddress, getF64, multiplyAdd, setF64, sumLanes, sumLanesOfBoth } from "./memory";

/** out ← a·x + b·y. The vectors need no padding. */
export function axpby(outPtr: usize, a: f64, xPtr: usize, b: f64, yPtr: usize, n: i32): void {
  const first = f64x2.splat(a);
  const second = f64x2.splat(b);
  for (let k: usize = 0; k < getAddress(0, n & ~1); k += 16)
    v128.store(outPtr + k, multiplyAdd(f64x2.mul(first, v128.load(xPtr + k)), second, v128.load(yPtr + k)));
  if (n & 1) setF64(outPtr, n - 1, a * getF64(xPtr, n - 1) + b * getF64(yPtr, n - 1));
}

/** out ← x − λ·w∘g. */
export function applyScaledStep(outPtr: usize, xPtr: usize, lambda: f64, wPtr: usize, gPtr: usize, n: i32): void {
  const factor = f64x2.splat(-lambda);
  for (let k: usize = 0; k < getAddress(0, n); k += 16)
    v128.store(
      outPtr + k,
      multiplyAdd(v128.load(xPtr + k), factor, f64x2.mul(v128.load(wPtr + k), v128.load(gPtr + k))),
    );
  clearPadding(outPtr, n);
}

/** out ← w∘x. */
export function multiplyElementwise(outPtr: usize, wPtr: usize, xPtr: usize, n: i32): void {
  for (let k: usize = 0; k < getAddress(0, n); k += 16)
    v128.store(outPtr + k, f64x2.mul(v128.load(wPtr + k), v128.load(xPtr + k)));
}

function sumWeightedSquares(scaleFactor: f64, wPtr: usize, xPtr: usize, yPtr: usize, n: i32): f64 {
  const factor = f64x2.splat(scaleFactor);
  let sum = f64x2.splat(0);
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const difference = f64x2.sub(v128.load(xPtr + k), v128.load(yPtr + k));
    sum = addSquare(sum, f64x2.mul(factor, f64x2.mul(v128.load(wPtr + k), difference)));
  }
  return sumLanes(sum);
}

/** Returns the scale factor for entries whose `sumOfSquares` is outside the range of `isInSafeRange`. */
function getRescaleFactor(sumOfSquares: f64): f64 {
  return sumOfSquares > 1 ? 1e-160 : 1e160;
}

/** ‖w∘(x − y)‖, without overflow or underflow. */
export function computeDistance(wPtr: usize, xPtr: usize, yPtr: usize, n: i32): f64 {
  const sumOfSquares = sumWeightedSquares(1, wPtr, xPtr, yPtr, n);
  return isInSafeRange(sumOfSquares)
    ? sqrt(sumOfSquares)
    : sqrt(sumWeightedSquares(getRescaleFactor(sumOfSquares), wPtr, xPtr, yPtr, n)) / getRescaleFactor(sumOfSquares);
}

/** ⟨x, y⟩. The vectors need no padding. */
export function dot(xPtr: usize, yPtr: usize, n: i32): f64 {
  let even = f64x2.splat(0);
  let odd = even;
  for (let k: usize = 0; k < getAddress(0, n & ~3); k += 32) {
    even = multiplyAdd(even, v128.load(xPtr + k), v128.load(yPtr + k));
    odd = multiplyAdd(odd, v128.load(xPtr + k + 16), v128.load(yPtr + k + 16));
  }
  let sum = sumLanes(f64x2.add(even, odd));
  for (let i = n & ~3; i < n; i++) sum += getF64(xPtr, i) * getF64(yPtr, i);
  return sum;
}

/** Whether `sumOfSquares` is far from overflow and underflow. False for NaN. */
export function isInSafeRange(sumOfSquares: f64): bool {
  return sumOfSquares > 1e-280 && sumOfSquares < 1e280;
}

/** ‖x‖, without overflow or underflow. The vector needs no padding. */
export function computeNorm(xPtr: usize, n: i32): f64 {
  const sumOfSquares = dot(xPtr, xPtr, n);
  if (isInSafeRange(sumOfSquares)) return sqrt(sumOfSquares);
  const scaleFactor = getRescaleFactor(sumOfSquares);
  let sum: f64 = 0;
  for (let i = 0; i < n; i++) sum += getF64(xPtr, i) * scaleFactor * (getF64(xPtr, i) * scaleFactor);
  return sqrt(sum) / scaleFactor;
}

/** Computes the first ten sums of `IterateSum` in src/runtime/codes.ts, for the step from (oldX, oldG) to (x, g, v). */
export function computeIterateSums(
  sumsPtr: usize,
  xPtr: usize,
  gPtr: usize,
  vPtr: usize,
  oldXPtr: usize,
  oldGPtr: usize,
  dPtr: usize,
  inversePtr: usize,
  n: i32,
): void {
  const zero = f64x2.splat(0);
  let residual = zero;
  let scaledResidual = zero;
  let point = zero;
  let scaledPoint = zero;
  let value = zero;
  let freeValue = zero;
  let scaledFreeValue = zero;
  let displacement = zero;
  let oldValueDotStep = zero;
  let valueDotStep = zero;
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const x = v128.load(xPtr + k);
    const g = v128.load(gPtr + k);
    const v = v128.load(vPtr + k);
    const d = v128.load(dPtr + k);
    const freeEntries = v128.and(g, f64x2.ne(v, zero));
    const delta = f64x2.sub(x, v128.load(oldXPtr + k));
    residual = addSquare(residual, v);
    scaledResidual = addSquare(scaledResidual, f64x2.mul(d, v));
    point = addSquare(point, x);
    scaledPoint = addSquare(scaledPoint, f64x2.mul(v128.load(inversePtr + k), x));
    value = addSquare(value, g);
    freeValue = addSquare(freeValue, freeEntries);
    scaledFreeValue = addSquare(scaledFreeValue, f64x2.mul(d, freeEntries));
    displacement = addSquare(displacement, delta);
    oldValueDotStep = multiplyAdd(oldValueDotStep, v128.load(oldGPtr + k), delta);
    valueDotStep = multiplyAdd(valueDotStep, g, delta);
  }
  v128.store(sumsPtr, sumLanesOfBoth(residual, scaledResidual));
  v128.store(sumsPtr + 16, sumLanesOfBoth(point, scaledPoint));
  v128.store(sumsPtr + 32, sumLanesOfBoth(value, freeValue));
  v128.store(sumsPtr + 48, sumLanesOfBoth(scaledFreeValue, displacement));
  v128.store(sumsPtr + 64, sumLanesOfBoth(oldValueDotStep, valueDotStep));
}

function addSquare(sum: v128, a: v128): v128 {
  return multiplyAdd(sum, a, a);
}

/** Returns the number of inactive variables. Variable i is active if v[i] = 0 and g[i] ≠ 0. */
export function countFreeVariables(gPtr: usize, vPtr: usize, n: i32): i32 {
  let count = 0;
  for (let i = 0; i < n; i++) count += <i32>(getF64(vPtr, i) !== 0) | <i32>(getF64(gPtr, i) === 0);
  return count;
}
