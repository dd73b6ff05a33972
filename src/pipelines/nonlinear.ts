// A callback, or a semilinear operator.

import { JosephyNewton } from "../algorithms/josephy-newton";
import { NewtonSubproblem } from "../algorithms/josephy-newton/subproblem";
import type { Steps } from "../algorithms/method";
import { SemilinearNewton } from "../algorithms/semilinear";
import { computeRequiredReduction } from "../algorithms/stage";
import { runSubgradient } from "../algorithms/subgradient";
import { CallbackJacobian } from "../jacobians/callback-jacobian";
import { ChainRuleJacobian } from "../jacobians/chain-rule";
import type { MatrixOperator } from "../operators/linear-operator";
import type { DirectStage, SetupStep } from "./scheduler";
import { bindProjectionSteps, type Solve } from "./stages";

/** A start often lies on a kink or a pole, so the user's Jacobian is checked only after this many evaluations. */
const JACOBIAN_CHECK_EVALUATIONS = 4;
/** Josephy-Newton takes about this many evaluations, besides those of two Jacobians. */
const JOSEPHY_EVALUATIONS = 30;

function createJacobianCheck({ context, state }: Solve, jacobian: CallbackJacobian): SetupStep {
  return {
    isDue: () => context.flopCount >= JACOBIAN_CHECK_EVALUATIONS * context.flopsPerIteration,
    run: () => jacobian.checkUserJacobian(state.current),
  };
}

/** It is due at a small fraction of its cost, since steps seldom solve contact problems, unless they are about to finish. */
function bindSemilinearNewton({ context, state, scheduler }: Solve): DirectStage {
  const cost = (3 + context.primalCount / 32) * context.flopsPerIteration;
  let newton: SemilinearNewton | undefined;
  return {
    name: "semilinear Newton",
    isRepeatable: true,
    estimateCost: () => cost,
    isDue: () =>
      cost <= context.flopCount &&
      !(scheduler.convergenceRate.predictReduction(8 * cost) <= computeRequiredReduction(state)),
    createSteps() {
      newton ??= new SemilinearNewton(
        context,
        state,
        context.problem.matrix as MatrixOperator,
        new ChainRuleJacobian(context),
      );
      return newton.generateIterates();
    },
  };
}

function bindJosephyNewton({ context, state, runSolver }: Solve, jacobian: CallbackJacobian): DirectStage {
  const { problem, formulation } = context;
  let newton: JosephyNewton | undefined;
  return {
    name: "Josephy-Newton",
    isRepeatable: true,
    estimateCost: () => (JOSEPHY_EVALUATIONS + 2 * jacobian.evaluationCount) * context.flopsPerIteration,
    createSteps() {
      newton ??= new JosephyNewton(
        context,
        state,
        jacobian,
        new NewtonSubproblem(context, problem.input, formulation.constraintOperator, runSolver),
      );
      return newton.generateIterates();
    },
  };
}

/**
 * Projection steps run until they have cost as much as a Newton method, which needs a built-in set. Subgradient steps are the
 * last resort, for an F with jumps.
 */
export function runNonlinearPipeline(solve: Solve): Steps {
  const { context, state, scheduler } = solve;
  const { hasJacobian, isSemilinear, isBuiltIn, constraintCount } = context.structure;
  const jacobian = new CallbackJacobian(context);
  return scheduler.iterate({
    setup: hasJacobian && createJacobianCheck(solve, jacobian),
    iterative: [bindProjectionSteps(solve), { name: "subgradient", createSteps: () => runSubgradient(context, state) }],
    direct: [
      isBuiltIn && isSemilinear && constraintCount === 0 && bindSemilinearNewton(solve),
      isBuiltIn && bindJosephyNewton(solve, jacobian),
    ],
  });
}
