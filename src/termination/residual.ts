// The convergence test, specified in docs/methods.md: a pure function of the problem data and the point (x, y). It is
// the componentwise backward error of Oettli and Prager (1964), with the alternative scale of Arioli, Demmel and Duff
// (1989) for entries whose terms all vanish.

import { type MatrixOperator, ON_SUPPORT } from "../operators/linear-operator";
import type { SaddleMatrix } from "../operators/saddle";
import type { MatrixPattern } from "../problem/components";
import { allocateFloat64 } from "../runtime/arrays";
import { ABSOLUTE, type Point } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { ComponentNorms, type ResidualData, type ResidualScales } from "./component-norms";
import { computeObjectiveGapRatio } from "./objective-gap";
import { computeMaxRatio } from "./residual-ratio";

/** A residual up to this value is returned without applying the magnitude floor, which would cost another product. */
export const NEGLIGIBLE_RESIDUAL = 1e-13;

/** At the default tolerance, this allows a violation of 1e-5 of the bound. */
const MAX_FLOOR_TO_BOUND_RATIO = 1e6;

/** An affine problem in KKT form. */
export interface AffineData extends ResidualData {
  matrix: MatrixOperator | undefined;
  /** [0 Gᵀ; −G 0]. */
  constraintOperator: SaddleMatrix | undefined;
  /** Whether an error bound needs all of |A||x|. Omitting the terms of zero variables only makes the test stricter. */
  needsFullScale: boolean;
  /** Whether A and q are the normal equations of least squares, whose objective is not ½xᵀAx + qᵀx. */
  isLeastSquares: boolean;
}

/** Computes `totalScale` from the constraints and, if there is a matrix, `operatorScale`, both from `magnitudes`. */
export function* computeResidualScales(
  { matrix, constraintOperator, needsFullScale }: AffineData,
  { magnitudes, operatorScale, totalScale }: ResidualScales,
): Task {
  if (matrix)
    yield* matrix.multiply(magnitudes, operatorScale.fill(0), needsFullScale ? ABSOLUTE : ABSOLUTE | ON_SUPPORT);
  totalScale.fill(0);
  if (constraintOperator) yield* constraintOperator.multiply(magnitudes, totalScale, ABSOLUTE);
}

/**
 * Adds the magnitude floor to `magnitudes`. A variable's floor is limited by each active row with a nonzero bound, which
 * determines it more finely than that. Otherwise the floor would hide violations wherever the scale factors are
 * inaccurate, as with big-M coefficients, or in a block, whose variables share one scale factor.
 */
export function* applyMagnitudeFloor(
  { layout, offset }: ResidualData,
  constraintMatrix: MatrixPattern | undefined,
  { x, v }: Point,
  { magnitudes, totalScale }: ResidualScales,
  unflooredNorms: ComponentNorms,
): Task {
  const n = layout.data.length;
  unflooredNorms.addMagnitudeFloor(magnitudes);
  yield* constraintMatrix?.visitEntries?.((row, j, value) => {
    const i = n + row;
    if (offset[i] === 0 || (x[i] === 0 && v[i] === 0)) return;
    const maxTerm = totalScale[i] + MAX_FLOOR_TO_BOUND_RATIO * Math.abs(offset[i]);
    if (magnitudes[j] * Math.abs(value) > maxTerm) magnitudes[j] = Math.max(Math.abs(x[j]), maxTerm / Math.abs(value));
  }) ?? [];
}

/** The relative residual for precomputed `residualScales`. */
export function computeResidualFromScales(
  residualData: ResidualData,
  point: Point,
  residualScales: ResidualScales,
  norms = new ComponentNorms(residualData, point, residualScales),
): number {
  return Math.min(
    1,
    Math.max(
      norms.maxExcessRatio,
      computeMaxRatio(residualData.layout, point, residualScales.totalScale, 0, point.x.length),
    ),
  );
}

/** The relative residual at `point`. Writes |A||x| to `operatorScale`, and each entry's full scale to `totalScale`. */
export function* computeResidual(
  data: AffineData,
  point: Point,
  operatorScale = allocateFloat64(point.x.length),
  totalScale = allocateFloat64(point.x.length),
): Task<number> {
  const magnitudes = allocateFloat64(operatorScale.length);
  for (let i = 0; i < magnitudes.length; i++) magnitudes[i] = Math.abs(point.x[i]);
  const residualScales: ResidualScales = {
    magnitudes,
    operatorScale,
    totalScale,
    constantTerm: data.offset,
    dataTerm: data.offset,
  };
  yield* computeResidualScales(data, residualScales);
  const gapRatio = data.isLeastSquares ? 0 : Math.min(1, computeObjectiveGapRatio(data, point, operatorScale));
  const unflooredNorms = new ComponentNorms(data, point, residualScales);
  const residual = computeResidualFromScales(data, point, residualScales, unflooredNorms);
  if (residual <= NEGLIGIBLE_RESIDUAL) return Math.max(gapRatio, residual);
  yield* applyMagnitudeFloor(data, data.constraintOperator?.constraintMatrix, point, residualScales, unflooredNorms);
  residualScales.operatorScale = allocateFloat64(operatorScale.length);
  yield* computeResidualScales(data, residualScales);
  const norms = new ComponentNorms(data, point, residualScales, unflooredNorms);
  return Math.max(gapRatio, computeResidualFromScales(data, point, residualScales, norms));
}
