// Calls a user's vector function, and reads its result in any supported form.

import type { VectorFunction } from "../types";
import { checkLength, formatValue, isArrayLike, throwInvalidArgument } from "./checks";
import { flattenVector, isVectorLike } from "./vector";

/** Callbacks that declare one parameter but write to `out`, through a default parameter or `arguments`. */
const knownOutputWriters = new WeakSet<VectorFunction>();

/** Whether `callback` returns a vector or writes to its second argument at x. This costs one call. */
export function producesOutput(callback: VectorFunction, x: Float64Array): boolean {
  const sentinel = Math.PI;
  const out = new Float64Array(x.length).fill(sentinel);
  return isVectorLike(callback(x, out)) || out.some((entry) => entry !== sentinel);
}

/** Throws unless `returnValue`, which is not a vector, is the incidental value of a callback that fills `out`. */
function checkIgnorable(
  name: string,
  callback: VectorFunction,
  returnValue: unknown,
  x: Float64Array,
  out: Float64Array,
): void {
  if (typeof (returnValue as PromiseLike<unknown> | undefined)?.then === "function")
    throw new TypeError(`${name} returned a promise, but must be synchronous`);
  // An arrow function such as `(x, out) => (out[0] = …)` also returns a number, but one that equals out[0].
  const isScalarResult = typeof returnValue === "number" && out.length === 1 && !Object.is(returnValue, out[0]);
  if (isScalarResult) throw new TypeError(`${name} returned a number, but must fill out or return an array`);
  if (callback.length !== 1 || knownOutputWriters.has(callback)) return;
  if (!producesOutput(callback, x.slice()))
    throw new TypeError(
      `${name} returned ${formatValue(returnValue)}, but must return an array, or fill its second parameter, out`,
    );
  knownOutputWriters.add(callback);
}

/** Calls `callback(x, out)`. If it returns a vector, validates the vector and copies it to `out`. */
export function invokeCallback(name: string, callback: VectorFunction, x: Float64Array, out: Float64Array): void {
  const returnValue: unknown = callback(x, out);
  if (returnValue === out) return;
  if (!isVectorLike(returnValue)) {
    checkIgnorable(name, callback, returnValue, x, out);
    return;
  }
  const isFlat = isArrayLike(returnValue) && typeof returnValue[0] !== "object";
  const entries = isFlat ? returnValue : flattenVector(`the matrix that ${name} returned`, returnValue);
  if (entries.length !== out.length)
    checkLength(`the array that ${name} returned`, entries.length, out.length, "x has #");
  for (let i = 0; i < out.length; i++) {
    const entry = entries[i];
    out[i] =
      typeof entry === "number" ? entry : throwInvalidArgument(`entry ${i} that ${name} returned`, entry, "a number");
  }
}
