import { axpby, computeNorm } from "../vector";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";

export function projectOnBall(xPtr: usize, n: i32, radius: f64, centerPtr: usize, scratchPtr: usize): void {
  axpby(scratchPtr, 1, xPtr, -1, centerPtr, n);
  const distance = computeNorm(scratchPtr, n);
  if (distance > radius) axpby(xPtr, 1, centerPtr, radius / distance, scratchPtr, n);
}

export function minimizeResidualOnBall(
  vPtr: usize,
  xPtr: usize,
  n: i32,
  radius: f64,
  centerPtr: usize,
  scratchPtr: usize,
): void {
  axpby(scratchPtr, 1, xPtr, -1, centerPtr, n);
  const distance = computeNorm(scratchPtr, n);
  const gap = radius * (1 - getBoundaryTolerance(n)) - distance;
  if (distance === 0 || (gap > 0 && gap > f64.EPSILON * computeNorm(centerPtr, n))) return;
  axpby(scratchPtr, 1 / distance, scratchPtr, 0, scratchPtr, n);
  addNormalComponent(vPtr, scratchPtr, n);
}
