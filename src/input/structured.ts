// Implicit square matrices: low-rank plus diagonal, and kernel matrices.

import { areEqual } from "../runtime/arrays";
import type { Matrix, StructuredMatrix, VectorLike } from "../types";
import { checkKeys, checkLength, checkNumber, throwInvalidArgument } from "./checks";
import { assembleMatrix, forEachEntry, type MatrixSource } from "./matrix";
import { checkNonEmptyMatrix, checkSquareMatrix } from "./matrix-forms";
import {
  CHECK_UNCHANGED,
  checkShapeUnchanged,
  checkUnchanged,
  checkVectorUnchanged,
  REBUILD,
  type ReferencingDescriptor,
  throwChanged,
} from "./mutation";
import { checkScalarOrVector, getLength, type ScalarOrVector } from "./vector";

export interface LowRankSource extends StructuredMatrix, ReferencingDescriptor {
  form: "lowRank";
  rowCount: number;
  factor: MatrixSource;
  /** Row-major. */
  core: Float64Array | undefined;
  diagonal: ScalarOrVector;
}

/** The kernels take the degree as a 32-bit integer. */
const MAX_DEGREE = 2 ** 31 - 1;

export const KERNELS = ["gaussian", "exponential", "polynomial"] as const;

export interface KernelSource extends StructuredMatrix, ReferencingDescriptor {
  form: "kernel";
  rowCount: number;
  dimension: number;
  /** Row-major, `rowCount` × `dimension`. */
  points: Float64Array;
  kernel: (typeof KERNELS)[number];
  gamma: number;
  degree: number;
  constant: number;
  weights: ScalarOrVector;
  diagonal: ScalarOrVector;
}

export type StructuredSource = LowRankSource | KernelSource;

export function isStructured(matrix: unknown): matrix is StructuredSource {
  const kind = (matrix as StructuredMatrix | null)?.kind;
  return kind === "lowRank" || kind === "kernelMatrix";
}

/** Returns a validated dense row-major copy of the entries. */
export function toRowMajorArray(source: MatrixSource): Float64Array {
  const copy = assembleMatrix({ ...source, form: "dense" }, (addEntry) => forEachEntry(source, addEntry));
  return (copy.form === "dense" && copy.flat) as Float64Array;
}

function checkScalarOrSizedVector(
  name: string,
  input: unknown,
  count: number,
  expectedTemplate: string,
): ScalarOrVector {
  const entries = checkScalarOrVector(name, input);
  checkLength(name, getLength(entries), count, expectedTemplate);
  return entries;
}

/**
 * The matrix factor·core·factorᵀ + diag(diagonal), such as the covariance of a factor model. `factor` is n × k, and
 * `core` defaults to the identity.
 */
export function lowRank(description: {
  factor: Matrix;
  core?: Matrix;
  diagonal?: number | VectorLike;
}): StructuredMatrix {
  checkKeys("lowRank: the argument", description, ["factor", "core", "diagonal"]);
  const factor = checkNonEmptyMatrix("lowRank: factor", description.factor);
  const core = description.core === undefined ? undefined : checkSquareMatrix("lowRank: core", description.core);
  if (core && core.rowCount !== factor.columnCount)
    throw new RangeError(`lowRank: core has ${core.rowCount} rows, but factor has ${factor.columnCount} columns`);
  const diagonal = checkScalarOrSizedVector(
    "lowRank: diagonal",
    description.diagonal ?? 0,
    factor.rowCount,
    "factor has # rows",
  );
  const coreEntries = core && toRowMajorArray(core);
  const originalArgument = { ...description };
  const source: LowRankSource = {
    kind: "lowRank",
    form: "lowRank",
    rowCount: factor.rowCount,
    factor,
    core: coreEntries,
    diagonal,
    [CHECK_UNCHANGED]() {
      checkShapeUnchanged("lowRank", "factor", factor);
      checkVectorUnchanged("lowRank", "diagonal", originalArgument.diagonal, diagonal);
      if (
        coreEntries &&
        !areEqual(coreEntries, toRowMajorArray(checkSquareMatrix("lowRank: core", originalArgument.core)))
      )
        throwChanged("lowRank", "core");
    },
    [REBUILD]: () => lowRank(originalArgument),
  };
  return source;
}

/**
 * The matrix with entries weights[i]·weights[j]·k(points[i], points[j]), plus diag(diagonal). k(a, b) is exp(−γ‖a −
 * b‖²) for "gaussian" (the default), exp(−γ‖a − b‖) for "exponential", and (γ⟨a, b⟩ + constant)^degree for
 * "polynomial", where `constant` defaults to 0 and `degree` to 3.
 */
export function kernelMatrix(description: {
  points: Matrix;
  gamma: number;
  kernel?: KernelSource["kernel"];
  degree?: number;
  constant?: number;
  weights?: number | VectorLike;
  diagonal?: number | VectorLike;
}): StructuredMatrix {
  checkKeys("kernelMatrix: the argument", description, [
    "points",
    "gamma",
    "kernel",
    "degree",
    "constant",
    "weights",
    "diagonal",
  ]);
  const { kernel = "gaussian" } = description;
  if (!KERNELS.includes(kernel))
    throwInvalidArgument("kernelMatrix: kernel", kernel, '"gaussian", "exponential" or "polynomial"');
  if (kernel !== "polynomial" && (description.degree ?? description.constant) !== undefined)
    throw new TypeError('kernelMatrix: degree and constant need kernel: "polynomial"');
  const points = checkNonEmptyMatrix("kernelMatrix: points", description.points);
  const degree = checkNumber("kernelMatrix: degree", description.degree ?? 3, "a positive integer");
  if (degree > MAX_DEGREE) throwInvalidArgument("kernelMatrix: degree", degree, `at most ${MAX_DEGREE}`);
  const originalArgument = { ...description };
  const source: KernelSource = {
    [REBUILD]: () => kernelMatrix(originalArgument),
    kind: "kernelMatrix",
    form: "kernel",
    rowCount: points.rowCount,
    dimension: points.columnCount,
    points: toRowMajorArray(points),
    kernel,
    gamma: checkNumber("kernelMatrix: gamma", description.gamma, "a finite positive number"),
    degree,
    constant: checkNumber("kernelMatrix: constant", description.constant ?? 0, "a finite number"),
    weights: checkScalarOrSizedVector(
      "kernelMatrix: weights",
      description.weights ?? 1,
      points.rowCount,
      "there are # points",
    ),
    diagonal: checkScalarOrSizedVector(
      "kernelMatrix: diagonal",
      description.diagonal ?? 0,
      points.rowCount,
      "there are # points",
    ),
  };
  return source;
}

/** Validates a square matrix, explicit or structured. */
export function checkSquareOrStructured(name: string, matrix: unknown): MatrixSource | StructuredSource {
  if (!isStructured(matrix)) return checkSquareMatrix(name, matrix);
  checkUnchanged(matrix);
  return matrix;
}
