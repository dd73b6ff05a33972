import type { ChainRuleJacobian } from "../../jacobians/chain-rule";
import type { JacobianProvider } from "../../jacobians/provider";
import { FaceSolver } from "../../kkt/face-solver";
import type { ExplicitMatrix } from "../../operators/explicit-matrix";
import type { MatrixOperator } from "../../operators/linear-operator";
import { equilibrate } from "../../problem/scaling/equilibrate";
import type { Iterate, SolveContext } from "../../problem/solve-context";
import { allocateFloat64 } from "../../runtime/arrays";
import type { Task } from "../../runtime/task";
import type { SolveState } from "../../termination/state";
import type { Steps } from "../method";
import type { Derivative } from "../proximal-newton";
import { ProximalNewton } from "../proximal-newton";

// The proximal Newton stage for F(x) = φ(Ax + q), such as Coulomb's law, with a new Jacobian at every step.

class SemilinearDerivative implements Derivative {
  matrix!: MatrixOperator;
  system!: FaceSolver;
  readonly isSymmetric = false;
  readonly isExplicit = false;

  constructor(
    private readonly context: SolveContext,
    private readonly jacobianProvider: JacobianProvider<ExplicitMatrix>,
    readonly scales: Float64Array,
  ) {}

  *linearizeAt(point: Iterate): Task<boolean> {
    const { backend, layout } = this.context;
    const jacobian = yield* this.jacobianProvider.linearize(point);
    if (!jacobian) return false;
    this.matrix = jacobian;
    this.system ??= new FaceSolver(backend, jacobian, this.scales, layout.blocks);
    this.system.reloadValues(jacobian.storage);
    yield* this.system.analyzeStructure();
    return true;
  }

  [Symbol.dispose](): void {
    this.context.addFlops(this.system?.flopCount ?? 0);
    this.system?.release();
    this.jacobianProvider.release();
  }
}

export class SemilinearNewton {
  /** Whether F has the form that the chain rule needs. It is tested on the first run. */
  private isApplicable: boolean | undefined;
  /** The scale factors that equilibrate A. */
  private readonly scales: Float64Array;

  constructor(
    private readonly context: SolveContext,
    private readonly state: SolveState,
    /** A. */
    private readonly matrix: MatrixOperator,
    private readonly chainRule: ChainRuleJacobian,
  ) {
    this.scales = allocateFloat64(context.size);
  }

  *generateIterates(): Steps {
    const { context, state, chainRule } = this;
    if (this.isApplicable === undefined) {
      this.isApplicable =
        (yield* chainRule.isApplicable(state.best, state.start.x)) && (yield* chainRule.findPattern(state.best.x));
      if (!this.isApplicable) return;
      yield* equilibrate(this.matrix, context.offset, this.scales);
      context.updateMetric(1, this.scales);
      yield { restart: state.best };
    }
    if (!this.isApplicable) return;
    using derivative = new SemilinearDerivative(context, chainRule, this.scales);
    return yield* new ProximalNewton(context, state, derivative).generateSteps(Infinity, true);
  }
}
