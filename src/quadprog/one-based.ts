// Conversions for quadprog's 1-based arrays, whose entry 0 is unused.

import { throwInvalidArgument } from "../input/checks";
import { allocateFloat64 } from "../runtime/arrays";

export type OneBasedMatrix = readonly (readonly number[])[];

/** Returns the entry at the 0-based index (i, j). Throws if it is not finite. */
export function getFiniteEntry(name: string, matrix: OneBasedMatrix, i: number, j: number): number {
  const value = matrix[i + 1][j + 1];
  return Number.isFinite(value) ? value : throwInvalidArgument(`${name}[${i + 1}][${j + 1}]`, value, "a finite number");
}

/** Returns the 1-based row at the 0-based index i. Throws unless the 0-based columns [start, end) are finite. */
export function getFiniteRow(
  name: string,
  matrix: OneBasedMatrix,
  i: number,
  start: number,
  end: number,
): readonly number[] {
  const row = matrix[i + 1];
  for (let j = start + 1; j <= end; j++)
    if (!Number.isFinite(row[j])) throwInvalidArgument(`${name}[${i + 1}][${j}]`, row[j], "a finite number");
  return row;
}

/** Copies `oneBased` to a 0-based vector. Throws for a non-finite entry other than `allowedInfinity`. */
export function fromOneBased(name: string, oneBased: readonly number[], allowedInfinity = 0): Float64Array {
  const values = allocateFloat64(oneBased.length - 1);
  for (let i = 1; i < oneBased.length; i++)
    values[i - 1] =
      Number.isFinite(oneBased[i]) || oneBased[i] === allowedInfinity
        ? oneBased[i]
        : throwInvalidArgument(`${name}[${i}]`, oneBased[i], "a finite number");
  return values;
}

export function toOneBased(values: ArrayLike<number>): number[] {
  const oneBased = new Array<number>(values.length + 1);
  for (let i = 0; i < values.length; i++) oneBased[i + 1] = values[i];
  return oneBased;
}
