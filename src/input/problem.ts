// Validates variational inequalities, programs and least-squares problems, and converts them to immutable
// `ProblemData`.

import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { AnyProblem, ConvexSet, LeastSquaresProblem, Problem, Program, VectorFunction } from "../types";
import { checkKeys, checkLength, checkNumber, checkOptionalNumber, checkType, throwInvalidArgument } from "./checks";
import { type MatrixSource, toCanonicalCsr } from "./matrix";
import { checkNonEmptyMatrix } from "./matrix-forms";
import { CHECK_UNCHANGED, checkUnchanged } from "./mutation";
import type { OperatorData } from "./operators";
import { checkPenalties, checkPenaltySizes, type PenaltyData } from "./penalty";
import { checkSet, type SetData } from "./set";
import { checkSquareOrStructured } from "./structured";
import { checkVector } from "./vector";

export type ProblemKind = "inequality" | "program" | "leastSquares";

export interface ProblemData {
  readonly kind: ProblemKind;
  readonly n: number;
  /** F(x) is matrix·x + q, then transformed by `callback`. Either the affine part or `callback` may be absent. */
  readonly matrix: OperatorData["matrix"] | undefined;
  /** Undefined for least squares, where q is derived from A and b. */
  readonly q: Float64Array | undefined;
  readonly b: Float64Array | undefined;
  readonly callback: VectorFunction | undefined;
  readonly jacobian: Problem["jacobian"];
  readonly set: ConvexSet | undefined;
  readonly penalties: readonly PenaltyData[];
  readonly modulus: number | "compute" | undefined;
  readonly lipschitz: number | undefined;
  readonly constant: number;
  /** Whether the caller asserts that the program is convex. */
  readonly convex: boolean;
  /** Whether the problem linearises a callback, and so must have the same layout as that callback's problem. */
  readonly isLinearization?: true;
}

type ProblemFields = Partial<Omit<Problem, "modulus"> & Omit<Program, "modulus"> & LeastSquaresProblem> &
  Pick<Problem, "modulus">;
type OperatorFields = Pick<ProblemData, "matrix" | "q" | "b" | "callback">;

const ALLOWED_FIELDS: Record<ProblemKind, string[]> = {
  inequality: ["operator", "jacobian", "set", "penalty", "modulus", "lipschitz", "dimension"],
  program: ["P", "q", "set", "penalty", "constant", "convex", "modulus"],
  leastSquares: ["A", "b", "set", "penalty"],
};

const NO_PENALTIES: readonly PenaltyData[] = [];

/** The `expectedTemplate` of `checkLength` for a vector with one entry per variable. */
export const VARIABLE_COUNT_TEMPLATE = "the problem has # variables";

function detectProblemKind(problem: ProblemFields): ProblemKind {
  if (typeof problem !== "object" || problem === null || "operator" in problem) return "inequality";
  return "P" in problem || "q" in problem
    ? "program"
    : "A" in problem || "b" in problem
      ? "leastSquares"
      : "inequality";
}

function checkOperator(
  caller: string,
  { operator, q: offset }: ProblemFields,
  previous: OperatorFields | undefined,
): OperatorFields {
  let { matrix, q, callback } = previous ?? {};
  if (typeof operator === "function") [matrix, q, callback] = [undefined, undefined, operator];
  else if (operator !== undefined || !previous) {
    if (operator?.kind !== "affine" && operator?.kind !== "semilinear")
      throwInvalidArgument("operator", operator, "affine(A, q), semilinear(A, q, callback) or a function");
    (operator as OperatorData)[CHECK_UNCHANGED]?.();
    ({ matrix, q, callback } = operator as OperatorData);
    // The caller may pass the same operator after modifying its array. A new object identity marks it as changed.
    if (previous) matrix = { ...matrix };
  }
  if (offset !== undefined) {
    q = checkVector(`${caller}: q`, offset);
    if (!matrix) throw new TypeError(`${caller}: q needs an affine or semilinear operator`);
    checkLength(`${caller}: q`, q.length, matrix.rowCount, VARIABLE_COUNT_TEMPLATE);
  }
  return { matrix, q, b: undefined, callback };
}

function createZeroMatrix(name: string, n: number): MatrixSource {
  if (n === 0) throw new RangeError(`${name} has no entries, but must not be empty`);
  const [starts, indices, values] = [allocateInt32(n + 1), allocateInt32(0), allocateFloat64(0)];
  return { form: "sparse", name, rowCount: n, columnCount: n, isColumnMajor: false, starts, indices, values };
}

function checkObjective(
  caller: string,
  { P, q: costs }: ProblemFields,
  previous: OperatorFields | undefined,
): OperatorFields {
  const hessian = P === undefined ? previous?.matrix : checkSquareOrStructured(`${caller}: P`, P);
  const q =
    costs === undefined && hessian
      ? (previous?.q ?? allocateFloat64(hessian.rowCount))
      : checkVector(`${caller}: q`, costs);
  let matrix = hessian ?? createZeroMatrix(`${caller}: q`, q.length);
  // As in `checkOperator`, a new object identity marks a structured matrix as changed.
  if (previous && matrix === P) matrix = { ...matrix };
  checkLength(`${caller}: q`, q.length, matrix.rowCount, "P has # rows");
  return { matrix, q, b: undefined, callback: undefined };
}

const canonicalizeIfSparse = (A: MatrixSource): MatrixSource => (A.form === "sparse" ? toCanonicalCsr(A) : A);

function checkLeastSquares(
  caller: string,
  { A, b: targets }: ProblemFields,
  previous: OperatorFields | undefined,
): OperatorFields {
  const previousGram = A === undefined && previous?.matrix?.form === "gram" ? previous.matrix : undefined;
  const factor = previousGram?.factor ?? canonicalizeIfSparse(checkNonEmptyMatrix(`${caller}: A`, A));
  const b = targets === undefined && previous?.b ? previous.b : checkVector(`${caller}: b`, targets);
  checkLength(`${caller}: b`, b.length, factor.rowCount, "A has # rows");
  return {
    matrix: previousGram ?? { form: "gram", rowCount: factor.columnCount, factor },
    q: undefined,
    b,
    callback: undefined,
  };
}

const OPERATOR_VALIDATORS = { inequality: checkOperator, program: checkObjective, leastSquares: checkLeastSquares };

/**
 * Validates the fields specific to a variational inequality. n is the matrix size, `dimension` or `fallbackDimension`.
 */
function checkInequalityFields(
  fields: ProblemFields,
  previous: ProblemData | undefined,
  { matrix, callback }: OperatorFields,
  fallbackDimension: number | undefined,
): Pick<ProblemData, "n" | "jacobian" | "lipschitz"> {
  const dimension = checkOptionalNumber("dimension", fields.dimension, "a positive integer");
  const n = matrix?.rowCount ?? dimension ?? fallbackDimension;
  if (!n) throw new TypeError("the problem's size is unknown: give dimension or start");
  if (dimension !== undefined && dimension !== n)
    throwInvalidArgument("dimension", dimension, `${n}, the size of the matrix`);
  const lipschitz =
    checkOptionalNumber("lipschitz", fields.lipschitz, "a finite non-negative number") ?? previous?.lipschitz;
  // Replacing `operator` invalidates the previous `jacobian`.
  const { modulus = previous?.modulus, jacobian = fields.operator === undefined ? previous?.jacobian : undefined } =
    fields;
  if (modulus !== "compute") checkOptionalNumber("modulus", modulus, "a finite positive number");
  else if (callback) throw new TypeError('modulus: "compute" needs an affine operator; pass a number instead');
  if (jacobian !== undefined) checkType("jacobian", jacobian, "function");
  if (jacobian && !callback)
    throw new TypeError("jacobian needs a callback or a semilinear operator; the Jacobian of affine(A, q) is A");
  return { n, jacobian, lipschitz };
}

/** Validates `fields` and merges them with `previous`, which supplies the omitted fields. */
function mergeProblemFields(
  caller: string,
  kind: ProblemKind,
  fields: ProblemFields,
  previous: ProblemData | undefined,
  pointLength: number | undefined,
): ProblemData {
  const operator = OPERATOR_VALIDATORS[kind](caller, fields, previous);
  const { matrix, q, b, callback } = operator;
  const {
    set: newSet,
    penalty,
    modulus = previous?.modulus,
    constant = previous?.constant ?? 0,
    convex = previous?.convex ?? false,
  } = fields;
  const setName = previous ? "update: set" : "set";
  const set = newSet === undefined ? (previous?.set as SetData | undefined) : checkSet(setName, newSet);
  if (newSet) checkUnchanged(newSet);
  const { n, jacobian, lipschitz } =
    kind === "inequality"
      ? checkInequalityFields(fields, previous, operator, (fields.operator && set?.dimension) ?? pointLength)
      : { n: matrix?.rowCount as number, jacobian: undefined, lipschitz: undefined };
  checkLength(previous ? setName : "the set", set?.dimension, n, VARIABLE_COUNT_TEMPLATE);
  const penalties = penalty === undefined ? (previous?.penalties ?? NO_PENALTIES) : checkPenalties("penalty", penalty);
  if (penalties.length > 0) checkPenaltySizes(penalties, n);
  if (kind === "program" && modulus !== undefined && modulus !== "compute")
    throwInvalidArgument(`${caller}: modulus`, modulus, '"compute"');
  if (constant !== 0) checkNumber(`${caller}: constant`, constant, "a finite number");
  if (convex !== false) checkType(`${caller}: convex`, convex, "boolean");
  return { kind, n, matrix, q, b, callback, jacobian, set, penalties, modulus, lipschitz, constant, convex };
}

/**
 * Validates `problem`. `pointLength`, the length of the start point, is the dimension if `problem` does not determine
 * it.
 */
export function checkProblem(
  problem: AnyProblem,
  pointLength?: number,
  caller = "solve",
  kind = detectProblemKind(problem),
): ProblemData {
  const name = kind === "inequality" ? "the problem" : `${caller}: the ${kind === "leastSquares" ? "problem" : kind}`;
  checkKeys(name, problem, ALLOWED_FIELDS[kind]);
  return mergeProblemFields(caller, kind, problem, undefined, pointLength);
}

/** Returns `previous` with `changes` applied. Unchanged fields keep their object identity. */
export function checkChanges(previous: ProblemData, changes: ProblemFields): ProblemData {
  checkKeys(
    "update",
    changes,
    previous.kind === "inequality" ? [...ALLOWED_FIELDS.inequality, "q"] : ALLOWED_FIELDS[previous.kind],
  );
  return mergeProblemFields("update", previous.kind, changes, previous, previous.n);
}
