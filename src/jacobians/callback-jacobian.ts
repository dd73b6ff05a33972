// The Jacobian of a callback during a solve: the user's `jacobian` unless it fails its check, or else forward
// differences.

import type { MatrixSource } from "../input/matrix";
import type { MatrixOperator } from "../operators/linear-operator";
import { loadSquareMatrix } from "../operators/load";
import type { ProblemContext } from "../problem/problem-context";
import type { Iterate } from "../problem/solve-context";
import type { Backend } from "../runtime/backend";
import type { Task } from "../runtime/task";
import { type DifferenceSteps, ForwardDifferences, MAX_FINITE_DIFFERENCE_SIZE } from "./forward-differences";
import type { JacobianProvider } from "./provider";
import { evaluateUserJacobian, matchesFiniteDifference } from "./user-jacobian";

/** A loaded matrix, with the entries that it was loaded from. */
export interface AssembledJacobian extends MatrixOperator {
  readonly source: MatrixSource;
}

export function* loadJacobian(source: MatrixSource, backend: Backend): Task<AssembledJacobian> {
  return Object.assign(yield* loadSquareMatrix(source, backend, false), { source });
}

export class CallbackJacobian implements JacobianProvider<AssembledJacobian> {
  private differences: ForwardDifferences | undefined;
  private jacobian: AssembledJacobian | undefined;

  constructor(private readonly context: ProblemContext) {}

  /** A `jacobian` that failed its check is used only if finite differences are disabled. */
  get usesUserJacobian(): boolean {
    const { input, n } = this.context.problem;
    return input.jacobian !== undefined && !(this.context.hasJacobianMismatch && n <= MAX_FINITE_DIFFERENCE_SIZE);
  }

  /** The number of evaluations of F that `linearize` needs; Infinity if no Jacobian is available. */
  get evaluationCount(): number {
    const { n } = this.context.problem;
    return this.usesUserJacobian ? 0 : n <= MAX_FINITE_DIFFERENCE_SIZE ? n : Infinity;
  }

  /** Sets `context.hasJacobianMismatch` from one directional difference at `point`. */
  *checkUserJacobian(point: Iterate): Task {
    const source = evaluateUserJacobian(this.context, point.x);
    this.context.hasJacobianMismatch =
      source !== undefined && !(yield* matchesFiniteDifference(this.context, point, source));
  }

  *linearize(point: Iterate, steps?: DifferenceSteps): Task<AssembledJacobian | undefined> {
    const { context } = this;
    this.release();
    let source = this.usesUserJacobian ? evaluateUserJacobian(context, point.x) : undefined;
    if (!source && context.problem.n <= MAX_FINITE_DIFFERENCE_SIZE) {
      this.differences ??= new ForwardDifferences(context);
      source = yield* this.differences.computeJacobian(point, steps);
    }
    this.jacobian = source && (yield* loadJacobian(source, context.problem.backend));
    return this.jacobian;
  }

  release(): void {
    this.jacobian?.release();
    this.jacobian = undefined;
  }
}
