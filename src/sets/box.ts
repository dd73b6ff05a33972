import { type Bounds, checkBounds } from "../input/bounds";
import type { SetData } from "../input/set";
import { getEntry } from "../input/vector";
import type { Bound, ConvexSet } from "../types";
import type { SetKind } from "./layout";

/**
 * The box lower ≤ x ≤ upper. Each bound is a scalar or a vector; null or ±Infinity means no bound.
 */
export function box(lower?: Bound, upper?: Bound): ConvexSet {
  const bounds = checkBounds("box", lower, upper);
  const set: SetData & Bounds = { kind: "box", lower: bounds.lower, upper: bounds.upper, dimension: bounds.dimension };
  return set;
}

/** The non-negative orthant x ≥ 0. */
export function orthant(): ConvexSet {
  return box(0, Infinity);
}

export const boxKind: SetKind<SetData & Bounds> = {
  addToLayout({ lower, upper }, layout, start, end) {
    for (let j = start; j < end; j++) {
      layout.lower[j] = Math.max(layout.lower[j], getEntry(lower, j - start));
      layout.upper[j] = Math.min(layout.upper[j], getEntry(upper, j - start));
    }
  },
};
