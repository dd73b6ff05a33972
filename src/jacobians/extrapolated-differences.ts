// Derivatives of a callback at one point, with error estimates. F is evaluated inside the bounds and blocks, except
// that a fixed variable leaves its value: the derivative in its bound depends on F there.

import type { ProblemContext } from "../problem/problem-context";
import { computeMedianMagnitude } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { type DerivativeEstimate, type Difference, extrapolateDerivative } from "./extrapolation";
import { computeInteriorShift, findCompensatingIndex, getPseudorandomWeight } from "./perturbation";

/** The first step, relative to a variable's magnitude. */
const RELATIVE_STEP = 1e-4;
/** The last step, relative to |xⱼ|. */
const MIN_RELATIVE_STEP = 16 * Number.EPSILON;
/** The rounding error of an entry of F, relative to |F| + |J||x|. */
const RELATIVE_ROUNDING_ERROR = 16 * Number.EPSILON;
/** A variable below this fraction of the reference magnitude is differenced at both magnitudes. */
const SMALL_MAGNITUDE_RATIO = 1e-2;
/** An estimate from small steps with at most this relative uncertainty overrides one from large steps. */
const MAX_OVERRIDING_UNCERTAINTY = 1e-4;

type Derivative = Map<number, DerivativeEstimate>;

/** Large steps suffer less from rounding, but miss features of F that are narrower than they are. */
function selectEstimate(coarse: DerivativeEstimate | undefined, fine: DerivativeEstimate): DerivativeEstimate {
  if (!coarse || fine.uncertainty < coarse.uncertainty) return fine;
  const isContradicted =
    fine.uncertainty <= MAX_OVERRIDING_UNCERTAINTY * Math.abs(fine.value) &&
    Math.abs(fine.value - coarse.value) > 10 * fine.uncertainty;
  return isContradicted ? fine : coarse;
}

export class ExtrapolatedDifferences {
  /** The estimated rounding error of each entry of F. */
  readonly roundingErrors: Float64Array;
  private readonly n: number;
  private readonly base: Iterate;
  private readonly perturbed: Iterate;
  /** The median of the nonzero |xⱼ|. */
  private readonly typicalMagnitude: number;
  /** For each variable in a simplex, the index of the variable that moves oppositely. */
  private readonly compensatingIndices = new Map<number, number>();
  /** For each variable in another block: the base point moves by step·direction, so that the step is feasible. */
  private readonly interiorDirections = new Map<number, { start: number; direction: Float64Array }>();

  private constructor(
    private readonly context: ProblemContext,
    private readonly point: Iterate,
  ) {
    this.n = context.problem.n;
    [this.base, this.perturbed] = [context.allocateIterate(), context.allocateIterate()];
    this.roundingErrors = allocateFloat64(this.n);
    this.typicalMagnitude = computeMedianMagnitude(point.x.subarray(0, this.n)) ?? 1;
  }

  static *create(context: ProblemContext, point: Iterate): Task<ExtrapolatedDifferences> {
    const differences = new ExtrapolatedDifferences(context, point);
    const difference = yield* differences.computeDirectionalDifference(differences.createDirection(true), 1e-2);
    for (let i = 0; i < differences.n; i++) {
      const termMagnitude = Math.abs(difference?.changes[i] ?? 0) / (1e-2 * RELATIVE_STEP);
      differences.roundingErrors[i] = RELATIVE_ROUNDING_ERROR * (Math.abs(point.g[i]) + termMagnitude);
    }
    return differences;
  }

  private getReferenceMagnitude(j: number): number {
    return Math.max(Math.abs(this.point.x[j]), this.typicalMagnitude, 1);
  }

  /** The feasible steps of variable j of magnitude up to `size`, in each direction, the longer first. */
  private getFeasibleSteps(j: number, size: number): number[] {
    const { x } = this.point;
    const { lower, upper } = this.context.set.arrays;
    if (lower[j] === upper[j]) return [size, -size];
    const compensatingIndex = this.compensatingIndices.get(j);
    const [maxIncrease, maxDecrease] =
      compensatingIndex === undefined ? [upper[j] - x[j], x[j] - lower[j]] : [x[compensatingIndex], x[j]];
    const steps = [Math.min(size, maxIncrease / 2), -Math.min(size, maxDecrease / 2)];
    return steps[0] >= -steps[1] ? steps : steps.reverse();
  }

  /** A pseudorandom feasible displacement of all variables. If `isRelative`, each moves in proportion to its value. */
  createDirection(isRelative: boolean): Float64Array {
    const { x } = this.point;
    const { arrays } = this.context.set;
    const target = this.perturbed.x;
    target.set(x);
    for (let j = 0; j < this.n; j++) {
      const magnitude = isRelative ? Math.abs(x[j]) : this.getReferenceMagnitude(j);
      target[j] += this.getFeasibleSteps(j, RELATIVE_STEP * magnitude)[0] * getPseudorandomWeight(j);
    }
    for (const block of arrays.blocks) if (block.start < this.n) block.shape.project(block, target, arrays);
    return target.map((entry, j) => entry - x[j]);
  }

  private *evaluateDifference(base: Iterate, step: number): Task<Difference | undefined> {
    const { context, perturbed } = this;
    if (step === 0 || !(yield* context.evaluateOperator(perturbed))) return undefined;
    context.kernels.axpby(perturbed.g, 1, perturbed.g, -1, base.g);
    return { step, changes: perturbed.g };
  }

  private computeDirectionalDifference(direction: Float64Array, step: number): Task<Difference | undefined> {
    const { point, perturbed } = this;
    for (let j = 0; j < direction.length; j++) perturbed.x[j] = point.x[j] + step * direction[j];
    return this.evaluateDifference(point, step);
  }

  /** J·direction, for a result of `createDirection`. */
  computeDirectionalDerivative(direction: Float64Array): Task<Derivative | undefined> {
    return extrapolateDerivative(
      (step) => this.computeDirectionalDifference(direction, step),
      1,
      MIN_RELATIVE_STEP / RELATIVE_STEP,
      this.roundingErrors,
    );
  }

  /** Finds the feasible coordinate steps within each block. Must precede `computeColumn`. */
  *prepareBlocks(): Task {
    const { x } = this.point;
    const { arrays } = this.context.set;
    for (const block of arrays.blocks) {
      const { start, end } = block;
      if (start >= this.n) continue;
      if (block.shape.isSimplex) {
        const compensatingIndex = findCompensatingIndex(block, x);
        for (let j = start; j < end; j++) this.compensatingIndices.set(j, compensatingIndex);
        continue;
      }
      const magnitude = x.subarray(start, end).reduce((max, entry) => Math.max(max, Math.abs(entry)), 0);
      const stepSize = (RELATIVE_STEP ** 2 * (magnitude || this.typicalMagnitude)) / Math.sqrt(end - start);
      const shift = yield* computeInteriorShift(block, arrays, x, stepSize, this.perturbed.x);
      const direction = shift.map((entry) => entry / stepSize);
      for (let j = start; j < end; j++) this.interiorDirections.set(j, { start, direction });
    }
  }

  private *computeCoordinateDifference(j: number, step: number): Task<Difference | undefined> {
    const { context, point, perturbed } = this;
    const interior = this.interiorDirections.get(j);
    const base = interior ? this.base : point;
    if (interior) {
      base.x.set(point.x);
      for (const [k, entry] of interior.direction.entries()) base.x[interior.start + k] += Math.abs(step) * entry;
      context.set.project(base.x, base.x);
    }
    perturbed.x.set(base.x);
    perturbed.x[j] += step;
    const actualStep = perturbed.x[j] - base.x[j];
    const compensatingIndex = this.compensatingIndices.get(j);
    if (compensatingIndex !== undefined) perturbed.x[compensatingIndex] -= actualStep;
    if (interior) {
      // A step that is long relative to the block's diameter leaves it.
      context.set.project(perturbed.x, perturbed.x);
      if (Math.abs(perturbed.x[j] - base.x[j] - actualStep) > 1e-9 * Math.abs(step)) return undefined;
      if (!(yield* context.evaluateOperator(base))) return undefined;
    }
    return yield* this.evaluateDifference(base, actualStep);
  }

  private *extrapolateColumn(j: number, magnitude: number): Task<Derivative | undefined> {
    for (const maxStep of this.getFeasibleSteps(j, RELATIVE_STEP * magnitude)) {
      const column = yield* extrapolateDerivative(
        (step) => this.computeCoordinateDifference(j, step),
        maxStep,
        MIN_RELATIVE_STEP * Math.abs(this.point.x[j]),
        this.roundingErrors,
      );
      if (column) return column;
    }
    return undefined;
  }

  /**
   * Column j of the Jacobian, or undefined if F is not finite on either side. In a simplex, it is the difference from
   * the compensating variable's column, which is all that a feasible direction needs.
   */
  *computeColumn(j: number): Task<Derivative | undefined> {
    if (this.compensatingIndices.get(j) === j) return new Map();
    const magnitude = Math.abs(this.point.x[j]) || this.typicalMagnitude;
    const referenceMagnitude = this.getReferenceMagnitude(j);
    const fine = yield* this.extrapolateColumn(j, magnitude);
    if (fine && magnitude >= SMALL_MAGNITUDE_RATIO * referenceMagnitude) return fine;
    const column = yield* this.extrapolateColumn(j, referenceMagnitude);
    for (const [i, estimate] of fine ?? []) column?.set(i, selectEstimate(column.get(i), estimate));
    return column ?? fine;
  }
}
