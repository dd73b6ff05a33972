// Replaces the problem of a `SolverCache`, and retains the cached state that stays valid.

import type { ProblemData } from "../input/problem";
import { loadGram } from "../operators/gram";
import { isLoadedFrom } from "../operators/load";
import { allocateFloat64 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { buildLayout } from "../sets";
import { buildConstraintMatrix, buildKktForm } from "../sets/kkt-form";
import type { Layout } from "../sets/layout";
import { type Formulation, releaseFormulation } from "./formulation";
import { type LoadOptions, loadProblem } from "./load-problem";
import { computeOffset, convertFlatHalfspaces } from "./prepared-problem";
import { equilibrate } from "./scaling/equilibrate";
import { SolverCache } from "./solver-cache";

function hasSameBlocks({ blocks, callbacks }: Layout, other: Layout): boolean {
  return (
    callbacks.length + other.callbacks.length === 0 &&
    blocks.length === other.blocks.length &&
    blocks.every(
      ({ start, end, shape }, k) =>
        shape === other.blocks[k].shape && start === other.blocks[k].start && end === other.blocks[k].end,
    )
  );
}

/** Replaces the bounds of `formulation` with those of `layout`, if nothing else differs. Returns whether it did. */
function tryUpdateBounds(formulation: Formulation, layout: Layout): boolean {
  const { kktForm: previousKktForm, constraintOperator } = formulation;
  if (layout.data.length !== formulation.layout.data.length) return false;
  if (layout.linearConstraints.length > 0 !== Boolean(previousKktForm) || !hasSameBlocks(layout, formulation.layout))
    return false;
  if (constraintOperator) {
    const kktForm = buildKktForm(layout);
    if (!isLoadedFrom(constraintOperator.constraintMatrix, buildConstraintMatrix(layout, kktForm))) return false;
    formulation.kktForm = kktForm;
  }
  formulation.layout = formulation.kktForm?.layout ?? layout;
  return true;
}

/** Scales, factors and the active set are retained if only bounds change. */
function setLayout(cache: SolverCache, layout: Layout): void {
  convertFlatHalfspaces(cache.problem, layout);
  cache.problem = { ...cache.problem, layout };
  for (const formulationKey of ["primalFormulation", "kktFormulation"] as const) {
    const formulation = cache[formulationKey];
    if (!formulation || tryUpdateBounds(formulation, layout)) continue;
    releaseFormulation(formulation);
    cache[formulationKey] = undefined;
  }
}

/** Returns the cache for `next`, which is `cache` unless the operator changed. If it throws, `cache` is unchanged. */
export function* updateProblem(cache: SolverCache, next: ProblemData, loadOptions: LoadOptions): Task<SolverCache> {
  const { problem } = cache;
  const { input, n } = problem;
  if (next.matrix === input.matrix && next.callback === input.callback && next.n === n) {
    const q = next.b && next.b === input.b ? problem.q : yield* computeOffset(next, problem.designMatrix);
    if (next.set !== input.set || next.penalties !== input.penalties) setLayout(cache, buildLayout(next));
    cache.setOffset(q, next);
    return cache;
  }
  const nextCache = new SolverCache(yield* loadProblem(next, problem.backend.choice, loadOptions));
  if (next.n === n) nextCache.setWarmStart(cache.lastSolution);
  cache.release();
  return nextCache;
}

/** Forms the AᵀA deferred by `deferGramMatrix`, if the first solve has no penalty. */
export function* formDeferredGramMatrix(cache: SolverCache, deadline: number): Task {
  const { matrix, designMatrix, layout, backend, n, q } = cache.problem;
  const hasBeenSolved = cache.primalFormulation || cache.kktFormulation;
  if (!designMatrix || !matrix?.cachesWorkingSet || layout.piecewisePenalty || hasBeenSolved) return;
  const gramMatrix = yield* loadGram(designMatrix, backend, deadline, false);
  const scales = allocateFloat64(n);
  yield* equilibrate(gramMatrix, q as Float64Array, scales);
  matrix.release();
  cache.problem = { ...cache.problem, matrix: gramMatrix, scales };
}
