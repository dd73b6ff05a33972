// Applies the convergence test to the iterates of one solve. For a callback, finite differences replace A and q.

import { findIndices } from "../operators/linear-operator";
import { findComponents } from "../problem/components";
import type { ProblemContext } from "../problem/problem-context";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64, areEqual, copyVector } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { isBox } from "../sets/layout";
import { ComponentNorms, type ResidualScales } from "./component-norms";
import { FiniteDifferenceScale } from "./finite-difference-scale";
import { type AffineData, applyMagnitudeFloor, computeResidual, computeResidualScales } from "./residual";
import { computeMaxRatio } from "./residual-ratio";
import { type StrictRatioFunction, testSmallVariables } from "./small-variables";
import { hasUnderflowed } from "./underflow";

/**
 * A finite difference measures one directional derivative only, so a callback's entrywise ratio is multiplied by this
 * weight.
 */
const ENTRYWISE_RATIO_WEIGHT = 1e-4;
/**
 * At a multiple root the slope vanishes, but the data's rounding error remains. So ORIGIN_VALUE_WEIGHT·|F(P(0))| is
 * added to the scale, which may grow by a factor of at most MAX_SCALE_INFLATION.
 */
const ORIGIN_VALUE_WEIGHT = 1e-4;
const MAX_SCALE_INFLATION = 100;

/**
 * More small variables than this are taken for the tail of a decaying solution, which only needs accuracy relative to
 * the largest terms of F.
 */
const MAX_STRICT_VARIABLES = 32;

export interface TestResult {
  /** The relative residual. */
  residual: number;
  /**
   * At least `residual`. For a callback, it also holds to their own magnitudes the entries of F that vanish with the
   * small variables. Those may be out of reach, if some of these variables are 0 at the solution.
   */
  strictResidual: number;
  /** Whether conditions were skipped after a failed one, so that both values may be too low. */
  isPartial: boolean;
}

const createResult = (residual: number, isPartial = false): TestResult => ({
  residual,
  strictResidual: residual,
  isPartial,
});

export class TerminationCheck {
  /** The scale of F at the last tested point: |A||x|, or a callback's finite-difference estimate. */
  readonly operatorScale: Float64Array;
  readonly scaleEstimator: FiniteDifferenceScale | undefined;
  private readonly magnitudes: Float64Array;
  /** The sum of all terms' magnitudes for each entry. */
  readonly totalScale: Float64Array;
  private residualData: AffineData | undefined;
  /** The projection of 0. */
  private origin: Float64Array | undefined;

  constructor(private readonly context: ProblemContext) {
    this.operatorScale = context.allocateVector();
    this.magnitudes = context.allocateVector();
    this.totalScale = context.allocateVector();
    this.scaleEstimator = context.formulation.jacobian ? undefined : new FiniteDifferenceScale(context);
  }

  /** Unless `isComplete`, the test of a callback may end at its first failed condition, which saves evaluations. */
  *runTest(point: Iterate, tolerance: number, isComplete: boolean): Task<TestResult> {
    this.residualData ??= yield* this.buildResidualData();
    if (this.scaleEstimator)
      return yield* this.runCallbackTest(this.residualData, this.scaleEstimator, point, tolerance, isComplete);
    return createResult(yield* computeResidual(this.residualData, point, this.operatorScale, this.totalScale));
  }

  private *buildResidualData(): Task<AffineData> {
    const { formulation, problem, offset } = this.context;
    const { layout, constraintOperator, jacobian, testScales: scales } = formulation;
    const matrix = jacobian && problem.matrix;
    formulation.components ??= yield* findComponents(layout, constraintOperator?.constraintMatrix, matrix);
    const needsFullScale = problem.input.modulus !== undefined;
    return {
      layout,
      offset,
      scales,
      components: formulation.components,
      impliedMagnitudes: this.computeImpliedMagnitudes(),
      matrix,
      constraintOperator,
      needsFullScale,
      isLeastSquares: problem.designMatrix !== undefined,
    };
  }

  /** The scaled norm of the terms that depend on x, at the last tested point. */
  computeScaleNorm(): number {
    const { context } = this;
    return context.computeWeightedNorm(
      context.metric.d,
      context.formulation.constraintOperator ? this.totalScale : this.operatorScale,
    );
  }

  /** F(x) without the multiplier terms, which must not inflate a residual scale. */
  private *computeOperatorValue({ x, g }: Iterate): Task<Float64Array> {
    const { constraintOperator } = this.context.formulation;
    if (!constraintOperator) return g;
    const multiplierTerms = allocateFloat64(g.length);
    yield* constraintOperator.multiply(x, multiplierTerms);
    return g.map((entry, j) => entry - multiplierTerms[j]);
  }

  /** A callback has no q, so its values at P(0) and at the midpoint of P(0) and x are used instead. */
  private *runCallbackTest(
    residualData: AffineData,
    scaleEstimator: FiniteDifferenceScale,
    point: Iterate,
    tolerance: number,
    isComplete: boolean,
  ): Task<TestResult> {
    const { magnitudes, operatorScale } = this;
    for (let i = 0; i < magnitudes.length; i++) magnitudes[i] = Math.abs(point.x[i]);
    yield* scaleEstimator.estimateScale(point, operatorScale);
    const constantTerm = yield* this.computeOperatorValue(point);
    const residualScales: ResidualScales = {
      magnitudes,
      operatorScale,
      totalScale: this.totalScale,
      constantTerm,
      dataTerm: constantTerm,
    };
    yield* computeResidualScales(residualData, residualScales);
    const unflooredNorms = new ComponentNorms(residualData, point, residualScales);
    const constraintMatrix = residualData.constraintOperator?.constraintMatrix;
    yield* applyMagnitudeFloor(residualData, constraintMatrix, point, residualScales, unflooredNorms);
    residualScales.dataTerm = undefined;
    const localResidual = yield* this.computeMaxTestRatio(residualData, point, residualScales, unflooredNorms);
    if (!isComplete && localResidual > MAX_SCALE_INFLATION * tolerance) return createResult(localResidual, true);
    const origin = this.getProjectedOrigin();
    const evaluateOnSegment = (t: number): Task<Float64Array | undefined> =>
      scaleEstimator.evaluateOnSegment(origin, point.x, t);
    const valueAtOrigin = localResidual > tolerance ? yield* evaluateOnSegment(0) : undefined;
    const inflateScale = (scale: number, j: number): number =>
      Math.min(MAX_SCALE_INFLATION * scale, scale + ORIGIN_VALUE_WEIGHT * Math.abs(valueAtOrigin?.[j] ?? 0));
    residualScales.operatorScale = operatorScale.map(inflateScale);
    const dataTerm = allocateFloat64(point.x.length);
    residualScales.dataTerm = dataTerm;
    let residual = 1;
    for (
      let fraction = 0;
      fraction < 1 && residual > Math.max(tolerance, isComplete ? localResidual : 0);
      fraction += 0.5
    ) {
      const value = yield* evaluateOnSegment(fraction);
      if (!value) continue;
      // Subtract the part of F that is proportional to x, such as a normal component, since it is not part of q.
      for (let j = 0; j < dataTerm.length; j++)
        dataTerm[j] = Math.max(dataTerm[j], Math.abs(value[j] - fraction * constantTerm[j]));
      residual = yield* this.computeMaxTestRatio(residualData, point, residualScales, unflooredNorms);
    }
    if (!isComplete && residual > tolerance) return createResult(residual, true);
    const flatIndices = findIndices(
      this.context.problem.n,
      (j) => point.g[j] === 0 && constantTerm[j] === 0 && operatorScale[j] === 0,
    );
    if (residual === 1 || (!areEqual(origin, point.x) && (yield* hasUnderflowed(evaluateOnSegment, flatIndices))))
      return createResult(1);
    const smallCount = scaleEstimator.countSmallVariables(point);
    if (residual === 0 || smallCount === 0) return createResult(residual);
    const computeStrictRatios: StrictRatioFunction = (iterate, strictScale) =>
      this.computeEntrywiseRatios(
        residualData,
        iterate,
        { ...residualScales, operatorScale: strictScale.map(inflateScale) },
        unflooredNorms,
        smallCount > MAX_STRICT_VARIABLES,
      );
    const maxRatio = Math.max(tolerance, residual);
    const totalScale = copyVector(this.totalScale);
    const ratios = yield* testSmallVariables(scaleEstimator, computeStrictRatios, point, operatorScale, maxRatio);
    this.totalScale.set(totalScale);
    return {
      residual: Math.max(residual, ratios.required),
      strictResidual: Math.max(residual, ratios.strict),
      isPartial: false,
    };
  }

  /** The weighted ratio of each |vⱼ| to its own scale, or to the largest scale if `isNormwise`. */
  private *computeEntrywiseRatios(
    residualData: AffineData,
    point: Iterate,
    residualScales: ResidualScales,
    unflooredNorms: ComponentNorms,
    isNormwise: boolean,
  ): Task<Float64Array> {
    const constantTerm = yield* this.computeOperatorValue(point);
    yield* this.computeMaxTestRatio(residualData, point, { ...residualScales, constantTerm }, unflooredNorms);
    const { v } = point;
    const scales = this.totalScale.subarray(0, this.context.problem.n);
    const minScale = isNormwise ? scales.reduce((a, b) => Math.max(a, b)) : 0;
    return scales.map(
      (scale, j) => v[j] && ENTRYWISE_RATIO_WEIGHT * Math.min(1, Math.abs(v[j]) / Math.max(scale, minScale)),
    );
  }

  /** The maximum of the test's ratios. Those that need `dataTerm` are omitted if it is undefined. */
  private *computeMaxTestRatio(
    residualData: AffineData,
    point: Iterate,
    residualScales: ResidualScales,
    unflooredNorms: ComponentNorms,
  ): Task<number> {
    const { context } = this;
    const { layout } = residualData;
    const { magnitudes, totalScale, dataTerm } = residualScales;
    yield* computeResidualScales(residualData, residualScales);
    const norms = new ComponentNorms(residualData, point, residualScales, unflooredNorms);
    const { primalCount: n } = context;
    const { g, v, uncertainty } = point;
    const entrywiseRatio = computeMaxRatio(layout, point, totalScale, 0, n, uncertainty) * ENTRYWISE_RATIO_WEIGHT;
    const maxRatio = Math.max(
      dataTerm ? norms.maxExcessRatio : 0,
      entrywiseRatio,
      computeMaxRatio(layout, point, totalScale, n, g.length),
    );
    let [weightedResidual, weightedScale] = [0, 0];
    const scaleFactor = 1 / (context.kernels.computeNorm(magnitudes) || 1);
    for (let j = 0; j < n; j++) {
      if (v[j] === 0 && g[j] !== 0) continue;
      weightedResidual += (Math.abs(v[j]) + uncertainty / Math.sqrt(n)) * (magnitudes[j] * scaleFactor);
      weightedScale += totalScale[j] * (magnitudes[j] * scaleFactor);
    }
    return Math.min(1, Math.max(maxRatio, weightedResidual && weightedScale && weightedResidual / weightedScale));
  }

  private getProjectedOrigin(): Float64Array {
    if (!this.origin) {
      this.origin = this.context.allocateVector();
      this.context.set.project(this.origin, this.origin, true);
    }
    return this.origin;
  }

  private computeImpliedMagnitudes(): Float64Array | undefined {
    const { layout } = this.context.formulation;
    let hasImpliedMagnitudes = !isBox(layout);
    for (let j = 0; j < layout.data.length; j++) hasImpliedMagnitudes ||= layout.lower[j] > 0 || layout.upper[j] < 0;
    if (!hasImpliedMagnitudes) return undefined;
    const impliedMagnitudes = copyVector(this.getProjectedOrigin());
    for (let j = 0; j < impliedMagnitudes.length; j++) impliedMagnitudes[j] = Math.abs(impliedMagnitudes[j]);
    for (const { start, end, shape } of layout.blocks)
      if (!shape.getRecessionParameter) impliedMagnitudes.fill(Infinity, start, end);
    return impliedMagnitudes;
  }
}
