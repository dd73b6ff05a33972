import type { MatrixSource } from "../input/matrix";
import { assembleMatrix } from "../input/matrix";
import { findIndices, isSafeMagnitude } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import { computeMedianMagnitude } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import { copyIterate } from "../problem/solve-context";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { computeInteriorShift, findCompensatingIndex } from "./perturbation";

// The Jacobian of a callback by forward differences, evaluated only at feasible points.

/**
 * The step relative to |xⱼ|. It exceeds √ε because rounding error harms an ill-conditioned Jacobian more than
 * truncation error does.
 */
const RELATIVE_STEP = 1e-6;
/** When choosing a step, |xⱼ| is raised to at least this fraction of the median magnitude. */
const MIN_RELATIVE_MAGNITUDE = 1e-2;
/** A column is recomputed with a larger step if every change of Fᵢ is below this fraction of (|F| + |J||x|)ᵢ. */
const MIN_RELATIVE_CHANGE = 1e-11;
const MAX_RETRIES = 2;
/**
 * A step above this fraction of |xⱼ| misses the local slope of terms such as xⱼ² and log xⱼ. The column is then
 * corrected with a step of LOCAL_RELATIVE_STEP·|xⱼ|.
 */
const MAX_STEP_FRACTION = 1e-2;
const LOCAL_RELATIVE_STEP = 1e-4;
/** `computeJacobian` returns undefined if the Jacobian has more nonzeros than this. */
export const MAX_NONZEROS = 2 ** 24;
/** With more variables than this, finite differences are disabled and only the user's Jacobian is used. */
export const MAX_FINITE_DIFFERENCE_SIZE = 20_000;

export interface DifferenceSteps {
  /** The scale factors of the variables. */
  scales: Float64Array;
  /** An upper limit on RELATIVE_STEP. */
  maxRelativeStep: number;
}

export interface SparseColumn {
  rowIndices: Int32Array;
  derivatives: Float64Array;
}

export function assembleColumns(columns: readonly SparseColumn[], nonzeroCount: number): MatrixSource {
  const n = columns.length;
  return assembleMatrix(
    { name: "the Jacobian", rowCount: n, columnCount: n, form: nonzeroCount > (n * n) / 8 ? "dense" : "sparse" },
    (addEntry) => {
      for (const [j, { rowIndices, derivatives }] of columns.entries())
        for (let k = 0; k < rowIndices.length; k++) addEntry(rowIndices[k], j, derivatives[k]);
    },
  );
}

export class ForwardDifferences {
  private readonly n: number;
  private readonly base: Iterate;
  private readonly perturbed: Iterate;
  private readonly stepSizes: Float64Array;
  /**
   * For a variable in a simplex, the index of the simplex's largest variable, which is perturbed oppositely to preserve
   * the sum. Otherwise −1.
   */
  private readonly compensatingIndices: Int32Array;

  constructor(private readonly context: ProblemContext) {
    this.n = context.problem.n;
    [this.base, this.perturbed] = [context.allocateIterate(), context.allocateIterate()];
    this.stepSizes = allocateFloat64(this.n);
    this.compensatingIndices = allocateInt32(this.n).fill(-1);
  }

  private *prepareBasePoint(point: Iterate, scales: Float64Array, maxRelativeStep: number): Task<boolean> {
    const { context, n, base, stepSizes, compensatingIndices } = this;
    const typicalMagnitude = computeMedianMagnitude(scales.map((scale, j) => point.x[j] / scale)) ?? 1;
    for (let j = 0; j < n; j++)
      stepSizes[j] =
        Math.min(RELATIVE_STEP, maxRelativeStep) *
        Math.max(Math.abs(point.x[j]), MIN_RELATIVE_MAGNITUDE * typicalMagnitude * scales[j]);
    copyIterate(base, point);
    let hasBaseMoved = false;
    for (const block of context.set.arrays.blocks) {
      const { start, end, shape } = block;
      if (start >= n) continue;
      if (shape.isSimplex) compensatingIndices.fill(findCompensatingIndex(block, point.x), start, end);
      else {
        const stepSize = stepSizes.subarray(start, end).reduce((a, b) => Math.max(a, b));
        stepSizes.fill(stepSize, start, end);
        const shift = yield* computeInteriorShift(block, context.set.arrays, base.x, stepSize, this.perturbed.x);
        for (let j = start; j < end; j++) base.x[j] += shift[j - start];
        hasBaseMoved = true;
      }
    }
    if (!hasBaseMoved) return true;
    context.set.project(base.x, base.x);
    return yield* context.evaluateOperator(base);
  }

  private *computeColumn(j: number): Task<SparseColumn> {
    const { context, n, base, perturbed } = this;
    const { lower, upper } = context.set.arrays;
    const compensatingIndex = this.compensatingIndices[j];
    const maxIncrease =
      compensatingIndex < 0 ? upper[j] - base.x[j] : compensatingIndex === j ? 0 : base.x[compensatingIndex];
    const maxDecrease = compensatingIndex < 0 ? base.x[j] - lower[j] : compensatingIndex === j ? 0 : base.x[j];
    const perturbations = [Math.min(this.stepSizes[j], maxIncrease), -Math.min(this.stepSizes[j], maxDecrease)];
    for (const perturbation of perturbations[0] >= -perturbations[1] ? perturbations : perturbations.reverse()) {
      perturbed.x.set(base.x);
      perturbed.x[j] += perturbation;
      if (compensatingIndex >= 0) perturbed.x[compensatingIndex] -= perturbation;
      else context.set.project(perturbed.x, perturbed.x);
      const actualStep = perturbed.x[j] - base.x[j];
      if (actualStep === 0 || !(yield* context.evaluateOperator(perturbed))) continue;
      const rowIndices = findIndices(n, (i) => perturbed.g[i] !== base.g[i]).slice();
      const derivatives = allocateFloat64(rowIndices.length);
      for (let k = 0; k < rowIndices.length; k++)
        derivatives[k] = (perturbed.g[rowIndices[k]] - base.g[rowIndices[k]]) / actualStep;
      if (derivatives.every(isSafeMagnitude)) return { rowIndices, derivatives };
    }
    return { rowIndices: allocateInt32(0), derivatives: allocateFloat64(0) };
  }

  /** Replaces the entries of column j that a local step resolves and contradicts. */
  private *correctColumn(j: number, { rowIndices, derivatives }: SparseColumn, rowScales: Float64Array): Task {
    this.stepSizes[j] = LOCAL_RELATIVE_STEP * Math.abs(this.base.x[j]);
    const local = yield* this.computeColumn(j);
    for (let k = 0, position = 0; k < local.rowIndices.length; k++) {
      const [i, derivative] = [local.rowIndices[k], local.derivatives[k]];
      while (rowIndices[position] < i) position++;
      if (
        rowIndices[position] === i &&
        Math.abs(derivative) * this.stepSizes[j] >= MIN_RELATIVE_CHANGE * rowScales[i] &&
        Math.abs(derivative - derivatives[position]) > MAX_STEP_FRACTION * Math.abs(derivative)
      )
        derivatives[position] = derivative;
    }
  }

  /** Returns undefined if F is not finite at the base point, or the Jacobian exceeds MAX_NONZEROS. */
  *computeJacobian(
    point: Iterate,
    { scales, maxRelativeStep }: DifferenceSteps = { scales: this.context.problem.scales, maxRelativeStep: 1 },
  ): Task<MatrixSource | undefined> {
    const { n, base, stepSizes } = this;
    if (!(yield* this.prepareBasePoint(point, scales, maxRelativeStep))) return undefined;
    const columns: SparseColumn[] = [];
    const rowScales = base.g.map(Math.abs);
    let nonzeroCount = 0;
    for (let j = 0; j < n; j++) {
      columns.push(yield* this.computeColumn(j));
      const { rowIndices, derivatives } = columns[j];
      for (let k = 0; k < rowIndices.length; k++) rowScales[rowIndices[k]] += Math.abs(derivatives[k] * base.x[j]);
      nonzeroCount += rowIndices.length;
      if (nonzeroCount > MAX_NONZEROS) return undefined;
      yield;
    }
    const isBelowNoiseLevel = (j: number): boolean =>
      columns[j].derivatives.every(
        (derivative, k) =>
          Math.abs(derivative) * stepSizes[j] < MIN_RELATIVE_CHANGE * rowScales[columns[j].rowIndices[k]],
      );
    for (let j = 0; j < n; j++)
      for (let k = 0; k < MAX_RETRIES && isBelowNoiseLevel(j); k++) {
        stepSizes[j] *= 1e4;
        columns[j] = yield* this.computeColumn(j);
      }
    for (let j = 0; j < n; j++) {
      if (base.x[j] === 0 || stepSizes[j] <= MAX_STEP_FRACTION * Math.abs(base.x[j])) continue;
      yield* this.correctColumn(j, columns[j], rowScales);
      yield;
    }
    return assembleColumns(columns, nonzeroCount);
  }
}
