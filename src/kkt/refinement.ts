// Iterative refinement against the unperturbed matrix by the generalised conjugate residual method (Eisenstat, Elman
// and Schultz, 1983), with the factors as preconditioner. Unlike classical refinement it cannot diverge, and it
// converges quickly if the factors are inaccurate in only a few directions. Residuals are scaled by `system.weights`;
// solutions are unscaled.

import { ON_SUPPORT } from "../operators/linear-operator";
import type { Backend } from "../runtime/backend";
import { computeNorm, dot } from "../runtime/js/vector";
import { getPaddedLength, type Workspace } from "../runtime/kernels";
import { StallDetector } from "../runtime/stall-detector";
import type { Task } from "../runtime/task";
import { type BorderedSystem, scaleDualEntries } from "./face";

const MAX_ITERATIONS = 30;

/** Refinement stops after this many iterations without halving the residual norm. */
const MAX_STALL_ITERATIONS = 4;

export interface Preconditioner {
  /** out ← an approximate solution for the right-hand side `residual`. */
  applyPreconditioner(residual: Float64Array, out: Float64Array): void;
}

export class IterativeRefinement {
  /** Relative residual after the first iteration of the last solve. */
  firstRelativeResidual = Infinity;
  /** Number of matrix-vector products in the last solve. */
  productCount = 0;
  readonly residual: Float64Array;
  readonly solution: Float64Array;
  private readonly workspace: Workspace;
  /** Pairs of a search direction and its product with the matrix. The products are orthonormal. */
  private readonly basis: [Float64Array, Float64Array][] = [];

  constructor(
    backend: Backend,
    private readonly system: BorderedSystem,
  ) {
    const size = system.weights.length;
    this.workspace = backend.openWorkspace(0, (2 * MAX_ITERATIONS + 2) * getPaddedLength(size));
    this.residual = this.workspace.allocateVector(size);
    this.solution = this.workspace.allocateVector(size);
  }

  /**
   * residual ← −weights∘g, with its components along the block normals projected out. Those do not affect the step, and
   * would dominate the norm.
   */
  initializeResidual(g: Float64Array): void {
    const { residual } = this;
    const { weights, normal, diagonal, blocks } = this.system;
    for (let i = 0; i < g.length; i++) residual[i] = -weights[i] * g[i];
    scaleDualEntries(this.system, residual, this.system.dualResidualWeight);
    for (let k = 0; k < blocks.length; k++) {
      const { start, end } = blocks[k];
      const scaleFactor = diagonal[g.length + k] ? 0 : weights[g.length + k];
      residual[g.length + k] = 0;
      if (!(scaleFactor > 0)) continue;
      let [projection, squaredNorm] = [0, 0];
      for (let i = start; i < end; i++) {
        projection += scaleFactor * weights[i] * normal[i] * residual[i];
        squaredNorm += (scaleFactor * weights[i] * normal[i]) ** 2;
      }
      for (let i = start; i < end; i++)
        residual[i] -= (projection / squaredNorm) * (scaleFactor * weights[i] * normal[i]);
    }
  }

  private *multiply(x: Float64Array, out: Float64Array): Task {
    const { matrix, blocks, normal, rankOneCorrection, diagonal, weights } = this.system;
    const n = matrix.rowCount;
    for (let i = 0; i < x.length; i++) out[i] = diagonal[i] * x[i];
    yield* matrix.multiply(x.subarray(0, n), out.subarray(0, n), ON_SUPPORT);
    for (let k = 0; k < blocks.length; k++)
      for (
        let { start, end } = blocks[k], i = start, projection = dot(rankOneCorrection, x, start, end);
        i < end;
        i++
      ) {
        out[i] += normal[i] * x[n + k] - rankOneCorrection[i] * projection;
        out[n + k] -= normal[i] * x[i];
      }
    for (let i = 0; i < x.length; i++) out[i] *= weights[i];
    scaleDualEntries(this.system, out, this.system.dualResidualWeight);
  }

  /** Iterates until the relative residual is at most `tolerance` or stalls. Returns the final relative residual. */
  *solve(factors: Preconditioner, tolerance: number): Task<number> {
    const { residual, solution, basis, workspace } = this;
    const { kernels } = workspace;
    const initialNorm = kernels.computeNorm(residual);
    solution.fill(0);
    let residualNorm = initialNorm;
    const stallDetector = new StallDetector(MAX_STALL_ITERATIONS, initialNorm);
    [this.firstRelativeResidual, this.productCount] = [Infinity, 0];
    for (let k = 0; k < MAX_ITERATIONS && !stallDetector.isStalled && residualNorm > tolerance * initialNorm; k++) {
      basis[k] ??= [workspace.allocateVector(residual.length), workspace.allocateVector(residual.length)];
      const [direction, product] = basis[k];
      factors.applyPreconditioner(residual, direction);
      yield;
      yield* this.multiply(direction, product);
      this.productCount++;
      for (let j = 0; j < k; j++) {
        const overlap = kernels.dot(product, basis[j][1]);
        kernels.axpby(direction, 1, direction, -overlap, basis[j][0]);
        kernels.axpby(product, 1, product, -overlap, basis[j][1]);
      }
      const scale = 1 / kernels.computeNorm(product);
      if (!(scale > 0 && scale < Infinity)) break;
      kernels.axpby(direction, scale, direction, 0, direction);
      kernels.axpby(product, scale, product, 0, product);
      const step = kernels.dot(product, residual);
      kernels.axpby(solution, 1, solution, step, direction);
      kernels.axpby(residual, 1, residual, -step, product);
      residualNorm = kernels.computeNorm(residual);
      if (k === 0) this.firstRelativeResidual = residualNorm / initialNorm;
      stallDetector.recordResidual(residualNorm);
    }
    return initialNorm && residualNorm / initialNorm;
  }

  /** Relative residual of one unrefined solve for −g, measured on the matrix that includes `staticRegularization`. */
  *computeFactorResidual(factors: Preconditioner, g: Float64Array, staticRegularization: number): Task<number> {
    const { residual, system } = this;
    this.initializeResidual(g);
    const [x, product] = [residual.slice(), residual.slice()];
    factors.applyPreconditioner(residual, x);
    yield* this.multiply(x, product);
    scaleDualEntries(system, x, system.dualResidualWeight);
    return (
      computeNorm(
        product.map((entry, i) => entry + (staticRegularization * x[i]) / (system.weights[i] || 1) - residual[i]),
      ) / computeNorm(residual)
    );
  }

  release(): void {
    this.workspace.release();
  }
}
