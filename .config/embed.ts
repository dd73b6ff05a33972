// Post-processes build/varineq.wasm, and writes the generated modules that src/runtime imports: build/embedded.ts, which
// holds the binary as base64, and build/active-set.js, the fallback's active set.
import { hash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import binaryen from "assemblyscript/binaryen";
import { transformSync } from "esbuild";
import { inlineHelpers } from "./inline.ts";

const module = binaryen.readBinary(readFileSync("build/varineq.wasm"));
inlineHelpers(module);
const kernelNames = Array.from(
  { length: module.getNumExports() },
  (_, index) => binaryen.getExportInfo(module.getExportByIndex(index)).name,
);

// An export named after the binary's hash distinguishes this build from a `wasmModule` of any other.
const fingerprint = `build_${hash("sha256", module.emitBinary()).slice(0, 8)}`;
module.addGlobal(fingerprint, binaryen.i32, false, module.i32.const(0));
module.addGlobalExport(fingerprint, fingerprint);
const binary = Buffer.from(module.emitBinary());
writeFileSync("build/varineq.wasm", binary);

const memoryImport = Buffer.from("\x03env\x06memory\x02\x01");
const memoryImportOffset = binary.indexOf(memoryImport);
if (memoryImportOffset < 0) throw new Error("build/varineq.wasm does not import env.memory with a maximum size");

writeFileSync(
  "build/embedded.ts",
  `export const KERNEL_NAMES = ${JSON.stringify(kernelNames)} as const;
export const FINGERPRINT = "${fingerprint}";
export const MEMORY_FLAGS_OFFSET = ${memoryImportOffset + memoryImport.length - 1};
export const BINARY_BASE64: string = "${binary.toBase64()}";
`,
);

// The active set is written once, in AssemblyScript. The fallback runs the same source on JavaScript primitives.
const activeSetSource = readFileSync("assembly/active-set/index.ts", "utf8").replace(
  'from "./primitives"',
  'from "../src/runtime/js/primitives"',
);
writeFileSync("build/active-set.js", transformSync(activeSetSource, { loader: "ts" }).code);
writeFileSync(
  "build/active-set.d.ts",
  "export function runActiveSet(blockPtr: number, task: number, flopBudget: number): number;\n",
);
