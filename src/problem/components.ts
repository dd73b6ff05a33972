// The connected components of a problem, where matrix entries and set blocks are the edges. The convergence test treats
// each separately, so that one component's magnitude cannot mask another's error.

import { createRange, type MatrixOperator } from "../operators/linear-operator";
import { allocateInt32 } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { getBlockRanges, type Layout } from "../sets/layout";

export interface Components {
  count: number;
  /** The component index of each variable and multiplier. */
  labels: Int32Array;
}

export type MatrixPattern = Required<Pick<MatrixOperator, "visitEntries">>;

/** A union-find forest in which each root is the minimum index of its set. */
class UnionFind {
  readonly parents: Int32Array;

  constructor(
    public setCount: number,
    size: number,
  ) {
    this.parents = createRange(0, size);
  }

  findRoot(element: number): number {
    const { parents } = this;
    let i = element;
    while (parents[i] !== i) i = parents[i] = parents[parents[i]];
    return i;
  }

  mergeSets(i: number, j: number): void {
    const firstRoot = this.findRoot(i);
    const secondRoot = this.findRoot(j);
    if (firstRoot === secondRoot) return;
    this.parents[Math.max(firstRoot, secondRoot)] = Math.min(firstRoot, secondRoot);
    this.setCount--;
  }
}

/** `matrix` is the matrix of an affine F. If it is undefined or not explicit, all variables form one component. */
export function* findComponents(
  layout: Layout,
  constraintMatrix: MatrixPattern | undefined,
  matrix: Partial<MatrixPattern> | undefined,
): Task<Components> {
  const [n, size] = [layout.data.length, layout.lower.length];
  const unionFind = new UnionFind(n, size);
  for (const { start, end } of getBlockRanges(layout))
    for (let i = start + 1; i < end; i++) unionFind.mergeSets(start, i);
  const traversal = matrix?.visitEntries?.((i, j) => unionFind.mergeSets(i, j));
  while (unionFind.setCount > 1 && traversal?.next().done === false) yield;
  if (!traversal || unionFind.setCount === 1) return { count: 1, labels: unionFind.parents.fill(0) };
  if (constraintMatrix) yield* constraintMatrix.visitEntries((i, j) => unionFind.mergeSets(n + i, j));
  const labels = allocateInt32(size);
  let count = 0;
  for (let i = 0; i < size; i++) labels[i] = unionFind.findRoot(i) === i ? count++ : labels[unionFind.findRoot(i)];
  return { count, labels };
}
