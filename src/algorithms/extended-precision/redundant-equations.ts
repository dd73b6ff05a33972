// An equation that depends on others up to the rounding of its coefficients would, in extended precision, constrain x
// further. Such equations are omitted from the solve, and only checked at its end.

import { assembleMatrix, type SparseSource } from "../../input/matrix";
import { DoubleDoubleLdl } from "../../linalg/double-double-ldl";
import type { Task } from "../../runtime/task";
import type { LinearConstraint } from "./linear-constraint";

/** The equations with a zero pivot in GGᵀ, or undefined if its factorisation would exceed `maxFlops`. */
export function* findRedundantEquations(
  allEquations: readonly LinearConstraint[],
  variableCount: number,
  maxFlops: number,
): Task<LinearConstraint[] | undefined> {
  const equationCounts = new Int32Array(variableCount);
  for (const { indices } of allEquations) for (const j of Array.from(indices)) equationCounts[j]++;
  // An equation with a variable of its own is independent of the others.
  const equations = allEquations.filter(({ indices }) => Array.from(indices).every((j) => equationCounts[j] > 1));
  if (equations.length < 2) return [];
  const transposed = assembleMatrix(
    { name: "Gᵀ", rowCount: variableCount, columnCount: equations.length, form: "sparse" },
    (addEntry) => {
      for (const [i, { indices, values }] of equations.entries())
        for (let k = 0; k < indices.length; k++) addEntry(indices[k], i, values[k]);
    },
  ) as SparseSource;
  const factors = yield* DoubleDoubleLdl.create(transposed, maxFlops);
  if (!factors) return undefined;
  yield* factors.loadGram(transposed);
  factors.resetMatrix();
  yield* factors.factorize();
  return equations.filter((_, i) => factors.hasZeroPivot(i));
}
