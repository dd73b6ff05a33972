// The Jacobian of a callback for sensitivity analysis, where no later iteration corrects its errors: the user's
// `jacobian` if it matches directional derivatives of F, or else extrapolated differences with error estimates.

import { forEachEntry, type MatrixSource } from "../input/matrix";
import type { ProblemContext } from "../problem/problem-context";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { type AssembledJacobian, loadJacobian } from "./callback-jacobian";
import { ExtrapolatedDifferences } from "./extrapolated-differences";
import { assembleColumns, MAX_FINITE_DIFFERENCE_SIZE, MAX_NONZEROS, type SparseColumn } from "./forward-differences";
import type { JacobianProvider } from "./provider";
import { evaluateUserJacobian } from "./user-jacobian";

/** J·d may differ from the derivative along d by this fraction of |J||d|, besides the derivative's uncertainty. */
const MAX_RELATIVE_MISMATCH = 1e-6;

/** A relative direction tests the columns of small variables, and a uniform one those of variables at 0. */
function* matchesDirectionalDerivatives(differences: ExtrapolatedDifferences, jacobian: MatrixSource): Task<boolean> {
  const n = jacobian.rowCount;
  for (const isRelative of [false, true]) {
    const direction = differences.createDirection(isRelative);
    const derivative = yield* differences.computeDirectionalDerivative(direction);
    if (!derivative) return false;
    const [products, magnitudes] = [allocateFloat64(n), allocateFloat64(n)];
    forEachEntry(jacobian, (i, j, value) => {
      products[i] += value * direction[j];
      magnitudes[i] += Math.abs(value * direction[j]);
    });
    for (let i = 0; i < n; i++) {
      const { value = 0, uncertainty = Infinity } = derivative.get(i) ?? {};
      // Rounding may absorb a relative step of small variables entirely, but not a uniform step.
      const allowance = uncertainty < Infinity || isRelative ? uncertainty : differences.roundingErrors[i];
      if (Math.abs(products[i] - value) > MAX_RELATIVE_MISMATCH * magnitudes[i] + 10 * allowance) return false;
    }
  }
  return true;
}

export class VerifiedJacobian implements JacobianProvider {
  /** Whether the user's `jacobian` disagreed with F in the last call of `linearize`. */
  hasMismatch = false;
  /** Signed estimates of the errors of the last Jacobian's entries, if it came from differences. */
  errors: MatrixSource | undefined;
  private jacobian: AssembledJacobian | undefined;

  constructor(private readonly context: ProblemContext) {}

  private *assembleDifferences(differences: ExtrapolatedDifferences): Task<MatrixSource | undefined> {
    const [columns, errorColumns]: SparseColumn[][] = [[], []];
    let nonzeroCount = 0;
    yield* differences.prepareBlocks();
    for (let j = 0; j < this.context.problem.n; j++) {
      const column = yield* differences.computeColumn(j);
      nonzeroCount += column?.size ?? 0;
      if (!column || nonzeroCount > MAX_NONZEROS) return undefined;
      const rowIndices = new Int32Array(column.keys());
      columns.push({ rowIndices, derivatives: Float64Array.from(column.values(), ({ value }) => value) });
      errorColumns.push({ rowIndices, derivatives: Float64Array.from(column.values(), ({ error }) => error) });
      yield;
    }
    this.errors = assembleColumns(errorColumns, nonzeroCount);
    return assembleColumns(columns, nonzeroCount);
  }

  *linearize(point: Iterate): Task<AssembledJacobian | undefined> {
    const { context } = this;
    const { input, n, backend } = context.problem;
    this.release();
    const differences = yield* ExtrapolatedDifferences.create(context, point);
    let source = input.jacobian && evaluateUserJacobian(context, point.x);
    this.hasMismatch = source !== undefined && !(yield* matchesDirectionalDerivatives(differences, source));
    if (!source || this.hasMismatch)
      source = n <= MAX_FINITE_DIFFERENCE_SIZE ? yield* this.assembleDifferences(differences) : undefined;
    this.jacobian = source && (yield* loadJacobian(source, backend));
    return this.jacobian;
  }

  release(): void {
    this.jacobian?.release();
    this.jacobian = this.errors = undefined;
  }
}
