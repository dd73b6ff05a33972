// The proximal Newton stage for an affine F: its cost, and when it is due. It factorises only the free variables, so both
// depend on the face that the iterations have reached.

import { ProximalNewton } from "../algorithms/proximal-newton";
import { computeRequiredReduction } from "../algorithms/stage";
import type { Structure } from "../problem/structure";
import type { DirectStage } from "./scheduler";
import { getAffineDerivative, type Solve } from "./stages";

/** The face is stable once it has not changed for this fraction of a factorisation's cost. */
const STABLE_FACE_COST_FRACTION = 0.1;
/** Factorisations that Newton's method takes while the face still changes, and where it may cycle. */
const FACTORIZATION_COUNT = 2;
const CYCLING_FACTORIZATION_COUNT = 10;
/** Updating float32 Cholesky factors to the final face takes about this many products. */
const UPDATE_PRODUCT_COUNT = 12;

/** A pipeline's overrides. */
export interface NewtonPolicy extends Partial<Pick<DirectStage, "estimateCost" | "isDue">> {
  /** A step that frees more variables than this fails. */
  getMaxFreeVariables?(): number;
  /** An upper limit on the `fallbackCost` that the stage weighs against continuing after a failure. */
  getMaxFallbackCost?(): number;
}

/** Without symmetry, undamped Newton steps on a box tend to cycle. */
const canCycle = ({ isSymmetric, constraintCount, isBox }: Structure): boolean =>
  !isSymmetric && constraintCount === 0 && isBox;

function estimateFaceFactorizationCost({ context, state, scheduler }: Solve): number {
  const { freeVariableCount } = scheduler.convergenceRate;
  return context.faceSolver.hasFactorsForFace(state.current, freeVariableCount)
    ? 0
    : context.faceSolver.estimateFactorizationCost(freeVariableCount);
}

/** Whether one factorisation is likely to finish the solve, and sooner than the iterations would. */
function isFaceStable(solve: Solve): boolean {
  const { context, state } = solve;
  const { convergenceRate } = solve.scheduler;
  const iterations = estimateFaceFactorizationCost(solve) / context.flopsPerIteration;
  // A solver that is called repeatedly often returns to the same face, and then reuses these factors.
  if (context.cache.lastSolution) return convergenceRate.stableIterationCount >= STABLE_FACE_COST_FRACTION * iterations;
  return (
    convergenceRate.stableIterationCount - 1 >= STABLE_FACE_COST_FRACTION * iterations &&
    !(convergenceRate.predictReductionOnFace(0.7 * iterations) <= computeRequiredReduction(state))
  );
}

function estimateNewtonCost(solve: Solve): number {
  const { structure, faceSolver, flopsPerIteration } = solve.context;
  const canUpdateFactors =
    structure.isSymmetric &&
    structure.isDense &&
    structure.isBox &&
    structure.constraintCount === 0 &&
    faceSolver.shouldUseFloat32(solve.scheduler.convergenceRate.freeVariableCount);
  const factorizationCost = estimateFaceFactorizationCost(solve);
  if (canUpdateFactors) return factorizationCost / 4 + UPDATE_PRODUCT_COUNT * flopsPerIteration;
  return (canCycle(structure) ? CYCLING_FACTORIZATION_COUNT : FACTORIZATION_COUNT) * factorizationCost;
}

/** Whether the current face has a low-rank preconditioner, which costs less than any iteration. */
export const hasLowRankPreconditioner = ({ context, scheduler }: Solve): boolean =>
  context.faceSolver.isApproximated(scheduler.convergenceRate.freeVariableCount);

export const isNewtonDue = (solve: Solve): boolean =>
  hasLowRankPreconditioner(solve) ||
  (solve.context.structure.isBox && isFaceStable(solve)) ||
  estimateNewtonCost(solve) <= solve.context.flopCount;

export function bindNewton(solve: Solve, policy: NewtonPolicy = {}): DirectStage {
  const { context, state, scheduler } = solve;
  const { structure, cache } = context;
  let newton: ProximalNewton | undefined;
  return {
    name: "Newton",
    isRepeatable: true,
    estimateCost: policy.estimateCost ?? (() => estimateNewtonCost(solve)),
    isDue: policy.isDue ?? (() => isNewtonDue(solve)),
    createSteps(fallbackCost) {
      newton ??= new ProximalNewton(context, state, getAffineDerivative(context));
      // A game's face has no curvature, and damped steps on it are faster than the interior point method.
      const isDamped = structure.isGame || (canCycle(structure) && !cache.lastSolution && !isFaceStable(solve));
      // In a lasso, one wrong sign frees every correlated variable.
      const maxFreeVariables = structure.cachesWorkingSet
        ? 2 * scheduler.convergenceRate.freeVariableCount + 32
        : policy.getMaxFreeVariables?.();
      context.faceSolver.resetFallbacks();
      return newton.generateSteps(
        structure.isGame ? Infinity : Math.min(fallbackCost, policy.getMaxFallbackCost?.() ?? Infinity),
        isDamped,
        maxFreeVariables,
      );
    },
  };
}
