import { COMPLETED_TASK } from "../runtime/task";
import { type MatrixOperator, TRANSPOSED } from "./linear-operator";

/** Returns a view of Aᵀ for a square `A`. Releasing the view does not release `A`. */
export function createTransposedView(A: MatrixOperator): MatrixOperator {
  const { rowCount, columnCount, symmetric, productFlops, maxTermCount, lowRank, canGatherOffDiagonal } = A;
  return {
    ...{ rowCount, columnCount, symmetric, productFlops, maxTermCount, canGatherOffDiagonal },
    lowRank: lowRank && { ...lowRank, left: lowRank.right, right: lowRank.left },
    multiply: (x, out, mode = 0) => A.multiply(x, out, mode ^ TRANSPOSED),
    getDiagonal: (out) => A.getDiagonal(out),
    gather: (rowIndices, columnIndices, target) =>
      A.gather(rowIndices, columnIndices, { ...target, transposed: !target.transposed }),
    visitEntries:
      A.visitEntries && ((visitor) => A.visitEntries?.((i, j, value) => visitor(j, i, value)) ?? COMPLETED_TASK),
    release() {},
  };
}
