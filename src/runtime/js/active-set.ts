// Runs assembly/active-set/index.ts as JavaScript.

import { runActiveSet as runCompiledActiveSet } from "../../../build/active-set.js";
import { setHeap } from "./primitives";

export function runActiveSet(block: Float64Array, task: number, maxFlops: number): number {
  setHeap(block);
  const status = runCompiledActiveSet(0, task, maxFlops);
  setHeap();
  return status;
}
