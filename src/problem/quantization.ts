// Decides from a sample of its entries whether a dense matrix gets an int16 approximation.

import { type DenseSource, getDenseEntry } from "../input/matrix";
import { mayBeSymmetric } from "../operators/load";
import { hasCones, type Layout } from "../sets/layout";

/** Below this dimension, the active-set method and factorisations are about as fast as the steps. */
const MIN_DIMENSION = 256;
/** With more constraints, their float64 products dominate a step, and the steps seldom find the face. */
const MAX_CONSTRAINTS_PER_VARIABLE = 1 / 3;
const SAMPLE_COUNT = 512;
/** On a box, projected SOR converges in far fewer products unless the skew-symmetric part is the larger by this factor. */
const MIN_SKEW_RATIO = 1.25;
/**
 * The number of steps is proportional to the norm of the scaled skew-symmetric part, and a factorisation costs a number
 * of steps proportional to n. Where many variables are at a bound, Newton's method is faster above this ratio.
 */
const MAX_SKEW_NORM_PER_VARIABLE = 1 / 55;

/** Returns the sums of |Aᵢⱼ − Aⱼᵢ| and of |Aᵢⱼ + Aⱼᵢ| over a sample of pairs i ≠ j, scaled to a unit diagonal. */
function sampleOffDiagonal(source: DenseSource): { skewSum: number; symmetricSum: number } {
  const n = source.rowCount;
  let [skewSum, symmetricSum] = [0, 0];
  for (let k = 0; k < SAMPLE_COUNT; k++) {
    const i = Math.floor((k * n) / SAMPLE_COUNT);
    // Multiples of the golden ratio spread the offsets from the diagonal evenly.
    const j = (i + 1 + Math.floor(((k * 0.618034) % 1) * (n - 1))) % n;
    const scale = Math.sqrt(getDenseEntry(source, i, i) * getDenseEntry(source, j, j));
    const [entry, mirrored] = [getDenseEntry(source, i, j) / scale, getDenseEntry(source, j, i) / scale];
    skewSum += Math.abs(entry - mirrored);
    symmetricSum += Math.abs(entry + mirrored);
  }
  return { skewSum, symmetricSum };
}

/** Whether steps on an int16 approximation are likely to be the fastest way to solve an affine problem on `layout`. */
export function shouldQuantize(source: DenseSource, layout: Layout): boolean {
  const n = source.rowCount;
  if (n < MIN_DIMENSION || mayBeSymmetric(source)) return false;
  const { linearConstraints, blocks, callbacks, piecewisePenalty } = layout;
  const constraintCount = linearConstraints.reduce((count, { matrix }) => count + matrix.rowCount, 0);
  if (constraintCount > MAX_CONSTRAINTS_PER_VARIABLE * n) return false;
  const { skewSum, symmetricSum } = sampleOffDiagonal(source);
  if (!(skewSum > 0)) return false;
  if (constraintCount + callbacks.length > 0 || hasCones(layout)) return true;
  // The typical norm of a row of (A − Aᵀ)/2.
  const skewNorm = (Math.sqrt(n) * skewSum) / (2 * SAMPLE_COUNT);
  const canSweep = blocks.length === 0 && !piecewisePenalty;
  return skewNorm <= MAX_SKEW_NORM_PER_VARIABLE * n && (!canSweep || skewSum > MIN_SKEW_RATIO * symmetricSum);
}
