// Methods solve least squares by the normal equations, which are fast but square the condition number. This step keeps
// their result if the free columns of A are well conditioned, or if it passes the test on A and b. Otherwise it solves
// again in extended precision.

import { solveInExtendedPrecision } from "../algorithms/extended-precision";
import type { DerivedSource } from "../input/operators";
import { checkOptions } from "../input/options";
import { hasEigenvaluesAbove, MIN_GRAM_EIGENVALUE } from "../linalg/definiteness";
import { hasSparseEigenvaluesAbove } from "../linalg/sparse/eigenvalue-test";
import type { MatrixOperator } from "../operators/linear-operator";
import type { PreparedProblem } from "../problem/prepared-problem";
import type { ProblemContext } from "../problem/problem-context";
import type { SolverCache } from "../problem/solver-cache";
import { axpby, computeNorm } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";
import { runUntilDeadline, type Task } from "../runtime/task";
import {
  computeBackwardError,
  computeCorrection,
  findFreeVariables,
  isAtSegmentEnd,
  type LeastSquaresPoint,
  NEGLIGIBLE_BACKWARD_ERROR,
} from "../termination/least-squares-error";
import type { Monitor } from "../termination/monitor";
import type { Status } from "../types";

/** The most free columns for which the eigenvalue test uses a dense factorisation, by the form of A. */
const MAX_DENSE_TEST_SIZE = { dense: 4096, sparse: 300 };
/** If a product with AᵀA costs more than this per row, its factors usually fill in, and the test on A and b is cheaper. */
const MAX_SPARSE_TEST_FLOPS_PER_ROW = 128;
/** The cost limit of one extended-precision factorisation, by whether the result already meets the tolerance. */
const MAX_FLOPS = { optional: 2 ** 20, required: 2 ** 33 };
/** A backward error up to this value may come from an iterative method's stopping point, and not from AᵀA. */
const MAX_CORRECTABLE_ERROR = 1e-9;
/** A result with a negligible backward error is not replaced by one whose norm is larger by this factor. */
const MAX_GROWTH = 100;
/** The solution without a projection callback's set is accepted if the projection moves it by at most this fraction. */
const FEASIBILITY_TOLERANCE = 1e-12;

const getDesignSource = ({ input }: PreparedProblem) => (input.matrix as DerivedSource).factor;

/** Whether the Hessian of the Lagrangian is well conditioned on `freeIndices`, so that AᵀA determines the solution. */
function* isWellConditioned(
  cache: SolverCache,
  { g, v }: Point,
  freeIndices: Int32Array,
  squaredColumnNorms: Float64Array,
): Task<boolean> {
  const { problem, wellConditionedColumns } = cache;
  const [gram, A] = [problem.matrix as MatrixOperator, getDesignSource(problem)];
  // By interlacing, every subset of well-conditioned columns is well conditioned.
  if (freeIndices.every((j) => wellConditionedColumns?.has(j))) return true;
  // An active ball adds its multiplier to the diagonal.
  const curvatures = new Float64Array(g.length);
  for (const { shape, start, end, parameter } of problem.layout.blocks)
    if (shape.secondOrder === "ball")
      curvatures.fill(computeNorm(g.slice(start, end).map((entry, k) => entry - v[start + k])) / parameter, start, end);
  if (freeIndices.every((j) => curvatures[j] > MIN_GRAM_EIGENVALUE * squaredColumnNorms[j])) return true;
  if (freeIndices.length > A.rowCount) return false;
  const isDenseTest = freeIndices.length <= MAX_DENSE_TEST_SIZE[A.form];
  if (!isDenseTest && gram.productFlops > MAX_SPARSE_TEST_FLOPS_PER_ROW * gram.rowCount) return false;
  const testEigenvalues = isDenseTest ? hasEigenvaluesAbove : hasSparseEigenvaluesAbove;
  if (!(yield* testEigenvalues(MIN_GRAM_EIGENVALUE, gram, freeIndices, problem.backend))) return false;
  cache.wellConditionedColumns = new Set(freeIndices);
  return true;
}

/** Restates `point` in terms of A and b. Returns undefined if the test on AᵀA is sufficient. */
function* describeIllConditionedPoint(
  { problem, formulation, cache }: ProblemContext,
  point: Point,
): Task<LeastSquaresPoint | undefined> {
  const { n, input } = problem;
  const b = input.b as Float64Array;
  const squaredColumnNorms = new Float64Array(n);
  problem.matrix?.getDiagonal(squaredColumnNorms);
  const freeIndices = findFreeVariables(formulation.layout, point, squaredColumnNorms, b);
  if (yield* isWellConditioned(cache, point, freeIndices, squaredColumnNorms)) return undefined;
  const normal = point.v.map((entry, j) => entry - point.g[j]);
  yield* formulation.constraintOperator?.multiply(point.x, normal) ?? [];
  return {
    A: getDesignSource(problem),
    operator: problem.designMatrix as MatrixOperator,
    b,
    squaredColumnNorms,
    x: point.x.slice(0, n),
    freeIndices,
    normal: normal.slice(0, n),
    hasPenalty: input.penalties.length > 0,
  };
}

/** On a box, refines the variables between their bounds in float64. Returns whether that replaced the monitor's iterate. */
function* correctIterate(monitor: Monitor, leastSquaresPoint: LeastSquaresPoint): Task<boolean> {
  const { context } = monitor;
  const { x } = leastSquaresPoint;
  if (!context.structure.isBox || context.size > x.length) return false;
  const freeIndices = leastSquaresPoint.freeIndices.filter((j) => !isAtSegmentEnd(context.formulation.layout, j, x[j]));
  const point = context.allocateIterate();
  axpby(point.x, 1, x, 1, yield* computeCorrection({ ...leastSquaresPoint, freeIndices }));
  context.set.project(point.x, point.x);
  if (!(yield* context.evaluateOperator(point))) return false;
  yield* monitor.processProposal({ restart: point });
  return true;
}

/** Raises `monitor.residual` to the backward error in A and b. Returns whether extended precision is unnecessary. */
function* verifyIterate(monitor: Monitor, canCorrect: boolean): Task<boolean> {
  const { tolerance } = monitor;
  const gramResidual = monitor.residual;
  const leastSquaresPoint = yield* describeIllConditionedPoint(monitor.context, monitor.current);
  if (!leastSquaresPoint) return gramResidual <= tolerance;
  const backwardError = yield* computeBackwardError(leastSquaresPoint);
  monitor.residual = Math.max(gramResidual, backwardError);
  // The error of x is the backward error times the condition number, so a small problem is refined in any case.
  const [rowCount, freeCount] = [leastSquaresPoint.b.length, leastSquaresPoint.freeIndices.length];
  if (freeCount <= rowCount && rowCount * freeCount ** 2 <= MAX_FLOPS.optional) return false;
  const isNearMiss = backwardError > tolerance && backwardError <= MAX_CORRECTABLE_ERROR;
  if (!(canCorrect && isNearMiss && (yield* correctIterate(monitor, leastSquaresPoint))))
    return monitor.residual <= tolerance && backwardError <= NEGLIGIBLE_BACKWARD_ERROR;
  yield* monitor.computeResidual();
  return yield* verifyIterate(monitor, false);
}

/** point.x ← the projection of (x, multipliers) onto the formulation's set. */
export function loadSolution(context: ProblemContext, x: Float64Array, multipliers: Float64Array, point: Point): void {
  point.x.set(x);
  if (context.formulation.kktForm) point.x.set(multipliers, context.primalCount);
  // If a sum were slightly below its total, projection onto the simplex would make the zeros positive.
  for (const { shape, start, end } of context.problem.layout.blocks)
    if (shape.isSimplex) for (let j = start; j < end; j++) point.x[j] *= 1 + 4 * Number.EPSILON;
  context.set.project(point.x, point.x);
}

/** Replaces the monitor's iterate with the extended-precision solution. Returns its backward error, if there is one. */
function* refineSolution(monitor: Monitor, isOptional: boolean): Task<number | undefined> {
  const { context } = monitor;
  const { problem, primalCount } = context;
  const { layout, input } = problem;
  // A failed solve may end far out along a direction that AᵀA does not determine.
  const start = new Float64Array(layout.lower.length);
  start.set((monitor.status === "converged" ? monitor.current : monitor.start).x.subarray(0, primalCount));
  const data = { A: getDesignSource(problem), b: input.b as Float64Array, layout, penalties: input.penalties };
  const solution = yield* solveInExtendedPrecision(data, start, isOptional ? MAX_FLOPS.optional : MAX_FLOPS.required);
  if (!solution || (isOptional && solution.backwardError > monitor.tolerance)) return undefined;
  const x = solution.x.subarray(0, primalCount);
  // With dependent columns and distant bounds, the exact solution follows the rounding errors of A to those bounds.
  const isStartAccurate = isOptional && monitor.residual <= NEGLIGIBLE_BACKWARD_ERROR;
  if (isStartAccurate && computeNorm(x) > MAX_GROWTH * computeNorm(start)) return undefined;
  const point = context.allocateIterate();
  loadSolution(context, x, solution.multipliers, point);
  const displacement = computeNorm(x.map((entry, j) => entry - point.x[j]));
  if (layout.callbacks.length > 0 && !(displacement <= FEASIBILITY_TOLERANCE * computeNorm(x))) return undefined;
  if (!(yield* context.evaluateOperator(point))) return undefined;
  yield* monitor.processProposal({ stage: "extended precision" });
  yield* monitor.processProposal({ restart: point });
  return solution.backwardError;
}

function* verifyAndRefine(monitor: Monitor): Task<true> {
  const { status, tolerance } = monitor;
  const isConverged = status === "converged";
  if ((yield* verifyIterate(monitor, isConverged)) && isConverged) return true;
  // A limit that the caller has lowered is a request to stop early.
  const hasFailed =
    status === "stalled" || (status === "iteration-limit" && monitor.iterations >= checkOptions().maxIterations);
  if (tolerance === 0 || !(isConverged || (hasFailed && monitor.isAdaptive))) return true;
  const { residual } = monitor;
  const isAccepted = isConverged && residual <= tolerance;
  const refinedResidual = yield* refineSolution(monitor, isAccepted);
  monitor.residual = refinedResidual ?? residual;
  if (refinedResidual === undefined ? isAccepted : refinedResidual <= tolerance) monitor.status = "converged";
  else if (isConverged) monitor.status = "stalled";
  return true;
}

/** Sets the final iterate, residual and status of a least-squares solve, after its method has ended. */
export function* finishLeastSquares(monitor: Monitor): Task {
  // The objective is bounded below, so a ray or an overflow is due to curvature that was lost in AᵀA.
  if (monitor.certificate?.kind === "unbounded" || (monitor.status === "diverged" && monitor.isAdaptive))
    [monitor.status, monitor.certificate] = ["stalled", undefined];
  if (!["converged", "stalled", "iteration-limit", "stopped"].includes(monitor.status as Status)) return;
  if (yield* runUntilDeadline(monitor.startTimeMs + monitor.settings.timeLimitMs, verifyAndRefine(monitor))) return;
  if (monitor.status === "converged" || monitor.status === "stalled")
    [monitor.status, monitor.failureReason] = ["time-limit", "refinement timed out"];
}
