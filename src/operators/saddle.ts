import { allocateFloat64 } from "../runtime/arrays";
import { ABSOLUTE } from "../runtime/kernels";
import { COMPLETED_TASK, type Task } from "../runtime/task";
import type { ExplicitMatrix } from "./explicit-matrix";
import { type EntryVisitor, type GatherTarget, type MatrixOperator, TRANSPOSED } from "./linear-operator";

/** The implicit saddle-point matrix [A Gᵀ; −G 0]. An undefined `operatorMatrix` means A = 0. */
export class SaddleMatrix implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly symmetric = false;
  readonly productFlops: number;
  readonly maxTermCount: number;
  readonly firstMultiplier: number;
  private negatedInput: Float64Array | undefined;

  constructor(
    readonly operatorMatrix: MatrixOperator | undefined,
    readonly constraintMatrix: ExplicitMatrix,
  ) {
    this.rowCount = this.columnCount = constraintMatrix.columnCount + constraintMatrix.rowCount;
    this.firstMultiplier = constraintMatrix.columnCount;
    this.productFlops = (operatorMatrix?.productFlops ?? 0) + 2 * constraintMatrix.productFlops;
    this.maxTermCount = (operatorMatrix?.maxTermCount ?? 1) + constraintMatrix.maxTermCount;
  }

  multiply(input: Float64Array, out: Float64Array, mode = 0): Task {
    const { operatorMatrix, constraintMatrix } = this;
    if (!constraintMatrix.isSynchronous || (operatorMatrix && !operatorMatrix.isSynchronous))
      return this.multiplyInChunks(input, out, mode);
    const n = constraintMatrix.columnCount;
    const absolute = mode & ABSOLUTE;
    // Both matrices are synchronous here, so the returned task need not be run.
    operatorMatrix?.multiply(input, out, mode);
    const sign = absolute || !(mode & TRANSPOSED) ? 1 : -1;
    const transposedProduct = constraintMatrix.computeProduct(input, absolute | TRANSPOSED, n);
    for (let j = 0; j < n; j++) out[j] += sign * transposedProduct[j];
    const constraintValues = constraintMatrix.computeProduct(input, absolute);
    for (let i = 0; i < constraintValues.length; i++) out[n + i] += (absolute ? 1 : -sign) * constraintValues[i];
    return COMPLETED_TASK;
  }

  private *multiplyInChunks(input: Float64Array, out: Float64Array, mode: number): Task {
    const { constraintMatrix } = this;
    const n = constraintMatrix.columnCount;
    const absolute = mode & ABSOLUTE;
    this.negatedInput ??= allocateFloat64(this.rowCount);
    const { negatedInput } = this;
    for (let i = 0; i < negatedInput.length; i++) negatedInput[i] = absolute ? input[i] : -input[i];
    if (this.operatorMatrix) yield* this.operatorMatrix.multiply(input, out, mode);
    yield* constraintMatrix.multiply(
      (mode & TRANSPOSED ? negatedInput : input).subarray(n),
      out,
      absolute | TRANSPOSED,
    );
    yield* constraintMatrix.multiply(mode & TRANSPOSED ? input : negatedInput, out.subarray(n), absolute);
  }

  getDiagonal(out: Float64Array): void {
    out.fill(0);
    this.operatorMatrix?.getDiagonal(out);
  }

  *visitEntries(visitor: EntryVisitor): Task {
    const n = this.firstMultiplier;
    if (this.operatorMatrix?.visitEntries) yield* this.operatorMatrix.visitEntries(visitor);
    yield* this.constraintMatrix.visitEntries((i, j, value) => {
      visitor(j, n + i, value);
      visitor(n + i, j, -value);
    });
  }

  private splitIndices(indices: Int32Array): [Int32Array, Int32Array] {
    const firstDual = indices.findIndex((i) => i >= this.constraintMatrix.columnCount);
    return firstDual < 0
      ? [indices, indices.subarray(0, 0)]
      : [indices.subarray(0, firstDual), indices.subarray(firstDual)];
  }

  *gather(indices: Int32Array, _: Int32Array, target: GatherTarget): Task {
    const { offset, stride, sign, lowerOnly } = target;
    const [primalIndices, dualIndices] = this.splitIndices(indices);
    // Auxiliary variables have indices ≥ `operatorMatrix.rowCount`, and no entries in A.
    const { operatorMatrix } = this;
    const operatorIndices =
      operatorMatrix && operatorMatrix.rowCount < this.firstMultiplier
        ? primalIndices.filter((j) => j < operatorMatrix.rowCount)
        : primalIndices;
    if (operatorMatrix) yield* operatorMatrix.gather(operatorIndices, operatorIndices, target);
    if (primalIndices.length === 0 || dualIndices.length === 0) return;
    const constraintIndices = dualIndices.map((i) => i - this.firstMultiplier);
    yield* this.constraintMatrix.gather(constraintIndices, primalIndices, {
      ...target,
      offset: offset + primalIndices.length * stride,
      sign: -sign,
      lowerOnly: false,
    });
    if (!lowerOnly)
      yield* this.constraintMatrix.gather(primalIndices, constraintIndices, {
        ...target,
        offset: offset + primalIndices.length,
        transposed: true,
      });
  }

  /** Releases only G. The caller owns `operatorMatrix`. */
  release(): void {
    this.constraintMatrix.release();
  }
}
