// Replaces the linear constraints by multipliers, so that the remaining set has a cheap projection.

import { loadMatrix } from "../../operators/load";
import { SaddleMatrix } from "../../operators/saddle";
import { allocateFloat64 } from "../../runtime/arrays";
import {
  buildConstraintMatrix,
  buildKktForm,
  gatherMultipliers,
  getConstraintIndices,
  type KktForm,
} from "../../sets/kkt-form";
import { createFormulation, type Formulation } from "../formulation";
import { scaleConstraints } from "../scaling/constraints";
import type { Reduction } from "./reduction";

/** One multiplier per row, in the order of `layout.linearConstraints`. */
export interface RowMultipliers {
  /** For the rows that the user wrote. */
  userRows: Float64Array;
  /** For the rows that a set, a penalty or another reduction added. */
  internalRows: Float64Array;
}

export const kktReduction: Reduction<Formulation, RowMultipliers> = {
  *apply(problem) {
    const { n, callback, layout } = problem;
    const matrix = callback ? undefined : problem.matrix;
    const kktForm = buildKktForm(layout);
    const constraintMatrix = yield* loadMatrix(buildConstraintMatrix(layout, kktForm), problem.backend);
    const scales = allocateFloat64(kktForm.layout.lower.length);
    if (matrix && layout.data.length === n && !problem.equilibratedOffset) scales.set(problem.scales);
    else scales.fill(1);
    yield* scaleConstraints(matrix, constraintMatrix, scales, layout.blocks);
    const jacobian = matrix && new SaddleMatrix(matrix, constraintMatrix);
    return createFormulation(kktForm.layout, scales, jacobian, kktForm, new SaddleMatrix(undefined, constraintMatrix));
  },

  invert({ layout }, { kktForm }, solution) {
    const gatherRows = (isInternal: boolean): Float64Array =>
      gatherMultipliers(kktForm as KktForm, solution, getConstraintIndices(layout, isInternal));
    return { userRows: gatherRows(false), internalRows: gatherRows(true) };
  },
};
