// A `SolveContext` with access to the problem and its cache, for the layers that choose algorithms and judge their results.

import { FaceSolver } from "../kkt/face-solver";
import type { MatrixOperator } from "../operators/linear-operator";
import type { Formulation } from "./formulation";
import type { PreparedProblem } from "./prepared-problem";
import { SolveContext } from "./solve-context";
import type { SolverCache } from "./solver-cache";
import { describeStructure, type Structure } from "./structure";

export class ProblemContext extends SolveContext {
  readonly problem: PreparedProblem;
  readonly structure: Structure;
  /** Whether the user's `jacobian` disagreed with finite differences of F in this solve. */
  hasJacobianMismatch = false;

  constructor(
    readonly cache: SolverCache,
    readonly formulation: Formulation,
  ) {
    super(cache.problem, formulation);
    this.problem = cache.problem;
    this.structure = describeStructure(this.problem, formulation);
    if (formulation.faceSolver) formulation.faceSolver.flopCount = 0;
  }

  override get flopCount(): number {
    return super.flopCount + (this.formulation.faceSolver?.flopCount ?? 0);
  }

  /** The linear system solver for an affine F, created on first use. */
  get faceSolver(): FaceSolver {
    const { formulation } = this;
    const { jacobian, scales, layout } = formulation;
    formulation.faceSolver ??= new FaceSolver(this.backend, jacobian as MatrixOperator, scales, layout.blocks);
    return formulation.faceSolver;
  }

  [Symbol.dispose](): void {
    this.workspace.release();
  }
}
