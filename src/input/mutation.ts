// A constructor such as `affine` or `polyhedron` copies its vectors, but retains its matrix by reference, since a copy
// would double the memory. A solve would therefore combine a modified matrix with the original vectors. So the vectors
// are compared with the caller's arrays when the descriptor is used: if they are equal, the descriptor represents
// exactly the caller's current data.

import { isArrayLike } from "./checks";
import { getMajorCount, getMinorCount, type MatrixSource } from "./matrix";
import { flattenVector, type ScalarOrVector } from "./vector";

/**
 * Symbol keys, which `structuredClone` omits, so that a descriptor remains cloneable. The constructors of small
 * problems assign them after creating the object, since V8 is slow to name a function under a computed key.
 */
export const CHECK_UNCHANGED = Symbol("checkUnchanged");
export const REBUILD = Symbol("rebuild");

export interface ReferencingDescriptor {
  /** Throws if the constructor's arguments were modified in a way that the descriptor does not reflect. */
  [CHECK_UNCHANGED]?: () => void;
  /** Calls the constructor again, with the current contents of its arguments. */
  [REBUILD]?: () => unknown;
}

/** The fields through which a set or penalty can contain a matrix. */
export interface SetTree extends ReferencingDescriptor {
  kind: string;
  matrix?: MatrixSource;
  within?: SetTree;
  set?: SetTree;
  members?: SetTree[];
  factors?: [size: number, set: SetTree][];
}

/** The smallest magnitude of a bound that may be stored as ±Infinity. */
const MIN_INFINITE_MAGNITUDE = 1e20;

export function throwChanged(caller: string, argumentName: string): never {
  throw new Error(
    `${caller}: ${argumentName} was changed after the call to ${caller}; call ${caller} again with the new data, or pass it a copy`,
  );
}

/** Throws unless `input` still has the entries of `copy`. An infinite entry also matches null and a huge bound. */
export function checkVectorUnchanged(caller: string, argumentName: string, input: unknown, copy: ScalarOrVector): void {
  if (typeof copy === "number" || input === undefined) return;
  const isFlat = isArrayLike(input) && !isArrayLike(input[0]);
  const entries = (isFlat ? input : flattenVector(`${caller}: ${argumentName}`, input)) as ArrayLike<number | null>;
  if (entries.length !== copy.length) throwChanged(caller, argumentName);
  for (let i = 0; i < copy.length; i++)
    if (
      entries[i] !== copy[i] &&
      (Number.isFinite(copy[i]) || !(Math.abs(entries[i] ?? Infinity) >= MIN_INFINITE_MAGNITUDE))
    )
      throwChanged(caller, argumentName);
}

function hasOriginalShape(matrix: MatrixSource): boolean {
  const majorCount = getMajorCount(matrix);
  const minorCount = getMinorCount(matrix);
  if (matrix.form === "sparse")
    return matrix.starts.length === majorCount + 1 && matrix.starts[majorCount] === matrix.values.length;
  const { flat, majorVectors } = matrix;
  if (!majorVectors) return flat?.length === majorCount * minorCount;
  for (let i = 0; i < majorCount; i++) if (majorVectors[i]?.length !== minorCount) return false;
  return majorVectors.length === majorCount;
}

/** Throws if the arrays of `matrix` were resized or detached. */
export function checkShapeUnchanged(caller: string, argumentName: string, matrix: MatrixSource): void {
  if (!hasOriginalShape(matrix)) throwChanged(caller, `the shape of ${argumentName}`);
}

/** Runs the check of `descriptor`, and those of the sets in it. */
export function checkUnchanged(descriptor: object): void {
  const { [CHECK_UNCHANGED]: check, within, set, members, factors } = descriptor as SetTree;
  check?.();
  if (within) checkUnchanged(within);
  if (set) checkUnchanged(set);
  if (members) for (const member of members) checkUnchanged(member);
  if (factors) for (const [, factor] of factors) checkUnchanged(factor);
}

/** Returns `descriptor` built from its arguments' current contents. Any other value is returned as it is. */
export const rebuildDescriptor = <T>(descriptor: T): T =>
  ((descriptor as ReferencingDescriptor | undefined)?.[REBUILD]?.() as T | undefined) ?? descriptor;
