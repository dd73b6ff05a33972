// A drop-in replacement for the npm package quadprog, written from its documented and observed behaviour.

import { solve } from "../api/solver";
import { getSharedSmallSolver } from "../driver/small-dense";
import { throwInvalidArgument } from "../input/checks";
import { fromFlat } from "../input/matrix";
import { affine } from "../input/operators";
import { checkOptions } from "../input/options";
import { solveUnconstrained } from "../linalg/active-set";
import { loadBounds, loadConstraintColumn, loadLinearTerm, loadOperatorMatrix } from "../linalg/active-set-loader";
import { isSemidefinite } from "../linalg/definiteness";
import { computeDenseGram } from "../operators/gram";
import { loadMatrix, loadSquareMatrix } from "../operators/load";
import { allocateFloat64, copyVector } from "../runtime/arrays";
import { Backend } from "../runtime/backend";
import { dot } from "../runtime/js/vector";
import { runSync } from "../runtime/task";
import { QuadprogConstraints } from "./constraints";
import { fromOneBased, getFiniteEntry, getFiniteRow, type OneBasedMatrix, toOneBased } from "./one-based";

/**
 * quadprog's result. All arrays are 1-based. If the argument dimensions are inconsistent, only `message` is present.
 */
export interface QuadprogResult {
  solution: number[];
  /** One multiplier per constraint. That of an equality constraint is an absolute value. */
  Lagrangian: number[];
  /** `value[1]` is the optimal objective value. */
  value: number[];
  /** NaN where a singular D leaves the unconstrained problem unbounded. */
  unconstrained_solution: number[];
  iterations: number[];
  /** Indices of the constraints with a non-zero multiplier, in ascending order, padded with zeros. */
  iact: number[];
  /** Empty on success. */
  message: string;
}

const DEFAULT_OPTIONS = checkOptions();

/** Maximum n·(n + m) for `solveSmallDense`. Above it, separating bounds from general constraints is faster. */
const MAX_SMALL_DENSE_ENTRIES = 2 ** 18;

const INCONSISTENT_MESSAGE = "constraints are inconsistent, no solution!";
const NOT_DEFINITE_MESSAGE = "matrix D in quadratic function is not positive definite!";

/** Returns quadprog's error message for inconsistent dimensions, or undefined if they are valid. */
function validateDimensions(
  Dmat: OneBasedMatrix,
  dvec: readonly number[],
  Amat: OneBasedMatrix,
  bvec: readonly number[],
  meq: number,
): string | undefined {
  const width = Amat[1]?.length ?? 0;
  if (meq < 0 || meq > Math.max(0, width - 1)) return "Value of meq is invalid!";
  if (Math.max(1, width) !== bvec.length) return "Amat and bvec are incompatible!";
  if (Amat.length !== Dmat.length) return "Amat and dvec are incompatible!";
  if (dvec.length !== Dmat.length) return "Dmat and dvec are incompatible!";
  return Dmat[1].length === Dmat.length ? undefined : "Dmat is not symmetric!";
}

/** Reads `factorized`, which is a flag or, as in quadprog, a 1-based array that holds one. */
function parseFactorized(factorized: readonly number[] | boolean): boolean {
  const isArray = typeof factorized === "object";
  const flag = isArray ? factorized[1] : factorized;
  if (typeof flag === "boolean" || Number.isInteger(flag)) return Boolean(flag);
  return throwInvalidArgument(isArray ? "factorized[1]" : "factorized", flag, "0, 1 or a boolean");
}

/** Returns D in row-major order, from the upper triangle of `Dmat`. If `factorized`, `Dmat` is R⁻¹, where D = RᵀR. */
function buildHessian(Dmat: OneBasedMatrix, factorized: boolean): Float64Array {
  const n = Dmat.length - 1;
  const D = allocateFloat64(n * n);
  if (!factorized) {
    for (let i = 0; i < n; i++) {
      const row = getFiniteRow("Dmat", Dmat, i, i, n);
      for (let j = i; j < n; j++) D[i * n + j] = D[j * n + i] = row[j + 1];
    }
    return D;
  }
  for (let i = n - 1; i >= 0; i--) {
    const pivot = getFiniteEntry("Dmat", Dmat, i, i);
    if (pivot === 0)
      throw new RangeError(`Dmat[${i + 1}][${i + 1}] is 0, so Dmat is not the inverse of a Cholesky factor`);
    D[i * n + i] = 1 / pivot;
    for (let k = i + 1; k < n; k++) {
      const factor = getFiniteEntry("Dmat", Dmat, i, k) / pivot;
      for (let j = k; j < n; j++) D[i * n + j] -= factor * D[k * n + j];
    }
  }
  const backend = new Backend(DEFAULT_OPTIONS);
  const factor = runSync(loadMatrix(fromFlat("Dmat", n, n, D), backend));
  const entries = runSync(computeDenseGram(factor, backend));
  factor.release();
  return entries;
}

function buildResult(
  x: ArrayLike<number>,
  lambda: ArrayLike<number>,
  value: number,
  unconstrainedSolution: ArrayLike<number>,
  iterations: number,
  message: string,
): QuadprogResult {
  const [Lagrangian, iact] = [toOneBased(lambda), new Array<number>(lambda.length + 1).fill(0, 1)];
  for (let k = 1, nextIndex = 1; k < Lagrangian.length; k++) {
    Lagrangian[k] = Math.abs(Lagrangian[k]);
    if (Lagrangian[k] > 0) iact[nextIndex++] = k;
  }
  return {
    solution: toOneBased(x),
    Lagrangian,
    value: toOneBased([value]),
    unconstrained_solution: toOneBased(unconstrainedSolution),
    iterations: toOneBased([iterations, 0]),
    iact,
    message,
  };
}

/**
 * Solves a small program with positive definite D directly in the active set's buffers. Returns undefined on failure.
 */
function solveSmallDense(
  D: Float64Array,
  d: Float64Array,
  Amat: OneBasedMatrix,
  b: Float64Array,
  meq: number,
): QuadprogResult | undefined {
  const [n, m] = [d.length, b.length];
  const solver = getSharedSmallSolver(DEFAULT_OPTIONS);
  const activeSet = solver.reserveActiveSet(n, m);
  loadOperatorMatrix(activeSet, fromFlat("Dmat", n, n, D));
  loadLinearTerm(activeSet, d, -1);
  for (let j = 0; j < n; j++) loadConstraintColumn(activeSet, j, getFiniteRow("Amat", Amat, j, 0, m), 1);
  loadBounds(activeSet, 0, n, -Infinity, Infinity);
  loadBounds(activeSet, n, n + m, b, Infinity);
  loadBounds(activeSet, n, n + meq, b, b);
  activeSet.clearActiveSet();
  if (solver.solveLoaded() === Infinity) return undefined;
  const { x } = activeSet.vectors;
  return buildResult(x.subarray(0, n), x.subarray(n), solver.computeObjective(), solveUnconstrained(activeSet), 1, "");
}

function solveGeneral(
  D: Float64Array,
  d: Float64Array,
  constraints: QuadprogConstraints,
  constraintCount: number,
): QuadprogResult {
  const n = d.length;
  const q = d.map((entry) => -entry);
  const backend = new Backend(DEFAULT_OPTIONS);
  const matrix = runSync(loadSquareMatrix(fromFlat("Dmat", n, n, D), backend, false));
  try {
    if (!runSync(isSemidefinite(matrix, backend)))
      return buildResult(allocateFloat64(n), allocateFloat64(constraintCount), 0, d, 0, NOT_DEFINITE_MESSAGE);
    const operator = affine(D, q);
    const unconstrainedResult = solve({ operator });
    if (unconstrainedResult.status !== "converged") unconstrainedResult.x.fill(Number.NaN);
    if (!constraints.set)
      return buildResult(
        allocateFloat64(n),
        allocateFloat64(constraintCount),
        0,
        unconstrainedResult.x,
        0,
        INCONSISTENT_MESSAGE,
      );
    const { x, iterations, status, message, multipliers, certificate } = solve({ operator, set: constraints.set });
    // With a singular D the problem may be unbounded; quadprog's only message for that case is NOT_DEFINITE_MESSAGE.
    const failureMessage = certificate
      ? certificate.kind === "empty"
        ? INCONSISTENT_MESSAGE
        : NOT_DEFINITE_MESSAGE
      : message;
    const gradient = copyVector(q);
    runSync(matrix.multiply(x, gradient));
    const lambda =
      status === "converged"
        ? constraints.recoverMultipliers(x, gradient, multipliers)
        : allocateFloat64(constraintCount);
    return buildResult(
      x,
      lambda,
      (dot(x, gradient) - dot(x, d)) / 2,
      unconstrainedResult.x,
      iterations,
      status === "converged" ? "" : failureMessage,
    );
  } finally {
    matrix.release();
  }
}

/**
 * Minimises ½xᵀDx − dᵀx subject to Aᵀx ≥ b, where the first `meq` constraints are equalities. All arrays are 1-based,
 * as in quadprog, and b defaults to 0.
 * If `factorized[1]` is not 0, `Dmat` is R⁻¹, where D = RᵀR. The arguments are not modified, and D may
 * be singular if it is positive semidefinite.
 */
export function solveQP(
  Dmat: readonly (readonly number[])[],
  dvec: readonly number[],
  Amat: readonly (readonly number[])[],
  bvec: readonly number[] = [],
  meq = 0,
  factorized: readonly number[] | boolean = false,
): QuadprogResult {
  if (!Number.isInteger(meq ?? 0)) throwInvalidArgument("meq", meq, "an integer");
  const rightHandSide = bvec.length > 0 ? bvec : new Array<number>(Amat[1]?.length || 1).fill(0);
  const message = validateDimensions(Dmat, dvec, Amat, rightHandSide, meq);
  if (message) return { message } as QuadprogResult;
  const d = fromOneBased("dvec", dvec);
  const b = fromOneBased("bvec", rightHandSide, -Infinity);
  const D = buildHessian(Dmat, parseFactorized(factorized ?? false));
  const smallResult =
    d.length * (d.length + b.length) <= MAX_SMALL_DENSE_ENTRIES ? solveSmallDense(D, d, Amat, b, meq) : undefined;
  return smallResult ?? solveGeneral(D, d, new QuadprogConstraints(Amat, b, meq), b.length);
}

/** For `import quadprog from "varineq/quadprog"`. */
export default { solveQP };
