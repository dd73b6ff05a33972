import { PersistentSolver } from "../driver/persistent-solver";
import { getLoadOptions, SolverState } from "../driver/solver-state";
import { checkLength } from "../input/checks";
import { rebuildDescriptor } from "../input/mutation";
import { checkOptions, type Settings } from "../input/options";
import { checkChanges, checkProblem, type ProblemKind, VARIABLE_COUNT_TEMPLATE } from "../input/problem";
import { checkVector } from "../input/vector";
import { checkMethod } from "../pipelines";
import { copyProblemData, copyToNewBuffer } from "../problem/ownership";
import { getTimeMs, runInSlices, runSync, type Task } from "../runtime/task";
import { openSharedWorkspace } from "../runtime/wasm/shared";
import type {
  AnyProblem,
  LeastSquaresProblem,
  NnlsResult,
  Options,
  Problem,
  Program,
  QpResult,
  Result,
  Solver,
} from "../types";

/** Matrix-vector products are limited by memory bandwidth, so more threads seldom give a speedup. */
const MAX_AUTO_THREADS = 4;

const getThreadCount = ({ threads }: Settings): number =>
  threads === "auto" ? Math.min(MAX_AUTO_THREADS, navigator.hardwareConcurrency) : threads;

function* solveOnce(input: AnyProblem, options: Options | undefined): Task<Result> {
  const startTimeMs = getTimeMs();
  const settings = checkOptions(options);
  settings.signal?.throwIfAborted();
  // All of the user's data are copied before the first pause, except for a matrix that is read in place.
  const problem = copyProblemData(
    checkProblem(input, settings.start?.length, "solveAsync"),
    undefined,
    0,
    copyToNewBuffer,
  );
  using state = new SolverState(problem, { ...settings, openSharedWorkspace });
  const smallPathResult = state.trySmallPath(settings, startTimeMs);
  if (smallPathResult) return smallPathResult;
  const threadCount = getThreadCount(settings);
  const loadOptions = { ...getLoadOptions(settings, startTimeMs, threadCount), isAsynchronous: true };
  const { matrix } = (yield* state.ensureCache(problem, loadOptions)).problem;
  if (problem.kind === "leastSquares") state.detachDesignMatrix();
  const result = yield* state.solve(settings, startTimeMs, threadCount);
  yield* matrix?.checkUnchanged?.() ?? [];
  return result;
}

/** Implements `solve`. Error messages name `caller`; `kind` is detected from `input` if undefined. */
export function solveForCaller(
  caller: string,
  kind: ProblemKind | undefined,
  input: AnyProblem,
  options?: Options,
): Result {
  const startTimeMs = getTimeMs();
  const settings = checkOptions(options);
  settings.signal?.throwIfAborted();
  const state = new SolverState(checkProblem(input, settings.start?.length, caller, kind), settings);
  // `using` would add several percent to the time of a small solve.
  try {
    return state.trySmallPath(settings, startTimeMs) ?? runSync(state.solve(settings, startTimeMs), settings.signal);
  } finally {
    state[Symbol.dispose]();
  }
}

/**
 * Finds x in the set with ⟨F(x), y − x⟩ ≥ 0 for every y in it, or solves a program or a least-squares problem. Invalid
 * arguments throw; a solve that fails to converge returns normally, so check `result.status`.
 *
 * @example
 * const { x, status } = solve({ operator: affine([[2, 1], [-1, 2]], [-2, 1]), set: box(0, 9) });
 */
export function solve(problem: Problem, options?: Options): Result;
export function solve(problem: LeastSquaresProblem, options?: Options): NnlsResult;
export function solve(problem: Program, options?: Options): QpResult;
export function solve(problem: AnyProblem, options?: Options): Result {
  return solveForCaller("solve", undefined, problem, options);
}

/**
 * Runs `solve` in time slices that do not block the event loop, with worker threads for a large dense matrix. The
 * result is bitwise identical. It solves the problem as passed, or rejects if a matrix that it reads in place changes.
 */
export function solveAsync(problem: Problem, options?: Options): Promise<Result>;
export function solveAsync(problem: LeastSquaresProblem, options?: Options): Promise<NnlsResult>;
export function solveAsync(problem: Program, options?: Options): Promise<QpResult>;
export function solveAsync(problem: AnyProblem, options?: Options): Promise<Result> {
  return runInSlices(solveOnce(problem, options), options?.signal);
}

/**
 * Prepares a problem for repeated solves. `options` are the defaults of every solve, except that `start` and
 * `startMultipliers` apply only to the first.
 */
export function createSolver(problem: Problem, options?: Options): Solver;
export function createSolver(problem: LeastSquaresProblem, options?: Options): Solver<NnlsResult, LeastSquaresProblem>;
export function createSolver(problem: Program, options?: Options): Solver<QpResult, Program>;
export function createSolver(input: AnyProblem, options: Options = {}): Solver<Result, AnyProblem> {
  const initialSettings = checkOptions(options);
  const checkedProblem = checkProblem(input, initialSettings.start?.length, "createSolver");
  checkMethod(initialSettings.method);
  checkLength("start", initialSettings.start?.length, checkedProblem.n, VARIABLE_COUNT_TEMPLATE);
  const state = new PersistentSolver(checkedProblem, { ...initialSettings, openSharedWorkspace });
  state.warmStart = initialSettings.start;
  const { method, stopNear } = initialSettings;
  const defaults = { ...options, method, stopNear, start: undefined, startMultipliers: undefined };
  const defaultSettings = checkOptions(defaults);
  /** `start` and `startMultipliers` from `options`, used by the first solve only. */
  let initialWarmStart = initialSettings.startMultipliers && {
    start: initialSettings.start,
    startMultipliers: initialSettings.startMultipliers,
  };
  let isBusy = false;
  const matrixField = checkedProblem.kind === "program" ? "P" : "operator";
  /** The last P or operator that the user passed. To pass it again means that its arrays were modified in place. */
  let lastMatrixInput = (input as Problem & Program)[matrixField];

  function checkIdle(): void {
    if (isBusy) throw new Error("this solver is in the middle of a solve; wait for it, or create another");
  }

  function resolveSettings(overrides: Options | undefined): Settings {
    checkIdle();
    const warmStart = overrides?.start ? undefined : initialWarmStart;
    const settings =
      overrides === undefined && !warmStart ? defaultSettings : checkOptions(overrides, { ...defaults, ...warmStart });
    initialWarmStart = undefined;
    settings.signal?.throwIfAborted();
    const { backend, wasmModule } = settings;
    if (
      (backend !== initialSettings.backend && backend !== "auto" && backend !== state.backendName) ||
      wasmModule !== initialSettings.wasmModule
    )
      throw new TypeError(
        `this solver was created with the backend "${state.backendName}"; pass backend and wasmModule to createSolver`,
      );
    return settings;
  }

  function* solveExclusively(settings: Settings, startTimeMs: number, threadCount = 1): Task<Result> {
    isBusy = true;
    try {
      return yield* state.solve(settings, startTimeMs, threadCount);
    } finally {
      isBusy = false;
    }
  }

  return {
    solve(overrides) {
      const startTimeMs = getTimeMs();
      const settings = resolveSettings(overrides);
      return (
        state.trySmallPath(settings, startTimeMs) ?? runSync(solveExclusively(settings, startTimeMs), settings.signal)
      );
    },
    async solveAsync(overrides) {
      const startTimeMs = getTimeMs();
      const settings = resolveSettings(overrides);
      return (
        state.trySmallPath(settings, startTimeMs) ??
        runInSlices(solveExclusively(settings, startTimeMs, getThreadCount(settings)), settings.signal)
      );
    },
    update(changes) {
      checkIdle();
      const matrixInput = (changes as Partial<Problem & Program> | undefined)?.[matrixField];
      const isRepeated = matrixInput !== undefined && matrixInput === lastMatrixInput;
      const currentInput = isRepeated ? rebuildDescriptor(matrixInput) : matrixInput;
      const fields = currentInput === matrixInput ? changes : { ...changes, [matrixField]: currentInput };
      state.setProblem(checkChanges(state.problemData, fields), state.problemData);
      lastMatrixInput = matrixInput ?? lastMatrixInput;
      initialWarmStart = undefined;
    },
    gradient(weights) {
      checkIdle();
      const v = checkVector("gradient: v", weights);
      checkLength("gradient: v", v.length, state.problemData.n, VARIABLE_COUNT_TEMPLATE);
      isBusy = true;
      try {
        return runSync(state.computeGradient(v));
      } finally {
        isBusy = false;
      }
    },
  };
}
