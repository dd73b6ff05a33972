// Upper bounds on ‖x − x*‖ for an operator that is strongly pseudomonotone with modulus γ. Theorems and inequalities
// are numbered as in Kha and Khanh; docs/methods.md derives the extensions.

import { computeCompensatedProduct } from "../operators/compensated-product";
import type { Measurements } from "../problem/measurements";
import type { ProblemContext } from "../problem/problem-context";
import type { Iterate } from "../problem/solve-context";
import { IterateSum } from "../runtime/codes";
import { computeNorm } from "../runtime/js/vector";
import { isInSafeRange } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import type { FiniteDifferenceScale } from "./finite-difference-scale";

const { EPSILON } = Number;

/** A bound above this fraction of ‖x‖ dominates a callback's rounding error, for condition numbers up to about 1e12. */
const CONFIRMATION_THRESHOLD = 1e-3;

export class ErrorBounds {
  /** The error bound of the current iterate. */
  value = Infinity;
  /** The rounding error term of the bound, at the last call of `refineBound`. */
  roundingTerm = 0;
  /** Whether the iterates have contradicted the modulus. */
  isModulusContradicted = false;
  /** An upper bound on ‖|A|‖, or a callback's recent secant slope. */
  private lipschitzEstimate = 0;
  /**
   * A callback's slope from the last finite difference. The steps alone may all lie in directions where F is nearly
   * constant.
   */
  private finiteDifferenceLipschitz = 0;
  /** The relative rounding errors of F and of a projection, and the absolute error due to a ball's centre. */
  private readonly evaluationError: number;
  private readonly projectionError: number;
  private readonly centerError: number;
  /** ‖F‖ and its rounding error, at the current iterate. */
  private operatorNorm = 0;
  private operatorError = 0;

  constructor(
    private readonly context: ProblemContext,
    readonly modulus: number,
    private readonly scaleEstimator: FiniteDifferenceScale | undefined,
  ) {
    const { jacobian, scales, layout } = context.formulation;
    if (jacobian) this.lipschitzEstimate = scales.reduce((minScale, scale) => Math.min(minScale, scale)) ** -2;
    this.evaluationError = ((jacobian?.maxTermCount ?? context.size) + 4) * (EPSILON / 2);
    const blockSizes = [
      ...layout.blocks.map(({ start, end }) => end - start),
      ...layout.callbacks.map(({ x }) => x.length),
    ];
    this.projectionError = blockSizes.reduce(
      (maxError, size) => Math.max(maxError, 2 * (size + 8) * EPSILON),
      layout.piecewisePenalty ? EPSILON : 0,
    );
    this.centerError = 2 * EPSILON * computeNorm(layout.data);
  }

  /** Updates `lipschitzEstimate` with `secant`, a callback's ‖ΔF‖/‖Δx‖ over the last step. */
  recordSecant(secant: number): void {
    if (secant < Infinity)
      this.lipschitzEstimate = Math.max(secant, this.lipschitzEstimate / 2, this.finiteDifferenceLipschitz);
  }

  /** A bound on the distance from x to the boundary point whose normal is used in v. */
  private estimateDisplacement(measurements: Measurements): number {
    return this.projectionError * measurements[IterateSum.Point] + this.centerError;
  }

  /** The same bound from the measured distances, where the shapes provide them. The worst case is about n times as large. */
  private measureDisplacement({ x }: Iterate, measurements: Measurements): number {
    const { layout, set } = this.context;
    const worstCase = this.estimateDisplacement(measurements);
    if (layout.callbacks.length > 0 || layout.piecewisePenalty) return worstCase;
    let distanceSum = 0;
    for (const block of layout.blocks)
      distanceSum += block.shape.computeBoundaryDistance?.(block, x, set.arrays) || Infinity;
    return Math.min(distanceSum, worstCase);
  }

  /** A bound on the error in v, given the bound `error` on the error in F. */
  private estimateResidualError(
    measurements: Measurements,
    error = this.evaluationError * this.lipschitzEstimate * measurements[IterateSum.Point],
    displacement = this.estimateDisplacement(measurements),
  ): number {
    // Cancellation at a variable's bound is exact, but subtracting a block's normal may round v to 0.
    const cancellationError =
      (this.projectionError + 4 * EPSILON) *
      measurements[this.projectionError > 0 ? IterateSum.Value : IterateSum.FreeValue];
    return error + this.lipschitzEstimate * displacement + cancellationError;
  }

  private estimateRoundingTerm(
    measurements: Measurements,
    error?: number,
    displacement = this.estimateDisplacement(measurements),
  ): number {
    return (
      this.estimateResidualError(measurements, error, displacement) / this.modulus +
      displacement +
      2 * EPSILON * measurements[IterateSum.Point]
    );
  }

  /** Theorem 3.2 with the minimum-norm residual: ‖v‖/γ, which is at most Remark 3.3's ‖F‖/γ. */
  private computeResidualBound(measurements: Measurements): number {
    return (measurements[IterateSum.Residual] * (1 + (this.context.size + 4) * EPSILON)) / this.modulus;
  }

  private tightenBound(bound: number): void {
    if (bound < this.value && !this.isModulusContradicted) this.value = bound;
  }

  /** Computes the bound for a new iterate. If `isProjectionStep`, inequality (5) also propagates the previous bound. */
  updateBound(measurements: Measurements, isProjectionStep: boolean): void {
    const previousBound = this.value;
    this.checkModulus(measurements);
    this.value = Infinity;
    this.tightenBound(this.computeResidualBound(measurements) + this.estimateRoundingTerm(measurements));
    if (isProjectionStep) {
      const lambda = measurements[IterateSum.Stepsize];
      const contraction = Math.max(0, 1 - 2 * lambda * this.modulus) + EPSILON;
      const propagatedBound = Math.hypot(
        Math.sqrt(contraction) * previousBound,
        lambda * (this.operatorNorm + this.operatorError),
      );
      const roundingError =
        lambda * this.operatorError +
        this.estimateDisplacement(measurements) +
        2 * EPSILON * (measurements[IterateSum.Point] + measurements[IterateSum.Displacement]);
      this.tightenBound(propagatedBound * (1 + (this.context.size + 8) * EPSILON) + roundingError);
    }
    this.operatorNorm = measurements[IterateSum.Value];
    this.operatorError = this.estimateResidualError(measurements) + EPSILON * measurements[IterateSum.Value];
  }

  /**
   * Tests the modulus on the last step Δ. Strong pseudomonotonicity implies
   * max(0, ⟨F(x + Δ), Δ⟩) + max(0, −⟨F(x), Δ⟩) ≥ γ‖Δ‖².
   */
  checkModulus(measurements: Measurements): void {
    const stepNorm = measurements[IterateSum.Displacement];
    const growth =
      Math.max(0, measurements[IterateSum.ValueDotStep]) + Math.max(0, -measurements[IterateSum.OldValueDotStep]);
    const error =
      (this.operatorError + this.estimateResidualError(measurements)) * stepNorm +
      (this.operatorNorm + measurements[IterateSum.Value]) * this.evaluationError * stepNorm;
    // A shorter step is dominated by rounding error, which is unknown for a callback. The products must not underflow
    // either.
    const isStepSignificant =
      stepNorm > 1e-7 * measurements[IterateSum.Point] &&
      isInSafeRange(stepNorm * stepNorm) &&
      isInSafeRange(this.modulus * stepNorm * stepNorm);
    if (!(isStepSignificant && growth + error < (1 - 1e-6) * this.modulus * stepNorm * stepNorm)) return;
    this.isModulusContradicted = true;
    this.value = Infinity;
  }

  /** Whether `refineBound` could reduce the bound to `target` or less. */
  canReachTarget(measurements: Measurements, target: number): boolean {
    return this.computeResidualBound(measurements) + this.roundingTerm <= target;
  }

  /**
   * Whether F is a callback and the bound is below CONFIRMATION_THRESHOLD·‖x‖, so that it is valid only after
   * `refineBound`.
   */
  needsConfirmation(measurements: Measurements): boolean {
    return !this.context.formulation.jacobian && this.value < CONFIRMATION_THRESHOLD * measurements[IterateSum.Point];
  }

  /**
   * Increases a callback's bound by the rounding error of terms that finite differences detect and the steps did not.
   */
  private *addFiniteDifferenceError(
    scaleEstimator: FiniteDifferenceScale,
    point: Iterate,
    residualScale: Float64Array,
    measurements: Measurements,
  ): Task {
    const previousRoundingTerm = this.estimateRoundingTerm(measurements);
    const secondDirectionNorm = this.needsConfirmation(measurements)
      ? yield* scaleEstimator.estimateSecondDirectionNorm(point)
      : 0;
    const measuredLipschitz =
      Math.max(this.context.kernels.computeNorm(residualScale), secondDirectionNorm) / measurements[IterateSum.Point];
    this.finiteDifferenceLipschitz = measuredLipschitz < Infinity ? measuredLipschitz : 0;
    this.lipschitzEstimate = Math.max(this.lipschitzEstimate, this.finiteDifferenceLipschitz);
    this.value += this.estimateRoundingTerm(measurements) - previousRoundingTerm || 0;
  }

  /**
   * Refines the bound with the computed |A||x|, and, if it still exceeds `target`, with the product's measured error.
   */
  *refineBound(point: Iterate, measurements: Measurements, residualScale: Float64Array, target = Infinity): Task {
    const { x, g } = point;
    const { kernels, offset } = this.context;
    const { jacobian } = this.context.formulation;
    if (this.scaleEstimator)
      yield* this.addFiniteDifferenceError(this.scaleEstimator, point, residualScale, measurements);
    const worstCaseError = jacobian && this.evaluationError * kernels.computeNorm(residualScale);
    const displacement = jacobian && this.measureDisplacement(point, measurements);
    this.roundingTerm = this.estimateRoundingTerm(measurements, worstCaseError, displacement);
    if (
      jacobian?.visitEntries &&
      worstCaseError &&
      this.roundingTerm > target / 2 &&
      this.computeResidualBound(measurements) < target
    ) {
      const exact = yield* computeCompensatedProduct(jacobian, x, offset);
      // An error below EPSILON·|g[i]| is already in `estimateResidualError`, or changes no sign.
      const errors = exact.map((value, i) => Math.max(0, Math.abs(value - g[i]) - EPSILON * Math.abs(g[i])));
      const measuredError = 1.01 * computeNorm(errors) + 4 * this.evaluationError * worstCaseError;
      if (measuredError < worstCaseError)
        this.roundingTerm = this.estimateRoundingTerm(measurements, measuredError, displacement);
    }
    this.tightenBound(this.computeResidualBound(measurements) + this.roundingTerm);
  }

  /** Tightens the bound, given that ‖x − x*‖ ≤ `distance`. */
  recordDistanceBound(distance: number): void {
    this.tightenBound(distance * (1 + (this.context.size + 4) * EPSILON));
  }

  /**
   * Theorem 3.1 for λF, whose natural map is r = x − P(x − λ·F(x)): ‖x − x*‖ ≤ (L + 1/λ)‖r‖/γ. That needs strong
   * monotonicity. For a pseudomonotone F it bounds the error of the projected point instead, which adds ‖r‖.
   */
  applyLipschitzBound(
    { x, g }: Iterate,
    measurements: Measurements,
    lipschitz: number,
    isMonotone: boolean,
    scratch: Float64Array,
  ): void {
    const { kernels, set, ones } = this.context;
    const residualError = this.estimateResidualError(
      measurements,
      this.evaluationError * Math.max(this.lipschitzEstimate, lipschitz) * measurements[IterateSum.Point],
    );
    for (const lambda of [1, 1 / this.modulus, 1 / lipschitz]) {
      kernels.applyScaledStep(scratch, x, lambda, ones, g);
      set.applyProx(scratch, lambda, ones);
      set.project(scratch, scratch, true);
      const roundingError =
        (this.projectionError + 2 * EPSILON) *
          (measurements[IterateSum.Point] + lambda * measurements[IterateSum.Value]) +
        this.centerError;
      const naturalMapNorm =
        this.context.kernels.computeDistance(ones, x, scratch) + roundingError + lambda * residualError;
      this.recordDistanceBound(naturalMapNorm * ((lipschitz + 1 / lambda) / this.modulus + (isMonotone ? 0 : 1)));
    }
  }
}
