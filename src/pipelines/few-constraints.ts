// A dense symmetric matrix on a box, with far fewer linear constraints than variables.

import type { Steps } from "../algorithms/method";
import { bindNewton, hasLowRankPreconditioner, isNewtonDue, type NewtonPolicy } from "./newton-stage";
import {
  bindInteriorPoint,
  bindProjectedSor,
  bindProjectionSteps,
  bindSmo,
  createStructureAnalysis,
  estimateFullFactorizationCost,
  type Solve,
} from "./stages";

/** SMO takes over once this many sweeps have not halved the residual. */
const MAX_STALLED_SWEEPS = 3;
/** The working set usually finishes, so the interior point method waits for its worst case. */
const INTERIOR_POINT_FACTORIZATION_COUNT = 40;
/** SMO always makes progress, so the fallback from Newton's method costs at most this multiple of the work so far. */
const MAX_FALLBACK_WORK_FACTOR = 8;

/**
 * Sweeps, and then SMO on a working set, find the face from the columns that move. Newton's method finishes on that face.
 * `newtonPolicy` overrides parts of its policy.
 */
export function runFewConstraintsPipeline(solve: Solve, newtonPolicy?: NewtonPolicy): Steps {
  const { context, state, scheduler } = solve;
  const { constraintCount, hasBreakpoints, canSweep } = context.structure;
  const isPrecededBySmo = (): boolean => !context.faceSolver.isApproximated(context.size);
  // The start says little about the face, and one round of SMO is cheap.
  const awaitsFirstRound = (): boolean => state.iterations === 0 && (hasBreakpoints || !canSweep);
  return scheduler.iterate({
    setup: createStructureAnalysis(solve),
    iterative: [bindProjectedSor(solve, MAX_STALLED_SWEEPS), bindSmo(solve), bindProjectionSteps(solve)],
    direct: [
      bindNewton(solve, {
        isDue: () => (awaitsFirstRound() ? hasLowRankPreconditioner(solve) : isNewtonDue(solve)),
        // SMO leaves nearly the final face, so a step that frees 10% more variables has met a singular one.
        getMaxFreeVariables: () =>
          constraintCount > 0 && isPrecededBySmo() ? 1.1 * scheduler.convergenceRate.freeVariableCount + 32 : Infinity,
        getMaxFallbackCost: () => (isPrecededBySmo() ? MAX_FALLBACK_WORK_FACTOR * context.flopCount : Infinity),
        ...newtonPolicy,
      }),
      bindInteriorPoint(solve, () => INTERIOR_POINT_FACTORIZATION_COUNT * estimateFullFactorizationCost(solve)),
    ],
  });
}
