// The implicit matrix leftᵀ·right + diag(diagonal), such as a factor model or the AᵀA of least squares.

import {
  assembleMatrix,
  checkAllEntries,
  forEachEntry,
  fromFlat,
  toCanonicalCsr,
  transposeSource,
} from "../input/matrix";
import type { LowRankSource } from "../input/structured";
import { getEntry } from "../input/vector";
import { computeModulus, isSemidefinite } from "../linalg/definiteness";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { Backend } from "../runtime/backend";
import { dot } from "../runtime/js/vector";
import { ABSOLUTE, getPaddedLength, type MatrixStorage, SPARSE } from "../runtime/kernels";
import { runInChunks, type Task } from "../runtime/task";
import type { ExplicitMatrix } from "./explicit-matrix";
import {
  createGatherTarget,
  createRange,
  type GatherTarget,
  invertIndexMap,
  type LowRankFactors,
  type MatrixOperator,
  TRANSPOSED,
} from "./linear-operator";
import { computeStride, loadMatrix, loadSquareMatrix } from "./load";

/** Minimum number of factor rows per panel; the kernel is inefficient on shorter dot products. */
const MIN_PANEL_DEPTH = 128;

interface ExplicitLowRankFactors extends LowRankFactors {
  /** Sparse factors are stored in CSR format, with `left === right`. */
  left: ExplicitMatrix;
  right: ExplicitMatrix;
}

/** Properties of the core matrix C, where right = C·left. */
interface CoreProperties {
  symmetric: boolean;
  semidefinite: boolean;
  /** Whether `semidefinite` is proved, rather than verified only up to rounding error. */
  isCertified: boolean;
}

const IDENTITY_CORE: CoreProperties = { symmetric: true, semidefinite: true, isCertified: true };

export class LowRankMatrix implements MatrixOperator {
  readonly rowCount: number;
  readonly columnCount: number;
  readonly symmetric: boolean;
  readonly semidefinite: boolean;
  readonly minEigenvalueBound: number | undefined;
  readonly productFlops: number;
  readonly maxTermCount: number;
  private readonly intermediate: Float64Array;
  protected cachedDiagonal: Float64Array | undefined;

  constructor(
    readonly lowRank: ExplicitLowRankFactors,
    private readonly backend: Backend,
    core = IDENTITY_CORE,
  ) {
    const { left, diagonal } = lowRank;
    const minDiagonal = diagonal.reduce((a, b) => Math.min(a, b));
    this.rowCount = this.columnCount = left.columnCount;
    this.symmetric = core.symmetric;
    this.semidefinite = core.semidefinite && minDiagonal >= 0;
    this.minEigenvalueBound = core.isCertified ? minDiagonal : undefined;
    this.productFlops = 2 * left.productFlops;
    this.maxTermCount = 3 * left.maxTermCount;
    this.intermediate = new Float64Array(left.rowCount);
  }

  *multiply(x: Float64Array, out: Float64Array, mode = 0): Task {
    const { left, right, diagonal } = this.lowRank;
    const absolute = mode & ABSOLUTE;
    yield* (mode & TRANSPOSED ? left : right).multiply(x, this.intermediate.fill(0), absolute);
    yield* (mode & TRANSPOSED ? right : left).multiply(this.intermediate, out, absolute | TRANSPOSED);
    for (let i = 0; i < diagonal.length; i++) out[i] += (absolute ? Math.abs(diagonal[i]) : diagonal[i]) * x[i];
  }

  getDiagonal(out: Float64Array): void {
    this.cachedDiagonal ??= this.computeDiagonal();
    out.set(this.cachedDiagonal);
  }

  private computeDiagonal(): Float64Array {
    const { left, right, diagonal } = this.lowRank;
    const { form, majorCount, minorCount, stride, values, starts, indices } = left.storage as Required<MatrixStorage>;
    const rightValues = right.storage.values;
    const out = diagonal.slice();
    if (form === SPARSE) for (let k = 0; k < starts[majorCount]; k++) out[indices[k]] += values[k] ** 2;
    else
      for (let majorIndex = 0; majorIndex < majorCount; majorIndex++)
        if (left.isColumnMajor)
          out[majorIndex] += dot(values, rightValues, majorIndex * stride, majorIndex * stride + minorCount);
        else
          for (let k = 0; k < minorCount; k++)
            out[k] += values[majorIndex * stride + k] * rightValues[majorIndex * stride + k];
    return out;
  }

  *gather(selected: Int32Array, _: Int32Array, target: GatherTarget): Task {
    const { left, diagonal } = this.lowRank;
    yield* left.storage.form === SPARSE ? this.addOuterProducts(selected, target) : this.gatherDense(selected, target);
    for (const [r, j] of selected.entries())
      target.values[target.offset + r * (target.stride + 1)] += target.sign * diagonal[j];
  }

  private *gatherDense(selected: Int32Array, target: GatherTarget): Task {
    const { symmetric, lowRank } = this;
    const [left, right] = target.transposed ? [lowRank.right, lowRank.left] : [lowRank.left, lowRank.right];
    const size = getPaddedLength(selected.length);
    const stride = computeStride(Math.max(size, MIN_PANEL_DEPTH));
    const workspace = this.backend.openWorkspace(0, 3 * size * stride);
    try {
      const [leftPanel, sums] = [
        workspace.allocateUninitialized(size * stride),
        workspace.allocateVector(size * stride),
      ];
      const rightPanel = left === right ? leftPanel : workspace.allocateUninitialized(size * stride);
      for (let first = 0; first < left.rowCount; first += stride) {
        const rowIndices = createRange(first, Math.min(first + stride, left.rowCount));
        for (let r = 0; r < size; r++)
          for (const panel of [leftPanel, rightPanel])
            panel.fill(
              0,
              r * stride + (r < selected.length ? rowIndices.length : 0),
              r * stride + getPaddedLength(rowIndices.length),
            );
        yield* left.gather(selected, rowIndices, createGatherTarget(leftPanel, stride, true));
        if (right !== left) yield* right.gather(selected, rowIndices, createGatherTarget(rightPanel, stride, true));
        for (let from = 0; from < size; from += 16) {
          const tile = {
            columnStart: from,
            columnEnd: Math.min(from + 16, size),
            rowStart: symmetric ? from : 0,
            rowEnd: size,
          };
          workspace.kernels.subtractProducts(
            sums,
            leftPanel,
            rightPanel,
            stride,
            tile,
            getPaddedLength(rowIndices.length),
          );
          yield;
        }
      }
      const { values, offset, sign, lowerOnly } = target;
      for (let r = 0; r < selected.length; r++)
        for (let c = 0; c < selected.length && !(lowerOnly && c > (r | 15)); c++)
          values[offset + r * target.stride + c] = -sign * sums[symmetric && c > r ? c * stride + r : r * stride + c];
    } finally {
      workspace.release();
    }
  }

  private addOuterProducts(selected: Int32Array, { values: out, offset, stride, sign, lowerOnly }: GatherTarget): Task {
    const { majorCount, values, starts, indices } = this.lowRank.left.storage as Required<MatrixStorage>;
    const positions = invertIndexMap(selected, this.rowCount);
    // The entries of one factor row that lie in the `selected` columns.
    const [localIndices, entries] = [allocateInt32(selected.length), allocateFloat64(selected.length)];
    return runInChunks(majorCount, (starts[majorCount] / majorCount) ** 2, (from, to) => {
      for (let majorIndex = from; majorIndex < to; majorIndex++) {
        let size = 0;
        for (let k = starts[majorIndex]; k < starts[majorIndex + 1]; k++) {
          if (positions[indices[k]] < 0) continue;
          localIndices[size] = positions[indices[k]];
          entries[size++] = values[k];
        }
        for (let r = 0; r < size; r++) {
          const last = lowerOnly ? localIndices[r] | 15 : selected.length;
          for (let c = 0, row = offset + localIndices[r] * stride; c < size && localIndices[c] <= last; c++)
            out[row + localIndices[c]] += sign * entries[r] * entries[c];
        }
      }
    });
  }

  release(): void {
    this.lowRank.left.release();
    this.lowRank.right.release();
  }
}

/** Returns the upper triangular R with RᵀR = core, for a positive definite k × k `core`. */
function computeUpperCholesky(core: Float64Array, k: number): Float64Array {
  const R = new Float64Array(k * k);
  for (let i = 0; i < k; i++)
    for (let j = i; j < k; j++) {
      let remainder = core[i * k + j];
      for (let r = 0; r < i; r++) remainder -= R[r * k + i] * R[r * k + j];
      R[i * k + j] = i === j ? Math.sqrt(remainder) : remainder / R[i * k + i];
    }
  return R;
}

function* classifyCore(core: Float64Array, k: number, backend: Backend): Task<CoreProperties> {
  const symmetric = core.every((entry, index) => entry === core[(index % k) * k + Math.floor(index / k)]);
  const matrix = yield* loadSquareMatrix(fromFlat("lowRank: core", k, k, core), backend, false);
  try {
    const isCertified = typeof (yield* computeModulus(matrix, backend)) === "number";
    return {
      symmetric,
      isCertified,
      semidefinite: isCertified || (symmetric && (yield* isSemidefinite(matrix, backend))),
    };
  } finally {
    matrix.release();
  }
}

export function* loadLowRank(source: LowRankSource, backend: Backend): Task<LowRankMatrix> {
  const { factor, core, rowCount: n } = source;
  const k = factor.columnCount;
  const diagonal = allocateFloat64(n).map((_, i) => getEntry(source.diagonal, i));
  if (!core) {
    const left = yield* loadMatrix(
      factor.form === "sparse" ? toCanonicalCsr(transposeSource(factor)) : transposeSource(factor),
      backend,
    );
    return new LowRankMatrix({ left, right: left, diagonal }, backend);
  }
  checkAllEntries(factor);
  const loadFactor = (multiplier: Float64Array | undefined): Task<ExplicitMatrix> => {
    const product = assembleMatrix({ ...factor, form: "dense" }, (add) =>
      forEachEntry(factor, (i, j, value) => {
        if (!multiplier) add(i, j, value);
        for (let r = 0; multiplier && r < k; r++) add(i, r, multiplier[r * k + j] * value);
      }),
    );
    return loadMatrix(transposeSource(product), backend);
  };
  const coreProperties = yield* classifyCore(core, k, backend);
  const root = coreProperties.symmetric && coreProperties.isCertified ? computeUpperCholesky(core, k) : undefined;
  const left = yield* loadFactor(root);
  return new LowRankMatrix({ left, right: root ? left : yield* loadFactor(core), diagonal }, backend, coreProperties);
}

/** Returns `source` with its core C replaced by (C + Cᵀ)/2, which preserves the quadratic form. */
export function symmetrizeCore(source: LowRankSource): LowRankSource {
  const k = source.factor.columnCount;
  return {
    ...source,
    core: source.core?.map((entry, index, core) => entry / 2 + core[(index % k) * k + Math.floor(index / k)] / 2),
  };
}
