import { ABSOLUTE, type FloatArray, KERNEL_SCRATCH_LENGTH, type KernelPoints, TRIANGLE } from "../kernels";

function computeEntry({ formula, sources, panels }: KernelPoints, source: number, target: number): number {
  const kind = formula[0];
  const dimension = formula[1];
  const first = (target & ~7) * dimension + (target & 7);
  let sum = 0;
  for (let k = 0; k < dimension; k++) {
    const a = sources[source * dimension + k];
    const b = panels[first + 8 * k];
    sum += kind === 2 ? a * b : (a - b) * (a - b);
  }
  return kind === 2
    ? (formula[2] * sum + formula[3]) ** formula[4]
    : Math.exp(-formula[2] * (kind ? Math.sqrt(sum) : sum));
}

export function multiplyKernelMatrix(
  points: KernelPoints,
  from: number,
  to: number,
  x: Float64Array,
  out: Float64Array,
  partialSums: Float64Array,
  mode: number,
): void {
  for (let i = from; i < to; i++) {
    const panel = i & ~7;
    const isTriangular = mode & TRIANGLE && panel < points.sourceCount;
    for (let j = 0; j < (isTriangular ? Math.min(panel + 8, points.sourceCount) : points.sourceCount); j++) {
      const value = mode & ABSOLUTE ? Math.abs(computeEntry(points, j, i)) : computeEntry(points, j, i);
      out[i] += value * x[j];
      if (isTriangular && j < panel) partialSums[KERNEL_SCRATCH_LENGTH + j] += value * x[i];
    }
  }
}

export function computeKernelRows(
  points: KernelPoints,
  width: number,
  weights: FloatArray,
  stagingBuffer: FloatArray,
): void {
  for (let r = 0; r < points.sourceCount; r++)
    for (let c = 0; c < width; c++)
      stagingBuffer[r * width + c] = weights[width + r] * weights[c] * computeEntry(points, r, c);
}
