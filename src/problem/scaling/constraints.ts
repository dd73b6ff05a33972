// Scale factors for [A Gᵀ; −G 0], computed from the matrices alone by Ruiz's method. Constraint rows are scaled first,
// so the result is invariant to their units.

import type { BlockRange } from "../../kkt/face";
import { EntryList } from "../../linalg/sparse/graph";
import type { ExplicitMatrix } from "../../operators/explicit-matrix";
import { createRange, type MatrixOperator, SAMPLED, TRANSPOSED } from "../../operators/linear-operator";
import { allocateFloat64, allocateVectors } from "../../runtime/arrays";
import { ABSOLUTE } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import { computeMedianMagnitude } from "./equilibrate";
import { computeLogarithmicScales } from "./logarithmic";

/** Columns count as balanced if their norms are within this ratio. */
const MAX_IMBALANCE = 8;
const MAX_ITERATIONS = 10;

/** sums ← d∘sums. Returns the maximum entry. */
function scaleSums(sums: Float64Array, d: Float64Array): number {
  let maxSum = 0;
  for (let j = 0; j < sums.length; j++) {
    sums[j] *= d[j];
    maxSum = Math.max(maxSum, sums[j]);
  }
  return maxSum;
}

/** For k < count: magnitudes[indices[k]] ← max(magnitudes[indices[k]], |values[k]|·scales[otherIndices[k]]). */
function updateMaxMagnitudes(
  magnitudes: Float64Array,
  indices: Int32Array,
  otherIndices: Int32Array,
  values: Float64Array,
  count: number,
  scales: Float64Array,
): void {
  for (let k = 0; k < count; k++) {
    const magnitude = Math.abs(values[k]) * scales[otherIndices[k]];
    if (magnitude > magnitudes[indices[k]]) magnitudes[indices[k]] = magnitude;
  }
}

/** Computes variable scales that are invariant to the input units. `entries` lists G; entries of A are appended. */
function* computeUnitInvariantScales(
  A: MatrixOperator,
  entries: EntryList,
  scales: Float64Array,
  representatives: Int32Array,
): Task {
  const diagonal = allocateFloat64(representatives.length);
  A.getDiagonal(diagonal);
  for (let j = 0; j < representatives.length; j++)
    if (diagonal[j] !== 0) entries.add(representatives[j], representatives[j], diagonal[j]);
  if (A.visitEntries && !A.symmetric)
    yield* A.visitEntries((i, j, value) => {
      if (diagonal[i] === 0 || diagonal[j] === 0) entries.add(representatives[i], representatives[j], value);
    });
  const computedScales = yield* computeLogarithmicScales(scales.length, entries);
  for (let j = 0; j < representatives.length; j++) scales[j] = computedScales[representatives[j]];
}

/** Ruiz's method in the max-norm. In the 1-norm, the scales diverge on a nearly triangular matrix. */
function* balanceColumns(A: MatrixOperator, G: ExplicitMatrix, d: Float64Array, representatives: Int32Array): Task {
  const n = representatives.length;
  const entries = new EntryList(G.storage.values.length + n);
  yield* G.visitEntries((i, j, value) => entries.add(n + i, representatives[j], value));
  const { count, rows, columns, values } = entries;
  yield* computeUnitInvariantScales(A, entries, d, representatives);
  const [operatorNorms, constraintNorms] = allocateVectors(2, n);
  for (let iteration = 0, isBalanced = false; iteration < MAX_ITERATIONS && !isBalanced; iteration++) {
    updateMaxMagnitudes(d.fill(0, n), rows, columns, values, count, d);
    for (let i = n; i < d.length; i++) d[i] = 1 / (d[i] || 1);
    yield;
    updateMaxMagnitudes(constraintNorms.fill(0), columns, rows, values, count, d);
    operatorNorms.fill(0);
    yield* A.visitEntries?.((i, j, value) => {
      operatorNorms[representatives[j]] = Math.max(operatorNorms[representatives[j]], d[i] * Math.abs(value) * d[j]);
    }) ?? [];
    for (let j = n - 1; j >= 0; j--) {
      operatorNorms[j] = operatorNorms[representatives[j]];
      constraintNorms[j] = constraintNorms[representatives[j]] * d[j];
    }
    const medianNorm = computeMedianMagnitude(operatorNorms) ?? 1;
    isBalanced = true;
    for (let j = 0; j < n; j++) {
      const magnitude = Math.max(constraintNorms[j], Math.sqrt(operatorNorms[j] / medianNorm)) || 1;
      isBalanced &&= magnitude > 0.5 && magnitude < 2;
      d[j] /= operatorNorms[j] > 0 ? Math.sqrt(magnitude) : magnitude;
    }
  }
}

/**
 * On entry, `scales` starts with the variable scales, which are modified only if `A` is defined. On return, it also
 * contains the multiplier scales, and both scaled matrices have norm at most 1.
 */
export function* scaleConstraints(
  A: MatrixOperator | undefined,
  G: ExplicitMatrix,
  scales: Float64Array,
  blocks: readonly BlockRange[],
): Task {
  const n = G.columnCount;
  const [d, e] = [scales.subarray(0, n), scales.subarray(n)];
  const [operatorNorms, constraintNorms] = allocateVectors(2, n);
  for (let isFinalPass = !A; ; isFinalPass = true) {
    yield* G.multiply(d, e.fill(0), ABSOLUTE);
    if (e.includes(Infinity))
      throw new RangeError(
        `polyhedron: the absolute sum of row ${e.indexOf(Infinity)} of matrix overflows; rescale it`,
      );
    for (let i = 0; i < e.length; i++) e[i] = e[i] > 1e-300 ? 1 / e[i] : 1;
    yield* G.multiply(e, constraintNorms.fill(0), ABSOLUTE | TRANSPOSED);
    if (A) yield* A.multiply(d, operatorNorms.fill(0), ABSOLUTE | SAMPLED);
    if (A && !A.symmetric) yield* A.multiply(d, operatorNorms, ABSOLUTE | TRANSPOSED);
    const [maxOperatorNorm, maxConstraintNorm] = [scaleSums(operatorNorms, d), scaleSums(constraintNorms, d)];
    let isBalanced = true;
    for (let j = 0; j < n; j++)
      isBalanced &&= operatorNorms[j] > 0 && MAX_IMBALANCE * operatorNorms[j] >= maxOperatorNorm;
    if (isFinalPass || isBalanced) {
      const root = Math.sqrt(maxOperatorNorm) || 1;
      for (let j = 0; j < n; j++) d[j] /= root;
      for (let i = 0; i < e.length; i++) e[i] *= root / (Math.sqrt(maxConstraintNorm) || 1);
      return;
    }
    // All variables of a ball or cone share the scale of the block's first variable.
    const representatives = createRange(0, n);
    for (const { start, end, shape } of blocks) if (shape?.secondOrder) representatives.fill(start, start, end);
    yield* balanceColumns(A as MatrixOperator, G, scales, representatives);
  }
}
