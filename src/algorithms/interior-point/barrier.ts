/**
 * A direction targets t∘s = targetMu − secondOrderWeight·Δt∘Δs, where Δt and Δs are from the previous direction. A full
 * step removes `residualFraction` of the residuals.
 */
export interface CorrectorTarget {
  targetMu: number;
  secondOrderWeight: number;
  residualFraction: number;
}

/**
 * Constraints E·x + e = t, with a slack t in a cone and a dual variable s in the dual cone. The Newton equations for F
 * = Eᵀs and t∘s = μ reduce to (A + Eᵀ·H·E)·step = −rhs. All vectors are in the scaled variables.
 */
export interface Barrier {
  /** The barrier degree: μ = ⟨t, s⟩/degree. */
  readonly degree: number;
  readonly slacks: Float64Array;
  readonly duals: Float64Array;
  readonly slackChanges: Float64Array;
  readonly dualChanges: Float64Array;
  /** Adds Eᵀ·H·E to the system. */
  addHessian(shift: Float64Array): void;
  /** Subtracts from `rhs` the contribution of the dual variables for a zero step of x. */
  addToRhs(x: Float64Array, rhs: Float64Array, target: CorrectorTarget): void;
  /**
   * Computes Δt and Δs from the `step` of x. Raises `inverseStepLimits` to the reciprocals of the maximum primal and
   * dual step lengths.
   */
  recoverDirection(step: Float64Array, inverseStepLimits: number[]): void;
  /** ⟨t, s⟩ after a step with these lengths. If `applyStep` is set, t and s are updated. */
  computeGapAfterStep(primalStepLength: number, dualStepLength: number, applyStep: boolean): number;
}

/** Σ tₖ·sₖ over k in [from, to) after a step with these lengths. If `applyStep` is set, t and s are updated. */
export function computeRangeGap(
  barrier: Barrier,
  from: number,
  to: number,
  slackStepLength: number,
  dualStepLength: number,
  applyStep: boolean,
): number {
  const { slacks, duals, slackChanges, dualChanges } = barrier;
  let sum = 0;
  for (let k = from; k < to; k++) {
    const slack = slacks[k] + slackStepLength * slackChanges[k];
    const dual = duals[k] + dualStepLength * dualChanges[k];
    sum += slack * dual;
    if (!applyStep) continue;
    slacks[k] = slack;
    duals[k] = dual;
  }
  return sum;
}
