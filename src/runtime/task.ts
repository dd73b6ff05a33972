/** A computation that yields every few milliseconds, so that `solve` and `solveAsync` share one implementation. */
export type Task<T = void> = Generator<void, T, void>;

function* createEmptyTask(): Task<undefined> {}

/** An exhausted generator, returned by functions that completed their work without needing to yield. */
export const COMPLETED_TASK = createEmptyTask();
COMPLETED_TASK.next();

/** The time slice for which a task may block the event loop: less than one frame at 60 Hz. */
const SLICE_MS = 12;

export function runSync<T>(task: Task<T>, signal?: AbortSignal): T {
  for (;;) {
    const next = signal?.aborted ? task.throw(signal.reason) : task.next();
    if (next.done) return next.value;
  }
}

let clock: typeof performance | undefined;

/** Caches `performance`: in Node the global is a getter that costs as much as `now()` itself. */
export function getTimeMs(): number {
  clock ??= performance;
  return clock.now();
}

export const isPastDeadline = (deadline: number): boolean => deadline < Infinity && getTimeMs() >= deadline;

/** Runs `task` and returns its result, or closes it and returns undefined once `deadline` has passed. */
export function* runUntilDeadline<T>(deadline: number, task: Task<T>): Task<T | undefined> {
  try {
    for (; !isPastDeadline(deadline); yield) {
      const next = task.next();
      if (next.done) return next.value;
    }
    return undefined;
  } finally {
    task.return(undefined as T);
  }
}

/** Resolves in the next event loop iteration, avoiding the minimum delay that browsers apply to timers. */
function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    const { setImmediate: immediate } = globalThis as { setImmediate?: (callback: () => void) => unknown };
    if (immediate) immediate(resolve);
    else if (typeof MessageChannel === "undefined") setTimeout(resolve);
    else {
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = () => {
        port1.close();
        resolve();
      };
      port2.postMessage(0);
    }
  });
}

/** Runs `task` to completion, yielding to the event loop every SLICE_MS milliseconds. */
export async function runInSlices<T>(task: Task<T>, signal: AbortSignal | undefined): Promise<T> {
  for (let deadline = getTimeMs() + SLICE_MS; ;) {
    const next = signal?.aborted ? task.throw(signal.reason) : task.next();
    if (next.done) return next.value;
    if (getTimeMs() < deadline) continue;
    await yieldToEventLoop();
    deadline = getTimeMs() + SLICE_MS;
  }
}

/** For vectors up to this length, yielding between passes costs more than the passes themselves. */
export const MAX_LENGTH_WITHOUT_YIELD = 1000;

/** The number of scalar loop operations between two yields. */
const OPERATIONS_PER_CHUNK = 2 ** 17;

/**
 * Calls `processChunk` on consecutive chunks of [0, count), yielding between them. `costPerIndex` is the approximate
 * number of operations per index.
 */
export function runInChunks(
  count: number,
  costPerIndex: number,
  processChunk: (from: number, to: number) => void,
): Task {
  const chunkSize = Math.ceil(OPERATIONS_PER_CHUNK / Math.max(1, costPerIndex));
  if (chunkSize < count) return iterateChunks(count, chunkSize, processChunk);
  processChunk(0, count);
  return COMPLETED_TASK;
}

function* iterateChunks(count: number, chunkSize: number, processChunk: (from: number, to: number) => void): Task {
  for (let from = 0; from < count; from += chunkSize) {
    if (from > 0) yield;
    processChunk(from, Math.min(count, from + chunkSize));
  }
}
