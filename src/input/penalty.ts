import type { Bound, Matrix, Penalty, VectorLike } from "../types";
import { checkBounds } from "./bounds";
import { checkKeys, checkLength, throwInvalidArgument } from "./checks";
import { checkAllEntries, type MatrixSource } from "./matrix";
import { checkMatrix } from "./matrix-forms";
import { CHECK_UNCHANGED, checkShapeUnchanged, checkVectorUnchanged, type ReferencingDescriptor } from "./mutation";
import { checkScalarOrVector, getEntry, getLength, type ScalarOrVector } from "./vector";

export interface PenaltyData extends Penalty, ReferencingDescriptor {
  matrix: MatrixSource | undefined;
  lower: ScalarOrVector;
  upper: ScalarOrVector;
  weight: ScalarOrVector;
}

function checkWeight(name: string, input: unknown): ScalarOrVector {
  const weight = checkScalarOrVector(name, input);
  for (let i = 0; i < (getLength(weight) ?? 1); i++)
    if (getEntry(weight, i) < 0)
      throwInvalidArgument(typeof weight === "number" ? name : `${name}[${i}]`, getEntry(weight, i), "non-negative");
  return weight;
}

function checkLengths({ kind, lower, upper, weight }: PenaltyData, count: number, expectedTemplate: string): void {
  checkLength(`${kind}: weight`, getLength(weight), count, expectedTemplate);
  checkLength(`${kind}: ${kind === "l1Penalty" ? "center" : "lower"}`, getLength(lower), count, expectedTemplate);
  checkLength(`${kind}: upper`, getLength(upper), count, expectedTemplate);
}

/** The penalty Σ weight[i]·dist((matrix·x)[i], [lower[i], upper[i]]). `matrix` defaults to the identity. */
export function softBounds(description: {
  matrix?: Matrix;
  lower?: Bound;
  upper?: Bound;
  weight: number | VectorLike;
}): Penalty {
  checkKeys("softBounds: the argument", description, ["matrix", "lower", "upper", "weight"]);
  const matrix = description.matrix === undefined ? undefined : checkMatrix("softBounds: matrix", description.matrix);
  const { lower, upper } = checkBounds("softBounds", description.lower, description.upper);
  const penalty: PenaltyData = {
    kind: "softBounds",
    matrix,
    lower,
    upper,
    weight: checkWeight("softBounds: weight", description.weight),
  };
  if (matrix) {
    checkAllEntries(matrix);
    checkLengths(penalty, matrix.rowCount, "matrix has # rows");
    const { lower: lowerInput, upper: upperInput, weight: weightInput } = description;
    penalty[CHECK_UNCHANGED] = () => {
      checkShapeUnchanged("softBounds", "matrix", matrix);
      checkVectorUnchanged("softBounds", "lower", lowerInput, lower);
      checkVectorUnchanged("softBounds", "upper", upperInput, upper);
      checkVectorUnchanged("softBounds", "weight", weightInput, penalty.weight);
    };
  }
  return penalty;
}

/** The penalty Σ weight[i]·|x[i] − center[i]|. `center` defaults to 0. */
export function l1Penalty(weight: number | VectorLike, center: number | VectorLike = 0): Penalty {
  const checkedCenter = checkScalarOrVector("l1Penalty: center", center);
  const penalty: PenaltyData = {
    kind: "l1Penalty",
    matrix: undefined,
    lower: checkedCenter,
    upper: checkedCenter,
    weight: checkWeight("l1Penalty: weight", weight),
  };
  return penalty;
}

export function checkPenaltySizes(penalties: readonly PenaltyData[], n: number): void {
  for (const penalty of penalties) {
    if (!penalty.matrix) checkLengths(penalty, n, "the problem has # variables");
    else if (penalty.matrix.rowCount > 0)
      checkLength("softBounds: each row of matrix", penalty.matrix.columnCount, n, "the problem has # variables");
  }
}

/** Validates a penalty or an array of penalties, and returns an array. */
export function checkPenalties(name: string, input: unknown): readonly PenaltyData[] {
  const list: unknown[] = Array.isArray(input) ? [...input] : [input];
  for (const [k, penalty] of list.entries())
    if (!["softBounds", "l1Penalty"].includes((penalty as Penalty | null)?.kind ?? ""))
      throwInvalidArgument(Array.isArray(input) ? `${name}[${k}]` : name, penalty, "a penalty, such as l1Penalty(0.1)");
  for (const penalty of list as PenaltyData[]) penalty[CHECK_UNCHANGED]?.();
  return list as PenaltyData[];
}
