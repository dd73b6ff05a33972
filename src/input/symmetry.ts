// Rejects a symmetric matrix that was given as one triangle, whose symmetric part has half the intended entries.

import { allocateFloat64 } from "../runtime/arrays";
import type { Vector } from "../types";
import { forEachEntry, fromFlat, getMajorCount, type MatrixSource } from "./matrix";
import type { StructuredSource } from "./structured";

/** An off-diagonal entry below this fraction of the geometric mean of its diagonal entries is rounding error. */
const NEGLIGIBLE_ENTRY = 1e-14;

/** Bit flags for the sides of the diagonal on which a matrix has non-zero entries. */
const UPPER = 1;
const LOWER = 2;

/** `findOccupiedSides` for a flat n × n array, which it reads as row-major. */
function findOccupiedSidesFlat(flat: Vector, n: number): number {
  let sides = 0;
  for (let i = 1; i < n && sides !== (UPPER | LOWER); i++)
    for (let j = 0; j < i; j++) sides |= (flat[j * n + i] ? UPPER : 0) | (flat[i * n + j] ? LOWER : 0);
  return sides;
}

/** Returns as soon as both sides have an entry. */
function findOccupiedSides(matrix: MatrixSource): number {
  if (matrix.form === "dense" && matrix.flat) return findOccupiedSidesFlat(matrix.flat, matrix.rowCount);
  let sides = 0;
  const recordSide = (i: number, j: number): void => {
    sides |= i < j ? UPPER : i > j ? LOWER : 0;
  };
  for (let k = 0; k < getMajorCount(matrix) && sides !== (UPPER | LOWER); k++)
    forEachEntry(matrix, recordSide, k, k + 1);
  return sides;
}

/** Throws if `matrix`, or the core of a `lowRank`, is triangular and not diagonal. */
export function checkBothTriangles(matrix: MatrixSource | StructuredSource): void {
  if (matrix.form === "kernel") return;
  if (matrix.form === "lowRank") {
    const k = matrix.factor.columnCount;
    if (matrix.core) checkBothTriangles(fromFlat("lowRank: core", k, k, matrix.core));
    return;
  }
  const sides = findOccupiedSides(matrix);
  if (sides !== UPPER && sides !== LOWER) return;
  const diagonal = allocateFloat64(matrix.rowCount);
  forEachEntry(matrix, (i, j, value) => {
    if (i === j) diagonal[i] += value;
  });
  const roots = diagonal.map((entry) => Math.sqrt(Math.abs(entry)));
  forEachEntry(matrix, (i, j, value) => {
    if (i !== j && Math.abs(value) > NEGLIGIBLE_ENTRY * roots[i] * roots[j])
      throw new RangeError(
        `${matrix.name} has entries only in its ${i < j ? "upper" : "lower"} triangle, but must be given in full; mirror each entry off the diagonal, as in [${j}][${i}] = [${i}][${j}] = ${value}`,
      );
  });
}
