import type { ProblemContext } from "../problem/problem-context";
import { computeNorm } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";

/**
 * A bound on ‖x − x*‖ for an affine F whose linear constraints are all soft; otherwise Infinity. Gᵀy is an
 * ε-subgradient of their penalty, so the error e satisfies γe² ≤ ‖v‖e + ε. `residualScale` is the scale of each entry
 * at the point.
 */
export function computeSoftConstraintErrorBound(
  { problem, cache, formulation, size }: ProblemContext,
  { x, g, v }: Point,
  residualScale: Float64Array,
): number {
  const { layout, n } = problem;
  const { modulus } = cache;
  const { jacobian, kktForm } = formulation;
  if (
    !modulus ||
    !jacobian ||
    !kktForm ||
    kktForm.roundingErrors ||
    layout.callbacks.length > 0 ||
    layout.linearConstraints.some(({ weights }) => !weights)
  )
    return Infinity;
  const { lower, upper } = kktForm.layout;
  const relativeRoundingError = (jacobian.maxTermCount + 2 * n + 20) * Number.EPSILON;
  let gap = 0;
  for (let i = n; i < size; i++) {
    const error = relativeRoundingError * residualScale[i];
    gap += Math.max(0, (g[i] + error) * (x[i] - lower[i]), (g[i] - error) * (x[i] - upper[i]));
  }
  // A point on a curved boundary is displaced by rounding, which adds displacement × normal magnitude to the gap.
  const displacement =
    layout.blocks.length > 0 ? relativeRoundingError * (computeNorm(x, 0, n) + computeNorm(layout.data)) : 0;
  gap += 2 * displacement * computeNorm(residualScale, 0, n);
  const residual = computeNorm(v, 0, n) + relativeRoundingError * computeNorm(residualScale, 0, n);
  return ((residual + Math.sqrt(residual ** 2 + 4 * modulus * gap)) / (2 * modulus)) * (1 + 1e-9) + displacement;
}
