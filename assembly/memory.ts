// Indexed access to arrays in linear memory. Every vector is zero-padded to a multiple of eight entries, so kernels can
// use full SIMD loads and stores.

/** Returns the address of float64 entry i. With `ptr` = 0, it converts an entry count to bytes. */
export function getAddress(ptr: usize, i: i32): usize {
  return ptr + ((<usize>i) << 3);
}

export function getF64(ptr: usize, i: i32): f64 {
  return load<f64>(getAddress(ptr, i));
}

export function setF64(ptr: usize, i: i32, value: f64): void {
  store<f64>(getAddress(ptr, i), value);
}

export function addF64(ptr: usize, i: i32, value: f64): void {
  setF64(ptr, i, getF64(ptr, i) + value);
}

export function clampValue(value: f64, lowerPtr: usize, upperPtr: usize): f64 {
  // SIMD pmin and pmax avoid an unpredictable branch.
  const lowerClamped = f64x2.pmax(f64x2.splat(value), v128.load64_splat(lowerPtr));
  return f64x2.extract_lane(f64x2.pmin(lowerClamped, v128.load64_splat(upperPtr)), 0);
}

/** sum + a·b in both lanes. */
export function multiplyAdd(sum: v128, a: v128, b: v128): v128 {
  return f64x2.add(sum, f64x2.mul(a, b));
}

export function sumLanes(pair: v128): f64 {
  return f64x2.extract_lane(pair, 0) + f64x2.extract_lane(pair, 1);
}

/** Returns the vector (sumLanes(first), sumLanes(second)). */
export function sumLanesOfBoth(first: v128, second: v128): v128 {
  return f64x2.add(v128.shuffle<f64>(first, second, 0, 2), v128.shuffle<f64>(first, second, 1, 3));
}

/** Stores lane 0 of both vectors at `ptr`, and lane 1 of both at `ptr + strideBytes`. */
export function storeTransposed(ptr: usize, strideBytes: usize, first: v128, second: v128): void {
  v128.store(ptr, v128.shuffle<f64>(first, second, 0, 2));
  v128.store(ptr + strideBytes, v128.shuffle<f64>(first, second, 1, 3));
}

/** Zeroes entry n if n is odd, since a two-lane store may have written NaN to the padding. */
export function clearPadding(ptr: usize, n: i32): void {
  if (n & 1) setF64(ptr, n, 0);
}

export function getI32(ptr: usize, k: i32): i32 {
  return load<i32>(ptr + ((<usize>k) << 2));
}
