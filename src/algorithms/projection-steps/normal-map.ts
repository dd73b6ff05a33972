// Anderson acceleration of z ← x − w∘F(x), where x = P(z), for constant stepsizes w. Its residual is a multiple of
// Robinson's normal map (1992): F(x) plus a normal of the set at x. That is piecewise smooth in z on a curved set too,
// and needs two histories where `Anderson`, whose stepsize varies, needs three.

import { findIndices } from "../../operators/linear-operator";
import type { SolveContext } from "../../problem/solve-context";
import { COLUMN_ORIENTED, DENSE, getPaddedLength, type MatrixStorage, type Point } from "../../runtime/kernels";
import { GramSystem } from "./gram-system";

/** With fewer differences, the iteration often diverges on a nearly skew matrix. */
const MIN_DEPTH = 24;
const MAX_DEPTH = 40;
/** Between those limits, the history costs about a sixth of a dense int16 product. */
const VARIABLES_PER_DIFFERENCE = 80;

export class NormalMapAnderson {
  /** ‖√w∘(F(x) + normal)‖ at the last recorded point. It is at least ‖√w∘v‖. */
  residualNorm = Infinity;
  /** An estimate of the least ‖Δresidual‖/‖Δz/√w‖ of any step, which bounds the error that a residual can hide. */
  minSlope = Infinity;
  private readonly depth: number;
  private storedCount = 0;
  private readonly z: Float64Array;
  /** x − w∘F(x), and √w∘(F(x) + normal), at the last recorded point and at the one before. */
  private image: Float64Array;
  private residual: Float64Array;
  private previousImage: Float64Array;
  private previousResidual: Float64Array;
  /** 1/√w. */
  private readonly residualWeights: Float64Array;
  /** The index of the first multiplier of each two-sided constraint. The second follows it. */
  private readonly twoSidedIndices: Int32Array;
  /** Differences between successive points, each divided by the norm of the residual's difference. */
  private readonly imageDifferences: MatrixStorage;
  private readonly residualDifferences: MatrixStorage;
  private readonly columns: Float64Array[][] = [];
  private readonly gramSystem: GramSystem;
  /** The inner products of `residual` with `residualDifferences`. */
  private readonly innerProducts: Float64Array;
  private readonly coefficients: Float64Array;
  /** For each difference, the residual norm at its earlier point. */
  private readonly columnResiduals: Float64Array;
  private readonly damping: Float64Array;
  private initialResidual = Infinity;

  /**
   * `stepsizes` is w, which must be constant on each block of the set. `start` has F(x) in `g`.
   * `constraintIndices` has the index of each multiplier's constraint.
   */
  constructor(
    private readonly context: SolveContext,
    private readonly stepsizes: Float64Array,
    start: Point,
    constraintIndices: ArrayLike<number> = [],
  ) {
    const { workspace, size } = context;
    const depth = Math.min(MAX_DEPTH, Math.max(MIN_DEPTH, Math.floor(size / VARIABLES_PER_DIFFERENCE)));
    const stride = getPaddedLength(size);
    const allocateHistory = (): MatrixStorage => ({
      form: DENSE,
      majorCount: depth,
      minorCount: size,
      stride,
      values: workspace.allocateUninitialized(depth * stride),
    });
    this.depth = depth;
    this.imageDifferences = allocateHistory();
    this.residualDifferences = allocateHistory();
    this.gramSystem = new GramSystem(workspace, depth);
    this.innerProducts = workspace.allocateVector(depth);
    this.columnResiduals = workspace.allocateVector(depth);
    this.damping = workspace.allocateVector(depth);
    this.coefficients = workspace.allocateVector(depth);
    [this.z, this.image, this.residual, this.previousImage, this.previousResidual, this.residualWeights] = Array.from(
      { length: 6 },
      () => context.allocateVector(),
    );
    for (let i = 0; i < size; i++) this.residualWeights[i] = 1 / Math.sqrt(stepsizes[i]);
    this.twoSidedIndices = findIndices(
      constraintIndices.length,
      (k) => constraintIndices[k] === constraintIndices[k + 1],
    ).map((k) => context.primalCount + k);
    this.computeImage(start);
  }

  private get columnCount(): number {
    return Math.min(this.storedCount, this.depth);
  }

  /** x ← the next iterate. */
  computeNextPoint(x: Float64Array): void {
    const { z, coefficients, columnCount, damping, columnResiduals, residualNorm } = this;
    const { kernels, set } = this.context;
    coefficients.set(this.innerProducts);
    // A difference from an early iterate describes another face or curvature. Damping it by its distance from the current
    // iterate, measured by the residual, saves a third of the steps on a ball or with a dominant eigenvalue.
    for (let j = 0; j < columnCount; j++)
      damping[j] = Math.max(0, columnResiduals[j] - residualNorm) / this.initialResidual;
    this.gramSystem.solveCoefficients(columnCount, coefficients, damping);
    z.set(this.image);
    kernels.gemv(this.imageDifferences, COLUMN_ORIENTED, 0, columnCount, coefficients, z);
    x.set(z);
    set.applyProx(x, 1, this.stepsizes);
    set.project(x, x);
  }

  /** Records F at the x from `computeNextPoint`. Returns false if the residual did not change or is not finite. */
  recordPoint(point: Point): boolean {
    const isFirst = this.residualNorm === Infinity;
    this.columnResiduals[this.storedCount % this.depth] = this.residualNorm;
    [this.image, this.previousImage] = [this.previousImage, this.image];
    [this.residual, this.previousResidual] = [this.previousResidual, this.residual];
    this.computeResidual(point);
    if (isFirst) this.initialResidual = this.residualNorm;
    return this.residualNorm < Infinity && (isFirst || this.storeDifferences());
  }

  /**
   * Replaces F at the last recorded point with a more accurate value, and returns the norm of the residual's change. The
   * differences remain valid.
   */
  correctPoint(point: Point): number {
    const { residual, previousResidual, innerProducts } = this;
    const { kernels, ones } = this.context;
    previousResidual.set(residual);
    this.computeResidual(point);
    kernels.gemv(this.residualDifferences, 0, 0, this.columnCount, residual, innerProducts.fill(0));
    return kernels.computeDistance(ones, residual, previousResidual);
  }

  /**
   * Both multipliers of a two-sided constraint step from their sum, so that at most one is non-zero. Otherwise they could
   * grow in opposite directions at a constant residual, where extrapolation stagnates.
   */
  private computeImage({ x, g }: Point): void {
    const { image } = this;
    this.context.kernels.applyScaledStep(image, x, 1, this.stepsizes, g);
    for (const i of this.twoSidedIndices) {
      image[i] += x[i + 1];
      image[i + 1] += x[i];
    }
  }

  private computeResidual(point: Point): void {
    const { image, residual } = this;
    const { kernels } = this.context;
    this.computeImage(point);
    kernels.axpby(residual, 1, this.z, -1, image);
    kernels.multiplyElementwise(residual, this.residualWeights, residual);
    this.residualNorm = kernels.computeNorm(residual);
  }

  /** Overwrites the oldest differences. */
  private storeDifferences(): boolean {
    const { residual, coefficients, innerProducts } = this;
    const { kernels, size } = this.context;
    const index = this.storedCount % this.depth;
    this.columns[index] ??= [this.residualDifferences, this.imageDifferences].map(({ values, stride }) =>
      values
        .subarray(index * stride, (index + 1) * stride)
        .fill(0, size)
        .subarray(0, size),
    );
    const [residualDifference, imageDifference] = this.columns[index];
    kernels.axpby(residualDifference, 1, residual, -1, this.previousResidual);
    const norm = kernels.computeNorm(residualDifference);
    if (!(1 / norm < Infinity)) return false;
    kernels.axpby(residualDifference, 1 / norm, residualDifference, 0, residualDifference);
    kernels.axpby(imageDifference, 1 / norm, this.image, -1 / norm, this.previousImage);
    // Δz/√w = Δimage/√w + Δresidual.
    const imageNorm = this.context.computeWeightedNorm(this.residualWeights, imageDifference);
    this.minSlope = Math.min(this.minSlope, 1 / (1 + imageNorm));
    this.storedCount++;
    kernels.gemv(this.residualDifferences, 0, 0, this.columnCount, residualDifference, coefficients.fill(0));
    this.gramSystem.setColumn(index, this.columnCount, coefficients);
    kernels.axpby(innerProducts, 1, innerProducts, norm, coefficients);
    innerProducts[index] = kernels.dot(residualDifference, residual);
    return true;
  }
}
