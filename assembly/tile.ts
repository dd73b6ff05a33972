// Block products and triangular solves for the dense factorisations, in float32 and float64. Matrices are row-major,
// with `strideBytes` between rows. No function uses a scratch buffer, so threads may call them concurrently.
import { sumLanesOfBoth } from "./memory";

/** Blocks of ROW_GROUP_SIZE rows and CHUNK_BYTES per row fit in the L2 cache. */
const CHUNK_BYTES: usize = 16384;
const ROW_GROUP_SIZE = 16;

export function toBytes<T>(count: i32): usize {
  return <usize>count * sizeof<T>();
}

function multiplyAddTyped<T>(sum: v128, a: v128, b: v128): v128 {
  return v128.add<T>(sum, v128.mul<T>(a, b));
}

/** Subtracts the lane sums of four vectors from four entries. */
function subtractSums<T>(ptr: usize, s0: v128, s1: v128, s2: v128, s3: v128): void {
  if (sizeof<T>() === 8) {
    v128.store(ptr, f64x2.sub(v128.load(ptr), sumLanesOfBoth(s0, s1)));
    v128.store(ptr, f64x2.sub(v128.load(ptr, 16), sumLanesOfBoth(s2, s3)), 16);
  } else {
    const left = f32x4.add(v128.shuffle<f32>(s0, s1, 0, 1, 4, 5), v128.shuffle<f32>(s0, s1, 2, 3, 6, 7));
    const right = f32x4.add(v128.shuffle<f32>(s2, s3, 0, 1, 4, 5), v128.shuffle<f32>(s2, s3, 2, 3, 6, 7));
    const sums = f32x4.add(v128.shuffle<f32>(left, right, 0, 2, 4, 6), v128.shuffle<f32>(left, right, 1, 3, 5, 7));
    v128.store(ptr, f32x4.sub(v128.load(ptr), sums));
  }
}

/** `subtractGemm` on one cache block. The 2 × 4 accumulators stay in registers. */
function subtractChunk<T>(
  cPtr: usize,
  cStrideBytes: usize,
  aPtr: usize,
  bPtr: usize,
  strideBytes: usize,
  rowCount: i32,
  columnCount: i32,
  byteLength: usize,
): void {
  for (let j = 0; j < columnCount; j += 4) {
    for (let i = 0; i < rowCount; i += 2) {
      // If `rowCount` is odd, the last row is read twice.
      const nextRowOffset = i + 1 < rowCount ? strideBytes : 0;
      let a0 = aPtr + strideBytes * <usize>i;
      let a1 = a0 + nextRowOffset;
      let b0 = bPtr + strideBytes * <usize>j;
      let b1 = b0 + strideBytes;
      let b2 = b1 + strideBytes;
      let b3 = b2 + strideBytes;
      let s0 = f64x2.splat(0);
      let s1 = s0;
      let s2 = s0;
      let s3 = s0;
      let t0 = s0;
      let t1 = s0;
      let t2 = s0;
      let t3 = s0;
      let remainingBytes = <i32>byteLength;
      do {
        let upper = v128.load(a0);
        let lower = v128.load(a1);
        let b = v128.load(b0);
        s0 = multiplyAddTyped<T>(s0, upper, b);
        t0 = multiplyAddTyped<T>(t0, lower, b);
        b = v128.load(b1);
        s1 = multiplyAddTyped<T>(s1, upper, b);
        t1 = multiplyAddTyped<T>(t1, lower, b);
        b = v128.load(b2);
        s2 = multiplyAddTyped<T>(s2, upper, b);
        t2 = multiplyAddTyped<T>(t2, lower, b);
        b = v128.load(b3);
        s3 = multiplyAddTyped<T>(s3, upper, b);
        t3 = multiplyAddTyped<T>(t3, lower, b);
        // Without this exit, the compiler hoists the loads of both unrolled halves, and spills registers.
        if (remainingBytes === 16) break;
        upper = v128.load(a0, 16);
        lower = v128.load(a1, 16);
        b = v128.load(b0, 16);
        s0 = multiplyAddTyped<T>(s0, upper, b);
        t0 = multiplyAddTyped<T>(t0, lower, b);
        b = v128.load(b1, 16);
        s1 = multiplyAddTyped<T>(s1, upper, b);
        t1 = multiplyAddTyped<T>(t1, lower, b);
        b = v128.load(b2, 16);
        s2 = multiplyAddTyped<T>(s2, upper, b);
        t2 = multiplyAddTyped<T>(t2, lower, b);
        b = v128.load(b3, 16);
        s3 = multiplyAddTyped<T>(s3, upper, b);
        t3 = multiplyAddTyped<T>(t3, lower, b);
        a0 += 32;
        a1 += 32;
        b0 += 32;
        b1 += 32;
        b2 += 32;
        b3 += 32;
        remainingBytes -= 32;
      } while (remainingBytes > 0);
      const c = cPtr + cStrideBytes * <usize>i + toBytes<T>(j);
      inline.always(subtractSums<T>(c, s0, s1, s2, s3));
      if (nextRowOffset) inline.always(subtractSums<T>(c + cStrideBytes, t0, t1, t2, t3));
    }
  }
}

/** c[i][j] −= ⟨a[i], b[j]⟩, in groups of four columns. `depth` must be a multiple of the SIMD lane count. */
export function subtractGemm<T>(
  cPtr: usize,
  cStrideBytes: usize,
  aPtr: usize,
  bPtr: usize,
  strideBytes: usize,
  rowCount: i32,
  columnCount: i32,
  depth: i32,
): void {
  const byteLength = toBytes<T>(depth);
  for (let byteOffset: usize = 0; byteOffset < byteLength; byteOffset += CHUNK_BYTES)
    for (let i = 0; i < rowCount; i += ROW_GROUP_SIZE)
      subtractChunk<T>(
        cPtr + cStrideBytes * <usize>i,
        cStrideBytes,
        aPtr + strideBytes * <usize>i + byteOffset,
        bPtr + byteOffset,
        strideBytes,
        min(ROW_GROUP_SIZE, rowCount - i),
        columnCount,
        min(CHUNK_BYTES, byteLength - byteOffset),
      );
}

export function loadEntry<T>(rowPtr: usize, j: i32): T {
  return load<T>(rowPtr + toBytes<T>(j));
}

/**
 * Returns 0 for a float32 value below 10⁻¹⁸ in magnitude, since products of such values can be subnormal, which is
 * slow.
 */
export function flushToZero<T>(value: T): T {
  return sizeof<T>() === 4 ? select<T>(<T>0, value, abs<T>(value) < <T>1e-18) : value;
}

/** Multiplies four entries of each row by the inverse transpose of the 4 × 4 triangle at `lPtr`. */
export function solveFourColumns<T>(aPtr: usize, lPtr: usize, strideBytes: usize, rowCount: i32): void {
  const r1 = lPtr + strideBytes;
  const r2 = r1 + strideBytes;
  const r3 = r2 + strideBytes;
  const d0 = <T>1 / loadEntry<T>(lPtr, 0);
  const d1 = <T>1 / loadEntry<T>(r1, 1);
  const d2 = <T>1 / loadEntry<T>(r2, 2);
  const d3 = <T>1 / loadEntry<T>(r3, 3);
  for (let i = 0, p = aPtr; i < rowCount; i++, p += strideBytes) {
    const x0 = loadEntry<T>(p, 0) * d0;
    const x1 = (loadEntry<T>(p, 1) - x0 * loadEntry<T>(r1, 0)) * d1;
    const x2 = (loadEntry<T>(p, 2) - x0 * loadEntry<T>(r2, 0) - x1 * loadEntry<T>(r2, 1)) * d2;
    const x3 =
      (loadEntry<T>(p, 3) - x0 * loadEntry<T>(r3, 0) - x1 * loadEntry<T>(r3, 1) - x2 * loadEntry<T>(r3, 2)) * d3;
    store<T>(p, flushToZero<T>(x0));
    store<T>(p + toBytes<T>(1), flushToZero<T>(x1));
    store<T>(p + toBytes<T>(2), flushToZero<T>(x2));
    store<T>(p + toBytes<T>(3), flushToZero<T>(x3));
  }
}

/** Multiplies `width` entries of each row by the inverse transpose of the triangle at `lPtr`. */
export function solveBlock<T>(aPtr: usize, lPtr: usize, strideBytes: usize, rowCount: i32, width: i32): void {
  for (let i = 0; i < rowCount; i += ROW_GROUP_SIZE) {
    const group = aPtr + strideBytes * <usize>i;
    const count = min(ROW_GROUP_SIZE, rowCount - i);
    for (let j = 0; j + 4 <= width; j += 4) {
      subtractGemm<T>(
        group + toBytes<T>(j),
        strideBytes,
        group,
        lPtr + strideBytes * <usize>j,
        strideBytes,
        count,
        4,
        j,
      );
      solveFourColumns<T>(group + toBytes<T>(j), lPtr + strideBytes * <usize>j + toBytes<T>(j), strideBytes, count);
    }
    for (let j = width & ~3; j < width; j++)
      for (let r = 0, p = group, l = lPtr + strideBytes * <usize>j; r < count; r++, p += strideBytes) {
        let remainder = loadEntry<T>(p, j);
        for (let k = 0; k < j; k++) remainder -= loadEntry<T>(p, k) * loadEntry<T>(l, k);
        store<T>(p + toBytes<T>(j), remainder / loadEntry<T>(l, j));
      }
  }
}

/** x[j] −= ⟨row j, x⟩ over the first `depth` entries, for j in [depth, depth + 4). */
export function subtractFourDots<T>(xPtr: usize, rowPtr: usize, strideBytes: usize, depth: i32): void {
  let s0 = f64x2.splat(0);
  let s1 = s0;
  let s2 = s0;
  let s3 = s0;
  const end = xPtr + toBytes<T>(depth);
  for (let k = xPtr, p = rowPtr; k < end; k += 16, p += 16) {
    const x = v128.load(k);
    s0 = multiplyAddTyped<T>(s0, x, v128.load(p));
    s1 = multiplyAddTyped<T>(s1, x, v128.load(p + strideBytes));
    s2 = multiplyAddTyped<T>(s2, x, v128.load(p + 2 * strideBytes));
    s3 = multiplyAddTyped<T>(s3, x, v128.load(p + 3 * strideBytes));
  }
  inline.always(subtractSums<T>(end, s0, s1, s2, s3));
}

/**
 * x[k] −= Σ x[j]·(row j)[k] over j in [depth, depth + 4), for k < depth. This is the transpose of `subtractFourDots`.
 */
export function subtractFourRows<T>(xPtr: usize, rowPtr: usize, strideBytes: usize, depth: i32): void {
  const x0 = v128.splat<T>(loadEntry<T>(xPtr, depth));
  const x1 = v128.splat<T>(loadEntry<T>(xPtr, depth + 1));
  const x2 = v128.splat<T>(loadEntry<T>(xPtr, depth + 2));
  const x3 = v128.splat<T>(loadEntry<T>(xPtr, depth + 3));
  const end = xPtr + toBytes<T>(depth);
  let k = xPtr;
  let p = rowPtr;
  do {
    const first = multiplyAddTyped<T>(v128.mul<T>(x0, v128.load(p)), x1, v128.load(p + strideBytes));
    const second = multiplyAddTyped<T>(
      v128.mul<T>(x2, v128.load(p + 2 * strideBytes)),
      x3,
      v128.load(p + 3 * strideBytes),
    );
    v128.store(k, v128.sub<T>(v128.load(k), v128.add<T>(first, second)));
    p += 16;
    k += 16;
  } while (k < end);
}
