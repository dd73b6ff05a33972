import { allocateFloat64 } from "../runtime/arrays";
import type { MatrixOperator, SquareMatrix, VectorFunction, VectorLike } from "../types";
import { checkLength } from "./checks";
import type { MatrixSource } from "./matrix";
import {
  CHECK_UNCHANGED,
  checkShapeUnchanged,
  checkUnchanged,
  checkVectorUnchanged,
  REBUILD,
  type ReferencingDescriptor,
  rebuildDescriptor,
} from "./mutation";
import { checkSquareOrStructured, isStructured, type StructuredSource } from "./structured";
import { checkVector } from "./vector";

/** An implicit square matrix: [0 Gᵀ; −G 0] ("saddle") or GᵀG ("gram"), where G is `factor`. */
export interface DerivedSource {
  form: "saddle" | "gram";
  rowCount: number;
  factor: MatrixSource;
}

export const isDerived = (matrix: OperatorData["matrix"]): matrix is DerivedSource =>
  matrix.form === "saddle" || matrix.form === "gram";

export interface OperatorData extends MatrixOperator, ReferencingDescriptor {
  matrix: MatrixSource | DerivedSource | StructuredSource;
  q: Float64Array;
  callback?: VectorFunction;
}

/** Validates F(x) = Ax + q. Error messages use `caller` as the function name and `matrixName` for A. */
export function createAffineOperator(
  caller: string,
  matrixName: string,
  A: SquareMatrix,
  q: VectorLike | undefined,
): OperatorData {
  const matrix = checkSquareOrStructured(`${caller}: ${matrixName}`, A);
  const offset = q === undefined ? allocateFloat64(matrix.rowCount) : checkVector(`${caller}: q`, q);
  checkLength(`${caller}: q`, offset.length, matrix.rowCount, `${matrixName} has # rows`);
  const operator: OperatorData = { kind: "affine", matrix, q: offset };
  operator[CHECK_UNCHANGED] = () => {
    if (isStructured(matrix)) checkUnchanged(matrix);
    else checkShapeUnchanged(caller, matrixName, matrix);
    checkVectorUnchanged(caller, "q", q, offset);
  };
  operator[REBUILD] = () => createAffineOperator(caller, matrixName, rebuildDescriptor(A), q);
  return operator;
}

/** F(x) = Ax + q, with q = 0 by default. A is not copied until a solve loads it. */
export function affine(A: SquareMatrix, q?: VectorLike): MatrixOperator;
export function affine(A: SquareMatrix, q?: VectorLike, extraArgument?: unknown): MatrixOperator {
  if (extraArgument !== undefined)
    throw new TypeError("affine takes only A and q; for a nonlinear term, use semilinear(A, q, callback)");
  return createAffineOperator("affine", "A", A, q);
}
