// Evaluates a kernel matrix in panels of eight entries. `KernelPoints` in src/runtime/kernels.ts documents the
// arguments.
import { addF64, getAddress, getF64, multiplyAdd, sumLanes } from "./memory";

// Indices into `formula`, and the values of formula[KIND].
const KIND = 0;
const DIMENSION = 1;
const GAMMA = 2;
const CONSTANT = 3;
const DEGREE = 4;
const EXPONENTIAL = 1;
const POLYNOMIAL = 2;

// Bit flags of `mode`.
const ABSOLUTE = 2;
const TRIANGLE = 4;

/** The byte offset in `formula` of the table of 2^(j/64), for j from 0 to 63. */
const POWER_TABLE_OFFSET = 64;

/** a + b·c, for constants a and b. */
function evaluateLinear(a: f64, b: f64, c: v128): v128 {
  return multiplyAdd(f64x2.splat(a), f64x2.splat(b), c);
}

/**
 * x ← e^(factor·x) in place, for factor·x ≤ 0, accurate to two roundings. Computed as 2^(k/64)·eʳ, from a table and a
 * Taylor polynomial (Tang, 1989). The loop is do-while because V8 otherwise rebuilds the constants in each iteration.
 */
function computeExp(formulaPtr: usize, p: usize, end: usize, factor: f64): void {
  // Adding 1.5·2⁵² rounds to the nearest integer, and leaves it in the low bits of the mantissa.
  const roundingShift = 6755399441055744.0;
  do {
    const x = f64x2.pmax(f64x2.mul(f64x2.splat(factor), v128.load(p)), f64x2.splat(-600));
    const bits = evaluateLinear(roundingShift, 64 * Math.LOG2E, x);
    const k = f64x2.sub(bits, f64x2.splat(roundingShift));
    // ln 2 is split into a high and a low part, so that the product of k and the high part is exact.
    const r = multiplyAdd(
      multiplyAdd(x, k, f64x2.splat(-0.6931471803691238 / 64)),
      k,
      f64x2.splat(-1.9082149292705877e-10 / 64),
    );
    const r2 = f64x2.mul(r, r);
    const expm1 = multiplyAdd(
      r,
      r2,
      multiplyAdd(evaluateLinear(0.5, 1.0 / 6, r), r2, evaluateLinear(1.0 / 24, 1.0 / 120, r)),
    );
    const first = v128.load64_zero(getAddress(formulaPtr, i32x4.extract_lane(bits, 0) & 63), POWER_TABLE_OFFSET);
    const tableValues = v128.load64_lane(
      getAddress(formulaPtr, i32x4.extract_lane(bits, 2) & 63),
      first,
      1,
      POWER_TABLE_OFFSET,
    );
    const power = i64x2.add(tableValues, i64x2.shl(i64x2.shr_u(bits, 6), 52));
    v128.store(p, multiplyAdd(power, power, expm1));
    p += 16;
  } while (p < end);
}

/** x ← e⁻ˣ in place for float32 x ≥ 0, as 2ᵏ·2ʳ. The minimax polynomial has a relative error of 10⁻⁷ for |r| ≤ ½. */
function computeExpFloat32(p: usize, end: usize): void {
  const roundingShift = f32x4.splat(12582912);
  do {
    const x = f32x4.pmax(f32x4.mul(v128.load(p), f32x4.splat(-Mathf.LOG2E)), f32x4.splat(-100));
    const bits = f32x4.add(x, roundingShift);
    const r = f32x4.sub(x, f32x4.sub(bits, roundingShift));
    let sum = evaluateLinearFloat32(0.009669708, f32x4.splat(0.0013300263), r);
    sum = evaluateLinearFloat32(0.24022281, evaluateLinearFloat32(0.0555056, sum, r), r);
    sum = evaluateLinearFloat32(1, evaluateLinearFloat32(Mathf.LN2, sum, r), r);
    v128.store(p, i32x4.add(sum, i32x4.shl(bits, 23)));
    p += 16;
  } while (p < end);
}

function evaluateLinearFloat32(a: f32, b: v128, c: v128): v128 {
  return f32x4.add(f32x4.splat(a), f32x4.mul(b, c));
}

/** The number of sources per batch. Their entries for one panel fill the scratch buffer. */
const BATCH_SIZE = 32;

/** `computeEntries` for float32 points and γ = 1. Each load of the panel is reused for two sources. */
function computeEntriesFloat32(
  formulaPtr: usize,
  sourcesPtr: usize,
  sourceCount: i32,
  panelPtr: usize,
  scratchPtr: usize,
): void {
  const pointBytes = 4 * <i32>getF64(formulaPtr, DIMENSION);
  const panelEnd = panelPtr + 8 * pointBytes;
  const end = scratchPtr + 32 * <usize>sourceCount;
  for (let out = scratchPtr, source = sourcesPtr; out < end; out += 64, source += pointBytes) {
    let s0 = f32x4.splat(0);
    let s1 = s0;
    let s2 = s0;
    let s3 = s0;
    for (let p = panelPtr; p < panelEnd; p += 32, source += 4) {
      const low = v128.load(p);
      const high = v128.load(p, 16);
      const a = v128.load32_splat(source);
      const b = v128.load32_splat(source + pointBytes);
      s0 = addSquareFloat32(s0, f32x4.sub(a, low));
      s1 = addSquareFloat32(s1, f32x4.sub(a, high));
      s2 = addSquareFloat32(s2, f32x4.sub(b, low));
      s3 = addSquareFloat32(s3, f32x4.sub(b, high));
    }
    v128.store(out, s0);
    v128.store(out, s1, 16);
    v128.store(out, s2, 32);
    v128.store(out, s3, 48);
  }
  if (getF64(formulaPtr, KIND) === EXPONENTIAL)
    for (let p = scratchPtr; p < end; p += 16) v128.store(p, f32x4.sqrt(v128.load(p)));
  computeExpFloat32(scratchPtr, end);
}

function addSquareFloat32(sum: v128, a: v128): v128 {
  return f32x4.add(sum, f32x4.mul(a, a));
}

/** scratch[8·j + i] ← k(source j, target i of the panel), for j < sourceCount and i < 8. */
function computeEntries(
  formulaPtr: usize,
  sourcesPtr: usize,
  sourceCount: i32,
  panelPtr: usize,
  scratchPtr: usize,
): void {
  const kind = <i32>getF64(formulaPtr, KIND);
  const panelEnd = getAddress(panelPtr, 8 * <i32>getF64(formulaPtr, DIMENSION));
  const end = getAddress(scratchPtr, 8 * sourceCount);
  for (let out = scratchPtr, source = sourcesPtr; out < end; out += 64) {
    let s0 = f64x2.splat(0);
    let s1 = s0;
    let s2 = s0;
    let s3 = s0;
    if (kind === POLYNOMIAL)
      for (let p = panelPtr; p < panelEnd; p += 64, source += 8) {
        const a = v128.load64_splat(source);
        s0 = multiplyAdd(s0, a, v128.load(p));
        s1 = multiplyAdd(s1, a, v128.load(p, 16));
        s2 = multiplyAdd(s2, a, v128.load(p, 32));
        s3 = multiplyAdd(s3, a, v128.load(p, 48));
      }
    else
      for (let p = panelPtr; p < panelEnd; p += 64, source += 8) {
        const a = v128.load64_splat(source);
        s0 = addSquare(s0, f64x2.sub(a, v128.load(p)));
        s1 = addSquare(s1, f64x2.sub(a, v128.load(p, 16)));
        s2 = addSquare(s2, f64x2.sub(a, v128.load(p, 32)));
        s3 = addSquare(s3, f64x2.sub(a, v128.load(p, 48)));
      }
    v128.store(out, s0);
    v128.store(out, s1, 16);
    v128.store(out, s2, 32);
    v128.store(out, s3, 48);
  }
  const gamma = f64x2.splat(getF64(formulaPtr, GAMMA));
  if (kind === POLYNOMIAL) {
    for (let p = scratchPtr; p < end; p += 16)
      v128.store(
        p,
        computePower(
          multiplyAdd(f64x2.splat(getF64(formulaPtr, CONSTANT)), gamma, v128.load(p)),
          <i32>getF64(formulaPtr, DEGREE),
        ),
      );
    return;
  }
  if (kind === EXPONENTIAL) for (let p = scratchPtr; p < end; p += 16) v128.store(p, f64x2.sqrt(v128.load(p)));
  computeExp(formulaPtr, scratchPtr, end, -getF64(formulaPtr, GAMMA));
}

function addSquare(sum: v128, a: v128): v128 {
  return multiplyAdd(sum, a, a);
}

/** Left-to-right binary exponentiation, for `degree` ≥ 1. */
function computePower(base: v128, degree: i32): v128 {
  let power = base;
  for (let bit = 30 - clz(degree); bit >= 0; bit--) {
    power = f64x2.mul(power, power);
    if ((degree >> bit) & 1) power = f64x2.mul(power, base);
  }
  return power;
}

export function multiplyKernelMatrix(
  formulaPtr: usize,
  sourcesPtr: usize,
  sourceCount: i32,
  panelsPtr: usize,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
  scratchPtr: usize,
  mode: i32,
  isFloat32: bool,
): void {
  const pointBytes = (isFloat32 ? 4 : 8) * <i32>getF64(formulaPtr, DIMENSION);
  const partialSumsPtr = getAddress(scratchPtr, 8 * BATCH_SIZE);
  for (let i = from; i < to; i += 8) {
    const isTriangular = (mode & TRIANGLE) !== 0 && i < sourceCount;
    const last = isTriangular ? min(i + 8, sourceCount) : sourceCount;
    const out = getAddress(outPtr, i);
    const panelX = getAddress(xPtr, i);
    for (let first = 0; first < last; first += BATCH_SIZE) {
      const end = min(first + BATCH_SIZE, last);
      if (isFloat32)
        computeEntriesFloat32(
          formulaPtr,
          sourcesPtr + first * pointBytes,
          end - first,
          panelsPtr + i * pointBytes,
          scratchPtr,
        );
      else
        computeEntries(
          formulaPtr,
          sourcesPtr + first * pointBytes,
          end - first,
          panelsPtr + i * pointBytes,
          scratchPtr,
        );
      if (mode & ABSOLUTE) for (let p = scratchPtr; p < partialSumsPtr; p += 16) v128.store(p, f64x2.abs(v128.load(p)));
      let s0 = v128.load(out);
      let s1 = v128.load(out, 16);
      let s2 = v128.load(out, 32);
      let s3 = v128.load(out, 48);
      for (let j = first, p = scratchPtr; j < end; j++, p += isFloat32 ? 32 : 64) {
        const x = v128.load64_splat(getAddress(xPtr, j));
        let k0: v128;
        let k1: v128;
        let k2: v128;
        let k3: v128;
        if (isFloat32) {
          k0 = f64x2.promote_low_f32x4(v128.load64_zero(p));
          k1 = f64x2.promote_low_f32x4(v128.load64_zero(p, 8));
          k2 = f64x2.promote_low_f32x4(v128.load64_zero(p, 16));
          k3 = f64x2.promote_low_f32x4(v128.load64_zero(p, 24));
        } else {
          k0 = v128.load(p);
          k1 = v128.load(p, 16);
          k2 = v128.load(p, 32);
          k3 = v128.load(p, 48);
        }
        s0 = multiplyAdd(s0, x, k0);
        s1 = multiplyAdd(s1, x, k1);
        s2 = multiplyAdd(s2, x, k2);
        s3 = multiplyAdd(s3, x, k3);
        if (!isTriangular || j >= i) continue;
        const partialSum = multiplyAdd(f64x2.mul(k0, v128.load(panelX)), k1, v128.load(panelX, 16));
        addF64(
          partialSumsPtr,
          j,
          sumLanes(multiplyAdd(multiplyAdd(partialSum, k2, v128.load(panelX, 32)), k3, v128.load(panelX, 48))),
        );
      }
      v128.store(out, s0);
      v128.store(out, s1, 16);
      v128.store(out, s2, 32);
      v128.store(out, s3, 48);
    }
  }
}

export function computeKernelRows(
  formulaPtr: usize,
  sourcesPtr: usize,
  sourceCount: i32,
  panelsPtr: usize,
  width: i32,
  weightsPtr: usize,
  stagingPtr: usize,
  scratchPtr: usize,
  isFloat32: bool,
): void {
  const entryBytes = isFloat32 ? 4 : 8;
  for (let i = 0; i < width; i += 8) {
    const panel = panelsPtr + i * entryBytes * <i32>getF64(formulaPtr, DIMENSION);
    if (isFloat32) computeEntriesFloat32(formulaPtr, sourcesPtr, sourceCount, panel, scratchPtr);
    else computeEntries(formulaPtr, sourcesPtr, sourceCount, panel, scratchPtr);
    for (let r = 0; r < sourceCount; r++) {
      const sourceWeight = weightsPtr + (width + r) * entryBytes;
      for (let c = 0; c < 8 * entryBytes; c += 16) {
        const weights = v128.load(weightsPtr + i * entryBytes + c);
        const values = v128.load(scratchPtr + 8 * r * entryBytes + c);
        v128.store(
          stagingPtr + (r * width + i) * entryBytes + c,
          isFloat32
            ? f32x4.mul(f32x4.mul(v128.load32_splat(sourceWeight), weights), values)
            : f64x2.mul(f64x2.mul(v128.load64_splat(sourceWeight), weights), values),
        );
      }
    }
  }
}
