// Sparse factorisation without pivoting, on the pattern of A + Aᵀ. It exists under any symmetric permutation for a
// definite or quasi-definite matrix (Vanderbei, 1995) and for a P-matrix, so the ordering is computed once, only to
// reduce fill-in.

import { type EntryVisitor, invertIndexMap } from "../../operators/linear-operator";
import { allocateInt32 } from "../../runtime/arrays";
import type { Backend } from "../../runtime/backend";
import { getPanelStride, MAX_SUPERNODE_WIDTH, type Supernodes, type Workspace } from "../../runtime/kernels";
import { runInChunks, type Task } from "../../runtime/task";
import { buildAdjacencyGraph, copyInto, type EntryList } from "./graph";
import { computeMinimumDegreeOrder } from "./ordering";
import { computeSymbolicFactorization, type SymbolicFactorization } from "./symbolic";

/** Multiply-adds between yields; takes a few milliseconds. */
const FLOPS_PER_YIELD = 2 ** 22;

function permuteVector(inversePermutation: Int32Array, x: Float64Array, out: Float64Array): void {
  for (let i = 0; i < inversePermutation.length; i++) out[inversePermutation[i]] = x[i];
}

export class SparseFactors {
  /** Multiply-add counts of one factorisation and of one solve, including overheads. */
  readonly factorizationCost: number;
  readonly solveCost: number;
  buffers: { workspace: Workspace; factors: Supernodes; values: Float64Array; vector: Float64Array } | undefined;
  /** Offset of each element of `entries` in `buffers.values`. */
  private readonly entryOffsets: Int32Array;

  private constructor(
    private readonly backend: Backend,
    /** Values may change between factorisations. For a symmetric matrix, lists only one of (i, j) and (j, i). */
    readonly entries: EntryList,
    readonly pattern: SymbolicFactorization,
    private readonly symmetric: boolean,
  ) {
    const { flopCount, inversePermutation } = pattern;
    this.entryOffsets = allocateInt32(entries.count);
    this.solveCost = 8 * this.storedEntryCount + 100 * inversePermutation.length;
    this.factorizationCost = (symmetric ? 1 : 2) * (flopCount + 2 * this.solveCost) + 20 * entries.count;
  }

  /**
   * Runs the ordering and symbolic factorisation. Returns undefined if the factors would be too large. Dense nodes with
   * index ≥ `firstDeferred` are ordered last.
   */
  static *analyze(
    backend: Backend,
    n: number,
    entries: EntryList,
    symmetric: boolean,
    firstDeferred = n,
  ): Task<SparseFactors | undefined> {
    const graph = yield* buildAdjacencyGraph(n, entries);
    const pattern = yield* computeSymbolicFactorization(graph, yield* computeMinimumDegreeOrder(graph, firstDeferred));
    if (!pattern) return undefined;
    const factors = new SparseFactors(backend, entries, pattern, symmetric);
    yield* runInChunks(entries.count, 8, (from, to) => factors.computeEntryOffsets(from, to));
    return factors;
  }

  private get storedEntryCount(): number {
    const { offsets } = this.pattern;
    return offsets[offsets.length - 1];
  }

  /** Returns the storage offset of entry (i, j) of L, for i > j. */
  private findEntryOffset(i: number, j: number): number {
    const { columnStarts, rowStarts, rows, offsets, columnSupernodes } = this.pattern;
    const s = columnSupernodes[j];
    let low = rowStarts[s];
    for (let high = rowStarts[s + 1] - 1; rows[low] !== i;) {
      const middle = (low + high + 1) >> 1;
      if (rows[middle] > i) high = middle - 1;
      else low = middle;
    }
    return (
      offsets[s] + (low - rowStarts[s]) * getPanelStride(columnStarts[s + 1] - columnStarts[s]) + j - columnStarts[s]
    );
  }

  private computeEntryOffsets(from: number, to: number): void {
    const { inversePermutation } = this.pattern;
    const { rows, columns } = this.entries;
    const upperOffset = this.symmetric ? 0 : this.storedEntryCount;
    for (let k = from; k < to; k++) {
      const i = inversePermutation[rows[k]];
      const j = inversePermutation[columns[k]];
      this.entryOffsets[k] = i > j ? this.findEntryOffset(i, j) : upperOffset + this.findEntryOffset(j, i);
    }
  }

  private allocateBuffers(): NonNullable<SparseFactors["buffers"]> {
    const { pattern, storedEntryCount, symmetric } = this;
    const [n, supernodeCount] = [pattern.inversePermutation.length, pattern.columnStarts.length - 1];
    const length = (symmetric ? storedEntryCount : 2 * storedEntryCount) + 2;
    const workspace = this.backend.openWorkspace(0, length + pattern.rows.length / 2 + 8 * n);
    const copyIndices = (list: Int32Array): Int32Array => copyInto(list, workspace.allocateInt32(list.length));
    const values = workspace.allocateUninitialized(length);
    const lower = values.subarray(0, storedEntryCount);
    const factors: Supernodes = {
      columnStarts: copyIndices(pattern.columnStarts),
      rowStarts: copyIndices(pattern.rowStarts),
      rows: copyIndices(pattern.rows),
      offsets: copyIndices(pattern.offsets),
      columnSupernodes: copyIndices(pattern.columnSupernodes),
      heads: workspace.allocateInt32(supernodeCount),
      links: workspace.allocateInt32(supernodeCount),
      cursors: workspace.allocateInt32(supernodeCount),
      positions: workspace.allocateInt32(n),
      lower,
      upper: symmetric ? lower : values.subarray(storedEntryCount),
      pivots: workspace.allocateUninitialized(n),
      pivotMagnitudes: workspace.allocateUninitialized(n),
      scratch: workspace.allocateVector(4 * MAX_SUPERNODE_WIDTH),
      pointerTable: workspace.allocateInt32(16),
    };
    return { workspace, factors, values, vector: workspace.allocateVector(n + 1) };
  }

  /**
   * Factorises `entries` with the given `diagonal`, omitting entries in `fixed` rows and columns. A pivot below
   * `minRelativePivot` × the magnitude of its terms is raised to that threshold. Returns the pivots D.
   */
  *factorize(diagonal: Float64Array, minRelativePivot: number, fixed?: Uint8Array): Task<Float64Array> {
    this.buffers ??= this.allocateBuffers();
    const { workspace, factors, values } = this.buffers;
    yield* runInChunks(values.length, 1 / 8, (from, to) => values.fill(0, from, to));
    yield* runInChunks(this.entries.count, 1 / 2, (from, to) => this.scatterEntries(values, from, to, fixed));
    permuteVector(this.pattern.inversePermutation, diagonal, factors.pivots);
    factors.pivotMagnitudes.fill(0);
    factors.heads.fill(-1);
    for (let supernode = 0; supernode < factors.heads.length; yield)
      supernode = workspace.kernels.factorizeSupernodes(factors, supernode, minRelativePivot, FLOPS_PER_YIELD);
    return factors.pivots;
  }

  private scatterEntries(values: Float64Array, from: number, to: number, fixed: Uint8Array | undefined): void {
    const { entryOffsets } = this;
    const { rows, columns, values: entryValues } = this.entries;
    if (!fixed?.includes(1)) for (let k = from; k < to; k++) values[entryOffsets[k]] += entryValues[k];
    else
      for (let k = from; k < to; k++)
        if (!(fixed[rows[k]] | fixed[columns[k]])) values[entryOffsets[k]] += entryValues[k];
  }

  /** x ← A⁻¹x. */
  solve(x: Float64Array): void {
    const { workspace, factors, vector } = this.buffers as NonNullable<SparseFactors["buffers"]>;
    const { inversePermutation } = this.pattern;
    permuteVector(inversePermutation, x, vector);
    workspace.kernels.solveSupernodes(factors, vector);
    for (let i = 0; i < inversePermutation.length; i++) x[i] = vector[inversePermutation[i]];
  }

  release(): void {
    this.buffers?.workspace.release();
    this.buffers = undefined;
  }
}

/** Returns the pivots D in the original order of the unknowns. */
export const getUnpermutedPivots = ({ pattern, buffers }: SparseFactors): Float64Array =>
  Float64Array.from(pattern.inversePermutation, (position) => buffers?.factors.pivots[position] ?? 0);

/** Visits the non-zero entries of L, with row and column indices in the original order of the unknowns. */
export function visitLowerFactor({ pattern, buffers }: SparseFactors, visitor: EntryVisitor): void {
  const { inversePermutation, columnStarts, rowStarts, rows, offsets } = pattern;
  const { values } = buffers as NonNullable<SparseFactors["buffers"]>;
  const unknowns = invertIndexMap(inversePermutation, inversePermutation.length);
  for (let s = 0; s + 1 < columnStarts.length; s++) {
    const width = columnStarts[s + 1] - columnStarts[s];
    for (let r = 0; r < rowStarts[s + 1] - rowStarts[s]; r++)
      for (let c = 0; c <= Math.min(r, width - 1); c++) {
        const value = r === c ? 1 : values[offsets[s] + r * getPanelStride(width) + c];
        if (value !== 0) visitor(unknowns[rows[rowStarts[s] + r]], unknowns[columnStarts[s] + c], value);
      }
  }
}
