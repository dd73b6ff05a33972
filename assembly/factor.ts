// Block operations of the dense Cholesky and LU factorisations. `Kernels` in src/runtime/kernels.ts documents the
// arguments, and src/runtime/js/factor.ts is the scalar equivalent. `isFloat32` selects the element type.
import { getAddress, getF64, multiplyAdd, setF64 } from "./memory";
import {
  flushToZero,
  loadEntry,
  solveBlock,
  solveFourColumns,
  subtractFourDots,
  subtractFourRows,
  subtractGemm,
  toBytes,
} from "./tile";

function getEntryAddress<T>(ptr: usize, stride: i32, i: i32, j: i32): usize {
  return ptr + toBytes<T>(stride) * <usize>i + toBytes<T>(j);
}

function subtractProductsTyped<T>(
  c: usize,
  a: usize,
  b: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  rowStart: i32,
  rowEnd: i32,
  depth: i32,
): void {
  const strideBytes = toBytes<T>(stride);
  const rows = getEntryAddress<T>(a, stride, rowStart, 0);
  subtractGemm<T>(
    getEntryAddress<T>(c, stride, rowStart, columnStart),
    strideBytes,
    rows,
    getEntryAddress<T>(b, stride, columnStart, 0),
    strideBytes,
    rowEnd - rowStart,
    columnEnd - columnStart,
    depth,
  );
}

export function subtractProducts(
  isFloat32: bool,
  cPtr: usize,
  aPtr: usize,
  bPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  rowStart: i32,
  rowEnd: i32,
  depth: i32,
): void {
  if (isFloat32) subtractProductsTyped<f32>(cPtr, aPtr, bPtr, stride, columnStart, columnEnd, rowStart, rowEnd, depth);
  else subtractProductsTyped<f64>(cPtr, aPtr, bPtr, stride, columnStart, columnEnd, rowStart, rowEnd, depth);
}

function solveRowsTyped<T>(
  aPtr: usize,
  lPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  rowStart: i32,
  rowEnd: i32,
): void {
  subtractProductsTyped<T>(aPtr, aPtr, lPtr, stride, columnStart, columnEnd, rowStart, rowEnd, columnStart);
  solveBlock<T>(
    getEntryAddress<T>(aPtr, stride, rowStart, columnStart),
    getEntryAddress<T>(lPtr, stride, columnStart, columnStart),
    toBytes<T>(stride),
    rowEnd - rowStart,
    columnEnd - columnStart,
  );
}

export function solveRows(
  isFloat32: bool,
  aPtr: usize,
  lPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  rowStart: i32,
  rowEnd: i32,
): void {
  if (isFloat32) solveRowsTyped<f32>(aPtr, lPtr, stride, columnStart, columnEnd, rowStart, rowEnd);
  else solveRowsTyped<f64>(aPtr, lPtr, stride, columnStart, columnEnd, rowStart, rowEnd);
}

export function factorizeCholeskyTyped<T>(aPtr: usize, stride: i32, columnStart: i32, columnEnd: i32): bool {
  const strideBytes = toBytes<T>(stride);
  for (let panel = columnStart; panel < columnEnd; panel += 4) {
    subtractProductsTyped<T>(aPtr, aPtr, aPtr, stride, panel, panel + 4, panel, columnEnd, panel);
    const diagonalBlock = getEntryAddress<T>(aPtr, stride, panel, panel);
    for (let i = 0, row = diagonalBlock; i < 4; i++, row += strideBytes)
      for (let j = 0, pivotRow = diagonalBlock; j <= i; j++, pivotRow += strideBytes) {
        let remainder = loadEntry<T>(row, j);
        for (let k = 0; k < j; k++) remainder -= loadEntry<T>(row, k) * loadEntry<T>(pivotRow, k);
        if (i === j && !(remainder > <T>0 && remainder < <T>Infinity)) return false;
        store<T>(row + toBytes<T>(j), i === j ? sqrt<T>(remainder) : remainder / loadEntry<T>(pivotRow, j));
      }
    solveFourColumns<T>(diagonalBlock + 4 * strideBytes, diagonalBlock, strideBytes, columnEnd - panel - 4);
  }
  return true;
}

export function factorizeCholeskyBlock(
  isFloat32: bool,
  aPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
): bool {
  return isFloat32
    ? factorizeCholeskyTyped<f32>(aPtr, stride, columnStart, columnEnd)
    : factorizeCholeskyTyped<f64>(aPtr, stride, columnStart, columnEnd);
}

/** Swaps row j with the row i in [j, end) that maximises |a[i][j]|·weights[i], and stores i in weights[j]. */
function swapPivotRow<T>(aPtr: usize, weightsPtr: usize, stride: i32, j: i32, end: i32): void {
  let pivotIndex = j;
  let maxMagnitude: f64 = 0;
  for (let i = j; i < end; i++) {
    const magnitude = abs(<f64>load<T>(getEntryAddress<T>(aPtr, stride, i, j))) * getF64(weightsPtr, i);
    if (magnitude > maxMagnitude) {
      pivotIndex = i;
      maxMagnitude = magnitude;
    }
  }
  setF64(weightsPtr, pivotIndex, getF64(weightsPtr, j));
  setF64(weightsPtr, j, <f64>pivotIndex);
  if (pivotIndex === j) return;
  const diagonalRow = getEntryAddress<T>(aPtr, stride, j, 0);
  const pivotRow = getEntryAddress<T>(aPtr, stride, pivotIndex, 0);
  for (let k: usize = 0; k < toBytes<T>(end); k += 16) {
    const entries = v128.load(diagonalRow + k);
    v128.store(diagonalRow + k, v128.load(pivotRow + k));
    v128.store(pivotRow + k, entries);
  }
}

/** upper[j][i] ← a[i][j], for i in [rowStart, rowEnd) and j in [columnStart, columnEnd). */
function transposeBlock<T>(
  aPtr: usize,
  upperPtr: usize,
  stride: i32,
  rowStart: i32,
  rowEnd: i32,
  columnStart: i32,
  columnEnd: i32,
): void {
  for (let j = columnStart; j < columnEnd; j++)
    for (let i = rowStart; i < rowEnd; i++)
      store<T>(getEntryAddress<T>(upperPtr, stride, j, i), load<T>(getEntryAddress<T>(aPtr, stride, i, j)));
}

function factorizeLuTyped<T>(
  aPtr: usize,
  upperPtr: usize,
  weightsPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  end: i32,
): bool {
  // `a` and `upper` start at `columnStart`, since the updates from earlier columns have already been applied.
  const a = aPtr + toBytes<T>(columnStart);
  const upper = upperPtr + toBytes<T>(columnStart);
  const strideBytes = toBytes<T>(stride);
  for (let panel = columnStart; panel < columnEnd; panel += 4) {
    subtractProductsTyped<T>(aPtr, a, upper, stride, panel, panel + 4, panel, end, panel - columnStart);
    for (let j = panel; j < panel + 4; j++) {
      swapPivotRow<T>(aPtr, weightsPtr, stride, j, end);
      const row = getEntryAddress<T>(aPtr, stride, j, 0);
      const diagonal = loadEntry<T>(row, j);
      if (!(abs<T>(diagonal) > <T>0 && abs<T>(diagonal) < <T>Infinity)) return false;
      for (let i = j + 1, targetRow = row + strideBytes; i < end; i++, targetRow += strideBytes) {
        const factor = flushToZero<T>(loadEntry<T>(targetRow, j) / diagonal);
        store<T>(targetRow + toBytes<T>(j), factor);
        for (let k = j + 1; k < panel + 4; k++)
          store<T>(targetRow + toBytes<T>(k), loadEntry<T>(targetRow, k) - factor * loadEntry<T>(row, k));
      }
    }
    transposeBlock<T>(aPtr, upperPtr, stride, panel, panel + 4, panel, columnEnd);
    for (let i = panel; i < panel + 4; i++) store<T>(getEntryAddress<T>(aPtr, stride, i, i), <T>1);
    subtractProductsTyped<T>(upperPtr, upper, a, stride, panel, panel + 4, panel + 4, columnEnd, panel - columnStart);
    solveFourColumns<T>(
      getEntryAddress<T>(upperPtr, stride, panel + 4, panel),
      getEntryAddress<T>(aPtr, stride, panel, panel),
      strideBytes,
      columnEnd - panel - 4,
    );
  }
  transposeBlock<T>(aPtr, upperPtr, stride, columnStart, columnEnd, columnEnd, end);
  return true;
}

export function factorizeLuBlock(
  isFloat32: bool,
  aPtr: usize,
  upperPtr: usize,
  weightsPtr: usize,
  stride: i32,
  columnStart: i32,
  columnEnd: i32,
  end: i32,
): bool {
  return isFloat32
    ? factorizeLuTyped<f32>(aPtr, upperPtr, weightsPtr, stride, columnStart, columnEnd, end)
    : factorizeLuTyped<f64>(aPtr, upperPtr, weightsPtr, stride, columnStart, columnEnd, end);
}

/** Uses SIMD stores, since scalar stores would stall store-to-load forwarding in the next block. */
function storeFourEntries<T>(ptr: usize, x0: T, x1: T, x2: T, x3: T): void {
  const lowLanes = v128.replace_lane<T>(v128.splat<T>(x0), 1, x1);
  if (sizeof<T>() === 4) v128.store(ptr, f32x4.replace_lane(f32x4.replace_lane(lowLanes, 2, <f32>x2), 3, <f32>x3));
  else {
    v128.store(ptr, lowLanes);
    v128.store(ptr, v128.replace_lane<T>(v128.splat<T>(x2), 1, x3), 16);
  }
}

export function solveLowerTyped<T>(lPtr: usize, strideBytes: usize, n: i32, xPtr: usize): void {
  let i = 0;
  for (; i + 4 <= n; i += 4) {
    const row = lPtr + strideBytes * <usize>i;
    if (i > 0) inline.always(subtractFourDots<T>(xPtr, row, strideBytes, i));
    const p = xPtr + toBytes<T>(i);
    const r0 = row + toBytes<T>(i);
    const r1 = r0 + strideBytes;
    const r2 = r1 + strideBytes;
    const r3 = r2 + strideBytes;
    const x0 = loadEntry<T>(p, 0) * (<T>1 / loadEntry<T>(r0, 0));
    const x1 = (loadEntry<T>(p, 1) - x0 * loadEntry<T>(r1, 0)) * (<T>1 / loadEntry<T>(r1, 1));
    const x2 =
      (loadEntry<T>(p, 2) - x0 * loadEntry<T>(r2, 0) - x1 * loadEntry<T>(r2, 1)) * (<T>1 / loadEntry<T>(r2, 2));
    const remainder =
      loadEntry<T>(p, 3) - x0 * loadEntry<T>(r3, 0) - x1 * loadEntry<T>(r3, 1) - x2 * loadEntry<T>(r3, 2);
    inline.always(storeFourEntries<T>(p, x0, x1, x2, remainder * (<T>1 / loadEntry<T>(r3, 3))));
  }
  for (let row = lPtr + strideBytes * <usize>i; i < n; i++, row += strideBytes) {
    let even = loadEntry<T>(xPtr, i);
    let odd = <T>0;
    for (let k = 1; k < i; k += 2) {
      even -= loadEntry<T>(row, k - 1) * loadEntry<T>(xPtr, k - 1);
      odd += loadEntry<T>(row, k) * loadEntry<T>(xPtr, k);
    }
    if (i & 1) odd += loadEntry<T>(row, i - 1) * loadEntry<T>(xPtr, i - 1);
    store<T>(xPtr + toBytes<T>(i), (even - odd) * (<T>1 / loadEntry<T>(row, i)));
  }
}

export function solveLowerTransposedTyped<T>(lPtr: usize, strideBytes: usize, n: i32, xPtr: usize): void {
  for (let i = n - 1; i >= (n & ~3); i--) {
    const row = lPtr + strideBytes * <usize>i;
    const x = loadEntry<T>(xPtr, i) * (<T>1 / loadEntry<T>(row, i));
    store<T>(xPtr + toBytes<T>(i), x);
    for (let k = 0; k < i; k++) store<T>(xPtr + toBytes<T>(k), loadEntry<T>(xPtr, k) - x * loadEntry<T>(row, k));
  }
  for (let i = (n & ~3) - 4; i >= 0; i -= 4) {
    const row = lPtr + strideBytes * <usize>i;
    const p = xPtr + toBytes<T>(i);
    const r0 = row + toBytes<T>(i);
    const r1 = r0 + strideBytes;
    const r2 = r1 + strideBytes;
    const r3 = r2 + strideBytes;
    const x3 = loadEntry<T>(p, 3) * (<T>1 / loadEntry<T>(r3, 3));
    const x2 = (loadEntry<T>(p, 2) - x3 * loadEntry<T>(r3, 2)) * (<T>1 / loadEntry<T>(r2, 2));
    const x1 =
      (loadEntry<T>(p, 1) - x3 * loadEntry<T>(r3, 1) - x2 * loadEntry<T>(r2, 1)) * (<T>1 / loadEntry<T>(r1, 1));
    const remainder =
      loadEntry<T>(p, 0) - x3 * loadEntry<T>(r3, 0) - x2 * loadEntry<T>(r2, 0) - x1 * loadEntry<T>(r1, 0);
    inline.always(storeFourEntries<T>(p, remainder * (<T>1 / loadEntry<T>(r0, 0)), x1, x2, x3));
    if (i > 0) inline.always(subtractFourRows<T>(xPtr, row, strideBytes, i));
  }
}

export function solveLowerTriangular(isFloat32: bool, lPtr: usize, stride: i32, n: i32, xPtr: usize): void {
  if (isFloat32) solveLowerTyped<f32>(lPtr, toBytes<f32>(stride), n, xPtr);
  else solveLowerTyped<f64>(lPtr, toBytes<f64>(stride), n, xPtr);
}

export function solveLowerTransposed(isFloat32: bool, lPtr: usize, stride: i32, n: i32, xPtr: usize): void {
  if (isFloat32) solveLowerTransposedTyped<f32>(lPtr, toBytes<f32>(stride), n, xPtr);
  else solveLowerTransposedTyped<f64>(lPtr, toBytes<f64>(stride), n, xPtr);
}

/** Rank-one update of row i after column r is removed. src/runtime/js/primitives.ts gives the recurrence. */
export function shiftAndUpdateRow(
  lPtr: usize,
  stride: i32,
  r: i32,
  i: i32,
  removedColumnPtr: usize,
  updateWeightsPtr: usize,
): void {
  const source = getAddress(lPtr, i * stride);
  const target = source - getAddress(0, stride);
  for (let k: usize = 0; k < getAddress(0, r); k += 16) v128.store(target + k, v128.load(source + k));
  let remainder = getF64(source, r);
  let j = r + 1;
  for (; j + 1 < i; j += 2) {
    // The two terms are summed separately from `remainder`, so the dependency chain has one subtraction per iteration.
    const entries = v128.load(getAddress(source, j));
    const terms = f64x2.mul(entries, v128.load(getAddress(removedColumnPtr, j)));
    const sums = f64x2.add(terms, v128.shuffle<f64>(f64x2.splat(0), terms, 0, 2));
    v128.store(
      getAddress(target, j - 1),
      multiplyAdd(entries, v128.load(getAddress(updateWeightsPtr, j)), f64x2.sub(f64x2.splat(remainder), sums)),
    );
    remainder -= f64x2.extract_lane(sums, 1);
  }
  if (j < i) {
    remainder -= getF64(source, j) * getF64(removedColumnPtr, j);
    setF64(target, j - 1, getF64(source, j) + getF64(updateWeightsPtr, j) * remainder);
  }
  setF64(target, i - 1, 1);
  setF64(removedColumnPtr, i, remainder);
}
