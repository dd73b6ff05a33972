// Anderson acceleration (1965) of the projection step, in the form of Walker and Ni (2011): each step starts from the
// affine combination of recent iterates that minimises the residual v. F is evaluated only at projected points.

import type { LinearOperator } from "../../operators/linear-operator";
import { copyIterate, type Iterate, type SolveContext } from "../../problem/solve-context";
import { COLUMN_ORIENTED, DENSE, getPaddedLength, type MatrixStorage } from "../../runtime/kernels";
import type { Task } from "../../runtime/task";
import type { IterateUpdate } from "../../termination/state";
import { type Accelerator, MAX_NORM_GROWTH } from "../stage";
import { GramSystem } from "./gram-system";

/** λ tracks STEPSIZE_FACTOR/L for the local Lipschitz estimate L, and changes by at most a factor of 2 per step. */
const STEPSIZE_FACTOR = 2;

/**
 * The number of differences to store: 10 to 20 for a matrix, so that they cost about one product, and 10 to 40 for a
 * callback, within about 100 MB. It never exceeds n.
 */
function chooseHistoryDepth(n: number, jacobian: LinearOperator | undefined): number {
  const affordableDepth = jacobian ? Math.min(20, jacobian.productFlops / (8 * n)) : Math.min(40, 4e6 / n);
  return Math.min(n, Math.max(10, Math.floor(affordableDepth)));
}

export class Anderson implements Accelerator {
  private point: Iterate;
  private lambda = 1;
  private lipschitzEstimate = Infinity;
  readonly maxStallIterations = 25;
  /** The residual can increase sharply after an extrapolation and still recover. */
  readonly maxResidualGrowth = 1e6;
  private next: Iterate;
  /** Differences of d∘v, of x and of g between successive iterates, each divided by ‖Δ(d∘v)‖. */
  private readonly differences: MatrixStorage[];
  private readonly columns: Float64Array[][] = [];
  private readonly gramSystem: GramSystem;
  private readonly coefficients: Float64Array;
  private readonly extrapolatedX: Float64Array;
  private readonly extrapolatedG: Float64Array;
  private readonly depth: number;
  private storedCount = 0;

  constructor(
    private readonly context: SolveContext,
    jacobian: LinearOperator | undefined,
  ) {
    const { workspace, size: length } = context;
    const depth = chooseHistoryDepth(context.size, jacobian);
    const stride = getPaddedLength(length);
    this.depth = depth;
    this.differences = [0, 1, 2].map(() => ({
      form: DENSE,
      majorCount: depth,
      minorCount: length,
      stride,
      values: workspace.allocateUninitialized(depth * stride),
    }));
    this.gramSystem = new GramSystem(workspace, depth);
    this.coefficients = workspace.allocateVector(depth);
    [this.point, this.next, this.extrapolatedX, this.extrapolatedG] = [
      context.allocateIterate(),
      context.allocateIterate(),
      context.allocateVector(),
      context.allocateVector(),
    ];
  }

  restart(start: Iterate, lambda: number): void {
    copyIterate(this.point, start);
    this.lambda = lambda;
    this.storedCount = 0;
  }

  *takeStep(): Task<IterateUpdate | undefined> {
    const { context } = this;
    const { kernels, metric } = context;
    const { point, next, extrapolatedX, extrapolatedG, lambda } = this;
    const columnCount = Math.min(this.storedCount, this.depth);
    this.solveCoefficients(columnCount);
    yield;
    extrapolatedX.set(point.x);
    extrapolatedG.set(point.g);
    kernels.gemv(this.differences[1], COLUMN_ORIENTED, 0, columnCount, this.coefficients, extrapolatedX);
    kernels.gemv(this.differences[2], COLUMN_ORIENTED, 0, columnCount, this.coefficients, extrapolatedG);
    yield;
    const referenceNorm =
      context.computeWeightedNorm(metric.inverse, point.x) + lambda * context.computeWeightedNorm(metric.d, point.v);
    if (context.computeWeightedNorm(metric.inverse, extrapolatedX) > MAX_NORM_GROWTH * referenceNorm) {
      extrapolatedX.set(point.x);
      extrapolatedG.set(point.g);
    }
    if (!(yield* context.takeProjectedStep(next, extrapolatedX, lambda, context.weights, extrapolatedG)))
      return undefined;
    const inverseLipschitzEstimate =
      context.kernels.computeDistance(metric.inverse, next.x, extrapolatedX) /
      context.kernels.computeDistance(metric.d, next.g, extrapolatedG);
    if (inverseLipschitzEstimate > 0)
      this.lambda = Math.min(2 * lambda, Math.max(lambda / 2, STEPSIZE_FACTOR * inverseLipschitzEstimate));
    [this.point, this.next] = [next, point];
    return this.storeDifferences(point, next)
      ? { point: next, stepsize: this.lambda, lipschitzEstimate: this.lipschitzEstimate }
      : undefined;
  }

  /** Stores the differences `point` − `previous`, overwriting the oldest column. Returns whether x or v changed. */
  private storeDifferences(previous: Iterate, point: Iterate): boolean {
    const { context } = this;
    const { kernels, metric, size } = context;
    const { depth, coefficients } = this;
    const columnIndex = this.storedCount % depth;
    const stepNorm = context.kernels.computeDistance(metric.inverse, point.x, previous.x);
    const residualChangeNorm = context.kernels.computeDistance(metric.d, point.v, previous.v);
    if (!(stepNorm > 0 && 1 / residualChangeNorm < Infinity)) return stepNorm > 0 || residualChangeNorm > 0;
    this.lipschitzEstimate = residualChangeNorm / stepNorm;
    this.columns[columnIndex] ??= this.differences.map(({ values, stride }) =>
      values
        .subarray(columnIndex * stride, (columnIndex + 1) * stride)
        .fill(0, size)
        .subarray(0, size),
    );
    const [deltaV, deltaX, deltaG] = this.columns[columnIndex];
    kernels.axpby(deltaV, 1 / residualChangeNorm, point.v, -1 / residualChangeNorm, previous.v);
    kernels.multiplyElementwise(deltaV, metric.d, deltaV);
    kernels.axpby(deltaX, 1 / residualChangeNorm, point.x, -1 / residualChangeNorm, previous.x);
    kernels.axpby(deltaG, 1 / residualChangeNorm, point.g, -1 / residualChangeNorm, previous.g);
    const columnCount = Math.min(++this.storedCount, depth);
    kernels.gemv(this.differences[0], 0, 0, columnCount, deltaV, coefficients.fill(0));
    this.gramSystem.setColumn(columnIndex, columnCount, coefficients);
    return true;
  }

  /** Solves the normal equations for the coefficients c that minimise ‖d∘v + Σ c·difference‖. */
  private solveCoefficients(columnCount: number): void {
    const { coefficients, context, extrapolatedX: scratch } = this;
    context.kernels.multiplyElementwise(scratch, context.metric.d, this.point.v);
    context.kernels.gemv(this.differences[0], 0, 0, columnCount, scratch, coefficients.fill(0));
    this.gramSystem.solveCoefficients(columnCount, coefficients);
  }
}
