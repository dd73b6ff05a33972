// The solver driver: sets up a solve, passes the method's proposals to the monitor, and builds the result.

import type { Steps } from "../algorithms/method";
import { checkLength } from "../input/checks";
import type { Settings } from "../input/options";
import { VARIABLE_COUNT_TEMPLATE } from "../input/problem";
import { checkMethod } from "../pipelines";
import type { Method } from "../pipelines/method";
import { createPrimalFormulation, type Formulation } from "../problem/formulation";
import { computeSoftPenalty } from "../problem/objective";
import type { PreparedProblem } from "../problem/prepared-problem";
import { ProblemContext } from "../problem/problem-context";
import { kktReduction } from "../problem/reductions/kkt";
import { zeroNegligibleBounds } from "../problem/reductions/negligible-bounds";
import { updateScales } from "../problem/scaling";
import type { SolverCache } from "../problem/solver-cache";
import { copyVector } from "../runtime/arrays";
import { getTimeMs, isPastDeadline, MAX_LENGTH_WITHOUT_YIELD, runUntilDeadline, type Task } from "../runtime/task";
import { getConstraintIndices, scatterMultipliers } from "../sets/kkt-form";
import { DEFAULT_TOLERANCE } from "../termination/convergence-criterion";
import { formatStatusMessage } from "../termination/messages";
import { Monitor } from "../termination/monitor";
import type { Result, Status } from "../types";
import { finishLeastSquares } from "./least-squares";
import { PolyhedronProjector, ProjectionError } from "./polyhedron-projector";
import { finishProgram } from "./program-refinement";
import { computeObjectiveWithinTimeLimit, runWithinTimeLimit } from "./time-limit";

function checkErrorTolerance({ problem, modulus, modulusFailure }: SolverCache): void {
  if (problem.layout.linearConstraints.length > 0)
    throw new TypeError("errorTolerance cannot be certified on a polyhedron or with linear constraints; use tolerance");
  if (!modulus)
    throw new TypeError(
      `errorTolerance needs a modulus${modulusFailure ? `, but ${modulusFailure}` : " in the problem"}`,
    );
}

/** Returns a projector if the set has linear constraints, and otherwise undefined. */
export function createProjector(
  problem: PreparedProblem,
  settings: Settings,
  startTimeMs: number,
  includesPenalty = false,
): PolyhedronProjector | undefined {
  return problem.layout.linearConstraints.length > 0
    ? new PolyhedronProjector(problem, settings, startTimeMs, runSolver, includesPenalty)
    : undefined;
}

function* buildFormulation(
  cache: SolverCache,
  method: Method,
  projector: PolyhedronProjector | undefined,
  keepsNegligibleBounds: boolean,
): Task<Formulation> {
  const { problem } = cache;
  if (!projector) {
    cache.primalFormulation ??= createPrimalFormulation(problem);
    yield* updateScales(cache.primalFormulation, problem);
    return cache.primalFormulation;
  }
  // A projection subproblem yields a normal vector but not the magnitude of the penalty's subgradient, so a problem
  // with penalties uses the KKT form.
  if (!method.isAdaptive && problem.input.penalties.length === 0)
    return createPrimalFormulation(problem, projector.createLayout());
  cache.kktFormulation ??= yield* kktReduction.apply(problem);
  yield* zeroNegligibleBounds(cache.kktFormulation, problem, keepsNegligibleBounds);
  yield* updateScales(cache.kktFormulation, problem);
  return cache.kktFormulation;
}

/** Fills `start` with the first iterate, and returns whether F is finite there. */
function* initializeStart(
  { context, settings, start }: Monitor,
  projector: PolyhedronProjector | undefined,
): Task<boolean> {
  const { problem, formulation, cache } = context;
  const { n } = problem;
  const initialPoint = settings.start ?? cache.lastSolution;
  if (initialPoint) start.x.set(initialPoint.length === context.size ? initialPoint : initialPoint.subarray(0, n));
  if (formulation.kktForm && settings.startMultipliers)
    scatterMultipliers(formulation.kktForm, settings.startMultipliers, getConstraintIndices(problem.layout), start.x);
  // The previous solution is already feasible, and projecting it again would only add rounding error.
  if (cache.isSolved && !settings.start && !settings.startMultipliers) return yield* context.evaluateOperator(start);
  // For a callback operator, the KKT form neither detects an empty set nor provides a feasible start, so project.
  if (
    projector &&
    formulation.kktForm &&
    !formulation.jacobian &&
    problem.layout.linearConstraints.some(({ weights }) => !weights)
  )
    start.x.set((yield* projector.project(start.x.slice(0, n), true)).x);
  context.set.project(start.v, start.x);
  if (!Number.isFinite(context.kernels.computeNorm(start.v))) return false;
  start.x.set(start.v);
  if (context.size > MAX_LENGTH_WITHOUT_YIELD) yield;
  return yield* context.evaluateOperator(start);
}

function* runIterations(monitor: Monitor, steps: Steps): Task {
  const deadline = monitor.startTimeMs + monitor.settings.timeLimitMs;
  try {
    for (; !monitor.status; yield) {
      if (isPastDeadline(deadline)) return yield* monitor.finalizeStatus(true, undefined);
      const next = steps.next();
      if (next.done) return yield* monitor.finalizeStatus(false, next.value);
      if (next.value) yield* monitor.processProposal(next.value);
    }
    yield* monitor.finalizeStatus(false, undefined);
  } finally {
    steps.return(undefined);
  }
}

function* runMethod(monitor: Monitor, method: Method, projector: PolyhedronProjector | undefined): Task {
  const { context } = monitor;
  // If the time limit expired while computing the modulus, a method that requires it cannot be initialised.
  const steps = context.cache.isModulusPending ? undefined : method.createSteps(context, monitor, runSolver);
  try {
    const isStartFinite = yield* initializeStart(monitor, projector);
    if (context.size > MAX_LENGTH_WITHOUT_YIELD) yield;
    yield* monitor.initializeState(isStartFinite);
    if (!method.isAdaptive) yield* monitor.processProposal({ stage: method.name });
    yield* steps ? runIterations(monitor, steps) : monitor.finalizeStatus(true, undefined);
    // A problem may be both infeasible and unbounded; infeasibility takes precedence.
    if (monitor.certificate?.kind === "unbounded") yield* projector?.checkFeasibility() ?? [];
    if (context.problem.input.kind === "leastSquares") yield* finishLeastSquares(monitor);
    if (!monitor.certificate && isStartFinite && projector && !context.formulation.kktForm)
      yield* projector.computeMultipliers(monitor.current);
  } catch (error) {
    if (!(error instanceof ProjectionError)) throw error;
    monitor.abortSolve(error.result);
  }
  if (context.problem.input.kind === "program") {
    yield* monitor.requireConvexity();
    yield* finishProgram(monitor);
  }
  monitor.requireAccurateEllipsoids();
}

function* buildResult(monitor: Monitor, method: Method): Task<Result> {
  const { context, current, residual, errorBound, iterations } = monitor;
  const { problem, formulation } = context;
  const { kktForm } = formulation;
  const status = monitor.status as Status;
  const result: Result = {
    x: current.x.slice(0, problem.n),
    status,
    message: formatStatusMessage(monitor, status, problem.matrix?.singleThreadReason),
    residual,
    errorBound,
    iterations,
    evaluations: context.evaluations,
    method: method.name,
    backend: problem.backend.name,
    threads: Math.max(problem.backend.threadsUsed, problem.matrix?.workerPool?.releaseWorkers() ?? 1),
    elapsedMs: 0,
    stages: monitor.stages,
  };
  if (monitor.settings.history) result.history = monitor.history;
  if (kktForm && problem.layout.linearConstraints.some(({ isInternal }) => !isInternal))
    result.multipliers = kktReduction.invert(problem, formulation, current.x).userRows;
  if (kktForm && monitor.hasZeroOperatorTerms) result.multipliers?.fill(0);
  if (monitor.certificate) result.certificate = monitor.certificate;
  const softPenalty = kktForm && residual <= DEFAULT_TOLERANCE ? computeSoftPenalty(kktForm, current) : undefined;
  Object.assign(result, yield* computeObjectiveWithinTimeLimit(monitor, result.x, softPenalty));
  result.elapsedMs = getTimeMs() - monitor.startTimeMs;
  return result;
}

export interface RunOptions {
  threadCount?: number;
  /** Whether to keep the bounds that `zeroNegligibleBounds` would set to 0. */
  keepsNegligibleBounds?: boolean;
}

/** Runs `settings.method` on `cache.problem` until termination, and stores the final iterate as the next warm start. */
export function* runSolver(
  cache: SolverCache,
  settings: Settings,
  startTimeMs: number,
  { threadCount = 1, keepsNegligibleBounds = false }: RunOptions = {},
): Task<Result> {
  const { problem } = cache;
  const method = checkMethod(settings.method);
  checkLength("start", settings.start?.length, problem.n, VARIABLE_COUNT_TEMPLATE);
  if (settings.startMultipliers)
    checkLength(
      "startMultipliers",
      settings.startMultipliers.length,
      getConstraintIndices(problem.layout).length,
      "the set has # rows",
    );
  if (problem.input.modulus === "compute")
    yield* runUntilDeadline(startTimeMs + settings.timeLimitMs, cache.ensureModulus());
  if (settings.errorTolerance && !cache.isModulusPending) checkErrorTolerance(cache);
  using projector = createProjector(problem, settings, startTimeMs);
  const formulation = yield* buildFormulation(cache, method, projector, keepsNegligibleBounds);
  const shouldYield = formulation.scales.length > MAX_LENGTH_WITHOUT_YIELD;
  if (shouldYield) yield;
  using context = new ProblemContext(cache, formulation);
  try {
    problem.backend.threads = threadCount;
    problem.backend.threadsUsed = 1;
    if (threadCount > 1) problem.matrix?.workerPool?.setThreadCount(threadCount);
    const monitor = new Monitor(context, settings, method.isAdaptive, startTimeMs);
    if (shouldYield) yield;
    yield* runWithinTimeLimit(monitor, runMethod(monitor, method, projector));
    const result = yield* buildResult(monitor, method);
    if (projector?.multipliers) result.multipliers = projector.multipliers;
    const { status } = result;
    if (status !== "infeasible" && status !== "diverged" && status !== "non-finite")
      cache.lastSolution = copyVector(monitor.current.x);
    cache.isSolved = status === "converged" && (cache.isSolved || monitor.isPolishing || !formulation.jacobian);
    return result;
  } finally {
    problem.matrix?.workerPool?.releaseWorkers();
  }
}
