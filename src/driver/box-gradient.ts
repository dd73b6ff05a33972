// Maps the gradients in a layout's bounds to the user's boxes. The layout merges those with the bounds that other sets
// imply, such as a simplex's x ≥ 0, and turns a box on the variables of a block into internal rows.

import type { Bounds } from "../input/bounds";
import { getEntry } from "../input/vector";
import type { Intersection } from "../sets/intersection";
import type { Layout, LinearConstraints } from "../sets/layout";
import type { Polyhedron } from "../sets/polyhedron";
import type { Product } from "../sets/product";
import type { ConvexSet } from "../types";

interface BoxBounds {
  lower: Float64Array;
  upper: Float64Array;
}

/** The derivatives in the layout's constraints, and the multipliers that tell which side of each is active. */
export interface ConstraintGradients {
  /** For each variable; the gradient is 0 where no bound is active. */
  variables: { gradients: Float64Array; multipliers: Float64Array };
  /** For each row of `linearConstraints`, including internal ones. */
  rows: { gradients: Float64Array; multipliers: Float64Array };
}

/** Intersects `bounds` with every box within `set`, which constrains variables [start, end). */
function intersectBoxes(bounds: BoxBounds, set: ConvexSet | undefined, start: number, end: number): void {
  if (set?.kind === "polyhedron") intersectBoxes(bounds, (set as Polyhedron).within, start, end);
  else if (set?.kind === "intersection")
    for (const member of (set as Intersection).members) intersectBoxes(bounds, member, start, end);
  else if (set?.kind === "product") {
    let blockStart = start;
    for (const [size, factor] of (set as Product).factors) {
      intersectBoxes(bounds, factor, blockStart, blockStart + size);
      blockStart += size;
    }
  } else if (set?.kind === "box") {
    const { lower, upper } = set as ConvexSet & Bounds;
    for (let j = start; j < end; j++) {
      bounds.lower[j] = Math.max(bounds.lower[j], getEntry(lower, j - start));
      bounds.upper[j] = Math.min(bounds.upper[j], getEntry(upper, j - start));
    }
  }
}

/** Whether `constraints` are internal rows that bound one variable each. */
function isBoxAsRows({ isInternal, auxiliaryStart, matrix }: LinearConstraints): boolean {
  if (!isInternal || auxiliaryStart !== undefined || matrix.form !== "sparse") return false;
  return matrix.rowCount === matrix.columnCount && matrix.values.length === matrix.rowCount;
}

/** The gradient in the active bound of each variable among the boxes within `set`, or 0 if it has none. */
export function gatherBoxGradients(
  set: ConvexSet | undefined,
  layout: Layout,
  x: Float64Array,
  { variables, rows }: ConstraintGradients,
): Float64Array {
  const n = x.length;
  const boxes = { lower: new Float64Array(n).fill(-Infinity), upper: new Float64Array(n).fill(Infinity) };
  intersectBoxes(boxes, set, 0, n);
  /** Whether the active side of lower ≤ x[j] ≤ upper comes from a box. A positive `multiplier` selects the upper. */
  const isBoxActive = (j: number, lower: number, upper: number, multiplier: number): boolean =>
    (lower === upper ? multiplier > 0 : upper - x[j] < x[j] - lower)
      ? upper === boxes.upper[j]
      : lower === boxes.lower[j];
  const gradients = x.map((_, j) =>
    isBoxActive(j, layout.lower[j], layout.upper[j], variables.multipliers[j]) ? variables.gradients[j] : 0,
  );
  let rowOffset = 0;
  for (const constraints of layout.linearConstraints) {
    const { matrix, start, lower, upper } = constraints;
    for (let i = 0; isBoxAsRows(constraints) && i < matrix.rowCount && start + i < n; i++)
      if (isBoxActive(start + i, getEntry(lower, i), getEntry(upper, i), rows.multipliers[rowOffset + i]))
        gradients[start + i] += rows.gradients[rowOffset + i];
    rowOffset += matrix.rowCount;
  }
  return gradients;
}
