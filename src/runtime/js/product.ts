import { ABSOLUTE, COLUMN_ORIENTED, DENSE, getTriangleIndex, type MatrixStorage, SPARSE, TRIANGLE } from "../kernels";

type ProductKernel = (storage: MatrixStorage, from: number, to: number, x: Float64Array, out: Float64Array) => void;

const multiplyRowOriented: ProductKernel = ({ values, minorCount, stride }, from, to, x, out) => {
  for (let i = from; i < to; i++) {
    let sum = 0;
    for (let j = 0, p = i * stride; j < minorCount; j++) sum += values[p + j] * x[j];
    out[i] += sum;
  }
};

/** out += Σ x[i]·(column i), in groups of four columns. Columns with x[i] = 0 are skipped. */
const multiplyColumnOriented: ProductKernel = ({ values, minorCount, stride }, from, to, x, out) => {
  const nonZeroIndices: number[] = [];
  for (let i = from; i < to; i++) if (x[i] !== 0) nonZeroIndices.push(i);
  let k = 0;
  for (; k + 3 < nonZeroIndices.length; k += 4) {
    const p0 = stride * nonZeroIndices[k];
    const p1 = stride * nonZeroIndices[k + 1];
    const p2 = stride * nonZeroIndices[k + 2];
    const p3 = stride * nonZeroIndices[k + 3];
    const x0 = x[nonZeroIndices[k]];
    const x1 = x[nonZeroIndices[k + 1]];
    const x2 = x[nonZeroIndices[k + 2]];
    const x3 = x[nonZeroIndices[k + 3]];
    for (let j = 0; j < minorCount; j++)
      out[j] += values[p0 + j] * x0 + values[p1 + j] * x1 + (values[p2 + j] * x2 + values[p3 + j] * x3);
  }
  for (const i of nonZeroIndices.slice(k)) for (let j = 0; j < minorCount; j++) out[j] += values[i * stride + j] * x[i];
};

/** Adds the symmetric product of the panel of rows i…i+3, which starts at `values[start]`. */
function multiplyPanel(values: Float64Array, start: number, i: number, x: Float64Array, out: Float64Array): void {
  const end = Math.min(i + 4, x.length);
  const x0 = x[i];
  const x1 = i + 1 < end ? x[i + 1] : 0;
  const x2 = i + 2 < end ? x[i + 2] : 0;
  const x3 = i + 3 < end ? x[i + 3] : 0;
  let s0 = 0;
  let s1 = 0;
  let s2 = 0;
  let s3 = 0;
  for (let j = 0; j < end; j++) {
    const p = start + ((j & ~1) << 2) + (j & 1);
    const a0 = values[p];
    const a1 = values[p + 2];
    const a2 = values[p + 4];
    const a3 = values[p + 6];
    const xj = x[j];
    s0 += a0 * xj;
    s1 += a1 * xj;
    s2 += a2 * xj;
    s3 += a3 * xj;
    out[j] += a0 * x0 + a1 * x1 + (a2 * x2 + a3 * x3);
  }
  out[i] += s0;
  if (i + 1 < end) out[i + 1] += s1;
  if (i + 2 < end) out[i + 2] += s2;
  if (i + 3 < end) out[i + 3] += s3;
}

const multiplyTriangle: ProductKernel = ({ values }, from, to, x, out) => {
  for (let i = from; i < to; i += 4) multiplyPanel(values, getTriangleIndex(i, 0), i, x, out);
};

const multiplySparseRows: ProductKernel = (storage, from, to, x, out) => {
  const { values, starts, indices } = storage as Required<MatrixStorage>;
  for (let i = from; i < to; i++) {
    let sum = 0;
    for (let k = starts[i]; k < starts[i + 1]; k++) sum += values[k] * x[indices[k]];
    out[i] += sum;
  }
};

/** Handles any form and mode, one entry at a time. It can be slow, since a solve needs few products with |A|. */
function multiplyGeneric(
  storage: MatrixStorage,
  mode: number,
  from: number,
  to: number,
  x: Float64Array,
  out: Float64Array,
): void {
  const { form, values, minorCount, stride, starts, indices } = storage as Required<MatrixStorage>;
  for (let i = from; i < to; i++) {
    const count = form === SPARSE ? starts[i + 1] - starts[i] : form === TRIANGLE ? i + 1 : minorCount;
    for (let k = 0; k < count; k++) {
      const offset = form === SPARSE ? starts[i] + k : form === TRIANGLE ? getTriangleIndex(i, k) : i * stride + k;
      const j = form === SPARSE ? indices[offset] : k;
      const entry = mode & ABSOLUTE ? Math.abs(values[offset]) : values[offset];
      if (form === TRIANGLE || mode & COLUMN_ORIENTED) out[j] += entry * x[i];
      if (form === TRIANGLE || !(mode & COLUMN_ORIENTED)) out[i] += entry * x[j];
    }
  }
}

const PRODUCT_KERNELS: Record<number, ProductKernel | undefined> = {
  [DENSE]: multiplyRowOriented,
  [DENSE | COLUMN_ORIENTED]: multiplyColumnOriented,
  [TRIANGLE]: multiplyTriangle,
  [TRIANGLE | COLUMN_ORIENTED]: multiplyTriangle,
  [SPARSE]: multiplySparseRows,
};

export function gemv(
  storage: MatrixStorage,
  mode: number,
  from: number,
  to: number,
  x: Float64Array,
  out: Float64Array,
): void {
  const multiplyMatrix = PRODUCT_KERNELS[storage.form | mode];
  if (multiplyMatrix) multiplyMatrix(storage, from, to, x, out);
  else multiplyGeneric(storage, mode, from, to, x, out);
}
