// A right-hand side such as 1e-17 is often a rounded 0 that makes the constraints inconsistent. A problem is first solved
// with such values set to 0, and is solved again with them if they affect its solution.

import { findIndices, type MatrixOperator } from "../../operators/linear-operator";
import type { SaddleMatrix } from "../../operators/saddle";
import { allocateFloat64, allocateVectors, copyVector } from "../../runtime/arrays";
import { ABSOLUTE } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import type { KktForm } from "../../sets/kkt-form";
import type { Formulation } from "../formulation";
import type { SolverCache } from "../solver-cache";

interface KktData {
  kktForm?: KktForm;
  constraintOperator?: SaddleMatrix;
}

interface AffineOperator {
  q: Float64Array | undefined;
  matrix: MatrixOperator | undefined;
}

/** A bound below this fraction of the problem's largest magnitude may be a rounded 0. */
export const RELATIVE_NOISE = 1e-15;
/** Upper limit on the magnitude to which RELATIVE_NOISE is applied. */
const MAX_NOISE_SCALE = 1e3;
/** A bound does not affect a solution if it is at most this fraction of its row's terms, |G||x|. */
const MAX_BOUND_TO_TERMS_RATIO = 1e-13;
/** A bound is significant if it may change x or the objective by more than this fraction. */
const MAX_NEGLIGIBLE_CHANGE = 1e-9;

/** For each constraint, the threshold below which its right-hand side is indistinguishable from 0. */
export function* estimateBoundNoise(
  { kktForm, constraintOperator }: KktData,
  { q, matrix }: AffineOperator,
): Task<Float64Array> {
  const { rhs, layout, roundingErrors } = kktForm as KktForm;
  const n = layout.data.length;
  const [norms, diagonal] = [allocateFloat64(rhs.length), allocateFloat64(n)];
  yield* (constraintOperator as SaddleMatrix).constraintMatrix.multiply(allocateFloat64(n).fill(1), norms, ABSOLUTE);
  matrix?.getDiagonal(diagonal);
  let maxMagnitude = 0;
  const updateMaxMagnitude = (magnitude: number): void => {
    if (Number.isFinite(magnitude)) maxMagnitude = Math.max(maxMagnitude, Math.abs(magnitude));
  };
  for (let k = 0; k < rhs.length; k++) updateMaxMagnitude(rhs[k] / norms[k]);
  for (let j = 0; j < n; j++) {
    updateMaxMagnitude(layout.lower[j]);
    updateMaxMagnitude(layout.upper[j]);
    updateMaxMagnitude((q?.[j] ?? 0) / diagonal[j]);
  }
  for (let k = 0; k < norms.length; k++)
    norms[k] = RELATIVE_NOISE * (norms[k] ? Math.min(MAX_NOISE_SCALE, norms[k] * maxMagnitude) : 1);
  for (let k = 0; roundingErrors && k < norms.length; k++) norms[k] += roundingErrors[k];
  return norms;
}

/**
 * Sets the constraints' right-hand sides to 0 where they are below the noise threshold, or restores them all if
 * `keepsNegligibleBounds` is set.
 */
export function* zeroNegligibleBounds(
  formulation: KktData,
  problem: AffineOperator,
  keepsNegligibleBounds: boolean,
): Task {
  const kktForm = formulation.kktForm as KktForm;
  const { rhs } = kktForm;
  if (kktForm.exactRhs) rhs.set(kktForm.exactRhs);
  let hasTinyBound = false;
  for (let k = 0; k < rhs.length; k++)
    hasTinyBound ||= rhs[k] !== 0 && Math.abs(rhs[k]) <= RELATIVE_NOISE * MAX_NOISE_SCALE;
  if (!hasTinyBound || keepsNegligibleBounds) return;
  kktForm.exactRhs ??= copyVector(rhs);
  const noise = yield* estimateBoundNoise(formulation, problem);
  for (let k = 0; k < rhs.length; k++) if (Math.abs(rhs[k]) <= noise[k]) rhs[k] = 0;
}

/** The indices of the zeroed bounds whose constraint, or its complementarity, `lastSolution` violates. */
export function* findViolatedNegligibleBounds({ kktFormulation, lastSolution }: SolverCache): Task<Int32Array> {
  const { kktForm, constraintOperator } = kktFormulation ?? {};
  if (!kktForm?.exactRhs || !constraintOperator || !lastSolution) return new Int32Array(0);
  const { exactRhs, rhs, layout } = kktForm;
  const { constraintMatrix } = constraintOperator;
  const n = layout.data.length;
  const [x, y] = [lastSolution.subarray(0, n), lastSolution.subarray(n)];
  const [values, terms, norms] = allocateVectors(3, rhs.length);
  yield* constraintMatrix.multiply(x, values);
  yield* constraintMatrix.multiply(x.map(Math.abs), terms, ABSOLUTE);
  yield* constraintMatrix.multiply(allocateFloat64(n).fill(1), norms, ABSOLUTE);
  return findIndices(rhs.length, (k) => {
    const bound = exactRhs[k];
    if (bound === rhs[k] || norms[k] === 0 || Math.abs(bound) <= MAX_BOUND_TO_TERMS_RATIO * terms[k]) return false;
    return y[k] !== 0 || (values[k] > bound ? layout.upper[n + k] > 0 : layout.lower[n + k] < 0);
  });
}

/**
 * Whether one of the zeroed bounds at `indices` is significant at `lastSolution`. In the scaled variables, a bound moves x
 * by about its own size, at up to the largest cost.
 */
export function hasSignificantBound(
  { kktFormulation, lastSolution, problem }: SolverCache,
  indices: Int32Array,
): boolean {
  const { kktForm, testScales, layout } = kktFormulation as Formulation;
  const [x, exactRhs] = [lastSolution as Float64Array, kktForm?.exactRhs as Float64Array];
  let [maxEntry, maxCost, objectiveScale] = [0, 0, 0];
  for (let j = 0; j < problem.n; j++) {
    const cost = Math.abs(problem.q?.[j] ?? 0);
    maxEntry = Math.max(maxEntry, Math.abs(x[j]) / testScales[j]);
    maxCost = Math.max(maxCost, cost * testScales[j]);
    objectiveScale += cost * Math.abs(x[j]);
  }
  return indices.some((k) => {
    const displacement = Math.abs(exactRhs[k]) * testScales[layout.data.length + k];
    return (
      displacement > MAX_NEGLIGIBLE_CHANGE * maxEntry || displacement * maxCost > MAX_NEGLIGIBLE_CHANGE * objectiveScale
    );
  });
}
