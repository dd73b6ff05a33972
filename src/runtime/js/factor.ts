import type { FloatArray, Tile } from "../kernels";

export function subtractProducts(
  c: FloatArray,
  a: FloatArray,
  b: FloatArray,
  stride: number,
  { columnStart, columnEnd, rowStart, rowEnd }: Tile,
  depth: number,
): void {
  for (let row = rowStart * stride; row < rowEnd * stride; row += stride)
    for (let j = columnStart; j < columnEnd; j += 4) {
      const b0 = j * stride;
      const b1 = b0 + stride;
      const b2 = b1 + stride;
      const b3 = b2 + stride;
      let s0 = 0;
      let s1 = 0;
      let s2 = 0;
      let s3 = 0;
      for (let k = 0; k < depth; k++) {
        const entry = a[row + k];
        s0 += entry * b[b0 + k];
        s1 += entry * b[b1 + k];
        s2 += entry * b[b2 + k];
        s3 += entry * b[b3 + k];
      }
      c[row + j] -= s0;
      c[row + j + 1] -= s1;
      c[row + j + 2] -= s2;
      c[row + j + 3] -= s3;
    }
}

/** Returns a[row + j] − Σ a[row + k]·l[j][k], over k in [columnStart, j). */
function computeRemainder(
  a: FloatArray,
  row: number,
  l: FloatArray,
  stride: number,
  columnStart: number,
  j: number,
): number {
  let value = a[row + j];
  for (let k = columnStart; k < j; k++) value -= a[row + k] * l[j * stride + k];
  return value;
}

export function solveRows(a: FloatArray, l: FloatArray, stride: number, tile: Tile): void {
  const { columnStart, columnEnd, rowStart, rowEnd } = tile;
  subtractProducts(a, a, l, stride, tile, columnStart);
  for (let row = rowStart * stride; row < rowEnd * stride; row += stride)
    for (let j = columnStart; j < columnEnd; j++)
      a[row + j] = computeRemainder(a, row, l, stride, columnStart, j) / l[j * stride + j];
}

export function factorizeCholeskyBlock(a: FloatArray, stride: number, columnStart: number, columnEnd: number): boolean {
  subtractProducts(a, a, a, stride, { columnStart, columnEnd, rowStart: columnStart, rowEnd: columnEnd }, columnStart);
  for (let i = columnStart; i < columnEnd; i++)
    for (let j = columnStart; j <= i; j++) {
      const value = computeRemainder(a, i * stride, a, stride, columnStart, j);
      if (i === j && !(value > 0 && value < Infinity)) return false;
      a[i * stride + j] = i === j ? Math.sqrt(value) : value / a[j * stride + j];
    }
  return true;
}

/** Swaps row j with the row i in [j, end) that maximises |a[i][j]|·weights[i], and stores i in weights[j]. */
function swapPivotRow(a: FloatArray, weights: Float64Array, stride: number, j: number, end: number): void {
  const getWeightedMagnitude = (i: number): number => Math.abs(a[i * stride + j]) * weights[i];
  let pivotIndex = j;
  for (let i = j + 1; i < end; i++) if (getWeightedMagnitude(i) > getWeightedMagnitude(pivotIndex)) pivotIndex = i;
  weights[pivotIndex] = weights[j];
  weights[j] = pivotIndex;
  for (let k = 0; k < end; k++) {
    const entry = a[j * stride + k];
    a[j * stride + k] = a[pivotIndex * stride + k];
    a[pivotIndex * stride + k] = entry;
  }
}

export function factorizeLuBlock(
  a: FloatArray,
  upper: FloatArray,
  weights: Float64Array,
  stride: number,
  { columnStart, columnEnd, rowEnd }: Tile,
): boolean {
  for (let j = columnStart; j < columnEnd; j++) {
    swapPivotRow(a, weights, stride, j, rowEnd);
    const diagonal = a[j * stride + j];
    if (diagonal === 0 || !Number.isFinite(diagonal)) return false;
    for (let row = (j + 1) * stride; row < rowEnd * stride; row += stride) {
      a[row + j] /= diagonal;
      for (let k = j + 1; k < columnEnd; k++) a[row + k] -= a[row + j] * a[j * stride + k];
    }
  }
  for (let j = columnStart; j < rowEnd; j++)
    for (let i = columnStart; i < columnEnd; i++) upper[j * stride + i] = a[i * stride + j];
  for (let i = columnStart; i < columnEnd; i++) a[i * stride + i] = 1;
  return true;
}

export function solveLowerTriangular(l: FloatArray, stride: number, n: number, x: FloatArray): void {
  for (let i = 0; i < n; i++) x[i] = computeRemainder(x, 0, l, stride, 0, i) / l[i * stride + i];
}

export function solveLowerTransposed(l: FloatArray, stride: number, n: number, x: FloatArray): void {
  for (let i = n - 1; i >= 0; i--) {
    x[i] /= l[i * stride + i];
    for (let k = 0; k < i; k++) x[k] -= l[i * stride + k] * x[i];
  }
}
