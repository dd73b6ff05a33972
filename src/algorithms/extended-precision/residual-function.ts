// r(x) = Ax − b in double-double arithmetic, as a function of the variables in a working set.

import { assembleMatrix, forEachEntry, type MatrixSource, type SparseSource } from "../../input/matrix";
import { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl } from "../../linalg/double-double-ldl";
import type { Task } from "../../runtime/task";
import {
  computeRowwiseError,
  computeWeightedNorm,
  NEGLIGIBLE_BACKWARD_ERROR,
} from "../../termination/least-squares-error";
import { getSparseRow } from "./conic-form";
import type { Hessian } from "./newton-system";

/** A row whose weight from `computeRowWeights` is below this value would absorb the other rows in AᵀA. */
const HEAVY_ROW_WEIGHT = 1e-4;
/** About the rounding error of a b that was computed as a product Ax. */
const EXACT_FIT_TOLERANCE = 1e-15;

/** The entries of A that satisfy `predicate`, as a row-major matrix with `columnCount` columns. */
const filterEntries = (A: MatrixSource, columnCount: number, predicate: (i: number, j: number) => boolean) =>
  assembleMatrix({ ...A, columnCount, form: "sparse" }, (addEntry) =>
    forEachEntry(A, (i, j, value) => predicate(i, j) && addEntry(i, j, value)),
  ) as SparseSource;

export class ResidualFunction implements Hessian {
  /** The columns of A in the working set. */
  readonly matrix: SparseSource;
  /** r at the last point passed to `evaluateResidual`. */
  readonly residual: DoubleDoubleVector;
  /** Whether `residual` is no larger than rounding errors in b. */
  isFitExact = false;
  /** The terms of the other variables, minus b. */
  private readonly offset: DoubleDoubleVector;
  /** The norms of the columns of `matrix`, and that of b, with the rows weighted. */
  private readonly weightedColumnNorms: Float64Array;
  readonly dataNorm: number;

  /** `x` gives the values of the variables outside the working set. */
  constructor(
    A: MatrixSource,
    private readonly b: Float64Array,
    private readonly rowMagnitudes: Float64Array,
    private readonly rowWeights: Float64Array,
    isInWorkingSet: Uint8Array,
    x: Float64Array,
  ) {
    this.matrix = filterEntries(A, x.length, (_, j) => isInWorkingSet[j] === 1);
    this.residual = new DoubleDoubleVector(b.length);
    this.offset = new DoubleDoubleVector(b.length);
    this.offset.high.set(b.map((entry) => -entry));
    const [squaredNorms, magnitudes] = [new Float64Array(x.length), b.map(Math.abs)];
    forEachEntry(A, (i, j, value) => {
      if (isInWorkingSet[j]) squaredNorms[j] += (rowWeights[i] * value) ** 2;
      else this.offset.addProduct(i, value, 0, x[j], 0);
    });
    this.weightedColumnNorms = squaredNorms.map(Math.sqrt);
    // If b = 0, the solution may be 0 as well, and only the start point gives a scale.
    if (!b.some(Boolean))
      forEachEntry(A, (i, j, value) => {
        magnitudes[i] += Math.abs(value * (x[j] || Number.EPSILON));
      });
    this.dataNorm = computeWeightedNorm(magnitudes, this.rowWeights) || 1;
  }

  /** Updates `residual`. Returns the norms of r, of its change, and of its terms, all with the rows weighted. */
  *evaluateResidual(x: DoubleDoubleVector): Task<{ norm: number; changeNorm: number; termNorm: number }> {
    const { residual } = this;
    const previous = residual.high.slice();
    yield* residual.copyFrom(this.offset).addMatrixProduct(this.matrix, x);
    const norm = computeWeightedNorm(residual.high, this.rowWeights);
    const change = previous.map((entry, i) => entry - residual.high[i]);
    this.isFitExact =
      norm <= EXACT_FIT_TOLERANCE * this.dataNorm &&
      computeRowwiseError(residual.high, this.b, this.rowMagnitudes, x.high) <= NEGLIGIBLE_BACKWARD_ERROR;
    return {
      norm,
      changeNorm: computeWeightedNorm(change, this.rowWeights),
      termNorm: this.weightedColumnNorms.reduce(
        (sum, columnNorm, j) => sum + columnNorm * Math.abs(x.high[j]),
        this.dataNorm,
      ),
    };
  }

  /** Aᵀ·`residual`. */
  *computeGradient(): Task<DoubleDoubleVector> {
    const gradient = new DoubleDoubleVector(this.matrix.columnCount);
    yield* gradient.addMatrixProduct(this.matrix, this.residual, true);
    return gradient;
  }

  /** Forms AᵀA without the rows that `addToFactors` adds. */
  loadGram(factors: DoubleDoubleLdl): Task {
    const { matrix, rowWeights } = this;
    return factors.loadGram(filterEntries(matrix, matrix.columnCount, (i) => rowWeights[i] >= HEAVY_ROW_WEIGHT));
  }

  /** Adds the rows whose weight is below HEAVY_ROW_WEIGHT. */
  *addToFactors(factors: DoubleDoubleLdl): Task {
    for (let i = 0; i < this.rowWeights.length; i++) {
      if (this.rowWeights[i] >= HEAVY_ROW_WEIGHT) continue;
      factors.addSparseTerm(getSparseRow(this.matrix, i), 1);
      yield;
    }
  }
}
