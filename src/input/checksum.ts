// Detects a change of the user's matrix while `solveAsync` copies it, since the user's code runs during each pause.

import { areEqual } from "../runtime/arrays";
import { runInChunks, runSync, type Task } from "../runtime/task";
import type { Vector } from "../types";
import type { MatrixSource } from "./matrix";

/** A matrix with up to this many entries is copied without a pause, in about 10 ms. */
const MAX_ATOMIC_ENTRY_COUNT = 2 ** 21;
/** Entries per checksum. A large entry hides only small changes within its own block. */
const BLOCK_LENGTH = 1024;

export const createMutationError = (name: string): Error =>
  new Error(`${name} was changed during solveAsync; leave it unchanged until the promise settles`);

/** A sum whose weights depend on the index, so that it also detects a permutation. It is 0 if an entry is not finite. */
function computeBlockChecksum(array: Vector, from: number, to: number): number {
  let [even, odd, k] = [0, 0, from];
  for (; k + 1 < to; k += 2) {
    even += (k - from + 1) * array[k];
    odd += (k - from + 2) * array[k + 1];
  }
  const checksum = even + odd + (k < to ? (k - from + 1) * array[k] : 0);
  return Number.isFinite(checksum) ? checksum : 0;
}

function* computeChecksums(arrays: readonly Vector[]): Task<Float64Array> {
  const blocksPerArray = Math.ceil(arrays.reduce((maximum, { length }) => Math.max(maximum, length), 0) / BLOCK_LENGTH);
  const checksums = new Float64Array(arrays.length * blocksPerArray);
  yield* runInChunks(checksums.length, BLOCK_LENGTH, (from, to) => {
    for (let block = from; block < to; block++) {
      const [array, start] = [arrays[Math.floor(block / blocksPerArray)], (block % blocksPerArray) * BLOCK_LENGTH];
      checksums[block] = computeBlockChecksum(array, start, Math.min(array.length, start + BLOCK_LENGTH));
    }
  });
  return checksums;
}

export const canCopyAtomically = (source: MatrixSource): boolean =>
  (source.form === "sparse" ? source.values.length : source.rowCount * source.columnCount) <= MAX_ATOMIC_ENTRY_COUNT;

/** Returns a function that throws if `source` has changed since this call. */
export function* createMutationCheck(source: MatrixSource): Task<() => Task> {
  const arrays =
    source.form === "sparse"
      ? [source.starts, source.indices, source.values]
      : (source.majorVectors ?? [source.flat as Vector]);
  const checksums = yield* computeChecksums(arrays);
  return function* checkUnchanged() {
    if (!areEqual(checksums, yield* computeChecksums(arrays))) throw createMutationError(source.name);
  };
}

/** Runs `copyTask`, which copies `source`. Throws if `source` changed meanwhile, as the copy could mix two matrices. */
export function* copyConsistently<T extends { release(): void }>(source: MatrixSource, copyTask: Task<T>): Task<T> {
  if (canCopyAtomically(source)) return runSync(copyTask);
  const checkUnchanged = yield* createMutationCheck(source);
  using resources = new DisposableStack();
  const copy = resources.adopt(yield* copyTask, (matrix) => matrix.release());
  yield* checkUnchanged();
  resources.move();
  return copy;
}
