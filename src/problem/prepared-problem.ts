// A problem whose matrices are loaded for a back end. It is immutable: an update creates a new object.

import type { ProblemData } from "../input/problem";
import type { ExplicitMatrix } from "../operators/explicit-matrix";
import { type MatrixOperator, TRANSPOSED } from "../operators/linear-operator";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import type { Task } from "../runtime/task";
import { convertHalfspacesToConstraints } from "../sets/halfspace";
import type { Layout } from "../sets/layout";
import type { VectorFunction } from "../types";

export interface PreparedProblem {
  readonly input: ProblemData;
  readonly n: number;
  readonly callback: VectorFunction | undefined;
  readonly backend: Backend;
  readonly layout: Layout;
  readonly matrix: MatrixOperator | undefined;
  /** F(0), if F has a matrix. */
  readonly q: Float64Array | undefined;
  /** The A of a least-squares problem. */
  readonly designMatrix: ExplicitMatrix | undefined;
  /** The variables' scale factors, from `equilibrate`. All 1 for a callback. */
  readonly scales: Float64Array;
  /** The q from which `scales` were derived, if they depend on it. */
  readonly equilibratedOffset: Float64Array | undefined;
}

/** Returns q, which is −Aᵀb for least squares. */
export function* computeOffset(
  { q, b, n }: ProblemData,
  designMatrix: ExplicitMatrix | undefined,
): Task<Float64Array | undefined> {
  if (!b || !designMatrix) return q;
  const offset = allocateFloat64(n);
  yield* designMatrix.multiply(b, offset, TRANSPOSED);
  for (let j = 0; j < offset.length; j++) offset[j] = 0 - offset[j];
  return offset;
}

/**
 * Without curvature, a projected step can end arbitrarily far out on the boundary of a half-space. As a linear
 * constraint it is scaled and solved like the rows of a linear program. An error bound requires the projection.
 */
export function convertFlatHalfspaces({ equilibratedOffset, matrix, input }: PreparedProblem, layout: Layout): void {
  if (equilibratedOffset && matrix?.symmetric && input.modulus === undefined) convertHalfspacesToConstraints(layout, 0);
}
