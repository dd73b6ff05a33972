// A dense non-symmetric matrix, on any set. It precedes the pipeline of the problem's class.

import type { Steps } from "../algorithms/method";
import { runQuantizedSteps } from "../algorithms/projection-steps/quantized";
import { QuantizedMatrix } from "../operators/quantized-matrix";
import type { ProblemContext } from "../problem/problem-context";
import { shouldQuantize } from "../problem/quantization";
import type { Task } from "../runtime/task";
import type { Solve } from "./stages";

/** The float64 copy, and the steps that confirm a face, take about as long as this many products. */
const FALLBACK_PRODUCT_COUNT = 40;
/**
 * The time of the direct stages, in LU factorisations at the speed of a product. Newton's method factorises only the free
 * variables, and tends to cycle on a box. With constraints, the interior point method factorises all variables.
 */
const FACTORIZATION_COUNTS = { box: 3, otherSets: 1, constraints: 4 };

/** The multiply-adds of the float64 pipelines. */
function estimateFallbackCost({ size, structure }: ProblemContext, freeVariableCount: number): number {
  const { box, otherSets, constraints } = FACTORIZATION_COUNTS;
  const [count, dimension] =
    structure.constraintCount > 0 ? [constraints, size] : [structure.isBox ? box : otherSets, freeVariableCount];
  return FALLBACK_PRODUCT_COUNT * structure.productFlops + (count * dimension ** 3) / 3;
}

/** Quantises a matrix that is stored in float64. A warm start does better with the factors of the last solve. */
function* quantizeStoredMatrix({
  problem,
  cache,
  backend,
  structure,
}: ProblemContext): Task<QuantizedMatrix | undefined> {
  const isColdStart = !cache.lastSolution && !problem.input.isLinearization;
  const source = structure.isAffine && isColdStart && problem.matrix?.getDenseSource?.();
  if (!(source && shouldQuantize(source, problem.layout))) return undefined;
  return yield* QuantizedMatrix.tryCreate(source, backend, backend.threads > 1);
}

/** Projection steps on an int16 approximation solve a well-conditioned problem. `runFallback` continues in float64. */
export function* runQuantizedPipeline(solve: Solve, runFallback: (solve: Solve) => Steps): Steps {
  const { context, state, scheduler } = solve;
  const { matrix } = context.problem;
  const temporary = yield* quantizeStoredMatrix(context);
  const quantized = temporary ?? matrix?.quantized;
  if (!quantized) return yield* runFallback(solve);
  try {
    const { constraintOperator, kktForm } = context.formulation;
    const inputs = {
      quantized,
      constraintOperator,
      constraintIndices: kktForm?.rowIndices,
      estimateFallbackCost: (count: number) => estimateFallbackCost(context, count),
    };
    yield* scheduler.iterate({
      iterative: [{ name: "int16 projection steps", createSteps: () => runQuantizedSteps(context, state, inputs) }],
      direct: [],
    });
  } finally {
    context.backend.releaseWorkers(temporary?.workerPool);
    temporary?.release();
  }
  if (yield* scheduler.isFinished()) return undefined;
  yield* matrix?.loadFloatCopy?.() ?? [];
  return yield* runFallback(solve);
}
