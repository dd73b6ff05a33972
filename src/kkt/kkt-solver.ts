// The interface of the dense, sparse and Schur complement factorisations, and the conventions that they share.

import type { Task } from "../runtime/task";
import type { BorderedSystem } from "./face";

/** A factorisation method for a `BorderedSystem`, with its most recent factors. Costs are multiply-add counts. */
export interface KktSolver {
  /** The cost of one `solve` with the current factors. */
  readonly solveCost: number;
  /** The cost of `factorize` with `freeCount` free unknowns; Infinity if the factors would be too large. */
  estimateCost(freeCount: number): number;
  /** `staticRegularization` is added to the scaled diagonal. Returns whether the factorisation succeeded. */
  factorize(system: BorderedSystem, staticRegularization: number): Task<boolean>;
  /**
   * Updates the factors after a change of `system.fixed` alone. Returns the cost, or 0 if they were not updated. If
   * this method is defined, the factors cover only the free unknowns, and can precondition a nearby face.
   */
  updateFactors?(system: BorderedSystem): Task<number>;
  /** x ← the solution for right-hand side x, which must be 0 at fixed unknowns. */
  solve(x: Float64Array): void;
  release(): void;
}

/**
 * Scaled pivot for a border unknown that may be eliminated before its block's variables, where its pivot would be 0.
 * This occurs in a sparse ordering, and for the second player's simplex in a Cholesky factorisation. A smaller value
 * would lose more digits; iterative refinement removes the perturbation.
 */
export const LEADING_BORDER_PIVOT = 1e-4;

export function negateTail(first: number, x: Float64Array): void {
  for (let i = first; i < x.length; i++) x[i] = -x[i];
}
