// Double-double arithmetic (Dekker, 1971): a number is the unevaluated sum of two float64 values, which gives about 32
// significant digits. Operands are passed as (high, low) pairs, so that no operation allocates.

import type { SparseSource } from "../input/matrix";
import { computeProductError } from "../operators/compensated-product";
import { runInChunks, type Task } from "../runtime/task";

/** The approximate cost of `addProduct`, in float64 multiply-adds. */
export const DOUBLE_DOUBLE_COST = 8;

export class DoubleDoubleVector {
  /** The entries, rounded to float64. */
  readonly high: Float64Array;
  readonly low: Float64Array;

  constructor(length: number) {
    this.high = new Float64Array(length);
    this.low = new Float64Array(length);
  }

  setEntry(i: number, high: number, low = 0): void {
    this.high[i] = high;
    this.low[i] = low;
  }

  copyFrom(source: DoubleDoubleVector): this {
    this.high.set(source.high);
    this.low.set(source.low);
    return this;
  }

  /** Entry i += a·b. */
  addProduct(i: number, aHigh: number, aLow: number, bHigh: number, bLow: number): void {
    const { high, low } = this;
    const product = aHigh * bHigh;
    const sum = high[i] + product;
    const roundedAddend = sum - high[i];
    const error =
      high[i] -
      (sum - roundedAddend) +
      (product - roundedAddend) +
      (low[i] + computeProductError(aHigh, bHigh, product) + (aHigh * bLow + aLow * bHigh));
    high[i] = sum + error;
    low[i] = error - (high[i] - sum);
  }

  /** Entry i ← a·b. */
  setProduct(i: number, aHigh: number, aLow: number, bHigh: number, bLow: number): void {
    this.setEntry(i, 0);
    this.addProduct(i, aHigh, aLow, bHigh, bLow);
  }

  /** Entry i ← a/b. */
  setQuotient(i: number, aHigh: number, aLow: number, bHigh: number, bLow: number): void {
    const quotient = aHigh / bHigh;
    this.setEntry(i, aHigh, aLow);
    this.addProduct(i, -quotient, 0, bHigh, bLow);
    this.setEntry(i, quotient, this.high[i] / bHigh);
    this.addProduct(i, 0, 0, 0, 0);
  }

  /** Adds A·x, or Aᵀ·x if `isTransposed`. `A` is row-major. */
  addMatrixProduct(A: SparseSource, { high, low }: DoubleDoubleVector, isTransposed = false): Task {
    const { rowCount, starts, indices, values } = A;
    return runInChunks(rowCount, (DOUBLE_DOUBLE_COST * starts[rowCount]) / rowCount, (from, to) => {
      for (let i = from; i < to; i++)
        for (let k = starts[i]; k < starts[i + 1]; k++) {
          const j = indices[k];
          if (isTransposed) this.addProduct(j, values[k], 0, high[i], low[i]);
          else this.addProduct(i, values[k], 0, high[j], low[j]);
        }
    });
  }
}
