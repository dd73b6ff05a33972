import { checkBounds } from "../input/bounds";
import { checkKeys, checkLength } from "../input/checks";
import { checkAllEntries } from "../input/matrix";
import { checkMatrix } from "../input/matrix-forms";
import {
  CHECK_UNCHANGED,
  checkShapeUnchanged,
  checkVectorUnchanged,
  type ReferencingDescriptor,
} from "../input/mutation";
import { checkSet, type SetData } from "../input/set";
import { getLength } from "../input/vector";
import type { Bound, ConvexSet, Matrix } from "../types";
import type { LinearConstraints, SetKind } from "./layout";

export interface Polyhedron
  extends SetData,
    ReferencingDescriptor,
    Pick<LinearConstraints, "matrix" | "lower" | "upper"> {
  within: ConvexSet | undefined;
}

/**
 * The set lower ≤ matrix·x ≤ upper, intersected with `within`. A row with equal bounds is an equality, and an omitted
 * bound is infinite. The result has one multiplier per row.
 */
export function polyhedron(description: {
  matrix: Matrix;
  lower?: Bound;
  upper?: Bound;
  within?: ConvexSet;
}): ConvexSet {
  checkKeys("polyhedron: the argument", description, ["matrix", "lower", "upper", "within"]);
  const matrix = checkMatrix("polyhedron: matrix", description.matrix);
  checkAllEntries(matrix);
  const { lower, upper } = checkBounds("polyhedron", description.lower, description.upper);
  checkLength("polyhedron: lower", getLength(lower), matrix.rowCount, "matrix has # rows");
  checkLength("polyhedron: upper", getLength(upper), matrix.rowCount, "matrix has # rows");
  const within = description.within === undefined ? undefined : checkSet("polyhedron: within", description.within);
  const dimension = matrix.rowCount > 0 ? matrix.columnCount : within?.dimension;
  checkLength("polyhedron: within", within?.dimension, dimension ?? 0, "matrix has # columns");
  const { lower: lowerInput, upper: upperInput } = description;
  const set: Polyhedron = { kind: "polyhedron", dimension, matrix, lower, upper, within };
  set[CHECK_UNCHANGED] = () => {
    checkShapeUnchanged("polyhedron", "matrix", matrix);
    checkVectorUnchanged("polyhedron", "lower", lowerInput, lower);
    checkVectorUnchanged("polyhedron", "upper", upperInput, upper);
  };
  return set;
}

export const polyhedronKind: SetKind<Polyhedron> = {
  isComposite: true,
  addToLayout({ matrix, lower, upper, within }, layout, start, end, builder) {
    layout.linearConstraints.push({ start, matrix, lower, upper });
    if (within) builder.addSet(within, start, end);
  },
};
