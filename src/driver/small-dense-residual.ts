// Applies the standard convergence test to the solution in an `ActiveSet`.

import type { ActiveSet } from "../linalg/active-set";
import { findComponents, type MatrixPattern } from "../problem/components";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import { ActiveSetTask } from "../runtime/codes";
import { runSync } from "../runtime/task";
import {
  ComponentNorms,
  computeEntrywiseResidual,
  type ResidualData,
  type ResidualScales,
} from "../termination/component-norms";
import { computeObjectiveGapRatio, isObjectiveGapNegligible } from "../termination/objective-gap";
import { applyMagnitudeFloor, computeResidualFromScales, NEGLIGIBLE_RESIDUAL } from "../termination/residual";

function createDensePattern(values: Float64Array, rowCount: number, columnCount: number): MatrixPattern {
  return {
    *visitEntries(visitor) {
      for (let i = 0; i < rowCount; i++, yield)
        for (let j = 0; j < columnCount; j++)
          if (values[i * columnCount + j] !== 0) visitor(i, j, values[i * columnCount + j]);
    },
  };
}

function exceedsObjectiveGap(
  { n, m, matrix, constraintMatrix, vectors }: ActiveSet,
  residualData: ResidualData,
  operatorScale: Float64Array,
): boolean {
  if (isObjectiveGapNegligible(residualData, vectors, operatorScale)) return false;
  const components = runSync(
    findComponents(residualData.layout, createDensePattern(constraintMatrix, m, n), createDensePattern(matrix, n, n)),
  );
  return computeObjectiveGapRatio({ ...residualData, components }, vectors, operatorScale) > 0;
}

function computeFullResidual(activeSet: ActiveSet, residualData: ResidualData, residualScale: ResidualScales): number {
  if (exceedsObjectiveGap(activeSet, residualData, residualScale.operatorScale)) return Infinity;
  const unflooredNorms = new ComponentNorms(residualData, activeSet.vectors, residualScale);
  const residual = computeResidualFromScales(residualData, activeSet.vectors, residualScale, unflooredNorms);
  if (residual <= NEGLIGIBLE_RESIDUAL) return residual;
  const pattern = createDensePattern(activeSet.constraintMatrix, activeSet.m, activeSet.n);
  runSync(applyMagnitudeFloor(residualData, pattern, activeSet.vectors, residualScale, unflooredNorms));
  activeSet.runJob(ActiveSetTask.ComputeAbsProducts);
  return computeResidualFromScales(
    residualData,
    activeSet.vectors,
    residualScale,
    new ComponentNorms(residualData, activeSet.vectors, residualScale, unflooredNorms),
  );
}

function hasNonzeroFixedVariable({ n, vectors: { lowerBound, upperBound } }: ActiveSet): boolean {
  for (let j = 0; j < n; j++) if (lowerBound[j] === upperBound[j] && lowerBound[j] !== 0) return true;
  return false;
}

/**
 * Returns the largest constraint violation relative to the terms of the non-fixed variables. A fixed variable is a
 * constant, and its term would inflate the residual scale and mask a violation.
 */
function computeViolationExcludingFixed({ n, m, constraintMatrix, vectors }: ActiveSet): number {
  const { lowerBound, upperBound, x, g, v, absConstraintProduct } = vectors;
  let maxViolation = 0;
  for (let i = n; i < n + m; i++) {
    if (v[i] === 0 && Math.abs(g[i]) > NEGLIGIBLE_RESIDUAL * absConstraintProduct[i]) continue;
    let [fixedMagnitude, freeMagnitude] = [0, 0];
    for (let j = 0; j < n; j++) {
      const term = Math.abs(constraintMatrix[(i - n) * n + j] * x[j]);
      if (lowerBound[j] === upperBound[j]) fixedMagnitude += term;
      else freeMagnitude += term;
    }
    if (fixedMagnitude > 0)
      maxViolation = Math.max(maxViolation, (Math.abs(v[i]) + Number.EPSILON * fixedMagnitude) / freeMagnitude);
  }
  return maxViolation;
}

/** Holds views of the vectors of `activeSet`, which are valid until its constraint count changes. */
export class ActiveSetResidual {
  private readonly residualData: ResidualData;
  private readonly residualScale: ResidualScales;

  constructor(private readonly activeSet: ActiveSet) {
    const { n, m } = activeSet;
    const {
      pointLowerBound: lower,
      pointUpperBound: upper,
      offset,
      scales,
      originDistances,
      magnitudes,
      absMatrixProduct,
      absConstraintProduct,
    } = activeSet.vectors;
    const layout = {
      lower,
      upper,
      data: allocateFloat64(n),
      blocks: [],
      callbacks: [],
      linearConstraints: [],
      piecewisePenalty: undefined,
    };
    this.residualData = {
      layout,
      offset,
      scales,
      components: { count: 1, labels: allocateInt32(n + m) },
      impliedMagnitudes: originDistances,
    };
    this.residualScale = {
      magnitudes,
      operatorScale: absMatrixProduct,
      totalScale: absConstraintProduct,
      constantTerm: offset,
      dataTerm: offset,
    };
  }

  /** Returns the relative residual of the last solve. */
  compute(): number {
    const { activeSet, residualData, residualScale } = this;
    let residual = computeEntrywiseResidual(residualData, activeSet.vectors, residualScale);
    if (residual > NEGLIGIBLE_RESIDUAL) residual = computeFullResidual(activeSet, residualData, residualScale);
    return hasNonzeroFixedVariable(activeSet)
      ? Math.max(residual, computeViolationExcludingFixed(activeSet))
      : residual;
  }
}
