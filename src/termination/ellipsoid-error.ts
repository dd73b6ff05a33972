// A large singular sparse ellipsoid is factorised with a small shift of its diagonal, which bounds its null space. A result
// is valid for the user's matrix only if that shift has no visible part in an active constraint.

import { getEntry } from "../input/vector";
import { computeNorm } from "../runtime/js/vector";
import type { Layout } from "../sets/layout";
import { MAX_RELATIVE_VIOLATION } from "./component-norms";

/** A shift that offsets errors in the entries of the matrix may make up this fraction of radius², as those errors do. */
const MAX_DATA_ERROR_FRACTION = 1e-2;

/** Whether `x`, which includes the auxiliary variables, is on an ellipsoid's boundary because of that shift. */
export function dependsOnEllipsoidShift({ linearConstraints }: Layout, x: Float64Array): boolean {
  return linearConstraints.some(({ start, matrix, auxiliaryStart, diagonalShift }) => {
    if (!diagonalShift || auxiliaryStart === undefined) return false;
    const { values, center, radius, isDataError } = diagonalShift;
    const shiftTerm = values.reduce((sum, value, j) => sum + value * (x[start + j] - getEntry(center, j)) ** 2, 0);
    const isActive =
      computeNorm(x, auxiliaryStart, auxiliaryStart + matrix.rowCount) > (1 - MAX_RELATIVE_VIOLATION) * radius;
    return isActive && shiftTerm > (isDataError ? MAX_DATA_ERROR_FRACTION : MAX_RELATIVE_VIOLATION) * radius ** 2;
  });
}
