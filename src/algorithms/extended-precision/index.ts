// Least squares over any built-in set and penalty, for condition numbers up to about 1e14. An interior point method in
// double-double arithmetic solves for a working set of variables, which grows until the other variables are optimal.

import { forEachEntry, type MatrixSource, type SparseSource } from "../../input/matrix";
import type { PenaltyData } from "../../input/penalty";
import { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl } from "../../linalg/double-double-ldl";
import { findIndices } from "../../operators/linear-operator";
import type { Task } from "../../runtime/task";
import type { Layout } from "../../sets/layout";
import { getSegmentBounds } from "../../sets/piecewise-linear";
import {
  computeBoundMargin,
  computeGradientScales,
  computeRowMagnitudes,
  computeRowWeights,
  isAtSegmentEnd,
} from "../../termination/least-squares-error";
import { ConeConstraint } from "./cone-constraint";
import { ConicForm } from "./conic-form";
import type { Constraint } from "./constraint";
import { runInteriorPoint } from "./interior-point";
import { NewtonSystem } from "./newton-system";
import { findRedundantEquations } from "./redundant-equations";
import { ResidualFunction } from "./residual-function";

/** The working set may grow by this many variables in one round, or by its size if that is larger. */
const MIN_WORKING_SET_GROWTH = 50;
/** A variable is rounded to a bound only if that changes it by at most this fraction of the largest variable. */
const MAX_ROUNDING_RATIO = 1e-12;

/** A start value this close to a bound, relative to the largest term of Ax, is assumed to belong on it. */
const START_ROUNDING_RATIO = 1e-8;

export interface LeastSquaresData {
  A: MatrixSource;
  b: Float64Array;
  layout: Layout;
  penalties: readonly PenaltyData[];
}

export interface LeastSquaresSolution {
  /** The layout's variables, and the multipliers of its KKT form. */
  x: Float64Array;
  multipliers: Float64Array;
  /** The backward error in the data. It exceeds the rounding of x only if columns or equations were omitted. */
  backwardError: number;
}

/** The norms of the columns of A. A variable without one gets the norm that balances its first row with others. */
function computeColumnNorms(A: SparseSource, constraints: readonly Constraint[]): Float64Array {
  const squaredNorms = new Float64Array(A.columnCount);
  forEachEntry(A, (_, j, value) => {
    squaredNorms[j] += value * value;
  });
  const norms = squaredNorms.map((squaredNorm) => Math.sqrt(squaredNorm) || Infinity);
  for (const constraint of constraints) {
    const [, scale] = constraint.getScaleRange(norms);
    for (const j of Array.from(constraint.indices)) if (scale > 0 && norms[j] === Infinity) norms[j] = 1 / scale;
  }
  return norms.map((norm) => (norm < Infinity ? norm : 1));
}

/** Moves each variable to a bound, breakpoint or block centre that is at most `tolerances[j]` away. */
function roundToBounds(layout: Layout, x: Float64Array, tolerances: Float64Array): void {
  const roundVariable = (j: number, target: number): void => {
    if (Math.abs(x[j] - target) <= tolerances[j]) x[j] = target;
  };
  for (let j = 0; j < x.length; j++) for (const bound of getSegmentBounds(layout, j, x[j], 0)) roundVariable(j, bound);
  for (const { shape, start, end } of layout.blocks)
    for (let j = start; j < end && !shape.isHalfspace; j++) roundVariable(j, layout.data[j]);
}

/** The largest relative gradient of a variable that the Newton steps omitted, as its column is dependent. */
function computeBackwardError({ matrix, residual, isFitExact }: ResidualFunction, factors: DoubleDoubleLdl): number {
  if (isFitExact) return Number.EPSILON;
  return computeGradientScales(matrix, residual.high).reduce(
    (max, scale, j) => (scale > 0 ? Math.max(max, Math.abs(factors.getRemainder(j)) / scale) : max),
    Number.EPSILON,
  );
}

/** The variables outside the working set that would leave their bounds, in descending order of their scaled gradient. */
function findViolators(
  { A, layout }: LeastSquaresData,
  isInWorkingSet: Uint8Array,
  x: Float64Array,
  { high, low }: DoubleDoubleVector,
): Int32Array {
  const [gradient, squaredNorms] = [new DoubleDoubleVector(A.columnCount), new Float64Array(A.columnCount)];
  forEachEntry(A, (i, j, value) => {
    if (isInWorkingSet[j]) return;
    gradient.addProduct(j, value, 0, high[i], low[i]);
    squaredNorms[j] += value * value;
  });
  const margins = gradient.high.map((g, j) => computeBoundMargin(layout, j, x[j], g) / Math.sqrt(squaredNorms[j]));
  return findIndices(A.columnCount, (j) => !isInWorkingSet[j] && margins[j] < 0).sort(
    (j, k) => margins[j] - margins[k],
  );
}

/**
 * Solves from `start`, which must satisfy the bounds. Projection callbacks are ignored. Returns undefined if the method
 * does not converge, or if one factorisation would take more than `maxFlops` double-double multiply-adds.
 */
export function* solveInExtendedPrecision(
  data: LeastSquaresData,
  start: Float64Array,
  maxFlops: number,
): Task<LeastSquaresSolution | undefined> {
  const { A, b, layout, penalties } = data;
  const { lower, upper } = layout;
  const rowMagnitudes = computeRowMagnitudes(A);
  const rowWeights = computeRowWeights(rowMagnitudes, A.columnCount);
  const x = start.slice();
  const columnMagnitudes = new Float64Array(x.length);
  forEachEntry(A, (i, j, value) => {
    columnMagnitudes[j] = Math.max(columnMagnitudes[j], rowWeights[i] * Math.abs(value));
  });
  const maxTerm = x.reduce((max, entry, j) => Math.max(max, Math.abs(entry) * columnMagnitudes[j]), 0);
  roundToBounds(
    layout,
    x,
    columnMagnitudes.map((magnitude) => magnitude && (START_ROUNDING_RATIO * maxTerm) / magnitude),
  );
  // Only a variable at a bound or breakpoint, and in no other constraint, can be left out.
  const isInWorkingSet = Uint8Array.from(x, (value, j) => Number(!isAtSegmentEnd(layout, j, value)));
  if (x.length - isInWorkingSet.reduce((count, flag) => count + flag, 0) <= MIN_WORKING_SET_GROWTH)
    for (let j = 0; j < x.length; j++) isInWorkingSet[j] = Number(lower[j] < upper[j]);
  for (;;) {
    const form = new ConicForm(layout);
    if (form.isEmpty) return undefined;
    for (const { indices } of form.constraints)
      for (const j of Array.from(indices)) if (j < x.length) isInWorkingSet[j] = 1;
    const workingSet = findIndices(x.length, (j) => isInWorkingSet[j] === 1);
    for (const j of workingSet) form.addVariable(j, j < A.columnCount ? penalties : []);
    const redundantEquations = yield* findRedundantEquations(form.equations, form.variableCount, maxFlops);
    if (!redundantEquations) return undefined;
    const constraints = [...new Set(form.constraints).difference(new Set(redundantEquations))];
    const point = new DoubleDoubleVector(form.variableCount);
    point.high.set(x);
    yield;
    const residualFunction = new ResidualFunction(A, b, rowMagnitudes, rowWeights, isInWorkingSet, point.high);
    const system = yield* NewtonSystem.create(residualFunction, constraints, maxFlops);
    if (!system) return undefined;
    yield* residualFunction.loadGram(system.factors);
    const columnNorms = computeColumnNorms(residualFunction.matrix, constraints);
    const fitTolerance = yield* runInteriorPoint({ residualFunction, system, columnNorms }, point);
    if (fitTolerance === undefined) return undefined;

    const maxEntry = x.reduce((max, entry, j) => Math.max(max, Math.abs(entry), Math.abs(point.high[j])), 0);
    x.set(point.high.subarray(0, x.length));
    const fitRounding = x.reduce((sum, entry, j) => sum + Number.EPSILON * columnNorms[j] * Math.abs(entry), 0);
    const tolerances = columnNorms.map((norm) => (fitTolerance + fitRounding) / norm);
    roundToBounds(
      layout,
      x,
      tolerances.map((tolerance) => Math.min(tolerance, MAX_ROUNDING_RATIO * maxEntry)),
    );
    for (const constraint of constraints) if (constraint instanceof ConeConstraint) constraint.roundToBoundary(x);
    const isOptimal = penalties.length === 0 && residualFunction.isFitExact;
    const violators = isOptimal ? new Int32Array(0) : findViolators(data, isInWorkingSet, x, residualFunction.residual);
    const backwardError = redundantEquations.reduce(
      (max, equation) => Math.max(max, equation.computeViolation(point) / (equation.computeTermMagnitude(point) || 1)),
      computeBackwardError(residualFunction, system.factors),
    );
    if (violators.length === 0) return { x, multipliers: form.multipliers, backwardError };
    for (const j of violators.subarray(0, Math.max(MIN_WORKING_SET_GROWTH, workingSet.length))) isInWorkingSet[j] = 1;
  }
}
