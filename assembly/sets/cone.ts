import { getF64, setF64 } from "../memory";
import { axpby, computeNorm } from "../vector";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";

export function projectOnCone(xPtr: usize, n: i32, slope: f64): void {
  const tailPtr = xPtr + 8;
  const tailNorm = computeNorm(tailPtr, n - 1);
  if (tailNorm <= slope * getF64(xPtr, 0)) return;
  const height = max((getF64(xPtr, 0) + slope * tailNorm) / (1 + slope * slope), 0);
  setF64(xPtr, 0, height);
  axpby(tailPtr, height === 0 ? 0 : (slope * height) / tailNorm, tailPtr, 0, tailPtr, n - 1);
}

export function minimizeResidualOnCone(vPtr: usize, xPtr: usize, n: i32, slope: f64, scratchPtr: usize): void {
  if (getF64(xPtr, 0) === 0) {
    axpby(vPtr, -1, vPtr, 0, vPtr, n);
    projectOnCone(vPtr, n, slope);
    axpby(vPtr, -1, vPtr, 0, vPtr, n);
    return;
  }
  const tailNorm = computeNorm(xPtr + 8, n - 1);
  if (tailNorm < slope * getF64(xPtr, 0) * (1 - getBoundaryTolerance(n))) return;
  const cosine = 1 / sqrt(1 + slope * slope);
  axpby(scratchPtr, cosine / tailNorm, xPtr, 0, xPtr, n);
  setF64(scratchPtr, 0, -slope * cosine);
  addNormalComponent(vPtr, scratchPtr, n);
}
