// Directions for finite differences.

import { allocateFloat64, copyRange } from "../runtime/arrays";
import type { Block, SetArrays } from "../runtime/kernels";
import { MAX_LENGTH_WITHOUT_YIELD, type Task } from "../runtime/task";
import type { Shape } from "../sets/layout";

/**
 * A deterministic pseudorandom number in [½, 1]. Equal perturbations could cancel exactly in an F with integer
 * coefficients.
 */
export const getPseudorandomWeight = (i: number): number => 0.75 + Math.sin(i * i) / 4;

/**
 * The displacement of `block`'s variables from x to an interior point, from which a coordinate step of `stepSize` is
 * feasible: the mean of the projections of the ± coordinate perturbations. Overwrites the block's range of `scratch`.
 */
export function* computeInteriorShift(
  block: Block<Shape>,
  arrays: SetArrays,
  x: Float64Array,
  stepSize: number,
  scratch: Float64Array,
): Task<Float64Array> {
  const { start, end, shape } = block;
  const blockSize = end - start;
  const shift = allocateFloat64(blockSize);
  for (let k = 0; k < 2 * blockSize; k++) {
    copyRange(x, start, blockSize, scratch, start);
    scratch[start + (k >> 1)] += (k & 1 ? 16 : -16) * blockSize * stepSize;
    shape.project(block, scratch, arrays);
    for (let j = start; j < end; j++) shift[j - start] += (scratch[j] - x[j]) / (2 * blockSize);
    if (blockSize > MAX_LENGTH_WITHOUT_YIELD) yield;
  }
  return shift;
}

/** The index of the largest variable of a simplex, which a coordinate step moves oppositely to preserve the sum. */
export function findCompensatingIndex({ start, end }: Block<Shape>, x: Float64Array): number {
  const blockValues = x.subarray(start, end);
  return start + blockValues.indexOf(blockValues.reduce((a, b) => Math.max(a, b)));
}
