// The convergence test for least squares, on A and b. A small backward error in AᵀA is not sufficient, because forming
// AᵀA discards the singular values of A below 1e-8 of the largest.

import { forEachEntry, type MatrixSource } from "../input/matrix";
import { Cgls } from "../linalg/cgls";
import { findIndices, type LinearOperator, TRANSPOSED } from "../operators/linear-operator";
import { axpby, computeNorm } from "../runtime/js/vector";
import { ABSOLUTE, type Point } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import type { Layout } from "../sets/layout";
import { getSegmentBounds, getSegmentSlope } from "../sets/piecewise-linear";

/** Up to this backward error, a result is about as accurate as that of an orthogonal factorisation. */
export const NEGLIGIBLE_BACKWARD_ERROR = 1e-13;
/** A variable at a bound may be free in the true solution if its margin is below this fraction of the gradient's terms. */
const DEGENERACY_TOLERANCE = 1e-9;
/** The weight of ‖Ax − b‖, relative to ‖b‖, in the scale of a perturbation of b. Its error is of second order. */
const RESIDUAL_WEIGHT = 1e4;
/** A residual below this fraction of its terms may be rounding error, which in a large row would mask the other rows. */
const MIN_RELATIVE_RESIDUAL = 1e-11;
const MAX_CG_ITERATIONS = 300;
/** The reduction of the gradient in one step of iterative refinement. */
const CORRECTION_TOLERANCE = 1e-4;

/** The largest magnitude in each row of A. */
export function computeRowMagnitudes(A: MatrixSource): Float64Array {
  const magnitudes = new Float64Array(A.rowCount);
  forEachEntry(A, (i, _, value) => {
    magnitudes[i] = Math.max(magnitudes[i], Math.abs(value));
  });
  return magnitudes;
}

/**
 * Weights of at most 1 that reduce the largest rows to the magnitude of the others, so that they do not mask them. At
 * most half of the rows are reduced, and no more than there are columns.
 */
export function computeRowWeights(magnitudes: Float64Array, columnCount: number): Float64Array {
  const sorted = magnitudes.filter((magnitude) => magnitude > 0).sort();
  const limit = sorted[Math.max((sorted.length - 1) >> 1, sorted.length - 1 - columnCount)];
  return magnitudes.map((magnitude) => (magnitude > limit ? limit / magnitude : 1));
}

export const computeWeightedNorm = (vector: Float64Array, weights: Float64Array): number =>
  computeNorm(vector.map((entry, i) => entry * weights[i]));

/** The largest entry of a perturbation of b, relative to that row's magnitude in A·x and in `reference`. */
export function computeRowwiseError(
  perturbation: Float64Array,
  reference: Float64Array,
  rowMagnitudes: Float64Array,
  x: Float64Array,
): number {
  const xNorm = computeNorm(x);
  return perturbation.reduce(
    (max, entry, i) => Math.max(max, entry && Math.abs(entry) / (rowMagnitudes[i] * xNorm + Math.abs(reference[i]))),
    0,
  );
}

/**
 * The scale of Aᵀr: |A|ᵀ|r|, which gives the componentwise backward error in A (Björck, 1991). The mean |r| times a
 * column's smallest entry is added, for a sparse column whose rows are fitted exactly.
 */
export function computeGradientScales(A: MatrixSource, residual: Float64Array): Float64Array {
  const [scales, minEntries] = [new Float64Array(A.columnCount), new Float64Array(A.columnCount)];
  forEachEntry(A, (i, j, value) => {
    scales[j] += Math.abs(value * residual[i]);
    minEntries[j] = Math.min(minEntries[j] || Infinity, Math.abs(value));
  });
  axpby(scales, 1, scales, computeNorm(residual) / Math.sqrt(residual.length), minEntries);
  return scales;
}

/**
 * The least directional derivative of variable j at x, where the smooth part has gradient g. It is positive only at a
 * bound or breakpoint that is optimal, and negative where x is not optimal.
 */
export function computeBoundMargin(
  { lower, upper, piecewisePenalty }: Layout,
  j: number,
  x: number,
  g: number,
): number {
  return Math.min(
    x < upper[j] ? g + getSegmentSlope(piecewisePenalty, j, x, -1) : Infinity,
    x > lower[j] ? -g - getSegmentSlope(piecewisePenalty, j, x, 1) : Infinity,
  );
}

/** Whether x is a bound or a breakpoint of variable j. */
export const isAtSegmentEnd = (layout: Layout, j: number, x: number): boolean =>
  getSegmentBounds(layout, j, x, 0).includes(x);

/** The variables that are not fixed at a bound, breakpoint or vertex by a margin far above its rounding error. */
export function findFreeVariables(
  layout: Layout,
  { x, g, v }: Point,
  squaredColumnNorms: Float64Array,
  b: Float64Array,
): Int32Array {
  const n = squaredColumnNorms.length;
  const margins = new Float64Array(n);
  let termNorm = computeNorm(b);
  for (let j = 0; j < n; j++) {
    margins[j] = computeBoundMargin(layout, j, x[j], g[j]);
    if (x[j] !== 0) termNorm += Math.sqrt(squaredColumnNorms[j]) * Math.abs(x[j]);
  }
  for (const { shape, start, end } of layout.blocks) {
    if (shape.secondOrder || shape.isHalfspace) continue;
    // On a simplex or an ℓ₁ ball, the normal v − g is largest on the support, where it equals the multiplier.
    const getNormal = (j: number): number => (shape.isSimplex ? v[j] - g[j] : Math.abs(v[j] - g[j]));
    let multiplier = -Infinity;
    for (let j = start; j < end; j++) if (x[j] !== layout.data[j]) multiplier = Math.max(multiplier, getNormal(j));
    for (let j = start; j < Math.min(end, n); j++) if (x[j] === layout.data[j]) margins[j] = multiplier - getNormal(j);
  }
  return findIndices(n, (j) => !(margins[j] > DEGENERACY_TOLERANCE * termNorm * Math.sqrt(squaredColumnNorms[j])));
}

export interface LeastSquaresPoint {
  A: MatrixSource;
  /** A, loaded for products. */
  operator: LinearOperator;
  b: Float64Array;
  squaredColumnNorms: Float64Array;
  x: Float64Array;
  freeIndices: Int32Array;
  /** The part of the optimality condition Aᵀ(Ax − b) + normal = 0 that the set and the penalty contribute. */
  normal: Float64Array;
  hasPenalty: boolean;
}

/** Returns r = Ax − b, and conjugate gradients for the step that makes Aᵀr + normal zero on `freeIndices`. */
function* startCgls({
  operator,
  b,
  squaredColumnNorms,
  x,
  freeIndices,
  normal,
}: LeastSquaresPoint): Task<[Float64Array, Cgls]> {
  const [residual, gradient] = [b.map((entry) => -entry), normal.slice()];
  yield* operator.multiply(x, residual);
  yield* operator.multiply(residual, gradient, TRANSPOSED);
  return [residual, new Cgls(operator, squaredColumnNorms, freeIndices, gradient)];
}

/** One step of iterative refinement of the variables at `freeIndices`, with the residual computed from A and b. */
export function* computeCorrection(point: LeastSquaresPoint): Task<Float64Array> {
  const [, cgls] = yield* startCgls(point);
  const target = CORRECTION_TOLERANCE ** 2 * cgls.squaredGradientNorm;
  for (let iteration = 0; iteration < MAX_CG_ITERATIONS && cgls.squaredGradientNorm > target; iteration++)
    yield* cgls.takeStep();
  return cgls.step;
}

/**
 * An upper bound on the relative perturbation of A and b that makes x optimal. For any δ, x is optimal for b − δ and a
 * matrix that differs from A by e/(|A|ᵀ|r|), where e = Aᵀ(r + δ) + normal. Conjugate gradients trade e for δ.
 */
export function* computeBackwardError(point: LeastSquaresPoint): Task<number> {
  const { A, operator, b, squaredColumnNorms, x, freeIndices, normal } = point;
  const [residual, cgls] = yield* startCgls(point);
  const rowMagnitudes = computeRowMagnitudes(A);
  const rowWeights = computeRowWeights(rowMagnitudes, A.columnCount);
  const measurePerturbation = (perturbation: Float64Array, reference: Float64Array): number =>
    Math.max(
      computeWeightedNorm(perturbation, rowWeights) / (computeWeightedNorm(reference, rowWeights) || Number.MIN_VALUE),
      computeRowwiseError(perturbation, reference, rowMagnitudes, x),
    );
  // Without a penalty, δ = −r makes any feasible x optimal.
  let minError = point.hasPenalty ? 1 : Math.min(1, measurePerturbation(residual, b));
  if (minError <= NEGLIGIBLE_BACKWARD_ERROR) return minError;
  const [terms, roundingScales] = [b.map(Math.abs), new Float64Array(x.length)];
  yield* operator.multiply(x.map(Math.abs), terms, ABSOLUTE);
  yield* operator.multiply(residual.map(Math.abs), roundingScales, ABSOLUTE | TRANSPOSED);
  const significantResidual = residual.map((entry, i) =>
    Math.abs(entry) > MIN_RELATIVE_RESIDUAL * terms[i] ? entry : 0,
  );
  const scales = computeGradientScales(A, significantResidual);
  const reference = b.map((entry, i) => Math.abs(entry) + RESIDUAL_WEIGHT * Math.abs(significantResidual[i]));
  for (let iteration = 0; iteration < MAX_CG_ITERATIONS; iteration++) {
    const targetError = measurePerturbation(cgls.fitChange, reference);
    let error = targetError;
    for (const j of freeIndices) {
      const gradientBound = Math.abs(cgls.gradient[j]) + Number.EPSILON * roundingScales[j];
      if (squaredColumnNorms[j] > 0 && gradientBound !== 0)
        error = Math.max(error, gradientBound / (scales[j] + Math.abs(normal[j])));
    }
    if (error < minError) minError = error;
    if (minError <= NEGLIGIBLE_BACKWARD_ERROR || !(targetError < minError)) break;
    yield* cgls.takeStep();
  }
  return minError;
}
