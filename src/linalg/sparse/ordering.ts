// Approximate minimum degree (AMD) ordering, after Amestoy, Davis and Duff (1996). An eliminated node becomes an
// element, which represents the clique of its neighbours. A node's adjacency list contains its elements, followed by
// its uneliminated neighbours.

import { createRange, findIndices } from "../../operators/linear-operator";
import { allocateFloat64, allocateInt32 } from "../../runtime/arrays";
import type { Task } from "../../runtime/task";
import { copyInto, type Graph } from "./graph";

/**
 * As in AMD, a node of degree above DENSE_DEGREE_FACTOR × √n is ordered last, because it would slow down every
 * elimination step. STRICT_DENSE_DEGREE_FACTOR applies instead if it selects at most √n nodes.
 */
const DENSE_DEGREE_FACTOR = 10;
const STRICT_DENSE_DEGREE_FACTOR = 3;

class QuotientGraph {
  private adjacency: Int32Array;
  private usedLength: number;
  private readonly starts: Int32Array;
  private readonly lengths: Int32Array;
  /** Number of elements at the start of each node's adjacency list. */
  private readonly elementCounts: Int32Array;
  /** Number of indistinguishable nodes that a node represents: 0 once removed, and negated while in the new element. */
  private readonly weights: Int32Array;
  /** Approximate degree of a node, or weight of an element; −1 for an absorbed element. */
  private readonly degrees: Int32Array;
  /** Doubly linked lists of the nodes of each degree. */
  private readonly heads: Int32Array;
  private readonly next: Int32Array;
  private readonly previous: Int32Array;
  /** Circular linked lists of merged nodes. */
  private readonly nextMerged: Int32Array;
  /** For an element, `stamp` plus its weight outside the new element. */
  private readonly marks: Float64Array;
  private readonly buckets: Int32Array;
  /**
   * Lower bound on each node's number of dense neighbours, which are excluded from the graph but count in its degree.
   */
  private readonly denseNeighborCounts: Int32Array;
  private stamp = 1;
  private minDegree = 0;
  /** Total weight of the uneliminated nodes. */
  remainingWeight = 0;
  readonly order: Int32Array;
  private orderedCount = 0;

  constructor({ starts, neighbors }: Graph, isDense: (i: number) => boolean) {
    const n = starts.length - 1;
    this.usedLength = starts[n];
    this.adjacency = copyInto(neighbors.subarray(0, this.usedLength), allocateInt32(2 * (this.usedLength + n)));
    this.starts = starts.slice();
    this.lengths = allocateInt32(n);
    this.elementCounts = allocateInt32(n);
    this.weights = allocateInt32(n);
    this.degrees = allocateInt32(n);
    this.heads = allocateInt32(2 * n + 1).fill(-1);
    this.next = allocateInt32(n);
    this.previous = allocateInt32(n);
    this.nextMerged = createRange(0, n);
    this.marks = allocateFloat64(n);
    this.buckets = allocateInt32(n).fill(-1);
    this.order = allocateInt32(n);
    this.denseNeighborCounts = allocateInt32(n);
    for (let i = 0; i < n; i++) this.weights[i] = isDense(i) ? 0 : 1;
    for (let i = 0; i < n; i++) {
      if (this.weights[i] === 0) continue;
      this.remainingWeight++;
      this.lengths[i] = starts[i + 1] - starts[i];
      for (let k = starts[i]; k < starts[i + 1]; k++) this.degrees[i] += this.weights[neighbors[k]];
      this.denseNeighborCounts[i] = this.lengths[i] - this.degrees[i];
      this.insertNode(i);
    }
  }

  /** Eliminates a node of minimum degree, and returns the approximate operation count. */
  eliminatePivot(): number {
    const { heads, weights, degrees, starts, lengths } = this;
    while (heads[this.minDegree] < 0) this.minDegree++;
    const pivot = heads[this.minDegree];
    this.removeNode(pivot);
    this.appendToOrder(pivot);
    this.formElement(pivot);
    const [start, end] = [starts[pivot], starts[pivot] + lengths[pivot]];
    this.computeExternalWeights(start, end);
    let operationCount = 10;
    for (let k = start; k < end; k++) operationCount += this.pruneAdjacency(this.adjacency[k], pivot);
    this.stamp += weights.length + 1;
    for (let k = start; k < end; k++)
      if (weights[this.adjacency[k]] < 0) this.mergeIndistinguishableNodes(this.adjacency[k]);
    const { adjacency } = this;
    let [writeIndex, elementWeight] = [start, 0];
    for (let k = start; k < end; k++) {
      if (weights[adjacency[k]] === 0) continue;
      elementWeight -= weights[adjacency[k]];
      adjacency[writeIndex++] = adjacency[k];
    }
    for (let k = start; k < writeIndex; k++) {
      const i = adjacency[k];
      weights[i] = -weights[i];
      degrees[i] = Math.min(degrees[i] + elementWeight, this.remainingWeight) - weights[i];
      this.denseNeighborCounts[i] = Math.max(this.denseNeighborCounts[i], this.denseNeighborCounts[pivot]);
      this.insertNode(i);
    }
    lengths[pivot] = writeIndex - start;
    degrees[pivot] = elementWeight;
    this.usedLength = writeIndex;
    return operationCount;
  }

  private insertNode(i: number): void {
    const { heads, next, previous } = this;
    const degree = this.degrees[i] + this.denseNeighborCounts[i];
    next[i] = heads[degree];
    previous[i] = -1;
    if (next[i] >= 0) previous[next[i]] = i;
    heads[degree] = i;
    this.minDegree = Math.min(this.minDegree, degree);
  }

  private removeNode(i: number): void {
    const { next, previous } = this;
    if (next[i] >= 0) previous[next[i]] = previous[i];
    if (previous[i] >= 0) next[previous[i]] = next[i];
    else this.heads[this.degrees[i] + this.denseNeighborCounts[i]] = next[i];
  }

  /** Appends `node` and the nodes merged with it to `order`. */
  private appendToOrder(node: number): void {
    this.remainingWeight -= Math.abs(this.weights[node]);
    this.weights[node] = 0;
    let i = node;
    do {
      this.order[this.orderedCount++] = i;
      i = this.nextMerged[i];
    } while (i !== node);
  }

  /** Replaces the adjacency list of `pivot` by the union of its neighbours and its elements, which it absorbs. */
  private formElement(pivot: number): void {
    if (this.usedLength + this.remainingWeight > this.adjacency.length)
      this.adjacency = copyInto(this.adjacency, allocateInt32(2 * this.adjacency.length));
    const { adjacency, starts, lengths, weights } = this;
    const [first, elementCount] = [starts[pivot], this.elementCounts[pivot]];
    let end = this.usedLength;
    for (let e = 0; e <= elementCount; e++) {
      const source = e < elementCount ? adjacency[first + e] : pivot;
      if (this.degrees[source] < 0) continue;
      for (
        let k = e < elementCount ? starts[source] : first + elementCount;
        k < starts[source] + lengths[source];
        k++
      ) {
        const i = adjacency[k];
        if (weights[i] <= 0) continue;
        weights[i] = -weights[i];
        adjacency[end++] = i;
        this.removeNode(i);
      }
      this.degrees[source] = -1;
    }
    starts[pivot] = this.usedLength;
    lengths[pivot] = end - this.usedLength;
  }

  private computeExternalWeights(start: number, end: number): void {
    const { adjacency, starts, elementCounts, marks, degrees, weights, stamp } = this;
    for (let k = start; k < end; k++) {
      const i = adjacency[k];
      for (let p = starts[i]; p < starts[i] + elementCounts[i]; p++) {
        const e = adjacency[p];
        if (degrees[e] >= 0) marks[e] = (marks[e] < stamp ? stamp + degrees[e] : marks[e]) + weights[i];
      }
    }
  }

  /**
   * Removes the entries covered by the new element from the adjacency list of node `i`, and computes its external
   * degree. Returns the original list length.
   */
  private pruneAdjacency(i: number, pivot: number): number {
    const { adjacency, marks, degrees, weights, stamp } = this;
    const start = this.starts[i];
    const nodesStart = start + this.elementCounts[i];
    const length = this.lengths[i];
    let writeIndex = start;
    let degree = 0;
    let hash = 0;
    for (let p = start; p < nodesStart; p++) {
      const e = adjacency[p];
      if (degrees[e] < 0 || marks[e] === stamp) degrees[e] = -1;
      else {
        degree += marks[e] - stamp;
        hash += e;
        adjacency[writeIndex++] = e;
      }
    }
    const elementsEnd = writeIndex;
    for (let p = nodesStart; p < start + length; p++) {
      if (weights[adjacency[p]] <= 0) continue;
      degree += weights[adjacency[p]];
      hash += adjacency[p];
      adjacency[writeIndex++] = adjacency[p];
    }
    if (degree === 0 && this.denseNeighborCounts[i] <= this.denseNeighborCounts[pivot]) {
      this.appendToOrder(i);
      return length;
    }
    // The list has a free slot, because the pivot or one of its elements was removed from it.
    adjacency[writeIndex] = adjacency[elementsEnd];
    adjacency[elementsEnd] = adjacency[start];
    adjacency[start] = pivot;
    this.elementCounts[i] = elementsEnd - start + 1;
    this.lengths[i] = writeIndex - start + 1;
    degrees[i] = Math.min(degrees[i], degree);
    // While i is not in a degree list, `previous[i]` stores its hash and `next[i]` links its hash bucket.
    this.previous[i] = hash % weights.length;
    this.next[i] = this.buckets[this.previous[i]];
    this.buckets[this.previous[i]] = i;
    return length;
  }

  /** Merges nodes with identical adjacency lists in the hash bucket of `node`. */
  private mergeIndistinguishableNodes(node: number): void {
    const { adjacency, starts, lengths, marks, weights, next, nextMerged } = this;
    const bucket = this.previous[node];
    for (let i = this.buckets[bucket]; i >= 0 && next[i] >= 0; i = next[i]) {
      if (weights[i] === 0) continue;
      const stamp = this.stamp++;
      for (let p = starts[i]; p < starts[i] + lengths[i]; p++) marks[adjacency[p]] = stamp;
      for (let j = next[i]; j >= 0; j = next[j]) {
        let isEqual = weights[j] !== 0 && lengths[j] === lengths[i];
        for (let p = starts[j]; isEqual && p < starts[j] + lengths[j]; p++) isEqual = marks[adjacency[p]] === stamp;
        if (!isEqual) continue;
        weights[i] += weights[j];
        weights[j] = 0;
        const successor = nextMerged[i];
        nextMerged[i] = nextMerged[j];
        nextMerged[j] = successor;
      }
    }
    this.buckets[bucket] = -1;
  }
}

/** Returns the nodes in elimination order. Dense nodes come last, and among them those with index ≥ `firstDeferred`. */
export function* computeMinimumDegreeOrder(graph: Graph, firstDeferred: number): Task<Int32Array> {
  const { starts } = graph;
  const n = starts.length - 1;
  const getDegree = (i: number): number => starts[i + 1] - starts[i];
  const sqrtN = Math.sqrt(n);
  const hasFewDenseNodes = findIndices(n, (i) => getDegree(i) > STRICT_DENSE_DEGREE_FACTOR * sqrtN).length <= sqrtN;
  const isDense = (i: number): boolean =>
    getDegree(i) > Math.max(16, (hasFewDenseNodes ? STRICT_DENSE_DEGREE_FACTOR : DENSE_DEGREE_FACTOR) * sqrtN);
  const quotient = new QuotientGraph(graph, isDense);
  for (let operationCount = 0; quotient.remainingWeight > 0;) {
    operationCount += quotient.eliminatePivot();
    if (operationCount < 2 ** 16) continue;
    operationCount = 0;
    yield;
  }
  const getSortKey = (i: number): number => (i < firstDeferred ? getDegree(i) : n);
  const denseNodes = findIndices(n, isDense).sort((i, j) => getSortKey(i) - getSortKey(j) || i - j);
  quotient.order.set(denseNodes, n - denseNodes.length);
  return quotient.order;
}
