import { getF64 } from "../memory";
import { axpby, dot } from "../vector";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";

/** Returns ⟨normal, x⟩ − offset, or 0 if that is within rounding error. `normal` must have unit norm. */
function computeSignedDistance(xPtr: usize, n: i32, offset: f64, normalPtr: usize): f64 {
  let absSum: f64 = 0;
  for (let i = 0; i < n; i++) absSum += abs(getF64(xPtr, i) * getF64(normalPtr, i));
  const distance = dot(xPtr, normalPtr, n) - offset;
  return abs(distance) <= getBoundaryTolerance(n) * absSum ? 0 : distance;
}

/** The step is repeated, since projecting a distant x leaves a rounding error proportional to its original norm. */
export function projectOnHalfspace(xPtr: usize, n: i32, offset: f64, normalPtr: usize): void {
  let distance = dot(xPtr, normalPtr, n) - offset;
  if (!(distance > 0)) return;
  for (let pass = 0; pass < 24 && distance !== 0; pass++) {
    axpby(xPtr, 1, xPtr, -distance, normalPtr, n);
    distance = computeSignedDistance(xPtr, n, offset, normalPtr);
  }
}

export function minimizeResidualOnHalfspace(vPtr: usize, xPtr: usize, n: i32, offset: f64, normalPtr: usize): void {
  if (computeSignedDistance(xPtr, n, offset, normalPtr) >= 0) addNormalComponent(vPtr, normalPtr, n);
}
