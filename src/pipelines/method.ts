import type { SolverRunner, Steps } from "../algorithms/method";
import type { ProblemContext } from "../problem/problem-context";
import type { SolveState } from "../termination/state";
import type { MethodName } from "../types";

/**
 * A method with validated settings. It proposes iterates; time limits, termination and status belong to the monitor.
 */
export interface Method {
  name: MethodName;
  /** An adaptive method uses multipliers on a polyhedron, and its best iterate is returned instead of its last. */
  isAdaptive: boolean;
  /** Throws if the problem lacks a constant that the method requires. The steps start from `state.current`. */
  createSteps(context: ProblemContext, state: SolveState, runSolver: SolverRunner): Steps;
}
