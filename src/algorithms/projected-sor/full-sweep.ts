// Projected successive over-relaxation (Cryer, 1971), for an affine F on a box. A sweep costs about one matrix-vector
// product, and also computes A·x at the new point.

import type { MatrixOperator } from "../../operators/linear-operator";
import type { Kernels, Point, SweepArrays, Workspace } from "../../runtime/kernels";
import { COMPLETED_TASK, type Task } from "../../runtime/task";

/** The optimal ω for a 300 × 300 grid. It also bounds `maxStallIterations`. */
const MAX_OMEGA = 1.98;
/**
 * At the optimal ω, a sweep multiplies the error by ω − 1. The error must halve within STALL_LIMIT_FACTOR/(2 − ω)
 * sweeps.
 */
const STALL_LIMIT_FACTOR = 4;

/** Young's optimal ω, with the `curvature` along a step as the estimate of the smallest eigenvalue of D⁻¹A. */
export const computeOptimalOmega = (curvature: number): number =>
  curvature > 0 && curvature < 1 ? Math.min(MAX_OMEGA, 2 / (1 + Math.sqrt(curvature))) : 1;

type SweepPoint = Pick<Point, "x" | "g">;

export class Sweeper {
  omega = 1;
  /** Sweeps require a positive diagonal. */
  readonly hasPositiveDiagonal: boolean;
  private readonly kernels: Kernels;
  private readonly sweepArrays: SweepArrays;
  /** 1/D and √D, for the diagonal D. */
  private readonly inverseDiagonal: Float64Array;
  private readonly sqrtDiagonal: Float64Array;
  private readonly scratch: Float64Array;

  /** The initial state is valid for a sweep from x = 0. For any other x, call `initializeSweep` first. */
  constructor(
    workspace: Workspace,
    private readonly matrix: MatrixOperator,
    { lower, upper }: Pick<SweepArrays, "lower" | "upper">,
  ) {
    const n = matrix.rowCount;
    this.kernels = workspace.kernels;
    this.sweepArrays = { weights: workspace.allocateVector(n), lower, upper, sums: workspace.allocateVector(n) };
    this.inverseDiagonal = workspace.allocateVector(n);
    this.sqrtDiagonal = workspace.allocateVector(n);
    this.scratch = workspace.allocateVector(n);
    matrix.getDiagonal(this.sqrtDiagonal);
    this.hasPositiveDiagonal = computeDiagonalScalings(this.sqrtDiagonal, this.inverseDiagonal);
  }

  /** The number of sweeps within which the error must halve. */
  get maxStallIterations(): number {
    return STALL_LIMIT_FACTOR / (2 - this.omega);
  }

  /** Clamps x to the bounds and initialises the partial sums for a sweep from x; g ← Ax. */
  initializeSweep({ x, g }: SweepPoint): Task {
    this.sweepArrays.weights.fill(0);
    return this.matrix.runSweep?.(x, g, this.sweepArrays) ?? COMPLETED_TASK;
  }

  /** One sweep from `from.x`, which must be the previous result, with from.g = F(from.x); to.g ← A·to.x. */
  sweep(from: SweepPoint, to: SweepPoint): Task {
    const { kernels, sweepArrays, inverseDiagonal, scratch } = this;
    // Row i uses from.g[i], with the old partial sum over j < i subtracted here and the new one added by `runSweep`.
    kernels.axpby(sweepArrays.weights, this.omega, inverseDiagonal, 0, inverseDiagonal);
    kernels.axpby(scratch, 1, from.g, -1, sweepArrays.sums);
    kernels.applyScaledStep(to.x, from.x, 1, sweepArrays.weights, scratch);
    return this.matrix.runSweep?.(to.x, to.g, sweepArrays) ?? COMPLETED_TASK;
  }

  /** Updates ω from the curvature along the last step. Returns ‖√D∘step‖. */
  updateOmega(from: SweepPoint, to: SweepPoint): number {
    const { kernels, scratch } = this;
    const stepNorm = kernels.computeDistance(this.sqrtDiagonal, to.x, from.x);
    kernels.axpby(scratch, 1 / stepNorm, to.x, -1 / stepNorm, from.x);
    const curvature = (kernels.dot(scratch, to.g) - kernels.dot(scratch, from.g)) / stepNorm;
    this.omega = computeOptimalOmega(curvature);
    return stepNorm;
  }
}

/** On entry, `sqrtDiagonal` holds the diagonal D. Writes √D and 1/D, and returns false if D is not positive. */
function computeDiagonalScalings(sqrtDiagonal: Float64Array, inverseDiagonal: Float64Array): boolean {
  for (let i = 0; i < sqrtDiagonal.length; i++) {
    if (!(sqrtDiagonal[i] > 0)) return false;
    inverseDiagonal[i] = 1 / sqrtDiagonal[i];
    sqrtDiagonal[i] = Math.sqrt(sqrtDiagonal[i]);
  }
  return true;
}
