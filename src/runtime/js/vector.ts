import { isActive, isInSafeRange, type Metric, type Point } from "../kernels";

export function axpby(out: Float64Array, a: number, x: Float64Array, b: number, y: Float64Array): void {
  for (let i = 0; i < out.length; i++) out[i] = a * x[i] + b * y[i];
}

export function applyScaledStep(
  out: Float64Array,
  x: Float64Array,
  lambda: number,
  w: Float64Array,
  g: Float64Array,
): void {
  for (let i = 0; i < out.length; i++) out[i] = x[i] - lambda * (w[i] * g[i]);
}

export function multiplyElementwise(out: Float64Array, w: Float64Array, x: Float64Array): void {
  for (let i = 0; i < out.length; i++) out[i] = w[i] * x[i];
}

export function dot(x: Float64Array, y: Float64Array, from = 0, to = x.length): number {
  let sum = 0;
  for (let i = from; i < to; i++) sum += x[i] * y[i];
  return sum;
}

export function computeNorm(x: Float64Array, from = 0, to = x.length): number {
  const sumOfSquares = dot(x, x, from, to);
  if (isInSafeRange(sumOfSquares)) return Math.sqrt(sumOfSquares);
  const scaleFactor = sumOfSquares > 1 ? 1e160 : 1e-160;
  let sum = 0;
  for (let i = from; i < to; i++) sum += (x[i] / scaleFactor) ** 2;
  return Math.sqrt(sum) * scaleFactor;
}

export function computeDistance(w: Float64Array, x: Float64Array, y: Float64Array): number {
  let sumOfSquares = 0;
  for (let i = 0; i < x.length; i++) sumOfSquares += (w[i] * (x[i] - y[i])) ** 2;
  return isInSafeRange(sumOfSquares)
    ? Math.sqrt(sumOfSquares)
    : computeNorm(x.map((entry, i) => w[i] * (entry - y[i])));
}

export function countFreeVariables(point: Point): number {
  return point.v.reduce((count, _, i) => count + Number(!isActive(point, i)), 0);
}

export function computeIterateSums(
  sums: Float64Array,
  { x, g, v }: Point,
  previous: Point,
  { d, inverse }: Metric,
): void {
  let residual = 0;
  let scaledResidual = 0;
  let point = 0;
  let scaledPoint = 0;
  let value = 0;
  let freeValue = 0;
  let scaledFreeValue = 0;
  let displacement = 0;
  let oldValueDotStep = 0;
  let valueDotStep = 0;
  for (let i = 0; i < x.length; i++) {
    const freeEntry = v[i] === 0 ? 0 : g[i];
    const delta = x[i] - previous.x[i];
    residual += v[i] ** 2;
    scaledResidual += (d[i] * v[i]) ** 2;
    point += x[i] ** 2;
    scaledPoint += (inverse[i] * x[i]) ** 2;
    value += g[i] ** 2;
    freeValue += freeEntry ** 2;
    scaledFreeValue += (d[i] * freeEntry) ** 2;
    displacement += delta ** 2;
    oldValueDotStep += previous.g[i] * delta;
    valueDotStep += g[i] * delta;
  }
  sums.set([
    residual,
    scaledResidual,
    point,
    scaledPoint,
    value,
    freeValue,
    scaledFreeValue,
    displacement,
    oldValueDotStep,
    valueDotStep,
  ]);
}

export function addVector(out: Float64Array, x: Float64Array): void {
  for (let i = 0; i < x.length; i++) out[i] += x[i];
}
