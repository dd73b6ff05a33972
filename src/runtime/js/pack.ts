import { type GatherArguments, getTriangleIndex, type MatrixStorage, TRIANGLE } from "../kernels";

export function packColumns(
  { values, stride, majorCount: columns }: MatrixStorage,
  stagingBuffer: Float64Array,
  first: number,
  count: number,
  width: number,
): void {
  for (let j = 0; j < columns; j++)
    for (let r = 0; r < count; r++) values[j * stride + first + r] = stagingBuffer[r * width + j];
}

export function packTriangle(
  { values, stride, minorCount }: MatrixStorage,
  stagingBuffer: Float64Array,
  first: number,
  count: number,
): boolean {
  for (let r = 0; r < count; r++) {
    const i = first + r;
    for (let j = 0; j < i; j++) values[getTriangleIndex(i, j)] = stagingBuffer[r * stride + j];
    values[getTriangleIndex(i, i)] = stagingBuffer[r * stride + i] / 2;
  }
  for (let j = first; j < minorCount; j++)
    for (let r = 0; r < count && first + r < j; r++)
      if (values[getTriangleIndex(j, first + r)] !== stagingBuffer[r * stride + j]) return false;
  return true;
}

export function gatherSubmatrix(
  { form, values, stride }: MatrixStorage,
  { isColumnMajor, rows, columns, from, to, width, sign, stagingBuffer, stagingStride }: GatherArguments,
): void {
  const getEntry = (i: number, j: number): number => {
    if (form !== TRIANGLE) return values[isColumnMajor ? j * stride + i : i * stride + j];
    return values[getTriangleIndex(Math.max(i, j), Math.min(i, j))] * (i === j ? 2 : 1);
  };
  for (let r = from; r < to; r++)
    for (let c = 0; c < width; c++)
      stagingBuffer[(r - from) * stagingStride + c] = sign * getEntry(rows[r], columns[c]);
}

export function mirrorLowerTriangle(a: Float32Array, stride: number, from: number, to: number): void {
  for (let i = from; i < to; i++) for (let j = 0; j < (i & ~3); j++) a[j * stride + i] = a[i * stride + j];
}

export function packStrip(
  strip: Float64Array,
  depth: number,
  { values, stride, majorCount }: MatrixStorage,
  from: number,
  width: number,
  weights?: Float64Array,
): void {
  for (let r = 0; r < majorCount; r++)
    for (let c = 0; c < width; c++)
      strip[r * depth + c] = values[r * stride + from + c] * (weights ? (weights[from + c] ?? 0) : 1);
}
