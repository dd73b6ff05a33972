// Modelling tools write 1e20 or 1e30 for "no bound". Such a bound slows the methods and distorts the scaling, so a problem
// is first solved without it. If that solution satisfies the bound, it also solves the original problem.

import { LARGE_BOUND } from "../../input/bounds";
import type { ProblemData } from "../../input/problem";
import type { ScalarOrVector } from "../../input/vector";
import { allocateFloat64 } from "../../runtime/arrays";
import { forEachCoefficient } from "../../sets/kkt-form";
import type { Layout } from "../../sets/layout";

/** The margin of 10 allows for the offset of a preimage, which is added to a row before its bounds apply. */
const MAX_SAFE_MAGNITUDE = LARGE_BOUND / 10;

/** The fields of a problem, set or penalty that can contain bounds. */
const NESTED_FIELDS = ["set", "within", "factors", "members", "penalties"];

/** Keeps the identity of each relaxed copy stable, which is how `updateProblem` detects that a field is unchanged. */
const relaxedCopies = new WeakMap<object, unknown>();

const hasEntry = (values: ScalarOrVector, predicate: (value: number) => boolean): boolean =>
  typeof values === "number" ? predicate(values) : values.some(predicate);

/** `side` is −1 for lower bounds and 1 for upper bounds. */
function relaxSide(bounds: ScalarOrVector, side: number): ScalarOrVector {
  const relaxBound = (bound: number): number => (side * bound >= LARGE_BOUND ? side * Infinity : bound);
  if (!hasEntry(bounds, (bound) => relaxBound(bound) !== bound)) return bounds;
  return typeof bounds === "number" ? relaxBound(bounds) : bounds.map(relaxBound);
}

function relaxFields(fields: Record<string, unknown>): unknown {
  const { lower, upper, offset } = fields as Partial<Record<string, ScalarOrVector>>;
  if (offset && hasEntry(offset, (entry) => Math.abs(entry) > MAX_SAFE_MAGNITUDE)) return fields;
  let relaxed = fields;
  const replaceField = (key: string, value: unknown): void => {
    if (value !== fields[key]) relaxed = { ...relaxed, [key]: value };
  };
  if (lower) replaceField("lower", relaxSide(lower, -1));
  if (upper) replaceField("upper", relaxSide(upper, 1));
  for (const key of NESTED_FIELDS) if (fields[key]) replaceField(key, relaxDescription(fields[key]));
  return relaxed;
}

function relaxList(list: unknown[]): unknown[] {
  const relaxedList = list.map(relaxDescription);
  return relaxedList.some((entry, k) => entry !== list[k]) ? relaxedList : list;
}

function relaxDescription(description: unknown): unknown {
  if (typeof description !== "object" || description === null) return description;
  const relaxed =
    relaxedCopies.get(description) ??
    (Array.isArray(description) ? relaxList(description) : relaxFields(description as Record<string, unknown>));
  if (relaxed !== description) relaxedCopies.set(description, relaxed);
  return relaxed;
}

/** Returns `problem` without lower bounds ≤ −LARGE_BOUND and upper bounds ≥ LARGE_BOUND, or itself if it has none. */
export const relaxLargeBounds = (problem: ProblemData): ProblemData => relaxDescription(problem) as ProblemData;

/** Whether every variable and every row of `layout` is too small at `x` to reach a relaxed bound. */
export function isWithinLargeBounds({ data, linearConstraints }: Layout, x: Float64Array): boolean {
  const rowValues = allocateFloat64(linearConstraints.reduce((count, { matrix }) => count + matrix.rowCount, 0));
  forEachCoefficient(linearConstraints, (i, j, value) => {
    rowValues[i] += value * x[j];
  });
  const isSafe = (value: number): boolean => Math.abs(value) <= MAX_SAFE_MAGNITUDE;
  return rowValues.every(isSafe) && x.subarray(0, data.length).every(isSafe);
}
