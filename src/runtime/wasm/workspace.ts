// Allocation of WebAssembly memory. Memories never grow, so views are never detached, even by a solve inside a
// callback. Small workspaces share a slab, since a browser allows only about 100 memories. A large workspace has its
// own memory, which the garbage collector frees.

import { getPaddedLength, type Kernels, type Workspace } from "../kernels";
import { getTimeMs } from "../task";
import { bindKernels, type WithPointer } from "./kernels";
import { compileModule, instantiateModule } from "./module";

const PAGE_BYTES = 2 ** 16;
/** Sufficient for a solve with 2,000 variables. Unwritten pages use no physical memory. */
const SLAB_BYTES = 2 ** 27;
/**
 * The first slab is small, since a larger one triggers a garbage collection that takes longer than a small first solve.
 */
const FIRST_SLAB_BYTES = 2 ** 23;
/** The unused start of each memory. assembly/index.ts gives the reason. */
const RESERVED_BYTES = 1024;
/** One page less than 4 GiB, so that the end pointer of every array fits in 32 bits. */
const MAX_BYTES = 2 ** 32 - PAGE_BYTES;
/** Each workspace reserves address space for this many vectors. Only allocated vectors use physical memory. */
const MAX_VECTORS = 360;
/** The minimum reservation near MAX_BYTES. It suffices because such large problems keep a short iterate history. */
const MIN_VECTORS = 120;
/** Entries reserved for tables whose size does not depend on the problem. */
const TABLE_ENTRIES = 4096;

/** A prime, to reduce cache index collisions between workspaces. */
const VIEW_CACHE_SIZE = 4093;
/** This many bytes are zeroed after each vector, so that subsequent short vectors need no call to `fill`. */
const ZERO_AHEAD_BYTES = 2048;

/**
 * An allocation failure is cached for this time, since the engine runs several garbage collections before each failure.
 */
const FAILURE_CACHE_MS = 60_000;
/** The most recent allocation failure, indexed by `shared`. */
const allocationFailures: { pages: number; expiryTimeMs: number; error: unknown }[] = [];

function allocateMemory(pages: number, shared: boolean): WebAssembly.Memory {
  const lastFailure = allocationFailures[Number(shared)];
  if (lastFailure && pages >= lastFailure.pages && getTimeMs() < lastFailure.expiryTimeMs) throw lastFailure.error;
  try {
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared });
  } catch (error) {
    allocationFailures[Number(shared)] = { pages, expiryTimeMs: getTimeMs() + FAILURE_CACHE_MS, error };
    throw error;
  }
}

function attachPointer<T extends ArrayBufferView>(view: WithPointer<T>): WithPointer<T> {
  view.ptr = view.byteOffset;
  return view;
}

/** A fixed-size WebAssembly memory with its own instance of the kernels. */
export class Slab {
  readonly memory: WebAssembly.Memory;
  readonly buffer: ArrayBuffer;
  readonly heap: Float64Array;
  readonly kernels: Kernels;
  /** Memory from this address on has never been allocated, so it is zero and uses no physical pages. */
  untouchedPtr = RESERVED_BYTES;
  /** The address ranges of the open workspaces, in ascending order. */
  readonly allocations: { start: number; end: number }[] = [];
  private readonly viewCache = new Array<WithPointer<Float64Array> | undefined>(VIEW_CACHE_SIZE);

  /** `bytes` is the capacity available to workspaces. */
  constructor(
    readonly module: WebAssembly.Module,
    readonly bytes: number,
    shared: boolean,
  ) {
    const pages = Math.ceil((RESERVED_BYTES + bytes) / PAGE_BYTES);
    this.memory = allocateMemory(pages, shared);
    this.buffer = this.memory.buffer;
    this.heap = new Float64Array(this.buffer);
    this.kernels = bindKernels(instantiateModule(module, this.memory));
  }

  /**
   * Views are cached, since consecutive small solves request the same ones, and creating a view costs more than using
   * it.
   */
  getView(ptr: number, n: number): Float64Array {
    const cacheIndex = (ptr >>> 6) % VIEW_CACHE_SIZE;
    const cached = this.viewCache[cacheIndex];
    if (cached?.ptr === ptr && cached.length === n) return cached;
    const view = attachPointer(new Float64Array(this.buffer, ptr, n));
    this.viewCache[cacheIndex] = view;
    return view;
  }

  /** Returns the insertion index in `allocations` of the first gap of at least `bytes`, or −1 if there is none. */
  findGap(bytes: number): number {
    const { allocations } = this;
    for (let k = 0, from = RESERVED_BYTES; k <= allocations.length; from = allocations[k++]?.end)
      if (from + bytes <= (allocations[k]?.start ?? RESERVED_BYTES + this.bytes)) return k;
    return -1;
  }
}

export class WasmWorkspace implements Workspace {
  readonly kernels: Kernels;
  private nextPtr: number;
  /** Unallocated memory below this address is zero. */
  private zeroedEndPtr = 0;
  private readonly allocation: Slab["allocations"][number];

  constructor(
    private readonly slab: Slab,
    bytes: number,
  ) {
    this.kernels = slab.kernels;
    const gapIndex = slab.findGap(bytes);
    this.nextPtr = gapIndex > 0 ? slab.allocations[gapIndex - 1].end : RESERVED_BYTES;
    this.allocation = { start: this.nextPtr, end: this.nextPtr + bytes };
    slab.allocations.splice(gapIndex, 0, this.allocation);
  }

  private allocateEntries(entryCount: number): number {
    const ptr = this.nextPtr;
    this.nextPtr += 8 * getPaddedLength(entryCount);
    if (this.nextPtr > this.allocation.end)
      throw new RangeError(
        `allocating ${entryCount} entries exceeds the WebAssembly memory of the workspace; use backend: "js"`,
      );
    this.slab.untouchedPtr = Math.max(this.slab.untouchedPtr, this.nextPtr);
    return ptr;
  }

  allocateUninitialized(n: number): Float64Array {
    return this.slab.getView(this.allocateEntries(n), n);
  }

  allocateVector(n: number): Float64Array {
    const { untouchedPtr, heap } = this.slab;
    const ptr = this.allocateEntries(n);
    if (this.nextPtr > this.zeroedEndPtr) {
      const from = Math.max(ptr, this.zeroedEndPtr);
      this.zeroedEndPtr = Math.min(this.nextPtr + ZERO_AHEAD_BYTES, this.allocation.end);
      heap.fill(0, from / 8, Math.min(this.zeroedEndPtr, untouchedPtr) / 8);
    }
    return this.slab.getView(ptr, n);
  }

  allocateFloat32(n: number): Float32Array {
    return attachPointer(new Float32Array(this.slab.buffer, this.allocateEntries(n / 2), n));
  }

  allocateInt32(n: number): Int32Array {
    return attachPointer(new Int32Array(this.slab.buffer, this.allocateEntries(n / 2), n));
  }

  allocateInt16(n: number): Int16Array {
    return attachPointer(new Int16Array(this.slab.buffer, this.allocateEntries(n / 4), n));
  }

  release(): void {
    const { allocations } = this.slab;
    const index = allocations.lastIndexOf(this.allocation);
    if (index >= 0) allocations.splice(index, 1);
  }
}

/** The slab in which new workspaces are opened. A replaced slab is retained while any solver uses it. */
let currentSlab: Slab | undefined;

export function openWasmWorkspace(
  vectorLength: number,
  extraEntries: number,
  openShared: ((bytes: number) => Workspace | undefined) | undefined,
  precompiled: WebAssembly.Module | undefined,
): Workspace {
  const computeBytes = (vectorCount: number): number =>
    8 * (TABLE_ENTRIES + getPaddedLength(extraEntries) + vectorCount * getPaddedLength(vectorLength));
  const bytes = Math.max(computeBytes(MIN_VECTORS), Math.min(computeBytes(MAX_VECTORS), MAX_BYTES - RESERVED_BYTES));
  if (bytes + RESERVED_BYTES > MAX_BYTES)
    throw new RangeError(`the problem needs ${(bytes / 2 ** 30).toFixed(1)} GiB, and WebAssembly memory ends at 4 GiB`);
  const sharedWorkspace = !precompiled && openShared?.(bytes);
  if (sharedWorkspace) return sharedWorkspace;
  const module = precompiled ?? compileModule(false);
  if (bytes > SLAB_BYTES / 2) return new WasmWorkspace(new Slab(module, bytes, false), bytes);
  if (currentSlab?.module !== module || currentSlab.findGap(bytes) < 0)
    currentSlab = new Slab(module, currentSlab || bytes > FIRST_SLAB_BYTES / 2 ? SLAB_BYTES : FIRST_SLAB_BYTES, false);
  return new WasmWorkspace(currentSlab, bytes);
}
