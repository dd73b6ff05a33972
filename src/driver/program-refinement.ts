// Float64 factorisations are regularised, so methods cannot move along a direction in which the constraints are nearly
// dependent. A solve then stalls, or ends at a point whose small backward error hides a large error in the objective. This
// step detects both outcomes, and solves again in extended precision.

import { type ProgramData, solveProgramInExtendedPrecision } from "../algorithms/extended-precision/program";
import { assembleMatrix, type SparseSource } from "../input/matrix";
import type { MatrixOperator } from "../operators/linear-operator";
import { computeObjectiveFields, computeSoftPenalty } from "../problem/objective";
import type { ProblemContext } from "../problem/problem-context";
import { copyIterate, type Iterate } from "../problem/solve-context";
import { runUntilDeadline, type Task } from "../runtime/task";
import type { KktForm } from "../sets/kkt-form";
import type { Monitor } from "../termination/monitor";
import { loadSolution } from "./least-squares";

/** A relative residual that rounding error explains. */
const ROUNDING_LEVEL = 1e-14;
/** The cost limit of one extended-precision factorisation. */
const MAX_FLOPS = 2 ** 22;
/** A result at rounding level is solved again if its rows cancel by more than this ratio, up to this many unknowns. */
const MAX_CANCELLATION_RATIO = 1e5;
const MAX_PRECAUTIONARY_SIZE = 5000;
/** A point that fails the convergence test refutes one that passes if its objective is lower by this fraction. */
const MIN_OBJECTIVE_DECREASE = 1e-6;

/**
 * Whether a variable off its bounds has a residual above rounding level, relative to the largest terms after scaling.
 * Polishing leaves one only if the objective has a slope along a direction that the factors do not resolve.
 */
function hasUnresolvedSlope({ context, current, totalScale }: Monitor): boolean {
  const { testScales } = context.formulation;
  let [maxResidual, maxScale] = [0, 0];
  for (let j = 0; j < context.primalCount; j++) {
    if (current.v[j] !== current.g[j]) continue;
    maxResidual = Math.max(maxResidual, Math.abs(current.v[j]) * testScales[j]);
    maxScale = Math.max(maxScale, totalScale[j] * testScales[j]);
  }
  return maxResidual > ROUNDING_LEVEL * maxScale;
}

/** Whether the active rows' terms far exceed their bounds. A slope may then be below even the rounding error of Gᵀy. */
function hasCancellingRows({ context: { offset, primalCount, size }, current, totalScale }: Monitor): boolean {
  if (size > MAX_PRECAUTIONARY_SIZE) return false;
  let [termSum, boundSum] = [0, 0];
  for (let i = primalCount; i < size; i++) {
    if (offset[i] === 0) continue;
    termSum += Math.abs(current.x[i]) * totalScale[i];
    boundSum += Math.abs(current.x[i] * offset[i]);
  }
  let costSum = 0;
  for (let j = 0; j < primalCount; j++) costSum += Math.abs(current.x[j] * offset[j]);
  return termSum > MAX_CANCELLATION_RATIO * (boundSum + costSum);
}

function* buildProgramData({ problem, formulation, offset, primalCount, size }: ProblemContext): Task<ProgramData> {
  const { n, layout, input } = problem;
  const entries: [number, number, number][] = [];
  yield* (problem.matrix as MatrixOperator).visitEntries?.((i, j, value) => void entries.push([i, j, value])) ?? [];
  const P = assembleMatrix({ name: "P", rowCount: n, columnCount: n, form: "sparse" }, (addEntry) => {
    for (const entry of entries) addEntry(...entry);
  }) as SparseSource;
  const { testScales: scales, layout: kktLayout } = formulation;
  let [primalNorm, dualNorm] = [0, 0];
  for (let j = 0; j < primalCount; j++) {
    primalNorm = Math.max(primalNorm, Math.max(layout.lower[j], -layout.upper[j]) / scales[j]);
    dualNorm = Math.max(dualNorm, Math.abs(offset[j]) * scales[j]);
  }
  for (let i = primalCount; i < size; i++) {
    const multiplierRange = kktLayout.upper[i] - kktLayout.lower[i];
    primalNorm = Math.max(primalNorm, Math.abs(offset[i]) * scales[i]);
    if (multiplierRange < Infinity) dualNorm = Math.max(dualNorm, multiplierRange / scales[i]);
  }
  [primalNorm, dualNorm] = [primalNorm || dualNorm || 1, dualNorm || primalNorm || 1];
  return {
    P,
    q: offset.slice(0, primalCount),
    rhs: offset.slice(primalCount, size),
    layout,
    penalties: input.penalties,
    columnNorms: scales.slice(0, primalCount).map((scale) => Math.sqrt(dualNorm / primalNorm) / scale),
    objectiveScale: primalNorm * dualNorm,
  };
}

function* computeObjective({ problem, formulation }: ProblemContext, point: Iterate): Task<number> {
  const softPenalty = computeSoftPenalty(formulation.kktForm as KktForm, point);
  const { objective = 0 } = yield* computeObjectiveFields(problem, point.x.slice(0, problem.n), softPenalty);
  return objective - problem.input.constant;
}

/** Whether the objective at `candidate` is lower than at the monitor's iterate, by more than rounding error explains. */
function* hasLowerObjective(monitor: Monitor, candidate: Iterate): Task<boolean> {
  const { context, current } = monitor;
  const objective = yield* computeObjective(context, current);
  const decrease = objective - (yield* computeObjective(context, candidate));
  yield* monitor.testPoint(candidate);
  const roundingError = monitor.totalScale.reduce(
    (sum, scale, i) => sum + Number.EPSILON * scale * Math.abs(candidate.x[i]),
    0,
  );
  return decrease > MIN_OBJECTIVE_DECREASE * Math.abs(objective) + roundingError;
}

function* refineSolution(monitor: Monitor): Task<true> {
  const { context, tolerance } = monitor;
  const [candidate, best] = [context.allocateIterate(), context.allocateIterate()];
  let minResidual = Infinity;
  yield* solveProgramInExtendedPrecision(yield* buildProgramData(context), MAX_FLOPS, function* (x, multipliers) {
    loadSolution(context, x, multipliers, candidate);
    if (!(yield* context.evaluateOperator(candidate))) return true;
    const residual = yield* monitor.testPoint(candidate);
    if (residual < minResidual) copyIterate(best, candidate);
    minResidual = Math.min(minResidual, residual);
    return residual <= ROUNDING_LEVEL;
  });
  if (minResidual === Infinity) return true;
  const isImproved = minResidual <= Math.max(tolerance, monitor.residual) || (yield* hasLowerObjective(monitor, best));
  if (!isImproved) return true;
  yield* monitor.processProposal({ stage: "extended precision" });
  yield* monitor.processProposal({ restart: best });
  monitor.status = (yield* monitor.computeResidual()) <= tolerance ? "converged" : "stalled";
  return true;
}

/** Sets the final iterate and status of a convex program with linear constraints, after its method has ended. */
export function* finishProgram(monitor: Monitor): Task {
  const { context, status } = monitor;
  const { isExplicit, isBuiltIn, constraintCount } = context.structure;
  if (!(monitor.isAdaptive && monitor.tolerance > 0 && isExplicit && isBuiltIn && constraintCount > 0)) return;
  if (monitor.failureReason || (context.problem.matrix as MatrixOperator).productFlops > MAX_FLOPS / 16) return;
  const isUnverified =
    status === "converged" && monitor.isPolishing && (hasUnresolvedSlope(monitor) || hasCancellingRows(monitor));
  if (status !== "stalled" && !isUnverified) return;
  if (yield* runUntilDeadline(monitor.startTimeMs + monitor.settings.timeLimitMs, refineSolution(monitor))) return;
  [monitor.status, monitor.failureReason] = ["time-limit", "refinement timed out"];
}
