// Copies a strip of a submatrix to a float32 or float64 staging buffer. `GatherArguments` in src/runtime/kernels.ts
// documents the arguments.
import { getAddress, getF64, getI32, storeTransposed } from "./memory";
import { getPanelAddress, TRIANGLE } from "./product";
import { loadEntry, toBytes } from "./tile";

function storeConverted<T>(stagingPtr: usize, k: i32, value: f64): void {
  store<T>(stagingPtr + toBytes<T>(k), <T>value);
}

function gatherDense<T>(
  aPtr: usize,
  rowStride: i32,
  columnStride: i32,
  rowsPtr: usize,
  rowCount: i32,
  columnsPtr: usize,
  width: i32,
  sign: f64,
  stagingPtr: usize,
  stride: i32,
): void {
  // Blocks of eight columns read full cache lines in both row-major and column-major storage.
  for (let first = 0; first < width; first += 8)
    for (let r = 0; r < rowCount; r++) {
      const row = getAddress(aPtr, getI32(rowsPtr, r) * rowStride);
      const out = stagingPtr + toBytes<T>(r * stride);
      for (let c = first; c < min(first + 8, width); c++)
        storeConverted<T>(out, c, sign * getF64(row, getI32(columnsPtr, c) * columnStride));
    }
}

function getTriangleRowAddress(aPtr: usize, i: i32): usize {
  return getAddress(getPanelAddress(aPtr, i & ~3), 2 * (i & 3));
}

function getTriangleColumnOffset(j: i32): i32 {
  return 4 * (j & ~1) + (j & 1);
}

function gatherTriangle<T>(
  aPtr: usize,
  rowsPtr: usize,
  rowCount: i32,
  columnsPtr: usize,
  width: i32,
  sign: f64,
  stagingPtr: usize,
  stride: i32,
): void {
  // Columns before `end` are in the lower triangle for the current row. Columns before `first` are in it for every row.
  let first = -1;
  for (let r = 0, end = 0; r < rowCount; r++) {
    const i = getI32(rowsPtr, r);
    const row = getTriangleRowAddress(aPtr, i);
    const out = stagingPtr + toBytes<T>(r * stride);
    while (end < width && getI32(columnsPtr, end) <= i) end++;
    if (r === 0) first = end;
    for (let c = 0; c < end; c++)
      storeConverted<T>(out, c, sign * getF64(row, getTriangleColumnOffset(getI32(columnsPtr, c))));
    if (end > 0 && getI32(columnsPtr, end - 1) === i)
      storeConverted<T>(out, end - 1, 2 * <f64>loadEntry<T>(out, end - 1));
  }
  for (let c = first; c < width; c++) {
    const j = getI32(columnsPtr, c);
    const row = getTriangleRowAddress(aPtr, j);
    for (let r = 0; r < rowCount && getI32(rowsPtr, r) < j; r++)
      storeConverted<T>(stagingPtr, r * stride + c, sign * getF64(row, getTriangleColumnOffset(getI32(rowsPtr, r))));
  }
}

export function gatherSubmatrix(
  isFloat32: bool,
  form: i32,
  aPtr: usize,
  rowStride: i32,
  columnStride: i32,
  rowsPtr: usize,
  rowCount: i32,
  columnsPtr: usize,
  width: i32,
  sign: f64,
  stagingPtr: usize,
  stride: i32,
): void {
  if (form === TRIANGLE) {
    if (isFloat32) gatherTriangle<f32>(aPtr, rowsPtr, rowCount, columnsPtr, width, sign, stagingPtr, stride);
    else gatherTriangle<f64>(aPtr, rowsPtr, rowCount, columnsPtr, width, sign, stagingPtr, stride);
  } else if (isFloat32)
    gatherDense<f32>(aPtr, rowStride, columnStride, rowsPtr, rowCount, columnsPtr, width, sign, stagingPtr, stride);
  else gatherDense<f64>(aPtr, rowStride, columnStride, rowsPtr, rowCount, columnsPtr, width, sign, stagingPtr, stride);
}

export function mirrorLowerTriangle(aPtr: usize, stride: i32, from: i32, to: i32): void {
  const strideBytes = toBytes<f32>(stride);
  for (let j = 0; j < to; j += 4)
    for (let i = max(from, j + 4); i < to; i += 4) {
      const source = aPtr + strideBytes * <usize>i + toBytes<f32>(j);
      const target = aPtr + strideBytes * <usize>j + toBytes<f32>(i);
      const a = v128.load(source);
      const b = v128.load(source + strideBytes);
      const c = v128.load(source + 2 * strideBytes);
      const d = v128.load(source + 3 * strideBytes);
      const upperLeft = v128.shuffle<f32>(a, b, 0, 4, 1, 5);
      const upperRight = v128.shuffle<f32>(a, b, 2, 6, 3, 7);
      storeTransposed(target, strideBytes, upperLeft, v128.shuffle<f32>(c, d, 0, 4, 1, 5));
      storeTransposed(target + 2 * strideBytes, strideBytes, upperRight, v128.shuffle<f32>(c, d, 2, 6, 3, 7));
    }
}
