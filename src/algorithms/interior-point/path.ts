// Mehrotra's predictor-corrector method (1992), regularised by a proximal term at each iterate, as in PIQP (Schwan and
// others, 2023). It does not require symmetry. Each penalty breakpoint gets a multiplier between 0 and the slope
// increase there, which is eliminated before the system is solved.

import { createInteriorFace, type Face } from "../../kkt/face";
import type { FaceSolver } from "../../kkt/face-solver";
import { findIndices } from "../../operators/linear-operator";
import type { Iterate, SolveContext } from "../../problem/solve-context";
import { allocateFloat64, allocateMask, allocateVectors } from "../../runtime/arrays";
import { axpby, computeNorm } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";
import type { Barrier, CorrectorTarget } from "./barrier";
import { ConeBarrier } from "./cones";
import { OrthantBarrier } from "./orthant";

/**
 * The primal and dual proximal weights, which bound the pivots away from 0 and stop the multipliers of dependent
 * constraints from drifting. A weight is reduced while its proximal term exceeds MAX_PROXIMAL_GAP_FRACTION·⟨t, s⟩,
 * since μ would otherwise decrease faster than the residuals. See `findWeaklyRegularizedIndices` for the exceptions.
 */
const INITIAL_PROXIMAL_WEIGHTS = [1e-10, 1e-9];
const MIN_PROXIMAL_WEIGHT = 1e-22;
const MAX_PROXIMAL_GAP_FRACTION = 0.1;
const PROXIMAL_WEIGHT_DIVISOR = 10;

/**
 * A proximal weight w limits the step of x that rounding errors in Gᵀy cause to about ε·‖y‖/w. This value × ‖y‖/‖x‖
 * keeps that step well below ‖x‖. The same holds with x and y exchanged.
 */
const ROUNDING_PROXIMAL_WEIGHT = 1e-14;

const FRACTION_TO_BOUNDARY = 0.99;

/** The relative tolerance of the corrector's linear solve is relativeGap/100, clamped to these limits. */
const MAX_SOLVE_TOLERANCE = 1e-6;
const MIN_SOLVE_TOLERANCE = 1e-13;

/**
 * Returns the unknowns whose proximal weight only has to offset rounding errors, since no barrier of their own drives
 * them to infinity: those with two finite bounds, and variables without bounds outside cones. A larger weight blocks steps along eigenvectors with
 * smaller eigenvalues, as in a difference operator or collinear columns, and μ then vanishes far from the solution.
 */
function findWeaklyRegularizedIndices({ layout, size, primalCount }: SolveContext): Int32Array {
  if (size === primalCount) return new Int32Array(0);
  const { lower, upper, blocks } = layout;
  const isInCone = allocateMask(size);
  for (const { start, end, shape } of blocks) if (shape.secondOrder === "cone") isInCone.fill(1, start, end);
  const hasNoBounds = (i: number): boolean =>
    i < primalCount && !isInCone[i] && lower[i] === -Infinity && upper[i] === Infinity;
  return findIndices(size, (i) => upper[i] - lower[i] < Infinity || hasNoBounds(i));
}

export class CentralPath {
  /** The unscaled iterate. Only its x and g are maintained. */
  readonly point: Iterate;
  /** The last direction, unscaled. */
  readonly step: Float64Array;
  /** The mean of t∘s. */
  mu = 0;
  /** ⟨t, s⟩ / Σ|xᵢ·F(0)ᵢ|. */
  relativeGap = Infinity;
  /** The smaller of the last primal and dual step lengths. */
  stepLength = 1;
  proximalWeights = INITIAL_PROXIMAL_WEIGHTS;
  readonly orthant: OrthantBarrier;
  readonly cones: ConeBarrier;
  readonly face: Face;
  /**
   * x and F in the scaled variables, followed by the breakpoint multipliers. `shift`, `rhs` and `direction` use the
   * same ordering.
   */
  readonly x: Float64Array;
  readonly g: Float64Array;
  readonly shift: Float64Array;
  readonly rhs: Float64Array;
  readonly direction: Float64Array;
  private readonly degree: number;
  private readonly barriers: Barrier[];
  /** The index of each finite breakpoint in `layout.piecewisePenalty`. */
  private readonly breakpointIndices: Int32Array;
  private weaklyRegularizedIndices: Int32Array;
  private readonly reducedBuffer: Float64Array;
  /** Whether the primal and dual step lengths may differ, which is valid for an optimisation problem. */
  private readonly hasSeparateStepLengths: boolean;

  constructor(
    private readonly context: SolveContext,
    private readonly faceSolver: FaceSolver,
    isSymmetric: boolean,
  ) {
    const { size, layout, scales } = context;
    const { breakpointCount = 0, stride = 0, breakpoints = [], slopes = [] } = layout.piecewisePenalty ?? {};
    this.breakpointIndices = findIndices(breakpointCount * stride, (tableIndex) => breakpoints[tableIndex] < Infinity);
    const [lower, upper, ...workVectors] = allocateVectors(7, size + this.breakpointIndices.length);
    this.face = { ...createInteriorFace(size), isBarrier: true };
    for (let i = 0; i < size; i++) {
      lower[i] = layout.lower[i] / scales[i];
      upper[i] = layout.upper[i] / scales[i];
      this.face.fixed[i] = Number(lower[i] === upper[i]);
    }
    // A variable's breakpoint multipliers sum to the penalty's slope, and are all 0 at the penalty's minimum.
    for (const [k, tableIndex] of this.breakpointIndices.entries()) {
      const [leftSlope, rightSlope] = [
        slopes[tableIndex] * scales[tableIndex % stride],
        slopes[tableIndex + stride] * scales[tableIndex % stride],
      ];
      lower[size + k] = Math.min(0, leftSlope) - Math.min(0, rightSlope);
      upper[size + k] = Math.max(0, rightSlope) - Math.max(0, leftSlope);
    }
    for (const { start, end } of layout.blocks.filter(({ shape }) => shape.isSimplex)) {
      lower.fill(0, start, end);
      this.face.normal.fill(1, start, end);
    }
    this.orthant = new OrthantBarrier(lower, upper, context.primalCount);
    this.cones = new ConeBarrier(layout, scales, this.face);
    this.degree = this.orthant.degree + this.cones.degree;
    this.barriers = [this.orthant, this.cones];
    [this.x, this.g, this.shift, this.rhs, this.direction] = workVectors;
    this.weaklyRegularizedIndices = findWeaklyRegularizedIndices(context);
    this.reducedBuffer = allocateFloat64(size);
    [this.point, this.step] = [context.allocateIterate(), context.allocateVector()];
    this.hasSeparateStepLengths = size > context.primalCount && isSymmetric && this.cones.degree === 0;
  }

  /** Recomputes `point`, `g` and `relativeGap` from `x`. Returns whether F is finite. */
  *evaluatePoint(): Task<boolean> {
    const { context, point, x, g, breakpointIndices } = this;
    const { scales, layout } = context;
    const { size } = context;
    for (let i = 0; i < size; i++) point.x[i] = this.face.fixed[i] ? layout.lower[i] : x[i] * scales[i];
    if (!(yield* context.evaluateOperator(point))) return false;
    let objectiveScale = 0;
    for (let i = 0; i < size; i++) {
      g[i] = point.g[i] * scales[i];
      objectiveScale += Math.abs(point.x[i] * context.offset[i]);
    }
    this.relativeGap = (this.mu * this.degree) / objectiveScale;
    if (!layout.piecewisePenalty) return true;
    const { stride, breakpoints } = layout.piecewisePenalty;
    for (let k = 0; k < breakpointIndices.length; k++) {
      const j = breakpointIndices[k] % stride;
      g[j] += x[size + k];
      g[size + k] = breakpoints[breakpointIndices[k]] / scales[j] - x[j];
    }
    return true;
  }

  /** shift ← the proximal weights. */
  resetShift(): void {
    this.shift.fill(this.proximalWeights[0]).fill(this.proximalWeights[1], this.context.primalCount, this.context.size);
    const normRatio = this.computeDualPrimalRatio();
    for (const i of this.weaklyRegularizedIndices)
      this.shift[i] = Math.min(
        this.shift[i],
        ROUNDING_PROXIMAL_WEIGHT * (i < this.context.primalCount ? normRatio : 1 / normRatio),
      );
  }

  /** Gives every unknown the full proximal weight. Returns whether that changes anything. */
  enableFullRegularization(): boolean {
    const isChanged = this.weaklyRegularizedIndices.length > 0;
    this.weaklyRegularizedIndices = new Int32Array(0);
    return isChanged;
  }

  restart(): void {
    this.proximalWeights = INITIAL_PROXIMAL_WEIGHTS;
    for (const { start, end } of this.cones.cones)
      for (const vector of [this.face.normal, this.face.rankOneCorrection]) vector.fill(0, start, end);
  }

  factorize(face = this.face): Task<boolean> {
    const { context, shift, reducedBuffer, breakpointIndices } = this;
    const stride = context.layout.piecewisePenalty?.stride ?? 0;
    reducedBuffer.set(shift.subarray(0, context.size));
    for (let k = 0; k < breakpointIndices.length; k++)
      reducedBuffer[breakpointIndices[k] % stride] += 1 / shift[context.size + k];
    return this.faceSolver.factorize(reducedBuffer, face);
  }

  /**
   * ‖y‖/‖x‖. Residuals in the rows of x and y perturb the gap in proportion to ‖x‖ and ‖y‖. With equal weights, the
   * rounding error of Gᵀy would mask the constraints' residuals where y is large (Björck, 1967).
   */
  computeDualPrimalRatio(): number {
    const { primalCount, size } = this.context;
    const ratio = computeNorm(this.x, primalCount, size) / computeNorm(this.x, 0, primalCount);
    return ratio > 0 && ratio < Infinity ? ratio : 1;
  }

  /** Solves the factorised Newton system for `direction`, with the right-hand side −rhs. */
  *solve(tolerance = MAX_SOLVE_TOLERANCE): Task<boolean> {
    const { context, shift, rhs, reducedBuffer, step, direction, breakpointIndices } = this;
    const { size } = context;
    const { scales, layout } = context;
    const stride = layout.piecewisePenalty?.stride ?? 0;
    for (let k = 0; k < breakpointIndices.length; k++)
      rhs[breakpointIndices[k] % stride] -= rhs[size + k] / shift[size + k];
    for (let i = 0; i < size; i++) reducedBuffer[i] = rhs[i] / scales[i];
    if (!(yield* this.faceSolver.solve(reducedBuffer, step, tolerance, this.computeDualPrimalRatio()))) return false;
    for (let i = 0; i < size; i++) direction[i] = step[i] / scales[i];
    for (let k = 0; k < breakpointIndices.length; k++)
      direction[size + k] = (direction[breakpointIndices[k] % stride] - rhs[size + k]) / shift[size + k];
    return true;
  }

  /**
   * Computes the Newton direction for `target`. Returns the primal and dual step lengths, min(1, fractionToBoundary ×
   * the maximum feasible step), or undefined if the solve fails.
   */
  private *computeDirection(
    target: CorrectorTarget,
    fractionToBoundary: number,
    tolerance: number,
  ): Task<number[] | undefined> {
    if (target.residualFraction < 1) axpby(this.rhs, target.residualFraction, this.g, 0, this.g);
    else this.rhs.set(this.g);
    for (const barrier of this.barriers) barrier.addToRhs(this.x, this.rhs, target);
    if (!(yield* this.solve(tolerance))) return undefined;
    const inverseStepLimits = [fractionToBoundary, fractionToBoundary];
    for (const barrier of this.barriers) barrier.recoverDirection(this.direction, inverseStepLimits);
    return inverseStepLimits.map(
      (limit) => fractionToBoundary / (this.hasSeparateStepLengths ? limit : Math.max(...inverseStepLimits)),
    );
  }

  /** The mean of t∘s after a step with these lengths. If `applyStep` is set, t and s are updated. */
  computeMuAfterStep(primalStepLength: number, dualStepLength: number, applyStep = false): number {
    const sum =
      this.orthant.computeGapAfterStep(primalStepLength, dualStepLength, applyStep) +
      this.cones.computeGapAfterStep(primalStepLength, dualStepLength, applyStep);
    return sum && sum / this.degree;
  }

  /** Takes one predictor-corrector step. Returns false on numerical breakdown. */
  *takeStep(): Task<boolean> {
    const { x, direction, barriers, mu } = this;
    const blockOffsets = [0, this.context.primalCount, this.context.size];
    this.resetShift();
    for (const barrier of barriers) barrier.addHessian(this.shift);
    const tolerance = Math.max(MIN_SOLVE_TOLERANCE, Math.min(MAX_SOLVE_TOLERANCE, this.relativeGap / 100 || 1));
    // Cones need an accurate predictor: their Hessian has a condition number near 1/μ², so solve errors shorten the
    // step.
    const predictorTolerance = this.cones.degree > 0 ? tolerance : 1e4 * tolerance;
    const affineStepLengths =
      (yield* this.factorize()) &&
      (yield* this.computeDirection({ targetMu: 0, secondOrderWeight: 0, residualFraction: 1 }, 1, predictorTolerance));
    if (!affineStepLengths) return false;
    const muRatio = Math.min(1, this.computeMuAfterStep(affineStepLengths[0], affineStepLengths[1]) / mu);
    const centering = muRatio * muRatio * muRatio;
    // The second-order term is unreliable after a short predictor step.
    const secondOrderWeight = Math.min(1, 4 * Math.min(...affineStepLengths));
    // With cones, steps become short if the residuals decrease faster than μ. Without cones they are removed in full,
    // which nearly dependent constraints require.
    const residualFraction = this.cones.degree > 0 ? 1 - centering : 1;
    const stepLengths = yield* this.computeDirection(
      { targetMu: centering * mu, secondOrderWeight, residualFraction },
      FRACTION_TO_BOUNDARY,
      tolerance,
    );
    if (!stepLengths) return false;
    const [primalStepLength, dualStepLength] = stepLengths;
    this.stepLength = Math.min(primalStepLength, dualStepLength);
    this.proximalWeights = this.proximalWeights.map((weight, k) => {
      const proximalTerm =
        weight *
        computeNorm(direction, blockOffsets[k], blockOffsets[k + 1]) *
        computeNorm(x, blockOffsets[k], blockOffsets[k + 1]);
      const excessRatio = proximalTerm / (MAX_PROXIMAL_GAP_FRACTION * mu * this.degree);
      return excessRatio > 1 ? Math.max(MIN_PROXIMAL_WEIGHT, weight / excessRatio / PROXIMAL_WEIGHT_DIVISOR) : weight;
    });
    this.mu = this.computeMuAfterStep(primalStepLength, dualStepLength, true);
    for (let i = 0; i < x.length; i++) x[i] += (i < blockOffsets[1] ? primalStepLength : dualStepLength) * direction[i];
    return Number.isFinite(this.mu) && (yield* this.evaluatePoint());
  }

  /**
   * out ← x, moved onto the bounds, breakpoints and cones that appear active. `activeMask` marks the variables on a
   * bound or breakpoint. Returns a hash of the cones' states.
   */
  estimateActiveFace(out: Float64Array, activeMask: Uint8Array): number {
    const { orthant, breakpointIndices } = this;
    const { variableIndices, signs } = orthant;
    const { size, layout } = this.context;
    const { lower, upper, piecewisePenalty: breakpointTable } = layout;
    out.set(this.point.x);
    activeMask.set(this.face.fixed);
    const isMultiplierAtBound = new Uint8Array(breakpointIndices.length);
    for (let k = 0; k < variableIndices.length; k++) {
      const i = variableIndices[k];
      if (!orthant.isLikelyActive(k)) continue;
      if (i >= size) isMultiplierAtBound[i - size] = 1;
      else {
        out[i] = signs[k] < 0 ? upper[i] : lower[i] > -Infinity ? lower[i] : 0;
        activeMask[i] = 1;
      }
    }
    for (let k = 0; breakpointTable && k < breakpointIndices.length; k++) {
      const j = breakpointIndices[k] % breakpointTable.stride;
      if (isMultiplierAtBound[k] || activeMask[j]) continue;
      out[j] = breakpointTable.breakpoints[breakpointIndices[k]];
      activeMask[j] = 1;
    }
    return this.cones.estimateActiveFace(out);
  }
}
