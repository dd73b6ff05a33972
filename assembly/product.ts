// Matrix–vector products. A matrix is a list of major vectors (rows or columns), and each kernel adds the contribution
// of those in [from, to) to `out`. The type argument is a compile-time switch: `Absolute` multiplies by |A|.
import { addF64, getAddress, getF64, getI32, multiplyAdd, sumLanes, sumLanesOfBoth } from "./memory";

type Signed = i32;
type Absolute = u32;

function loadEntry<Sign>(ptr: usize): f64 {
  return isSigned<Sign>() ? load<f64>(ptr) : abs<f64>(load<f64>(ptr));
}

function loadPair<Sign>(ptr: usize): v128 {
  return isSigned<Sign>() ? v128.load(ptr) : f64x2.abs(v128.load(ptr));
}

/** out[i] += ⟨row i, x⟩, in groups of four rows. */
export function multiplyRowOriented<Sign>(
  aPtr: usize,
  length: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  const strideBytes = getAddress(0, stride);
  const end = getAddress(xPtr, length);
  for (let i = from; i < to; i += 4) {
    // A final group of fewer than four rows repeats its first row, and discards the extra sums.
    let p0 = aPtr + strideBytes * <usize>i;
    let p1 = i + 1 < to ? p0 + strideBytes : p0;
    let p2 = i + 2 < to ? p1 + strideBytes : p0;
    let p3 = i + 3 < to ? p2 + strideBytes : p0;
    let s0 = f64x2.splat(0);
    let s1 = s0;
    let s2 = s0;
    let s3 = s0;
    for (let k = xPtr; k < end; k += 32) {
      const left = v128.load(k);
      const right = v128.load(k + 16);
      s0 = addTwoProducts<Sign>(s0, p0, left, p0 + 16, right);
      s1 = addTwoProducts<Sign>(s1, p1, left, p1 + 16, right);
      s2 = addTwoProducts<Sign>(s2, p2, left, p2 + 16, right);
      s3 = addTwoProducts<Sign>(s3, p3, left, p3 + 16, right);
      p0 += 32;
      p1 += 32;
      p2 += 32;
      p3 += 32;
    }
    addF64(outPtr, i, sumLanes(s0));
    if (i + 1 < to) addF64(outPtr, i + 1, sumLanes(s1));
    if (i + 2 < to) addF64(outPtr, i + 2, sumLanes(s2));
    if (i + 3 < to) addF64(outPtr, i + 3, sumLanes(s3));
  }
}

/** Returns the first index in [i, to) where x is non-zero, or an index ≥ `to` if there is none. */
function findNextNonZero(xPtr: usize, i: i32, to: i32): i32 {
  while (i < to && getF64(xPtr, i) === 0) i++;
  return i;
}

/** sum + a·s + b·t, where a and b are the two-lane vectors at `aPtr` and `bPtr`. */
export function addTwoProducts<Sign>(sum: v128, aPtr: usize, s: v128, bPtr: usize, t: v128): v128 {
  return f64x2.add(sum, f64x2.add(f64x2.mul(loadPair<Sign>(aPtr), s), f64x2.mul(loadPair<Sign>(bPtr), t)));
}

/** out += s0·(column at p0) + … + s3·(column at p3), up to `endPtr`. Callers inline it, since a call costs 4%. */
export function addFourColumns<Sign>(
  outPtr: usize,
  endPtr: usize,
  p0: usize,
  s0: f64,
  p1: usize,
  s1: f64,
  p2: usize,
  s2: f64,
  p3: usize,
  s3: f64,
): void {
  const x0 = f64x2.splat(s0);
  const x1 = f64x2.splat(s1);
  const x2 = f64x2.splat(s2);
  const x3 = f64x2.splat(s3);
  let o = outPtr;
  do {
    v128.store(o, addTwoProducts<Sign>(addTwoProducts<Sign>(v128.load(o), p0, x0, p1, x1), p2, x2, p3, x3));
    v128.store(
      o,
      addTwoProducts<Sign>(addTwoProducts<Sign>(v128.load(o + 16), p0 + 16, x0, p1 + 16, x1), p2 + 16, x2, p3 + 16, x3),
      16,
    );
    v128.store(
      o,
      addTwoProducts<Sign>(addTwoProducts<Sign>(v128.load(o + 32), p0 + 32, x0, p1 + 32, x1), p2 + 32, x2, p3 + 32, x3),
      32,
    );
    v128.store(
      o,
      addTwoProducts<Sign>(addTwoProducts<Sign>(v128.load(o + 48), p0 + 48, x0, p1 + 48, x1), p2 + 48, x2, p3 + 48, x3),
      48,
    );
    p0 += 64;
    p1 += 64;
    p2 += 64;
    p3 += 64;
    o += 64;
  } while (o < endPtr);
}

/** out += Σ x[i]·(column i), in groups of four columns. Columns with x[i] = 0 are not read. */
export function multiplyColumnOriented<Sign>(
  aPtr: usize,
  length: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  const strideBytes = getAddress(0, stride);
  let i0 = findNextNonZero(xPtr, from, to);
  while (i0 < to) {
    const i1 = findNextNonZero(xPtr, i0 + 1, to);
    const i2 = findNextNonZero(xPtr, i1 + 1, to);
    const i3 = findNextNonZero(xPtr, i2 + 1, to);
    const p0 = aPtr + strideBytes * <usize>i0;
    inline.always(
      addFourColumns<Sign>(
        outPtr,
        getAddress(outPtr, length),
        p0,
        getF64(xPtr, i0),
        i1 < to ? aPtr + strideBytes * <usize>i1 : p0,
        i1 < to ? getF64(xPtr, i1) : 0,
        i2 < to ? aPtr + strideBytes * <usize>i2 : p0,
        i2 < to ? getF64(xPtr, i2) : 0,
        i3 < to ? aPtr + strideBytes * <usize>i3 : p0,
        i3 < to ? getF64(xPtr, i3) : 0,
      ),
    );
    i0 = findNextNonZero(xPtr, i3 + 1, to);
  }
}

/** Returns the address of the panel of rows i…i+3 of a packed triangle. `MatrixStorage` documents the layout. */
export function getPanelAddress(aPtr: usize, i: i32): usize {
  return aPtr + ((<usize>i * <usize>(i + 4)) << 2);
}

/** Symmetric product from the packed lower triangle. Each loaded entry contributes to both its row and its column. */
function multiplyTriangle<Sign>(aPtr: usize, from: i32, to: i32, xPtr: usize, outPtr: usize): void {
  let p = getPanelAddress(aPtr, from);
  for (let i = from; i < to; i += 4) {
    const last = getAddress(xPtr, i + 2);
    const x0 = v128.load64_splat(last - 16);
    const x1 = v128.load64_splat(last - 8);
    const x2 = v128.load64_splat(last);
    const x3 = v128.load64_splat(last + 8);
    let s0 = f64x2.splat(0);
    let s1 = s0;
    let s2 = s0;
    let s3 = s0;
    let k = xPtr;
    let o = outPtr;
    // The mid-loop exit makes the compiler finish the row sums first, which avoids register spills.
    while (true) {
      const a0 = loadPair<Sign>(p);
      const a1 = loadPair<Sign>(p + 16);
      const a2 = loadPair<Sign>(p + 32);
      const a3 = loadPair<Sign>(p + 48);
      const x = v128.load(k);
      s0 = multiplyAdd(s0, a0, x);
      s1 = multiplyAdd(s1, a1, x);
      s2 = multiplyAdd(s2, a2, x);
      s3 = multiplyAdd(s3, a3, x);
      if (k >= last) break;
      const sum = f64x2.add(multiplyAdd(f64x2.mul(a0, x0), a1, x1), multiplyAdd(f64x2.mul(a2, x2), a3, x3));
      v128.store(o, f64x2.add(v128.load(o), sum));
      p += 64;
      k += 16;
      o += 16;
    }
    v128.store(o - 16, f64x2.add(v128.load(o - 16), sumLanesOfBoth(s0, s1)));
    v128.store(o, addTwoProducts<Sign>(f64x2.add(v128.load(o), sumLanesOfBoth(s2, s3)), p + 32, x2, p + 48, x3));
    p += 64;
  }
}

/** The product with a compressed sparse row matrix, or a compressed sparse column one if `isColumnOriented`. */
function multiplySparse<Sign>(
  isColumnOriented: bool,
  aPtr: usize,
  startsPtr: usize,
  indicesPtr: usize,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  let k = getI32(startsPtr, from);
  for (let i = from; i < to; i++) {
    const end = getI32(startsPtr, i + 1);
    if (isColumnOriented) {
      const x = getF64(xPtr, i);
      for (; k < end; k++) addF64(outPtr, getI32(indicesPtr, k), loadEntry<Sign>(getAddress(aPtr, k)) * x);
    } else {
      let sum: f64 = 0;
      for (; k < end; k++) sum += loadEntry<Sign>(getAddress(aPtr, k)) * getF64(xPtr, getI32(indicesPtr, k));
      addF64(outPtr, i, sum);
    }
  }
}

// Bit flags of `mode`. They must match src/runtime/kernels.ts.
export const COLUMN_ORIENTED = 1;
export const ABSOLUTE = 2;
export const TRIANGLE = 4;
export const SPARSE = 8;

function dispatchProduct<Sign>(
  mode: i32,
  aPtr: usize,
  startsPtr: usize,
  indicesPtr: usize,
  length: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  if (mode & TRIANGLE) multiplyTriangle<Sign>(aPtr, from, to, xPtr, outPtr);
  else if (mode & SPARSE)
    multiplySparse<Sign>((mode & COLUMN_ORIENTED) !== 0, aPtr, startsPtr, indicesPtr, from, to, xPtr, outPtr);
  else if (mode & COLUMN_ORIENTED) multiplyColumnOriented<Sign>(aPtr, length, stride, from, to, xPtr, outPtr);
  else multiplyRowOriented<Sign>(aPtr, length, stride, from, to, xPtr, outPtr);
}

/** out += A·x, restricted to the major vectors in [from, to). */
export function gemv(
  mode: i32,
  aPtr: usize,
  startsPtr: usize,
  indicesPtr: usize,
  length: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
): void {
  if (mode & ABSOLUTE)
    dispatchProduct<Absolute>(mode, aPtr, startsPtr, indicesPtr, length, stride, from, to, xPtr, outPtr);
  else dispatchProduct<Signed>(mode, aPtr, startsPtr, indicesPtr, length, stride, from, to, xPtr, outPtr);
}
