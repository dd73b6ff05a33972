// The semismooth Newton augmented Lagrangian method of Li, Sun and Toh (2018), for A = UᵀU + D on a box with a few
// linear constraints G. Given w = (Ux, y), a proximal step is separable in x, so it reduces to a small convex problem
// in w. Newton's method solves that, with an exact line search.

import { DenseFactorization } from "../linalg/factorization";
import {
  createGatherTarget,
  createRange,
  findIndices,
  type LowRankFactors,
  type MatrixOperator,
  TRANSPOSED,
} from "../operators/linear-operator";
import { estimateSolutionScale } from "../problem/scaling/magnitudes";
import { copyIterate, type Iterate, type SolveContext } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import { dot } from "../runtime/js/vector";
import { getPaddedLength, type Workspace } from "../runtime/kernels";
import { StallDetector } from "../runtime/stall-detector";
import type { Task } from "../runtime/task";
import { isAtBreakpoint } from "../sets/piecewise-linear";
import type { SolveState } from "../termination/state";
import type { Steps } from "./method";

/**
 * The proximal weight σ is divided by SIGMA_DIVISOR at each step, down to MIN_RELATIVE_SIGMA × its initial value. Below
 * that, rounding error would dominate x.
 */
const SIGMA_DIVISOR = 8;
const MIN_RELATIVE_SIGMA = 1e-9;
/** The proximal weight of the multipliers, relative to that of the variables. */
const DUAL_WEIGHT_RATIO = 1e-3;
const MAX_NEWTON_STEPS = 50;
/** A proximal step ends once the Newton decrement is at most INNER_TOLERANCE·σ·‖x − center‖². */
const INNER_TOLERANCE = 0.05;
/** Below this residual estimate the face is probably optimal, and the stage ends so that another can polish on it. */
const HANDOFF_RESIDUAL = 1e-8;
const MAX_STALL_ITERATIONS = 8;
/** The number of free columns in each rank-k update of the Hessian. */
const PANEL_WIDTH = 512;
/** The limit on the rank plus the number of constraints, since the Hessian is stored in one panel. */
export const MAX_DUAL_SIZE = PANEL_WIDTH;

export interface DualNewtonInputs {
  /** A = UᵀU + D, where `left` and `right` are both U. */
  lowRank: LowRankFactors;
  constraintMatrix: MatrixOperator | undefined;
}

class DualNewton {
  private readonly lowRank: LowRankFactors;
  /** U and G, each with its row offset in w. */
  private readonly blocks: [MatrixOperator, number][];
  private readonly rank: number;
  private readonly dualSize: number;
  private readonly workspace: Workspace;
  private readonly panels: Float64Array[];
  private readonly factorization: DenseFactorization;
  readonly center: Iterate;
  private readonly w: Float64Array;
  /** x = prox(z) with `stepsizes`. `gradientChange` is the change of the gradient in x along the step of w. */
  private readonly z: Float64Array;
  private readonly stepsizes: Float64Array;
  private readonly gradientChange: Float64Array;
  private readonly x: Float64Array;

  constructor(
    private readonly context: SolveContext,
    { lowRank, constraintMatrix: G }: DualNewtonInputs,
  ) {
    this.lowRank = lowRank;
    this.rank = this.lowRank.left.rowCount;
    this.dualSize = this.rank + (G?.rowCount ?? 0);
    this.blocks = G
      ? [
          [this.lowRank.left, 0],
          [G, this.rank],
        ]
      : [[this.lowRank.left, 0]];
    this.workspace = context.backend.openWorkspace(0, 2 * getPaddedLength(this.dualSize) * PANEL_WIDTH);
    this.panels = [0, 1].map(() => this.workspace.allocateVector(getPaddedLength(this.dualSize) * PANEL_WIDTH));
    this.factorization = new DenseFactorization(context.backend);
    this.center = context.allocateIterate();
    this.w = allocateFloat64(this.dualSize);
    [this.z, this.stepsizes, this.gradientChange, this.x] = [0, 1, 2, 3].map(() => context.allocateVector());
  }

  *initialize(start: Iterate): Task {
    copyIterate(this.center, start);
    yield* this.lowRank.left.multiply(start.x, this.w);
    this.w.set(start.x.subarray(this.context.primalCount), this.rank);
  }

  /** gradientChange ← [U; G]ᵀ·change. */
  private *multiplyTransposed(change: Float64Array): Task {
    this.gradientChange.fill(0);
    for (const [B, rowOffset] of this.blocks)
      yield* B.multiply(change.subarray(rowOffset), this.gradientChange, TRANSPOSED);
  }

  /** x ← the primal minimiser at w + t·step. */
  private updatePrimal(t: number): void {
    const { context, x, stepsizes } = this;
    context.kernels.applyScaledStep(x, this.z, t, stepsizes, this.gradientChange);
    context.set.applyProx(x, 1, stepsizes);
    context.set.project(x, x);
  }

  /** panels[1] ← −B·diag(stepsizes)·Bᵀ, where B holds the free columns of [U; G]. */
  private *formHessian(): Task {
    const { context, x, stepsizes, dualSize } = this;
    const { lower, upper, piecewisePenalty } = context.layout;
    const [panel, negatedHessian] = this.panels;
    const freeIndices = findIndices(
      context.primalCount,
      (j) => x[j] > lower[j] && x[j] < upper[j] && !isAtBreakpoint(piecewisePenalty, j, x[j]),
    );
    const sqrtStepsizes = allocateFloat64(PANEL_WIDTH);
    negatedHessian.fill(0);
    for (let from = 0; from < freeIndices.length; from += PANEL_WIDTH) {
      const panelIndices = freeIndices.subarray(from, from + PANEL_WIDTH);
      panel.fill(0);
      for (const [B, rowOffset] of this.blocks)
        yield* B.gather(createRange(0, B.rowCount), panelIndices, {
          ...createGatherTarget(panel, PANEL_WIDTH),
          offset: rowOffset * PANEL_WIDTH,
        });
      for (let c = 0; c < panelIndices.length; c++) sqrtStepsizes[c] = Math.sqrt(stepsizes[panelIndices[c]]);
      for (let r = 0; r < dualSize; r++)
        for (let c = 0; c < panelIndices.length; c++) panel[r * PANEL_WIDTH + c] *= sqrtStepsizes[c];
      for (let firstRow = 0; firstRow < dualSize; firstRow += 4)
        this.workspace.kernels.subtractProducts(
          negatedHessian,
          panel,
          panel,
          PANEL_WIDTH,
          { columnStart: firstRow, columnEnd: firstRow + 4, rowStart: firstRow, rowEnd: dualSize },
          getPaddedLength(panelIndices.length),
        );
    }
    context.addFlops((freeIndices.length * dualSize * dualSize) / 2 + 2 * dualSize * context.primalCount);
  }

  /**
   * The Newton direction, with each multiplier fixed that would leave its bounds. `dualDiagonal` is added to the
   * Hessian's diagonal.
   */
  private *computeDirection(gradient: Float64Array, dualDiagonal: Float64Array): Task<Float64Array | undefined> {
    const { dualSize, rank, w, context } = this;
    const [lower, upper] = [context.set.arrays.lower, context.set.arrays.upper].map((bounds) =>
      bounds.subarray(context.primalCount - rank),
    );
    const isBlockedByBound = (r: number, change: number): boolean =>
      r >= rank && (change < 0 ? w[r] <= lower[r] : change > 0 && w[r] >= upper[r]);
    const negatedHessian = this.panels[1];
    const isFixed = Array.from(gradient, (entry, r) => isBlockedByBound(r, -entry));
    for (;;) {
      // biome-ignore lint/correctness/useYield: `factorize` takes a task
      const isFactorized = yield* this.factorization.factorize({ size: dualSize }, function* ({ values, stride }) {
        for (let r = 0; r < dualSize; r++) {
          for (let c = 0; c <= r; c++)
            values[r * stride + c] = isFixed[r] || isFixed[c] ? 0 : -negatedHessian[r * PANEL_WIDTH + c];
          values[r * (stride + 1)] = (1 + 1e-13) * values[r * (stride + 1)] + dualDiagonal[r];
        }
      });
      if (!isFactorized) return undefined;
      const step = gradient.map((entry, r) => (isFixed[r] ? 0 : -entry));
      this.factorization.solve(step);
      if (!step.some((change, r) => isBlockedByBound(r, change))) return step;
      for (let r = 0; r < dualSize; r++) isFixed[r] ||= isBlockedByBound(r, step[r]);
    }
  }

  /**
   * Returns a step length in (0, maxStepLength] at which the directional derivative is nearly 0, or maxStepLength if it
   * is still negative there. Updates x to match.
   */
  private searchLine(initialDerivative: number, curvature: number, maxStepLength: number): number {
    const { kernels } = this.context;
    const initialProduct = kernels.dot(this.x, this.gradientChange);
    let [low, high, lowDerivative, highDerivative] = [0, maxStepLength, initialDerivative, Number.NaN];
    for (let t = maxStepLength, trialCount = 0; ; trialCount++) {
      this.updatePrimal(t);
      const derivative = initialDerivative + t * curvature + initialProduct - kernels.dot(this.x, this.gradientChange);
      if ((trialCount === 0 && derivative <= 0) || Math.abs(derivative) <= -initialDerivative / 10 || trialCount === 60)
        return t;
      if (derivative < 0) [low, lowDerivative] = [t, derivative];
      else [high, highDerivative] = [t, derivative];
      const secant = low - (lowDerivative * (high - low)) / (highDerivative - lowDerivative);
      t = trialCount % 2 && low > 0 ? Math.sqrt(low * high) : Math.min(secant, (low + high) / 2);
    }
  }

  /** Advances `center` by one proximal step. Returns false if a factorisation fails or the result is not finite. */
  *takeProximalStep(sigma: number): Task<boolean> {
    const { context, center, w, z, x, stepsizes, rank, dualSize } = this;
    const { primalCount, offset, weights, kernels } = context;
    const { lower, upper } = context.set.arrays;
    const indexOffset = primalCount - rank;
    const dualDiagonal = w.map((_, r) => (r < rank ? 1 : (DUAL_WEIGHT_RATIO * sigma) / weights[indexOffset + r]));
    yield* this.multiplyTransposed(w);
    for (let j = 0; j < primalCount; j++) {
      stepsizes[j] = 1 / (this.lowRank.diagonal[j] + sigma / weights[j]);
      z[j] = stepsizes[j] * ((sigma / weights[j]) * center.x[j] - offset[j] - this.gradientChange[j]);
    }
    this.updatePrimal(0);
    for (let k = 0; k < MAX_NEWTON_STEPS; k++) {
      const gradient = allocateFloat64(dualSize);
      for (const [B, rowOffset] of this.blocks) yield* B.multiply(x, gradient.subarray(rowOffset));
      for (let r = 0; r < dualSize; r++)
        gradient[r] =
          (r < rank ? w[r] : offset[indexOffset + r] + dualDiagonal[r] * (w[r] - center.x[indexOffset + r])) -
          gradient[r];
      yield* this.formHessian();
      const step = yield* this.computeDirection(gradient, dualDiagonal);
      if (!step) return false;
      const initialDerivative = dot(gradient, step);
      x.set(center.x.subarray(primalCount), primalCount);
      if (
        !(
          -initialDerivative >
          INNER_TOLERANCE * sigma * kernels.computeDistance(context.metric.inverse, x, center.x) ** 2 * Number(k > 0)
        )
      )
        break;
      const computeStepToBound = (r: number): number =>
        r < rank || step[r] === 0 ? 1 : ((step[r] < 0 ? lower : upper)[indexOffset + r] - w[r]) / step[r];
      yield* this.multiplyTransposed(step);
      const t = this.searchLine(
        initialDerivative,
        dot(
          step.map((change, r) => change * dualDiagonal[r]),
          step,
        ),
        Math.min(1, ...step.map((_, r) => computeStepToBound(r))),
      );
      for (let r = 0; r < dualSize; r++)
        w[r] =
          t >= computeStepToBound(r) && computeStepToBound(r) < 1
            ? (step[r] < 0 ? lower : upper)[indexOffset + r]
            : w[r] + t * step[r];
      kernels.applyScaledStep(z, z, t, stepsizes, this.gradientChange);
      yield;
    }
    center.x.set(x);
    center.x.set(w.subarray(rank), primalCount);
    context.set.project(center.x, center.x);
    return yield* context.evaluateOperator(center);
  }

  release(): void {
    this.factorization.release();
    this.workspace.release();
  }
}

export function* runDualNewton(context: SolveContext, state: SolveState, inputs: DualNewtonInputs): Steps {
  const solver = new DualNewton(context, inputs);
  const { center } = solver;
  try {
    yield* solver.initialize(state.best);
    // The initial σ lets each variable move by about the estimated solution scale.
    const rmsResidual = state.minResidualNorm / Math.sqrt(context.size);
    const initialSigma = Math.min(1, rmsResidual / (estimateSolutionScale(context, context.offset) ?? rmsResidual));
    for (
      let sigma = initialSigma, stallDetector = new StallDetector(MAX_STALL_ITERATIONS);
      !stallDetector.isStalled;
      sigma = Math.max(MIN_RELATIVE_SIGMA * initialSigma, sigma / SIGMA_DIVISOR)
    ) {
      if (!(yield* solver.takeProximalStep(sigma))) return;
      stallDetector.recordResidual(context.computeWeightedNorm(context.metric.d, center.v));
      yield { point: center, stepsize: 1 / sigma, resetsBest: true, isIntermediate: true };
      if (state.residualEstimate <= HANDOFF_RESIDUAL) return;
    }
  } finally {
    solver.release();
  }
}
