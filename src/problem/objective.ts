import { computeCompensatedQuadratic } from "../operators/compensated-product";
import { ON_SUPPORT } from "../operators/linear-operator";
import { allocateFloat64 } from "../runtime/arrays";
import { axpby, computeNorm, dot } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import type { KktForm } from "../sets/kkt-form";
import { evaluatePenalties } from "../sets/penalty";
import type { PreparedProblem } from "./prepared-problem";

/** The objective is recomputed with compensated summation if Σ|qⱼxⱼ| exceeds it by this factor. */
const CANCELLATION_RATIO = 1e3;

/**
 * The penalty of the soft constraints at a solution, as Σ yᵢ·(Gx − b)ᵢ. A violated row has |yᵢ| = its weight. The
 * rounding error of a row that holds is multiplied by yᵢ instead of by its weight, which may be far larger.
 */
export function computeSoftPenalty({ layout }: KktForm, { x, g }: Point): number {
  let sum = 0;
  for (let i = layout.data.length; i < x.length; i++)
    if (layout.upper[i] - layout.lower[i] < Infinity) sum -= x[i] * g[i];
  return sum;
}

/**
 * Computes the result's `objective` for a program, or its `residualNorm` for least squares. `softPenalty` replaces the
 * penalties that have a matrix.
 */
export function* computeObjectiveFields(
  problem: PreparedProblem,
  x: Float64Array,
  softPenalty?: number,
): Task<{ objective?: number; residualNorm?: number }> {
  const { input, matrix, designMatrix, q } = problem;
  if (designMatrix && input.b) {
    const residual = allocateFloat64(input.b.length);
    axpby(residual, -1, input.b, 0, residual);
    yield* designMatrix.multiply(x, residual);
    return { residualNorm: computeNorm(residual) };
  }
  if (input.kind !== "program" || !matrix || !q) return {};
  const Px = allocateFloat64(x.length);
  yield* matrix.multiply(x, Px, ON_SUPPORT);
  const roundedValue = dot(x, Px) / 2 + dot(x, q);
  let linearTermMagnitude = 0;
  for (let j = 0; j < x.length; j++) linearTermMagnitude += Math.abs(x[j] * q[j]);
  const refinedValue =
    linearTermMagnitude > CANCELLATION_RATIO * Math.abs(roundedValue) && matrix.visitEntries
      ? yield* computeCompensatedQuadratic(matrix, x, q)
      : roundedValue;
  return {
    objective:
      (Number.isFinite(refinedValue) ? refinedValue : roundedValue) +
      input.constant +
      (softPenalty ?? 0) +
      evaluatePenalties(
        input.penalties.filter((penalty) => softPenalty === undefined || !penalty.matrix),
        x.subarray(0, problem.layout.piecewisePenalty?.stride),
      ),
  };
}
