// Runs kernel calls in parallel. Every thread, including the caller's, claims jobs until none remain, so a worker that
// is still starting blocks no other thread. Each job has its own output, so results are bitwise identical for any
// schedule.

import { KERNEL_NAMES } from "../../../build/embedded";
import { type Kernels, MAX_JOBS, type MatrixStorage, type WorkerPool, type Workspace } from "../kernels";
import { getTimeMs, type Task } from "../task";
import { bindKernels } from "./kernels";
import type { KernelExports } from "./module";
import { type Listener, startWorker } from "./workers";

// Indices into the control array. From WORKER_FLAGS on, each worker has a flag that it sets after running a job.
const ROUND = 0;
const UNCLAIMED = 1;
const UNFINISHED = 2;
const GENERATION = 3;
const WORKER_FLAGS = 4;

const MAX_THREADS = 64;

/**
 * Each row of the job table holds a kernel's index in KERNEL_NAMES, followed by its arguments, which must be integers.
 */
const JOB_ROW_LENGTH = 12;

/**
 * The code of a job that writes to each page in a range of 32-bit words. compareExchange(0, 0) is a single atomic write
 * that preserves the contents, even with concurrent writers. Other atomics read first, which causes two page faults.
 */
const PREFAULT_JOB = KERNEL_NAMES.length;
const PAGE_WORDS = 1024;

/**
 * A worker that does not finish a job within JOB_TIMEOUT_MS is treated as failed. A job normally takes milliseconds.
 */
const JOB_TIMEOUT_MS = 1000;
/** Idle workers stop after this time, so that consecutive solves can reuse them. Until then they retain the memory. */
const IDLE_TIMEOUT_MS = 500;
/**
 * A worker polls this many times before it blocks. That takes about 0.5 ms, which covers the time between two products.
 */
const SPIN_COUNT = 100_000;

// The source is a string, since a bundler may rewrite a function so that it depends on its enclosing scope.
const getWorkerSource = (): string => `([module, memory, control, jobTable, generation, id]) => {
  const kernels = Object.values(new WebAssembly.Instance(module, { env: { memory } }).exports);
  const words = new Int32Array(memory.buffer);
  for (;;) {
    const round = Atomics.load(control, ${ROUND});
    if (Atomics.load(control, ${GENERATION}) !== generation) return;
    for (let k; (k = Atomics.sub(control, ${UNCLAIMED}, 1)) > 0; Atomics.sub(control, ${UNFINISHED}, 1)) {
      const [kernel, ...job] = jobTable.subarray(${JOB_ROW_LENGTH} * (k - 1), ${JOB_ROW_LENGTH} * k);
      if (kernel !== ${PREFAULT_JOB}) kernels[kernel](...job);
      else for (let i = job[0]; i < job[1]; i += ${PAGE_WORDS}) Atomics.compareExchange(words, i, 0, 0);
      Atomics.store(control, ${WORKER_FLAGS} + id, 1);
    }
    for (let poll = 0; poll < ${SPIN_COUNT} && Atomics.load(control, ${ROUND}) === round; poll++);
    Atomics.wait(control, ${ROUND}, round);
  }
}`;

type Job = (kernels: Kernels, k: number) => void;

export class WasmWorkerPool implements WorkerPool {
  private readonly control = new Int32Array(new SharedArrayBuffer(4 * (WORKER_FLAGS + MAX_THREADS)));
  private readonly jobTable = new Uint32Array(new SharedArrayBuffer(4 * JOB_ROW_LENGTH * MAX_JOBS));
  /** Kernel stubs that record their call in row `jobIndex` of `jobTable`. */
  private readonly recorder: Kernels;
  private readonly listener: Listener = {};
  /** One output vector for each chunk of a `gemv`. */
  private partialSums: Float64Array[] | undefined;
  private jobIndex = 0;
  private job: Job = () => {};
  private workerCount = 0;
  hasFailed = false;
  isActive = false;
  private idleTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly slab: { module: WebAssembly.Module; memory: WebAssembly.Memory },
    private readonly workspace: Workspace,
  ) {
    const createRecorder =
      (kernel: number) =>
      (...args: number[]): number => {
        this.jobTable.set([kernel, ...args], JOB_ROW_LENGTH * this.jobIndex);
        return 0;
      };
    const recorders = KERNEL_NAMES.map((name, kernel) => [name, createRecorder(kernel)]);
    this.recorder = bindKernels(Object.fromEntries(recorders) as KernelExports);
  }

  setThreadCount(threads: number): void {
    const { control, jobTable } = this;
    const { module, memory } = this.slab;
    clearTimeout(this.idleTimer);
    control.fill(0, WORKER_FLAGS);
    const requestedWorkers = this.hasFailed ? 0 : Math.min(threads, MAX_THREADS) - 1;
    this.isActive = requestedWorkers > 0;
    if (requestedWorkers === this.workerCount) return;
    this.workerCount = requestedWorkers;
    const generation = Atomics.add(control, GENERATION, 1) + 1;
    this.wakeWorkers();
    this.listener.onError = requestedWorkers > 0 ? () => this.markFailed() : undefined;

    try {
      for (let id = 0; id < requestedWorkers; id++)
        startWorker(getWorkerSource(), [module, memory, control, jobTable, generation, id], this.listener);
    } catch {
      this.markFailed();
    }
  }

  *runJobs(count: number, job: Job): Task<boolean> {
    // An aborted solve may have left a round unfinished.
    if (!(yield* this.finishRound())) return false;
    if (count === 0) return true;
    for (this.jobIndex = 0; this.jobIndex < count; this.jobIndex++) job(this.recorder, this.jobIndex);
    this.beginRound(count, job);
    return yield* this.finishRound();
  }

  *gemv(
    storage: MatrixStorage,
    mode: number,
    chunkBoundaries: number[],
    x: Float64Array,
    sum: Float64Array,
  ): Task<boolean> {
    // After an aborted solve, a worker may still be writing to `partialSums`.
    if (!(yield* this.finishRound())) return false;
    this.partialSums ??= chunkBoundaries.slice(1).map(() => this.workspace.allocateVector(sum.length));
    const { partialSums } = this;
    for (const partialSum of partialSums) partialSum.fill(0);
    const job: Job = (kernels, k) =>
      kernels.gemv(storage, mode, chunkBoundaries[k], chunkBoundaries[k + 1], x, partialSums[k]);
    if (!(yield* this.runJobs(partialSums.length, job))) return false;
    for (const partialSum of partialSums) this.workspace.kernels.axpby(sum, 1, sum, 1, partialSum);
    return true;
  }

  prefaultPages({ byteOffset, byteLength }: ArrayBufferView): void {
    // Jobs are claimed in descending order, so the last job gets the lowest addresses.
    const getChunkBoundary = (k: number): number => byteOffset / 4 + Math.floor((byteLength / 4) * (1 - k / MAX_JOBS));
    for (let k = 0; k < MAX_JOBS; k++)
      this.jobTable.set([PREFAULT_JOB, getChunkBoundary(k + 1), getChunkBoundary(k)], JOB_ROW_LENGTH * k);
    this.beginRound(MAX_JOBS, () => {});
  }

  releaseWorkers(): number {
    if (!this.isActive) return 1;
    this.isActive = false;
    const threads = this.control.subarray(WORKER_FLAGS).reduce((sum, flag) => sum + flag, 1);
    this.idleTimer = setTimeout(() => this.setThreadCount(1), IDLE_TIMEOUT_MS);
    this.idleTimer.unref?.();
    return threads;
  }

  private beginRound(count: number, job: Job): void {
    this.job = job;
    Atomics.store(this.control, UNFINISHED, count);
    Atomics.store(this.control, UNCLAIMED, count);
    this.wakeWorkers();
  }

  private wakeWorkers(): void {
    Atomics.add(this.control, ROUND, 1);
    Atomics.notify(this.control, ROUND);
  }

  /** Failure is permanent, since a worker that timed out may still write to its output. */
  private markFailed(): void {
    this.hasFailed = true;
    this.setThreadCount(1);
  }

  private *finishRound(): Task<boolean> {
    const { control } = this;
    while (!this.hasFailed) {
      const unclaimedCount = Atomics.sub(control, UNCLAIMED, 1);
      if (unclaimedCount <= 0) break;
      this.job(this.workspace.kernels, unclaimedCount - 1);
      Atomics.sub(control, UNFINISHED, 1);
      yield;
    }
    // This polls, since Atomics.wait is not allowed on a browser's main thread.
    const deadline = getTimeMs() + JOB_TIMEOUT_MS;
    while (!this.hasFailed && Atomics.load(control, UNFINISHED) > 0) {
      if (getTimeMs() > deadline) this.markFailed();
      yield;
    }
    return !this.hasFailed;
  }
}
