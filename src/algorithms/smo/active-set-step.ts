// A proximal step on a working set by the dual active-set method, which, unlike SMO, is not slowed by ill-conditioning.

import type { SolveContext } from "../../problem/solve-context";
import { allocateFloat64 } from "../../runtime/arrays";
import { ActiveSetStatus } from "../../runtime/codes";
import type { Point } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import { loadActiveSet, loadSubproblem, runActiveSetKernel, selectSegments } from "../active-set";
import type { AffineBlocks } from "../stage";
import { applyClampedStep } from "../working-set";

/** The proximal weight, relative to the diagonal. It makes a kernel matrix definite even with duplicate points. */
const RELATIVE_PROXIMAL_WEIGHT = 1e-9;

/**
 * `out` must equal `point.x` on entry, and receives the new variables and multipliers. Returns whether the subproblem
 * was solved.
 */
export function* solveByActiveSet(
  context: SolveContext,
  blocks: AffineBlocks,
  workingSetIndices: Int32Array,
  point: Point,
  out: Float64Array,
): Task<boolean> {
  const { x, g } = point;
  const size = workingSetIndices.length;
  const y = x.subarray(context.primalCount);
  using solver = yield* loadActiveSet(context, blocks, workingSetIndices, true);
  const { constraintMatrix, vectors } = solver;
  solver.symmetrize(1 + RELATIVE_PROXIMAL_WEIGHT);
  const { q, lower, upper } = selectSegments(context, g, workingSetIndices, point);
  // The unknowns are Δx and y (not Δy).
  for (let r = 0; r < size; r++) for (let k = 0; k < y.length; k++) q[r] -= y[k] * constraintMatrix[k * size + r];
  const toStepBound = (bound: number, r: number): number => bound - x[workingSetIndices[r]];
  loadSubproblem(context, solver, g, { q, lower: lower.map(toStepBound), upper: upper.map(toStepBound) });
  solver.warmStart(allocateFloat64(size), y);
  context.addFlops(size ** 3 / 2);
  if ((yield* runActiveSetKernel(context, solver)) !== ActiveSetStatus.Solved) return false;
  for (const [r, j] of workingSetIndices.entries()) out[j] = applyClampedStep(x[j], vectors.x[r], lower[r], upper[r]);
  out.set(vectors.x.subarray(size), context.primalCount);
  return true;
}
