// Short arrays are allocated from a pooled ArrayBuffer, because allocating a separate buffer costs about 1 µs. Pooled
// arrays must never be returned to the user.

const POOL_BYTES = 2 ** 16;
const MAX_POOLED_BYTES = POOL_BYTES / 4;

let pool = new ArrayBuffer(0);
let usedBytes = 0;

/** Returns the offset of `byteCount` unused bytes in `pool`. May replace `pool`, so read it after the call. */
function reserveBytes(byteCount: number): number {
  if (usedBytes + byteCount > pool.byteLength) {
    pool = new ArrayBuffer(POOL_BYTES);
    usedBytes = 0;
  }
  const offset = usedBytes;
  usedBytes += (byteCount + 7) & ~7;
  return offset;
}

/** Returns a zero-filled array of length n. */
export function allocateFloat64(n: number): Float64Array {
  if (8 * n > MAX_POOLED_BYTES) return new Float64Array(n);
  const offset = reserveBytes(8 * n);
  return new Float64Array(pool, offset, n);
}

export const allocateVectors = (count: number, n: number): Float64Array[] =>
  Array.from({ length: count }, () => allocateFloat64(n));

export function allocateInt32(n: number): Int32Array {
  if (4 * n > MAX_POOLED_BYTES) return new Int32Array(n);
  const offset = reserveBytes(4 * n);
  return new Int32Array(pool, offset, n);
}

export function allocateMask(n: number): Uint8Array {
  const { buffer, byteOffset } = allocateInt32(Math.ceil(n / 4));
  return new Uint8Array(buffer, byteOffset, n);
}

export function copyVector(values: Float64Array): Float64Array {
  const copy = allocateFloat64(values.length);
  copy.set(values);
  return copy;
}

/** Whether first[i] === second[secondOffset + i] for every index i of `first`. */
export function areEqual(first: ArrayLike<number>, second: ArrayLike<number>, secondOffset = 0): boolean {
  for (let i = 0; i < first.length; i++) if (first[i] !== second[secondOffset + i]) return false;
  return true;
}

export function copyRange(
  source: Float64Array | Float32Array,
  sourceOffset: number,
  length: number,
  target: Float64Array | Float32Array,
  targetOffset: number,
): void {
  // Below about 32 entries, creating a subarray view costs more than the loop.
  if (length > 32)
    target.set(length === source.length ? source : source.subarray(sourceOffset, sourceOffset + length), targetOffset);
  else for (let k = 0; k < length; k++) target[targetOffset + k] = source[sourceOffset + k];
}
