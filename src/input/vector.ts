import { allocateFloat64 } from "../runtime/arrays";
import type { Vector } from "../types";
import { checkNumber, isArrayLike, throwInvalidArgument } from "./checks";
import { forEachEntry } from "./matrix";
import { checkMatrix } from "./matrix-forms";

// Validation of vectors, and of arguments that may be a scalar or a vector.

/** Whether `value` is an array-like or a matrix object. Its entries and shape are not checked. */
export const isVectorLike = (value: unknown): boolean =>
  isArrayLike(value) ||
  (typeof value === "object" && value !== null && ("rows" in value || "toArray" in value || "to2DArray" in value));

/** The entries of a matrix with one row or one column. */
export function flattenVector(name: string, input: unknown): ArrayLike<unknown> {
  const value = (input as { toArray?(): unknown } | null)?.toArray?.() ?? input;
  if (isArrayLike(value) && !isArrayLike(value[0])) return value;
  if (!isVectorLike(value)) return throwInvalidArgument(name, value, "an array of numbers");
  const source = checkMatrix(name, value);
  const { rowCount, columnCount } = source;
  if (rowCount > 1 && columnCount > 1)
    throw new RangeError(`${name} has ${rowCount} rows and ${columnCount} columns, but must be one row or one column`);
  if (source.form === "dense")
    return source.flat ?? (source.majorVectors as Vector[]).flatMap((vector) => Array.from(vector));
  const entries = allocateFloat64(rowCount * columnCount);
  forEachEntry(source, (i, j, entry) => {
    entries[i + j] += entry;
  });
  return entries;
}

export type EntryRange = "a finite number" | "a number";

/** Returns a validated copy of `input`. */
export function checkVector(name: string, input: unknown, range: EntryRange = "a finite number"): Float64Array {
  const value = isArrayLike(input) && typeof input[0] !== "object" ? input : flattenVector(name, input);
  const copy = allocateFloat64(value.length);
  const requiresFinite = range === "a finite number";
  for (let i = 0; i < copy.length; i++) {
    const entry = value[i];
    const isValid = typeof entry === "number" && (requiresFinite ? Number.isFinite(entry) : !Number.isNaN(entry));
    copy[i] = isValid ? entry : throwInvalidArgument(`${name}[${i}]`, entry, range);
  }
  return copy;
}

/** A scalar that is broadcast to all entries, or a vector. */
export type ScalarOrVector = number | Float64Array;

export function checkScalarOrVector(
  name: string,
  value: unknown,
  range: EntryRange = "a finite number",
): ScalarOrVector {
  return typeof value === "object" && value !== null
    ? checkVector(name, value, range)
    : checkNumber(name, value, range);
}

/** The unary plus keeps V8 from boxing each entry as a heap number. */
export const getEntry = (entries: ScalarOrVector, i: number): number =>
  typeof entries === "number" ? +entries : entries[i];

export const getLength = (entries: ScalarOrVector): number | undefined =>
  typeof entries === "number" ? undefined : entries.length;

/** Writes `entries` to target[start, end). For short ranges, a loop is faster than a call to `fill` or `set`. */
export function fillEntries(target: Float64Array, entries: ScalarOrVector, start: number, end: number): void {
  if (typeof entries === "number") for (let i = start; i < end; i++) target[i] = entries;
  else for (let i = start; i < end; i++) target[i] = entries[i - start];
}
