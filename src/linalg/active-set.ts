// The memory block used by the kernel in assembly/active-set/index.ts: problem data, factors and last active set.
// The functions of active-set-loader.ts write the problem data.

import { computeStride } from "../operators/load";
import type { Backend } from "../runtime/backend";
import { type ActiveSetStatus, ActiveSetTask } from "../runtime/codes";
import { getPaddedLength, type Kernels, type Workspace } from "../runtime/kernels";

/** Header indices. `Factorized`, `Restored` and `Resumed` record the progress of each phase; 0 restarts the phase. */
enum Header {
  N,
  M,
  Stride,
  Symmetric,
  Factorized,
  Restored,
  Resumed,
  ActiveCount,
  UsedSlots,
  ChangeCount,
  // Offsets of the arrays within the block, then the lengths of one long vector and of one factor.
  MatrixOffset,
  ConstraintOffset,
  VectorsOffset,
  LongVectorLength,
  FactorLength,
  /** Number of partial pricing passes remaining before the next full pass. */
  PartialPricingsLeft,
}

/** The long vectors, stored after the factors, A and G. Each has one entry per variable, then one per constraint. */
export interface ActiveSetVectors {
  // Problem data: q, the bounds, and the penalty weights for violating them.
  q: Float64Array;
  lowerBound: Float64Array;
  upperBound: Float64Array;
  lowerPenalty: Float64Array;
  upperPenalty: Float64Array;
  /** 1 for a constraint that is active at its upper bound, −1 at its lower bound. */
  activeSide: Float64Array;
  /** Sign of the multiplier of a violated soft constraint, whose multiplier is saturated at its penalty weight. */
  inactiveMultipliers: Float64Array;
  // The solution (x, y) and the inputs of the termination check. `pointLowerBound` and `pointUpperBound` bound (x, y),
  // and `distances` are the distances from 0 to the feasible set.
  scales: Float64Array;
  x: Float64Array;
  g: Float64Array;
  v: Float64Array;
  magnitudes: Float64Array;
  absMatrixProduct: Float64Array;
  absConstraintProduct: Float64Array;
  offset: Float64Array;
  pointLowerBound: Float64Array;
  pointUpperBound: Float64Array;
  originDistances: Float64Array;
}

/** Each violated soft constraint takes one iteration, so the run time is quadratic in their number. */
export const MAX_SOFT_CONSTRAINTS = 2000;

/** The vectors of `ActiveSetVectors`, plus one that is internal to the kernel. */
const LONG_VECTOR_COUNT = 19;
/** Kernel work vectors, of which the first is `output`. The layout must match `assignPointers` in the kernel. */
const SHORT_VECTOR_COUNT = 21;
const BATCH_VECTOR_COUNT = 32;
const HEADER_LENGTH = 16;

/** Owns the memory block of the Goldfarb-Idnani dual active-set kernel, and runs the kernel on it. */
export class ActiveSet {
  /** A and G, row-major with no padding. */
  readonly matrix: Float64Array;
  readonly constraintMatrix: Float64Array;
  /** A·x after a solve, or the result of the last `runJob` call. */
  readonly output: Float64Array;
  /** Views of length n + m, created by `setConstraintCount`. */
  vectors!: ActiveSetVectors;
  m = -1;
  /** The regularisation that has been added to the diagonal of `matrix`. */
  ridge: Float64Array | undefined;
  private readonly workspace: Workspace;
  private readonly kernels: Kernels;
  private readonly block: Float64Array;

  /**
   * `capacity` is the maximum constraint count. Set `isSymmetric` only for a bitwise symmetric matrix: storage is then
   * allocated for only one factor of each lower/upper pair.
   */
  constructor(
    backend: Backend,
    readonly n: number,
    readonly capacity: number,
    isSymmetric = false,
  ) {
    const stride = computeStride(n);
    const factorLength = getPaddedLength(n) * stride;
    const longVectorLength = getPaddedLength(n + capacity) + 16;
    const matrixOffset = HEADER_LENGTH + (isSymmetric ? 3 : 6) * factorLength;
    const constraintOffset = matrixOffset + getPaddedLength(n * n) + 8;
    const vectorsOffset = constraintOffset + getPaddedLength(capacity * n) + 8;
    const outputOffset = vectorsOffset + LONG_VECTOR_COUNT * longVectorLength;
    const totalLength = outputOffset + SHORT_VECTOR_COUNT * (stride + 16) + BATCH_VECTOR_COUNT * stride;
    this.workspace = backend.openWorkspace(0, totalLength);
    this.kernels = this.workspace.kernels;
    const block = this.workspace.allocateVector(totalLength);
    block[Header.N] = n;
    block[Header.Stride] = stride;
    block.set([matrixOffset, constraintOffset, vectorsOffset, longVectorLength, factorLength], Header.MatrixOffset);
    this.block = block;
    this.matrix = block.subarray(matrixOffset, matrixOffset + n * n);
    this.constraintMatrix = block.subarray(constraintOffset, constraintOffset + capacity * n);
    this.output = block.subarray(outputOffset, outputOffset + n);
  }

  /** Call after writing to `matrix`. */
  invalidateFactors(): void {
    this.block[Header.Factorized] = this.block[Header.Restored] = 0;
  }

  /** Call after writing to `constraintMatrix` or `vectors.activeSide`. */
  invalidateConstraintFactors(): void {
    this.block[Header.Restored] = 0;
  }

  /** Copies the lower triangle of A to the upper one, and multiplies the diagonal by `diagonalFactor`. */
  symmetrize(diagonalFactor: number): void {
    const { n, matrix } = this;
    for (let i = 0; i < n; i++) {
      for (let j = 0; j < i; j++) matrix[j * n + i] = matrix[i * n + j];
      matrix[i * (n + 1)] *= diagonalFactor;
    }
    this.invalidateFactors();
  }

  regularize(ridge: Float64Array): void {
    for (let j = 0; j < this.n; j++) this.matrix[j * (this.n + 1)] += ridge[j];
    this.ridge = ridge;
    this.invalidateFactors();
  }

  /** Sets the constraint count to `m`. */
  setConstraintCount(m: number): void {
    this.invalidateConstraintFactors();
    if (m === this.m) return;
    const previousLength = this.n + Math.max(0, this.m);
    this.m = this.block[Header.M] = m;
    const { block, n } = this;
    let start = block[Header.VectorsOffset] - block[Header.LongVectorLength];
    const takeVector = (): Float64Array => {
      start += block[Header.LongVectorLength];
      return block.subarray(start, start + n + m);
    };
    // The order must match the kernel's memory layout.
    this.vectors = {
      q: takeVector(),
      lowerBound: takeVector(),
      upperBound: takeVector(),
      lowerPenalty: takeVector(),
      upperPenalty: takeVector(),
      activeSide: takeVector(),
      inactiveMultipliers: takeVector(),
      scales: takeVector(),
      x: takeVector(),
      g: takeVector(),
      v: takeVector(),
      magnitudes: takeVector(),
      absMatrixProduct: takeVector(),
      absConstraintProduct: takeVector(),
      offset: takeVector(),
      pointLowerBound: takeVector(),
      pointUpperBound: takeVector(),
      originDistances: takeVector(),
    };
    this.vectors.activeSide.fill(0, previousLength);
    this.vectors.inactiveMultipliers.fill(0, previousLength);
  }

  /** Clears the active set, so that the next solve is a cold start. */
  clearActiveSet(): void {
    const { activeSide, inactiveMultipliers } = this.vectors;
    for (let i = 0; i < activeSide.length; i++) activeSide[i] = inactiveMultipliers[i] = 0;
    this.invalidateConstraintFactors();
  }

  /** Initialises the active set from estimates of `x` and the multipliers `y`. The bounds must be loaded first. */
  warmStart(x: Float64Array, y: Float64Array): void {
    const { activeSide, inactiveMultipliers, lowerBound, upperBound, lowerPenalty, upperPenalty } = this.vectors;
    this.clearActiveSet();
    for (let j = 0; j < this.n; j++) activeSide[j] = x[j] <= lowerBound[j] ? -1 : x[j] >= upperBound[j] ? 1 : 0;
    for (let k = 0, i = this.n; k < y.length; k++, i++)
      (y[k] >= upperPenalty[i] || y[k] <= -lowerPenalty[i] ? inactiveMultipliers : activeSide)[i] = Math.sign(y[k]);
  }

  /** Adds the equality constraint at `index` to the initial active set. Call after `warmStart`. */
  activateEquality(index: number): void {
    this.vectors.activeSide[index] = 1;
  }

  /** Solves for the current q and bounds. Pauses after about `flopBudget` multiply-adds; `resume` continues. */
  solve(flopBudget = Infinity): ActiveSetStatus {
    this.block[Header.Resumed] = this.block[Header.ChangeCount] = 0;
    return this.resume(flopBudget);
  }

  resume(flopBudget: number): ActiveSetStatus {
    return this.kernels.runActiveSet(this.block, ActiveSetTask.Solve, flopBudget);
  }

  /** Number of constraints added to or dropped from the active set in the last solve. */
  get changeCount(): number {
    return this.block[Header.ChangeCount];
  }

  get symmetric(): boolean {
    return this.block[Header.Symmetric] === 1;
  }

  /** Runs `job` using the factors of the last solve. */
  runJob(job: ActiveSetTask): void {
    this.kernels.runActiveSet(this.block, job, 0);
  }

  release(): void {
    this.workspace.release();
  }

  [Symbol.dispose](): void {
    this.release();
  }
}

/** Returns −A⁻¹q, using the factors of the last solve. The array is overwritten by the next kernel call. */
export function solveUnconstrained(activeSet: ActiveSet): Float64Array {
  activeSet.runJob(ActiveSetTask.SolveUnconstrained);
  return activeSet.output;
}
