import type { Settings } from "../input/options";
import type { LinearOperator } from "../operators/linear-operator";
import type { SolveContext } from "../problem/solve-context";
import type { SolverCache } from "../problem/solver-cache";
import type { Task } from "../runtime/task";
import type { Breakdown, Proposal, SolveState } from "../termination/state";
import type { MethodName, Result } from "../types";

/**
 * A method's proposals. A yield of undefined is only a suspension point; the generator returns when it is exhausted.
 */
// biome-ignore lint/suspicious/noConfusingVoidType: a method forwards the yields of a `Task`, which are void
export type Steps<End = Breakdown | undefined> = Generator<Proposal | void, End, void>;

/** What the paper's methods read of a problem, besides F and K. */
export interface NamedMethodInputs {
  /** The matrix of the whole operator, or undefined for a callback. */
  jacobian: LinearOperator | undefined;
  modulus: number | undefined;
  lipschitz: number | undefined;
  hasPenalty: boolean;
}

/** One of the paper's methods, with validated settings. */
export interface NamedMethod {
  name: MethodName;
  /** Throws if `inputs` lacks a constant that the method requires. The steps start from `state.current`. */
  createSteps(context: SolveContext, state: SolveState, inputs: NamedMethodInputs): Steps;
}

/** The driver's entry point, for methods that solve subproblems. */
export type SolverRunner = (cache: SolverCache, settings: Settings, startTimeMs: number) => Task<Result>;
