// The dual active-set method of Goldfarb and Idnani (1983), on a prepared problem. The kernel is in assembly/active-set/.

import type { PenaltyData } from "../input/penalty";
import { ActiveSet } from "../linalg/active-set";
import { loadBounds, loadLinearTerm, loadSimplex, loadSubmatrices } from "../linalg/active-set-loader";
import { createRange } from "../operators/linear-operator";
import { estimateSolutionScale } from "../problem/scaling/magnitudes";
import { copyIterate, type SolveContext } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import { ActiveSetStatus } from "../runtime/codes";
import type { Point } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { evaluatePenalties } from "../sets/penalty";
import { selectSegment } from "../sets/piecewise-linear";
import type { SolveState } from "../termination/state";
import type { Steps } from "./method";
import { checkConvergenceWithThresholding } from "./polish";
import { type AffineBlocks, POLISH_TOLERANCE } from "./stage";

/** Multiply-adds between two yields, which take a few milliseconds. */
const FLOPS_PER_YIELD = 1e7;

/**
 * The proximal weight for a singular semidefinite matrix. With a smaller weight, independent constraints test as
 * dependent.
 */
const PROXIMAL_WEIGHT = 1e-6;
/**
 * Limits on n + constraintCount/20 for a matrix that needs regularisation. Above them the interior point method is
 * faster.
 */
const MAX_COLD_START_SIZE = 60;
const MAX_WARM_START_SIZE = 300;
const MAX_ROUNDS = 20;
/** The limit on ‖x‖∞ and on the constraint terms, relative to the scale of the data. See `hasExcessiveMagnitude`. */
const MAX_MAGNITUDE_RATIO = 1e4;

/** Returns a solver that holds the matrices of `variableIndices`, and has one more constraint for each simplex. */
export function* loadActiveSet(
  { backend, layout }: SolveContext,
  { matrix, constraintMatrix }: AffineBlocks,
  variableIndices: Int32Array,
  isExactlySymmetric: boolean,
): Task<ActiveSet> {
  const constraintCount = constraintMatrix?.rowCount ?? 0;
  const n = variableIndices.length;
  using resources = new DisposableStack();
  const solver = resources.use(new ActiveSet(backend, n, constraintCount + layout.blocks.length, isExactlySymmetric));
  solver.setConstraintCount(solver.capacity);
  yield* loadSubmatrices(solver, matrix, constraintMatrix, variableIndices);
  resources.move();
  return solver;
}

/** The linear term and the bounds of a subproblem's variables. */
interface VariableData {
  q: Float64Array;
  lower: Float64Array;
  upper: Float64Array;
}

/**
 * Restricts each of `variableIndices` to the penalty segment that `point` lies on or descends into. The linear term is
 * the segment's slope plus `offset`.
 */
export function selectSegments(
  { layout }: SolveContext,
  offset: Float64Array,
  variableIndices: Int32Array,
  point: Point,
): VariableData {
  const n = variableIndices.length;
  const [q, lower, upper] = [allocateFloat64(n), allocateFloat64(n), allocateFloat64(n)];
  for (const [r, j] of variableIndices.entries()) {
    [lower[r], upper[r], q[r]] = selectSegment(layout, point, j);
    q[r] += offset[j];
  }
  return { q, lower, upper };
}

/**
 * Loads the variables' data and the constraints' bounds, where F(0) = `offset`. The bounds of a multiplier determine
 * which sides of its constraint apply, and their penalty weights.
 */
export function loadSubproblem(
  { layout, primalCount, size }: SolveContext,
  solver: ActiveSet,
  offset: Float64Array,
  variables: VariableData,
): void {
  const { lower, upper, blocks } = layout;
  loadLinearTerm(solver, variables.q);
  loadBounds(solver, 0, solver.n, variables.lower, variables.upper);
  let index = solver.n;
  for (let i = primalCount; i < size; i++, index++) {
    const rowLower = lower[i] < 0 ? offset[i] : -Infinity;
    const rowUpper = upper[i] > 0 ? offset[i] : Infinity;
    loadBounds(solver, index, index + 1, rowLower, rowUpper, -lower[i], upper[i]);
  }
  for (const { start, end, parameter: total } of blocks) loadSimplex(solver, index++, start, end, total);
}

/** Runs `solver` to termination, yielding every FLOPS_PER_YIELD multiply-adds. */
export function* runActiveSetKernel(context: SolveContext, solver: ActiveSet): Task<ActiveSetStatus> {
  let status = solver.solve(FLOPS_PER_YIELD);
  for (; status === ActiveSetStatus.Paused; status = solver.resume(FLOPS_PER_YIELD)) yield;
  context.addFlops(2 * solver.changeCount * solver.n ** 2);
  return status;
}

/**
 * Whether x or the multipliers are so large that their rounding error could mask a residual. A large penalty weight
 * that is inactive at the solution can leave x far along a ray of solutions, or leave large multipliers that cancel.
 */
function hasExcessiveMagnitude(
  context: SolveContext,
  { n, ridge, vectors }: ActiveSet,
  penalties: readonly PenaltyData[],
): boolean {
  const { offset, scales } = context;
  const { x, magnitudes, absMatrixProduct, absConstraintProduct } = vectors;
  let [maxScaledMagnitude, constraintScale, objectiveScale] = [0, 0, evaluatePenalties(penalties, x.subarray(0, n))];
  for (let j = 0; j < n; j++) {
    maxScaledMagnitude = Math.max(maxScaledMagnitude, magnitudes[j] / scales[j]);
    constraintScale += magnitudes[j] * absConstraintProduct[j];
    objectiveScale += magnitudes[j] * (Math.abs(offset[j]) + absMatrixProduct[j] - (ridge?.[j] ?? 0) * magnitudes[j]);
  }
  return (
    constraintScale > MAX_MAGNITUDE_RATIO * objectiveScale ||
    maxScaledMagnitude > MAX_MAGNITUDE_RATIO * (estimateSolutionScale(context, offset) ?? Infinity)
  );
}

export interface ActiveSetInputs {
  /** From `loadActiveSet`, on all variables. */
  solver: ActiveSet;
  /** Whether `solver` holds the active set of an earlier solve. */
  hasActiveSet: boolean;
  isSymmetric: boolean;
  penalties: readonly PenaltyData[];
  /** Called if the Cholesky factorisation succeeds, which proves the matrix positive definite. */
  onDefinite(): void;
}

/**
 * A definite problem without breakpoints takes one round. Otherwise each round is a proximal step, or selects new
 * penalty segments.
 */
export function* runActiveSet(context: SolveContext, state: SolveState, inputs: ActiveSetInputs): Steps {
  const { layout, scales, primalCount: n, size, metric } = context;
  const { solver, isSymmetric, penalties } = inputs;
  const hasBreakpoints = layout.piecewisePenalty !== undefined;
  const [allIndices, point] = [createRange(0, n), context.allocateIterate()];
  const { x } = point;
  copyIterate(point, state.start);
  const isWarmStart = x.subarray(n).some(Boolean);
  let usesInitialGuess = isWarmStart && (!inputs.hasActiveSet || state.hasStartMultipliers);
  /** Whether each variable is restricted to one penalty segment. The initial segments may contain no feasible point. */
  let isRestrictedToSegments = true;
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const variables = selectSegments(context, context.offset, allIndices, point);
    const { q, lower, upper } = variables;
    for (let j = 0; j < n; j++) {
      if (solver.ridge) q[j] -= solver.ridge[j] * x[j];
      if (!isRestrictedToSegments) [lower[j], upper[j]] = [layout.lower[j], layout.upper[j]];
    }
    loadSubproblem(context, solver, context.offset, variables);
    if (usesInitialGuess) solver.warmStart(x, x.subarray(n));
    const status = yield* runActiveSetKernel(context, solver);
    usesInitialGuess = isWarmStart && status === ActiveSetStatus.NotDefinite;
    if (status !== ActiveSetStatus.Solved) solver.clearActiveSet();
    if (status === ActiveSetStatus.NotDefinite || status === ActiveSetStatus.Failed) {
      if (solver.ridge || !isSymmetric || n + solver.m / 20 > (isWarmStart ? MAX_WARM_START_SIZE : MAX_COLD_START_SIZE))
        return;
      solver.regularize(scales.subarray(0, n).map((scale) => PROXIMAL_WEIGHT / scale ** 2));
      continue;
    }
    if (solver.symmetric && !solver.ridge) inputs.onDefinite();
    const isInfeasible = status === ActiveSetStatus.Infeasible;
    isRestrictedToSegments = !(isInfeasible && hasBreakpoints && isRestrictedToSegments);
    if (!isRestrictedToSegments) continue;
    x.set(solver.vectors.x.subarray(0, size));
    if (isInfeasible) {
      x.fill(0, n);
      yield { ray: solver.vectors.v.subarray(0, size) };
    }
    // Negative entries project to exactly 0, so this preserves the zeros of a simplex.
    for (const { start, end, parameter: total } of layout.blocks) for (let j = start; j < end; j++) x[j] ||= -total;
    context.set.project(x, x);
    if (!(yield* context.evaluateOperator(point))) return;
    const isStationary =
      context.computeWeightedNorm(metric.d, point.v) <=
      10 * POLISH_TOLERANCE * context.computeWeightedNorm(metric.inverse, x);
    if (hasBreakpoints || solver.ridge) {
      if (!isStationary && !isInfeasible) continue;
      if (!isStationary || hasExcessiveMagnitude(context, solver, penalties)) return;
    }
    yield { point, stepsize: 1 };
    yield* checkConvergenceWithThresholding(context, state, point);
    return;
  }
}
