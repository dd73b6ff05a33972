// Remark 4.6 of Kha and Khanh: the solution lies within ‖F(x₁)‖/γ of x₁, so K may be restricted to that ball.

import { measureIterate } from "../../problem/measurements";
import type { Iterate, SolveContext } from "../../problem/solve-context";
import { IterateSum } from "../../runtime/codes";

/** Bisection on log t over the whole float64 range reaches machine precision within this many steps. */
const MAX_BISECTION_STEPS = 64;

/** ‖F(x)‖, computed in the same way as the history's `fNorm`. */
function computeOperatorNorm(context: SolveContext, point: Iterate): number {
  const measurements = context.workspace.allocateVector(IterateSum.RowLength);
  measureIterate(context, measurements, point, point, context.allocateVector());
  return measurements[IterateSum.Value];
}

/**
 * Returns the in-place projection onto K ∩ B(c, r). It is P(c + t·(z − c)) for the largest t in [0, 1] for which that
 * point is in the ball; its distance from c increases with t, and is at most t·‖z − c‖.
 */
export function createLocalizedProjection(
  context: SolveContext,
  start: Iterate,
  modulus: number,
): (z: Float64Array) => void {
  const { kernels, set, ones } = context;
  const [center, direction] = [context.allocateVector(), context.allocateVector()];
  center.set(start.x);
  const radius = computeOperatorNorm(context, start) / modulus;

  return (z) => {
    kernels.axpby(direction, 1, z, -1, center);
    const directionNorm = kernels.computeNorm(direction);
    const projectAndMeasureDistance = (t: number): number => {
      kernels.axpby(z, 1, center, t, direction);
      set.project(z, z);
      return context.kernels.computeDistance(ones, z, center);
    };
    set.project(z, z);
    if (!(context.kernels.computeDistance(ones, z, center) > radius)) return;
    let [tLower, tUpper] = [radius / directionNorm, 1];
    if (projectAndMeasureDistance(tLower) >= radius * (1 - 4 * Number.EPSILON)) return;
    for (let k = 0; k < MAX_BISECTION_STEPS && tUpper > tLower * (1 + 2 * Number.EPSILON); k++) {
      const t = Math.sqrt(tLower) * Math.sqrt(tUpper);
      if (projectAndMeasureDistance(t) > radius) tUpper = t;
      else tLower = t;
    }
    projectAndMeasureDistance(tLower);
  };
}
