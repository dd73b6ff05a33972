// One row gᵀx + s − t = h. An inequality has s ≥ 0, complementary to z ≥ 0. A soft one also has a violation t ≥ 0,
// complementary to weight − z ≥ 0. An equation has s = t = 0 and a free z.

import { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl, SparseRow } from "../../linalg/double-double-ldl";
import { type Constraint, findPositiveRange, MAX_SCALE_RATIO } from "./constraint";

/**
 * An equation enters the Newton matrix with a finite weight, as in the method of multipliers. A step then reduces its
 * residual by the ratio of that weight to the curvature that opposes it, which is at least this value. A larger weight
 * would amplify rounding errors into the multiplier.
 */
const EQUATION_WEIGHT_RATIO = 1e12;

const scalars = new DoubleDoubleVector(1);

const computeStepToZero = (value: number, step: number): number => (step < 0 ? -value / step : Infinity);

export class LinearConstraint implements Constraint {
  readonly degree: number;
  readonly isDiagonalPlusRankOne = true;
  /** The factor by which barrier terms may raise the weight of an equation. */
  maxWeightGrowth = Infinity;
  private multiplier = 0;
  private slack = 0;
  private violation = 0;
  /** weight − z, stored separately so that it stays accurate when z approaches the weight. */
  private remainingWeight = 0;
  private multiplierStep = 0;
  private slackStep = 0;
  private violationStep = 0;
  /** The right-hand sides of the linearised complementarity conditions of s and t. */
  private slackRhs = 0;
  private violationRhs = 0;
  /** Δz = newtonWeight·(gᵀΔx + shift). */
  private newtonWeight = 0;
  private shift = 0;
  private minEquationWeight = 0;
  private primalResidual = 0;
  private scale = 0;

  /** `weight` is the penalty per unit of violation, Infinity for a hard inequality, or "equation". */
  constructor(
    readonly indices: ArrayLike<number>,
    readonly values: ArrayLike<number>,
    private readonly bound: number,
    private readonly weight: number | "equation",
  ) {
    this.degree = weight === "equation" ? 0 : weight === Infinity ? 1 : 2;
  }

  private get isSoft(): boolean {
    return this.degree === 2;
  }

  /** scalars[0] ← gᵀx + constant. */
  private evaluateRow({ high, low }: DoubleDoubleVector, constant: number): number {
    const { indices, values } = this;
    scalars.setEntry(0, constant);
    for (let k = 0; k < indices.length; k++) scalars.addProduct(0, values[k], 0, high[indices[k]], low[indices[k]]);
    return scalars.high[0];
  }

  /** out += a·b·g. */
  private addRow(out: DoubleDoubleVector, a: number, b: number): void {
    const { indices, values } = this;
    scalars.setProduct(0, a, 0, b, 0);
    for (let k = 0; k < indices.length; k++) out.addProduct(indices[k], values[k], 0, scalars.high[0], scalars.low[0]);
  }

  getScaleRange(columnNorms: Float64Array): [min: number, max: number] {
    return findPositiveRange(Array.from(this.indices, (j, k) => Math.abs(this.values[k]) / columnNorms[j]));
  }

  /** |g|ᵀ|x| + |h|. */
  computeTermMagnitude({ high }: DoubleDoubleVector): number {
    const { indices, values } = this;
    let magnitude = Math.abs(this.bound);
    for (let k = 0; k < indices.length; k++) magnitude += Math.abs(values[k] * high[indices[k]]);
    return magnitude;
  }

  computeViolation(x: DoubleDoubleVector): number {
    const excess = this.evaluateRow(x, -this.bound);
    return this.isSoft ? 0 : Math.max(excess, this.degree ? 0 : -excess);
  }

  initialize(x: DoubleDoubleVector, columnNorms: Float64Array, distance: number, mu: number): void {
    const [minMagnitude, maxMagnitude] = this.getScaleRange(columnNorms);
    this.scale = maxMagnitude;
    this.multiplier = this.multiplierStep = this.slackStep = this.violationStep = 0;
    this.minEquationWeight = EQUATION_WEIGHT_RATIO / Math.max(minMagnitude, maxMagnitude / MAX_SCALE_RATIO) ** 2;
    if (this.weight === "equation") return;
    const minSlack = Math.abs(this.evaluateRow(x, -this.bound)) + distance * this.scale;
    this.multiplier = Math.min(this.weight / 2, mu / minSlack);
    this.slack = mu / this.multiplier;
    if (!this.isSoft) return;
    this.remainingWeight = this.weight - this.multiplier;
    this.violation = mu / this.remainingWeight;
  }

  linearize(x: DoubleDoubleVector, gradient: DoubleDoubleVector): number {
    const { slack, violation, multiplier } = this;
    this.addRow(gradient, multiplier, 1);
    this.evaluateRow(x, -this.bound);
    scalars.addProduct(0, slack, 0, 1, 0);
    scalars.addProduct(0, violation, 0, -1, 0);
    this.primalResidual = scalars.high[0];
    if (this.degree)
      this.newtonWeight = 1 / (slack / multiplier + (this.isSoft ? violation / this.remainingWeight : 0));
    const magnitude = this.computeTermMagnitude(x) + slack + violation;
    return Math.max(0, Math.abs(this.primalResidual) - 8 * Number.EPSILON * magnitude) / this.scale;
  }

  private get isBound(): boolean {
    return this.degree > 0 && this.indices.length === 1;
  }

  addToMatrix(factors: DoubleDoubleLdl): void {
    const { indices, values } = this;
    if (this.isBound) factors.addEntry(indices[0], indices[0], this.newtonWeight, values[0] ** 2);
  }

  getRankOneTerm(diagonal: Float64Array): [g: SparseRow, weight: number] | undefined {
    if (!this.degree) {
      // The barrier terms of the row's variables may far exceed their curvature in AᵀA.
      const [minCurvature] = findPositiveRange(Array.from(this.indices, (j, k) => diagonal[j] / this.values[k] ** 2));
      this.newtonWeight = Math.max(
        this.minEquationWeight,
        minCurvature < Infinity
          ? Math.min(EQUATION_WEIGHT_RATIO * minCurvature, this.maxWeightGrowth * this.minEquationWeight)
          : 0,
      );
    }
    return this.isBound ? undefined : [this, this.newtonWeight];
  }

  addToRhs(rhs: DoubleDoubleVector, targetMu: number, isCorrector: boolean): void {
    const multiplierStep = isCorrector ? this.multiplierStep : 0;
    this.slackRhs = targetMu - this.slack * this.multiplier - this.slackStep * multiplierStep;
    this.violationRhs = targetMu - this.violation * this.remainingWeight + this.violationStep * multiplierStep;
    this.shift = this.primalResidual;
    if (this.degree) this.shift += this.slackRhs / this.multiplier;
    if (this.isSoft) this.shift -= this.violationRhs / this.remainingWeight;
    this.addRow(rhs, -this.newtonWeight, this.shift);
  }

  computeStep(step: DoubleDoubleVector): number {
    const multiplierStep = this.newtonWeight * this.evaluateRow(step, this.shift);
    this.multiplierStep = multiplierStep;
    if (!this.degree) return Infinity;
    this.slackStep = (this.slackRhs - this.slack * multiplierStep) / this.multiplier;
    const maxStepLength = Math.min(
      computeStepToZero(this.slack, this.slackStep),
      computeStepToZero(this.multiplier, multiplierStep),
    );
    if (!this.isSoft) return maxStepLength;
    this.violationStep = (this.violationRhs + this.violation * multiplierStep) / this.remainingWeight;
    return Math.min(
      maxStepLength,
      computeStepToZero(this.violation, this.violationStep),
      computeStepToZero(this.remainingWeight, -multiplierStep),
    );
  }

  computeGap(stepLength: number): number {
    const multiplierChange = stepLength * this.multiplierStep;
    return (
      (this.slack + stepLength * this.slackStep) * (this.multiplier + multiplierChange) +
      (this.violation + stepLength * this.violationStep) * (this.remainingWeight - multiplierChange)
    );
  }

  applyStep(stepLength: number): void {
    this.slack += stepLength * this.slackStep;
    this.violation += stepLength * this.violationStep;
    this.multiplier += stepLength * this.multiplierStep;
    this.remainingWeight -= stepLength * this.multiplierStep;
  }

  /**
   * Returns z on the face that the last direction, which must aim at a gap of 0, identifies: of two complementary values,
   * the one with the larger relative decrease vanishes (Tapia's indicator). An active bound is written to x.
   */
  roundToFace(x: Float64Array): number {
    const { multiplier, multiplierStep, indices } = this;
    if (this.degree && multiplierStep / multiplier < this.slackStep / this.slack) return 0;
    if (this.isSoft && -multiplierStep / this.remainingWeight < this.violationStep / this.violation)
      return this.weight as number;
    if (indices.length === 1 && indices[0] < x.length) x[indices[0]] = this.bound / this.values[0] + 0;
    return multiplier;
  }

  /** z, or 0 for an inequality whose slack exceeds it in units of Ax, and which is therefore inactive. */
  get activeMultiplier(): number {
    return this.slack / this.scale > Math.abs(this.multiplier) * this.scale ? 0 : this.multiplier;
  }
}
