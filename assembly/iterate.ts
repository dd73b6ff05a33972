// The fused loop: many steps x ← P(x − λ·(Ax + q)) in one call.
import { getAddress, getF64, setF64 } from "./memory";
import { gemv } from "./product";
import { computeMinNormResidual, projectOntoSet } from "./sets";
import { applyScaledStep, axpby, computeDistance, computeIterateSums, dot, isInSafeRange } from "./vector";

// Indices into a row of the log. They must match `IterateSum` in src/runtime/codes.ts.
const RESIDUAL = 0;
const SCALED_RESIDUAL = 1;
const POINT = 2;
const SCALED_POINT = 3;
const VALUE = 4;
const SCALED_FREE_VALUE = 6;
const DISPLACEMENT = 7;
const STEPSIZE = 10;
const DISTANCE = 11;
const LOG_ROW_LENGTH = 12;

/**
 * Takes up to `maxSteps` steps, and returns the number taken. Row k of the log supplies the λ of step k, and receives
 * its sums. Returns before any step at which a termination criterion could be met or a sum is out of range, so that the
 * driver takes that step. `FusedLoop` in src/runtime/kernels.ts documents the arguments.
 */
export function runFusedLoop(
  mode: i32,
  aPtr: usize,
  startsPtr: usize,
  indicesPtr: usize,
  n: i32,
  stride: i32,
  qPtr: usize,
  setPtr: usize,
  tablePtr: usize,
  blockCount: i32,
  xPtr: usize,
  gPtr: usize,
  vPtr: usize,
  nextXPtr: usize,
  nextGPtr: usize,
  onesPtr: usize,
  dPtr: usize,
  inversePtr: usize,
  targetPtr: usize,
  logPtr: usize,
  maxSteps: i32,
  normalized: bool,
  tolerance: f64,
  lipschitzEstimate: f64,
  originThreshold: f64,
  targetDistance: f64,
  modulus: f64,
  errorBound: f64,
  errorTolerance: f64,
): i32 {
  // The current and next buffers are swapped after each step.
  let x = xPtr;
  let g = gPtr;
  let nextX = nextXPtr;
  let nextG = nextGPtr;
  let valueNormSquared = dot(g, g, n);
  let bound = errorBound;
  let k = 0;
  for (; k < maxSteps; k++) {
    const row = getAddress(logPtr, k * LOG_ROW_LENGTH);
    const lambda = getF64(row, STEPSIZE) / (normalized ? max(1, valueNormSquared) : 1);
    applyScaledStep(nextX, x, lambda, onesPtr, g, n);
    projectOntoSet(setPtr, tablePtr, blockCount, nextX, nextX, n);
    memory.fill(nextG, 0, getAddress(0, n));
    gemv(mode, aPtr, startsPtr, indicesPtr, n, stride, 0, n, nextX, nextG);
    axpby(nextG, 1, nextG, 1, qPtr, n);
    computeMinNormResidual(setPtr, tablePtr, blockCount, vPtr, nextX, nextG, n);
    computeIterateSums(row, nextX, nextG, vPtr, x, g, dPtr, inversePtr, n);

    let isInRange = true;
    for (let i = 0; i <= DISPLACEMENT; i++) isInRange = isInRange && isInSafeRange(getF64(row, i));
    const scale = lipschitzEstimate * sqrt(getF64(row, SCALED_POINT)) + sqrt(getF64(row, SCALED_FREE_VALUE));
    if (
      !isInRange ||
      sqrt(getF64(row, SCALED_RESIDUAL)) <= tolerance * scale ||
      sqrt(getF64(row, POINT)) <= originThreshold
    )
      break;
    if (errorTolerance > 0) {
      const recursiveBoundSquared =
        max(0, 1 - 2 * lambda * modulus) * bound * bound + lambda * lambda * valueNormSquared;
      bound = min(sqrt(recursiveBoundSquared), sqrt(getF64(row, RESIDUAL)) / modulus);
      if (bound <= errorTolerance) break;
    }
    if (targetDistance > 0) {
      setF64(row, DISTANCE, computeDistance(onesPtr, nextX, targetPtr, n));
      if (getF64(row, DISTANCE) < targetDistance) break;
    }

    setF64(row, STEPSIZE, lambda);
    valueNormSquared = getF64(row, VALUE);
    const oldX = x;
    const oldG = g;
    x = nextX;
    g = nextG;
    nextX = oldX;
    nextG = oldG;
  }
  memory.copy(xPtr, x, getAddress(0, n));
  memory.copy(gPtr, g, getAddress(0, n));
  computeMinNormResidual(setPtr, tablePtr, blockCount, vPtr, xPtr, gPtr, n);
  return k;
}
