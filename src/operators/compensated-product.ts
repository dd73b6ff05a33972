// Ax + q in twice the working precision, for cases where kernel rounding error would dominate an error bound or an
// objective value. Ogita, Rump and Oishi, "Accurate sum and dot product" (2005).

import type { Task } from "../runtime/task";
import type { MatrixOperator } from "./linear-operator";

/** Returns the upper 26 significand bits of `value`, by Veltkamp splitting. */
function extractHighPart(value: number): number {
  const scaledValue = 134_217_729 * value;
  return scaledValue - (scaledValue - value);
}

/** Returns a·b − `product` exactly, where `product` is the rounded a·b (Dekker, 1971). */
export function computeProductError(a: number, b: number, product: number): number {
  const highA = extractHighPart(a);
  const highB = extractHighPart(b);
  return highA * highB - product + highA * (b - highB) + (a - highA) * highB + (a - highA) * (b - highB);
}

/** Sums of products, each with its accumulated rounding error. */
class CompensatedSums {
  private readonly errors: Float64Array;

  constructor(private readonly sums: Float64Array) {
    this.errors = new Float64Array(sums.length);
  }

  addProduct(i: number, a: number, b: number): void {
    const { sums, errors } = this;
    const product = a * b;
    const productError = computeProductError(a, b, product);
    const sum = sums[i] + product;
    const roundedAddend = sum - sums[i];
    errors[i] += productError + (sums[i] - (sum - roundedAddend) + (product - roundedAddend));
    sums[i] = sum;
  }

  get values(): Float64Array {
    return this.sums.map((sum, i) => sum + this.errors[i]);
  }
}

/**
 * Returns Ax + q. The error of each entry is one rounding of the result, plus `maxTermCount`·2⁻⁵³ times the worst-case
 * error of the kernels.
 */
export function* computeCompensatedProduct(
  matrix: MatrixOperator,
  x: Float64Array,
  q: Float64Array,
): Task<Float64Array> {
  const sums = new CompensatedSums(q.slice());
  yield* matrix.visitEntries?.((i, j, value) => sums.addProduct(i, value, x[j])) ?? [];
  return sums.values;
}

/** Returns ½xᵀPx + qᵀx with compensated summation, which stays accurate when the terms cancel. */
export function* computeCompensatedQuadratic(P: MatrixOperator, x: Float64Array, q: Float64Array): Task<number> {
  const Px = yield* computeCompensatedProduct(P, x, new Float64Array(x.length));
  const sum = new CompensatedSums(new Float64Array(1));
  for (let j = 0; j < x.length; j++) {
    sum.addProduct(0, x[j], q[j]);
    sum.addProduct(0, x[j], Px[j] / 2);
  }
  return sum.values[0];
}
