import type { SmoWorkingSet } from "../kernels";

/** A smaller curvature is indistinguishable from 0 in float32. */
const MIN_CURVATURE = 1e-6;

export function scaleAndAddGram(
  { values, stride }: SmoWorkingSet,
  from: number,
  to: number,
  scalesAndNormals: Float32Array,
  rowCount: number,
): void {
  for (let j = from; j < to; j++)
    for (let i = 0; i < stride; i++) {
      let sum = scalesAndNormals[i] * scalesAndNormals[j] * values[j * stride + i];
      for (let r = 1; r <= rowCount; r++) sum += scalesAndNormals[r * stride + i] * scalesAndNormals[r * stride + j];
      values[j * stride + i] = sum;
    }
}

/**
 * Returns the feasible descent rate of variable i for the gradient g. `moveVariable` stores the two factors: 1 if the
 * variable can decrease, −1 if it can increase, and otherwise 0.
 */
const computeDescentRate = ({ gradient, stride }: SmoWorkingSet, i: number, g: number): number =>
  Math.max(g * gradient[stride + i], g * gradient[2 * stride + i]);

/**
 * Returns the variable that gives the largest objective decrease with variable i, by the second-order rule of Fan, Chen
 * and Lin (2005).
 */
function selectSecondVariable(workingSet: SmoWorkingSet, i: number): number {
  const { values, stride, gradient } = workingSet;
  let [bestIndex, maxGain] = [i, 0];
  for (let j = 0; j < stride; j++) {
    const q = values[i * stride + j];
    const reducedGradient = gradient[j] - q * gradient[i];
    const slope = computeDescentRate(workingSet, j, reducedGradient);
    const gain =
      slope > 0 && reducedGradient * q * gradient[i] < 0 ? (slope * slope) / Math.max(1 - q * q, MIN_CURVATURE) : 0;
    if (gain <= maxGain) continue;
    bestIndex = j;
    maxGain = gain;
  }
  return bestIndex;
}

/** Adds `requestedStep` to x[i], clamped to its bounds. Returns the step taken. */
function moveVariable({ gradient, x, stride }: SmoWorkingSet, i: number, requestedStep: number): number {
  const previous = x[i];
  x[i] = Math.min(Math.max(previous + requestedStep, x[stride + i]), x[2 * stride + i]);
  gradient[stride + i] = x[i] > x[stride + i] ? 1 : 0;
  gradient[2 * stride + i] = x[i] < x[2 * stride + i] ? -1 : 0;
  return x[i] - previous;
}

export function runSmoSteps(workingSet: SmoWorkingSet, maxSteps: number, tolerance: number): number {
  const { values, stride, gradient, x } = workingSet;
  for (let i = 0; i < stride; i++) moveVariable(workingSet, i, 0);
  for (let stepCount = 0; ; stepCount++) {
    let [i, violation] = [0, 0];
    for (let k = 0; k < stride; k++) {
      if (computeDescentRate(workingSet, k, gradient[k]) <= violation) continue;
      i = k;
      violation = computeDescentRate(workingSet, k, gradient[k]);
    }
    if (stepCount === maxSteps || !(violation > tolerance)) return stepCount;
    const j = selectSecondVariable(workingSet, i);
    const [firstGradient, q] = [gradient[i], values[i * stride + j]];
    let [a, b] = [moveVariable(workingSet, i, -firstGradient), 0];
    if (j !== i) {
      const reducedGradient = gradient[j] + q * a;
      // While variable i is within its bounds, it moves with variable j so that its own gradient stays 0.
      const distanceToBound = x[(q * reducedGradient > 0 ? 2 * stride : stride) + i] - x[i];
      const requestedStep = -reducedGradient / Math.max(1 - q * q, MIN_CURVATURE);
      b = moveVariable(
        workingSet,
        j,
        Math.abs(q * requestedStep) <= Math.abs(distanceToBound)
          ? requestedStep
          : -reducedGradient - q * distanceToBound,
      );
      a += moveVariable(workingSet, i, -firstGradient - a - q * b);
    }
    for (let k = 0; k < stride; k++) gradient[k] += a * values[i * stride + k] + b * values[j * stride + k];
  }
}
