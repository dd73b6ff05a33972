import type { Options } from "../types";
import { openJsWorkspace } from "./js/workspace";
import type { WorkerPool, Workspace } from "./kernels";
import type { openSharedWorkspace } from "./wasm/shared";
import { openWasmWorkspace } from "./wasm/workspace";

const getErrorMessage = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export type BackendChoice = Pick<Options, "backend" | "wasmModule"> & {
  openSharedWorkspace?: typeof openSharedWorkspace;
};

/** Opens workspaces on the selected back end. With "auto", it falls back to JavaScript if WebAssembly fails. */
export class Backend {
  /** The error message that caused the fallback to JavaScript, if any. */
  fallbackReason: string | undefined;

  /** The maximum number of threads for the current solve. */
  threads = 1;
  /** The largest number of threads that any factorisation of the current solve has used. */
  threadsUsed = 1;

  constructor(readonly choice: BackendChoice) {}

  get name(): "wasm" | "js" {
    return this.choice.backend === "js" || this.fallbackReason !== undefined ? "js" : "wasm";
  }

  /** Releases the workers of `pool`, and updates `threadsUsed`. */
  releaseWorkers(pool: WorkerPool | undefined): void {
    this.threadsUsed = Math.max(this.threadsUsed, pool?.releaseWorkers() ?? 1);
  }

  /**
   * Opens a workspace for vectors of up to `vectorLength` entries, plus `extraEntries` for larger arrays. If `shared`,
   * it uses shared memory where available, so that workers can access it.
   */
  openWorkspace(vectorLength: number, extraEntries = 0, shared = false): Workspace {
    if (this.name === "js") return openJsWorkspace();
    try {
      return openWasmWorkspace(
        vectorLength,
        extraEntries,
        shared ? this.choice.openSharedWorkspace : undefined,
        this.choice.wasmModule,
      );
    } catch (cause) {
      if (this.choice.backend === "wasm")
        throw new Error(`backend "wasm" cannot run: ${getErrorMessage(cause)}`, { cause });
      this.fallbackReason = getErrorMessage(cause);
      return openJsWorkspace();
    }
  }
}
