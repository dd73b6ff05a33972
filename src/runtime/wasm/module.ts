// Compiles and instantiates the embedded WebAssembly binary.
import { instantiateSync } from "@assemblyscript/loader";
import { BINARY_BASE64, FINGERPRINT, type KERNEL_NAMES, MEMORY_FLAGS_OFFSET } from "../../../build/embedded";

/** The functions that assembly/index.ts exports. */
export type KernelExports = Record<(typeof KERNEL_NAMES)[number], (...parameters: number[]) => number>;

/** The flag of a memory import that marks it as shared. The two variants of the module differ only in this bit. */
const SHARED_MEMORY_FLAG = 2;

/** Indexed by `isShared`. An error is cached too, since a page reports each attempt that its security policy blocks. */
const compilations: ({ module: WebAssembly.Module } | { error: unknown })[] = [];

export function compileModule(isShared: boolean): WebAssembly.Module {
  if (typeof WebAssembly === "undefined") throw new Error("WebAssembly is not available");
  const index = Number(isShared);
  if (!compilations[index]) {
    try {
      const binary = Uint8Array.fromBase64(BINARY_BASE64);
      if (isShared) binary[MEMORY_FLAGS_OFFSET] |= SHARED_MEMORY_FLAG;
      compilations[index] = { module: new WebAssembly.Module(binary) };
    } catch (error) {
      compilations[index] = { error };
    }
  }
  const compilation = compilations[index];
  if ("error" in compilation) throw compilation.error;
  return compilation.module;
}

export function instantiateModule(module: WebAssembly.Module, memory: WebAssembly.Memory): KernelExports {
  // The instance's exports are called directly, since the loader's wrappers add a call to each kernel.
  const { exports } = instantiateSync(module, { env: { memory } }).instance;
  if (!(FINGERPRINT in exports)) throw new Error("wasmModule is not varineq's module, or is that of another release");
  return { ...exports } as KernelExports;
}
