// Symbolic factorisation for a given ordering: the elimination tree (Liu, 1990), the column counts, and relaxed
// supernodes, which are contiguous columns that share one row pattern at the cost of a few explicit zeros.

import { createRange, invertIndexMap } from "../../operators/linear-operator";
import { allocateInt32 } from "../../runtime/arrays";
import { getPanelStride, MAX_SUPERNODE_WIDTH, type Supernodes } from "../../runtime/kernels";
import { runInChunks, type Task } from "../../runtime/task";
import type { Graph } from "./graph";

/** Maximum number of subdiagonal entries in a sparse factor (1 GiB, or 2 GiB for a non-symmetric matrix). */
export const MAX_FACTOR_ENTRIES = 2 ** 27;

export interface SymbolicFactorization
  extends Pick<Supernodes, "columnStarts" | "rowStarts" | "rows" | "offsets" | "columnSupernodes"> {
  /** Position of each node in the elimination order. */
  inversePermutation: Int32Array;
  /** Multiply-add count of a symmetric factorisation. */
  flopCount: number;
}

/** Returns the parent of each column, or n for a root. */
function* buildEliminationTree({ starts, neighbors }: Graph, order: Int32Array): Task<Int32Array> {
  const n = order.length;
  const inversePermutation = invertIndexMap(order, n);
  const [parents, ancestors] = [allocateInt32(n).fill(n), allocateInt32(n).fill(n)];
  yield* runInChunks(n, starts[n] / n, (from, to) => {
    for (let j = from; j < to; j++)
      for (let k = starts[order[j]]; k < starts[order[j] + 1]; k++)
        for (let i = inversePermutation[neighbors[k]]; i < j;) {
          const ancestor = ancestors[i];
          ancestors[i] = j;
          if (ancestor === n) parents[i] = j;
          i = ancestor;
        }
  });
  return parents;
}

/** Returns the postorder position of each column: each subtree is contiguous and ends at its root. */
function computePostorder(parents: Int32Array): Int32Array {
  const n = parents.length;
  const [subtreeSizes, positions, nextPosition] = [
    allocateInt32(n + 1).fill(1),
    allocateInt32(n),
    allocateInt32(n + 1).fill(n),
  ];
  for (let j = 0; j < n; j++) subtreeSizes[parents[j]] += subtreeSizes[j];
  for (let j = n - 1; j >= 0; j--) {
    positions[j] = nextPosition[j] = nextPosition[parents[j]] - 1;
    nextPosition[parents[j]] -= subtreeSizes[j];
  }
  return positions;
}

/** Visits the entries of row `i` of the factor, and returns their count. */
type RowTraversal = (i: number) => number;

/** Calls `traverseRow` for each row, yielding periodically. Returns false once the total exceeds MAX_FACTOR_ENTRIES. */
function* traverseRows(n: number, traverseRow: RowTraversal): Task<boolean> {
  for (let i = 0, total = 0, nextYieldAt = 2 ** 18; i < n; i++) {
    total += traverseRow(i);
    if (total > MAX_FACTOR_ENTRIES) return false;
    if (total < nextYieldAt) continue;
    nextYieldAt = total + 2 ** 18;
    yield;
  }
  return true;
}

/** Approximate multiply-add count of one supernode over a factorisation and a few solves. */
function estimateSupernodeCost(width: number, subdiagonalCount: number): number {
  const height = subdiagonalCount + width / 2;
  return 100 + 10 * (getPanelStride(width) + 2) * (subdiagonalCount + width) + ((width + 2) * height * height) / 2;
}

/**
 * Returns, for each column, the last column of its supernode. In `postorder`, a supernode is merged with its parent or
 * a sibling whenever that lowers the estimated cost. `columnCounts` are the subdiagonal entry counts.
 */
function findSupernodes(postorder: Int32Array, parents: Int32Array, columnCounts: Int32Array): Int32Array {
  const n = parents.length;
  const [roots, widths, siblings] = [createRange(0, n), allocateInt32(n).fill(1), allocateInt32(n).fill(-1)];
  function tryMerge(j: number, root: number, subdiagonalCount: number): boolean {
    const width = widths[j] + widths[root];
    if (
      width > MAX_SUPERNODE_WIDTH ||
      estimateSupernodeCost(width, subdiagonalCount) >
        estimateSupernodeCost(widths[j], columnCounts[j]) + estimateSupernodeCost(widths[root], columnCounts[root])
    )
      return false;
    roots[j] = root;
    widths[root] = width;
    columnCounts[root] = subdiagonalCount;
    return true;
  }
  for (let k = 0; k < n; k++) {
    const j = postorder[k];
    const parent = parents[j];
    if (parent === n || tryMerge(j, parent, columnCounts[parent])) continue;
    const sibling = siblings[parent];
    if (sibling >= 0)
      tryMerge(sibling, j, Math.min(columnCounts[parent] + 1, columnCounts[sibling] + columnCounts[j] - 1));
    siblings[parent] = j;
  }
  for (let k = n - 1; k >= 0; k--) roots[postorder[k]] = roots[roots[postorder[k]]];
  return roots;
}

/** Returns undefined if the factor would exceed MAX_FACTOR_ENTRIES. */
export function* computeSymbolicFactorization(
  graph: Graph,
  initialOrder: Int32Array,
): Task<SymbolicFactorization | undefined> {
  const { starts, neighbors } = graph;
  const n = initialOrder.length;
  const parents = yield* buildEliminationTree(graph, initialOrder);
  const marks = allocateInt32(n);

  /**
   * The pattern of row i of the factor is the union of the tree paths from the entries of row i of A up to i. Each node
   * s on those paths increments `cursors[s]`, and records i in `rows` if that is supplied.
   */
  const createRowTraversal = (
    order: Int32Array,
    nodes: Int32Array,
    parentNodes: Int32Array,
    cursors: Int32Array,
    rows?: Int32Array,
  ): RowTraversal => {
    marks.fill(-1);
    return (i) => {
      let entryCount = 0;
      for (let k = starts[order[i]]; k < starts[order[i] + 1]; k++)
        for (let s = nodes[neighbors[k]]; s < nodes[order[i]] && marks[s] !== i; s = parentNodes[s], entryCount++) {
          marks[s] = i;
          if (rows) rows[cursors[s]] = i;
          cursors[s]++;
        }
      return entryCount;
    };
  };

  const columnCounts = allocateInt32(n);
  if (
    !(yield* traverseRows(n, createRowTraversal(initialOrder, invertIndexMap(initialOrder, n), parents, columnCounts)))
  )
    return undefined;
  const postorder = invertIndexMap(computePostorder(parents), n);
  const roots = findSupernodes(postorder, parents, columnCounts);
  const lastColumns = postorder.filter((j) => roots[j] === j);
  const supernodeCount = lastColumns.length;
  const supernodeIndices = invertIndexMap(lastColumns, n);
  const [columnStarts, inversePermutation, nodes, columnSupernodes] = [
    allocateInt32(supernodeCount + 1),
    allocateInt32(n),
    allocateInt32(n),
    allocateInt32(n),
  ];
  for (let j = 0; j < n; j++) columnStarts[supernodeIndices[roots[j]] + 1]++;
  for (let s = 0; s < supernodeCount; s++) columnStarts[s + 1] += columnStarts[s];
  const cursors = columnStarts.slice();
  for (let j = 0; j < n; j++) {
    const s = supernodeIndices[roots[j]];
    inversePermutation[initialOrder[j]] = cursors[s];
    nodes[initialOrder[j]] = columnSupernodes[cursors[s]++] = s;
  }
  const order = invertIndexMap(inversePermutation, n);
  const parentNodes = lastColumns.map((j) => (parents[j] < n ? supernodeIndices[roots[parents[j]]] : supernodeCount));
  yield* traverseRows(n, createRowTraversal(order, nodes, parentNodes, cursors.fill(0)));
  const [rowStarts, offsets] = [allocateInt32(supernodeCount + 1), allocateInt32(supernodeCount + 1)];
  let flopCount = 0;
  for (let s = 0; s < supernodeCount; s++) {
    const width = columnStarts[s + 1] - columnStarts[s];
    rowStarts[s + 1] = rowStarts[s] + width + cursors[s];
    offsets[s + 1] = offsets[s] + (width + cursors[s]) * getPanelStride(width);
    // Scattering an entry costs about six multiply-adds.
    flopCount += ((width + 6) * (cursors[s] + width / 2) ** 2) / 2;
    cursors[s] = rowStarts[s] + width;
  }
  const rows = allocateInt32(rowStarts[supernodeCount]);
  for (let j = 0; j < n; j++) rows[rowStarts[columnSupernodes[j]] + j - columnStarts[columnSupernodes[j]]] = j;
  yield* traverseRows(n, createRowTraversal(order, nodes, parentNodes, cursors, rows));
  return { columnStarts, rowStarts, rows, offsets, columnSupernodes, inversePermutation, flopCount };
}
