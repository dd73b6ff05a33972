// Maps a validated problem to the constraints of an `ActiveSet`: the polyhedron's rows, then a simplex's sum, then the
// penalties' rows.

import type { Bounds } from "../input/bounds";
import type { MatrixSource } from "../input/matrix";
import type { PenaltyData } from "../input/penalty";
import type { ProblemData } from "../input/problem";
import { getEntry } from "../input/vector";
import type { ActiveSet } from "../linalg/active-set";
import { loadBounds, loadConstraintRows, loadSimplex } from "../linalg/active-set-loader";
import { RELATIVE_NOISE } from "../problem/reductions/negligible-bounds";
import { getBaseSet, getPolyhedron, getSimplexTotal } from "./small-dense-eligibility";

/** Loads the bounds of `penalty` from index `start`, and returns the end index. A row with weight 0 is unbounded. */
function loadSoftBounds(activeSet: ActiveSet, start: number, { matrix, lower, upper, weight }: PenaltyData): number {
  const end = start + (matrix as MatrixSource).rowCount;
  loadBounds(activeSet, start, end, lower, upper, weight);
  for (let i = start; i < end; i++)
    if (getEntry(weight, i - start) === 0) loadBounds(activeSet, i, i + 1, -Infinity, Infinity, 0);
  return end;
}

/**
 * Relaxes the bounds of an all-zero row to include 0 if the violation is at most RELATIVE_NOISE, as the general path
 * does.
 */
function relaxZeroRowBounds(activeSet: ActiveSet, end: number): void {
  const { n, constraintMatrix } = activeSet;
  const { lowerBound, upperBound } = activeSet.vectors;
  for (let i = n; i < end; i++) {
    const violation = lowerBound[i] > 0 ? lowerBound[i] : -upperBound[i];
    if (!(violation > 0 && violation <= RELATIVE_NOISE)) continue;
    if (!constraintMatrix.subarray((i - n) * n, (i - n + 1) * n).some(Boolean))
      loadBounds(activeSet, i, i + 1, Math.min(0, lowerBound[i]), Math.max(0, upperBound[i]));
  }
}

const haveSameRows = (problem: ProblemData, previous: ProblemData): boolean =>
  getPolyhedron(previous)?.matrix === getPolyhedron(problem)?.matrix &&
  previous.penalties === problem.penalties &&
  !getSimplexTotal(previous) === !getSimplexTotal(problem);

/** Loads the set and the penalties of `problem`, except for the parts that it shares with the loaded `previous`. */
export function loadConstraints(activeSet: ActiveSet, problem: ProblemData, previous: ProblemData | undefined): void {
  const { n, penalties } = problem;
  const baseSet = getBaseSet(problem);
  if (!previous || baseSet !== getBaseSet(previous)) {
    const box = baseSet?.kind === "box" ? (baseSet as unknown as Bounds) : undefined;
    loadBounds(activeSet, 0, n, box?.lower ?? -Infinity, box?.upper ?? Infinity);
  }
  const areRowsLoaded = previous !== undefined && haveSameRows(problem, previous);
  if (!areRowsLoaded) activeSet.invalidateConstraintFactors();
  let end = n;
  const polyhedron = getPolyhedron(problem);
  if (polyhedron) {
    end += polyhedron.matrix.rowCount;
    if (!areRowsLoaded) loadConstraintRows(activeSet, n, polyhedron.matrix);
    loadBounds(activeSet, n, end, polyhedron.lower, polyhedron.upper);
    relaxZeroRowBounds(activeSet, end);
  }
  const simplexTotal = getSimplexTotal(problem);
  if (simplexTotal) loadSimplex(activeSet, end++, 0, n, simplexTotal);
  for (let k = 0; k < penalties.length; k++) {
    if (!areRowsLoaded) loadConstraintRows(activeSet, end, penalties[k].matrix as MatrixSource);
    end = loadSoftBounds(activeSet, end, penalties[k]);
  }
}
