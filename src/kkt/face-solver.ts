// The Newton system on one face of the feasible set, restricted to the free variables:
//
//   [ A + shift/scales² + curvature   normals ] [ step ]   [ −g ]
//   [ normalsᵀ                       0       ] [  ·   ] = [  0 ]
//
// The solver selects the cheapest factorisation and refines each solution against the unperturbed matrix. If either
// step fails, it falls back to the next `Strategy`.

import type { MatrixOperator } from "../operators/linear-operator";
import { allocateFloat64, allocateMask, areEqual, copyRange } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { isActive, type MatrixStorage, type Point } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { CachedFactors } from "./cached-factors";
import {
  type BlockRange,
  type BorderedSystem,
  countFreeVariables,
  createBorderedSystem,
  type Face,
  loadFace,
} from "./face";
import { IterativeRefinement } from "./refinement";
import { type Strategy, StrategySelector } from "./strategy-selector";

/** A relative residual above both MAX_RELATIVE_RESIDUAL and `tolerance` triggers the fallback to the next strategy. */
const MAX_RELATIVE_RESIDUAL = 1e-6;

/**
 * Assumed growth of the unrefined relative residual between successive barrier factorisations. Refinement is skipped
 * while the predicted residual is within `tolerance`.
 */
const RESIDUAL_GROWTH_FACTOR = 30;

/** Factors are accepted if one solve of the regularised system has a relative residual of at most this value. */
const MAX_FACTOR_RESIDUAL = 1e-3;

/** Factorises and solves the Newton system on a face, with automatic strategy selection and refinement. */
export class FaceSolver {
  /** Cumulative multiply-add count. */
  flopCount = 0;
  private readonly system: BorderedSystem;
  private readonly selector: StrategySelector;
  private factors: CachedFactors | undefined;
  private readonly failedStrategies = new Set<Strategy>();
  private refinement: IterativeRefinement | undefined;
  /** Whether the diagonal shifts come from a barrier function, which bounds the pivots away from 0. */
  private hasBarrierShift = false;
  /** The static regularisation of the strategy that follows the current one. */
  private fallbackRegularization = Infinity;
  private readonly newDiagonal: Float64Array;
  private readonly factorizedMask: Uint8Array;

  constructor(
    private readonly backend: Backend,
    matrix: MatrixOperator,
    private readonly scales: Float64Array,
    blocks: readonly BlockRange[],
  ) {
    this.system = createBorderedSystem(matrix, blocks);
    this.selector = new StrategySelector(backend, this.system);
    this.newDiagonal = allocateFloat64(this.system.fixed.length);
    this.factorizedMask = allocateMask(this.system.fixed.length);
  }

  /** Estimated multiply-add count of `analyzeStructure`; Infinity if it has already run or the matrix is dense. */
  get orderingCost(): number {
    return this.selector.orderingCost;
  }

  /** Computes a sparse ordering or a low-rank approximation, if one is needed. */
  *analyzeStructure(): Task {
    if (this.orderingCost === Infinity) return;
    this.flopCount += this.orderingCost;
    yield* this.selector.analyzeStructure();
  }

  /** Multiply-add count of the cheapest factorisation with `freeCount` free variables; Infinity if all are too large. */
  estimateFactorizationCost(freeCount: number): number {
    return this.selector.estimateCost(freeCount);
  }

  /** Whether every factorisation of the whole system exceeds its size limit. */
  get isTooLarge(): boolean {
    return this.selector.estimateCost(this.system.matrix.rowCount) === Infinity;
  }

  shouldUseFloat32(size: number): boolean {
    return this.selector.shouldUseFloat32(size);
  }

  isApproximated(freeCount: number): boolean {
    return this.selector.isApproximated(freeCount);
  }

  /** Whether the current factors belong to the face of `point`, which has `freeCount` free variables. */
  hasFactorsForFace(point: Point, freeCount: number): boolean {
    const { fixed, blocks } = this.system;
    if (!this.factors || blocks.length > 0) return false;
    for (let i = 0; i < fixed.length; i++) if (!fixed[i] && (freeCount-- === 0 || isActive(point, i))) return false;
    return freeCount === 0;
  }

  /** Re-enables failed strategies. Call it before solving systems of a different kind. */
  resetFallbacks(): void {
    this.failedStrategies.clear();
  }

  /** Call after the values of the non-symmetric CSR matrix in `storage` have been modified in place. */
  reloadValues(storage: MatrixStorage): void {
    this.factors = undefined;
    this.failedStrategies.clear();
    this.selector.reloadValues(storage);
  }

  /** Returns false if the system is singular or too large. */
  *factorize(shift: Float64Array, face: Face): Task<boolean> {
    const { system, scales, newDiagonal, factors } = this;
    const { fixed, normal, diagonal, blocks } = system;
    const n = normal.length;
    for (let i = 0; i < n; i++) newDiagonal[i] = shift[i] / scales[i] / scales[i] + face.curvature[i];
    for (let k = 0; k < blocks.length; k++)
      newDiagonal[n + k] = Number(face.isBarrier && blocks[k].shape?.secondOrder !== undefined);
    const hasSameShift = factors && areEqual(newDiagonal, diagonal) && areEqual(face.normal, normal);
    if (hasSameShift && areEqual(face.fixed, fixed)) return true;
    // The task may be abandoned at any yield, so the factors are marked invalid until they match the face.
    this.factors = undefined;
    if (this.refinement)
      this.refinement.firstRelativeResidual *= this.hasBarrierShift ? RESIDUAL_GROWTH_FACTOR : Infinity;
    this.hasBarrierShift = face.isBarrier;
    loadFace(system, face, newDiagonal, scales);
    if (hasSameShift && (yield* factors.adaptToFace())) this.factors = factors;
    return this.factors ? true : yield* this.refactorize();
  }

  /** Factorises with the first strategy that is not in `failedStrategies`. The last one is always tried. */
  private *refactorize(): Task<boolean> {
    const { system, selector, failedStrategies } = this;
    this.factors = undefined;
    if (selector.shouldAnalyzeStructure()) yield* this.analyzeStructure();
    const strategies = selector.listStrategies(this.hasBarrierShift);
    const freeCount = countFreeVariables(system.fixed);
    for (const [k, strategy] of strategies.entries()) {
      const isLast = strategy === strategies.at(-1);
      if (failedStrategies.has(strategy) && !isLast) continue;
      const cost = strategy.solver.estimateCost(freeCount);
      this.flopCount += cost;
      const succeeded = yield* strategy.solver.factorize(system, strategy.staticRegularization);
      // The last strategy has no fallback. Marking it as failed makes `solve` accept its solutions.
      if (!succeeded || isLast) failedStrategies.add(strategy);
      if (!succeeded) continue;
      this.fallbackRegularization = strategies[k + 1]?.staticRegularization ?? Infinity;
      this.factors = new CachedFactors(system, strategy, cost, this.factorizedMask, this.addFlops);
      return true;
    }
    return false;
  }

  private readonly addFlops = (flopCount: number): void => {
    this.flopCount += flopCount;
  };

  /**
   * step ← the solution for right-hand side −g, to a relative residual of about `tolerance`. Returns false on failure.
   * The residual's rows for the multipliers are weighted by `dualResidualWeight`.
   */
  *solve(g: Float64Array, step: Float64Array, tolerance: number, dualResidualWeight = 1): Task<boolean> {
    this.system.dualResidualWeight = dualResidualWeight;
    this.refinement ??= new IterativeRefinement(this.backend, this.system);
    const { refinement } = this;
    while (this.factors) {
      if (yield* this.solveWithFactors(this.factors, refinement, g, tolerance)) {
        copyRange(refinement.solution, 0, step.length, step, 0);
        return true;
      }
      if (this.factors.isCurrent) this.failedStrategies.add(this.factors.strategy);
      refinement.firstRelativeResidual = Infinity;
      yield* this.refactorize();
    }
    return false;
  }

  /** Writes `refinement.solution`. Returns false if another factorisation may give a more accurate one. */
  private *solveWithFactors(
    factors: CachedFactors,
    refinement: IterativeRefinement,
    g: Float64Array,
    tolerance: number,
  ): Task<boolean> {
    const { matrix } = this.system;
    const { strategy, isCurrent } = factors;
    const isPredictedAccurate =
      this.hasBarrierShift && refinement.firstRelativeResidual * RESIDUAL_GROWTH_FACTOR <= tolerance;
    refinement.initializeResidual(g);
    if (isCurrent && (strategy.isStable || isPredictedAccurate)) {
      factors.applyPreconditioner(refinement.residual, refinement.solution);
      return true;
    }
    const relativeResidual = yield* refinement.solve(factors, tolerance);
    this.flopCount += refinement.productCount * (matrix.productFlops + 50 * matrix.rowCount);
    if (relativeResidual <= Math.max(tolerance, MAX_RELATIVE_RESIDUAL)) return true;
    if (!isCurrent) return false;
    if (this.failedStrategies.has(strategy)) return true;
    // Barrier systems are nonsingular, so factors with less regularisation can solve them.
    if (this.hasBarrierShift && this.fallbackRegularization < strategy.staticRegularization) return false;
    // If the factors solve their own regularised system accurately, more regularisation would only increase the error.
    return (
      !strategy.isSinglePrecision &&
      (yield* refinement.computeFactorResidual(factors, g, strategy.staticRegularization)) <= MAX_FACTOR_RESIDUAL
    );
  }

  release(): void {
    this.selector.release();
    this.refinement?.release();
  }
}
