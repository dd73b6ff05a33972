// Lifts F(x) = (UᵀU + D)x + q to the variables (x, w), with the operator (Dx + q, w) and the constraint Ux − w = 0. The
// product UᵀUx has a rounding error of about ε·|U|ᵀ|U||x|, whereas the lifted problem's is only ε·|U|ᵀ|w|.

import { assembleMatrix } from "../../input/matrix";
import type { LowRankFactors, MatrixOperator } from "../../operators/linear-operator";
import { allocateFloat64 } from "../../runtime/arrays";
import { COMPLETED_TASK, runSync, type Task } from "../../runtime/task";
import { loadProblem } from "../load-problem";
import type { PreparedProblem } from "../prepared-problem";
import type { Reduction } from "./reduction";

export function canLiftProblem({ matrix, callback, designMatrix, layout }: PreparedProblem): boolean {
  if (!matrix?.lowRank || callback || designMatrix || layout.callbacks.length > 0) return false;
  return matrix.semidefinite === true && matrix.lowRank.left === matrix.lowRank.right;
}

function padVector(values: Float64Array, length: number, padding: number): Float64Array {
  const padded = allocateFloat64(length).fill(padding);
  padded.set(values);
  return padded;
}

/** w follows the variables of `problem`, and the multipliers of Ux − w = 0 follow its multipliers. */
function* liftProblem(problem: PreparedProblem): Task<PreparedProblem> {
  const { input, layout, n } = problem;
  const { left: factor, diagonal } = (problem.matrix as MatrixOperator).lowRank as LowRankFactors;
  const auxiliaryStart = layout.data.length;
  const size = auxiliaryStart + factor.rowCount;
  const matrix = assembleMatrix({ name: "lowRank", rowCount: size, columnCount: size, form: "sparse" }, (addEntry) => {
    for (let j = 0; j < n; j++) if (diagonal[j] !== 0) addEntry(j, j, diagonal[j]);
    for (let j = auxiliaryStart; j < size; j++) addEntry(j, j, 1);
  });
  const q = padVector(problem.q as Float64Array, size, 0);
  const lifted = yield* loadProblem(
    { ...input, n: size, matrix, q, set: undefined, modulus: undefined, penalties: [], convex: true },
    problem.backend.choice,
  );
  const factorSource = assembleMatrix(
    { name: "lowRank: factor", rowCount: factor.rowCount, columnCount: n, form: "sparse" },
    (addEntry) => runSync(factor.visitEntries?.(addEntry) ?? COMPLETED_TASK),
  );
  // The penalties apply to the first n variables only, so they are attached after the layout of `lifted` is built.
  const liftedLayout = {
    ...layout,
    lower: padVector(layout.lower, size, -Infinity),
    upper: padVector(layout.upper, size, Infinity),
    data: padVector(layout.data, size, 0),
    linearConstraints: [
      ...layout.linearConstraints,
      { start: 0, matrix: factorSource, lower: 0, upper: 0, auxiliaryStart, isInternal: true },
    ],
  };
  return { ...lifted, input: { ...lifted.input, penalties: input.penalties }, layout: liftedLayout };
}

/** Drops w and the multipliers of Ux − w = 0. */
function extractSolution({ layout }: PreparedProblem, lifted: PreparedProblem, solution: Float64Array): Float64Array {
  const primalCount = layout.data.length;
  const rank = lifted.n - primalCount;
  const extracted = solution.slice(0, solution.length - 2 * rank);
  extracted.set(solution.subarray(lifted.n, solution.length - rank), primalCount);
  return extracted;
}

export const lowRankLifting: Reduction<PreparedProblem, Float64Array> = { apply: liftProblem, invert: extractSolution };
