import { checkLength, throwInvalidArgument } from "../input/checks";
import { checkMatrix } from "../input/matrix-forms";
import { isStructured, toRowMajorArray } from "../input/structured";
import { checkVector } from "../input/vector";
import { KernelExpansion } from "../operators/kernel-matrix";
import { Backend } from "../runtime/backend";
import { runSync } from "../runtime/task";
import type { Matrix, StructuredMatrix, VectorLike } from "../types";

/** Σ weights[j]·x[j]·k(p, points[j]) for each row p of `points`: the predictions of a model fitted with `matrix`. */
export function kernelSum(matrix: StructuredMatrix, x: VectorLike, points: Matrix): Float64Array {
  if (!isStructured(matrix) || matrix.form !== "kernel")
    return throwInvalidArgument("kernelSum: matrix", matrix, "the return value of kernelMatrix");
  const coefficients = checkVector("kernelSum: x", x);
  checkLength("kernelSum: x", coefficients.length, matrix.rowCount, "the matrix has # points");
  const queryPoints = checkMatrix("kernelSum: points", points);
  if (queryPoints.rowCount > 0)
    checkLength("kernelSum: each point", queryPoints.columnCount, matrix.dimension, "the matrix's points have #");
  const queryCoordinates = toRowMajorArray(queryPoints);
  const kernel = new KernelExpansion(matrix, new Backend({}), false, queryPoints.rowCount);
  try {
    return runSync(kernel.evaluateExpansion(coefficients, queryCoordinates));
  } finally {
    kernel.release();
  }
}
