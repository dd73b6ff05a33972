// Sequential minimal optimisation (SMO) on a working set, for a dense symmetric matrix on a box with a few linear
// constraints. Each round reads only the columns of the variables that change.

import type { FaceSolver } from "../../kkt/face-solver";
import { findIndices, ON_WORKING_SET, TRANSPOSED } from "../../operators/linear-operator";
import { quickselect } from "../../problem/scaling/equilibrate";
import { copyIterate, type Iterate, type SolveContext } from "../../problem/solve-context";
import { isActive, MAX_SMO_VARIABLES, SINGLE_PRECISION } from "../../runtime/kernels";
import { StallDetector } from "../../runtime/stall-detector";
import { computeMidpointGradient, getSegmentSlope, isAtBreakpoint } from "../../sets/piecewise-linear";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { FacePolisher } from "../polish";
import { MIN_SIGMA } from "../proximal-newton";
import { type AffineBlocks, computeRequiredReduction, hasConverged } from "../stage";
import { solveByActiveSet } from "./active-set-step";
import { SmoSubproblem } from "./subproblem";

/**
 * A round adds up to max(maxEntering, freeCount) variables from their bounds. maxEntering starts at MIN_ENTERING, and
 * grows after each round that does not halve the residual.
 */
const MIN_ENTERING = 256;
const MAX_ENTERING = 1500;
const ENTERING_GROWTH_FACTOR = 1.5;
/** For an explicit matrix, gathering the submatrix again is faster than allocating a larger copy. */
const MAX_EXPLICIT_WORKING_SET_SIZE = 2 ** 12;
/** Each constraint has a slack variable in the working set. */
export const MAX_SMO_CONSTRAINTS = MAX_EXPLICIT_WORKING_SET_SIZE / 4;
/**
 * A round reduces its KKT violations by COARSE_REDUCTION while many variables on bounds violate them, and then by
 * FINE_REDUCTION, the limit of float32.
 */
const COARSE_REDUCTION = 0.1;
const FINE_REDUCTION = 1e-4;
const SINGLE_PRECISION_RESIDUAL_LIMIT = 1e-7;
/** The residual must halve within this many rounds. A round with many violators counts as 1/8. */
const MAX_STALL_ROUNDS = 30;
/** Below this fraction of the tolerance, rounds continue only while each reduces the residual tenfold. */
const TARGET_TOLERANCE_FRACTION = 0.01;
/**
 * If a round moves a larger fraction of the working set to a bound, a Newton step on an ill-conditioned face is
 * unreliable.
 */
const MAX_NEWLY_BOUND_FRACTION = 0.02;
/**
 * A working set up to this size is solved by the active-set method, once unconverged SMO rounds have cost size³
 * multiply-adds.
 */
const MAX_ACTIVE_SET_SIZE = 2000;

const [FREE, DECREASES_SUM, INCREASES_SUM] = [1, 2, 3];

/** A deterministic pseudorandom number in [1, 2). */
const computeJitter = (k: number): number => 1 + (Math.imul(k, 0x9e3779b1) >>> 0) / 2 ** 32;

/** Sets `selectionMask` for the `count` candidates with the highest scores. */
function selectTopCandidates(
  selectionMask: Uint8Array,
  candidates: Int32Array,
  scores: Float64Array,
  count: number,
): void {
  const candidateScores = new Float64Array(candidates.length);
  for (let r = 0; r < candidateScores.length; r++) candidateScores[r] = scores[candidates[r]];
  const threshold =
    count < candidates.length
      ? quickselect(candidateScores, candidateScores.length, candidateScores.length - count - 1)
      : -Infinity;
  let remainingCount = count;
  for (let r = 0; r < candidateScores.length; r++)
    if (scores[candidates[r]] > threshold) remainingCount -= selectionMask[candidates[r]] = 1;
  for (let r = 0; r < candidateScores.length && remainingCount > 0; r++)
    if (scores[candidates[r]] === threshold) remainingCount -= selectionMask[candidates[r]] = 1;
}

/**
 * Selects the free variables, and the variables on bounds with the largest KKT violations or the smallest multipliers,
 * limited by `maxEntering`. Half of the latter increase the sum of the constraint rows and half decrease it, so that
 * they can move in feasible pairs.
 */
function selectWorkingSet(
  context: SolveContext,
  { x, g, v }: Iterate,
  columnSums: Float64Array,
  maxEntering: number,
  isExplicit: boolean,
): { workingSetIndices: Int32Array; hasManyViolators: boolean; includesAllViolators: boolean } {
  const { primalCount: n } = context;
  const constraintCount = context.size - n;
  const { d } = context.metric;
  const { lower, upper, piecewisePenalty } = context.layout;
  const [scores, categories, selectionMask] = [new Float64Array(n), new Int8Array(n), new Uint8Array(n)];
  let [freeCount, violatorCount] = [0, 0];
  for (let j = 0; j < n; j++) {
    if (lower[j] === upper[j]) continue;
    const boundSign =
      x[j] === lower[j]
        ? -1
        : x[j] === upper[j]
          ? 1
          : isAtBreakpoint(piecewisePenalty, j, x[j])
            ? Math.sign(computeMidpointGradient(piecewisePenalty, j, x[j], g[j])) || 1
            : 0;
    // The jitter breaks ties, which would otherwise follow the order of the data.
    scores[j] =
      (boundSign ? boundSign * (g[j] + getSegmentSlope(piecewisePenalty, j, x[j], boundSign)) : Math.abs(v[j])) *
      d[j] *
      computeJitter(j + context.evaluations);
    categories[j] = boundSign === 0 ? FREE : boundSign * columnSums[j] > 0 ? DECREASES_SUM : INCREASES_SUM;
    if (boundSign === 0) freeCount++;
    else if (v[j] !== 0) violatorCount++;
  }
  const maxSize = (isExplicit ? MAX_EXPLICIT_WORKING_SET_SIZE : MAX_SMO_VARIABLES) - 8 - constraintCount;
  const enteringCount = Math.ceil(
    Math.min(
      2 * violatorCount + freeCount / 16 + 8 * constraintCount,
      Math.max(maxEntering, freeCount),
      Math.max(maxSize / 8, maxSize - freeCount),
    ),
  );
  const [freeIndices, decreasingIndices, increasingIndices] = [FREE, DECREASES_SUM, INCREASES_SUM].map((category) =>
    findIndices(n, (j) => categories[j] === category),
  );
  const decreasingCount = Math.min(
    decreasingIndices.length,
    Math.max(enteringCount >> 1, enteringCount - increasingIndices.length),
  );
  selectTopCandidates(selectionMask, freeIndices, scores, maxSize - enteringCount);
  selectTopCandidates(selectionMask, decreasingIndices, scores, decreasingCount);
  selectTopCandidates(selectionMask, increasingIndices, scores, enteringCount - decreasingCount);
  return {
    workingSetIndices: findIndices(n, (j) => selectionMask[j] === 1),
    hasManyViolators: violatorCount > freeCount / 16 + 1,
    includesAllViolators: violatorCount <= enteringCount,
  };
}

/**
 * Polishes on the face of x, using products on the working set only. Returns whether a full product confirmed
 * convergence.
 */
function* polishOnWorkingSet(
  context: SolveContext,
  state: SolveState,
  faceSolver: FaceSolver,
  start: Iterate,
  x: Float64Array,
): Steps<boolean> {
  const point = context.allocateIterate();
  copyIterate(point, start);
  yield* context.updateIterate(point, x, ON_WORKING_SET);
  const activeMask = new Uint8Array(x.length);
  for (let i = 0; i < x.length; i++) activeMask[i] = Number(isActive(point, i));
  return yield* new FacePolisher(context, state, faceSolver, point).polishOnFace(activeMask, MIN_SIGMA, MIN_SIGMA);
}

export function* runSmo(context: SolveContext, state: SolveState, inputs: AffineBlocks, faceSolver: FaceSolver): Steps {
  const { matrix, constraintMatrix } = inputs;
  const subproblem = new SmoSubproblem(context, inputs);
  const [point, nextX] = [context.allocateIterate(), context.allocateVector()];
  copyIterate(point, state.best);
  const { lower, upper } = context.layout;
  const columnSums = new Float64Array(context.primalCount);
  yield* constraintMatrix?.multiply(context.metric.d.subarray(context.primalCount), columnSums, TRANSPOSED) ?? [];
  let [isGradientExact, hasFailedTest, canUseActiveSet] = [false, false, true];
  let [maxEntering, previousResidualNorm, targetEstimate] = [
    MIN_ENTERING,
    Infinity,
    TARGET_TOLERANCE_FRACTION * state.tolerance,
  ];
  try {
    for (
      const stallDetector = new StallDetector(MAX_STALL_ROUNDS);
      !stallDetector.isStalled && subproblem.workingSet.isRepresentable;
    ) {
      const { workingSetIndices, hasManyViolators, includesAllViolators } = selectWorkingSet(
        context,
        point,
        columnSums,
        maxEntering,
        matrix.visitEntries !== undefined,
      );
      // Along a regularisation path, the first working set usually contains the support of the solution.
      const isScreeningRound =
        includesAllViolators && previousResidualNorm === Infinity && matrix.cachesWorkingSet === true;
      nextX.set(point.x);
      const reductionFactor = hasFailedTest ? targetEstimate / state.residualEstimate : computeRequiredReduction(state);
      const shouldUseActiveSet: boolean =
        canUseActiveSet &&
        workingSetIndices.length <= MAX_ACTIVE_SET_SIZE &&
        subproblem.unconvergedFlopCount > workingSetIndices.length ** 3;
      const isSolved: boolean =
        shouldUseActiveSet && (yield* solveByActiveSet(context, inputs, workingSetIndices, point, nextX));
      if (shouldUseActiveSet) canUseActiveSet = isSolved;
      if (!isSolved)
        yield* subproblem.solve(
          workingSetIndices,
          point,
          nextX,
          Math.max(hasManyViolators && !isScreeningRound ? COARSE_REDUCTION : FINE_REDUCTION, reductionFactor),
        );
      if (isScreeningRound && (yield* polishOnWorkingSet(context, state, faceSolver, point, nextX))) return;
      const newlyBoundIndices = workingSetIndices.filter(
        (j) => nextX[j] !== point.x[j] && (nextX[j] === lower[j] || nextX[j] === upper[j]),
      );
      // Single-precision products are used until the residual approaches their rounding error.
      const usesSinglePrecision: boolean = !isGradientExact && state.residualEstimate > SINGLE_PRECISION_RESIDUAL_LIMIT;
      if (!usesSinglePrecision && !isGradientExact) point.x.set(nextX);
      if (
        !(yield* usesSinglePrecision || isGradientExact
          ? context.updateIterate(point, nextX, usesSinglePrecision ? SINGLE_PRECISION : 0)
          : context.evaluateOperator(point))
      )
        return;
      isGradientExact = !usesSinglePrecision;
      const residualNorm = context.computeWeightedNorm(context.metric.d, point.v);
      stallDetector.recordResidual(residualNorm, hasManyViolators ? 1 / 8 : 1);
      if (hasManyViolators && residualNorm > previousResidualNorm / 2)
        maxEntering = Math.min(ENTERING_GROWTH_FACTOR * maxEntering, MAX_ENTERING);
      const isSlow = residualNorm > previousResidualNorm / 10;
      previousResidualNorm = residualNorm;
      // Other stages are deferred while the next round may double a small working set, and on a plain box, whose face
      // SMO identifies more cheaply than Newton's method. A narrowly failed convergence test does not justify a
      // costlier stage either.
      const isIntermediate =
        hasFailedTest ||
        isSolved ||
        isScreeningRound ||
        newlyBoundIndices.length > MAX_NEWLY_BOUND_FRACTION * workingSetIndices.length ||
        (hasManyViolators &&
          (context.size === context.primalCount || 2 * workingSetIndices.length < context.primalCount));
      // The objective has decreased even if the residual has not, so this point becomes the best iterate.
      yield { point, stepsize: 1, resetsBest: true, isIncremental: true, isIntermediate };
      if (!((isSlow || hasFailedTest) && state.residualEstimate <= targetEstimate)) continue;
      if (yield* hasConverged(state)) return;
      hasFailedTest = true;
      targetEstimate = (state.residualEstimate * state.tolerance) / (yield* state.computeResidual()) / 2;
    }
  } finally {
    subproblem.workingSet.release();
  }
}
