// The barrier of second-order cones, with Nesterov and Todd's scaling W (1998), for which W·s = W⁻¹·t = λ. H = W⁻² is
// diagonal plus rank two (Domahidi, Chu and Boyd, 2013), so a large cone adds two unknowns to the system instead of a
// dense block. A ball is a cone whose first slack is its radius.

import type { Face } from "../../kkt/face";
import { allocateVectors } from "../../runtime/arrays";
import { computeNorm, dot } from "../../runtime/js/vector";
import type { Block } from "../../runtime/kernels";
import type { Layout } from "../../sets/layout";
import { type Barrier, type CorrectorTarget, computeRangeGap } from "./barrier";

interface Cone extends Omit<Block, "shape"> {
  /** In the concatenated vectors of all cones, the head is at `headIndex` and the tail is (headIndex, endIndex). */
  headIndex: number;
  endIndex: number;
  /** Entry k corresponds to variable k + `variableOffset`. */
  variableOffset: number;
  /** The head is `slope` times its variable; 0 for a ball. */
  slope: number;
  eta: number;
}

/** √(head² − ‖tail‖²). */
function computeLorentzNorm(v: Float64Array, { headIndex, endIndex }: Cone): number {
  const tailNorm = computeNorm(v, headIndex + 1, endIndex);
  return Math.sqrt((v[headIndex] - tailNorm) * (v[headIndex] + tailNorm));
}

/** The reciprocal of the maximum step length along `change` that keeps v in the cone. */
function computeInverseStepLimit(v: Float64Array, change: Float64Array, cone: Cone): number {
  const { headIndex, endIndex } = cone;
  const lorentzNorm = computeLorentzNorm(v, cone);
  const innerProduct = (v[headIndex] * change[headIndex] - dot(v, change, headIndex + 1, endIndex)) / lorentzNorm;
  const factor = (innerProduct + change[headIndex]) / (v[headIndex] + lorentzNorm);
  let sumOfSquares = 0;
  for (let k = headIndex + 1; k < endIndex; k++) sumOfSquares += (change[k] - factor * v[k]) ** 2;
  return (Math.sqrt(sumOfSquares) - innerProduct) / lorentzNorm;
}

export class ConeBarrier implements Barrier {
  readonly degree: number;
  readonly cones: Cone[] = [];
  readonly slacks: Float64Array;
  readonly duals: Float64Array;
  readonly slackChanges: Float64Array;
  readonly dualChanges: Float64Array;
  /** W is η times the hyperbolic rotation that maps (1, 0) to `scalingPoint`. */
  private readonly scalingPoint: Float64Array;
  private readonly lambda: Float64Array;
  /** Slack k is coefficients[k]·x[k + variableOffset] + constants[k]. */
  private readonly coefficients: Float64Array;
  private readonly constants: Float64Array;
  private readonly scratch: Float64Array;

  constructor(
    private readonly layout: Layout,
    private readonly scales: Float64Array,
    private readonly face: Face,
  ) {
    let entryCount = 0;
    for (const { shape, start, end, parameter } of layout.blocks) {
      if (!shape.secondOrder) continue;
      const slope = shape.secondOrder === "ball" ? 0 : parameter;
      const endIndex = entryCount + end - start + Number(slope === 0);
      this.cones.push({
        start,
        end,
        parameter,
        headIndex: entryCount,
        endIndex,
        variableOffset: end - endIndex,
        slope,
        eta: Number.NaN,
      });
      entryCount = endIndex;
    }
    this.degree = this.cones.length;
    [this.slacks, this.duals, this.slackChanges, this.dualChanges] = allocateVectors(4, entryCount);
    [this.scalingPoint, this.lambda, this.coefficients, this.constants, this.scratch] = allocateVectors(5, entryCount);
    for (const { start, end, headIndex, endIndex, variableOffset, slope, parameter } of this.cones) {
      let logScaleSum = 0;
      for (let j = start; j < end; j++) logScaleSum += Math.log(scales[j]);
      // The cone's slacks are scaled by the geometric mean of its variables' scales.
      const scaleFactor = Math.exp(logScaleSum / (end - start));
      if (slope) this.coefficients[headIndex] = (slope * scales[headIndex + variableOffset]) / scaleFactor;
      else this.constants[headIndex] = parameter / scaleFactor;
      for (let k = headIndex + 1; k < endIndex; k++) {
        this.coefficients[k] = scales[k + variableOffset] / scaleFactor;
        this.constants[k] = slope ? 0 : -layout.data[k + variableOffset] / scaleFactor;
      }
    }
  }

  /** out ← E·x + e. */
  computeSlacks(x: Float64Array, out: Float64Array): void {
    const { coefficients, constants } = this;
    for (const { headIndex, endIndex, variableOffset, slope } of this.cones) {
      out[headIndex] = constants[headIndex];
      for (let k = slope ? headIndex : headIndex + 1; k < endIndex; k++)
        out[k] = coefficients[k] * x[k + variableOffset] + constants[k];
    }
  }

  /** out ← W·v if `sign` is 1, or W⁻¹·v if it is −1. `out` may alias `v`. */
  private applyScaling({ headIndex, endIndex, eta }: Cone, sign: number, v: Float64Array, out: Float64Array): void {
    const { scalingPoint } = this;
    const factor = sign > 0 ? eta : 1 / eta;
    const innerProduct = sign * dot(scalingPoint, v, headIndex + 1, endIndex);
    const tailCoefficient = sign * (v[headIndex] + innerProduct / (1 + scalingPoint[headIndex]));
    out[headIndex] = factor * (scalingPoint[headIndex] * v[headIndex] + innerProduct);
    for (let k = headIndex + 1; k < endIndex; k++) out[k] = factor * (v[k] + tailCoefficient * scalingPoint[k]);
  }

  addHessian(shift: Float64Array): void {
    const { slacks, duals, scalingPoint, coefficients, scales } = this;
    const { normal, rankOneCorrection } = this.face;
    for (const cone of this.cones) {
      const { headIndex, endIndex, variableOffset, slope } = cone;
      const [t, s] = [computeLorentzNorm(slacks, cone), computeLorentzNorm(duals, cone)];
      const normalizer = Math.sqrt(2 + (2 * dot(slacks, duals, headIndex, endIndex)) / t / s);
      for (let k = headIndex + 1; k < endIndex; k++) scalingPoint[k] = (slacks[k] / t - duals[k] / s) / normalizer;
      const tailSquaredNorm = dot(scalingPoint, scalingPoint, headIndex + 1, endIndex);
      scalingPoint[headIndex] = Math.sqrt(1 + tailSquaredNorm);
      cone.eta = Math.sqrt(t / s);
      this.applyScaling(cone, 1, duals, this.lambda);
      const pointSquaredNorm = 1 + 2 * tailSquaredNorm;
      const headCoefficient = Math.sqrt(pointSquaredNorm - 0.5 / pointSquaredNorm);
      const updateCoefficient = slope ? (2 * scalingPoint[headIndex]) / headCoefficient : Math.SQRT2;
      const downdateCoefficient = slope
        ? Math.sqrt((2 * (2 + 1 / pointSquaredNorm)) / (2 * pointSquaredNorm - 1 / pointSquaredNorm))
        : 0;
      for (let k = slope ? headIndex : headIndex + 1; k < endIndex; k++) {
        const weight = coefficients[k] / cone.eta;
        const j = k + variableOffset;
        shift[j] += weight * weight * (k === headIndex ? 0.5 / pointSquaredNorm : 1);
        normal[j] = ((k === headIndex ? headCoefficient : -updateCoefficient * scalingPoint[k]) * weight) / scales[j];
        rankOneCorrection[j] = k === headIndex ? 0 : (downdateCoefficient * scalingPoint[k] * weight) / scales[j];
      }
    }
  }

  /** out ← out − H·v. */
  private subtractHessianProduct({ headIndex, endIndex, eta }: Cone, v: Float64Array, out: Float64Array): void {
    const { scalingPoint } = this;
    const weight = 1 / (eta * eta);
    const innerProduct = 2 * (scalingPoint[headIndex] * v[headIndex] - dot(scalingPoint, v, headIndex + 1, endIndex));
    out[headIndex] -= weight * (innerProduct * scalingPoint[headIndex] - v[headIndex]);
    for (let k = headIndex + 1; k < endIndex; k++) out[k] -= weight * (v[k] - innerProduct * scalingPoint[k]);
  }

  /** dualChanges ← the corrector's new dual variables for Δt = 0. Overwrites `slackChanges`. */
  private computeCorrectorDuals(cone: Cone, { targetMu, secondOrderWeight }: CorrectorTarget): void {
    const { slackChanges: a, dualChanges: b, lambda } = this;
    const { headIndex, endIndex } = cone;
    this.applyScaling(cone, -1, a, a);
    this.applyScaling(cone, 1, b, b);
    const headTarget = targetMu - secondOrderWeight * dot(a, b, headIndex, endIndex);
    for (let k = headIndex + 1; k < endIndex; k++)
      b[k] = -secondOrderWeight * (a[headIndex] * b[k] + b[headIndex] * a[k]);
    // Division by λ in the Jordan algebra.
    b[headIndex] =
      (lambda[headIndex] * headTarget - dot(lambda, b, headIndex + 1, endIndex)) /
      computeLorentzNorm(lambda, cone) ** 2;
    for (let k = headIndex + 1; k < endIndex; k++) b[k] = (b[k] - b[headIndex] * lambda[k]) / lambda[headIndex];
    this.applyScaling(cone, -1, b, b);
  }

  /** Also sets `slackChanges` and `dualChanges` to their values for a zero step of x. */
  addToRhs(x: Float64Array, rhs: Float64Array, target: CorrectorTarget): void {
    const { slacks, duals, slackChanges, dualChanges, coefficients, constants } = this;
    const { residualFraction } = target;
    if (target.secondOrderWeight === 0) dualChanges.fill(0);
    for (const cone of this.cones) {
      const { headIndex, endIndex, variableOffset, slope } = cone;
      if (target.secondOrderWeight > 0) this.computeCorrectorDuals(cone, target);
      for (let k = headIndex; k < endIndex; k++) {
        slackChanges[k] =
          residualFraction *
          ((k > headIndex || slope ? coefficients[k] * x[k + variableOffset] : 0) + constants[k] - slacks[k]);
        dualChanges[k] -= duals[k];
      }
      this.subtractHessianProduct(cone, slackChanges, dualChanges);
      for (let k = slope ? headIndex : headIndex + 1; k < endIndex; k++)
        rhs[k + variableOffset] -= coefficients[k] * (dualChanges[k] + residualFraction * duals[k]);
    }
  }

  recoverDirection(step: Float64Array, inverseStepLimits: number[]): void {
    const { slacks, duals, slackChanges, dualChanges, coefficients, scratch } = this;
    for (const cone of this.cones) {
      const { headIndex, endIndex, variableOffset, slope } = cone;
      for (let k = headIndex; k < endIndex; k++)
        slackChanges[k] += scratch[k] = k > headIndex || slope ? coefficients[k] * step[k + variableOffset] : 0;
      this.subtractHessianProduct(cone, scratch, dualChanges);
      inverseStepLimits[0] = Math.max(inverseStepLimits[0], computeInverseStepLimit(slacks, slackChanges, cone));
      inverseStepLimits[1] = Math.max(inverseStepLimits[1], computeInverseStepLimit(duals, dualChanges, cone));
    }
  }

  computeGapAfterStep(primalStepLength: number, dualStepLength: number, applyStep: boolean): number {
    return computeRangeGap(this, 0, this.slacks.length, primalStepLength, dualStepLength, applyStep);
  }

  /** Adds the penalty ½‖E·x + e‖² of each cone to the system. */
  addQuadraticPenalties(x: Float64Array, shift: Float64Array, rhs: Float64Array): void {
    const { coefficients, scratch } = this;
    this.computeSlacks(x, scratch);
    for (const { headIndex, endIndex, variableOffset, slope } of this.cones)
      for (let k = slope ? headIndex : headIndex + 1; k < endIndex; k++) {
        shift[k + variableOffset] += coefficients[k] ** 2;
        rhs[k + variableOffset] += coefficients[k] * scratch[k];
      }
  }

  /**
   * Moves the unscaled x to the boundary or apex of each cone that appears active. Tapia's indicator is applied to the
   * eigenvalues head ∓ ‖tail‖ of t and s, which are complementary in pairs. Returns a hash of the cones' states.
   */
  estimateActiveFace(x: Float64Array): number {
    const { slacks, duals, slackChanges, dualChanges, layout } = this;
    const computeRelativeChange = (
      v: Float64Array,
      change: Float64Array,
      { headIndex, endIndex }: Cone,
      sign: number,
    ): number => {
      const tailNorm = computeNorm(v, headIndex + 1, endIndex);
      return (
        (change[headIndex] + sign * (tailNorm && dot(v, change, headIndex + 1, endIndex) / tailNorm)) /
        (v[headIndex] + sign * tailNorm)
      );
    };
    let stateHash = 0;
    for (const cone of this.cones) {
      const { start, end, slope, parameter } = cone;
      const isLikelyActive = (sign: number): boolean =>
        computeRelativeChange(slacks, slackChanges, cone, sign) <
        computeRelativeChange(duals, dualChanges, cone, -sign) - 0.5;
      if (!isLikelyActive(-1)) continue;
      const isApex = slope > 0 && isLikelyActive(1);
      stateHash += (start + 1) * (isApex ? 2 : 1);
      if (isApex) x.fill(0, start, end);
      else if (slope) x[start] = computeNorm(x, start + 1, end) / slope;
      else {
        for (let j = start; j < end; j++) x[j] -= layout.data[j];
        const radialScale = parameter / (computeNorm(x, start, end) || 1);
        for (let j = start; j < end; j++) x[j] = layout.data[j] + radialScale * x[j];
      }
    }
    return stateHash;
  }
}
