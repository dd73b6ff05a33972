// Builds a `PreparedProblem`: chooses the storage of the operator's matrix, loads it and equilibrates it.

import { copyConsistently } from "../input/checksum";
import {
  checkAllEntries,
  computeSymmetricPart,
  type DenseSource,
  hasTypedArrays,
  type MatrixSource,
} from "../input/matrix";
import { isDerived, type OperatorData } from "../input/operators";
import type { ProblemData } from "../input/problem";
import type { StructuredSource } from "../input/structured";
import { checkBothTriangles } from "../input/symmetry";
import type { ExplicitMatrix } from "../operators/explicit-matrix";
import { loadGram } from "../operators/gram";
import { KernelMatrix } from "../operators/kernel-matrix";
import type { MatrixOperator } from "../operators/linear-operator";
import { loadColumnMajor, loadMatrix, loadSquareMatrix } from "../operators/load";
import { loadLowRank, symmetrizeCore } from "../operators/low-rank";
import { MatrixView } from "../operators/matrix-view";
import { QuantizedView } from "../operators/quantized-view";
import { SaddleMatrix } from "../operators/saddle";
import { allocateFloat64 } from "../runtime/arrays";
import { Backend, type BackendChoice } from "../runtime/backend";
import { runSync, type Task } from "../runtime/task";
import { buildLayout, MAX_VARIABLES } from "../sets";
import { isBox } from "../sets/layout";
import { computeOffset, convertFlatHalfspaces, type PreparedProblem } from "./prepared-problem";
import { shouldQuantize } from "./quantization";
import { equilibrate, hasPositiveDiagonal } from "./scaling/equilibrate";

/** Below this dimension, copying the matrix is cheap and gives faster products than a view. */
const MIN_VIEW_DIMENSION = 3000;
const MAX_VIEW_CONSTRAINTS = 50;

export interface LoadOptions {
  /** Whether to store a large matrix in memory shared with workers. */
  useSharedMemory?: boolean;
  /** The number of threads used for loading. */
  threads?: number;
  /** Whether the matrix may be a view of the user's array instead of a copy. */
  canUseView?: boolean;
  /** Whether the user's code may run, and change the matrix, whenever loading pauses. */
  isAsynchronous?: boolean;
  /** Whether to defer forming AᵀA, because a penalty may be added before the first solve. */
  deferGramMatrix?: boolean;
  /** The time, in milliseconds, after which AᵀA is not formed. */
  deadline?: number;
}

/** Returns the problem without its matrices. */
function createUnloadedProblem(input: ProblemData, backendChoice: BackendChoice): PreparedProblem {
  const { n, callback } = input;
  if (n > MAX_VARIABLES) throw new RangeError(`dimension ${n} is too large: the limit is ${MAX_VARIABLES}`);
  return {
    input,
    n,
    callback,
    backend: new Backend(backendChoice),
    layout: buildLayout(input),
    matrix: undefined,
    q: undefined,
    designMatrix: undefined,
    scales: allocateFloat64(n).fill(1),
    equilibratedOffset: undefined,
  };
}

/** Whether the problem is large, with bounds and few linear constraints, so that a working-set method solves it. */
function readsFewColumns({ n, callback, layout }: PreparedProblem): boolean {
  const { linearConstraints, lower, upper } = layout;
  if (n < MIN_VIEW_DIMENSION || callback || !isBox(layout)) return false;
  const constraintCount = linearConstraints.reduce((sum, { matrix }) => sum + matrix.rowCount, 0);
  return (
    constraintCount > 0 &&
    constraintCount <= MAX_VIEW_CONSTRAINTS &&
    lower.every((bound, j) => bound > -Infinity || upper[j] < Infinity)
  );
}

function* loadSymmetricPart(source: MatrixSource, backend: Backend, useSharedMemory: boolean): Task<ExplicitMatrix> {
  const matrix = yield* loadSquareMatrix(source, backend, useSharedMemory);
  if (matrix.symmetric) return matrix;
  matrix.release();
  checkBothTriangles(source);
  return yield* loadSquareMatrix(computeSymmetricPart(source), backend, useSharedMemory);
}

/** Returns a view of the user's array, if the solve is likely to cost less than a float64 copy. */
function* tryCreateView(
  problem: PreparedProblem,
  source: DenseSource,
  { useSharedMemory = false, isAsynchronous = false }: LoadOptions,
): Task<MatrixOperator | undefined> {
  const { backend, input, layout } = problem;
  if (input.kind !== "program" && !input.callback && hasTypedArrays(source) && shouldQuantize(source, layout))
    return yield* QuantizedView.tryCreate(source, backend, { useSharedMemory, isAsynchronous });
  return readsFewColumns(problem) ? yield* MatrixView.tryCreate(source, backend) : undefined;
}

/** Loads the matrix of the operator or the objective. */
function* loadOperatorMatrix(
  problem: PreparedProblem,
  source: MatrixSource | StructuredSource,
  loadOptions: LoadOptions,
): Task<MatrixOperator> {
  const { useSharedMemory = false, canUseView, isAsynchronous } = loadOptions;
  const { backend } = problem;
  const isProgram = problem.input.kind === "program";
  if (source.form === "kernel") return new KernelMatrix(source, backend, useSharedMemory);
  if (source.form === "lowRank") {
    if (isProgram) checkBothTriangles(source);
    const loadTask = loadLowRank(isProgram ? symmetrizeCore(source) : source, backend);
    return isAsynchronous ? runSync(loadTask) : yield* loadTask;
  }
  const matrixView = canUseView && source.form === "dense" && (yield* tryCreateView(problem, source, loadOptions));
  if (matrixView) return matrixView;
  const loadTask = (isProgram ? loadSymmetricPart : loadSquareMatrix)(source, backend, useSharedMemory);
  return yield* isAsynchronous ? copyConsistently(source, loadTask) : loadTask;
}

/** Loads the matrices of `source`, and adds each to `resources`. */
function* loadMatrices(
  problem: PreparedProblem,
  source: OperatorData["matrix"],
  loadOptions: LoadOptions,
  resources: DisposableStack,
): Task<{ matrix: MatrixOperator; designMatrix?: ExplicitMatrix }> {
  const { backend, layout } = problem;
  const { isAsynchronous, deadline = Infinity, deferGramMatrix } = loadOptions;
  const adoptMatrix = <T extends MatrixOperator>(matrix: T): T => resources.adopt(matrix, () => matrix.release());
  if (!isDerived(source)) return { matrix: adoptMatrix(yield* loadOperatorMatrix(problem, source, loadOptions)) };
  if (source.form === "saddle")
    return { matrix: adoptMatrix(new SaddleMatrix(undefined, yield* loadMatrix(source.factor, backend))) };
  // With column-major storage, a product reads only the columns of nonzero variables.
  const loadTask = (source.factor.form === "dense" ? loadColumnMajor : loadMatrix)(source.factor, backend);
  const designMatrix = adoptMatrix(yield* isAsynchronous ? copyConsistently(source.factor, loadTask) : loadTask);
  const usesWorkingSet = Boolean(layout.piecewisePenalty ?? deferGramMatrix);
  return { matrix: adoptMatrix(yield* loadGram(designMatrix, backend, deadline, usesWorkingSet)), designMatrix };
}

function throwOverflowError(source: OperatorData["matrix"]): never {
  const inputMatrix = "factor" in source ? source.factor : source.form === "kernel" ? undefined : source;
  if (inputMatrix) checkAllEntries(inputMatrix);
  throw new RangeError(
    `${inputMatrix?.name ?? "kernelMatrix"} has entries so large that their sums overflow; rescale it`,
  );
}

/** The caller must release the matrices, usually by passing the result to a `SolverCache`. */
export function* loadProblem(
  input: ProblemData,
  backendChoice: BackendChoice,
  loadOptions: LoadOptions = {},
): Task<PreparedProblem> {
  const unloadedProblem = createUnloadedProblem(input, backendChoice);
  const { backend, scales, callback, layout } = unloadedProblem;
  backend.threads = loadOptions.threads ?? 1;
  if (!input.matrix) return unloadedProblem;
  using resources = new DisposableStack();
  const { matrix, designMatrix } = yield* loadMatrices(unloadedProblem, input.matrix, loadOptions, resources);
  const q = yield* computeOffset(input, designMatrix);
  if (!(yield* equilibrate(matrix, q as Float64Array, scales))) throwOverflowError(input.matrix);
  if (callback) scales.fill(1);
  const equilibratedOffset = callback || hasPositiveDiagonal(matrix) ? undefined : q;
  const problem = { ...unloadedProblem, matrix, designMatrix, q, equilibratedOffset };
  convertFlatHalfspaces(problem, layout);
  resources.move();
  return problem;
}

/** An affine problem whose `matrix` is already loaded. Returns undefined if its equilibration overflows. */
export function* createAffineProblem(
  input: ProblemData,
  matrix: MatrixOperator,
  backendChoice: BackendChoice,
): Task<PreparedProblem | undefined> {
  const problem = { ...createUnloadedProblem(input, backendChoice), matrix, q: input.q };
  return (yield* equilibrate(matrix, input.q as Float64Array, problem.scales)) ? problem : undefined;
}
