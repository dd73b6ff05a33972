// A matrix UᵀU + D on a box, where U and the linear constraints together have far fewer rows than there are variables.

import type { Steps } from "../algorithms/method";
import { runFewConstraintsPipeline } from "./few-constraints";
import { bindDualNewton, type Solve } from "./stages";

/** Dual Newton finds the face. Its factors are cheap, so Newton's method follows at once, and SMO only if that fails. */
export function* runLowRankPipeline(solve: Solve): Steps {
  yield* solve.scheduler.run(bindDualNewton(solve));
  return yield* runFewConstraintsPipeline(solve, { isDue: () => true, getMaxFreeVariables: () => Infinity });
}
