// The estimated time of a cold solve on each affine pipeline, in microseconds; Infinity where its algorithm does not apply.
// Only their ratios matter. Each is continuous in the sizes, so two pipelines take about equally long where the choice
// changes. The coefficients fit solves of portfolios and of random programs with up to 6,400 variables, to about a factor
// of 2; the number of active constraints, which is not known beforehand, accounts for most of the rest.

import { MAX_DUAL_SIZE } from "../algorithms/dual-newton";
import { MAX_SMO_CONSTRAINTS } from "../algorithms/smo";
import { MAX_SOFT_CONSTRAINTS } from "../linalg/active-set";
import type { Structure } from "../problem/structure";

/** The active-set method stores the constraints as a dense matrix, of at most 256 MiB. */
const MAX_ACTIVE_SET_CONSTRAINT_ENTRIES = 2 ** 25;
/** At this size its factors outgrow the processor's cache. */
const ACTIVE_SET_CACHE_SIZE = 2000;
/** The fraction of a cold start's changes of the active set that a warm start takes. */
const WARM_START_CHANGE_FRACTION = 0.2;
/** The rounds that it takes to find the segments of a piecewise-linear penalty. */
const SEGMENT_ROUND_COUNT = 3;
/** A working set has at most about this many variables. */
const MAX_WORKING_SET_SIZE = 8000;
/** The speedup of products on a working set whose entries are cached. */
const CACHED_WORKING_SET_SPEEDUP = 6;

/** One factorisation, and then O(n²) for each change of the active set. Bounds make each constraint change more often. */
export function estimateSmallDenseCost(structure: Structure, isWarmStart: boolean): number {
  const { n, constraintCount, equalityCount, boundedCount, isSymmetric, hasBreakpoints } = structure;
  if (!structure.isConic || structure.hasCones || structure.isGame || structure.hasAuxiliary) return Infinity;
  if (structure.softConstraintCount > MAX_SOFT_CONSTRAINTS) return Infinity;
  if (n * constraintCount > MAX_ACTIVE_SET_CONSTRAINT_ENTRIES) return Infinity;
  const changeCount =
    (boundedCount / 3 + equalityCount / 2 + constraintCount * (0.08 + (1.9 * boundedCount) / n)) *
    (hasBreakpoints ? SEGMENT_ROUND_COUNT : 1) *
    (isWarmStart && constraintCount > 0 ? WARM_START_CHANGE_FRACTION : 1);
  const cacheFactor = 1 + (n / ACTIVE_SET_CACHE_SIZE) ** 4;
  return 150 + (isSymmetric ? 1 : 2) * cacheFactor * n ** 2 * (3e-5 * n + 1e-3 * changeCount);
}

/** Newton steps in the dual space, each of which forms and factorises a Hessian. */
export function estimateLowRankCost({
  n,
  rank = Infinity,
  constraintCount,
  isBox,
  isDense,
  isGram,
}: Structure): number {
  const dualSize = rank + constraintCount;
  if (!(isBox && isDense && isGram && dualSize <= MAX_DUAL_SIZE)) return Infinity;
  return 800 + n * (1 + 4e-4 * dualSize ** 2) + 1e-3 * dualSize ** 3;
}

/** Products with the columns of a working set. With constraints, unbounded variables stay in it until the end. */
export function estimateFewConstraintsCost(structure: Structure): number {
  const { n, constraintCount, boundedCount } = structure;
  if (!(structure.isBox && structure.isSymmetric && structure.isDense)) return Infinity;
  if (constraintCount > MAX_SMO_CONSTRAINTS) return Infinity;
  const productCost = 7e-3 * n * Math.min(n, MAX_WORKING_SET_SIZE);
  const unboundedCost = constraintCount > 0 ? 0.12 * n * (n - boundedCount) : 0;
  return (
    700 +
    productCost / (structure.cachesWorkingSet ? CACHED_WORKING_SET_SPEEDUP : 1) +
    unboundedCost +
    constraintCount * (0.7 * n + constraintCount)
  );
}

/** Some fifteen factorisations: dense, by the Schur complement of a low rank, or sparse. */
export function estimateConicCost(structure: Structure): number {
  const { n, rank = Infinity, constraintCount } = structure;
  if (!structure.isConic || constraintCount === 0) return Infinity;
  const size = n + constraintCount;
  const denseCost = (structure.isSymmetric ? 1 : 2) * size ** 2 * (0.08 + 1.8e-4 * n);
  const schurCost = n * (8 + 2e-3 * (rank + constraintCount) ** 2);
  const sparseCost = structure.isSparse ? 20 * size + 0.2 * structure.productFlops : Infinity;
  return 500 + Math.min(denseCost, schurCost, sparseCost);
}

/** Steps and then a factorisation. With constraints it applies only where the conic pipeline does not. */
export function estimateGeneralCost({ n, constraintCount, isConic, isDense, productFlops }: Structure): number {
  if (constraintCount > 0 && isConic) return Infinity;
  return 160 + 0.015 * (isDense ? n ** 2 : 100 * n + productFlops);
}
