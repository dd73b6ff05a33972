// Iterative refinement of the adjoint of a least-squares problem. The factors are those of AᵀA, but the residuals are
// computed from A, so the error is proportional to the condition number of A instead of its square.

import type { Face } from "../kkt/face";
import { type LinearOperator, TRANSPOSED } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import { addVector, computeNorm, dot } from "../runtime/js/vector";
import type { Task } from "../runtime/task";

/** Below this estimate of the condition number of AᵀA, the unrefined adjoint has about ten correct digits. */
export const MIN_REFINED_CONDITION = 1e4;
const MAX_REFINEMENT_STEPS = 20;
/** The limit on a correction, relative to the adjoint, and the accuracy to which each correction is solved. */
const TOLERANCE = { adjoint: 1e-8, correction: 1e-3 };

/** v + J·step, where J includes the constraints and the curvature of `face`. */
function* computeAdjointResidual(
  { problem, formulation }: ProblemContext,
  face: Face,
  v: Float64Array,
  step: Float64Array,
): Task<Float64Array> {
  const A = problem.designMatrix as LinearOperator;
  const [residual, fitChange] = [step.map((entry, j) => face.curvature[j] * entry), new Float64Array(A.rowCount)];
  for (const { start, end } of formulation.layout.blocks) {
    const coefficient = dot(face.rankOneCorrection, step, start, end);
    for (let j = start; j < end; j++) residual[j] -= coefficient * face.rankOneCorrection[j];
  }
  addVector(residual, v);
  yield* A.multiply(step, fitChange);
  yield* A.multiply(fitChange, residual, TRANSPOSED);
  yield* formulation.constraintOperator?.multiply(step, residual) ?? [];
  return residual;
}

/** Refines `step`, which solves v + J·step = 0 on `face` by the factors in `context.faceSolver`. Returns v + J·step. */
export function* refineLeastSquaresAdjoint(
  context: ProblemContext,
  face: Face,
  v: Float64Array,
  step: Float64Array,
): Task<Float64Array> {
  const computeScaledNorm = (vector: Float64Array): number =>
    computeNorm(vector.map((entry, j) => entry / context.formulation.scales[j]));
  for (let count = 0; count < MAX_REFINEMENT_STEPS; count++) {
    const correction = yield* computeAdjointResidual(context, face, v, step);
    if (!(yield* context.faceSolver.solve(correction, correction, TOLERANCE.correction))) break;
    addVector(step, correction);
    if (computeScaledNorm(correction) <= TOLERANCE.adjoint * computeScaledNorm(step))
      return yield* computeAdjointResidual(context, face, v, step);
  }
  throw new Error(
    "gradient: the columns of A are too close to linearly dependent; centre them, or add regularisation rows",
  );
}
