import { checkType } from "../input/checks";
import { REBUILD, rebuildDescriptor } from "../input/mutation";
import { createAffineOperator, type OperatorData } from "../input/operators";
import type { MatrixOperator, SquareMatrix, VectorFunction, VectorLike } from "../types";

/** A semilinear operator: `out` is set to Ax + q, and `finish(x, out)` then modifies it in place to give F(x). */
export function semilinear(A: SquareMatrix, q: VectorLike | undefined, finish: VectorFunction): MatrixOperator {
  checkType("semilinear: the callback", finish, "function");
  const operator: OperatorData = {
    ...createAffineOperator("semilinear", "A", A, q),
    kind: "semilinear",
    callback: finish,
    [REBUILD]: () => semilinear(rebuildDescriptor(A), q, finish),
  };
  return operator;
}
