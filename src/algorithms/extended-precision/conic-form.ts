// Converts a layout and its penalties to the constraints of the interior point method.

import { type SparseSource, toCanonicalCsr } from "../../input/matrix";
import type { PenaltyData } from "../../input/penalty";
import { getEntry } from "../../input/vector";
import type { SparseRow } from "../../linalg/double-double-ldl";
import { createRange } from "../../operators/linear-operator";
import type { Block } from "../../runtime/kernels";
import { buildConstraintMatrix, buildKktForm } from "../../sets/kkt-form";
import type { Layout, Shape } from "../../sets/layout";
import { ConeConstraint } from "./cone-constraint";
import type { Constraint } from "./constraint";
import { LinearConstraint } from "./linear-constraint";

/** Row i of a row-major matrix. */
export const getSparseRow = ({ starts, indices, values }: SparseSource, i: number): SparseRow => ({
  indices: (indices as Int32Array).subarray(starts[i], starts[i + 1]),
  values: (values as Float64Array).subarray(starts[i], starts[i + 1]),
});

type MultiplierGetter = (constraint: LinearConstraint) => number;

export class ConicForm {
  readonly constraints: Constraint[] = [];
  /** The constraints that are equations. */
  readonly equations: LinearConstraint[] = [];
  /** The layout's variables, followed by one for each variable of an ℓ₁ ball. */
  variableCount: number;
  /** Whether a hard constraint without variables is violated. */
  isEmpty = false;
  /** For each multiplier of the KKT form, a function that reads it from the constraints. */
  private readonly multiplierReaders: ((getMultiplier: MultiplierGetter) => number)[] = [];

  /** Adds the constraints that couple variables. Projection callbacks are omitted. `rhs` replaces that of the KKT form. */
  constructor(
    private readonly layout: Layout,
    rhs?: Float64Array,
  ) {
    this.variableCount = layout.lower.length;
    if (layout.linearConstraints.length > 0) this.addLinearConstraints(rhs);
    for (const block of layout.blocks) this.addBlock(block);
  }

  get multipliers(): Float64Array {
    return Float64Array.from(this.multiplierReaders, (readMultiplier) =>
      readMultiplier(({ activeMultiplier }) => activeMultiplier),
    );
  }

  /** Moves x onto the active bounds and cones, and returns the multipliers. See `LinearConstraint.roundToFace`. */
  roundToFace(x: Float64Array): Float64Array {
    const multipliers = Float64Array.from(this.multiplierReaders, (readMultiplier) =>
      readMultiplier((constraint) => constraint.roundToFace(x)),
    );
    for (const constraint of this.constraints)
      if (constraint instanceof LinearConstraint) constraint.roundToFace(x);
      else if (constraint instanceof ConeConstraint) constraint.roundToBoundary(x);
    return multipliers;
  }

  /** Adds sign·(gᵀx − bound) ≤ 0, unless `bound` is infinite or `weight` is 0. */
  private addRow(g: SparseRow, sign: number, bound: number, weight: number | "equation"): LinearConstraint | undefined {
    if (!Number.isFinite(bound) || weight === 0) return undefined;
    const values = Array.from(g.values, (value) => sign * value);
    const constraint = new LinearConstraint(g.indices, values, sign * bound, weight);
    this.constraints.push(constraint);
    if (weight === "equation") this.equations.push(constraint);
    return constraint;
  }

  private addLinearConstraints(rhs: Float64Array | undefined): void {
    const kktForm = buildKktForm(this.layout);
    const matrix = toCanonicalCsr(buildConstraintMatrix(this.layout, kktForm));
    const [minMultipliers, maxMultipliers] = [kktForm.layout.lower, kktForm.layout.upper].map((bounds) =>
      bounds.subarray(this.layout.lower.length),
    );
    for (const [k, bound] of (rhs ?? kktForm.rhs).entries()) {
      const [row, min, max] = [getSparseRow(matrix, k), minMultipliers[k], maxMultipliers[k]];
      if (row.indices.length === 0) {
        const multiplier = bound < 0 ? max : bound > 0 ? min : 0;
        this.isEmpty ||= !Number.isFinite(multiplier);
        this.multiplierReaders.push(() => multiplier);
        continue;
      }
      const [upperSide, lowerSide] =
        min === -Infinity && max === Infinity
          ? [this.addRow(row, 1, bound, "equation")]
          : [this.addRow(row, 1, bound, max), this.addRow(row, -1, bound, -min)];
      this.multiplierReaders.push(
        (getMultiplier) => (upperSide ? getMultiplier(upperSide) : 0) - (lowerSide ? getMultiplier(lowerSide) : 0),
      );
    }
  }

  private addBlock(block: Block<Shape>): void {
    const { shape, start, end, parameter } = block;
    const { data } = this.layout;
    const [indices, ones] = [createRange(start, end), new Float64Array(end - start).fill(1)];
    if (shape.secondOrder) this.constraints.push(new ConeConstraint(block, data));
    else if (shape.isHalfspace) {
      const support = indices.filter((j) => data[j] !== 0);
      this.addRow({ indices: support, values: Array.from(support, (j) => data[j]) }, 1, parameter, Infinity);
    } else if (shape.isSimplex) {
      this.addRow({ indices, values: ones }, 1, parameter, "equation");
      for (const j of indices) this.addRow({ indices: [j], values: [1] }, -1, 0, Infinity);
    } else {
      // An ℓ₁ ball is |x − center| ≤ u and Σu ≤ radius.
      const magnitudeIndices = createRange(this.variableCount, this.variableCount + indices.length);
      this.variableCount += indices.length;
      this.addRow({ indices: magnitudeIndices, values: ones }, 1, parameter, Infinity);
      for (const [k, j] of indices.entries())
        for (const sign of [1, -1])
          this.addRow({ indices: [j, magnitudeIndices[k]], values: [1, -sign] }, sign, data[j], Infinity);
    }
  }

  /** Adds the bounds of variable j, and its terms of the penalties that have no matrix. */
  addVariable(j: number, penalties: readonly PenaltyData[]): void {
    const row = { indices: [j], values: [1] };
    this.addRow(row, 1, this.layout.upper[j], Infinity);
    this.addRow(row, -1, this.layout.lower[j], Infinity);
    for (const { matrix, lower, upper, weight } of penalties) {
      if (matrix) continue;
      this.addRow(row, 1, getEntry(upper, j), getEntry(weight, j));
      this.addRow(row, -1, getEntry(lower, j), getEntry(weight, j));
    }
  }
}
