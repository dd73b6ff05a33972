// Estimates the convergence rate for the plan's cost model. It uses flop counts, not time, so it is deterministic.

import type { SolveContext } from "../problem/solve-context";
import type { SolveState } from "../termination/state";

export class ConvergenceRateEstimator {
  /** The number of free variables at the current iterate. */
  freeVariableCount = -1;
  /** The number of iterations since `freeVariableCount` last changed. */
  stableIterationCount = 0;
  private stableSinceIteration = 0;
  /** The minimum residual norm at each of those iterations. */
  private residuals: number[] = [];
  /** The minimum residual norm at two earlier flop counts, the newer at least twice the older. */
  private olderSample: { flopCount: number; minResidualNorm: number };
  private newerSample: { flopCount: number; minResidualNorm: number };

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
  ) {
    this.olderSample = this.newerSample = { flopCount: 0, minResidualNorm: state.minResidualNorm };
  }

  recordIteration(): void {
    const { flopCount, kernels } = this.context;
    const { current, minResidualNorm, iterations } = this.state;
    const freeVariableCount = kernels.countFreeVariables(current);
    if (freeVariableCount !== this.freeVariableCount)
      [this.freeVariableCount, this.stableSinceIteration, this.residuals] = [freeVariableCount, iterations, []];
    this.stableIterationCount = iterations - this.stableSinceIteration;
    this.residuals[this.stableIterationCount] = minResidualNorm;
    if (flopCount >= 2 * this.newerSample.flopCount)
      [this.olderSample, this.newerSample] = [this.newerSample, { flopCount, minResidualNorm }];
  }

  /** The predicted ratio of new to current residual after `additionalFlops`, at the recent linear rate. */
  predictReduction(additionalFlops: number): number {
    const { olderSample, context, state } = this;
    return state.minResidualNorm < olderSample.minResidualNorm
      ? (state.minResidualNorm / olderSample.minResidualNorm) **
          (additionalFlops / (context.flopCount - olderSample.flopCount))
      : 1;
  }

  /**
   * The predicted residual ratio after `iterations` on the current face. The rate is measured over the second half of
   * the iterations on that face, because the first ones converge much faster.
   */
  predictReductionOnFace(iterations: number): number {
    const midpoint = this.stableIterationCount >> 1;
    return (
      (this.state.minResidualNorm / (this.residuals[midpoint] ?? Infinity)) **
      (iterations / (this.stableIterationCount - midpoint))
    );
  }
}
