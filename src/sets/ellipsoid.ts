import { checkKeys, checkLength, checkNumber } from "../input/checks";
import { copyMatrix, forEachEntry, type MatrixSource } from "../input/matrix";
import { checkSquareOrStructured } from "../input/structured";
import { checkBothTriangles } from "../input/symmetry";
import { checkScalarOrVector, getEntry, getLength, type ScalarOrVector } from "../input/vector";
import { computeSquareRoot } from "../linalg/square-root";
import { runSync } from "../runtime/task";
import type { ConvexSet, SquareMatrix, VectorLike } from "../types";
import { ball } from "./ball";
import type { Preimage } from "./preimage";

/** From this dimension on, the original matrix is retained with its square root, for the secular equation stage. */
const MIN_RETAINED_DIMENSION = 100;

/** The set {x : matrix·(x − center) ∈ set}. */
function createCenteredPreimage(matrix: MatrixSource, center: ScalarOrVector, set: ConvexSet): Preimage {
  const offset = new Float64Array(matrix.rowCount);
  forEachEntry(matrix, (i, j, value) => {
    offset[i] -= value * getEntry(center, j);
  });
  return { kind: "ellipsoid", dimension: matrix.columnCount, matrix, offset, set };
}

/**
 * The ellipsoid (x − center)ᵀ·matrix·(x − center) ≤ radius². `matrix` must be positive semidefinite, and is factorised
 * once, by this call.
 */
export function ellipsoid(description: {
  matrix: SquareMatrix;
  radius: number;
  center?: number | VectorLike;
}): ConvexSet {
  checkKeys("ellipsoid: the argument", description, ["matrix", "radius", "center"]);
  const shapeMatrix = checkSquareOrStructured("ellipsoid: matrix", description.matrix);
  const radius = checkNumber("ellipsoid: radius", description.radius, "a non-negative number");
  const center = checkScalarOrVector("ellipsoid: center", description.center ?? 0);
  checkLength("ellipsoid: center", getLength(center), shapeMatrix.rowCount, "matrix has # rows");
  checkBothTriangles(shapeMatrix);
  const squareRoot = runSync(computeSquareRoot("ellipsoid: matrix", shapeMatrix));
  if (!squareRoot) throw new RangeError("ellipsoid: matrix is not positive semidefinite, so the set is not convex");
  const { root, lifting, diagonalShift } = squareRoot;
  if (lifting) return createCenteredPreimage(lifting, center, createCenteredPreimage(root, 0, ball(radius)));
  const set = createCenteredPreimage(root, center, ball(radius));
  if (diagonalShift) set.diagonalShift = { ...diagonalShift, center, radius };
  if (shapeMatrix.rowCount >= MIN_RETAINED_DIMENSION && shapeMatrix.form !== "sparse")
    set.gramMatrix =
      shapeMatrix.form === "dense"
        ? copyMatrix(shapeMatrix)
        : shapeMatrix.form === "lowRank"
          ? { ...shapeMatrix, factor: copyMatrix(shapeMatrix.factor) }
          : shapeMatrix;
  return set;
}
