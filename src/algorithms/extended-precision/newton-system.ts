// The Newton system of an interior point method, reduced to the variables and factorised in double-double arithmetic,
// and Mehrotra's predictor-corrector step on it.

import { assembleMatrix, forEachEntry, type SparseSource } from "../../input/matrix";
import { DoubleDoubleVector } from "../../linalg/double-double";
import { DoubleDoubleLdl } from "../../linalg/double-double-ldl";
import type { Task } from "../../runtime/task";
import type { Constraint } from "./constraint";

const FRACTION_TO_BOUNDARY = 0.99;
/** A step this short means that the iterates have lost centrality. */
const MIN_STEP_LENGTH = 1e-10;
/** Up to MAX_DENSE_COUNT constraints of at least this length are kept out of the sparse factors, which they would fill. */
const MIN_DENSE_LENGTH = 100;
const MAX_DENSE_COUNT = 50;

/** The gradient, relative to its initial value, is kept above this multiple of the gap, relative to its own. */
export const MIN_GRADIENT_TO_GAP = 0.1;

/** The Hessian of the objective, as terms that are added to the factors before and after their factorisation. */
export interface Hessian {
  /** A row-major matrix whose Gram matrix has the pattern of the Hessian. */
  readonly matrix: SparseSource;
  addToMatrix?(factors: DoubleDoubleLdl): Task;
  addToFactors?(factors: DoubleDoubleLdl): Task;
}

function findDenseConstraints(constraints: readonly Constraint[]): Set<Constraint> {
  const candidates = constraints.filter(
    ({ indices, isDiagonalPlusRankOne }) => isDiagonalPlusRankOne && indices.length >= MIN_DENSE_LENGTH,
  );
  return new Set(candidates.length <= MAX_DENSE_COUNT ? candidates : []);
}

/** A with one more row for each constraint, so that its Gram matrix has the pattern of the Newton matrix. */
const buildStructure = (A: SparseSource, constraints: readonly Constraint[]): SparseSource =>
  assembleMatrix({ ...A, rowCount: A.rowCount + constraints.length }, (addEntry) => {
    forEachEntry(A, addEntry);
    for (const [k, { indices }] of constraints.entries())
      for (const j of Array.from(indices)) addEntry(A.rowCount + k, j, 1);
  }) as SparseSource;

export class NewtonSystem {
  /** The number of complementarity products. */
  readonly degree: number;
  private readonly step: DoubleDoubleVector;

  private constructor(
    private readonly hessian: Hessian,
    readonly constraints: readonly Constraint[],
    /** Those of `constraints` that the pattern of `factors` omits. */
    private readonly denseConstraints: ReadonlySet<Constraint>,
    readonly factors: DoubleDoubleLdl,
  ) {
    this.degree = constraints.reduce((sum, constraint) => sum + constraint.degree, 0);
    this.step = new DoubleDoubleVector(hessian.matrix.columnCount);
  }

  /** Returns undefined if one factorisation would take more than `maxFlops` double-double multiply-adds. */
  static *create(
    hessian: Hessian,
    constraints: readonly Constraint[],
    maxFlops: number,
  ): Task<NewtonSystem | undefined> {
    const denseConstraints = findDenseConstraints(constraints);
    const sparseConstraints = constraints.filter((constraint) => !denseConstraints.has(constraint));
    const factors = yield* DoubleDoubleLdl.create(buildStructure(hessian.matrix, sparseConstraints), maxFlops);
    return factors && new NewtonSystem(hessian, constraints, denseConstraints, factors);
  }

  /** sᵀz after a step of `stepLength` along the last direction. */
  computeGap(stepLength = 0): number {
    return this.constraints.reduce((sum, constraint) => sum + constraint.computeGap(stepLength), 0);
  }

  /** Calls `Constraint.linearize` for all constraints, and returns the largest violation. */
  linearizeConstraints(x: DoubleDoubleVector, gradient: DoubleDoubleVector): number {
    return this.constraints.reduce((max, constraint) => Math.max(max, constraint.linearize(x, gradient)), 0);
  }

  *factorize(): Task {
    const { hessian, constraints, denseConstraints, factors } = this;
    factors.resetMatrix();
    yield* hessian.addToMatrix?.(factors) ?? [];
    for (const constraint of constraints) constraint.addToMatrix(factors);
    const diagonal = factors.getDiagonal();
    yield* factors.factorize();
    yield* hessian.addToFactors?.(factors) ?? [];
    for (const isDensePass of [false, true])
      for (const constraint of constraints) {
        const term = denseConstraints.has(constraint) === isDensePass && constraint.getRankOneTerm(diagonal);
        if (!term) continue;
        if (isDensePass) factors.addDenseTerm(...term);
        else factors.addSparseTerm(...term);
        yield;
      }
  }

  /** Computes the direction that removes `gradientFraction` of `gradient`. Returns the step length to the boundary. */
  computeDirection(
    gradient: DoubleDoubleVector,
    gradientFraction: number,
    targetMu: number,
    isCorrector = false,
  ): number {
    const { step, constraints } = this;
    for (let j = 0; j < step.high.length; j++)
      step.setProduct(j, -gradientFraction, 0, gradient.high[j], gradient.low[j]);
    for (const constraint of constraints) constraint.addToRhs(step, targetMu, isCorrector);
    this.factors.solve(step);
    return constraints.reduce((length, constraint) => Math.min(length, constraint.computeStep(step)), Infinity);
  }

  /**
   * Updates x and the constraints by a step that aims at a gap of at least `minGap`, and at removing `gradientFraction`
   * of `gradient`. Returns the step length, or undefined if it is too short.
   */
  takeStep(
    x: DoubleDoubleVector,
    gradient: DoubleDoubleVector,
    gradientFraction: number,
    minGap: number,
  ): number | undefined {
    const { step, degree } = this;
    const [gap, minMu] = [this.computeGap(), minGap / (degree || 1)];
    let maxStepLength = this.computeDirection(gradient, 1, minMu);
    if (gap > 0) {
      const predictorLength = Math.min(1, maxStepLength);
      const centering = Math.min(1, Math.max(0, this.computeGap(predictorLength)) / gap) ** 3;
      const targetMu = Math.max(minMu, (centering * gap) / degree);
      // After a short predictor step, its second-order term is no estimate of the corrector's.
      maxStepLength = this.computeDirection(gradient, gradientFraction, targetMu, predictorLength > 0.1);
    }
    const stepLength = Math.min(1, FRACTION_TO_BOUNDARY * maxStepLength);
    if (!(stepLength >= MIN_STEP_LENGTH)) return undefined;
    for (let j = 0; j < step.high.length; j++) x.addProduct(j, stepLength, 0, step.high[j], step.low[j]);
    for (const constraint of this.constraints) constraint.applyStep(stepLength);
    return stepLength;
  }
}
