// The ordering and symbolic factorisation of AᵀA, from the pattern of A.

import { type SparseSource, toCsr, transposeSource } from "../../input/matrix";
import type { Task } from "../../runtime/task";
import { buildAdjacencyGraph, EntryList } from "./graph";
import { computeMinimumDegreeOrder } from "./ordering";
import { computeSymbolicFactorization, type SymbolicFactorization } from "./symbolic";

/** The size limit of the factor. In double-double arithmetic, an entry of it and of AᵀA take 32 bytes. */
const MAX_ENTRIES = 2 ** 24;

/** The strict lower triangle of the pattern of AᵀA, or undefined if it has more than `maxCount` entries. */
function* computeGramPattern(A: SparseSource, maxCount: number): Task<EntryList | undefined> {
  const { starts, indices, columnCount } = A;
  const columns = toCsr(transposeSource(A));
  const [entries, marks] = [new EntryList(), new Int32Array(columnCount).fill(-1)];
  for (let j = 0, earlierCount = 0; j < columnCount; j++) {
    if (columns.starts[j] === columns.starts[j + 1]) continue;
    const countIfDense = entries.count + earlierCount++;
    for (let k = columns.starts[j]; k < columns.starts[j + 1] && entries.count < countIfDense; k++)
      for (let i = columns.indices[k], l = starts[i]; l < starts[i + 1]; l++) {
        if (indices[l] >= j || marks[indices[l]] === j) continue;
        marks[indices[l]] = j;
        entries.add(j, indices[l], 0);
      }
    if (entries.count > maxCount) return undefined;
    yield;
  }
  return entries;
}

/** Returns undefined if the factor is too large, or would take more than `maxFlops` multiply-adds. `A` is row-major. */
export function* analyzeGramPattern(A: SparseSource, maxFlops: number): Task<SymbolicFactorization | undefined> {
  const entries = yield* computeGramPattern(A, Math.min(MAX_ENTRIES, maxFlops));
  if (!entries) return undefined;
  const graph = yield* buildAdjacencyGraph(A.columnCount, entries);
  const pattern = yield* computeSymbolicFactorization(graph, yield* computeMinimumDegreeOrder(graph, A.columnCount));
  return pattern && pattern.flopCount <= maxFlops && (pattern.offsets.at(-1) ?? 0) <= MAX_ENTRIES ? pattern : undefined;
}
