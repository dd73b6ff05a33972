import { axpby, dot } from "../vector";

/**
 * Returns a bound on the relative distance from the boundary that rounding causes in a projected point of n entries.
 */
export function getBoundaryTolerance(n: i32): f64 {
  return <f64>(n + 8) * f64.EPSILON;
}

/** v ← v + t·normal, for the t ≥ 0 that minimises ‖v‖. `normal` must have unit norm. */
export function addNormalComponent(vPtr: usize, normalPtr: usize, n: i32): void {
  const multiplier = -dot(vPtr, normalPtr, n);
  if (multiplier > 0) axpby(vPtr, 1, vPtr, multiplier, normalPtr, n);
}
