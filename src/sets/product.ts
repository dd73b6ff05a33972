import { checkLength, checkNumber, throwInvalidArgument } from "../input/checks";
import { checkSet, type SetData } from "../input/set";
import type { ConvexSet } from "../types";
import type { SetKind } from "./layout";

export interface Product extends SetData {
  factors: [number, ConvexSet][];
}

/** The Cartesian product of sets on consecutive blocks of variables: `product([[3, cone(0.5)], [2, box(0, 1)]])`. */
export function product(blocks: readonly (readonly [size: number, set: ConvexSet])[]): ConvexSet {
  if (!Array.isArray(blocks) || blocks.length === 0)
    throwInvalidArgument("product: the argument", blocks, "a non-empty array of [size, set]");
  let dimension = 0;
  const factors = Array.from(blocks, (block, k): [number, ConvexSet] => {
    if (!Array.isArray(block)) throwInvalidArgument(`product: block ${k}`, block, "[size, set]");
    const size = checkNumber(`product: the size of block ${k}`, block[0], "a positive integer");
    const factor = checkSet(`product: the set of block ${k}`, block[1]);
    checkLength(`product: the set of block ${k}`, factor.dimension, size, "its size is #");
    dimension += size;
    return [size, factor];
  });
  const set: Product = { kind: "product", dimension, factors };
  return set;
}

export const productKind: SetKind<Product> = {
  isComposite: true,
  addToLayout({ factors }, _layout, start, _end, builder) {
    let blockStart = start;
    for (const [size, factor] of factors) {
      builder.addSet(factor, blockStart, blockStart + size);
      blockStart += size;
    }
  },
};
