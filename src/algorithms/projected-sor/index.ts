// The projected SOR stage for a box. It sweeps over all variables, and then over a working set once that is small
// enough.

import type { MatrixOperator } from "../../operators/linear-operator";
import { copyIterate, type Iterate, type SolveContext } from "../../problem/solve-context";
import type { Task } from "../../runtime/task";
import type { IterateUpdate, SolveState } from "../../termination/state";
import type { Steps } from "../method";
import { type Accelerator, computeRequiredReduction, iterateUntilStall } from "../stage";
import { Sweeper } from "./full-sweep";
import { MIN_REDUCTION_FACTOR, selectWorkingSet, WorkingSetSor } from "./working-set-sweep";

export interface ProjectedSorInputs {
  /** A matrix with `canSweep`. */
  matrix: MatrixOperator;
  /** Whether `matrix` is dense, so that sweeps over a copy of the working set can be faster. */
  isDense: boolean;
  /** The iteration ends at the latest when this many sweeps have not halved the residual. */
  stallIterationLimit: number;
}

class ProjectedSor implements Accelerator {
  private point: Iterate;
  /** SOR diverges on a strongly nonsymmetric matrix. */
  readonly maxResidualGrowth = 10;
  private next: Iterate;
  private readonly matrix: MatrixOperator;
  private readonly stallIterationLimit: number;
  private readonly sweeper: Sweeper;
  private workingSetSor: WorkingSetSor | undefined;
  private hasStarted = false;
  /** Whether sweeps over a working set may still be cheaper than factorising its submatrix. */
  private canUseWorkingSet: boolean;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    { matrix, isDense, stallIterationLimit }: ProjectedSorInputs,
  ) {
    this.point = context.allocateIterate();
    this.next = context.allocateIterate();
    this.matrix = matrix;
    this.stallIterationLimit = stallIterationLimit;
    this.sweeper = new Sweeper(context.workspace, this.matrix, context.set.arrays);
    this.canUseWorkingSet = isDense;
    copyIterate(this.point, state.best);
  }

  get maxStallIterations(): number {
    return Math.min(this.stallIterationLimit, this.sweeper.maxStallIterations);
  }

  *generateIterates(): Steps {
    try {
      return yield* iterateUntilStall(this.context, this.state, this);
    } finally {
      this.workingSetSor?.workingSet.release();
    }
  }

  *takeStep(): Task<IterateUpdate | undefined> {
    const { point, next, sweeper } = this;
    const { context } = this;
    const { kernels, metric } = context;
    if (!sweeper.hasPositiveDiagonal) return undefined;
    yield;
    const workingSetIndices = this.hasStarted && this.canUseWorkingSet && selectWorkingSet(context, point);
    let isIntermediate = false;
    if (workingSetIndices) this.workingSetSor ??= new WorkingSetSor(context, this.matrix);
    if (workingSetIndices && this.workingSetSor?.workingSet.isRepresentable) {
      const reductionFactor = computeRequiredReduction(this.state);
      next.x.set(point.x);
      this.canUseWorkingSet = yield* this.workingSetSor.runRound(
        workingSetIndices,
        point,
        next.x,
        sweeper.omega,
        reductionFactor,
      );
      // The submatrix is already copied, so another round is cheaper than any other stage.
      isIntermediate = this.canUseWorkingSet && reductionFactor < MIN_REDUCTION_FACTOR / 4;
      yield* sweeper.initializeSweep(next);
    } else {
      if (!this.hasStarted && kernels.computeNorm(point.x) > 0) {
        next.x.set(point.x);
        yield* sweeper.initializeSweep(next);
      }
      yield* sweeper.sweep(point, next);
    }
    yield;
    if (!(Number.isFinite(kernels.computeNorm(next.x)) && (yield* context.completeEvaluation(next)))) return undefined;
    this.hasStarted = true;
    const stepsize = sweeper.omega;
    const lipschitzEstimate =
      kernels.computeDistance(metric.d, next.v, point.v) / kernels.computeDistance(metric.inverse, next.x, point.x);
    this.point = next;
    this.next = point;
    return sweeper.updateOmega(point, next) > 0
      ? { point: next, stepsize, lipschitzEstimate, isIntermediate }
      : undefined;
  }
}

export function runProjectedSor(context: SolveContext, state: SolveState, inputs: ProjectedSorInputs): Steps {
  return new ProjectedSor(context, state, inputs).generateIterates();
}
