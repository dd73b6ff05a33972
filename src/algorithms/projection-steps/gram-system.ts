import type { Kernels, Workspace } from "../../runtime/kernels";

/** Added to the unit diagonal of the Gram matrix, since the differences are often nearly dependent. */
const GRAM_REGULARIZATION = 1e-12;

/** The normal equations of Anderson acceleration, for up to `depth` differences of unit norm. */
export class GramSystem {
  private readonly kernels: Kernels;
  private readonly gram: Float64Array;
  private readonly choleskyFactor: Float64Array;

  constructor(
    workspace: Workspace,
    private readonly depth: number,
  ) {
    this.kernels = workspace.kernels;
    this.gram = workspace.allocateUninitialized(depth * depth);
    this.choleskyFactor = workspace.allocateUninitialized(depth * depth);
  }

  /** Stores the inner products of difference `index` with the first `count` differences. */
  setColumn(index: number, count: number, innerProducts: Float64Array): void {
    const { gram, depth } = this;
    for (let j = 0; j < count; j++) gram[index * depth + j] = gram[j * depth + index] = innerProducts[j];
  }

  /**
   * On entry, `coefficients` holds the inner products of a residual r with the first `count` differences. On return, it
   * holds the c that minimises ‖r + Σ c·difference‖² + ‖damping∘c‖².
   */
  solveCoefficients(count: number, coefficients: Float64Array, damping?: Float64Array): void {
    const { gram, choleskyFactor, depth, kernels } = this;
    for (let i = 0; i < count; i++)
      for (let j = 0; j <= i; j++) {
        let remainder = gram[i * depth + j] + (damping && i === j ? damping[i] ** 2 : 0);
        for (let k = 0; k < j; k++) remainder -= choleskyFactor[i * depth + k] * choleskyFactor[j * depth + k];
        choleskyFactor[i * depth + j] =
          i === j ? Math.sqrt(Math.max(remainder, 0) + GRAM_REGULARIZATION) : remainder / choleskyFactor[j * depth + j];
      }
    kernels.solveLowerTriangular(choleskyFactor, depth, count, coefficients);
    kernels.solveLowerTransposed(choleskyFactor, depth, count, coefficients);
    for (let i = 0; i < count; i++) coefficients[i] = -coefficients[i];
  }
}
