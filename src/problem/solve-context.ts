// What every algorithm receives: the operator F and the feasible set K of one solve, with the workspace in which it
// evaluates and projects. It gives no access to the problem's data or to the cache.

import { invokeCallback } from "../input/callback";
import { type LinearOperator, STEP_DIRECTION } from "../operators/linear-operator";
import type { Backend } from "../runtime/backend";
import type { Kernels, Metric, Point, Workspace } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { FeasibleSet, getBreakpointTableLength } from "../sets/feasible-set";
import type { Layout } from "../sets/layout";
import type { VectorFunction } from "../types";
import { type Formulation, fillOffset } from "./formulation";
import type { PreparedProblem } from "./prepared-problem";
import { fillBlockwiseMinScales } from "./scaling";

export interface Iterate extends Point {
  /** An estimate of the error in v: see `FeasibleSet.computeMinNormResidual`. */
  uncertainty: number;
}

export function copyIterate(target: Iterate, source: Iterate): void {
  target.x.set(source.x);
  target.g.set(source.g);
  target.v.set(source.v);
  target.uncertainty = source.uncertainty;
}

/**
 * The approximate cost of an iteration excluding its product, in multiply-adds: a fixed part and a part per variable.
 */
const FIXED_ITERATION_FLOPS = 10_000;
const FLOPS_PER_VARIABLE = 100;

export class SolveContext {
  /** The number of variables, including multipliers. */
  readonly size: number;
  /** The number of primal variables, which is also the index of the first multiplier. */
  readonly primalCount: number;
  /** The number of the user's variables. Auxiliary variables follow them, up to `primalCount`. */
  readonly dimension: number;
  /** The set of the variables and multipliers. */
  readonly layout: Layout;
  readonly scales: Float64Array;
  readonly backend: Backend;
  readonly workspace: Workspace;
  readonly kernels: Kernels;
  readonly set: FeasibleSet;
  /** F(0), for an affine F. */
  readonly offset: Float64Array;
  readonly ones: Float64Array;
  private readonly zeros: Float64Array;
  /**
   * The formulation's scale factors, made constant on each block so that projections are invariant under the scaling.
   */
  readonly metric: Metric;
  /** d², the weights of a step in the scaled variables. */
  readonly weights: Float64Array;
  /** The cost of one iteration, in multiply-adds. */
  readonly flopsPerIteration: number;
  evaluations = 0;
  private extraFlopCount = 0;
  /** Separate arrays for the callback, which may retain or overwrite them. */
  readonly callbackInput: Float64Array | undefined;
  readonly callbackOutput: Float64Array | undefined;
  private readonly callback: VectorFunction | undefined;
  private readonly matrix: LinearOperator | undefined;
  private readonly constraintOperator: LinearOperator | undefined;
  private readonly jacobian: LinearOperator | undefined;

  constructor(problem: PreparedProblem, formulation: Formulation) {
    const { layout, jacobian } = formulation;
    const { n, q, callback } = problem;
    this.callback = callback;
    this.matrix = problem.matrix;
    this.constraintOperator = formulation.constraintOperator;
    this.jacobian = jacobian;
    this.dimension = n;
    this.layout = layout;
    this.scales = formulation.scales;
    this.backend = problem.backend;
    this.size = layout.lower.length;
    this.primalCount = layout.data.length;
    this.workspace = problem.backend.openWorkspace(this.size, getBreakpointTableLength(layout));
    this.kernels = this.workspace.kernels;
    this.set = new FeasibleSet(this.workspace, layout);
    this.offset = fillOffset(formulation, q, this.allocateVector());
    this.ones = this.allocateVector().fill(1);
    this.zeros = this.allocateVector();
    this.metric = { d: this.allocateVector(), inverse: this.allocateVector() };
    this.weights = this.allocateVector();
    this.updateMetric(1);
    this.flopsPerIteration = (jacobian?.productFlops ?? 0) + FIXED_ITERATION_FLOPS + FLOPS_PER_VARIABLE * this.size;
    this.callbackInput = callback && new Float64Array(n);
    this.callbackOutput = callback && new Float64Array(n);
  }

  /** Recomputes `metric` and `weights` from `scales`, with the multipliers' entries multiplied by `dualScaleFactor`. */
  updateMetric(dualScaleFactor: number, scales = this.scales): void {
    const { d, inverse } = this.metric;
    fillBlockwiseMinScales(d, scales, this.layout);
    for (let i = this.primalCount; i < d.length; i++) d[i] *= dualScaleFactor;
    for (let i = 0; i < d.length; i++) inverse[i] = 1 / d[i];
    this.kernels.multiplyElementwise(this.weights, d, d);
  }

  /** The number of multiply-adds so far in this solve. */
  get flopCount(): number {
    return this.evaluations * this.flopsPerIteration + this.extraFlopCount;
  }

  /** Counts multiply-adds performed outside operator evaluations and the cached `FaceSolver`. */
  addFlops(flopCount: number): void {
    this.extraFlopCount += flopCount;
  }

  allocateVector(): Float64Array {
    return this.workspace.allocateVector(this.size);
  }

  allocateIterate(): Iterate {
    return { x: this.allocateVector(), g: this.allocateVector(), v: this.allocateVector(), uncertainty: 0 };
  }

  /** ‖w∘x‖. */
  computeWeightedNorm(w: Float64Array, x: Float64Array): number {
    return this.kernels.computeDistance(w, x, this.zeros);
  }

  /** Computes g and v at `point.x`. Returns whether x and g are finite; F is never called at a non-finite x. */
  *evaluateOperator(point: Iterate): Task<boolean> {
    const { x, g } = point;
    const { matrix } = this;
    const xNorm = this.kernels.computeNorm(x);
    if (!Number.isFinite(xNorm)) return false;
    g.fill(0);
    if (matrix && xNorm > 0) yield* matrix.multiply(x, g);
    return yield* this.completeEvaluation(point);
  }

  /** Completes `evaluateOperator` for a finite x whose g already contains the matrix-vector product. */
  *completeEvaluation(point: Iterate): Task<boolean> {
    const { x, g } = point;
    const { dimension: n, callback, constraintOperator, kernels, callbackInput, callbackOutput } = this;
    this.evaluations++;
    kernels.axpby(g, 1, g, 1, this.offset);
    if (callback && callbackInput && callbackOutput) {
      callbackInput.set(constraintOperator ? x.subarray(0, n) : x);
      callbackOutput.set(constraintOperator ? g.subarray(0, n) : g);
      invokeCallback("the operator", callback, callbackInput, callbackOutput);
      g.set(callbackOutput);
    }
    if (constraintOperator) yield* constraintOperator.multiply(x, g);
    if (!Number.isFinite(kernels.computeNorm(g))) return false;
    point.uncertainty = this.set.computeMinNormResidual(point);
    return true;
  }

  /**
   * For an affine F, moves `point` to `x` and updates g incrementally from the changed columns, which accumulates
   * rounding error.
   */
  *updateIterate(point: Iterate, x: Float64Array, hints: number): Task<boolean> {
    const jacobian = this.jacobian as LinearOperator;
    this.kernels.axpby(point.x, 1, x, -1, point.x);
    const nonzeroFraction = this.matrix?.skipsZeros
      ? point.x.reduce((count, entry) => count + Number(entry !== 0), 0) / this.size
      : 1;
    yield* jacobian.multiply(point.x, point.g, STEP_DIRECTION | hints);
    point.x.set(x);
    this.evaluations++;
    this.addFlops((Math.min(1, 2 * nonzeroFraction) - 1) * jacobian.productFlops);
    point.uncertainty = this.set.computeMinNormResidual(point);
    return Number.isFinite(this.kernels.computeNorm(point.g));
  }

  /**
   * next ← P(x − λ·w∘g), or the proximal map with a penalty, and evaluates F there. Returns whether the result is
   * finite.
   */
  takeProjectedStep(next: Iterate, x: Float64Array, lambda: number, w: Float64Array, g: Float64Array): Task<boolean> {
    this.kernels.applyScaledStep(next.x, x, lambda, w, g);
    this.set.applyProx(next.x, lambda, w);
    this.set.project(next.x, next.x);
    return this.evaluateOperator(next);
  }
}
