import { allocateFloat64, allocateInt32 } from "../../runtime/arrays";
import { runInChunks, type Task } from "../../runtime/task";

/** A growable list of matrix entries in coordinate (COO) format, in any order. Duplicates are summed. */
export class EntryList {
  count = 0;
  rows: Int32Array;
  columns: Int32Array;
  values: Float64Array;

  constructor(initialCapacity = 1024) {
    [this.rows, this.columns, this.values] = [
      allocateInt32(initialCapacity),
      allocateInt32(initialCapacity),
      allocateFloat64(initialCapacity),
    ];
  }

  add(row: number, column: number, value: number): void {
    if (this.count === this.rows.length) {
      this.rows = copyInto(this.rows, allocateInt32(2 * this.count));
      this.columns = copyInto(this.columns, allocateInt32(2 * this.count));
      this.values = copyInto(this.values, allocateFloat64(2 * this.count));
    }
    this.rows[this.count] = row;
    this.columns[this.count] = column;
    this.values[this.count++] = value;
  }
}

export function copyInto<List extends Int32Array | Float64Array>(source: List, destination: List): List {
  destination.set(source);
  return destination;
}

/**
 * The pattern of A + Aᵀ: node i is adjacent to `neighbors[k]` for starts[i] ≤ k < starts[i + 1], without duplicates.
 */
export interface Graph {
  starts: Int32Array;
  neighbors: Int32Array;
}

export function* buildAdjacencyGraph(n: number, { count, rows, columns }: EntryList): Task<Graph> {
  const starts = allocateInt32(n + 1);
  for (let k = 0; k < count; k++) {
    starts[rows[k] + 1]++;
    starts[columns[k] + 1]++;
  }
  for (let i = 0; i < n; i++) starts[i + 1] += starts[i];
  const ends = starts.slice();
  const neighbors = allocateInt32(2 * count);
  yield* runInChunks(count, 2, (from, to) => {
    for (let k = from; k < to; k++) {
      neighbors[ends[rows[k]]++] = columns[k];
      neighbors[ends[columns[k]]++] = rows[k];
    }
  });
  const marks = allocateInt32(n).fill(-1);
  let uniqueCount = 0;
  yield* runInChunks(n, (2 * count) / n, (from, to) => {
    for (let i = from; i < to; i++) {
      const start = starts[i];
      starts[i] = uniqueCount;
      for (let k = start; k < ends[i]; k++) {
        if (marks[neighbors[k]] === i) continue;
        marks[neighbors[k]] = i;
        neighbors[uniqueCount++] = neighbors[k];
      }
    }
  });
  starts[n] = uniqueCount;
  return { starts, neighbors };
}
