// The KKT form has one multiplier per finite side of each linear constraint: y ≥ 0 for Gx ≤ b, y ≤ 0 for Gx ≥ b, and y
// free for an equality. The problem on the polyhedron is equivalent to the one with operator (F(x) + Gᵀy, b − Gx) on a
// set without linear constraints, which is monotone if F is. The multiplier of a soft constraint is also bounded by its
// weight.

import { assembleMatrix, forEachEntry, type MatrixSource } from "../input/matrix";
import { getEntry } from "../input/vector";
import type { EntryVisitor } from "../operators/linear-operator";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { Layout, LinearConstraints } from "./layout";

export interface KktForm {
  /** The set for (x, y). */
  layout: Layout;
  /** For each multiplier: its right-hand side b, and in `rowIndices` the index of its constraint. */
  rhs: Float64Array;
  rowIndices: Int32Array;
  constraintCount: number;
  /** `rhs` before `zeroNegligibleBounds`, if that may have modified it. */
  exactRhs: Float64Array | undefined;
  /** Bounds on the rounding error of each `rhs` entry. Defined only if fixed variables were eliminated. */
  roundingErrors: Float64Array | undefined;
}

/** Visits the nonzero coefficients of all `blocks`, with rows numbered consecutively across blocks. */
export function forEachCoefficient(blocks: readonly LinearConstraints[], visit: EntryVisitor): void {
  let rowOffset = 0;
  for (const { matrix, start, auxiliaryStart } of blocks) {
    forEachEntry(matrix, (i, j, value) => visit(rowOffset + i, start + j, value));
    for (let i = 0; auxiliaryStart !== undefined && i < matrix.rowCount; i++)
      visit(rowOffset + i, auxiliaryStart + i, -1);
    rowOffset += matrix.rowCount;
  }
}

const hasFixedVariables = ({ lower, upper }: Layout): boolean => lower.some((bound, j) => bound === upper[j]);

/**
 * Moves the terms of fixed variables into `rhs`, where they cannot inflate the residual scale and mask a violation.
 * Returns the rounding error bounds.
 */
function eliminateFixedVariables(
  { linearConstraints, lower, upper }: Layout,
  { rhs, rowIndices, constraintCount }: KktForm,
): Float64Array {
  const [sums, magnitudes] = [allocateFloat64(constraintCount), allocateFloat64(constraintCount)];
  forEachCoefficient(linearConstraints, (i, j, value) => {
    if (lower[j] !== upper[j]) return;
    sums[i] += value * lower[j];
    magnitudes[i] += Math.abs(value * lower[j]);
  });
  const roundingErrors = rhs.map((_, k) => 4 * Number.EPSILON * magnitudes[rowIndices[k]]);
  for (let k = 0; k < rhs.length; k++) {
    rhs[k] -= sums[rowIndices[k]];
    if (Math.abs(rhs[k]) <= roundingErrors[k]) rhs[k] = 0;
  }
  return roundingErrors;
}

export function buildKktForm(layout: Layout): KktForm {
  const n = layout.lower.length;
  const maxMultipliers = 2 * layout.linearConstraints.reduce((count, { matrix }) => count + matrix.rowCount, 0);
  const [lowerBounds, upperBounds, rhsBuffer, rowIndexBuffer] = [
    allocateFloat64(n + maxMultipliers),
    allocateFloat64(n + maxMultipliers),
    allocateFloat64(maxMultipliers),
    allocateInt32(maxMultipliers),
  ];
  lowerBounds.set(layout.lower);
  upperBounds.set(layout.upper);
  let [multiplierCount, constraintCount] = [0, 0];
  const addMultiplier = (bound: number, minMultiplier: number, maxMultiplier: number): void => {
    if (!Number.isFinite(bound) || minMultiplier === maxMultiplier) return;
    lowerBounds[n + multiplierCount] = minMultiplier;
    upperBounds[n + multiplierCount] = maxMultiplier;
    rhsBuffer[multiplierCount] = bound;
    rowIndexBuffer[multiplierCount++] = constraintCount;
  };
  for (const constraints of layout.linearConstraints)
    for (let i = 0; i < constraints.matrix.rowCount; i++, constraintCount++) {
      const lowerValue = getEntry(constraints.lower, i);
      const upperValue = getEntry(constraints.upper, i);
      const minMultiplier = constraints.weights ? 0 - getEntry(constraints.weights[0], i) : -Infinity;
      addMultiplier(
        upperValue,
        lowerValue === upperValue ? minMultiplier : 0,
        constraints.weights ? getEntry(constraints.weights[1], i) : Infinity,
      );
      if (lowerValue < upperValue) addMultiplier(lowerValue, minMultiplier, 0);
    }
  const [rhs, rowIndices] = [rhsBuffer.subarray(0, multiplierCount), rowIndexBuffer.subarray(0, multiplierCount)];
  const primalDualLayout = {
    ...layout,
    lower: lowerBounds.subarray(0, n + multiplierCount),
    upper: upperBounds.subarray(0, n + multiplierCount),
    linearConstraints: [],
  };
  const kktForm: KktForm = {
    layout: primalDualLayout,
    rhs,
    rowIndices,
    constraintCount,
    exactRhs: undefined,
    roundingErrors: undefined,
  };
  if (hasFixedVariables(layout)) kktForm.roundingErrors = eliminateFixedVariables(layout, kktForm);
  return kktForm;
}

function isIdentityPermutation(indices: Int32Array): boolean {
  for (let k = 0; k < indices.length; k++) if (indices[k] !== k) return false;
  return true;
}

/** Builds the row-major matrix G, with one row per multiplier and without the entries of fixed variables. */
export function buildConstraintMatrix(
  { linearConstraints: constraintBlocks, data, lower, upper }: Layout,
  { rowIndices, constraintCount, roundingErrors }: KktForm,
): MatrixSource {
  const columnCount = data.length;
  const [{ matrix: firstMatrix }] = constraintBlocks;
  const isSingleFullBlock =
    constraintBlocks.length === 1 && firstMatrix.columnCount === columnCount && !firstMatrix.isColumnMajor;
  if (
    isSingleFullBlock &&
    !roundingErrors &&
    rowIndices.length === constraintCount &&
    isIdentityPermutation(rowIndices)
  )
    return firstMatrix;
  const multiplierStarts = allocateInt32(constraintCount + 1);
  for (const row of rowIndices) multiplierStarts[row + 1]++;
  for (let row = 0; row < constraintCount; row++) multiplierStarts[row + 1] += multiplierStarts[row];
  const denseEntryCount = constraintBlocks.reduce(
    (count, { matrix }) => count + (matrix.form === "dense" ? matrix.rowCount * matrix.columnCount : 0),
    0,
  );
  const form = denseEntryCount > 0.75 * constraintCount * columnCount ? "dense" : "sparse";
  return assembleMatrix({ name: firstMatrix.name, rowCount: rowIndices.length, columnCount, form }, (addEntry) =>
    forEachCoefficient(constraintBlocks, (i, j, value) => {
      if (lower[j] !== upper[j])
        for (let k = multiplierStarts[i]; k < multiplierStarts[i + 1]; k++) addEntry(k, j, value);
    }),
  );
}

/** Returns the indices of the user's constraints among all rows, or those of the internal ones if `isInternal`. */
export function getConstraintIndices({ linearConstraints }: Layout, isInternal = false): number[] {
  const indices: number[] = [];
  let rowOffset = 0;
  for (const block of linearConstraints) {
    for (let i = 0; Boolean(block.isInternal) === isInternal && i < block.matrix.rowCount; i++)
      indices.push(rowOffset + i);
    rowOffset += block.matrix.rowCount;
  }
  return indices;
}

/** Extracts the multipliers of `selectedRows` from z = (x, y), summing the two sides of each row. */
export function gatherMultipliers(
  { layout, rowIndices, constraintCount }: KktForm,
  z: Float64Array,
  selectedRows: readonly number[],
): Float64Array {
  const rowMultipliers = allocateFloat64(constraintCount);
  for (let k = 0, n = layout.data.length; k < rowIndices.length; k++) rowMultipliers[rowIndices[k]] += z[n + k];
  const multipliers = new Float64Array(selectedRows.length);
  for (let r = 0; r < selectedRows.length; r++) multipliers[r] = rowMultipliers[selectedRows[r]];
  return multipliers;
}

/** The inverse of `gatherMultipliers`, once z is projected: writes each row's multiplier to both of its sides. */
export function scatterMultipliers(
  { layout, rowIndices, constraintCount }: KktForm,
  multipliers: Float64Array,
  selectedRows: readonly number[],
  z: Float64Array,
): void {
  const rowMultipliers = allocateFloat64(constraintCount);
  for (let r = 0; r < selectedRows.length; r++) rowMultipliers[selectedRows[r]] = multipliers[r];
  for (let k = 0, n = layout.data.length; k < rowIndices.length; k++) z[n + k] = rowMultipliers[rowIndices[k]];
}
