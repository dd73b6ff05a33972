// Schur complement factorisation of a `BorderedSystem` with a large diagonal block: the variables of a low-rank
// operator with few constraints, or the multipliers of many constraints on few variables. Eliminating that block, as in
// the Woodbury formula, leaves a small dense core. An unknown with a near-zero pivot is retained in the core, because
// eliminating it would lose accuracy.

import { DenseFactorization, estimateDenseCost } from "../linalg/factorization";
import {
  createGatherTarget,
  createRange,
  findIndices,
  type GatherTarget,
  type LowRankFactors,
} from "../operators/linear-operator";
import { computeStride } from "../operators/load";
import { allocateFloat64 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import {
  COLUMN_ORIENTED,
  DENSE,
  getPaddedLength,
  type Kernels,
  MAX_JOBS,
  type MatrixStorage,
  type Workspace,
} from "../runtime/kernels";
import type { Task } from "../runtime/task";
import type { BorderedSystem } from "./face";
import type { KktSolver } from "./kkt-solver";

/**
 * An unknown with a scaled pivot below SMALL_PIVOT is retained in the core, up to a size limit. The scaled pivots of
 * eliminated unknowns are raised to at least MIN_PIVOT.
 */
const SMALL_PIVOT = 1e-7;
const MIN_PIVOT = 1e-11;
/** Maximum number of entries in `left` or `right` (1 GiB). */
const MAX_ENTRIES = 2 ** 27;
/** Minimum multiply-add count for a multithreaded elimination. */
const MIN_PARALLEL_FLOPS = 3e8;

/** With the diagonal block ordered first, the matrix is [diag, sign·leftᵀ; −sign·right, core]. */
export class SchurKktSolver implements KktSolver {
  private readonly factors: DenseFactorization;
  /**
   * The diagonal block has `diagonalCount` unknowns from index `diagonalStart`. `coreUnknowns` lists the indices of the
   * core's unknowns, with −1 for each auxiliary unknown of the low-rank term.
   */
  private readonly diagonalStart: number;
  private readonly diagonalCount: number;
  private readonly coreUnknowns: Int32Array;
  private readonly sign: number;
  private buffers:
    | {
        workspace: Workspace;
        left: MatrixStorage;
        right: MatrixStorage;
        panels: Float64Array[];
        diagonalScratch: Float64Array;
        coreScratch: Float64Array;
      }
    | undefined;
  /** 1/pivot for each eliminated unknown of the diagonal block; 0 for fixed and retained ones. */
  private readonly inversePivots: Float64Array;
  private retainedIndices: Int32Array = new Int32Array(0);
  private fixed: Uint8Array = new Uint8Array(0);

  /** Eliminates the variables if `lowRank` is defined, and the multipliers otherwise. */
  constructor(
    private readonly backend: Backend,
    { matrix, fixed, firstDual }: BorderedSystem,
    private readonly lowRank: LowRankFactors | undefined,
  ) {
    const rank = lowRank?.left.rowCount ?? 0;
    [this.diagonalStart, this.diagonalCount, this.sign] = lowRank
      ? [0, firstDual, 1]
      : [firstDual, matrix.rowCount - firstDual, -1];
    const remainingUnknowns = findIndices(
      fixed.length,
      (i) => i < this.diagonalStart || i >= this.diagonalStart + this.diagonalCount,
    );
    this.coreUnknowns = new Int32Array(rank + remainingUnknowns.length).fill(-1);
    this.coreUnknowns.set(remainingUnknowns, rank);
    this.inversePivots = new Float64Array(this.diagonalCount);
    this.factors = new DenseFactorization(backend);
  }

  get solveCost(): number {
    return 2 * this.diagonalCount * this.coreUnknowns.length;
  }

  estimateCost(): number {
    const size = this.coreUnknowns.length;
    if (size * this.diagonalCount > MAX_ENTRIES) return Infinity;
    return this.diagonalCount * size * (size / 2 + 10) + estimateDenseCost(size, false) + 1e4;
  }

  private *loadBuffers({ matrix }: BorderedSystem): Task<NonNullable<SchurKktSolver["buffers"]>> {
    const { diagonalCount, lowRank } = this;
    const coreSize = this.coreUnknowns.length;
    const [stride, depth] = [computeStride(diagonalCount), computeStride(Math.max(coreSize, 256))];
    const hasDistinctFactors = lowRank !== undefined && lowRank.left !== lowRank.right;
    const workspace = this.backend.openWorkspace(
      0,
      (hasDistinctFactors ? 2 : 1) * coreSize * stride + (3 * getPaddedLength(coreSize) + 1) * depth + stride,
      this.backend.threads > 1 && this.estimateCost() >= MIN_PARALLEL_FLOPS && coreSize <= 4 * MAX_JOBS,
    );
    const allocateStorage = (): MatrixStorage => ({
      form: DENSE,
      majorCount: coreSize,
      minorCount: diagonalCount,
      stride,
      values: workspace.allocateVector(coreSize * stride),
    });
    const left = allocateStorage();
    const right = hasDistinctFactors ? allocateStorage() : left;
    const panels = [0, 1, 2].map(() => workspace.allocateVector(getPaddedLength(coreSize) * depth));
    const buffers = {
      workspace,
      left,
      right,
      panels,
      diagonalScratch: workspace.allocateVector(diagonalCount),
      coreScratch: workspace.allocateVector(coreSize),
    };
    const [allIndices, rank, G] = [createRange(0, diagonalCount), lowRank?.left.rowCount ?? 0, matrix.constraintMatrix];
    for (const { values } of new Set([left, right])) {
      if (lowRank)
        yield* (values === left.values ? lowRank.left : lowRank.right).gather(
          createRange(0, rank),
          allIndices,
          createGatherTarget(values, stride),
        );
      if (G)
        yield* G.gather(createRange(0, lowRank ? G.rowCount : G.columnCount), allIndices, {
          ...createGatherTarget(values, stride, !lowRank),
          offset: rank * stride,
        });
    }
    return buffers;
  }

  /** panels[2] ← −right·diag(inversePivots)·leftᵀ. */
  private *eliminateDiagonal(): Task {
    const { workspace, left, right, panels, diagonalScratch } = this.buffers as NonNullable<SchurKktSolver["buffers"]>;
    const [scaledPanel, unscaledPanel, sums] = panels;
    const { majorCount, minorCount } = left;
    const size = getPaddedLength(majorCount);
    const depth = sums.length / size;
    const { workerPool, kernels } = workspace;
    // Wait for workers that may still be writing after an aborted solve.
    yield* workerPool?.runJobs(0, () => {}) ?? [];
    workerPool?.setThreadCount(this.backend.threads);
    diagonalScratch.set(this.inversePivots);
    sums.fill(0);
    try {
      for (let from = 0; from < minorCount; from += depth) {
        const width = Math.min(depth, getPaddedLength(minorCount) - from);
        kernels.packStrip(scaledPanel, depth, right, from, width, diagonalScratch);
        kernels.packStrip(unscaledPanel, depth, left, from, width);
        const runJob = (kernels: Kernels, k: number): void => {
          const tile = {
            columnStart: 4 * k,
            columnEnd: 4 * k + 4,
            rowStart: left === right ? 4 * k : 0,
            rowEnd: majorCount,
          };
          kernels.subtractProducts(sums, scaledPanel, unscaledPanel, depth, tile, width);
        };
        if (!workerPool?.isActive) for (let k = 0; 4 * k < majorCount; k++) runJob(kernels, k);
        else if (!(yield* workerPool.runJobs(Math.ceil(majorCount / 4), runJob)))
          return yield* this.eliminateDiagonal();
        if (majorCount > 32 || from % (64 * depth) === 0) yield;
      }
    } finally {
      this.backend.releaseWorkers(workerPool);
    }
    for (let r = 0; r < majorCount && left === right; r++)
      for (let c = 0; c < r; c++) sums[c * depth + r] = sums[r * depth + c];
  }

  /** Writes the core block, without the Schur complement update, to `target`. */
  private *fillCore({ matrix, blocks, normal, firstDual }: BorderedSystem, target: GatherTarget): Task {
    if (this.lowRank) return;
    const { values, stride } = target;
    if (matrix.operatorMatrix)
      yield* matrix.operatorMatrix.gather(createRange(0, firstDual), createRange(0, firstDual), target);
    for (const [k, { start, end }] of blocks.entries())
      for (let i = start; i < end; i++) {
        values[i * stride + firstDual + k] = normal[i];
        values[(firstDual + k) * stride + i] = -normal[i];
      }
  }

  *factorize(system: BorderedSystem, staticRegularization: number): Task<boolean> {
    this.buffers ??= yield* this.loadBuffers(system);
    const { diagonalStart, diagonalCount, coreUnknowns, inversePivots, lowRank, sign } = this;
    const { left, right, panels } = this.buffers;
    const { blocks, normal, diagonal, weights } = system;
    const fixed = system.fixed.slice();
    const coreSize = coreUnknowns.length;
    for (const [k, { start, end }] of lowRank ? blocks.entries() : [])
      for (const { values, stride } of [left, right])
        values.set(normal.subarray(start, end), (coreSize - blocks.length + k) * stride + start);
    const pivots = this.buffers.diagonalScratch;
    for (let j = 0; j < diagonalCount; j++)
      pivots[j] = diagonal[diagonalStart + j] + (lowRank ? lowRank.diagonal[j] : 0);
    const getScaledPivot = (j: number): number => Math.abs(pivots[j]) * weights[diagonalStart + j] ** 2;
    const smallPivotIndices = findIndices(
      diagonalCount,
      (j) => !fixed[diagonalStart + j] && getScaledPivot(j) < SMALL_PIVOT,
    );
    const retainedIndices = smallPivotIndices
      .sort((i, j) => getScaledPivot(i) - getScaledPivot(j))
      .slice(0, 2 * coreSize + 50);
    for (let j = 0; j < diagonalCount; j++)
      inversePivots[j] = fixed[diagonalStart + j]
        ? 0
        : getScaledPivot(j) < MIN_PIVOT
          ? weights[diagonalStart + j] ** 2 / MIN_PIVOT
          : 1 / pivots[j];
    for (const j of retainedIndices) inversePivots[j] = 0;
    [this.retainedIndices, this.fixed] = [retainedIndices, fixed];
    const retainedPivots = Array.from(retainedIndices, (j) => pivots[j]);
    yield* this.eliminateDiagonal();

    const [sums, size] = [panels[2], coreSize + retainedIndices.length];
    const depth = sums.length / getPaddedLength(coreSize);
    const isFree = (r: number): boolean => coreUnknowns[r] < 0 || !fixed[coreUnknowns[r]];
    const scales = allocateFloat64(size).map((_, r) =>
      r >= coreSize ? weights[diagonalStart + retainedIndices[r - coreSize]] : weights[coreUnknowns[r]] || 1,
    );
    for (let r = 0; r < coreSize; r++)
      if (isFree(r)) scales[r] /= Math.sqrt(1 + Math.abs(sums[r * depth + r]) * scales[r] ** 2);
    const fillCore = (target: GatherTarget): Task => this.fillCore(system, target);
    return yield* this.factors.factorize({ size, weights: scales }, function* (target) {
      const { values, stride } = target;
      yield* fillCore(target);
      for (let r = 0; r < coreSize; r++) {
        const i = coreUnknowns[r];
        for (let c = 0; c < coreSize; c++)
          values[r * stride + c] = isFree(r) && isFree(c) ? values[r * stride + c] - sums[r * depth + c] : 0;
        values[r * (stride + 1)] += i < 0 || fixed[i] ? 1 : diagonal[i] + staticRegularization / weights[i] ** 2;
        for (let c = 0; c < retainedIndices.length && isFree(r); c++) {
          values[r * stride + coreSize + c] = -sign * right.values[r * right.stride + retainedIndices[c]];
          values[(coreSize + c) * stride + r] = sign * left.values[r * left.stride + retainedIndices[c]];
        }
      }
      for (const [c, j] of retainedIndices.entries())
        values[(coreSize + c) * (stride + 1)] =
          retainedPivots[c] + staticRegularization / weights[diagonalStart + j] ** 2;
    });
  }

  solve(x: Float64Array): void {
    const { workspace, left, right, diagonalScratch, coreScratch } = this.buffers as NonNullable<
      SchurKktSolver["buffers"]
    >;
    const { diagonalStart, diagonalCount, coreUnknowns, inversePivots, retainedIndices, fixed, sign } = this;
    const coreSize = coreUnknowns.length;
    for (let j = 0; j < diagonalCount; j++) diagonalScratch[j] = inversePivots[j] * x[diagonalStart + j];
    workspace.kernels.gemv(right, 0, 0, coreSize, diagonalScratch, coreScratch.fill(0));
    const core = allocateFloat64(coreSize + retainedIndices.length);
    for (const [r, i] of coreUnknowns.entries())
      core[r] = i < 0 ? sign * coreScratch[r] : fixed[i] ? 0 : x[i] + sign * coreScratch[r];
    for (const [c, j] of retainedIndices.entries()) core[coreSize + c] = x[diagonalStart + j];
    this.factors.solve(core);
    coreScratch.set(core.subarray(0, coreSize));
    workspace.kernels.gemv(left, COLUMN_ORIENTED, 0, coreSize, coreScratch, diagonalScratch.fill(0));
    for (let j = 0; j < diagonalCount; j++)
      x[diagonalStart + j] = inversePivots[j] * (x[diagonalStart + j] - sign * diagonalScratch[j]);
    for (const [r, i] of coreUnknowns.entries()) if (i >= 0) x[i] = core[r];
    for (const [c, j] of retainedIndices.entries()) x[diagonalStart + j] = core[coreSize + c];
  }

  release(): void {
    this.factors.release();
    this.buffers?.workspace.release();
  }
}
