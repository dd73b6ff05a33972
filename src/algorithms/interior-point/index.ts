// The interior point stage. It follows the central path until the active set can be identified, and then polishes on
// that face, which gives exact zeros and full accuracy.

import type { Iterate, SolveContext } from "../../problem/solve-context";
import { allocateFloat64, areEqual } from "../../runtime/arrays";
import { computeNorm } from "../../runtime/js/vector";
import { StallDetector } from "../../runtime/stall-detector";
import { hasCones } from "../../sets/layout";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { FacePolisher } from "../polish";
import { type Derivative, ProximalNewton } from "../proximal-newton";
import { hasConverged, MAX_NORM_GROWTH, POLISH_TOLERANCE } from "../stage";
import { CentralPath } from "./path";
import { initializePath } from "./start";

/** Standard test problems take 10 to 60 iterations. */
const MAX_ITERATIONS = 200;

/**
 * The path has stalled after this many iterations in which neither the minimum residual nor μ × infeasibility has
 * halved.
 */
const MAX_STALL_ITERATIONS = 25;

/**
 * Steps are short unless the starting point dominates the solution. After MAX_SHORT_STEPS consecutive steps below
 * SHORT_STEP_LENGTH, the path restarts with the next shift factor.
 */
const START_FACTORS = [3, 1e4, 1e7];
const SHORT_STEP_LENGTH = 0.03;
const MAX_SHORT_STEPS = 4;

/**
 * While the relative gap and the step length both exceed these values, the face is estimated only at every fourth
 * iteration.
 */
const LARGE_RELATIVE_GAP = 1e-4;
const ADEQUATE_STEP_LENGTH = 0.1;

/**
 * Polishing starts when the residual estimate is below POLISH_RESIDUAL, or below STABLE_FACE_POLISH_RESIDUAL if the
 * estimated face is unchanged.
 */
const POLISH_RESIDUAL = 1e-9;
const STABLE_FACE_POLISH_RESIDUAL = 1e-4;

/**
 * With cones, Newton's method is tried when the residual estimate is below CONE_POLISH_THRESHOLD, or when the relative
 * gap is below MIN_CONE_GAP, where rounding error dominates.
 */
const CONE_POLISH_THRESHOLD = 1e-7;
const MIN_CONE_GAP = 1e-13;
/** Newton's method starts from the best candidate if the latest residual exceeds the minimum by this factor. */
const MAX_RESIDUAL_RATIO = 10;
/** After this many factorisations, a failed Newton step returns control to the central path. */
const NEWTON_FACTORIZATION_BUDGET = 5;

/** The proximal weight for polishing. It keeps x near the central path if the solution is not unique. */
const FACE_PROXIMAL_WEIGHT = 1e-12;

/** The path ends after this many faces that were solved to rounding level but failed the convergence test. */
const MAX_POLISH_FAILURES = 3;

/**
 * Where the terms of Gx cancel, a wrong face can have a tiny backward error. So the path continues after a successful
 * polish while both its own relative gap and the polished point's exceed this value.
 */
const MAX_POLISHED_GAP = 1e-8;

class InteriorPoint {
  private readonly path: CentralPath;
  private readonly candidate: Iterate;
  private newton: ProximalNewton | undefined;
  private readonly polisher: FacePolisher;
  /** Whether any polished candidate had a residual of at most POLISH_RESIDUAL. */
  private hasNearedSolution = false;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    private readonly derivative: Derivative,
  ) {
    this.path = new CentralPath(context, derivative.system, derivative.isSymmetric);
    this.candidate = context.allocateIterate();
    this.polisher = new FacePolisher(context, state, derivative.system, this.candidate);
  }

  *generateIterates(): Steps {
    // On an unbounded optimal face, weakly regularised variables can drift so far that no face is identified.
    do {
      for (const startFactor of START_FACTORS)
        if (!(yield* this.followPath(startFactor, startFactor !== START_FACTORS.at(-1)))) break;
    } while (!this.hasNearedSolution && !(yield* hasConverged(this.state)) && this.path.enableFullRegularization());
    return undefined;
  }

  private polishOnFace(activeMask: Uint8Array): Steps<boolean> {
    const normRatio = this.path.computeDualPrimalRatio();
    // The primal weight grows with ‖y‖/‖x‖, since rounding error in large multipliers would move x far along the face.
    const weightFactor = Math.min(MAX_NORM_GROWTH, Math.max(1, normRatio));
    const dualWeight = Math.min(this.path.proximalWeights[1] / 100, FACE_PROXIMAL_WEIGHT / weightFactor);
    return this.polisher.polishOnFace(activeMask, FACE_PROXIMAL_WEIGHT * weightFactor, dualWeight, normRatio);
  }

  /** Σ|xᵢ·vᵢ| / Σ|xᵢ·F(0)ᵢ| at the candidate, over variables and multipliers; 0 if the denominator is 0. */
  private computeCandidateGap(): number {
    const { x, v } = this.candidate;
    let [gap, objectiveScale] = [0, 0];
    for (let i = 0; i < x.length; i++) {
      gap += Math.abs(x[i] * v[i]);
      objectiveScale += Math.abs(x[i] * this.context.offset[i]);
    }
    return objectiveScale && gap / objectiveScale;
  }

  private *polishOnCones(isLastAttempt: boolean): Steps<boolean> {
    const { context, state, derivative } = this;
    this.newton ??= new ProximalNewton(context, state, derivative, this.path.proximalWeights[1]);
    yield { restart: this.candidate };
    const flopBudget = isLastAttempt
      ? Infinity
      : context.flopCount + NEWTON_FACTORIZATION_BUDGET * derivative.system.estimateFactorizationCost(context.size);
    yield* this.newton.generateSteps(4 * flopBudget, false);
    derivative.system.resetFallbacks();
    return yield* hasConverged(state);
  }

  /**
   * Follows the central path from the starting point for `startFactor`. Returns whether to restart with the next
   * factor.
   */
  private *followPath(startFactor: number, canRestart: boolean): Steps<boolean> {
    const { context, state, path, candidate } = this;
    const [activeMask, previousActiveMask] = [new Uint8Array(context.size), new Uint8Array(context.size)];
    let [previousConeHash, previousNorm, infeasibility, minEstimate, minResidualNorm] = [0, 0, 1, Infinity, Infinity];
    /** The candidate with the minimum residual. */
    const bestX = allocateFloat64(context.size);
    this.derivative.system.resetFallbacks();
    if (!(yield* initializePath(context, path, startFactor))) return false;
    const [residualStall, gapStall] = [
      new StallDetector(MAX_STALL_ITERATIONS),
      new StallDetector(MAX_STALL_ITERATIONS),
    ];
    for (
      let iteration = 0, shortStepCount = 0, polishFailureCount = 0, lastPolishEstimate = Infinity;
      iteration < MAX_ITERATIONS;
      iteration++
    ) {
      if (
        minEstimate <= POLISH_RESIDUAL &&
        (shortStepCount >= MAX_SHORT_STEPS || (residualStall.isStalled && gapStall.isStalled))
      )
        break;
      if (residualStall.isStalled && gapStall.isStalled)
        return !this.newton && state.residualEstimate > STABLE_FACE_POLISH_RESIDUAL;
      if (!(yield* path.takeStep())) return false;
      infeasibility *= 1 - path.stepLength / 2;
      gapStall.recordResidual(
        path.cones.degree > 0 ? path.mu : minEstimate <= POLISH_RESIDUAL ? Infinity : path.mu * infeasibility,
      );
      shortStepCount = path.stepLength < SHORT_STEP_LENGTH ? shortStepCount + 1 : 0;
      const isNearSolution =
        path.cones.degree > 0 ? path.relativeGap < CONE_POLISH_THRESHOLD : minEstimate <= POLISH_RESIDUAL;
      if (canRestart && !isNearSolution && shortStepCount >= MAX_SHORT_STEPS) return true;
      if (path.relativeGap > LARGE_RELATIVE_GAP && path.stepLength > ADEQUATE_STEP_LENGTH && iteration % 4 > 0)
        continue;
      previousActiveMask.set(activeMask);
      const coneHash = path.estimateActiveFace(candidate.x, activeMask);
      const isFaceStable = coneHash === previousConeHash && areEqual(activeMask, previousActiveMask);
      previousConeHash = coneHash;
      if (!(yield* this.polisher.projectAndEvaluate(activeMask))) return false;
      const residualNorm = context.computeWeightedNorm(context.metric.d, candidate.v);
      yield { point: candidate, stepsize: 1 };
      if (residualNorm < minResidualNorm) bestX.set(candidate.x);
      minResidualNorm = Math.min(minResidualNorm, residualNorm);
      minEstimate = Math.min(minEstimate, state.residualEstimate);
      // Short steps or diverging iterates suggest infeasibility, so rays are proposed as certificates.
      const hasNormGrown = computeNorm(path.x) > 1.5 * previousNorm;
      previousNorm = computeNorm(path.x);
      if (
        !residualStall.recordResidual(residualNorm) &&
        (hasNormGrown || path.stepLength < ADEQUATE_STEP_LENGTH || residualStall.stallIterations > 8)
      ) {
        yield { ray: path.step };
        yield { ray: path.point.x };
      }
      if (path.cones.degree > 0) {
        // With cones the candidate's error is O(√gap), so Newton's method, which updates the face, is used instead.
        const isLastAttempt =
          path.relativeGap < (gapStall.stallIterations < MAX_SHORT_STEPS ? MIN_CONE_GAP : CONE_POLISH_THRESHOLD);
        if (!isLastAttempt && !(state.residualEstimate <= Math.min(CONE_POLISH_THRESHOLD, lastPolishEstimate / 100)))
          continue;
        lastPolishEstimate = state.residualEstimate;
        if (residualNorm > MAX_RESIDUAL_RATIO * minResidualNorm) {
          candidate.x.set(bestX);
          yield* context.evaluateOperator(candidate);
        }
        if ((yield* this.polishOnCones(isLastAttempt)) || isLastAttempt) return false;
        continue;
      }
      const { residualEstimate } = state;
      if (
        !(
          residualEstimate <= (isFaceStable ? STABLE_FACE_POLISH_RESIDUAL : POLISH_RESIDUAL) &&
          residualEstimate <= lastPolishEstimate / 10
        )
      )
        continue;
      lastPolishEstimate = residualEstimate;
      if (yield* this.polishOnFace(activeMask.slice())) {
        if (!(path.relativeGap > MAX_POLISHED_GAP && this.computeCandidateGap() > MAX_POLISHED_GAP)) return false;
        lastPolishEstimate = Infinity;
        continue;
      }
      this.hasNearedSolution ||= (yield* state.computeResidual()) <= POLISH_RESIDUAL;
      if (state.residualEstimate <= POLISH_TOLERANCE && ++polishFailureCount === MAX_POLISH_FAILURES) break;
    }
    if (minEstimate > POLISH_RESIDUAL || hasCones(context.layout)) return false;
    // Dependent constraints can leave large multipliers that cancel. Proximal steps from y = 0 find small ones.
    candidate.x.set(bestX.fill(0, context.primalCount));
    if (yield* context.evaluateOperator(candidate)) yield { restart: candidate };
    return false;
  }
}

/** `derivative` is the constant Jacobian of an affine F. */
export const runInteriorPoint = (context: SolveContext, state: SolveState, derivative: Derivative): Steps =>
  new InteriorPoint(context, state, derivative).generateIterates();
