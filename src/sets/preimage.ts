import { checkKeys, checkLength } from "../input/checks";
import { checkAllEntries, type MatrixSource } from "../input/matrix";
import { checkNonEmptyMatrix } from "../input/matrix-forms";
import {
  CHECK_UNCHANGED,
  checkShapeUnchanged,
  checkVectorUnchanged,
  type ReferencingDescriptor,
} from "../input/mutation";
import { checkSet, type SetData } from "../input/set";
import { checkScalarOrVector, getLength, type ScalarOrVector } from "../input/vector";
import type { ConvexSet, Matrix, VectorLike } from "../types";
import type { LinearConstraints, SetKind } from "./layout";

export interface Preimage extends SetData, ReferencingDescriptor {
  matrix: MatrixSource;
  gramMatrix?: LinearConstraints["gramMatrix"];
  diagonalShift?: LinearConstraints["diagonalShift"];
  offset: ScalarOrVector;
  set: ConvexSet;
}

/** The set {x : matrix·x + offset ∈ set}. The result has one multiplier per row. */
export function preimage(description: { matrix: Matrix; offset?: number | VectorLike; set: ConvexSet }): ConvexSet {
  checkKeys("preimage: the argument", description, ["matrix", "offset", "set"]);
  const matrix = checkNonEmptyMatrix("preimage: matrix", description.matrix);
  checkAllEntries(matrix);
  const offset = checkScalarOrVector("preimage: offset", description.offset ?? 0);
  checkLength("preimage: offset", getLength(offset), matrix.rowCount, "matrix has # rows");
  const innerSet = checkSet("preimage: set", description.set);
  checkLength("preimage: set", innerSet.dimension, matrix.rowCount, "matrix has # rows");
  const offsetInput = description.offset;
  const set: Preimage = { kind: "preimage", dimension: matrix.columnCount, matrix, offset, set: innerSet };
  set[CHECK_UNCHANGED] = () => {
    checkShapeUnchanged("preimage", "matrix", matrix);
    checkVectorUnchanged("preimage", "offset", offsetInput, offset);
  };
  return set;
}

export const preimageKind: SetKind<Preimage> = {
  isComposite: true,
  addToLayout({ kind, matrix, gramMatrix, diagonalShift, offset, set }, _layout, start, _end, builder) {
    builder.addPreimage({ start, matrix, gramMatrix, diagonalShift, isInternal: kind === "ellipsoid" }, offset, set);
  },
};
