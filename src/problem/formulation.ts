// The problem in the form that methods solve: linear constraints are replaced by multipliers.

import type { FaceSolver } from "../kkt/face-solver";
import type { ActiveSet } from "../linalg/active-set";
import type { MatrixOperator } from "../operators/linear-operator";
import type { SaddleMatrix } from "../operators/saddle";
import { copyVector } from "../runtime/arrays";
import type { KktForm } from "../sets/kkt-form";
import type { Layout } from "../sets/layout";
import type { Components } from "./components";
import type { PreparedProblem } from "./prepared-problem";

export interface Formulation {
  layout: Layout;
  /** The methods' scale factors of all variables, including multipliers. See scaling/index.ts. */
  scales: Float64Array;
  /** The convergence test's scale factors. */
  testScales: Float64Array;
  /** The scale factors from equilibration, and the q from which they were derived, if they depend on it. */
  unbalancedScales: Float64Array;
  equilibratedOffset?: Float64Array;
  /** The matrix of the whole operator, including constraints, if F is affine. */
  jacobian: MatrixOperator | undefined;
  kktForm?: KktForm;
  /** The multipliers' contribution to the operator: [0 Gᵀ; −G 0]. */
  constraintOperator?: SaddleMatrix;
  /** Caches the last factorisation, which the next solve can often reuse. */
  faceSolver?: FaceSolver;
  /** The active constraints of the last solve, with their factors. */
  activeSet?: ActiveSet;
  /** Computed on first use. */
  components?: Components;
}

export function createFormulation(
  layout: Layout,
  scales: Float64Array,
  jacobian: MatrixOperator | undefined,
  kktForm?: KktForm,
  constraintOperator?: SaddleMatrix,
): Formulation {
  return {
    layout,
    scales: copyVector(scales),
    testScales: scales,
    unbalancedScales: scales,
    equilibratedOffset: undefined,
    jacobian,
    kktForm,
    constraintOperator,
    faceSolver: undefined,
    activeSet: undefined,
    components: undefined,
  };
}

export function createPrimalFormulation(problem: PreparedProblem, layout = problem.layout): Formulation {
  const formulation = createFormulation(layout, problem.scales, problem.callback ? undefined : problem.matrix);
  formulation.equilibratedOffset = problem.equilibratedOffset;
  return formulation;
}

/** out ← F(0): q, followed by the constraints' right-hand sides. */
export function fillOffset({ kktForm }: Formulation, q: Float64Array | undefined, out: Float64Array): Float64Array {
  if (q) out.set(q);
  if (kktForm) out.set(kktForm.rhs, kktForm.layout.data.length);
  return out;
}

export function releaseFormulation({ faceSolver, activeSet, constraintOperator }: Formulation): void {
  faceSolver?.release();
  activeSet?.release();
  constraintOperator?.release();
}
