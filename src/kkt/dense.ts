import { type DenseFactorization, type DenseFactorizationOptions, estimateDenseCost } from "../linalg/factorization";
import { findIndices, type GatherTarget, invertIndexMap } from "../operators/linear-operator";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { FloatArray } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { type BorderedSystem, countFreeVariables } from "./face";
import { type KktSolver, LEADING_BORDER_PIVOT, negateTail } from "./kkt-solver";

/** Maximum number of variables in a factor update. At this limit, the update costs about 1/3 of a refactorisation. */
const getUpdateCapacity = (size: number): number => size >> 3;
const roundUpToFour = (count: number): number => (count + 3) & ~3;

/** Dense Cholesky or LU factors of the free rows and columns of a `BorderedSystem`. */
export class DenseKktSolver implements KktSolver {
  solveCost = 0;
  private freeIndices: Int32Array = allocateInt32(0);
  private vector = allocateFloat64(0);
  /** Index of the first unknown whose column was negated. */
  private firstNegativePivot = 0;
  /** Free variables of the last full factorisation; undefined if `updateFactors` does not support it. */
  private baseVariables: Int32Array | undefined;
  /** Rows of L added by the last update, keyed by variable index and restricted to the columns of `baseVariables`. */
  private readonly cachedRows = new Map<number, FloatArray>();

  constructor(
    /** May be shared with other solvers, of which only the last to factorise is valid. */
    private readonly factors: DenseFactorization,
    private readonly method: "cholesky" | "lu",
    private readonly float32: boolean,
    /** Costs are divided by this factor. */
    private readonly speedup = 1,
  ) {}

  estimateCost(freeCount: number): number {
    return estimateDenseCost(freeCount, this.method === "cholesky") / this.speedup;
  }

  factorize(system: BorderedSystem, staticRegularization: number): Task<boolean> {
    const { method, float32 } = this;
    const { matrix, blocks, fixed, weights, firstDual } = system;
    const freeIndices = allocateInt32(countFreeVariables(fixed));
    let size = 0;
    const appendFreeIndices = (from: number, to: number): number => {
      for (let i = from; i < to; i++) if (!fixed[i]) freeIndices[size++] = i;
      return size;
    };
    // A border's pivot has the opposite sign to the pivots of its block, and positive pivots must be ordered first.
    const split = matrix.rowCount + blocks.filter(({ end }) => method === "lu" || end <= firstDual).length;
    const [first, primalEnd, last] = [
      appendFreeIndices(split, fixed.length),
      appendFreeIndices(0, firstDual),
      appendFreeIndices(firstDual, matrix.rowCount),
    ];
    appendFreeIndices(matrix.rowCount, split);
    const firstNegativePivot = method === "lu" ? size : primalEnd;
    const variables = freeIndices.subarray(first, last);
    this.freeIndices = freeIndices;
    this.firstNegativePivot = firstNegativePivot;
    this.solveCost = size ** 2;
    this.vector = allocateFloat64(size);
    for (let r = 0; r < size; r++) this.vector[r] = weights[freeIndices[r]];
    this.baseVariables =
      float32 && method === "cholesky" && firstNegativePivot === size && matrix.canGatherOffDiagonal
        ? variables
        : undefined;
    this.cachedRows.clear();
    const extraCapacity = this.baseVariables ? getUpdateCapacity(size) + 12 : 0;
    const options = {
      size,
      negativeCount: size - firstNegativePivot,
      float32,
      extraCapacity,
      weights: method === "lu" ? this.vector : undefined,
    };
    return this.factors.factorize(options, (target) =>
      this.fillMatrix(system, staticRegularization, variables, first, target),
    );
  }

  /** Assembles the matrix in `target`. `variables` start at index `first`; all other unknowns are borders. */
  private *fillMatrix(
    system: BorderedSystem,
    staticRegularization: number,
    variables: Int32Array,
    first: number,
    target: GatherTarget,
  ): Task {
    const { matrix, blocks, normal, rankOneCorrection, diagonal, weights } = system;
    const { values, offset, stride, lowerOnly } = target;
    const { freeIndices, firstNegativePivot } = this;
    yield* matrix.gather(variables, variables, { ...target, offset: offset + first * (stride + 1) });
    const borderIndices = allocateInt32(blocks.length).fill(-1);
    for (let r = 0; r < freeIndices.length; r++) {
      if (freeIndices[r] >= matrix.rowCount) borderIndices[freeIndices[r] - matrix.rowCount] = r;
      const regularization = r < first ? LEADING_BORDER_PIVOT : staticRegularization;
      values[offset + r * (stride + 1)] +=
        (r < firstNegativePivot ? 1 : -1) * (diagonal[freeIndices[r]] + regularization / weights[freeIndices[r]] ** 2);
    }
    for (let r = first, k = 0; r < first + variables.length && blocks.length > 0; r++) {
      while (k < blocks.length - 1 && blocks[k].end <= freeIndices[r]) k++;
      const border = borderIndices[k];
      if (border < 0 || freeIndices[r] < blocks[k].start || freeIndices[r] >= blocks[k].end) continue;
      for (let c = r; rankOneCorrection[freeIndices[r]] !== 0 && c >= first && freeIndices[c] >= blocks[k].start; c--) {
        const entry = rankOneCorrection[freeIndices[r]] * rankOneCorrection[freeIndices[c]];
        values[offset + r * stride + c] -= entry;
        if (c < r && !lowerOnly) values[offset + c * stride + r] -= entry;
      }
      if (border > r) values[offset + border * stride + r] = -normal[freeIndices[r]];
      if (border < r || !lowerOnly) values[offset + r * stride + border] = normal[freeIndices[r]];
    }
  }

  /**
   * Updates float32 Cholesky factors for a new `fixed` mask, by the Schur complement method of Gill et al. (1990). Each
   * freed variable adds a row, and each newly fixed variable adds an equality constraint.
   */
  *updateFactors({ matrix, fixed, diagonal }: BorderedSystem): Task<number> {
    const { baseVariables, cachedRows } = this;
    if (!baseVariables) return 0;
    const positions = invertIndexMap(baseVariables, fixed.length);
    const findChangedVariables = (flag: number, isCached: boolean): Int32Array =>
      findIndices(
        fixed.length,
        (i) => fixed[i] === flag && positions[i] < 0 === !flag && cachedRows.has(i) === isCached,
      );
    // Uncached rows (`entering`, then `leaving`) are ordered contiguously, to form the range `newRows`.
    const [previouslyEntered, entering, leaving] = [
      findChangedVariables(0, true),
      findChangedVariables(0, false),
      findChangedVariables(1, false),
    ];
    const removed = [...leaving, ...findChangedVariables(1, true)];
    if (previouslyEntered.length + entering.length + removed.length > getUpdateCapacity(baseVariables.length)) return 0;
    const retainedCount = roundUpToFour(baseVariables.length);
    const firstNegativePivot = retainedCount + roundUpToFour(previouslyEntered.length + entering.length);
    const size = firstNegativePivot + removed.length;
    const freeIndices = allocateInt32(size).fill(-1);
    freeIndices.set(baseVariables);
    freeIndices.set([...previouslyEntered, ...entering], retainedCount);
    [this.freeIndices, this.firstNegativePivot, this.vector] = [freeIndices, firstNegativePivot, allocateFloat64(size)];
    const newRows = { rowStart: retainedCount + previouslyEntered.length, rowEnd: firstNegativePivot + leaving.length };
    const factorRows = new Map<number, FloatArray>();
    const options: DenseFactorizationOptions = {
      size,
      negativeCount: removed.length,
      float32: true,
      retainedCount,
      newRows,
    };
    const succeeded = yield* this.factors.factorize(options, function* (target) {
      const { values, stride } = target;
      const gatherBlock = (rowIndices: Int32Array, columnIndices: Int32Array, r: number, c: number): Task =>
        matrix.gather(rowIndices, columnIndices, { ...target, lowerOnly: false, offset: r * stride + c });
      yield* gatherBlock(previouslyEntered, previouslyEntered, retainedCount, retainedCount);
      yield* gatherBlock(entering, baseVariables, newRows.rowStart, 0);
      yield* gatherBlock(entering, previouslyEntered, newRows.rowStart, retainedCount);
      yield* gatherBlock(entering, entering, newRows.rowStart, newRows.rowStart);
      for (let r = retainedCount; r < size; r++) {
        const i = r < firstNegativePivot ? freeIndices[r] : removed[r - firstNegativePivot];
        const row = values.subarray(r * stride, r * stride + retainedCount);
        if (r < firstNegativePivot) values[r * (stride + 1)] += i < 0 ? 1 : diagonal[i];
        // Using the existing pivot as the coefficient scales the equality constraint like its variable.
        else row[positions[i]] = values[positions[i] * (stride + 1)];
        row.set(cachedRows.get(i) ?? []);
        factorRows.set(i, row);
      }
    });
    cachedRows.clear();
    for (const [i, row] of factorRows) cachedRows.set(i, row.slice());
    if (!succeeded) this.baseVariables = undefined;
    return succeeded ? ((newRows.rowEnd - newRows.rowStart + 1) * retainedCount ** 2) / 2 / this.speedup : 0;
  }

  solve(x: Float64Array): void {
    const { freeIndices, vector } = this;
    for (let r = 0; r < freeIndices.length; r++) vector[r] = freeIndices[r] < 0 ? 0 : x[freeIndices[r]];
    this.factors.solve(vector);
    negateTail(this.firstNegativePivot, vector);
    for (let r = 0; r < freeIndices.length; r++) if (freeIndices[r] >= 0) x[freeIndices[r]] = vector[r];
  }

  release(): void {
    this.factors.release();
  }
}
