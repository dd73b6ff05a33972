// Estimates a callback's residual scale for the convergence test, by finite differences within the feasible set.

import { getPseudorandomWeight } from "../jacobians/perturbation";
import { findIndices } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import { quickselect } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64, copyRange, copyVector } from "../runtime/arrays";
import { computeNorm } from "../runtime/js/vector";
import { ABSOLUTE, isActive } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { getBlockRanges } from "../sets/layout";

/** The finite-difference step relative to x: far above rounding error, and small enough to measure the local slope. */
const RELATIVE_STEP = 3e-6;
/** Each |x[j]| is raised to at least this fraction of the typical magnitude, because x[j] may be 0 at the solution. */
const MIN_RELATIVE_MAGNITUDE = 1e-5;
/** An entry of F is at its rounding level if a step that should change it by this fraction leaves it unchanged. */
const ROUNDING_PROBE_FRACTION = 1e-3;

export class FiniteDifferenceScale {
  /** ‖ΔF‖/‖Δx‖ from the last call of `estimateScale`. */
  lipschitzEstimate = 0;
  /** In the last call of `estimateScale`, the steps of smaller free variables were relative to this magnitude. */
  private minMagnitude = 0;
  private readonly perturbed: Iterate;
  private truncated: Iterate | undefined;
  private readonly perturbation: Float64Array;
  /** F at the projection of 0: null if it is not finite, and undefined until it is evaluated. */
  private valueAtOrigin: Float64Array | null | undefined;

  constructor(private readonly context: ProblemContext) {
    this.perturbed = context.allocateIterate();
    this.perturbation = context.allocateVector();
  }

  /** Caches F(0) if the start point is 0, which saves one evaluation. */
  recordStart({ x, g }: Iterate): void {
    if (this.context.kernels.computeNorm(x) === 0) this.valueAtOrigin = copyVector(g);
  }

  /** operatorScale ← |ΔF|/RELATIVE_STEP, from one finite difference at `point`. */
  *estimateScale(point: Iterate, operatorScale: Float64Array): Task {
    const { kernels, ones } = this.context;
    this.minMagnitude = this.computeMinMagnitude(point);
    if (yield* this.computeDifference(point, operatorScale, 1, this.minMagnitude))
      this.lipschitzEstimate =
        (RELATIVE_STEP * kernels.computeNorm(operatorScale)) /
          kernels.computeDistance(ones, this.perturbed.x, point.x) || 0;
  }

  /**
   * The norm of terms that may have cancelled in `estimateScale`: a difference in a second direction, plus |A||x| if F
   * has a matrix.
   */
  *estimateSecondDirectionNorm(point: Iterate): Task<number> {
    const operatorScale = allocateFloat64(point.x.length);
    yield* this.computeDifference(point, operatorScale, -1, this.minMagnitude);
    yield* this.context.problem.matrix?.multiply(point.x.map(Math.abs), operatorScale, ABSOLUTE) ?? [];
    return computeNorm(operatorScale);
  }

  private isSmallVariable(point: Iterate, j: number): boolean {
    return Math.abs(point.x[j]) < this.minMagnitude && !isActive(point, j);
  }

  /** The number of free variables that `estimateScale` perturbed by more than RELATIVE_STEP of their magnitude. */
  countSmallVariables(point: Iterate): number {
    return findIndices(this.context.problem.n, (j) => this.isSmallVariable(point, j)).length;
  }

  /** Like `estimateScale`, but with every step relative to its own variable, however small. */
  *estimateStrictScale(point: Iterate): Task<Float64Array> {
    const operatorScale = allocateFloat64(point.x.length);
    yield* this.computeDifference(point, operatorScale, 1, 0);
    return operatorScale;
  }

  /** Returns `point` with its small variables set to 0, or undefined if F is not finite there. */
  *truncateSmallVariables(point: Iterate): Task<Iterate | undefined> {
    const { context } = this;
    this.truncated ??= context.allocateIterate();
    const { x } = this.truncated;
    x.set(point.x);
    for (let j = 0; j < context.problem.n; j++) if (this.isSmallVariable(point, j)) x[j] = 0;
    context.set.project(x, x, true);
    return (yield* context.evaluateOperator(this.truncated)) ? this.truncated : undefined;
  }

  /**
   * Returns those of `indices` at which v is not shown to be rounding error of constants inside F, such as 1 in
   * eˣ − 1. `operatorScale` is the result of `estimateScale`.
   */
  *excludeRoundingErrors(point: Iterate, operatorScale: Float64Array, indices: number[]): Task<number[]> {
    const changes = allocateFloat64(point.x.length);
    const getProbeStep = (j: number): number => (ROUNDING_PROBE_FRACTION * Math.abs(point.v[j])) / operatorScale[j];
    let remaining = indices.toSorted((i, j) => getProbeStep(j) - getProbeStep(i));
    while (remaining.length > 0) {
      const [first] = remaining;
      // Only the small variables move, since a step below the others' rounding level would not show their resolution.
      const step = Math.min(RELATIVE_STEP, getProbeStep(first));
      if (!(yield* this.computeSmallVariableChanges(point, step, changes))) break;
      remaining = remaining.filter((j) => changes[j] !== 0);
      if (remaining[0] === first) break;
    }
    return remaining;
  }

  /** changes ← ΔF for the step of `estimateScale` with `relativeStep`, restricted to the small variables. */
  private *computeSmallVariableChanges(point: Iterate, relativeStep: number, changes: Float64Array): Task<boolean> {
    const { context, perturbed } = this;
    perturbed.x.set(point.x);
    for (let j = 0; j < context.problem.n; j++) {
      if (!this.isSmallVariable(point, j)) continue;
      const step = relativeStep * this.minMagnitude * getPseudorandomWeight(j);
      const { lower, upper } = context.set.arrays;
      perturbed.x[j] += upper[j] - point.x[j] >= point.x[j] - lower[j] ? step : -step;
    }
    context.set.project(perturbed.x, perturbed.x, true);
    if (!(yield* context.evaluateOperator(perturbed))) return false;
    for (let j = 0; j < changes.length; j++) changes[j] = perturbed.g[j] - point.g[j];
    return true;
  }

  private computeMinMagnitude(point: Iterate): number {
    const { perturbation: magnitudes } = this;
    let [freeCount, maxMagnitude] = [0, 0];
    for (let j = 0; j < this.context.problem.n; j++) {
      if (point.x[j] === 0 || isActive(point, j)) continue;
      magnitudes[freeCount++] = Math.abs(point.x[j]);
      maxMagnitude = Math.max(maxMagnitude, Math.abs(point.x[j]));
    }
    // The median prevents one very large entry from determining the minimum step of small ones.
    return (
      MIN_RELATIVE_MAGNITUDE *
      (maxMagnitude > 1 ? Math.max(1, quickselect(magnitudes, freeCount, (freeCount - 1) >> 1)) : maxMagnitude)
    );
  }

  /**
   * Perturbs each variable relative to its own magnitude, so that a large variable does not affect the others' steps.
   * An active variable moves inward; a free one moves against v, with every second one multiplied by `alternatingSign`,
   * and counts as at least `minMagnitude`. Returns whether F was evaluated and is finite at the perturbed point.
   */
  private *computeDifference(
    point: Iterate,
    operatorScale: Float64Array,
    alternatingSign: 1 | -1,
    minMagnitude: number,
  ): Task<boolean> {
    const { context, perturbed, perturbation } = this;
    const { kernels, problem } = context;
    const { x, g, v } = point;
    for (let j = 0, freeIndex = 0; j < problem.n; j++)
      perturbation[j] = isActive(point, j)
        ? -Math.sign(g[j]) * Math.abs(x[j])
        : (x[j] !== 0 && freeIndex++ & 1 ? alternatingSign : 1) *
          (Math.sign(v[j]) || 1) *
          Math.max(Math.abs(x[j]), minMagnitude) *
          getPseudorandomWeight(j);
    perturbation.fill(0, problem.n);
    operatorScale.fill(0);
    if (kernels.computeNorm(perturbation) === 0) return false;
    kernels.axpby(perturbed.x, 1, x, -RELATIVE_STEP, perturbation);
    context.set.project(perturbed.x, perturbed.x, true);
    this.selectInwardPerturbation(x);
    if (minMagnitude === 0) this.perturbSimplicesRelatively(point);
    if (!(yield* context.evaluateOperator(perturbed))) return false;
    for (let j = 0; j < problem.n; j++) operatorScale[j] = Math.abs(perturbed.g[j] - g[j]) / RELATIVE_STEP;
    return true;
  }

  /**
   * An outward perturbation is projected onto a block's boundary, along which F may be constant. So for each block,
   * this selects the sign that gives the larger displacement after projection.
   */
  private selectInwardPerturbation(x: Float64Array): void {
    const { context, perturbed, perturbation } = this;
    const ranges = getBlockRanges(context.formulation.layout);
    if (ranges.length === 0) return;
    context.kernels.axpby(perturbation, 1, x, RELATIVE_STEP, perturbation);
    context.set.project(perturbation, perturbation, true);
    for (const { start, end } of ranges) {
      let squaredDistanceGain = 0;
      for (let j = start; j < end; j++)
        squaredDistanceGain += (perturbation[j] - x[j]) ** 2 - (perturbed.x[j] - x[j]) ** 2;
      if (squaredDistanceGain > 0) copyRange(perturbation, start, end - start, perturbed.x, start);
    }
  }

  /** A projection onto a simplex shifts all its entries equally, which is no relative step. So this rescales them. */
  private perturbSimplicesRelatively({ x, v }: Iterate): void {
    const { x: perturbed } = this.perturbed;
    for (const { start, end, shape, parameter: total } of this.context.set.arrays.blocks) {
      if (!shape.isSimplex) continue;
      let sum = 0;
      for (let j = start; j < end; j++) {
        perturbed[j] = x[j] * (1 - RELATIVE_STEP * (Math.sign(v[j]) || 1) * getPseudorandomWeight(j));
        sum += perturbed[j];
      }
      for (let j = start; j < end; j++) perturbed[j] *= total / sum;
    }
  }

  /** Returns F, without multipliers, at origin + fraction·(x − origin), or undefined if it is not finite. */
  *evaluateOnSegment(origin: Float64Array, x: Float64Array, fraction: number): Task<Float64Array | undefined> {
    const { context, perturbed } = this;
    if (fraction === 0 && this.valueAtOrigin !== undefined) return this.valueAtOrigin ?? undefined;
    context.kernels.axpby(perturbed.x, 1 - fraction, origin, fraction, x);
    context.set.project(perturbed.x, perturbed.x.fill(0, context.primalCount), true);
    const value = (yield* context.evaluateOperator(perturbed)) ? copyVector(perturbed.g) : undefined;
    if (fraction === 0) this.valueAtOrigin = value ?? null;
    return value;
  }
}
