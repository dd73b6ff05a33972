// The proximal point method (Rockafellar, 1976), with each subproblem solved by Newton's method on the normal map
// (Robinson, 1994). A subproblem has the operator G(x) = F(x) + σ·(x − center), which is strongly monotone even if A is
// singular. With σ near 0 this is the primal-dual active set method, which is fast but may cycle; a larger σ keeps the
// step near `center`, where Newton's method converges. So σ increases after a failure, and decreases after a success.
// There is no line search, because one increases the number of factorisations.

import { countFreeVariables } from "../kkt/face";
import type { FaceSolver } from "../kkt/face-solver";
import { type LinearOperator, STEP_DIRECTION } from "../operators/linear-operator";
import { applyMask } from "../problem/measurements";
import { copyIterate, type Iterate, type SolveContext } from "../problem/solve-context";
import { SINGLE_PRECISION } from "../runtime/kernels";
import { StallDetector } from "../runtime/stall-detector";
import type { Task } from "../runtime/task";
import { hasCones, isBox } from "../sets/layout";
import type { SolveState } from "../termination/state";
import { FaceStep } from "./face-step";
import type { Steps } from "./method";
import { checkConvergenceWithThresholding } from "./polish";
import { hasConverged, MAX_NORM_GROWTH, POLISH_TOLERANCE, STEP_TOLERANCE } from "./stage";

/** Slightly above the rounding error of the equilibrated matrix, whose norm is at most 1. */
export const MIN_SIGMA = 1e-14;
/** σ is multiplied by this factor after a failed proximal step. The total cost is insensitive to its value. */
const SIGMA_INCREASE_FACTOR = 4;
/** For a nonlinear F, the first damped step may have a norm of up to this multiple of ‖x‖. */
const NONLINEAR_STEP_RATIO = 10;
/** A start from the central path is so near the solution that σ may have to increase by many orders of magnitude. */
const CENTRAL_PATH_SIGMA_INCREASE_FACTOR = 100;
const getSigmaReductionFactor = (newtonStepCount: number): number => (newtonStepCount <= 3 ? 4 : 2);
/**
 * Each consecutive proximal step that needs only one Newton step multiplies the reduction factor of σ by this value.
 */
const ONE_STEP_REDUCTION_FACTOR = 100;
/** A subproblem fails after MAX_NEWTON_STEPS steps, or MAX_NON_IMPROVING_STEPS without a new minimum residual. */
const MAX_NEWTON_STEPS = 20;
const MAX_NON_IMPROVING_STEPS = 3;
/** Pivots are lost to rounding if primal σ × dual σ is below this value. With cones, a failure increases the dual σ. */
const MIN_SIGMA_PRODUCT = 1e-15;
const MAX_DUAL_SIGMA = 1e-5;
/**
 * Range of the relative residual tolerance of a linear solve. Near convergence, the loose end suffices to reach
 * rounding level.
 */
const MIN_SOLVE_TOLERANCE = 1e-10;
const MAX_SOLVE_TOLERANCE = 1e-4;

/** The residual must halve within this many proximal steps, including failed ones. */
const MAX_STALL_ITERATIONS = 100;
/** A failed step ends the stage once the flop count exceeds this fraction of `alternativeCost`. */
const RETRY_BUDGET_FRACTION = 0.25;
/**
 * The stall limit below POLISH_TOLERANCE. At a degenerate solution, rounding determines the face and most steps fail.
 */
const MAX_POLISHED_STALL_ITERATIONS = 3;

/** The Jacobian of F, and the solver of its linear systems. */
export interface Derivative {
  readonly matrix: LinearOperator;
  readonly system: FaceSolver;
  /** Whether F is affine, with a symmetric matrix. The constraints are excluded. */
  readonly isSymmetric: boolean;
  /** Whether F is affine, and the entries of its matrix are stored. */
  readonly isExplicit: boolean;
  /** The scale factors of `system`, if they differ from the formulation's. */
  readonly scales?: Float64Array;
  /** For a nonlinear F, updates `matrix` and `system` to the Jacobian at `point`. Returns whether it succeeded. */
  linearizeAt?(point: Iterate): Task<boolean>;
}

export class ProximalNewton {
  private readonly startsFromCentralPath: boolean;
  private maxFactorizationCost = Infinity;
  private maxFreeVariables = Infinity;
  /**
   * Whether the last step stayed on its face and skipped the product, so that `normalVector` must be computed from the
   * new G.
   */
  private isNormalUpdatePending = false;
  private readonly center: Iterate;
  private readonly trial: Iterate;
  /** `trial`, with G in place of F. */
  private readonly shifted: Iterate;
  private readonly faceStep: FaceStep;
  private readonly scratch: Float64Array;
  /**
   * The metric of the proximal term: 1/scales, and its square. Unlike the projection metric, it may vary within a
   * block.
   */
  private readonly inverseScales: Float64Array;
  private readonly proximalWeights: Float64Array;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly derivative: Derivative,
    /** Lower limit on σ for the multipliers. A start from the central path passes the interior point method's value. */
    private dualSigma = 0,
  ) {
    this.startsFromCentralPath = dualSigma > 0;
    this.center = context.allocateIterate();
    this.trial = context.allocateIterate();
    this.shifted = { x: this.trial.x, g: context.allocateVector(), v: context.allocateVector(), uncertainty: 0 };
    this.faceStep = new FaceStep(context, this.trial);
    this.scratch = context.allocateVector();
    this.inverseScales = context.allocateVector();
    this.proximalWeights = context.allocateVector();
    const scales = derivative.scales ?? context.scales;
    for (let i = 0; i < context.size; i++) this.inverseScales[i] = 1 / scales[i];
    context.kernels.multiplyElementwise(this.proximalWeights, this.inverseScales, this.inverseScales);
  }

  /**
   * Starts from the best iterate. Retries after a failure only while the flop count is small relative to
   * `alternativeCost`.
   */
  *generateSteps(alternativeCost: number, isDamped: boolean, maxFreeVariables = Infinity): Steps {
    const { context, state, center, trial } = this;
    const { step } = this.faceStep;
    const { inverse } = context.metric;
    copyIterate(center, state.best);

    this.maxFactorizationCost = Math.max(
      alternativeCost,
      4 * this.estimateFactorizationCost(context.kernels.countFreeVariables(center)),
    );
    this.maxFreeVariables = maxFreeVariables;
    let residualNorm = state.minResidualNorm;
    /** The σ that allows a step of norm ‖x‖. */
    const estimateSigma = (): number => Math.min(1, residualNorm / context.computeWeightedNorm(inverse, center.x) || 0);
    let sigma = Math.max(
      MIN_SIGMA,
      isDamped ? estimateSigma() / (this.derivative.linearizeAt ? NONLINEAR_STEP_RATIO : 1) : 0,
    );
    const stallDetector = new StallDetector(MAX_STALL_ITERATIONS, residualNorm);
    for (let reductionFactor = 1; !stallDetector.isStalled;) {
      const stallCount = stallDetector.stallIterations;
      if (
        stallCount >= MAX_POLISHED_STALL_ITERATIONS &&
        state.residualEstimate <= POLISH_TOLERANCE &&
        (yield* state.computeResidual()) <= state.tolerance
      )
        return;
      const newtonStepCount = yield* this.takeProximalStep(sigma);
      const isWithinBudget = context.flopCount < RETRY_BUDGET_FRACTION * alternativeCost;
      if (newtonStepCount === 0) {
        if (sigma === 1 || !isWithinBudget) break;
        if (hasCones(context.layout) && sigma > MIN_SIGMA)
          this.dualSigma = Math.max(this.dualSigma, Math.min(MAX_DUAL_SIGMA, MIN_SIGMA_PRODUCT / sigma));
        const increaseFactor = this.startsFromCentralPath ? CENTRAL_PATH_SIGMA_INCREASE_FACTOR : SIGMA_INCREASE_FACTOR;
        sigma = Math.min(1, Math.max(increaseFactor * sigma, sigma === MIN_SIGMA ? estimateSigma() : 0));
        stallDetector.recordResidual(Infinity);
        continue;
      }
      const previousResidualNorm = residualNorm;
      residualNorm = context.computeWeightedNorm(context.metric.d, trial.v);
      const isSlow = residualNorm > previousResidualNorm / 2;
      context.kernels.axpby(step, 1, trial.x, -1, center.x);
      if (isSlow) yield { ray: step };
      // After a step comparable to ‖x‖, one more step is needed to distinguish a distant solution from divergence.
      const isLargeStep =
        context.kernels.computeDistance(inverse, trial.x, center.x) >
        0.9 * context.computeWeightedNorm(inverse, trial.x);
      copyIterate(center, trial);
      yield { point: center, stepsize: 1 / sigma };
      const isTerminal =
        sigma === MIN_SIGMA &&
        ((isSlow && !isLargeStep) ||
          (state.residualEstimate <= POLISH_TOLERANCE && (yield* this.isNextStepNegligible())));
      if (
        residualNorm === 0 ||
        (isTerminal && (yield* checkConvergenceWithThresholding(context, state, center, isSlow)))
      )
        return;
      // If the active face of the cones is ambiguous, each further digit of accuracy may take dozens of steps.
      if (this.startsFromCentralPath && state.residualEstimate <= state.tolerance && (yield* hasConverged(state)))
        return;
      if (!isWithinBudget && stallCount > 2 * MAX_POLISHED_STALL_ITERATIONS) return;
      stallDetector.recordResidual(residualNorm);
      reductionFactor = newtonStepCount === 1 ? ONE_STEP_REDUCTION_FACTOR * reductionFactor : 1;
      sigma = Math.max(MIN_SIGMA, sigma / Math.max(reductionFactor, getSigmaReductionFactor(newtonStepCount)));
    }
  }

  private estimateFactorizationCost(freeVariableCount: number): number {
    return this.derivative.linearizeAt ? 0 : this.derivative.system.estimateFactorizationCost(freeVariableCount);
  }

  /**
   * Whether another step on the same face would be below STEP_TOLERANCE, or the residual is already at machine
   * precision.
   */
  private *isNextStepNegligible(): Task<boolean> {
    const { context, center, faceStep, inverseScales } = this;
    const { step } = faceStep;
    if ((yield* this.state.computeResidual()) <= Number.EPSILON) return true;
    yield* this.derivative.system.solve(faceStep.addPenaltySlopes(center.g), step, 0.1);
    return (
      context.computeWeightedNorm(inverseScales, step) <=
      STEP_TOLERANCE * context.computeWeightedNorm(inverseScales, center.x)
    );
  }

  /** Writes the subproblem's solution to `trial`. Returns the number of Newton steps, or 0 on failure. */
  private *takeProximalStep(sigma: number): Task<number> {
    const { context, state, scratch, center, trial, shifted, proximalWeights } = this;
    const { shift, normalVector } = this.faceStep;
    const { kernels } = context;
    const { d, inverse } = context.metric;
    shift.fill(sigma).fill(Math.max(sigma, this.dualSigma), context.primalCount);
    for (let i = context.primalCount; i < context.size && this.dualSigma > 0; i++)
      proximalWeights[i] = (this.inverseScales[i] ** 2 * shift[i]) / sigma;
    copyIterate(trial, center);
    shifted.g.set(center.g);
    kernels.axpby(normalVector, 1, center.v, -1, center.g);
    for (
      let newtonStepCount = 1, nonImprovingCount = 0, minSubproblemResidual = Infinity;
      newtonStepCount <= MAX_NEWTON_STEPS && nonImprovingCount < MAX_NON_IMPROVING_STEPS;
      newtonStepCount++
    ) {
      if (!(yield* this.takeNewtonStep(sigma))) break;
      const trialNorm = context.computeWeightedNorm(inverse, trial.x);
      const growth = trialNorm / (context.computeWeightedNorm(inverse, center.x) + state.minResidualNorm);
      if (growth > MAX_NORM_GROWTH) break;
      kernels.axpby(scratch, 1, trial.x, -1, center.x);
      kernels.applyScaledStep(shifted.g, trial.g, -sigma, proximalWeights, scratch);
      const proximalTermNorm = sigma * context.computeWeightedNorm(this.inverseScales, scratch);
      context.set.computeMinNormResidual(shifted);
      for (let i = 0; this.isNormalUpdatePending && i < context.size; i++)
        normalVector[i] = shifted.v[i] - shifted.g[i];
      const subproblemResidual = context.computeWeightedNorm(d, shifted.v);
      const roundingError =
        1e-15 * (trialNorm + context.computeWeightedNorm(d, applyMask(scratch, center.g, center.v)));
      // Accept by Solodov and Svaiter's (1999) inexactness criterion, or if the residual is 10 times smaller and ‖x‖ at
      // most 10 times larger.
      if (subproblemResidual <= proximalTermNorm / 2 + roundingError) return newtonStepCount;
      if (growth <= 10 && context.computeWeightedNorm(d, trial.v) <= state.minResidualNorm / 10) return newtonStepCount;
      if (subproblemResidual < minSubproblemResidual) minSubproblemResidual = subproblemResidual;
      else nonImprovingCount++;
      yield;
    }
    return 0;
  }

  /** Whether `step` crosses no bound and no breakpoint. */
  private isStepWithinFace(): boolean {
    const { trial, faceStep } = this;
    const { step } = faceStep;
    for (let i = 0; i < step.length; i++) {
      if (step[i] === 0) continue;
      const [lower, upper] = faceStep.getVariableRange(i);
      if (!(trial.x[i] + step[i] >= lower && trial.x[i] + step[i] <= upper)) return false;
    }
    return true;
  }

  /** Solves G = 0 on the affine hull of the face, and projects the result to identify the next face. */
  private *takeNewtonStep(sigma: number): Task<boolean> {
    const { context, trial, shifted, faceStep, derivative } = this;
    const { face, normalVector, step } = faceStep;
    const { kernels, set, metric, layout } = context;
    const { isExplicit } = derivative;
    const isOnBox = isBox(layout);
    if (derivative.linearizeAt && !(yield* derivative.linearizeAt(trial))) return false;
    const { system, matrix } = derivative;
    faceStep.identifyFace();
    // A poor step may free so many variables that the factorisation would exceed its cost limit.
    const freeVariableCount = countFreeVariables(face.fixed);
    if (
      freeVariableCount > this.maxFreeVariables ||
      this.estimateFactorizationCost(freeVariableCount) > this.maxFactorizationCost
    )
      return false;
    const requiredReduction = POLISH_TOLERANCE / 100 / this.state.residualEstimate;
    // For an explicit matrix on a box, a reduction that needs two solves is split evenly, since the first face may be
    // incorrect.
    const isReductionSplit =
      requiredReduction < MIN_SOLVE_TOLERANCE && isOnBox && isExplicit && context.size === context.primalCount;
    const solveTolerance = Math.min(
      MAX_SOLVE_TOLERANCE,
      Math.max(MIN_SOLVE_TOLERANCE, isReductionSplit ? Math.sqrt(requiredReduction) : requiredReduction),
    );
    if (!(yield* faceStep.computeStep(system, shifted.g, solveTolerance))) return false;
    kernels.applyScaledStep(shifted.g, shifted.g, -sigma, this.proximalWeights, step);
    // On a box, G is now 0 in the free variables, and single precision suffices to select the fixed variables to free.
    const canUseInexactProduct = isOnBox && !layout.piecewisePenalty && !isExplicit;
    this.isNormalUpdatePending = isOnBox && !isExplicit && this.isStepWithinFace();
    if (this.isNormalUpdatePending) {
      kernels.axpby(trial.x, 1, step, 1, trial.x);
      return yield* context.evaluateOperator(trial);
    }
    if (!canUseInexactProduct || face.fixed.includes(1))
      yield* matrix.multiply(
        step,
        shifted.g,
        canUseInexactProduct ? STEP_DIRECTION | SINGLE_PRECISION : STEP_DIRECTION,
      );
    for (let i = 0; canUseInexactProduct && i < context.size; i++) if (!face.fixed[i]) shifted.g[i] = 0;
    kernels.axpby(step, 1, step, 1, trial.x);
    for (const block of set.arrays.blocks) block.shape.clampToFace?.(block, trial.x, step, normalVector, set.arrays);
    kernels.applyScaledStep(step, step, 1, context.weights, shifted.g);
    trial.x.set(step);
    set.applyProx(trial.x, 1, context.weights);
    set.project(trial.x, trial.x);
    kernels.axpby(normalVector, 1, step, -1, trial.x);
    kernels.multiplyElementwise(normalVector, metric.inverse, normalVector);
    kernels.multiplyElementwise(normalVector, metric.inverse, normalVector);
    return yield* context.evaluateOperator(trial);
  }
}
