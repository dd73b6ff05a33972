// Starts workers from source text, in Node and in browsers, with no import that a bundler would have to resolve.

/** Undefined in a browser, where a bundler may define a `process` without this function. */
const getWorkerThreads = (): typeof import("node:worker_threads") | undefined =>
  globalThis.process?.getBuiltinModule?.("worker_threads");

export function canShareMemory(): boolean {
  if (typeof SharedArrayBuffer === "undefined") return false;
  return (
    globalThis.process?.getBuiltinModule !== undefined ||
    (typeof Worker !== "undefined" && globalThis.crossOriginIsolated)
  );
}

/**
 * A terminated worker references this object until the next event loop iteration. Clearing `onError` lets the garbage
 * collector free the pool's memory before then.
 */
export interface Listener {
  onError?: () => void;
}

/**
 * Calls the function in `source` with `data` in a new worker, which exits on return and does not keep the process
 * alive.
 */
export function startWorker(source: string, data: unknown[], listener: Listener): void {
  const onError = (): void => listener.onError?.();
  const workerThreads = getWorkerThreads();
  if (workerThreads) {
    const script = `(${source})(process.getBuiltinModule("worker_threads").workerData)`;
    new workerThreads.Worker(script, { eval: true, execArgv: [], workerData: data }).on("error", onError).unref();
    return;
  }
  const script = `onmessage = ({ data }) => { (${source})(data); close(); }`;
  const url = URL.createObjectURL(new Blob([script], { type: "text/javascript" }));
  try {
    const worker = new Worker(url);
    worker.onerror = (event) => {
      event.preventDefault();
      onError();
    };
    worker.postMessage(data);
  } finally {
    URL.revokeObjectURL(url);
  }
}
