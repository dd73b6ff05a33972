import type { Task } from "../../runtime/task";
import type { PreparedProblem } from "../prepared-problem";

/** Replaces a problem by an equivalent one, and maps that problem's solution back. */
export interface Reduction<Reduced, Solution> {
  apply(problem: PreparedProblem): Task<Reduced>;
  /** `solution` holds the variables of `reduced`, followed by its multipliers. */
  invert(problem: PreparedProblem, reduced: Reduced, solution: Float64Array): Solution;
}
