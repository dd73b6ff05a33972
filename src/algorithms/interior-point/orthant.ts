// The barrier of bounds. A constraint's multiplier is treated as a bounded variable, whose dual variable is the
// constraint's slack.

import { allocateInt32, allocateVectors } from "../../runtime/arrays";
import { type Barrier, type CorrectorTarget, computeRangeGap } from "./barrier";

export class OrthantBarrier implements Barrier {
  readonly degree: number;
  /** For each bound: its variable's index, its sign (1 for lower, −1 for upper) and its value. */
  readonly variableIndices: Int32Array;
  readonly signs: Int8Array;
  readonly bounds: Float64Array;
  readonly slacks: Float64Array;
  readonly duals: Float64Array;
  readonly slackChanges: Float64Array;
  readonly dualChanges: Float64Array;
  /** The number of bounds on primal variables. The slacks of the remaining bounds take the dual step length. */
  private readonly primalBoundCount: number;

  constructor(lower: Float64Array, upper: Float64Array, firstDualIndex: number) {
    const [variableIndices, signs] = [allocateInt32(2 * lower.length), new Int8Array(2 * lower.length)];
    let [boundCount, primalBoundCount] = [0, 0];
    for (let k = 0; k < variableIndices.length; k++) {
      const i = k >> 1;
      if (!(lower[i] < upper[i] && Number.isFinite(k & 1 ? upper[i] : lower[i]))) continue;
      variableIndices[boundCount] = i;
      signs[boundCount++] = k & 1 ? -1 : 1;
      if (i < firstDualIndex) primalBoundCount = boundCount;
    }
    [this.degree, this.primalBoundCount, this.variableIndices, this.signs] = [
      boundCount,
      primalBoundCount,
      variableIndices.subarray(0, boundCount),
      signs,
    ];
    [this.bounds, this.slacks, this.duals, this.slackChanges, this.dualChanges] = allocateVectors(5, boundCount);
    for (let k = 0; k < boundCount; k++) this.bounds[k] = (signs[k] < 0 ? upper : lower)[variableIndices[k]];
  }

  /** The signed distance from x to bound k, positive if the bound is satisfied. */
  computeSlack(x: Float64Array, k: number): number {
    return this.signs[k] * (x[this.variableIndices[k]] - this.bounds[k]);
  }

  addHessian(shift: Float64Array): void {
    const { variableIndices, slacks, duals } = this;
    for (let k = 0; k < variableIndices.length; k++) shift[variableIndices[k]] += duals[k] / slacks[k];
  }

  /** Also sets `slackChanges` and `dualChanges` to their values for a zero step of x. */
  addToRhs(
    x: Float64Array,
    rhs: Float64Array,
    { targetMu, secondOrderWeight, residualFraction }: CorrectorTarget,
  ): void {
    const { variableIndices, signs, bounds, slacks, duals, slackChanges, dualChanges } = this;
    for (let k = 0; k < variableIndices.length; k++) {
      const i = variableIndices[k];
      const sign = signs[k];
      const dual = duals[k];
      const slackResidual = residualFraction * (sign * (x[i] - bounds[k]) - slacks[k]);
      const targetProduct =
        secondOrderWeight > 0 ? targetMu - secondOrderWeight * slackChanges[k] * dualChanges[k] : targetMu;
      const dualChange = (targetProduct - dual * slackResidual) / slacks[k] - dual;
      slackChanges[k] = slackResidual;
      dualChanges[k] = dualChange;
      rhs[i] -= sign * (dualChange + residualFraction * dual);
    }
  }

  recoverDirection(step: Float64Array, inverseStepLimits: number[]): void {
    const { variableIndices, signs, slacks, duals, slackChanges, dualChanges } = this;
    for (let side = 0; side < 2; side++) {
      let slackLimit = inverseStepLimits[side];
      let dualLimit = inverseStepLimits[1 - side];
      for (
        let k = side * this.primalBoundCount, end = side ? variableIndices.length : this.primalBoundCount;
        k < end;
        k++
      ) {
        const signedStep = signs[k] * step[variableIndices[k]];
        const t = slacks[k];
        const s = duals[k];
        const slackChange = slackChanges[k] + signedStep;
        const dualChange = dualChanges[k] - (s / t) * signedStep;
        slackChanges[k] = slackChange;
        dualChanges[k] = dualChange;
        if (-slackChange > slackLimit * t) slackLimit = -slackChange / t;
        if (-dualChange > dualLimit * s) dualLimit = -dualChange / s;
      }
      inverseStepLimits[side] = slackLimit;
      inverseStepLimits[1 - side] = dualLimit;
    }
  }

  computeGapAfterStep(primalStepLength: number, dualStepLength: number, applyStep: boolean): number {
    return (
      computeRangeGap(this, 0, this.primalBoundCount, primalStepLength, dualStepLength, applyStep) +
      computeRangeGap(this, this.primalBoundCount, this.degree, dualStepLength, primalStepLength, applyStep)
    );
  }

  /**
   * Tapia's indicator, which is scale-invariant: a bound is likely active if its slack decreases faster than its dual
   * variable.
   */
  isLikelyActive(k: number): boolean {
    return this.slackChanges[k] / this.slacks[k] < this.dualChanges[k] / this.duals[k] - 0.5;
  }
}
