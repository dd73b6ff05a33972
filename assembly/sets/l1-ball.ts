import { getAddress, getF64, setF64 } from "../memory";
import { getBoundaryTolerance } from "./boundary";
import { projectOnSimplex } from "./simplex";

/** Projects |x − center| onto a simplex, and restores the signs. The scratch buffer must hold 2n entries. */
export function projectOnL1Ball(xPtr: usize, n: i32, radius: f64, centerPtr: usize, scratchPtr: usize): void {
  let sum: f64 = 0;
  for (let i = 0; i < n; i++) {
    setF64(scratchPtr, i, abs(getF64(xPtr, i) - getF64(centerPtr, i)));
    sum += getF64(scratchPtr, i);
  }
  if (sum <= radius) return;
  projectOnSimplex(scratchPtr, n, radius, getAddress(scratchPtr, n));
  for (let i = 0; i < n; i++)
    setF64(xPtr, i, getF64(centerPtr, i) + copysign(getF64(scratchPtr, i), getF64(xPtr, i) - getF64(centerPtr, i)));
}

export function minimizeResidualOnL1Ball(vPtr: usize, xPtr: usize, n: i32, radius: f64, centerPtr: usize): void {
  let l1Norm: f64 = 0;
  let multiplierSum: f64 = 0;
  let supportSize: f64 = 0;
  for (let i = 0; i < n; i++) {
    const x = getF64(xPtr, i) - getF64(centerPtr, i);
    if (x === 0) continue;
    l1Norm += abs(x) + f64.EPSILON * abs(getF64(centerPtr, i));
    multiplierSum -= x > 0 ? getF64(vPtr, i) : -getF64(vPtr, i);
    supportSize++;
  }
  if (l1Norm < radius * (1 - 2 * getBoundaryTolerance(n)) || multiplierSum <= 0) return;
  const tau = multiplierSum / supportSize;
  for (let i = 0; i < n; i++) {
    const g = getF64(vPtr, i);
    const x = getF64(xPtr, i) - getF64(centerPtr, i);
    setF64(vPtr, i, x === 0 ? copysign(max(abs(g) - tau, 0), g) : g + copysign(tau, x));
  }
}
