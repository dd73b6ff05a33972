// Workspaces in shared memory, for solves that use worker threads.

import type { Workspace } from "../kernels";
import { compileModule } from "./module";
import { WasmWorkerPool } from "./worker-pool";
import { canShareMemory } from "./workers";
import { Slab, WasmWorkspace } from "./workspace";

export function openSharedWorkspace(bytes: number): Workspace | undefined {
  if (!canShareMemory()) return undefined;
  try {
    const slab = new Slab(compileModule(true), bytes, true);
    const workspace = new WasmWorkspace(slab, bytes);
    const workerPool = new WasmWorkerPool(slab, workspace);
    return Object.assign(workspace, {
      workerPool,
      // The slab belongs to this workspace alone, so only the workers need to be stopped.
      release: () => workerPool.setThreadCount(1),
      // Never accessed. It triggers garbage collection, since the collector does not count shared memory as memory
      // pressure.
      gcPressureBuffer: new ArrayBuffer(Math.min(bytes, 2 ** 30)),
    });
  } catch {
    // The caller falls back to one thread on private memory, and the result's message reports that.
    return undefined;
  }
}
