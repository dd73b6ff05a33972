// Sequential minimal optimisation (SMO) on a float32 copy of a working set. `SmoWorkingSet` in src/runtime/kernels.ts
// documents the arguments, and src/runtime/js/smo.ts is the scalar equivalent.
import { getF64, setF64 } from "./memory";
import { loadEntry, toBytes } from "./tile";

/** A score stores its variable's index in these low bits, so one integer maximum gives both the score and the index. */
const INDEX_MASK = 0x3fff;
const SIGN_BIT = 1 << 31;
/** A smaller curvature is indistinguishable from 0 in float32. */
const MIN_CURVATURE: f32 = 1e-6;

function getMaxLane(scores: v128): i32 {
  const half = i32x4.max_s(scores, v128.shuffle<i32>(scores, scores, 2, 3, 0, 1));
  return max(i32x4.extract_lane(half, 0), i32x4.extract_lane(half, 1));
}

export function scaleAndAddGram(
  valuesPtr: usize,
  stride: i32,
  from: i32,
  to: i32,
  scalesPtr: usize,
  rowCount: i32,
): void {
  const strideBytes = toBytes<f32>(stride);
  for (let j = from; j < to; j++) {
    const column = valuesPtr + strideBytes * <usize>j;
    const scale = f32x4.splat(loadEntry<f32>(scalesPtr, j));
    const flushThreshold = f32x4.splat(1e-12);
    for (let k: usize = 0; k < strideBytes; k += 16) {
      const scaled = f32x4.mul(f32x4.mul(scale, v128.load(scalesPtr + k)), v128.load(column + k));
      // Small entries are flushed to 0, since their products would be subnormal, which is slow.
      v128.store(column + k, v128.and(scaled, f32x4.gt(f32x4.abs(scaled), flushThreshold)));
    }
    for (let r = 0, normal = scalesPtr + strideBytes; r < rowCount; r++, normal += strideBytes) {
      if (loadEntry<f32>(normal, j) === 0) continue;
      const normalEntry = f32x4.splat(loadEntry<f32>(normal, j));
      for (let k: usize = 0; k < strideBytes; k += 16)
        v128.store(column + k, f32x4.add(v128.load(column + k), f32x4.mul(normalEntry, v128.load(normal + k))));
    }
  }
}

/**
 * Returns the feasible descent rates of four variables, with their indices in the low bits. The score of a variable
 * that cannot descend is negative, or only its index. `moveVariable` maintains the two masks.
 */
function computeScores(slopes: v128, masksPtr: usize, strideBytes: usize): v128 {
  return v128.xor(v128.and(slopes, v128.load(masksPtr)), v128.load(masksPtr + strideBytes));
}

/** g ← g + a·firstColumn + b·secondColumn. Returns the score of the largest optimality violation. */
function updateGradient(gPtr: usize, strideBytes: usize, firstColumn: usize, a: f32, secondColumn: usize, b: f32): i32 {
  const aLanes = f32x4.splat(a);
  const bLanes = f32x4.splat(b);
  let bestScores = i32x4.splat(0);
  let k: usize = 0;
  // The loop is do-while because V8 otherwise rebuilds the constant vectors in each iteration.
  do {
    const change = f32x4.add(
      f32x4.mul(aLanes, v128.load(firstColumn + k)),
      f32x4.mul(bLanes, v128.load(secondColumn + k)),
    );
    const g = f32x4.add(v128.load(gPtr + k), change);
    v128.store(gPtr + k, g);
    bestScores = i32x4.max_s(bestScores, computeScores(g, gPtr + strideBytes + k, strideBytes));
    k += 16;
  } while (k < strideBytes);
  return getMaxLane(bestScores);
}

/**
 * Returns the score of the second variable that gives the largest objective decrease with the variable of `column`, by
 * the second-order rule of Fan, Chen and Lin (2005).
 */
function selectSecondVariable(gPtr: usize, strideBytes: usize, column: usize, firstGradient: f32): i32 {
  const gradientLanes = f32x4.splat(firstGradient);
  const one = f32x4.splat(1);
  const minCurvature = f32x4.splat(MIN_CURVATURE);
  let bestScores = i32x4.splat(0);
  let k: usize = 0;
  do {
    const q = v128.load(column + k);
    const couplingTerm = f32x4.mul(q, gradientLanes);
    const reducedGradient = f32x4.sub(v128.load(gPtr + k), couplingTerm);
    // The gain has the sign of `reducedGradient`. It is 0 unless that sign is opposite to the sign of `couplingTerm`.
    const signedSquare = v128.and(
      f32x4.mul(reducedGradient, f32x4.abs(reducedGradient)),
      i32x4.shr_s(v128.xor(reducedGradient, couplingTerm), 31),
    );
    const gain = f32x4.div(signedSquare, i32x4.max_s(minCurvature, f32x4.sub(one, f32x4.mul(q, q))));
    bestScores = i32x4.max_s(bestScores, computeScores(gain, gPtr + strideBytes + k, strideBytes));
    k += 16;
  } while (k < strideBytes);
  return getMaxLane(bestScores);
}

/** Adds `requestedStep` to x[i], clamped to its bounds. Returns the step taken. */
function moveVariable(gPtr: usize, xPtr: usize, stride: i32, i: i32, requestedStep: f64): f64 {
  const previous = getF64(xPtr, i);
  const x = min(max(previous + requestedStep, getF64(xPtr, stride + i)), getF64(xPtr, 2 * stride + i));
  setF64(xPtr, i, x);
  const canDecrease = x > getF64(xPtr, stride + i);
  const canIncrease = x < getF64(xPtr, 2 * stride + i);
  // The AND mask and the XOR mask that `computeScores` applies to this variable's gradient.
  store<i32>(
    gPtr + toBytes<f32>(stride + i),
    canDecrease && canIncrease ? ~(SIGN_BIT | INDEX_MASK) : canDecrease || canIncrease ? ~INDEX_MASK : 0,
  );
  store<i32>(gPtr + toBytes<f32>(2 * stride + i), canDecrease ? i : SIGN_BIT | i);
  return x - previous;
}

export function runSmoSteps(
  valuesPtr: usize,
  stride: i32,
  gPtr: usize,
  xPtr: usize,
  maxSteps: i32,
  tolerance: f32,
): i32 {
  const strideBytes = toBytes<f32>(stride);
  for (let i = 0; i < stride; i++) moveVariable(gPtr, xPtr, stride, i, 0);
  let score = updateGradient(gPtr, strideBytes, valuesPtr, 0, valuesPtr, 0);
  let stepCount = 0;
  for (; stepCount < maxSteps && reinterpret<f32>(score & ~INDEX_MASK) > tolerance; stepCount++) {
    const i = score & INDEX_MASK;
    const firstColumn = valuesPtr + strideBytes * <usize>i;
    const firstGradient = <f64>loadEntry<f32>(gPtr, i);
    const gain = selectSecondVariable(gPtr, strideBytes, firstColumn, <f32>firstGradient);
    const j = gain > INDEX_MASK ? gain & INDEX_MASK : i;
    const q = <f64>loadEntry<f32>(firstColumn, j);
    let a = moveVariable(gPtr, xPtr, stride, i, -firstGradient);
    let b: f64 = 0;
    if (j !== i) {
      const reducedGradient = <f64>loadEntry<f32>(gPtr, j) + q * a;
      // While variable i is within its bounds, it moves with variable j so that its own gradient stays 0.
      const distanceToBound = getF64(xPtr, (q * reducedGradient > 0 ? 2 * stride : stride) + i) - getF64(xPtr, i);
      const requestedStep = -reducedGradient / max(1 - q * q, <f64>MIN_CURVATURE);
      const staysInBounds = abs(q * requestedStep) <= abs(distanceToBound);
      b = moveVariable(gPtr, xPtr, stride, j, staysInBounds ? requestedStep : -reducedGradient - q * distanceToBound);
      a += moveVariable(gPtr, xPtr, stride, i, -firstGradient - a - q * b);
    }
    score = updateGradient(gPtr, strideBytes, firstColumn, <f32>a, valuesPtr + strideBytes * <usize>j, <f32>b);
  }
  return stepCount;
}
