// The subproblem on a working set, solved by SMO steps as in LIBSVM, which do not require definiteness. Each linear
// constraint gets a slack and an augmented Lagrangian term, so the steps handle only bounds, for any number of
// constraints.

import { createGatherTarget, createRange } from "../../operators/linear-operator";
import { computeMedianMagnitude } from "../../problem/scaling/equilibrate";
import type { SolveContext } from "../../problem/solve-context";
import { allocateFloat64 } from "../../runtime/arrays";
import type { Point, SmoWorkingSet, Workspace } from "../../runtime/kernels";
import { runInChunks, type Task } from "../../runtime/task";
import { selectSegment } from "../../sets/piecewise-linear";
import type { AffineBlocks } from "../stage";
import { applyClampedStep, WorkingSet } from "../working-set";

/** The total contribution of the constraint penalties to a typical diagonal entry, relative to that entry. */
const RELATIVE_PENALTY = 0.25;
/**
 * Each term Gₖⱼ²/Aⱼⱼ is capped at this multiple of the median, since a near-zero diagonal entry would make the penalty
 * vanish.
 */
const MAX_TERM_RATIO = 100;
/** The approximate multiply-adds of one SMO step, per variable. */
const STEP_FLOPS_PER_VARIABLE = 6;
/** The limits for one round. */
const MAX_STEPS_PER_VARIABLE = 200;
const MAX_MULTIPLIER_UPDATES = 40;
/**
 * With constraints, a round is limited to BASE_STEP_LIMIT steps plus about a tenth of a factorisation's cost. Without
 * them, it is limited to MAX_UNCONSTRAINED_PASSES steps per variable.
 */
const BASE_STEP_LIMIT = 20_000;
const MAX_UNCONSTRAINED_PASSES = 4;

interface SmoArrays extends Pick<SmoWorkingSet, "gradient" | "x"> {
  /** The scales that give the matrix a unit diagonal, followed by the scaled constraint rows times `sqrtPenalties`. */
  scalesAndNormals: Float32Array;
}

export class SmoSubproblem {
  /** The total cost of the rounds that reached the step limit. */
  unconvergedFlopCount = 0;
  readonly workingSet: WorkingSet<SmoArrays>;
  private readonly constraintCount: number;
  /** The square root of each constraint's penalty parameter. */
  private readonly sqrtPenalties: Float64Array;
  /** `scalesAndNormals` in float64. */
  private scales = allocateFloat64(0);
  private normals = allocateFloat64(0);

  constructor(
    private readonly context: SolveContext,
    private readonly blocks: AffineBlocks,
  ) {
    const constraintCount = blocks.constraintMatrix?.rowCount ?? 0;
    const allocateArrays = (workspace: Workspace, capacity: number): SmoArrays => ({
      gradient: workspace.allocateFloat32(3 * capacity),
      x: workspace.allocateUninitialized(3 * capacity),
      scalesAndNormals: workspace.allocateFloat32((1 + constraintCount) * capacity),
    });
    this.workingSet = new WorkingSet(context, blocks.matrix, constraintCount, allocateArrays);
    this.constraintCount = constraintCount;
    this.sqrtPenalties = allocateFloat64(constraintCount);
  }

  /** Adds the augmented Lagrangian terms to a newly copied submatrix, and scales it to a unit diagonal. */
  private *addPenaltiesAndScale(smoState: SmoWorkingSet & SmoArrays & { workspace: Workspace }): Task {
    const { constraintCount, sqrtPenalties, context } = this;
    const { indices, stride, diagonal } = this.workingSet;
    const normals = allocateFloat64(constraintCount * stride);
    yield* this.blocks.constraintMatrix?.gather(
      createRange(0, constraintCount),
      indices,
      createGatherTarget(normals, stride),
    ) ?? [];
    const scales = allocateFloat64(stride);
    for (const [r, j] of indices.entries()) scales[r] = diagonal[j];
    const sqrtNonzerosPerColumn = Math.sqrt(
      normals.reduce((count, entry) => count + Number(entry !== 0), 0) / indices.length,
    );
    for (let k = 0; k < constraintCount; k++) {
      const normal = normals.subarray(k * stride, (k + 1) * stride);
      const terms = normal.subarray(0, indices.length).map((entry, r) => entry ** 2 / diagonal[indices[r]]);
      const maxTerm = MAX_TERM_RATIO * (computeMedianMagnitude(terms) ?? 0);
      let [termSum, nonzeroCount] = [0, 0];
      for (const term of terms) {
        termSum += Math.min(term, maxTerm);
        nonzeroCount += Number(term !== 0);
      }
      sqrtPenalties[k] = termSum
        ? Math.sqrt((RELATIVE_PENALTY * nonzeroCount) / sqrtNonzerosPerColumn / termSum)
        : context.metric.d[diagonal.length + k];
      normal[indices.length + k] = 1;
      for (let r = 0; r < stride; r++) {
        normal[r] *= sqrtPenalties[k];
        scales[r] += normal[r] ** 2;
      }
    }
    for (let r = 0; r < stride; r++) scales[r] = scales[r] && 1 / Math.sqrt(scales[r]);
    for (let index = 0; index < normals.length; index++) normals[index] *= scales[index % stride];
    [this.scales, this.normals] = [scales, normals];
    // A slack has no matrix entries to scale, and its scale may overflow float32, so 0 is stored.
    smoState.scalesAndNormals.fill(0, 0, stride).set(scales.subarray(0, indices.length));
    smoState.scalesAndNormals.set(normals, stride);
    yield* runInChunks(stride, (stride * (1 + constraintCount)) / 32, (from, to) =>
      smoState.workspace.kernels.scaleAndAddGram(smoState, from, to, smoState.scalesAndNormals, constraintCount),
    );
  }

  /**
   * Reduces the KKT violations on `requestedIndices` by `reductionFactor`. `out` must equal `point.x` on entry, and
   * receives the result.
   */
  *solve(requestedIndices: Int32Array, point: Point, out: Float64Array, reductionFactor: number): Task {
    const { x, g, v } = point;
    const { context, workingSet, constraintCount, sqrtPenalties } = this;
    const isNewCopy = yield* workingSet.loadSubmatrix(requestedIndices);
    const { indices, stride } = workingSet;
    const smoState = { ...(workingSet.submatrix as NonNullable<typeof workingSet.submatrix>), stride };
    if (isNewCopy) yield* this.addPenaltiesAndScale(smoState);
    const { scales, normals } = this;
    const { layout } = context;
    const { lower, upper } = layout;
    const n = workingSet.diagonal.length;
    // The bounds and scaled gradient of each variable, and the scaled residual of each constraint.
    const [lowerBounds, upperBounds, gradients, constraintResiduals] = [
      allocateFloat64(stride),
      allocateFloat64(stride),
      allocateFloat64(stride),
      allocateFloat64(constraintCount),
    ];
    let scaleFactor = 0;
    for (const [r, j] of indices.entries()) {
      [lowerBounds[r], upperBounds[r], gradients[r]] = selectSegment(layout, point, j);
      gradients[r] = (g[j] + gradients[r]) * scales[r];
      scaleFactor = Math.max(scaleFactor, Math.abs(v[j]) * scales[r]);
    }
    const slacks = allocateFloat64(constraintCount);
    for (let k = 0; k < constraintCount; k++) {
      const [i, r] = [n + k, indices.length + k];
      // The slack may be positive if the multiplier has a lower bound, and negative if it has an upper one.
      const allowsPositiveSlack = lower[i] > -Infinity && x[i] - lower[i] <= upper[i] - x[i];
      const bound = allowsPositiveSlack ? lower[i] : upper[i];
      [lowerBounds[r], upperBounds[r]] = allowsPositiveSlack ? [0, Infinity] : [bound < Infinity ? -Infinity : 0, 0];
      slacks[k] = x[i] === bound ? Math.min(upperBounds[r], Math.max(lowerBounds[r], g[i])) : 0;
      gradients[r] = bound < Infinity ? (x[i] - bound) * scales[r] : 0;
      constraintResiduals[k] = sqrtPenalties[k] * (slacks[k] - g[i]);
      scaleFactor = Math.max(scaleFactor, Math.abs(constraintResiduals[k]));
    }
    if (!(scaleFactor > 0)) return;
    const getStartValue = (r: number): number =>
      r < indices.length ? x[indices[r]] : (slacks[r - indices.length] ?? 0);
    for (let r = 0; r < stride; r++) {
      const variableScale = scaleFactor * scales[r] || 1;
      smoState.x[r] = 0;
      smoState.x[stride + r] = (lowerBounds[r] - getStartValue(r)) / variableScale;
      smoState.x[2 * stride + r] = (upperBounds[r] - getStartValue(r)) / variableScale;
      for (let k = 0; k < constraintCount; k++) gradients[r] += constraintResiduals[k] * normals[k * stride + r];
      smoState.gradient[r] = Math.max(-1e15, Math.min(1e15, gradients[r] / scaleFactor));
    }
    const multiplierChanges = yield* this.runMethodOfMultipliers(
      smoState,
      constraintResiduals.map((residual) => residual / scaleFactor),
      reductionFactor,
    );
    const computeNewValue = (r: number): number => {
      const change = smoState.x[r];
      const saturatedChange =
        change === smoState.x[stride + r] ? -Infinity : change === smoState.x[2 * stride + r] ? Infinity : change;
      return applyClampedStep(
        getStartValue(r),
        saturatedChange * scaleFactor * scales[r],
        lowerBounds[r],
        upperBounds[r],
      );
    };
    for (const [r, j] of indices.entries()) out[j] = computeNewValue(r);
    for (let k = 0; k < constraintCount; k++) {
      const [i, slack] = [n + k, computeNewValue(indices.length + k)];
      out[i] =
        slack > 0
          ? lower[i]
          : slack < 0
            ? upper[i]
            : applyClampedStep(x[i], multiplierChanges[k] * scaleFactor * sqrtPenalties[k], lower[i], upper[i]);
    }
  }

  /** Alternates SMO steps with multiplier updates. Returns the total change of each multiplier. */
  private *runMethodOfMultipliers(
    smoState: SmoWorkingSet & { workspace: Workspace },
    constraintResiduals: Float64Array,
    reductionFactor: number,
  ): Task<Float64Array> {
    const { constraintCount, normals } = this;
    const { stride, gradient, x } = smoState;
    const multiplierChanges = allocateFloat64(constraintCount);
    const stepsPerYield = Math.ceil(2 ** 21 / stride);
    for (
      let stepCount = 0,
        updateCount = 0,
        innerTolerance = constraintCount ? Math.max(reductionFactor, 0.3) : reductionFactor;
      ;
      yield
    ) {
      const stepsTaken = smoState.workspace.kernels.runSmoSteps(smoState, stepsPerYield, innerTolerance);
      stepCount += stepsTaken;
      this.context.addFlops(STEP_FLOPS_PER_VARIABLE * stepsTaken * stride);
      const isStepLimitReached =
        stepCount >=
        (constraintCount
          ? Math.min(MAX_STEPS_PER_VARIABLE * stride, BASE_STEP_LIMIT + stride ** 2 / 2000)
          : MAX_UNCONSTRAINED_PASSES * stride);
      if (stepsTaken === stepsPerYield && !isStepLimitReached) continue;
      let maxResidual = 0;
      for (let k = 0; k < constraintCount; k++) {
        let residual = constraintResiduals[k];
        for (let r = 0; r < stride; r++) residual += normals[k * stride + r] * x[r];
        multiplierChanges[k] += residual;
        maxResidual = Math.max(maxResidual, Math.abs(residual));
        for (let r = 0; r < stride; r++) gradient[r] += residual * normals[k * stride + r];
      }
      if (isStepLimitReached) this.unconvergedFlopCount += STEP_FLOPS_PER_VARIABLE * stepCount * stride;
      if (
        isStepLimitReached ||
        ++updateCount === MAX_MULTIPLIER_UPDATES ||
        (innerTolerance <= reductionFactor && maxResidual <= reductionFactor)
      )
        return multiplierChanges;
      innerTolerance = Math.max(reductionFactor, Math.min(innerTolerance, maxResidual) / 3);
    }
  }
}
