// Every set is flattened to a `Layout`: variable bounds, blocks of variables constrained to a shape, and linear
// constraints.

import type { MatrixSource } from "../input/matrix";
import type { StructuredSource } from "../input/structured";
import type { ScalarOrVector } from "../input/vector";
import type { Face } from "../kkt/face";
import type { DiagonalShift } from "../linalg/square-root";
import type { Block, SetArrays, ShapeKernels } from "../runtime/kernels";
import type { ConvexSet, VectorFunction } from "../types";

/** The geometry of a block. Each function takes full-length vectors and operates on [block.start, block.end). */
export interface Shape extends ShapeKernels {
  /** Whether the shape is a half-space, whose variables can be scaled independently. */
  isHalfspace?: boolean;
  isSimplex?: boolean;
  /** Present for a second-order cone: the block is then ‖x − data‖ ≤ parameter, or ‖x[1…]‖ ≤ parameter·x[0]. */
  secondOrder?: "ball" | "cone";
  /** Writes to `face` the face of the shape that `normalVector`, a normal at x, exposes. */
  describeFace(block: Block, x: Float64Array, normalVector: Float64Array, arrays: SetArrays, face: Face): void;
  /** Clamps entries of `to` that left the face containing `from`, where a projection would not restore them to it. */
  clampToFace?(block: Block, from: Float64Array, to: Float64Array, normalVector: Float64Array, arrays: SetArrays): void;
  /** An upper bound on the distance from x to the boundary, which is accurate to a few rounding errors. */
  computeBoundaryDistance?(block: Block, x: Float64Array, arrays: SetArrays): number;
  /** The support function max ⟨w, x⟩ over the shape, for a w at which it is finite. */
  computeSupport(block: Block, w: Float64Array, arrays: SetArrays): number;
  /** Defined for unbounded shapes: returns the `parameter` for which the shape equals its recession cone. */
  getRecessionParameter?(parameter: number): number;
}

/**
 * A block with a user-defined projection. The last input `z` and output `x` are cached, since z − x is the only known
 * normal.
 */
export interface CallbackBlock {
  start: number;
  callback: VectorFunction;
  z: Float64Array;
  x: Float64Array;
}

/** lower ≤ matrix·x ≤ upper, where column 0 of `matrix` corresponds to variable `start`. */
export interface LinearConstraints {
  start: number;
  matrix: MatrixSource;
  lower: ScalarOrVector;
  upper: ScalarOrVector;
  /** If defined, variable `auxiliaryStart + i` is subtracted from row i. */
  auxiliaryStart?: number;
  /** Whether the solver generated these constraints, in which case the result omits their multipliers. */
  isInternal?: boolean;
  /** For a large ellipsoid: matrixᵀ·matrix, in the format that the user supplied. */
  gramMatrix?: MatrixSource | StructuredSource;
  /** For an ellipsoid: the `diagonalShift` of its square root, if there is one. */
  diagonalShift?: DiagonalShift & { center: ScalarOrVector; radius: number };
  /** For soft constraints: the penalty per unit of violation of `lower` and of `upper`. */
  weights?: [lowerWeight: ScalarOrVector, upperWeight: ScalarOrVector];
}

/**
 * A separable convex piecewise-linear penalty. For k < `breakpointCount`, variable j has a breakpoint at
 * `breakpoints[k·stride + j]`, with slope `slopes[k·stride + j]` to its left. Unused breakpoints are Infinity.
 */
export interface PiecewisePenalty {
  breakpointCount: number;
  stride: number;
  breakpoints: Float64Array;
  slopes: Float64Array;
}

/** A flattened set. Auxiliary variables, which represent matrix·x in a preimage, follow the user's variables. */
export interface Layout {
  lower: Float64Array;
  upper: Float64Array;
  /** A ball's centre or a half-space's unit normal, stored at the indices of its block. */
  data: Float64Array;
  blocks: Block<Shape>[];
  callbacks: CallbackBlock[];
  linearConstraints: LinearConstraints[];
  piecewisePenalty: PiecewisePenalty | undefined;
}

/** Flattens one kind of set into a `Layout`. */
export interface SetKind<Data extends ConvexSet> {
  /** Adds `set` to `layout` for variables [start, end). */
  addToLayout(set: Data, layout: Layout, start: number, end: number, builder: SetBuilder): void;
  /** Whether the set is composed of other sets, so that its variables may also belong to further sets. */
  isComposite?: boolean;
  /**
   * Adds `set` as linear constraints, for variables that already belong to another set. If undefined, auxiliary
   * variables are used.
   */
  addAsConstraints?(set: Data, layout: Layout, start: number, end: number, builder: SetBuilder): void;
}

export interface SetBuilder {
  /** Adds a nested set on variables [start, end). */
  addSet(set: ConvexSet, start: number, end: number): void;
  /** Appends `count` auxiliary variables, and returns the index of the first. */
  addVariables(count: number): number;
  /** Adds the constraint matrix·x + offset ∈ `set`, on the variables from `constraints.start` on. */
  addPreimage(
    constraints: Pick<LinearConstraints, "start" | "matrix" | "isInternal" | "gramMatrix" | "diagonalShift">,
    offset: ScalarOrVector,
    set: ConvexSet,
  ): void;
}

/** The ranges of variables that are projected together. */
export function getBlockRanges({
  blocks,
  callbacks,
}: Layout): readonly { start: number; end: number; shape?: Shape }[] {
  return callbacks.length === 0
    ? blocks
    : [...blocks, ...callbacks.map(({ start, x }) => ({ start, end: start + x.length }))];
}

/** Whether the set consists only of bounds, simplices and second-order cones. */
export const isConic = ({ blocks, callbacks }: Layout): boolean =>
  callbacks.length === 0 && blocks.every(({ shape }) => shape.isSimplex || shape.secondOrder);

/** Whether the set has a ball or a cone. */
export const hasCones = ({ blocks }: Layout): boolean => blocks.some(({ shape }) => shape.secondOrder);

/** Whether the set, excluding linear constraints, has only bounds. */
export const isBox = ({ blocks, callbacks }: Layout): boolean => blocks.length + callbacks.length === 0;
