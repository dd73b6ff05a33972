// Conjugate gradients for least squares (Hestenes and Stiefel, 1952), with the columns scaled to unit norm.

import { type LinearOperator, TRANSPOSED } from "../operators/linear-operator";
import { axpby, dot } from "../runtime/js/vector";
import type { Task } from "../runtime/task";

/** Minimises gᵀd + ½‖Ad‖² over the d that are 0 outside `indices`. */
export class Cgls {
  /** d and Ad. */
  readonly step: Float64Array;
  readonly fitChange: Float64Array;
  private readonly direction: Float64Array;
  private previousSquaredNorm = Infinity;

  /** `gradient` is g on entry, and is updated to g + AᵀAd. */
  constructor(
    private readonly A: LinearOperator,
    private readonly squaredColumnNorms: Float64Array,
    private readonly indices: Int32Array,
    readonly gradient: Float64Array,
  ) {
    this.step = new Float64Array(A.columnCount);
    this.direction = new Float64Array(A.columnCount);
    this.fitChange = new Float64Array(A.rowCount);
  }

  private getScaledGradient(j: number): number {
    return this.gradient[j] / (this.squaredColumnNorms[j] || Infinity);
  }

  get squaredGradientNorm(): number {
    return this.indices.reduce((sum, j) => sum + this.gradient[j] * this.getScaledGradient(j), 0);
  }

  *takeStep(): Task {
    const { A, direction, step, fitChange, squaredGradientNorm } = this;
    const momentum = squaredGradientNorm / this.previousSquaredNorm;
    for (const j of this.indices) direction[j] = momentum * direction[j] - this.getScaledGradient(j);
    this.previousSquaredNorm = squaredGradientNorm;
    const product = new Float64Array(A.rowCount);
    yield* A.multiply(direction, product);
    const stepLength = squaredGradientNorm / dot(product, product);
    axpby(step, 1, step, stepLength, direction);
    axpby(product, stepLength, product, 0, product);
    axpby(fitChange, 1, fitChange, 1, product);
    yield* A.multiply(product, this.gradient, TRANSPOSED);
    yield;
  }
}
