// Mixed-precision iterative refinement of a variational inequality. Each round starts at a point x₀ where F is known in
// float64, takes Anderson steps on F(x₀) + Ã(x − x₀) for the int16 approximation Ã, and evaluates F in float64 again.
// The error of Ã is proportional to the correction x − x₀, so each round gains about four digits. Only the float64
// evaluations are proposed, so no error bound or status depends on the approximate ones.

import type { QuantizedOperator } from "../../operators/linear-operator";
import type { SaddleMatrix } from "../../operators/saddle";
import { copyIterate, type Iterate, type SolveContext } from "../../problem/solve-context";
import type { Task } from "../../runtime/task";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { computeRequiredReduction } from "../stage";
import { NormalMapAnderson } from "./normal-map";
import { computeStepsizes } from "./stepsizes";

/** The factor by which the first round reduces the residual. Later rounds use the error that the last one measured. */
const FIRST_ROUND_REDUCTION = 3e-5;
/** A round takes at most this many steps, or as many as all earlier rounds, so a time limit loses at most half of them. */
const FIRST_ROUND_STEPS = 64;
/** The rate of convergence is judged once in this many steps, after they have cost this part of the alternative. */
const RATE_CHECK_INTERVAL = 16;
const PROBE_COST_FRACTION = 1 / 8;
/** The last round aims at this fraction of the residual that the termination criterion requires. */
const TARGET_FRACTION = 0.5;
/** A round must reduce the residual by at least this factor to be worth its float64 product. */
const MAX_ROUND_REDUCTION = 0.1;

export interface QuantizedStepsInputs {
  /** The approximation of A. */
  quantized: QuantizedOperator;
  /** [0 Gᵀ; −G 0], and the index of each multiplier's constraint. */
  constraintOperator: SaddleMatrix | undefined;
  constraintIndices: Int32Array | undefined;
  /** The multiply-adds that other algorithms would take, on a face with `freeVariableCount` free variables. */
  estimateFallbackCost(freeVariableCount: number): number;
}

class QuantizedRefinement {
  private readonly point: Iterate;
  private readonly step: Float64Array;
  private readonly bestX: Float64Array;
  private readonly stepCost: number;
  /** The least residual norm so far, after each step. */
  private readonly minResiduals: number[] = [];
  private hasFailed = false;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly inputs: QuantizedStepsInputs,
  ) {
    this.point = context.allocateIterate();
    this.step = context.allocateVector();
    this.bestX = context.allocateVector();
    this.stepCost = context.flopsPerIteration - context.dimension ** 2 + inputs.quantized.productFlops;
    copyIterate(this.point, state.current);
  }

  *generateSteps(): Steps {
    const { context, point } = this;
    const { quantized, constraintOperator, constraintIndices } = this.inputs;
    const { lambda, stepsizes } = yield* computeStepsizes(context, quantized, constraintOperator?.constraintMatrix);
    const anderson = new NormalMapAnderson(context, stepsizes, point, constraintIndices);
    yield* this.takeStep(anderson);
    if (!(anderson.residualNorm < Infinity)) return undefined;
    let roundReduction = FIRST_ROUND_REDUCTION;
    do {
      const startResidual = anderson.residualNorm;
      const finalTarget = this.computeFinalReduction() * startResidual;
      const isComplete = yield* this.runRound(anderson, roundReduction * startResidual, finalTarget);
      if (this.hasFailed) point.x.set(this.bestX);
      if (!(yield* context.evaluateOperator(point))) break;
      roundReduction = anderson.correctPoint(point) / startResidual;
      yield { point, stepsize: lambda, lipschitzEstimate: anderson.minSlope / lambda };
      // Rounding error, of Ã or of F, has undone the round.
      this.hasFailed ||= isComplete && !(anderson.residualNorm < startResidual / 2);
    } while (!this.hasFailed);
    return undefined;
  }

  /** Returns whether the steps reduced the residual to `roundTarget`, or to `finalTarget`, which would end the solve. */
  private *runRound(anderson: NormalMapAnderson, roundTarget: number, finalTarget: number): Task<boolean> {
    const maxStepCount = Math.max(FIRST_ROUND_STEPS, this.minResiduals.length);
    for (let k = 0; k < maxStepCount && !this.hasFailed; k++) {
      yield* this.takeStep(anderson);
      if (anderson.residualNorm <= Math.max(roundTarget, finalTarget)) return true;
      this.hasFailed ||= this.isTooSlow(finalTarget);
    }
    return false;
  }

  /** Moves `point.x`, and updates `point.g` from the change. */
  private *takeStep(anderson: NormalMapAnderson): Task {
    const { context, point, step, minResiduals } = this;
    step.set(point.x);
    anderson.computeNextPoint(point.x);
    context.kernels.axpby(step, 1, point.x, -1, step);
    yield* this.inputs.quantized.multiply(step, point.g);
    yield* this.inputs.constraintOperator?.multiply(step, point.g) ?? [];
    context.evaluations++;
    context.addFlops(this.stepCost - context.flopsPerIteration);
    this.hasFailed = !anderson.recordPoint(point);
    const minResidual = minResiduals.at(-1) ?? Infinity;
    const isBest = anderson.residualNorm < minResidual;
    if (isBest) this.bestX.set(point.x);
    minResiduals.push(isBest ? anderson.residualNorm : minResidual);
    yield;
  }

  /** The factor by which the residual at the last proposed point should be multiplied to end the solve. */
  private computeFinalReduction(): number {
    const { context, state } = this;
    const { errorTolerance, modulus } = state.getFusedLoopLimits();
    const reduction = errorTolerance
      ? (errorTolerance * modulus) / context.kernels.computeNorm(state.current.v)
      : computeRequiredReduction(state);
    return Math.min(TARGET_FRACTION * reduction, MAX_ROUND_REDUCTION);
  }

  /** Whether reaching `target` would cost more than the fallback, at the rate of the second half of the steps so far. */
  private isTooSlow(target: number): boolean {
    const { context, point, minResiduals } = this;
    if (minResiduals.length % RATE_CHECK_INTERVAL !== 0) return false;
    context.set.computeMinNormResidual(point);
    const maxStepCount = this.inputs.estimateFallbackCost(context.kernels.countFreeVariables(point)) / this.stepCost;
    if (minResiduals.length < PROBE_COST_FRACTION * maxStepCount) return false;
    const stepCount = minResiduals.length >> 1;
    const residual = minResiduals[minResiduals.length - 1];
    const recentReduction = residual / minResiduals[minResiduals.length - 1 - stepCount];
    return !(residual * recentReduction ** (maxStepCount / stepCount) <= target);
  }
}

/** Starts from `state.current`, whose F must be exact. Ends at rounding level, or if the steps converge too slowly. */
export function runQuantizedSteps(context: SolveContext, state: SolveState, inputs: QuantizedStepsInputs): Steps {
  return new QuantizedRefinement(context, state, inputs).generateSteps();
}
