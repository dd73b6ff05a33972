// A ball or a cone as s₀ ≥ ‖s₁‖, with the Nesterov-Todd scaling W. The formulas are those of Vandenberghe, "The CVXOPT
// linear and quadratic cone program solvers" (2010). J is diag(1, −1, …, −1), and ∘ is the Jordan product.

import { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl, SparseRow } from "../../linalg/double-double-ldl";
import { createRange } from "../../operators/linear-operator";
import { axpby, computeNorm, dot } from "../../runtime/js/vector";
import type { Block } from "../../runtime/kernels";
import type { Shape } from "../../sets/layout";
import { type Constraint, findPositiveRange } from "./constraint";

/**
 * sᵀz is kept above this fraction of s₀z₀, so that float64 resolves the distance of s and z from the boundary. At that
 * limit the cone is enlarged by the distance, which puts x on the true boundary.
 */
const MIN_RELATIVE_GAP = 1e-11;

/** √(vᵀJv). */
function computeConeNorm(v: Float64Array): number {
  const tailNorm = computeNorm(v, 1);
  return Math.sqrt(v[0] - tailNorm) * Math.sqrt(v[0] + tailNorm);
}

/** factor·Jv. */
const reflectVector = (v: Float64Array, factor: number): Float64Array =>
  v.map((entry, i) => (i ? -factor : factor) * entry);

/** The hyperbolic rotation that maps e₀ to w, or to Jw if `sign` is −1, applied to factor·v. */
function rotateVector(w: Float64Array, sign: number, factor: number, v: Float64Array): Float64Array {
  const tailProduct = sign * dot(w, v, 1);
  const coefficient = sign * (v[0] + tailProduct / (1 + w[0]));
  return v.map((entry, i) => factor * (i ? entry + coefficient * w[i] : w[0] * entry + tailProduct));
}

function computeStepToBoundary(v: Float64Array, step: Float64Array): number {
  const norm = computeConeNorm(v);
  const unitVector = v.map((entry) => entry / norm);
  const rotatedStep = rotateVector(unitVector, -1, 1 / norm, step);
  return 1 / Math.max(0, computeNorm(rotatedStep, 1) - rotatedStep[0]);
}

export class ConeConstraint implements Constraint {
  readonly degree = 1;
  /** True for a ball. A cone's term has a negative diagonal entry, so it is added to the matrix whole. */
  readonly isDiagonalPlusRankOne: boolean;
  readonly indices: Int32Array;
  /** s[i] = offsets[i] + coefficients[i]·x[variables[i]]. A ball's first coefficient is 0. */
  private readonly variables: Int32Array;
  private readonly coefficients: Float64Array;
  private readonly offsets: Float64Array;
  private readonly slack: Float64Array;
  private readonly multiplier: Float64Array;
  private readonly slackStep: Float64Array;
  private readonly multiplierStep: Float64Array;
  private readonly primalResidual: Float64Array;
  /** Δz = multiplierShift − W⁻²Δs. */
  private readonly multiplierShift: Float64Array;
  /** W² = η²(2wwᵀ − J), and W⁻² = 2uuᵀ − J/η² with u = Jw/η. */
  private eta = 1;
  private readonly w: Float64Array;
  private readonly u: Float64Array;
  private scale = 0;

  constructor({ shape, start, end, parameter }: Block<Shape>, center: Float64Array) {
    const isBall = shape.secondOrder === "ball";
    this.isDiagonalPlusRankOne = isBall;
    this.indices = createRange(start, end);
    this.variables = isBall ? Int32Array.from([start, ...this.indices]) : this.indices;
    const createVector = (): Float64Array => new Float64Array(this.variables.length);
    this.coefficients = createVector().map((_, i) => (i ? 1 : isBall ? 0 : parameter));
    this.offsets = createVector().map((_, i) => (isBall ? (i ? -center[this.variables[i]] : parameter) : 0));
    [this.slack, this.multiplier, this.slackStep, this.multiplierStep] = Array.from({ length: 4 }, createVector);
    [this.primalResidual, this.multiplierShift, this.w, this.u] = Array.from({ length: 4 }, createVector);
  }

  /** Returns constant + coefficients∘x. */
  private evaluateRows({ high, low }: DoubleDoubleVector, constant: Float64Array): DoubleDoubleVector {
    const rows = new DoubleDoubleVector(constant.length);
    rows.high.set(constant);
    for (const [i, j] of this.variables.entries()) rows.addProduct(i, this.coefficients[i], 0, high[j], low[j]);
    return rows;
  }

  private get minGap(): number {
    return MIN_RELATIVE_GAP * this.slack[0] * this.multiplier[0];
  }

  getScaleRange(columnNorms: Float64Array): [min: number, max: number] {
    return findPositiveRange(Array.from(this.variables, (j, i) => this.coefficients[i] / columnNorms[j]));
  }

  computeViolation(x: DoubleDoubleVector): number {
    const rows = this.evaluateRows(x, this.offsets).high;
    return Math.max(0, computeNorm(rows, 1) - rows[0]);
  }

  initialize(x: DoubleDoubleVector, columnNorms: Float64Array, distance: number, mu: number): void {
    const { slack } = this;
    this.scale = this.getScaleRange(columnNorms)[1];
    this.slackStep.fill(0);
    this.multiplierStep.fill(0);
    slack.set(this.evaluateRows(x, this.offsets).high);
    slack[0] = 2 * computeNorm(slack) + distance * this.scale;
    this.multiplier.set(reflectVector(slack, mu / computeConeNorm(slack) ** 2));
  }

  linearize(x: DoubleDoubleVector, gradient: DoubleDoubleVector): number {
    const { slack, multiplier, primalResidual, w } = this;
    const rows = this.evaluateRows(x, this.offsets);
    for (const [i, j] of this.variables.entries()) {
      gradient.addProduct(j, -this.coefficients[i], 0, multiplier[i], 0);
      const slackEntry = i === 0 && this.computeGap(0) === 0 ? computeNorm(slack, 1) : slack[i];
      primalResidual[i] = slackEntry - rows.high[i] - rows.low[i];
    }
    const [slackNorm, multiplierNorm] = [computeConeNorm(slack), computeConeNorm(multiplier)];
    const normalizer = Math.sqrt(2 + (2 * dot(slack, multiplier)) / slackNorm / multiplierNorm);
    axpby(w, 1 / slackNorm / normalizer, slack, -1 / multiplierNorm / normalizer, multiplier);
    w[0] = Math.hypot(1, computeNorm(w, 1));
    this.eta = Math.sqrt(slackNorm / multiplierNorm);
    this.u.set(reflectVector(w, 1 / this.eta));
    return Math.max(0, computeNorm(primalResidual) - 8 * Number.EPSILON * slack[0]) / this.scale;
  }

  addToMatrix(factors: DoubleDoubleLdl): void {
    const { variables, coefficients, u } = this;
    for (const [i, j] of variables.entries()) {
      factors.addEntry(j, j, (i ? 1 : -1) * coefficients[i] ** 2, this.eta ** -2);
      for (let k = 0; k <= i && !this.isDiagonalPlusRankOne; k++)
        factors.addEntry(j, variables[k], 2 * coefficients[i] * u[i], coefficients[k] * u[k]);
    }
  }

  getRankOneTerm(): [g: SparseRow, weight: number] | undefined {
    return this.isDiagonalPlusRankOne ? [{ indices: this.indices, values: this.u.subarray(1) }, 2] : undefined;
  }

  /** Returns `multiplierShift` − W⁻²·slackStep. */
  private computeMultiplierStep({ high, low }: DoubleDoubleVector): DoubleDoubleVector {
    const { u } = this;
    const [product, result] = [new DoubleDoubleVector(1), new DoubleDoubleVector(u.length)];
    result.high.set(this.multiplierShift);
    for (let i = 0; i < u.length; i++) product.addProduct(0, u[i], 0, high[i], low[i]);
    for (let i = 0; i < u.length; i++) {
      result.addProduct(i, -2 * u[i], 0, product.high[0], product.low[0]);
      result.addProduct(i, (i ? -1 : 1) * this.eta ** -2, 0, high[i], low[i]);
    }
    return result;
  }

  /** W⁻¹·y, where λ∘y = (W⁻¹Δs)∘(WΔz) and λ = Wz. */
  private computeSecondOrderTerm(): Float64Array {
    const { w, eta } = this;
    const lambda = rotateVector(w, 1, eta, this.multiplier);
    const [a, b] = [rotateVector(w, -1, 1 / eta, this.slackStep), rotateVector(w, 1, eta, this.multiplierStep)];
    const product = a.map((entry, i) => (i ? a[0] * b[i] + entry * b[0] : dot(a, b)));
    const head =
      dot(reflectVector(lambda, 1), product) / computeConeNorm(this.slack) / computeConeNorm(this.multiplier);
    const y = product.map((entry, i) => (i ? (entry - head * lambda[i]) / lambda[0] : head));
    return rotateVector(w, -1, 1 / eta, y);
  }

  addToRhs(rhs: DoubleDoubleVector, targetMu: number, isCorrector: boolean): void {
    const { slack, multiplierShift } = this;
    const target = reflectVector(slack, Math.max(targetMu, this.minGap) / computeConeNorm(slack) ** 2);
    if (isCorrector) axpby(target, 1, target, -1, this.computeSecondOrderTerm());
    axpby(multiplierShift, 1, target, -1, this.multiplier);
    const constantStep = new DoubleDoubleVector(slack.length);
    constantStep.high.set(this.primalResidual.map((entry) => -entry));
    const { high, low } = this.computeMultiplierStep(constantStep);
    for (const [i, j] of this.variables.entries()) rhs.addProduct(j, this.coefficients[i], 0, high[i], low[i]);
  }

  computeStep(step: DoubleDoubleVector): number {
    const negatedResidual = this.primalResidual.map((entry) => -entry);
    const slackStep = this.evaluateRows(step, negatedResidual);
    this.slackStep.set(slackStep.high);
    this.multiplierStep.set(this.computeMultiplierStep(slackStep).high);
    return Math.min(
      computeStepToBoundary(this.slack, this.slackStep),
      computeStepToBoundary(this.multiplier, this.multiplierStep),
    );
  }

  computeGap(stepLength: number): number {
    const { slack, multiplier, slackStep, multiplierStep } = this;
    let gap = 0;
    for (let i = 0; i < slack.length; i++)
      gap += (slack[i] + stepLength * slackStep[i]) * (multiplier[i] + stepLength * multiplierStep[i]);
    return gap > 4 * this.minGap ? gap : 0;
  }

  /** If the constraint is active, scales x onto its boundary, where the set's own tests recognise it as active. */
  roundToBoundary(x: Float64Array): void {
    const { variables, offsets } = this;
    const rows = offsets.map((offset, i) => offset + this.coefficients[i] * x[variables[i]]);
    const factor = rows[0] / computeNorm(rows, 1);
    if (this.computeGap(0) > 0 || !(Math.abs(factor - 1) < MIN_RELATIVE_GAP)) return;
    for (let i = 1; i < rows.length; i++) x[variables[i]] += (factor - 1) * rows[i];
  }

  applyStep(stepLength: number): void {
    axpby(this.slack, 1, this.slack, stepLength, this.slackStep);
    axpby(this.multiplier, 1, this.multiplier, stepLength, this.multiplierStep);
  }
}
