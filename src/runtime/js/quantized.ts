import { ABSOLUTE, COLUMN_ORIENTED, MAX_QUANTIZED, type QuantizedStorage } from "../kernels";

/** As in assembly/quantized.ts. */
const MIN_MAGNITUDE = 1e-30;

export function quantize(out: Int16Array, offset: number, w: Float64Array, x: Float64Array): number {
  let maxMagnitude = MIN_MAGNITUDE;
  for (let j = 0; j < x.length; j++) maxMagnitude = Math.max(maxMagnitude, Math.abs(w[j] * x[j]));
  const step = Math.fround(maxMagnitude) / MAX_QUANTIZED;
  const factor = 1 / step;
  for (let j = 0; j < x.length; j++) out[offset + j] = Math.floor(w[j] * x[j] * factor + 0.5);
  return step;
}

/** out[i…i + 3] ← the dot products of x and rows i…i + 3. */
function multiplyFourRows({ values, stride }: QuantizedStorage, i: number, x: Int16Array, out: Float32Array): void {
  let s0 = 0;
  let s1 = 0;
  let s2 = 0;
  let s3 = 0;
  for (let j = 0, p = i * stride; j < stride; j += 2, p += 2) {
    const left = x[j];
    const right = x[j + 1];
    s0 += (Math.imul(values[p], left) + Math.imul(values[p + 1], right)) | 0;
    s1 += (Math.imul(values[p + stride], left) + Math.imul(values[p + stride + 1], right)) | 0;
    s2 += (Math.imul(values[p + 2 * stride], left) + Math.imul(values[p + 2 * stride + 1], right)) | 0;
    s3 += (Math.imul(values[p + 3 * stride], left) + Math.imul(values[p + 3 * stride + 1], right)) | 0;
  }
  out[i] = s0;
  out[i + 1] = s1;
  out[i + 2] = s2;
  out[i + 3] = s3;
}

export function multiplyQuantized(
  storage: QuantizedStorage,
  mode: number,
  from: number,
  to: number,
  x: Int16Array,
  out: Float32Array,
): void {
  if (mode === 0) {
    for (let i = from; i < to; i += 4) multiplyFourRows(storage, i, x, out);
    return;
  }
  const { values, stride } = storage;
  const getEntry = (offset: number): number => (mode & ABSOLUTE ? Math.abs(values[offset]) : values[offset]);
  if (mode & COLUMN_ORIENTED) out.fill(0);
  for (let i = from; i < to; i++) {
    let sum = 0;
    if (mode & COLUMN_ORIENTED) for (let j = 0; j < stride; j++) out[j] += getEntry(i * stride + j) * x[i];
    else for (let j = 0; j < stride; j++) sum += getEntry(i * stride + j) * x[j];
    if (!(mode & COLUMN_ORIENTED)) out[i] = sum;
  }
}
