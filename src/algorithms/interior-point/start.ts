// Mehrotra's starting point: solve with quadratic penalties in place of the constraints, then shift t and s into their
// cones.

import { findIndices } from "../../operators/linear-operator";
import { estimateSolutionScale } from "../../problem/scaling/magnitudes";
import type { SolveContext } from "../../problem/solve-context";
import { computeNorm } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";
import type { CentralPath } from "./path";

/** Bounds beyond FAR_BOUND_RATIO × the estimated solution scale are omitted from the initial least-squares system. */
const FAR_BOUND_RATIO = 1e4;

/** The minimum complementarity product for the bounds of a penalty's multiplier, as a fraction of μ. */
const MIN_GAP_FRACTION = 1e-4;

/**
 * Near: penalised in the initial system. Far: omitted from it. Active: has a very large dual variable, as the bound on
 * a very slack constraint's multiplier does, so its variable is fixed.
 */
enum BoundKind {
  Near,
  Far,
  Active,
}

/**
 * Sets path.x to the solution of the penalised system. Returns each bound's BoundKind, or undefined on numerical
 * breakdown.
 */
function* solveInitialLeastSquares(
  context: SolveContext,
  path: CentralPath,
  farThreshold: number,
): Task<Uint8Array | undefined> {
  const { orthant, x, g, shift, rhs, direction, point } = path;
  const { variableIndices, signs } = orthant;
  const { scales } = context;
  context.set.project(point.x, point.x.fill(0));
  x.fill(0);
  for (let i = 0; i < context.size; i++) x[i] = point.x[i] / scales[i];
  if (!(yield* path.evaluatePoint())) return undefined;
  const face = { ...path.face, fixed: path.face.fixed.slice() };
  const boundKinds = new Uint8Array(variableIndices.length);
  path.resetShift();
  rhs.set(g);
  for (let k = 0; k < variableIndices.length; k++) {
    const i = variableIndices[k];
    const slack = orthant.computeSlack(x, k);
    boundKinds[k] =
      slack > farThreshold
        ? BoundKind.Far
        : slack === 0 && signs[k] * g[i] > farThreshold && i < context.size
          ? BoundKind.Active
          : BoundKind.Near;
    if (boundKinds[k] === BoundKind.Active) face.fixed[i] = 1;
    if (boundKinds[k] !== BoundKind.Near) continue;
    shift[i] += 1;
    rhs[i] += signs[k] * slack;
  }
  path.cones.addQuadraticPenalties(x, shift, rhs);
  if (!((yield* path.factorize(face)) && (yield* path.solve()))) return undefined;
  for (let i = 0; i < x.length; i++) x[i] += direction[i];
  return (yield* path.evaluatePoint()) ? boundKinds : undefined;
}

/**
 * The two dual variables of a penalty's multiplier differ by the constraint's violation, so they are initialised with
 * that difference, plus a term that gives each pair the mean gap. A uniform shift would be as large as the maximum
 * violation, and can double the iteration count.
 */
function initializePenaltyDuals(
  { orthant: { variableIndices, slacks, duals }, g }: CentralPath,
  boundKinds: Uint8Array,
  primalCount: number,
  minGap: number,
): void {
  const lowerBoundIndices = findIndices(
    variableIndices.length,
    (k) =>
      variableIndices[k] >= primalCount &&
      variableIndices[k + 1] === variableIndices[k] &&
      boundKinds[k] + boundKinds[k + 1] === BoundKind.Near,
  );
  let gap = minGap;
  for (const k of lowerBoundIndices)
    gap += (Math.abs(g[variableIndices[k]]) * (slacks[k] + slacks[k + 1])) / lowerBoundIndices.length;
  for (const k of lowerBoundIndices) {
    duals[k] = Math.max(0, g[variableIndices[k]]) + gap / (slacks[k] + slacks[k + 1]);
    duals[k + 1] = Math.max(0, -g[variableIndices[k]]) + gap / (slacks[k] + slacks[k + 1]);
  }
}

/** Initialises `path` with `shiftFactor` times Mehrotra's shift. Returns false on numerical breakdown. */
export function* initializePath(context: SolveContext, path: CentralPath, shiftFactor: number): Task<boolean> {
  const { orthant, cones, x, g } = path;
  const { variableIndices, signs, bounds, slacks, duals } = orthant;
  const farThreshold = FAR_BOUND_RATIO * (estimateSolutionScale(context, context.offset) ?? Infinity);
  path.restart();
  const boundKinds = yield* solveInitialLeastSquares(context, path, farThreshold);
  if (!boundKinds) return false;

  // At the penalised solution, the dual member of each pair (t, s) is minus the primal one. A cone contributes its two
  // eigenvalues.
  const getPrimalValue = (k: number): number =>
    (variableIndices[k] < context.primalCount ? 1 : -1) * orthant.computeSlack(x, k);
  const values: number[] = [];
  for (let k = 0; k < variableIndices.length; k++) if (boundKinds[k] === BoundKind.Near) values.push(getPrimalValue(k));
  cones.computeSlacks(x, cones.slacks);
  for (const { headIndex, endIndex } of cones.cones)
    for (const sign of [1, -1])
      values.push(cones.slacks[headIndex] + sign * computeNorm(cones.slacks, headIndex + 1, endIndex));
  const minShift = 1e-8 * (computeNorm(x) + context.computeWeightedNorm(context.metric.d, path.point.v)) || 1;
  const [primalOffset, dualOffset] = [1, -1].map((sign) =>
    values.reduce((maxShift, value) => Math.max(maxShift, -1.5 * sign * value), minShift),
  );
  let [productSum, primalSum, dualSum] = [0, 0, 0];
  for (const value of values) {
    productSum += (primalOffset + value) * (dualOffset - value);
    primalSum += primalOffset + value;
    dualSum += dualOffset - value;
  }
  const primalShift = primalOffset + (shiftFactor * productSum) / 2 / dualSum;
  const dualShift = dualOffset + (shiftFactor * productSum) / 2 / primalSum;
  const mu =
    values.reduce((sum, value) => sum + ((primalShift + value) * (dualShift - value)) / values.length, 0) ||
    (1e8 * minShift) ** 2;

  for (let k = 0; k < cones.slacks.length; k++) cones.duals[k] = -cones.slacks[k];
  for (const { headIndex } of cones.cones) {
    cones.slacks[headIndex] += primalShift;
    cones.duals[headIndex] += dualShift;
  }
  for (let k = 0; k < variableIndices.length; k++) {
    const isPrimal = variableIndices[k] < context.primalCount;
    if (boundKinds[k] === BoundKind.Near) {
      slacks[k] = isPrimal ? primalShift + getPrimalValue(k) : dualShift - getPrimalValue(k);
      duals[k] = isPrimal ? dualShift - getPrimalValue(k) : primalShift + getPrimalValue(k);
    } else if (boundKinds[k] === BoundKind.Far) {
      slacks[k] = Math.max(orthant.computeSlack(x, k), farThreshold);
      duals[k] = mu / slacks[k];
    } else {
      duals[k] = Math.max(signs[k] * g[variableIndices[k]], farThreshold);
      slacks[k] = mu / duals[k];
    }
  }
  for (let k = 0; k < variableIndices.length; k++) {
    const i = variableIndices[k];
    const width = variableIndices[k + 1] === i ? bounds[k + 1] - bounds[k] : Infinity;
    // Slacks are rescaled to fit their box, since much larger ones take many iterations to decrease.
    if (width < slacks[k] + slacks[k + 1] && boundKinds[k] + boundKinds[k + 1] === BoundKind.Near) {
      const widthRatio = width / (slacks[k] + slacks[k + 1]);
      slacks[k] *= widthRatio;
      slacks[k + 1] *= widthRatio;
      x[i] = bounds[k] + slacks[k];
    } else if (
      boundKinds[k] === BoundKind.Active ||
      (i >= context.primalCount &&
        width === Infinity &&
        variableIndices[k - 1] !== i &&
        boundKinds[k] === BoundKind.Near)
    )
      x[i] = bounds[k] + signs[k] * slacks[k];
  }
  initializePenaltyDuals(path, boundKinds, context.primalCount, MIN_GAP_FRACTION * mu);
  path.mu = path.computeMuAfterStep(0, 0);
  return yield* path.evaluatePoint();
}
