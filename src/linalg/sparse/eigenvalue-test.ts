import { invertIndexMap, type MatrixOperator } from "../../operators/linear-operator";
import type { Backend } from "../../runtime/backend";
import type { Task } from "../../runtime/task";
import { SparseFactors } from "./factors";
import { EntryList } from "./graph";

/** The cost limit of the factorisation, in products with the matrix. */
const MAX_COST_IN_PRODUCTS = 1000;

/**
 * Whether a sparse Cholesky factorisation proves that the principal submatrix at `indices`, scaled to a unit diagonal,
 * has no eigenvalue below `minEigenvalue`. False if that would be too expensive. `matrix` must be symmetric.
 */
export function* hasSparseEigenvaluesAbove(
  minEigenvalue: number,
  matrix: MatrixOperator,
  indices: Int32Array,
  backend: Backend,
): Task<boolean> {
  if (!matrix.visitEntries) return false;
  const positions = invertIndexMap(indices, matrix.rowCount);
  const [entries, diagonal] = [new EntryList(), new Float64Array(indices.length)];
  yield* matrix.visitEntries((i, j, value) => {
    if (positions[i] < 0 || positions[j] < 0) return;
    if (i === j) diagonal[positions[i]] += (1 - minEigenvalue) * value;
    else if (i > j) entries.add(positions[i], positions[j], value);
  });
  const factors = yield* SparseFactors.analyze(backend, indices.length, entries, true);
  if (!factors || factors.factorizationCost > MAX_COST_IN_PRODUCTS * matrix.productFlops) return false;
  try {
    return (yield* factors.factorize(diagonal, 0)).every((pivot) => pivot > 0 && pivot < Infinity);
  } finally {
    factors.release();
  }
}
