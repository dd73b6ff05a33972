import { invokeCallback, producesOutput } from "../input/callback";
import { checkType } from "../input/checks";
import type { SetData } from "../input/set";
import { areEqual } from "../runtime/arrays";
import type { ConvexSet, VectorFunction } from "../types";
import type { SetKind } from "./layout";

interface Projection extends SetData {
  callback: VectorFunction;
}

/** A user-defined closed convex set. `callback(z, out)` returns the Euclidean projection of z, or writes it to `out`. */
export function projection(callback: VectorFunction): ConvexSet {
  checkType("projection: the argument", callback, "function");
  const set: Projection = { kind: "projection", dimension: undefined, callback };
  return set;
}

/** Returns the projection of z in a new array. */
export function invokeProjection(callback: VectorFunction, z: Float64Array): Float64Array {
  const [input, projected] = [z.slice(), z.slice()];
  invokeCallback("the projection", callback, input, projected);
  // A callback may use its argument as scratch space, so a modified argument cannot be taken as its result.
  if (!areEqual(input, z) && areEqual(projected, z) && !producesOutput(callback, z.slice()))
    throw new TypeError(
      "the projection modified z in place, but must return an array, or fill its second parameter, out",
    );
  return projected;
}

export const projectionKind: SetKind<Projection> = {
  addToLayout({ callback }, layout, start, end) {
    const createNanVector = (): Float64Array => new Float64Array(end - start).fill(Number.NaN);
    layout.callbacks.push({ start, callback, z: createNanVector(), x: createNanVector() });
  },
};
