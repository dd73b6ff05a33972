// Products with a matrix of int16 entries. One instruction multiplies eight pairs of entries exactly, and the sums are
// accumulated in float32. Every length is a multiple of 16, and every range of major vectors a multiple of four.
import { ABSOLUTE, COLUMN_ORIENTED } from "./product";

type Signed = i32;
type Absolute = u32;

/** It must match src/runtime/kernels.ts. */
const MAX_QUANTIZED: f32 = 23170;
/** Smaller magnitudes do not reduce the quantisation step, whose reciprocal must not overflow in float32. */
const MIN_MAGNITUDE: f32 = 1e-30;
/** 1.5·2²³. Adding it to a small float32 leaves the nearest integer in the low bits. */
const ROUNDING_OFFSET: f32 = 12582912;

/** Returns four entries of w∘x in float32. */
function loadWeighted(wPtr: usize, xPtr: usize): v128 {
  return v128.shuffle<f64>(
    f32x4.demote_f64x2_zero(f64x2.mul(v128.load(wPtr), v128.load(xPtr))),
    f32x4.demote_f64x2_zero(f64x2.mul(v128.load(wPtr + 16), v128.load(xPtr + 16))),
    0,
    2,
  );
}

function roundScaled(ptr: usize, factor: v128, offset: v128): v128 {
  return i32x4.sub(f32x4.add(f32x4.mul(v128.load(ptr), factor), offset), offset);
}

/** out ← round(w∘x/step), for step = ‖w∘x‖∞/MAX_QUANTIZED. Returns the step, which is not finite if an entry is not. */
export function quantize(outPtr: usize, wPtr: usize, xPtr: usize, scratchPtr: usize, n: i32): f64 {
  const end = scratchPtr + ((<usize>n) << 2);
  // Non-negative floats are ordered like their bit patterns, with NaN above Infinity.
  let maxima = f32x4.splat(MIN_MAGNITUDE);
  for (let p = scratchPtr; p < end; p += 32, wPtr += 64, xPtr += 64) {
    const left = loadWeighted(wPtr, xPtr);
    const right = loadWeighted(wPtr + 32, xPtr + 32);
    v128.store(p, left);
    v128.store(p + 16, right);
    maxima = i32x4.max_s(maxima, i32x4.max_s(f32x4.abs(left), f32x4.abs(right)));
  }
  maxima = i32x4.max_s(maxima, v128.shuffle<i32>(maxima, maxima, 2, 3, 0, 1));
  maxima = i32x4.max_s(maxima, v128.shuffle<i32>(maxima, maxima, 1, 0, 3, 2));
  const factor = f32x4.div(f32x4.splat(MAX_QUANTIZED), maxima);
  const offset = f32x4.splat(ROUNDING_OFFSET);
  for (let p = scratchPtr; p < end; p += 32, outPtr += 16)
    v128.store(outPtr, i16x8.narrow_i32x4_s(roundScaled(p, factor, offset), roundScaled(p + 16, factor, offset)));
  return 1 / <f64>f32x4.extract_lane(factor, 0);
}

function loadEntries<Sign>(ptr: usize): v128 {
  return isSigned<Sign>() ? v128.load(ptr) : i16x8.abs(v128.load(ptr));
}

/** Lane k is sum[k] plus the products of entries 2k and 2k + 1 of a and s, and of b and t. */
function addProducts(sum: v128, a: v128, s: v128, b: v128, t: v128): v128 {
  return f32x4.add(sum, f32x4.convert_i32x4_s(i32x4.add(i32x4.dot_i16x8_s(a, s), i32x4.dot_i16x8_s(b, t))));
}

function sumFourLanes(sums: v128): f32 {
  const pairSums = f32x4.add(sums, v128.shuffle<f32>(sums, sums, 2, 3, 0, 1));
  return f32x4.extract_lane(pairSums, 0) + f32x4.extract_lane(pairSums, 1);
}

/** out[k·spacing] ← ⟨row k·spacing, x⟩, for k < 4. */
function multiplyFourRows<Sign>(rowPtr: usize, strideBytes: usize, spacing: usize, xPtr: usize, outPtr: usize): void {
  let p0 = rowPtr;
  let p1 = p0 + spacing * strideBytes;
  let p2 = p1 + spacing * strideBytes;
  let p3 = p2 + spacing * strideBytes;
  let s0 = f32x4.splat(0);
  let s1 = s0;
  let s2 = s0;
  let s3 = s0;
  for (let k = xPtr; k < xPtr + strideBytes; k += 32, p0 += 32, p1 += 32, p2 += 32, p3 += 32) {
    const left = v128.load(k);
    const right = v128.load(k + 16);
    s0 = addProducts(s0, loadEntries<Sign>(p0), left, loadEntries<Sign>(p0 + 16), right);
    s1 = addProducts(s1, loadEntries<Sign>(p1), left, loadEntries<Sign>(p1 + 16), right);
    s2 = addProducts(s2, loadEntries<Sign>(p2), left, loadEntries<Sign>(p2 + 16), right);
    s3 = addProducts(s3, loadEntries<Sign>(p3), left, loadEntries<Sign>(p3 + 16), right);
  }
  store<f32>(outPtr, sumFourLanes(s0));
  store<f32>(outPtr + 4 * spacing, sumFourLanes(s1));
  store<f32>(outPtr + 8 * spacing, sumFourLanes(s2));
  store<f32>(outPtr + 12 * spacing, sumFourLanes(s3));
}

function interleaveLow(a: v128, b: v128): v128 {
  return v128.shuffle<i16>(a, b, 0, 8, 1, 9, 2, 10, 3, 11);
}

function interleaveHigh(a: v128, b: v128): v128 {
  return v128.shuffle<i16>(a, b, 4, 12, 5, 13, 6, 14, 7, 15);
}

/** out += Σ x[k·spacing]·(column k·spacing), over k < 4. */
function addFourColumns<Sign>(columnPtr: usize, strideBytes: usize, spacing: usize, xPtr: usize, outPtr: usize): void {
  const spacingBytes = spacing * strideBytes;
  const x01 = interleaveLow(v128.load16_splat(xPtr), v128.load16_splat(xPtr + 2 * spacing));
  const x23 = interleaveLow(v128.load16_splat(xPtr + 4 * spacing), v128.load16_splat(xPtr + 6 * spacing));
  for (let p = columnPtr, o = outPtr; p < columnPtr + strideBytes; p += 16, o += 32) {
    const a0 = loadEntries<Sign>(p);
    const a1 = loadEntries<Sign>(p + spacingBytes);
    const a2 = loadEntries<Sign>(p + 2 * spacingBytes);
    const a3 = loadEntries<Sign>(p + 3 * spacingBytes);
    v128.store(o, addProducts(v128.load(o), interleaveLow(a0, a1), x01, interleaveLow(a2, a3), x23));
    v128.store(o + 16, addProducts(v128.load(o + 16), interleaveHigh(a0, a1), x01, interleaveHigh(a2, a3), x23));
  }
}

/** Reads the four quarters of the range side by side. Long sequential reads are prefetched a third faster. */
function multiplyRange<Sign>(
  mode: i32,
  aPtr: usize,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  const strideBytes = (<usize>stride) << 1;
  const spacing = <usize>(to - from) >> 2;
  if (mode & COLUMN_ORIENTED) memory.fill(outPtr, 0, 2 * strideBytes);
  for (let i = <usize>from; i < <usize>from + spacing; i++) {
    const ptr = aPtr + strideBytes * i;
    if (mode & COLUMN_ORIENTED) addFourColumns<Sign>(ptr, strideBytes, spacing, xPtr + 2 * i, outPtr);
    else multiplyFourRows<Sign>(ptr, strideBytes, spacing, xPtr, outPtr + 4 * i);
  }
}

/** out ← A·x, restricted to the major vectors in [from, to). */
export function multiplyQuantized(
  mode: i32,
  aPtr: usize,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  if (mode & ABSOLUTE) multiplyRange<Absolute>(mode, aPtr, stride, from, to, xPtr, outPtr);
  else multiplyRange<Signed>(mode, aPtr, stride, from, to, xPtr, outPtr);
}
