import type { MatrixSource } from "../input/matrix";
import { checkAllEntries, forEachEntry } from "../input/matrix";
import { checkMatrix } from "../input/matrix-forms";
import { isSafeMagnitude } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import type { Vector } from "../types";
import { getPseudorandomWeight } from "./perturbation";

// Evaluation and validation of the user's `jacobian` callback.

const RELATIVE_STEP = 1e-6;
/** A finite difference ΔF may differ from J·Δx by this fraction of |J||Δx|. */
const MAX_RELATIVE_MISMATCH = 0.05;

/** Returns undefined if an entry is not finite or is close to overflow. Throws if the matrix is not n × n. */
export function evaluateUserJacobian({ problem }: ProblemContext, x: Float64Array): MatrixSource | undefined {
  const { n, input } = problem;
  const source = checkMatrix("jacobian(x)", input.jacobian?.(x.slice(0, n)));
  if (source.rowCount !== n || source.columnCount !== n)
    throw new RangeError(
      `jacobian(x) has ${source.rowCount} rows and ${source.columnCount} columns, but the problem has ${n} variables`,
    );
  const valueArrays = source.form === "sparse" ? [source.values] : (source.majorVectors ?? [source.flat as Vector]);
  for (const values of valueArrays)
    for (let k = 0; k < values.length; k++)
      if (typeof values[k] === "number" && !isSafeMagnitude(values[k])) return undefined;
  checkAllEntries(source);
  return source;
}

/**
 * Whether J·Δx matches a finite difference of F. A match in either direction suffices, since F may be nondifferentiable
 * at x.
 */
export function* matchesFiniteDifference(
  context: ProblemContext,
  point: Iterate,
  jacobian: MatrixSource,
): Task<boolean> {
  const { n } = context.problem;
  const { x, g } = point;
  const perturbed = context.allocateIterate();
  for (const step of [RELATIVE_STEP, -RELATIVE_STEP]) {
    perturbed.x.set(x);
    for (let j = 0; j < n; j++) perturbed.x[j] += step * (j % 3 ? 1 : -1) * getPseudorandomWeight(j) * x[j];
    context.set.project(perturbed.x, perturbed.x, true);
    if (!(yield* context.evaluateOperator(perturbed))) return true;
    const [predictedChanges, rowScales] = [allocateFloat64(n), allocateFloat64(n)];
    forEachEntry(jacobian, (i, j, derivative) => {
      predictedChanges[i] += derivative * (perturbed.x[j] - x[j]);
      rowScales[i] += Math.abs(derivative * (perturbed.x[j] - x[j]));
    });
    const estimateRoundingError = (i: number): number => 1e-12 * Math.abs(g[i]);
    if (
      predictedChanges.every(
        (predictedChange, i) =>
          Math.abs(perturbed.g[i] - g[i] - predictedChange) <=
          MAX_RELATIVE_MISMATCH * rowScales[i] + estimateRoundingError(i),
      )
    )
      return true;
  }
  return false;
}
