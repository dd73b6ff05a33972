import type { Bound } from "../types";
import { checkLength } from "./checks";
import { checkScalarOrVector, getEntry, getLength, type ScalarOrVector } from "./vector";

/** Modelling tools write a bound of at least this magnitude for "no bound". It is enforced, but seldom active. */
export const LARGE_BOUND = 1e20;

export interface Bounds {
  lower: ScalarOrVector;
  upper: ScalarOrVector;
  dimension: number | undefined;
}

/** Validates one side. `defaultBound` (±Infinity) replaces missing values. */
function checkBound(name: string, input: Bound, defaultBound: number): ScalarOrVector {
  return input === undefined ? defaultBound : checkScalarOrVector(name, replaceNulls(input, defaultBound), "a number");
}

function replaceNulls(input: Bound, defaultBound: number): unknown {
  return Array.isArray(input) && input.includes(null)
    ? input.map((entry) => (entry === null ? defaultBound : entry))
    : (input ?? defaultBound);
}

function throwInvalidBounds(
  caller: string,
  lowerInput: Bound,
  upperInput: Bound,
  i: number,
  lowerValue: number,
  upperValue: number,
): never {
  const formatBound = (side: string, input: Bound): string =>
    typeof input === "number"
      ? `${side} = ${input}`
      : `${side}[${i}] = ${getEntry(checkScalarOrVector(side, replaceNulls(input, 0), "a number"), i)}`;
  throw new RangeError(
    lowerValue > upperValue
      ? `${caller}: ${formatBound("lower", lowerInput)} is above ${formatBound("upper", upperInput)}`
      : `${caller}: ${lowerValue === Infinity ? formatBound("lower", lowerInput) : formatBound("upper", upperInput)} leaves no point in the feasible set`,
  );
}

export function checkBounds(caller: string, lowerInput: Bound, upperInput: Bound): Bounds {
  const lower = checkBound(`${caller}: lower`, lowerInput, -Infinity);
  const upper = checkBound(`${caller}: upper`, upperInput, Infinity);
  const dimension = getLength(lower) ?? getLength(upper);
  checkLength(`${caller}: upper`, getLength(upper), dimension ?? 0, "lower has #");
  for (let i = 0; i < (dimension ?? 1); i++) {
    const lowerValue = getEntry(lower, i);
    const upperValue = getEntry(upper, i);
    // The negated comparison also rejects equal infinite bounds, whose difference is NaN.
    if (!(upperValue - lowerValue >= 0)) throwInvalidBounds(caller, lowerInput, upperInput, i, lowerValue, upperValue);
  }
  return { lower, upper, dimension };
}
