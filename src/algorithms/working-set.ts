// A float32 submatrix for the working set; all other variables stay at their bounds. Each outer iteration starts from a
// float64 F and computes a correction to x, so the submatrix's rounding error is removed as in iterative refinement.

import { isFloat32Pivot } from "../linalg/factorization";
import { createGatherTarget, invertIndexMap, type MatrixOperator } from "../operators/linear-operator";
import type { SolveContext } from "../problem/solve-context";
import { getPaddedLength, type Workspace } from "../runtime/kernels";
import type { Task } from "../runtime/task";

/** The cost of gathering one entry, in multiply-adds of a matrix-vector product. */
const GATHER_FLOPS_PER_ENTRY = 8;
/** A submatrix is reused if it contains all requested indices, and at most this multiple of their count. */
const MAX_REUSE_SIZE_RATIO = 1.25;
/** Rows per block when mirroring the triangle. Each column of a block is written to a different memory page. */
const MIRROR_BLOCK_ROWS = 64;
/**
 * If any diagonal entry exceeds DIAGONAL_CLAMP_THRESHOLD, positive entries are clamped to at least MIN_DIAGONAL for
 * float32.
 */
const DIAGONAL_CLAMP_THRESHOLD = 1e-6;
const MIN_DIAGONAL = 2e-12;

export class WorkingSet<Arrays> {
  /** Whether every diagonal entry is a valid float32 pivot. */
  readonly isRepresentable: boolean;
  readonly diagonal: Float64Array;
  /** The variable indices of the submatrix. */
  indices: Int32Array = new Int32Array(0);
  stride = 0;
  /** The column-major submatrix, and the algorithm's arrays in the same workspace. */
  submatrix: (Arrays & { workspace: Workspace; values: Float32Array; capacity: number }) | undefined;

  /**
   * The submatrix is padded with `extraRowCount` zero rows and columns. `allocateArrays` may allocate `extraRowCount` +
   * 8 vectors.
   */
  constructor(
    private readonly context: SolveContext,
    private readonly matrix: MatrixOperator,
    private readonly extraRowCount: number,
    private readonly allocateArrays: (workspace: Workspace, capacity: number) => Arrays,
  ) {
    this.diagonal = new Float64Array(matrix.rowCount);
    matrix.getDiagonal(this.diagonal);
    const shouldClampDiagonal = this.diagonal.some((entry) => entry > DIAGONAL_CLAMP_THRESHOLD);
    for (let j = 0; j < matrix.rowCount; j++) {
      // A variable with a zero diagonal entry, such as cash in a portfolio, uses the curvature implied by its scale.
      const entry = this.diagonal[j] || context.scales[j] ** -2;
      this.diagonal[j] = shouldClampDiagonal && entry > 0 ? Math.max(entry, MIN_DIAGONAL) : entry;
    }
    this.isRepresentable = this.diagonal.every(isFloat32Pivot);
  }

  /** Ensures that the submatrix contains `indices`. Returns whether it was rebuilt. */
  *loadSubmatrix(indices: Int32Array): Task<boolean> {
    const { context, matrix, extraRowCount } = this;
    const positions = invertIndexMap(this.indices, matrix.rowCount);
    if (
      this.submatrix &&
      this.indices.length <= MAX_REUSE_SIZE_RATIO * indices.length &&
      indices.every((j) => positions[j] >= 0)
    )
      return false;
    const stride = getPaddedLength(indices.length + extraRowCount);
    if (!this.submatrix || this.submatrix.capacity < stride) {
      this.release();
      const capacity = getPaddedLength(
        Math.min(matrix.rowCount + extraRowCount, Math.max(stride, Math.min(4 * stride, 2 ** 14))),
      );
      const workspace = context.backend.openWorkspace(0, (capacity / 2 + 8 + extraRowCount) * capacity);
      this.submatrix = {
        ...this.allocateArrays(workspace, capacity),
        workspace,
        capacity,
        values: workspace.allocateFloat32(capacity ** 2),
      };
    }
    const { values, workspace } = this.submatrix;
    [this.indices, this.stride] = [indices, stride];
    const factor = matrix.cachesWorkingSet ? undefined : matrix.lowRank?.left;
    // `gather` accumulates into `values` for a sparse factor.
    if (factor) values.fill(0, 0, stride * stride);
    yield* matrix.gather(indices, indices, {
      ...createGatherTarget(values, stride, true),
      lowerOnly: matrix.symmetric,
    });
    values.fill(0, indices.length * stride, stride * stride);
    for (let startRow = 0; matrix.symmetric && startRow < stride; startRow += MIRROR_BLOCK_ROWS) {
      workspace.kernels.mirrorLowerTriangle(values, stride, startRow, Math.min(startRow + MIRROR_BLOCK_ROWS, stride));
      yield;
    }
    for (let r = 0; r < indices.length; r++) values.fill(0, r * stride + indices.length, (r + 1) * stride);
    context.addFlops((GATHER_FLOPS_PER_ENTRY + (factor?.rowCount ?? 0) / 2) * indices.length ** 2);
    return true;
  }

  release(): void {
    this.submatrix?.workspace.release();
    this.submatrix = undefined;
  }
}

/** Returns x + delta clamped to [lower, upper]. The result is exactly the bound if `delta` is the distance to it. */
export function applyClampedStep(x: number, delta: number, lower: number, upper: number): number {
  return delta <= lower - x ? lower : delta >= upper - x ? upper : Math.min(upper, Math.max(lower, x + delta));
}
