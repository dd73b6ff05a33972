import type { LinearOperator } from "../operators/linear-operator";
import type { Iterate } from "../problem/solve-context";
import type { Task } from "../runtime/task";

/** A source of Jacobians of a nonlinear F, with respect to the user's variables. */
export interface JacobianProvider<Jacobian extends LinearOperator = LinearOperator> {
  /**
   * The Jacobian at `point`, or undefined if it is not finite or too large to store. The provider owns the result,
   * which is valid until the next call of `linearize` or `release`.
   */
  linearize(point: Iterate): Task<Jacobian | undefined>;
  /** Frees the last Jacobian. The provider remains usable. */
  release(): void;
}
