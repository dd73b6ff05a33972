import {
  COLUMN_ORIENTED,
  getTriangleIndex,
  type MatrixStorage,
  type RelaxationWorkingSet,
  type SweepArrays,
  TRIANGLE,
} from "../kernels";
import { gemv } from "./product";

/** Returns Σ A[i][j]·x[j] over j in [first, i), for dense column-major or triangular storage. */
function computeRowSum({ form, values, stride }: MatrixStorage, first: number, i: number, x: Float64Array): number {
  let sum = 0;
  if (form !== TRIANGLE) for (let j = first; j < i; j++) sum += values[j * stride + i] * x[j];
  else for (let j = first, p = getTriangleIndex(i, 0); j < i; j++) sum += values[p + ((j & ~1) << 2) + (j & 1)] * x[j];
  return sum;
}

/**
 * Updates a group of variables, and then adds their columns. For TRIANGLE, out[i] is 0 until the group of i is added.
 */
export function runSorSweep(
  storage: MatrixStorage,
  from: number,
  to: number,
  x: Float64Array,
  out: Float64Array,
  arrays: SweepArrays,
): void {
  const { weights, lower, upper, sums } = arrays;
  const groupSize = storage.starts ? 1 : 16;
  for (let first = from; first < to; first += groupSize) {
    const end = Math.min(first + groupSize, to);
    for (let i = first; i < end; i++) {
      sums[i] = out[i] + computeRowSum(storage, storage.form === TRIANGLE ? 0 : first, i, x);
      x[i] = Math.min(Math.max(x[i] - weights[i] * sums[i], lower[i]), upper[i]);
    }
    gemv(storage, COLUMN_ORIENTED, first, end, x, out);
  }
}

export function relaxWorkingSet(workingSet: RelaxationWorkingSet, from: number, to: number, omega: number): number {
  const { values, stride, x, gradient, inverseDiagonal, lower, upper, scaleFactor } = workingSet;
  const change = new Float64Array(workingSet.change);
  let sumOfSquares = 0;
  for (let i = from; i < to; i++) {
    const currentGradient = gradient[i] + scaleFactor * change[i];
    const next = Math.min(upper[i], Math.max(lower[i], x[i] - omega * inverseDiagonal[i] * currentGradient));
    const step = next - x[i];
    if (step === 0) continue;
    x[i] = next;
    const scaledStep = step / scaleFactor;
    sumOfSquares += (scaledStep * scaledStep) / inverseDiagonal[i];
    for (let j = 0; j < stride; j++) change[j] += scaledStep * values[i * stride + j];
  }
  workingSet.change.set(change);
  return sumOfSquares;
}
