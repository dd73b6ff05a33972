// The structural classification of a formulation, computed once per solve and used by the pipelines.

import type { MatrixOperator } from "../operators/linear-operator";
import { hasCones, isBox, isConic } from "../sets/layout";
import type { Formulation } from "./formulation";
import type { PreparedProblem } from "./prepared-problem";

export interface Structure {
  /** The number of primal variables. */
  n: number;
  constraintCount: number;
  softConstraintCount: number;
  equalityCount: number;
  /** The number of primal variables that have a bound or a breakpoint, or lie in a block. */
  boundedCount: number;
  /** The multiply-adds of one product with an affine operator, including the constraints. */
  productFlops: number;
  isAffine: boolean;
  /** Whether F is a callback applied to Ax + q, with an explicit A. */
  isSemilinear: boolean;
  hasJacobian: boolean;
  /** Whether F is [0 Mᵀ; −M 0] on a set without linear constraints. */
  isGame: boolean;
  /** Properties of the matrix of an affine F, excluding the constraints. */
  isSymmetric: boolean;
  isDense: boolean;
  isExplicit: boolean;
  /** Whether it has fewer than n² stored entries, those of its factors included. */
  isSparse: boolean;
  /** k, if the matrix is UᵀV + D, where U and V have k rows and D is diagonal. */
  rank: number | undefined;
  /** Whether U = V and D ≥ 0. */
  isGram: boolean;
  canSweep: boolean;
  cachesWorkingSet: boolean;
  /** Whether the set, excluding linear constraints, has only bounds. */
  isBox: boolean;
  /** Whether it has only bounds, simplices, balls and cones. */
  isConic: boolean;
  /** Whether it has no projection callback. */
  isBuiltIn: boolean;
  /** Whether it has a ball or a cone. */
  hasCones: boolean;
  /**
   * Whether F is constant, and the set is one ellipsoid with a retained Gram matrix, plus bounds and hard constraints.
   */
  isLinearOnEllipsoid: boolean;
  hasBreakpoints: boolean;
  hasAuxiliary: boolean;
  /** Whether there is any constraint other than equalities. */
  hasInequalities: boolean;
}

export function describeStructure(
  { n: inputDimension, input, matrix, layout: { linearConstraints } }: PreparedProblem,
  { layout, jacobian }: Formulation,
): Structure {
  const n = layout.data.length;
  const operatorMatrix: MatrixOperator | undefined = jacobian && matrix;
  const isBuiltIn = layout.callbacks.length === 0;
  let boundedCount = 0;
  for (let j = 0; j < n; j++)
    if (layout.lower[j] > -Infinity || layout.upper[j] < Infinity || layout.piecewisePenalty) boundedCount++;
  for (const { start, end } of layout.blocks) boundedCount += end - start;
  let equalityCount = 0;
  for (let i = n; i < layout.lower.length; i++) if (layout.lower[i] < 0 && layout.upper[i] > 0) equalityCount++;
  return {
    n,
    equalityCount,
    boundedCount: Math.min(n, boundedCount),
    productFlops: jacobian?.productFlops ?? 0,
    constraintCount: layout.lower.length - layout.data.length,
    softConstraintCount: linearConstraints.reduce(
      (count, { matrix, weights }) => count + (weights ? matrix.rowCount : 0),
      0,
    ),
    isAffine: operatorMatrix !== undefined,
    isSemilinear: input.callback !== undefined && matrix?.visitEntries !== undefined,
    hasJacobian: input.jacobian !== undefined,
    isGame: operatorMatrix?.firstMultiplier !== undefined && operatorMatrix === jacobian,
    isSymmetric: operatorMatrix?.symmetric === true,
    isDense:
      operatorMatrix !== undefined &&
      n === inputDimension &&
      (operatorMatrix.productFlops >= n * n || !operatorMatrix.visitEntries),
    isExplicit: operatorMatrix?.visitEntries !== undefined,
    hasInequalities:
      layout.blocks.length > 0 ||
      layout.lower.some((bound, i) => bound < layout.upper[i] && (bound > -Infinity || layout.upper[i] < Infinity)),
    isSparse: operatorMatrix !== undefined && operatorMatrix.productFlops < n * n,
    rank: operatorMatrix?.lowRank?.left.rowCount,
    isGram: operatorMatrix?.semidefinite === true && operatorMatrix.lowRank?.left === operatorMatrix.lowRank?.right,
    canSweep: jacobian?.canSweep === true,
    cachesWorkingSet: operatorMatrix?.cachesWorkingSet === true,
    isBox: isBox(layout),
    hasAuxiliary: n > inputDimension,
    hasCones: hasCones(layout),
    isLinearOnEllipsoid:
      operatorMatrix?.productFlops === 0 &&
      isBuiltIn &&
      layout.blocks.length === 1 &&
      linearConstraints.some(
        ({ gramMatrix, matrix }) =>
          gramMatrix?.rowCount === inputDimension &&
          layout.blocks[0].start === inputDimension &&
          inputDimension + matrix.rowCount === n,
      ) &&
      !linearConstraints.some(({ weights }) => weights),
    hasBreakpoints: layout.piecewisePenalty !== undefined,
    isConic: isConic(layout),
    isBuiltIn,
  };
}
