// Projected SOR on a float32 copy of the working set's submatrix.

import { findIndices, type MatrixOperator } from "../../operators/linear-operator";
import type { SolveContext } from "../../problem/solve-context";
import type { Point, RelaxationWorkingSet, Workspace } from "../../runtime/kernels";
import { runInChunks, type Task } from "../../runtime/task";
import { applyClampedStep, WorkingSet } from "../working-set";
import { computeOptimalOmega } from "./full-sweep";

/** Above this fraction of the variables, copying the submatrix costs more than it saves. */
const MAX_WORKING_SET_FRACTION = 0.7;
/** Above LARGE_PROBLEM_SIZE variables, a lower fraction limits the copy to a fifth of the matrix's memory. */
const LARGE_PROBLEM_SIZE = 2000;
const MAX_LARGE_WORKING_SET_FRACTION = 0.6;
/** With fewer free variables, a factorisation is cheaper. */
const MIN_FREE_COUNT = 80;
/** A variable on a bound joins the working set if its scaled |gᵢ| is at most this multiple of the RMS residual. */
const GRADIENT_MARGIN = 2;
/** A Cholesky factorisation costs about this many sweeps per unknown, and LU twice as many. */
const SWEEPS_PER_UNKNOWN = 0.2;
/**
 * A round is abandoned once its step norm is this factor above the convergence rate needed to outperform a
 * factorisation.
 */
const MAX_LAG_FACTOR = 10;
/** A skew-symmetric part lowers the optimal ω, which is modelled by multiplying the curvature by this factor. */
const NONSYMMETRIC_CURVATURE_FACTOR = 2.5;
/** The smallest reduction factor of the step norm in one round, which is about the limit of float32. */
export const MIN_REDUCTION_FACTOR = 1e-7;

/** The indices of the variables that are free or may become free, or undefined if a working set would not save time. */
export function selectWorkingSet(context: SolveContext, point: Point): Int32Array | undefined {
  const maxSize =
    (context.size > LARGE_PROBLEM_SIZE ? MAX_LARGE_WORKING_SET_FRACTION : MAX_WORKING_SET_FRACTION) * context.size;
  const freeCount = context.kernels.countFreeVariables(point);
  if (freeCount > maxSize || freeCount < MIN_FREE_COUNT) return undefined;
  const { g, v } = point;
  const { d } = context.metric;
  const margin = (GRADIENT_MARGIN * context.computeWeightedNorm(d, v)) / Math.sqrt(freeCount);
  const workingSetIndices = findIndices(context.size, (i) => v[i] !== 0 || d[i] * Math.abs(g[i]) <= margin);
  return workingSetIndices.length > maxSize ? undefined : workingSetIndices;
}

/** The cost of a float32 sweep per matrix entry, in multiply-adds of a float64 product. */
const SWEEP_FLOPS_PER_ENTRY = 0.6;

type SorArrays = Omit<RelaxationWorkingSet, "values" | "stride" | "scaleFactor">;

function allocateArrays(workspace: Workspace, capacity: number): SorArrays {
  const [x, gradient, inverseDiagonal, lower, upper] = [0, 1, 2, 3, 4].map(() =>
    workspace.allocateUninitialized(capacity),
  );
  return { x, gradient, inverseDiagonal, lower, upper, change: workspace.allocateFloat32(capacity) };
}

export class WorkingSetSor {
  readonly workingSet: WorkingSet<SorArrays>;

  constructor(
    private readonly context: SolveContext,
    private readonly matrix: MatrixOperator,
  ) {
    this.workingSet = new WorkingSet(context, matrix, 0, allocateArrays);
  }

  /**
   * Sweeps from x until the step norm is reduced by `reductionFactor`, and writes the working set's entries of `out`.
   * Returns false if convergence was too slow.
   */
  *runRound(
    requestedIndices: Int32Array,
    { x, g, v }: Point,
    out: Float64Array,
    omega: number,
    reductionFactor: number,
  ): Task<boolean> {
    const { context, workingSet } = this;
    yield* workingSet.loadSubmatrix(requestedIndices);
    const { indices, stride, diagonal } = workingSet;
    const { lower, upper } = context.set.arrays;
    const submatrix = {
      ...(workingSet.submatrix as NonNullable<typeof workingSet.submatrix>),
      stride,
      scaleFactor: context.kernels.computeNorm(v) || 1,
    };
    submatrix.change.fill(0);
    submatrix.x.fill(0);
    for (let r = 0; r < indices.length; r++) {
      const j = indices[r];
      submatrix.lower[r] = lower[j] - x[j];
      submatrix.upper[r] = upper[j] - x[j];
      submatrix.gradient[r] = g[j];
      submatrix.inverseDiagonal[r] = 1 / diagonal[j];
    }
    const hasReachedTarget = yield* this.runSweeps(submatrix, indices.length, omega, reductionFactor);
    for (let r = 0; r < indices.length; r++)
      out[indices[r]] = applyClampedStep(x[indices[r]], submatrix.x[r], lower[indices[r]], upper[indices[r]]);
    return hasReachedTarget;
  }

  private *runSweeps(
    submatrix: RelaxationWorkingSet & { workspace: Workspace },
    size: number,
    initialOmega: number,
    reductionFactor: number,
  ): Task<boolean> {
    const { symmetric } = this.matrix;
    const { x, change, gradient, scaleFactor } = submatrix;
    const requiredRate = reductionFactor ** (1 / (SWEEPS_PER_UNKNOWN * size * (symmetric ? 1 : 2)));
    const previousX = new Float64Array(x.length);
    for (let k = 0, initialStepNorm = 0, omega = initialOmega; ; k++) {
      let [sumOfSquares, curvature] = [0, 0];
      previousX.set(x);
      yield* runInChunks(size, size / 64, (from, to) => {
        sumOfSquares += submatrix.workspace.kernels.relaxWorkingSet(submatrix, from, to, omega);
      });
      // Moves the float32 `change` into the float64 gradient, so that later, smaller changes are not lost to rounding.
      for (let r = 0; r < size; r++) {
        curvature += ((x[r] - previousX[r]) * change[r]) / scaleFactor;
        gradient[r] += scaleFactor * change[r];
        change[r] = 0;
      }
      this.context.addFlops(SWEEP_FLOPS_PER_ENTRY * size ** 2);
      const stepNorm = Math.sqrt(sumOfSquares);
      initialStepNorm ||= stepNorm;
      if (stepNorm <= Math.max(MIN_REDUCTION_FACTOR, reductionFactor) * initialStepNorm) return true;
      if (!(stepNorm <= MAX_LAG_FACTOR * initialStepNorm * requiredRate ** k)) return false;
      omega = computeOptimalOmega(((symmetric ? 1 : NONSYMMETRIC_CURVATURE_FACTOR) * curvature) / sumOfSquares);
      yield;
    }
  }
}
