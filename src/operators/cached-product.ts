// A matrix-vector product that an operator keeps, so that a repeated argument costs only a comparison.

import { areEqual } from "../runtime/arrays";

export interface CachedProduct {
  x: Float64Array;
  product: Float64Array;
}

/** Copies `x`, without any entries beyond the order of the square matrix, and retains `product` by reference. */
export const createCachedProduct = (x: Float64Array, product: Float64Array): CachedProduct => ({
  x: x.slice(0, product.length),
  product,
});

/** Returns the cached product if its argument equals `x`. */
export const findCachedProduct = (cached: CachedProduct | undefined, x: Float64Array): Float64Array | undefined =>
  cached && areEqual(cached.x, x) ? cached.product : undefined;
