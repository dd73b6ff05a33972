// An affine F on a box or on any set with a projection, and a warm start on linear constraints.

import type { Steps } from "../algorithms/method";
import { bindNewton } from "./newton-stage";
import {
  bindInteriorPoint,
  bindLemke,
  bindProjectedSor,
  bindProjectionSteps,
  createStructureAnalysis,
  estimateFullFactorizationCost,
  type Solve,
} from "./stages";

const INTERIOR_POINT_FACTORIZATION_COUNT = 10;

/**
 * First-order steps find the face, and finish a well-conditioned problem. Newton's method then solves on that face, and the
 * interior point method and Lemke's method follow if it fails. A user's projection has no faces, and allows only the steps.
 */
export function runGeneralPipeline(solve: Solve): Steps {
  const { isBuiltIn } = solve.context.structure;
  return solve.scheduler.iterate({
    setup: isBuiltIn && createStructureAnalysis(solve),
    iterative: [bindProjectedSor(solve), bindProjectionSteps(solve)],
    direct: [
      isBuiltIn && bindNewton(solve),
      bindInteriorPoint(solve, () => INTERIOR_POINT_FACTORIZATION_COUNT * estimateFullFactorizationCost(solve)),
      bindLemke(solve),
    ],
  });
}
