// A cold start on linear constraints, with bounds, simplices, balls and cones.

import type { Steps } from "../algorithms/method";
import { bindNewton, hasLowRankPreconditioner } from "./newton-stage";
import {
  bindInteriorPoint,
  bindLemke,
  bindProjectionSteps,
  bindSecularEquation,
  createStructureAnalysis,
  estimateFullFactorizationCost,
  type Solve,
} from "./stages";

/** About 10 ms. Projection steps precede the interior point method only for the part of its cost above this. */
const NEGLIGIBLE_FLOPS = 3e7;
const NEWTON_FACTORIZATION_COUNT = 4;
/** Among more constraints than this, with inequalities, Newton's method seldom finds the face from a cold start. */
const MAX_COLD_NEWTON_CONSTRAINTS = 100;

/**
 * The interior point method solves it. Projection steps come first for half of one large factorisation, and so does Newton's
 * method where the set-up has already cost more than it will. Both also continue from a failure.
 */
export function* runConicPipeline(solve: Solve): Steps {
  const { context, state, scheduler } = solve;
  const { isLinearOnEllipsoid, hasInequalities, constraintCount } = context.structure;
  if (isLinearOnEllipsoid && (yield* scheduler.attempt(bindSecularEquation(solve)))) return undefined;

  const canFindFace = (): boolean =>
    state.iterations > 0 || !hasInequalities || constraintCount <= MAX_COLD_NEWTON_CONSTRAINTS;
  const estimateNewtonCost = (): number => NEWTON_FACTORIZATION_COUNT * estimateFullFactorizationCost(solve);
  return yield* scheduler.iterate({
    setup: createStructureAnalysis(solve, true),
    iterative: [bindProjectionSteps(solve)],
    direct: [
      bindNewton(solve, {
        estimateCost: estimateNewtonCost,
        isDue: () => hasLowRankPreconditioner(solve) || (canFindFace() && estimateNewtonCost() <= context.flopCount),
      }),
      bindInteriorPoint(solve, () => Math.max(0, estimateFullFactorizationCost(solve) / 2 - NEGLIGIBLE_FLOPS)),
      bindLemke(solve),
    ],
  });
}
