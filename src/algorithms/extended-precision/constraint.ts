import type { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl, SparseRow } from "../../linalg/double-double-ldl";

/**
 * A constraint Gx + s = h with a slack s in a cone and a multiplier z, as the interior point method sees it. s and z are
 * float64, since rounding them perturbs only the constraint. Terms that are added to the gradient are double-double.
 */
export interface Constraint {
  /** The variables with nonzero columns in G. */
  readonly indices: ArrayLike<number>;
  /** Whether `addToMatrix` writes only to the diagonal. */
  readonly isDiagonalPlusRankOne: boolean;
  /** The number of complementarity products. */
  readonly degree: number;
  /** The least and the greatest nonzero magnitude in G, with the variables scaled so that the columns of A have norm 1. */
  getScaleRange(columnNorms: Float64Array): [min: number, max: number];
  /** The violation at x, or 0 for a soft constraint. */
  computeViolation(x: DoubleDoubleVector): number;
  /** Sets s to at least `distance` in units of Ax, and z so that each complementarity product is `mu`. */
  initialize(x: DoubleDoubleVector, columnNorms: Float64Array, distance: number, mu: number): void;
  /**
   * Adds Gᵀz to `gradient`, and prepares the Newton system at x. Returns the part of ‖Gx + s − h‖ that exceeds its
   * rounding error, in units of Ax.
   */
  linearize(x: DoubleDoubleVector, gradient: DoubleDoubleVector): number;
  /** Adds GᵀW⁻²G to the Newton matrix, except for the term that `getRankOneTerm` returns. */
  addToMatrix(factors: DoubleDoubleLdl): void;
  /** The term weight·ggᵀ to add after the factorisation of a matrix with the given `diagonal`. */
  getRankOneTerm(diagonal: Float64Array): [g: SparseRow, weight: number] | undefined;
  /** Adds the terms of a step toward products of `targetMu`. A corrector includes the last step's second-order term. */
  addToRhs(rhs: DoubleDoubleVector, targetMu: number, isCorrector: boolean): void;
  /** Computes the steps of s and z from that of x. Returns the step length at which either reaches its boundary. */
  computeStep(step: DoubleDoubleVector): number;
  /** The reducible part of sᵀz after a step of `stepLength`. */
  computeGap(stepLength: number): number;
  applyStep(stepLength: number): void;
}

/** The least and the greatest positive entry of `magnitudes`. */
export const findPositiveRange = (magnitudes: readonly number[]): [min: number, max: number] => [
  magnitudes.reduce((min, magnitude) => Math.min(min, magnitude || Infinity), Infinity),
  magnitudes.reduce((max, magnitude) => Math.max(max, magnitude), 0),
];

/** A scaled coefficient this far below the largest of its constraint has no influence on weights or the start. */
export const MAX_SCALE_RATIO = 1e20;
