// Times each WebAssembly kernel against its implementation in the JavaScript fallback.

import { fromFlat } from "../src/input/matrix";
import { DenseFactorization } from "../src/linalg/factorization";
import { createRange } from "../src/operators/linear-operator";
import { loadSquareMatrix } from "../src/operators/load";
import { Backend } from "../src/runtime/backend";
import { IterateSum } from "../src/runtime/codes";
import { runSync } from "../src/runtime/task";
import { buildLayout } from "../src/sets";
import { ball } from "../src/sets/ball";
import { box } from "../src/sets/box";
import { FeasibleSet } from "../src/sets/feasible-set";
import { simplex } from "../src/sets/simplex";
import { boxProblemGenerators, createRandom, createVector } from "../test/support/problems.ts";
import { formatNumber, formatSpeedup, measureMinMs, printTable } from "./report.ts";

/** A vector kernel takes about as long as a timer read, so BATCH_SIZE invocations are timed together. */
const BATCH_SIZE = 100;
const SIZES = [100, 500, 1000];

/** Maps each kernel name to [function to time, number of kernel invocations per call]. */
function createKernelCalls(name: "wasm" | "js", n: number): Record<string, [() => unknown, number]> {
  const backend = new Backend({ backend: name });
  const workspace = backend.openWorkspace(n);
  const { kernels } = workspace;
  const [x, g, v, out] = [1, 2, 3, 4].map((seed) => {
    const entries = workspace.allocateVector(n);
    entries.set(createVector(n, createRandom(seed).gaussian));
    return entries;
  });
  const sums = workspace.allocateVector(IterateSum.RowLength);
  const [symmetric, general] = (["wigner-box", "skew-box"] as const).map((family) =>
    runSync(loadSquareMatrix(fromFlat("A", n, n, boxProblemGenerators[family](n, createRandom(1)).A), backend, false)),
  );
  const factorization = new DenseFactorization(backend);
  const createFactorizeCall = (matrix: typeof general) => (): boolean => {
    const [allIndices, weights] = [createRange(0, n), matrix.symmetric ? undefined : new Float64Array(n).fill(1)];
    return runSync(
      factorization.factorize({ size: n, weights }, (target) => matrix.gather(allIndices, allIndices, target)),
    );
  };
  const sweepParameters = {
    weights: createVector(n, () => 0),
    lower: createVector(n, () => -9),
    upper: createVector(n, () => 9),
    sums: createVector(n, () => 0),
  };
  const createSweepCall = (matrix: typeof general): [() => void, number] => [
    () => runSync(matrix.runSweep(x, out, sweepParameters)),
    1,
  ];
  const createBatchedCall = (callKernel: () => unknown): [() => void, number] => [
    () => {
      for (let k = 0; k < BATCH_SIZE; k++) callKernel();
    },
    BATCH_SIZE,
  ];
  const [boxSet, ballSet, simplexSet] = [box(0, 1), ball(1), simplex()].map(
    (set) => new FeasibleSet(workspace, buildLayout({ set, n })),
  );
  return {
    "product, symmetric": [() => runSync(symmetric.multiply(x, out)), 1],
    "product, general": [() => runSync(general.multiply(x, out)), 1],
    "sweep, symmetric": createSweepCall(symmetric),
    "sweep, general": createSweepCall(general),
    "projection on a box": createBatchedCall(() => boxSet.project(out, x)),
    "projection on a ball": createBatchedCall(() => ballSet.project(out, x)),
    "projection on a simplex": createBatchedCall(() => simplexSet.project(out, x)),
    update: createBatchedCall(() => kernels.applyScaledStep(out, x, 0.1, v, g)),
    norms: createBatchedCall(() =>
      kernels.computeIterateSums(sums, { x, g, v }, { x: g, g: x, v }, { d: v, inverse: v }),
    ),
    Cholesky: [createFactorizeCall(symmetric), 1],
    LU: [createFactorizeCall(general), 1],
  };
}

export function benchmarkKernels(): void {
  const calls = SIZES.map((n) => [createKernelCalls("wasm", n), createKernelCalls("js", n)]);
  const rows = Object.keys(calls[0][0]).map((kernel) => [
    kernel,
    ...calls.map((pair) => {
      const [wasmMs, jsMs] = measureMinMs(
        pair.map((backendCalls) => backendCalls[kernel][0]),
        2,
      );
      return `${formatNumber((1000 * wasmMs) / pair[0][kernel][1])} (${formatSpeedup(jsMs, wasmMs)})`;
    }),
  ]);
  printTable(
    "Kernels: µs on WebAssembly (speedup over the fallback)",
    ["kernel", ...SIZES.map((n) => `n = ${n}`)],
    rows,
  );
}
