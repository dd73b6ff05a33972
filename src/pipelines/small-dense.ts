// A small or dense matrix on bounds, simplices and linear constraints.

import type { Steps } from "../algorithms/method";
import { bindActiveSet, type Solve } from "./stages";

/** The dual active-set method solves it. It fails on a singular or indefinite matrix, which `runFallback` then gets. */
export function* runSmallDensePipeline(solve: Solve, runFallback: (solve: Solve) => Steps): Steps {
  if (yield* solve.scheduler.attempt(bindActiveSet(solve))) return undefined;
  return yield* runFallback(solve);
}
