// Scale factors d for which the rows and columns of diag(d)·|A|·diag(d) have sums near 1. Ruiz, "A scaling algorithm to
// equilibrate both rows and columns norms in matrices" (2001), initialised from the diagonal so that the result is
// invariant to the units of the variables.

import { type MatrixOperator, SAMPLED, TRANSPOSED } from "../../operators/linear-operator";
import { allocateFloat64, copyVector } from "../../runtime/arrays";
import { computeNorm } from "../../runtime/js/vector";
import { ABSOLUTE } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import { MAX_LENGTH_WITHOUT_YIELD } from "../../runtime/task";

/** Sums count as balanced if they are within this ratio. A typical dense matrix then needs one pass. */
const MAX_IMBALANCE = 8;
/**
 * A sweep roughly halves log(imbalance). If more than this fraction remains, the sparsity structure prevents further
 * progress.
 */
const MAX_LOG_IMBALANCE_RATIO = 0.9;

/** Returns the element of sorted index `rank` among the first `count` values, by Hoare's method. Reorders `values`. */
export function quickselect(values: Float64Array, count: number, rank: number): number {
  for (let low = 0, high = count - 1; low < high;) {
    const pivot = values[rank];
    let [i, j] = [low, high];
    while (i <= j) {
      while (values[i] < pivot) i++;
      while (values[j] > pivot) j--;
      if (i > j) break;
      const entry = values[i];
      values[i++] = values[j];
      values[j--] = entry;
    }
    if (j < rank) low = i;
    if (rank < i) high = j;
  }
  return values[rank];
}

/** Returns the median absolute value of the finite non-zero entries, or undefined if there are none. */
export function computeMedianMagnitude(values: ArrayLike<number>): number | undefined {
  const magnitudes = allocateFloat64(values.length);
  let count = 0;
  for (let i = 0; i < values.length; i++)
    if (values[i] !== 0 && Number.isFinite(values[i])) magnitudes[count++] = Math.abs(values[i]);
  return count > 0 ? quickselect(magnitudes, count, count >> 1) : undefined;
}

/**
 * For each variable that the matrix leaves unscaled (d[i] = 0), sets d[i] so that |q[i]|·d[i] is the median scaled q.
 */
function fillMissingScales(d: Float64Array, q: Float64Array): void {
  const medianScaledQ = computeMedianMagnitude(q.map((value, i) => value * d[i])) ?? 1;
  const defaultScale = computeMedianMagnitude(d) ?? 1 / (computeMedianMagnitude(q) ?? 1);
  for (let i = 0; i < d.length; i++)
    if (d[i] === 0) d[i] = Math.abs(q[i]) > 1e-300 ? medianScaledQ / Math.abs(q[i]) : defaultScale;
}

/** Assigns a scale to each unscaled variable that is coupled to a scaled one. Returns whether `d` changed. */
function propagateScales(d: Float64Array, sums: Float64Array): boolean {
  let hasChanged = false;
  for (let i = 0; i < d.length; i++) {
    if (d[i] > 0 || sums[i] === 0) continue;
    d[i] = 1 / sums[i];
    hasChanged = true;
  }
  return hasChanged;
}

/** Returns the minimum and maximum non-zero d[i]·sums[i] for i in [from, to); NaN if any is NaN. */
function findScaledSumRange(d: Float64Array, sums: Float64Array, from: number, to: number): [number, number] {
  let minSum = Infinity;
  let maxSum = 0;
  for (let i = from; i < to; i++) {
    if (sums[i] === 0) continue;
    minSum = Math.min(minSum, d[i] * sums[i]);
    maxSum = Math.max(maxSum, d[i] * sums[i]);
  }
  return [minSum, maxSum];
}

/** Moves the scaled sums in [from, to) halfway to their geometric mean, on a logarithmic scale. */
function applyRuizSweep(d: Float64Array, sums: Float64Array, from: number, to: number): void {
  let [logSum, count] = [0, 0];
  for (let i = from; i < to; i++) {
    if (sums[i] === 0) continue;
    logSum += Math.log(d[i] * sums[i]);
    count++;
  }
  const mean = Math.exp(logSum / count);
  for (let i = from; i < to; i++) if (sums[i] > 0) d[i] *= Math.sqrt(mean / (d[i] * sums[i]));
}

function applyInverseSqrt(d: Float64Array): void {
  for (let i = 0; i < d.length; i++) d[i] = d[i] > 0 ? 1 / Math.sqrt(d[i]) : 0;
}

/** d ← d/divisor, with d[i] ← 0 (unscaled) where sums[i] is 0. */
function divideScales(d: Float64Array, sums: Float64Array, divisor: number): void {
  for (let i = 0; i < d.length; i++) d[i] = sums[i] === 0 ? 0 : d[i] / divisor;
}

function* computeAbsSums(matrix: MatrixOperator, d: Float64Array, sums: Float64Array): Task<boolean> {
  if (d.length > MAX_LENGTH_WITHOUT_YIELD) yield;
  yield* matrix.multiply(d, sums.fill(0), ABSOLUTE | SAMPLED);
  if (!matrix.symmetric) yield* matrix.multiply(d, sums, ABSOLUTE | TRANSPOSED);
  if (d.length > MAX_LENGTH_WITHOUT_YIELD) yield;
  return Number.isFinite(computeNorm(sums));
}

/** If true, the result of `equilibrate` does not depend on q. */
export function hasPositiveDiagonal(matrix: MatrixOperator): boolean {
  const diagonal = allocateFloat64(matrix.rowCount);
  matrix.getDiagonal(diagonal);
  return diagonal.every((entry) => entry > 0);
}

/** Computes `d` so that no scaled sum exceeds 1. Returns false if a matrix entry or a sum is not finite. */
export function* equilibrate(matrix: MatrixOperator, q: Float64Array, d: Float64Array): Task<boolean> {
  const n = d.length;
  const sums = allocateFloat64(n);
  matrix.getDiagonal(d);
  if (!d.every(Number.isFinite)) return false;
  applyInverseSqrt(d);
  for (let iteration = 0; d.includes(0); iteration++) {
    if (!(yield* computeAbsSums(matrix, d, sums))) return false;
    if (!propagateScales(d, sums) || iteration === 2) fillMissingScales(d, q);
  }

  // Primal and dual blocks of different sizes cannot have equal sums, and balancing them jointly makes their scales
  // diverge. Each block is therefore balanced separately, and a sweep with insufficient progress is reverted.
  const firstDual = matrix.firstMultiplier ?? n;
  for (let previous: { d: Float64Array; sums: Float64Array; imbalance: number } | undefined; ;) {
    if (!(yield* computeAbsSums(matrix, d, sums))) return false;
    const [primalRange, dualRange] = [
      findScaledSumRange(d, sums, 0, firstDual),
      findScaledSumRange(d, sums, firstDual, n),
    ];
    const imbalance = Math.max(primalRange[1] / primalRange[0], dualRange[1] / dualRange[0]);
    if (imbalance <= MAX_IMBALANCE) break;
    if (previous && !(imbalance < previous.imbalance ** MAX_LOG_IMBALANCE_RATIO)) {
      d.set(previous.d);
      sums.set(previous.sums);
      break;
    }
    previous = { d: copyVector(d), sums: copyVector(sums), imbalance };
    applyRuizSweep(d, sums, 0, firstDual);
    applyRuizSweep(d, sums, firstDual, n);
  }
  const [, maxSum] = findScaledSumRange(d, sums, 0, n);
  if (maxSum === 0) return true;
  divideScales(d, sums, Math.sqrt(maxSum));
  if (d.includes(0)) fillMissingScales(d, q);
  return true;
}
