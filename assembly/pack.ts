// Converts strips of the input matrix from the staging buffer to the layouts that the matrix products use.
import { getAddress, getF64, setF64, storeTransposed } from "./memory";
import { getPanelAddress } from "./product";

/** Copies `count` staged rows, `width` entries apart, into a column-major matrix, starting at row `firstRow`. */
export function packColumns(
  aPtr: usize,
  stride: i32,
  stagingPtr: usize,
  firstRow: i32,
  count: i32,
  n: i32,
  width: i32,
): void {
  const strideBytes = getAddress(0, stride);
  for (let j = 0; j < n; j += 2) {
    const column = getAddress(aPtr + strideBytes * <usize>j, firstRow);
    for (let r = 0; r < count; r += 2) {
      const row = getAddress(stagingPtr, r * width + j);
      storeTransposed(getAddress(column, r), strideBytes, v128.load(row), v128.load(getAddress(row, width)));
    }
  }
}

/** Interleaves `length` entries of four rows, `strideBytes` apart, in groups of two entries. */
function interleaveRows(outPtr: usize, rowPtr: usize, strideBytes: usize, length: i32): void {
  const end = getAddress(rowPtr, length);
  for (let k = rowPtr, p = outPtr; k < end; k += 16, p += 64) {
    v128.store(p, v128.load(k));
    v128.store(p + 16, v128.load(k + strideBytes));
    v128.store(p + 32, v128.load(k + 2 * strideBytes));
    v128.store(p + 48, v128.load(k + 3 * strideBytes));
  }
}

/**
 * Returns a mask of the lanes where the 2 × 2 block at `packedPtr` differs from the transpose of the one at `rowPtr`.
 */
function findTransposeMismatch(packedPtr: usize, rowPtr: usize, strideBytes: usize): v128 {
  const upper = v128.load(rowPtr);
  const lower = v128.load(rowPtr + strideBytes);
  return v128.or(
    f64x2.ne(v128.load(packedPtr), v128.shuffle<f64>(upper, lower, 0, 2)),
    f64x2.ne(v128.load(packedPtr + 16), v128.shuffle<f64>(upper, lower, 1, 3)),
  );
}

/**
 * Packs the lower triangle of the staged rows, and compares their upper triangle with the later rows, which must
 * already be packed. Returns whether the compared entries are symmetric.
 */
export function packTriangle(aPtr: usize, stride: i32, stagingPtr: usize, firstRow: i32, count: i32, n: i32): bool {
  const strideBytes = getAddress(0, stride);
  for (let r = 0; r < count; r += 4)
    interleaveRows(
      getPanelAddress(aPtr, firstRow + r),
      stagingPtr + strideBytes * <usize>r,
      strideBytes,
      firstRow + r + 4,
    );
  let mismatchMask = f64x2.splat(0);
  for (let i = firstRow; i < n; i += 4) {
    let p = getPanelAddress(aPtr, i) + ((<usize>firstRow) << 5);
    for (let r = 0; r < count && firstRow + r < i + 4; r += 2) {
      const row = getAddress(stagingPtr + strideBytes * <usize>r, i);
      mismatchMask = v128.or(
        mismatchMask,
        v128.or(findTransposeMismatch(p, row, strideBytes), findTransposeMismatch(p + 32, row + 16, strideBytes)),
      );
      p += 64;
    }
  }
  for (let r = 0; r < count; r += 4) {
    const block = getPanelAddress(aPtr, firstRow + r + 4) - 128;
    for (let i = 0; i < 4; i++)
      for (let j = i; j < 4; j++) {
        const offset = 4 * (j & 2) + 2 * i + (j & 1);
        setF64(block, offset, i === j ? getF64(block, offset) / 2 : 0);
      }
  }
  return !v128.any_true(mismatchMask);
}

/**
 * strip[r·depth + c] ← A[r][from + c]·weights[from + c], for r < count and c < width. If `weightsPtr` is 0, the weights
 * are 1.
 */
export function packStrip(
  stripPtr: usize,
  depth: i32,
  aPtr: usize,
  stride: i32,
  count: i32,
  from: i32,
  width: i32,
  weightsPtr: usize,
): void {
  for (let r = 0; r < count; r++) {
    const source = getAddress(aPtr + getAddress(0, stride) * <usize>r, from);
    const out = getAddress(stripPtr, r * depth);
    if (!weightsPtr) memory.copy(out, source, getAddress(0, width));
    else
      for (let k: usize = 0; k < getAddress(0, width); k += 16)
        v128.store(out + k, f64x2.mul(v128.load(source + k), v128.load(getAddress(weightsPtr, from) + k)));
  }
}
