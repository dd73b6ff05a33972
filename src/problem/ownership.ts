// Defensive copies, which isolate a persistent or asynchronous solve from mutation of its inputs. Vectors are copied
// during validation, and an operator's matrix when it is loaded. This file copies the matrices that are read later.

import { copyMatrix, type MatrixSource } from "../input/matrix";
import { CHECK_UNCHANGED, type SetTree } from "../input/mutation";
import type { DerivedSource } from "../input/operators";
import type { PenaltyData } from "../input/penalty";
import type { ProblemData } from "../input/problem";
import type { ExplicitMatrix } from "../operators/explicit-matrix";
import { areEqual } from "../runtime/arrays";
import { sharesStorage } from "../sets/penalty";
import type { ConvexSet, Vector } from "../types";

/** Returns a copy of `matrix` that replaces `previous`. */
export type MatrixCopier = (matrix: MatrixSource, previous: MatrixSource | undefined) => MatrixSource;

export const copyToNewBuffer: MatrixCopier = (matrix) => copyMatrix(matrix);

/**
 * Double buffering: overwrites the buffer of the copy before `previous`, which must no longer be in use. This creates
 * no garbage, and leaves `previous` intact if the copy throws.
 */
export function copyToRecycledBuffer(
  matrix: MatrixSource,
  previous?: MatrixSource & { spareBuffer?: Float64Array },
): MatrixSource {
  const copy: typeof previous = copyMatrix(matrix, previous?.spareBuffer);
  if (previous?.form === "dense") copy.spareBuffer = previous.flat as Float64Array;
  return copy;
}

/** Whether the matrices have the same format and entries. `previous` must be a copy made by `copyMatrix`. */
function isSameMatrix(matrix: MatrixSource, previous: MatrixSource): boolean {
  if (
    previous.rowCount !== matrix.rowCount ||
    previous.columnCount !== matrix.columnCount ||
    previous.isColumnMajor !== matrix.isColumnMajor
  )
    return false;
  if (matrix.form === "sparse")
    return (
      previous.form === "sparse" &&
      areEqual(matrix.starts, previous.starts) &&
      areEqual(matrix.values, previous.values) &&
      areEqual(matrix.indices, previous.indices)
    );
  if (previous.form !== "dense") return false;
  const previousValues = previous.flat as Vector;
  return (
    matrix.majorVectors?.every((majorVector, i) => areEqual(majorVector, previousValues, i * majorVector.length)) ??
    areEqual(matrix.flat as Vector, previousValues)
  );
}

/** Returns a least-squares problem whose dense A refers to the loaded `designMatrix` instead of the user's array. */
export function aliasDesignMatrix(problem: ProblemData, designMatrix: ExplicitMatrix | undefined): ProblemData {
  if (!designMatrix?.isColumnMajor) return problem;
  const matrix = problem.matrix as DerivedSource;
  const { values, stride, majorCount, minorCount } = designMatrix.storage;
  const majorVectors = Array.from({ length: majorCount }, (_, j) =>
    values.subarray(j * stride, j * stride + minorCount),
  );
  const factor: MatrixSource = { ...matrix.factor, form: "dense", isColumnMajor: true, majorVectors, flat: undefined };
  return { ...problem, matrix: { ...matrix, factor } };
}

/** An unchanged matrix retains its `previous` copy, so that data derived from that copy stay valid. */
function copySetMatrices(tree: SetTree, copier: MatrixCopier, previous?: SetTree): SetTree {
  const { kind, matrix, within, set, members, factors } = tree;
  // An ellipsoid's matrix is a factor that its constructor computed.
  if (kind === "ellipsoid" || !(matrix || members || factors)) return tree;
  const copy = { ...tree };
  copy[CHECK_UNCHANGED] = undefined;
  const previousMatrix = previous?.kind === kind ? previous.matrix : undefined;
  if (matrix)
    copy.matrix =
      previousMatrix && isSameMatrix(matrix, previousMatrix) ? previousMatrix : copier(matrix, previousMatrix);
  if (within) copy.within = copySetMatrices(within, copier, previous?.within);
  if (set) copy.set = copySetMatrices(set, copier, previous?.set);
  if (members) copy.members = members.map((member) => copySetMatrices(member, copier));
  if (factors) copy.factors = factors.map(([size, factor]) => [size, copySetMatrices(factor, copier)]);
  return copy;
}

/** Consecutive penalties that share a matrix also share its copy, so that `buildSoftConstraints` can merge them. */
function copyPenalties(penalties: readonly PenaltyData[]): PenaltyData[] {
  let matrixCopy: MatrixSource | undefined;
  return penalties.map((penalty, k) => {
    if (!penalty.matrix) return penalty;
    const previousMatrix = penalties[k - 1]?.matrix;
    if (!(previousMatrix && sharesStorage(penalty.matrix, previousMatrix))) matrixCopy = copyMatrix(penalty.matrix);
    return { ...penalty, matrix: matrixCopy, [CHECK_UNCHANGED]: undefined };
  });
}

/** Copies the fields that differ from `previous`. The operator's matrix is copied only if n ≤ `maxCopyDimension`. */
export function copyProblemData(
  problem: ProblemData,
  previous: ProblemData | undefined,
  maxCopyDimension: number,
  copier: MatrixCopier,
): ProblemData {
  let { matrix, set, penalties } = problem;
  if (
    matrix !== previous?.matrix &&
    (matrix?.form === "dense" || matrix?.form === "sparse") &&
    problem.n <= maxCopyDimension
  )
    matrix = copier(matrix, previous?.matrix as MatrixSource | undefined);
  if (set && set !== previous?.set) set = copySetMatrices(set, copier, previous?.set) as ConvexSet;
  if (penalties !== previous?.penalties) penalties = copyPenalties(penalties);
  return { ...problem, matrix, set, penalties };
}
