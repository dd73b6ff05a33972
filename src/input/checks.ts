export function formatValue(value: unknown): string {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "function") return "a function";
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value !== "object" || value === null) return String(value);
  return isArrayLike(value) ? "an array" : "an object";
}

export function isArrayLike(value: unknown): value is ArrayLike<unknown> {
  // The common types come first, because reading `length` from objects of many shapes is a megamorphic access.
  if (Array.isArray(value) || value instanceof Float64Array) return true;
  return typeof value === "object" && value !== null && Number.isInteger((value as ArrayLike<unknown>).length);
}

/** Whether `value` is a typed array of numbers. Unlike `instanceof`, this test works across realms. */
export function isTypedArray(value: ArrayLike<unknown>): value is Float64Array {
  return ArrayBuffer.isView(value) && typeof value[0] === "number";
}

const RANGE_PREDICATES = {
  "a finite number": Number.isFinite,
  "a finite positive number": (value: number) => value > 0 && value < Infinity,
  "a finite non-negative number": (value: number) => value >= 0 && value < Infinity,
  "a number": (value: number) => !Number.isNaN(value),
  "a non-negative number": (value: number) => value >= 0,
  "a number in (0, 1]": (value: number) => value > 0 && value <= 1,
  "a non-negative integer": (value: number) => Number.isInteger(value) && value >= 0,
  "a positive integer": (value: number) => Number.isInteger(value) && value >= 1,
};

export type NumberRange = keyof typeof RANGE_PREDICATES;

export function throwInvalidArgument(name: string, value: unknown, expected: string): never {
  const ErrorType = typeof value === "number" ? RangeError : TypeError;
  throw new ErrorType(`${name} is ${formatValue(value)}, but must be ${expected}`);
}

export function checkNumber(name: string, value: unknown, range: NumberRange): number {
  return typeof value === "number" && RANGE_PREDICATES[range](value) ? value : throwInvalidArgument(name, value, range);
}

export function checkOptionalNumber(name: string, value: unknown, range: NumberRange): number | undefined {
  return value === undefined ? undefined : checkNumber(name, value, range);
}

export function checkType(name: string, value: unknown, type: "boolean" | "function"): void {
  if (typeof value !== type) throwInvalidArgument(name, value, `a ${type}`);
}

/**
 * Throws unless `length` is `expected` or undefined. `expectedTemplate` ends the message, with # replaced by
 * `expected`, as in "A has # rows".
 */
export function checkLength(
  name: string,
  length: number | undefined,
  expected: number,
  expectedTemplate: string,
): void {
  if (length !== undefined && length !== expected)
    throw new RangeError(`${name} has ${length} entries, but ${expectedTemplate.replace("#", String(expected))}`);
}

/** Throws unless `value` is an object with only `allowedKeys`, so that a misspelt key is not silently ignored. */
export function checkKeys(name: string, value: unknown, allowedKeys: readonly string[]): void {
  if (typeof value !== "object" || value === null || isArrayLike(value)) throwInvalidArgument(name, value, "an object");
  for (const key in value)
    if (!allowedKeys.includes(key))
      throw new TypeError(`${name} has no setting "${key}"; it takes ${allowedKeys.join(", ")}`);
}
