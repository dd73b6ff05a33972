// Functions shared by the shapes with a smooth boundary.

import { dot } from "../runtime/js/vector";
import type { Block } from "../runtime/kernels";

/** A bound on the relative distance of a projected point from the boundary due to rounding error. */
export const getBoundaryTolerance = ({ start, end }: Block): number => (end - start + 8) * Number.EPSILON;

/** v ← v + t·normal, with the t ≥ 0 that minimises the norm of the result. `normal` must be a unit vector. */
export function addNormalComponent({ start, end }: Block, v: Float64Array, normal: Float64Array): void {
  const multiplier = -dot(v, normal, start, end);
  if (multiplier > 0) for (let i = start; i < end; i++) v[i] += multiplier * normal[i];
}
