import type { MatrixOperator } from "../operators/linear-operator";
import { allocateFloat64, allocateMask } from "../runtime/arrays";

/** A second-order model of the face of the feasible set that contains a point. */
export interface Face {
  /** 1 for a fixed variable, 0 for a free one. */
  fixed: Uint8Array;
  /** Steps within a block satisfy ⟨normal, step⟩ = 0. The normal is 0 in a block whose constraint is inactive. */
  normal: Float64Array;
  /** The boundary curvature term added to the diagonal of the Jacobian for tangential steps. */
  curvature: Float64Array;
  /** A vector r such that each block subtracts r·rᵀ from the Jacobian. */
  rankOneCorrection: Float64Array;
  /**
   * If true, a curved block adds normal·normalᵀ to the Jacobian, as a barrier does, and does not constrain the step.
   */
  isBarrier: boolean;
}

/** Returns the face of an interior point: `n` free variables and no curvature. */
export function createInteriorFace(n: number): Face {
  return {
    fixed: allocateMask(n),
    normal: allocateFloat64(n),
    curvature: allocateFloat64(n),
    rankOneCorrection: allocateFloat64(n),
    isBarrier: false,
  };
}

export function countFreeVariables(fixed: Uint8Array): number {
  let count = fixed.length;
  for (let i = 0; i < fixed.length; i++) count -= fixed[i];
  return count;
}

/** The variable range [start, end) of a block such as a simplex, ball or cone. */
export interface BlockRange {
  start: number;
  end: number;
  shape?: { secondOrder?: "ball" | "cone" };
}

export const hasRankOneCorrection = ({ shape }: BlockRange): boolean => shape?.secondOrder === "cone";

/**
 * The matrix [A + diag, N; −Nᵀ, diag] without its fixed rows and columns. N has one column per block, which contains
 * that block's normal, and the rank-one corrections are subtracted from A. `normal` and `rankOneCorrection` have one
 * entry per variable. The other arrays have one entry per variable, followed by one per block.
 */
export interface BorderedSystem {
  matrix: MatrixOperator;
  blocks: readonly BlockRange[];
  fixed: Uint8Array;
  normal: Float64Array;
  rankOneCorrection: Float64Array;
  diagonal: Float64Array;
  /** Row and column scale factors that give entries of magnitude about 1; 0 for fixed unknowns. */
  weights: Float64Array;
  /** Whether the matrix is symmetric after negating the columns from `firstDual` on, except borders of dual blocks. */
  symmetric: boolean;
  firstDual: number;
  /** In a residual, the rows of the multipliers are scaled by this factor in addition to `weights`. */
  dualResidualWeight: number;
}

export function createBorderedSystem(matrix: MatrixOperator, blocks: readonly BlockRange[]): BorderedSystem {
  const firstDual = matrix.firstMultiplier ?? matrix.rowCount;
  const size = matrix.rowCount + blocks.length;
  return {
    matrix,
    blocks,
    fixed: allocateMask(size),
    normal: allocateFloat64(matrix.rowCount),
    rankOneCorrection: allocateFloat64(matrix.rowCount),
    diagonal: allocateFloat64(size),
    weights: allocateFloat64(size),
    symmetric: firstDual < matrix.rowCount ? matrix.operatorMatrix?.symmetric !== false : matrix.symmetric,
    firstDual,
    dualResidualWeight: 1,
  };
}

/** Multiplies the entries of `vector` that belong to multipliers by `factor`. */
export function scaleDualEntries({ firstDual, matrix }: BorderedSystem, vector: Float64Array, factor: number): void {
  if (factor !== 1) for (let i = firstDual; i < matrix.rowCount; i++) vector[i] *= factor;
}

/** The block A of the system, without the constraint matrix. */
export const getOperatorMatrix = ({ matrix }: BorderedSystem): MatrixOperator | undefined =>
  matrix.constraintMatrix ? matrix.operatorMatrix : matrix;

/** Copies `face` and `newDiagonal` to `system`, and recomputes its weights from the variables' `scales`. */
export function loadFace(system: BorderedSystem, face: Face, newDiagonal: Float64Array, scales: Float64Array): void {
  const { fixed, normal, diagonal, weights, blocks } = system;
  const n = normal.length;
  fixed.set(face.fixed);
  normal.set(face.normal);
  system.rankOneCorrection.set(face.rankOneCorrection);
  diagonal.set(newDiagonal);
  for (let i = 0; i < n; i++)
    weights[i] = fixed[i] ? 0 : scales[i] / Math.sqrt(1 + Math.abs(diagonal[i]) * scales[i] * scales[i]);
  for (let k = 0; k < blocks.length; k++) {
    const { start, end } = blocks[k];
    let maxNormalEntry = 0;
    for (let i = start; i < end; i++) maxNormalEntry = Math.max(maxNormalEntry, Math.abs(normal[i]) * weights[i]);
    fixed[n + k] = Number(maxNormalEntry === 0);
    weights[n + k] = maxNormalEntry && 1 / Math.hypot(maxNormalEntry, diagonal[n + k]);
  }
}
