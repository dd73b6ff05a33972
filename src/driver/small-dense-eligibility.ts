// Eligibility tests for the small dense path, and accessors for the set components that it supports.

import type { Settings } from "../input/options";
import type { ProblemData } from "../input/problem";
import { MAX_SOFT_CONSTRAINTS } from "../linalg/active-set";
import type { Polyhedron } from "../sets/polyhedron";
import type { Simplex } from "../sets/simplex";
import type { ConvexSet } from "../types";

/**
 * The largest n for which the active-set method is fastest and finishes without yielding: MAX_SMALL_VARIABLES with
 * linear constraints, and MAX_BOX_VARIABLES without.
 */
export const MAX_SMALL_VARIABLES = 150;
const MAX_BOX_VARIABLES = 30;
const MAX_CONSTRAINT_ENTRIES = 2 ** 17;
/**
 * The small path does not check `timeLimitMs`. It takes at most about (n + 20)·n·(n + m) / FLOPS_PER_MS milliseconds.
 */
const FLOPS_PER_MS = 1e6;

export const getPolyhedron = ({ set }: ProblemData): Polyhedron | undefined =>
  set?.kind === "polyhedron" ? (set as Polyhedron) : undefined;

export const getBaseSet = ({ set }: ProblemData): ConvexSet | undefined =>
  set?.kind === "polyhedron" ? (set as Polyhedron).within : set;

/**
 * Returns the simplex's `total`, or 0 if the base set is not a simplex. A simplex is represented as an orthant plus one
 * equality constraint after those of the polyhedron.
 */
export const getSimplexTotal = (problem: ProblemData): number =>
  (getBaseSet(problem) as Simplex | undefined)?.total ?? 0;

/** Counts the rows of the polyhedron and the penalties. Returns Infinity if the small path cannot handle a penalty. */
export function countConstraints(problem: ProblemData): number {
  const { penalties } = problem;
  let count = getPolyhedron(problem)?.matrix.rowCount ?? 0;
  for (let k = 0; k < penalties.length; k++) {
    const { matrix } = penalties[k];
    count += matrix && matrix.rowCount <= MAX_SOFT_CONSTRAINTS ? matrix.rowCount : Infinity;
  }
  return count;
}

export function isSmallProblem(problem: ProblemData): boolean {
  const { n, matrix, callback, modulus } = problem;
  const isExplicit = matrix?.form === "dense" || (matrix?.form === "sparse" && matrix.values.length >= n);
  const isTall = matrix?.form === "gram" && matrix.factor.rowCount >= n;
  if (!(isExplicit || isTall) || callback || modulus !== undefined) return false;
  const baseSet = getBaseSet(problem);
  const m = countConstraints(problem);
  const isSupportedSet = baseSet === undefined || baseSet.kind === "box" || baseSet.kind === "simplex";
  return isSupportedSet && n <= (m > 0 ? MAX_SMALL_VARIABLES : MAX_BOX_VARIABLES) && m * n <= MAX_CONSTRAINT_ENTRIES;
}

/** Whether `settings` permit the small path, which has no per-iteration monitoring or time checks. */
export function canUseSmallPath(problem: ProblemData, settings: Settings): boolean {
  const { n } = problem;
  const { method, start, startMultipliers, tolerance, maxIterations, timeLimitMs } = settings;
  const needsMonitoring = settings.history || settings.onIteration || settings.stopNear || settings.errorTolerance;
  return (
    method === "auto" &&
    !needsMonitoring &&
    !start === !startMultipliers &&
    tolerance !== 0 &&
    maxIterations > 0 &&
    timeLimitMs * FLOPS_PER_MS > (n + 20) * n * (n + countConstraints(problem))
  );
}
