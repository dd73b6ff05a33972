// The memory operations of the active-set method. src/runtime/js/primitives.ts implements them on a Float64Array. They
// avoid kernels that dispatch on storage form or precision, since the first solve would have to compile every branch.
import {
  factorizeCholeskyTyped,
  factorizeLuBlock,
  solveLowerTransposedTyped,
  solveLowerTyped,
  solveRows,
  subtractProducts,
} from "../factor";
import { getAddress, sumLanesOfBoth } from "../memory";
import { multiplyColumnOriented, multiplyRowOriented } from "../product";

export { shiftAndUpdateRow } from "../factor";
export { getAddress, getF64, setF64 } from "../memory";
export { axpby, dot } from "../vector";

/** Zeroes n entries, rounded up to an even count. For short vectors this loop is faster than memory.fill. */
export function clearVector(ptr: usize, n: i32): void {
  for (let k: usize = 0; k < getAddress(0, n); k += 16) v128.store(ptr + k, f64x2.splat(0));
}

export function copyVector(to: usize, from: usize, n: i32): void {
  for (let k: usize = 0; k < getAddress(0, n); k += 16) v128.store(to + k, v128.load(from + k));
}

/** out[i] ← ⟨row i, x⟩. The signed type argument selects A rather than |A|. */
export function multiplyRows(aPtr: usize, count: i32, length: i32, stride: i32, xPtr: usize, outPtr: usize): void {
  clearVector(outPtr, count);
  multiplyRowOriented<i32>(aPtr, length, stride, 0, count, xPtr, outPtr);
}

/** out += Σ x[i]·(row i). */
export function addScaledRows(aPtr: usize, count: i32, length: i32, stride: i32, xPtr: usize, outPtr: usize): void {
  multiplyColumnOriented<i32>(aPtr, length, stride, 0, count, xPtr, outPtr);
}

/** out[i] ← ⟨row i, x⟩ and absSums[i] ← ⟨|row i|, |x|⟩. The rows are unpadded, so x must be padded with zeros. */
export function multiplyWithAbsSums(
  aPtr: usize,
  count: i32,
  n: i32,
  xPtr: usize,
  outPtr: usize,
  absSumsPtr: usize,
): void {
  for (let i = 0; i < count; i++, aPtr = getAddress(aPtr, n)) {
    let sum = f64x2.splat(0);
    let absSums = sum;
    for (let k: usize = 0; k < getAddress(0, n); k += 32) {
      const first = f64x2.mul(v128.load(aPtr + k), v128.load(xPtr + k));
      const second = f64x2.mul(v128.load(aPtr + k, 16), v128.load(xPtr + k, 16));
      sum = f64x2.add(sum, f64x2.add(first, second));
      absSums = f64x2.add(absSums, f64x2.add(f64x2.abs(first), f64x2.abs(second)));
    }
    const sums = sumLanesOfBoth(sum, absSums);
    v128.store64_lane(getAddress(outPtr, i), sums, 0);
    v128.store64_lane(getAddress(absSumsPtr, i), sums, 1);
  }
}

/** out += factor·row and absSums += |factor·row|. For an odd n, entry n of both outputs is overwritten. */
export function axpyWithAbsSums(rowPtr: usize, n: i32, factor: f64, outPtr: usize, absSumsPtr: usize): void {
  for (let k: usize = 0; k < getAddress(0, n); k += 16) {
    const product = f64x2.mul(v128.load(rowPtr + k), f64x2.splat(factor));
    v128.store(outPtr + k, f64x2.add(v128.load(outPtr + k), product));
    v128.store(absSumsPtr + k, f64x2.add(v128.load(absSumsPtr + k), f64x2.abs(product)));
  }
}

export function solveLower(lPtr: usize, stride: i32, n: i32, xPtr: usize): void {
  solveLowerTyped<f64>(lPtr, getAddress(0, stride), n, xPtr);
}

export function solveUpper(lPtr: usize, stride: i32, n: i32, xPtr: usize): void {
  solveLowerTransposedTyped<f64>(lPtr, getAddress(0, stride), n, xPtr);
}

/** Computes columns [columnStart, columnEnd) of a Cholesky factorisation, or of an LU one if `lower` ≠ `upper`. */
export function factorizeColumns(
  lower: usize,
  upper: usize,
  rowSwaps: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  paddedSize: i32,
): bool {
  if (lower === upper) {
    if (!factorizeCholeskyTyped<f64>(lower, stride, columnStart, columnEnd)) return false;
  } else {
    if (columnStart > 0)
      subtractProducts(
        false,
        lower,
        lower,
        upper,
        stride,
        columnStart,
        columnEnd,
        columnStart,
        paddedSize,
        columnStart,
      );
    if (!factorizeLuBlock(false, lower, upper, rowSwaps, stride, columnStart, columnEnd, paddedSize)) return false;
  }
  if (columnEnd < paddedSize) solveRows(false, upper, lower, stride, columnStart, columnEnd, columnEnd, paddedSize);
  return true;
}

/** rows[i] ← L⁻¹rows[i], and then out[i][j] −= ⟨rows[i], normals[j]⟩, for i < count and j < normalCount. */
export function solveBatch(
  rowsPtr: usize,
  count: i32,
  lPtr: usize,
  stride: i32,
  paddedSize: i32,
  normalsPtr: usize,
  normalCount: i32,
  outPtr: usize,
): void {
  for (let columnStart = 0; columnStart < paddedSize; columnStart += 64)
    solveRows(false, rowsPtr, lPtr, stride, columnStart, min(columnStart + 64, paddedSize), 0, count);
  for (let columnStart = 0; columnStart < normalCount; columnStart += 16)
    subtractProducts(
      false,
      outPtr,
      rowsPtr,
      normalsPtr,
      stride,
      columnStart,
      min(columnStart + 16, (normalCount + 3) & ~3),
      0,
      count,
      paddedSize,
    );
}
