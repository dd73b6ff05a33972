// Tests the built package on hosts where a feature is missing, forbidden or faulty. Each case runs in a subprocess.
import { describe, expect, test } from "vitest";
import { projectRoot, runCommand } from "../support/scratch";

const runInSubprocess = (setupCode, body, ...flags) =>
  JSON.parse(
    runCommand(
      projectRoot,
      "node",
      ...flags,
      "--input-type=module",
      "-e",
      `${setupCode};\nconst vi = await import("varineq");\nconsole.log(JSON.stringify(await (async () => { ${body} })()));`,
    ),
  );
const smallProblem = "{ operator: vi.affine([[2, 1], [-1, 2]], [-4, -3]) }";
const createThrowingStub = (name) => `WebAssembly.${name} = function () { throw new Error("${name} is forbidden"); }`;

test.each([
  ["delete globalThis.WebAssembly", /WebAssembly is not available/],
  [createThrowingStub("Module"), /Module is forbidden/],
  [createThrowingStub("Instance"), /Instance is forbidden/],
  [createThrowingStub("Memory"), /Memory is forbidden/],
])("falls back to JavaScript and reports the reason after `%s`", (faultCode, reason) => {
  const [result, errorMessage] = runInSubprocess(
    faultCode,
    `try { vi.solve(${smallProblem}, { backend: "wasm" }); } catch (error) { return [vi.solve(${smallProblem}), error.message]; }`,
  );
  expect(result).toMatchObject({
    status: "converged",
    backend: "js",
    x: { 1: expect.closeTo(2, 12) },
    message: expect.stringMatching(reason),
  });
  expect(errorMessage).toMatch(reason);
});

test("minimises a linear objective over an ellipsoid without WebAssembly", () => {
  const body = `const set = vi.ellipsoid({ matrix: [[5, 4], [4, 5]], radius: 3 });
    return [[1, 1], [-1, 1]].flatMap((q) => [...vi.solveQP({ q, set }).x]);`;
  const expectedEntries = [-1, -1, 3, -3].map((value) => expect.closeTo(value / Math.SQRT2, 9));
  expect(runInSubprocess("delete globalThis.WebAssembly", body)).toEqual(expectedEntries);
});

test("uses a precompiled wasmModule when the host forbids compilation", () => {
  const setupCode = `import { readFileSync } from "node:fs";
    const Module = WebAssembly.Module;
    const wasmModule = new Module(readFileSync(new URL(import.meta.resolve("varineq/varineq.wasm"))));
    ${createThrowingStub("Module")}; WebAssembly.Module.prototype = Module.prototype`;
  expect(runInSubprocess(setupCode, `return vi.solve(${smallProblem}, { wasmModule });`)).toMatchObject({
    status: "converged",
    backend: "wasm",
  });
});

test("falls back to JavaScript and reports the reason when wasmModule is from another release", () => {
  const setupCode = `import { readFileSync } from "node:fs";
    const bytes = readFileSync(new URL(import.meta.resolve("varineq/varineq.wasm")));
    bytes.write("other", bytes.indexOf("build_"));
    const wasmModule = new WebAssembly.Module(bytes)`;
  expect(runInSubprocess(setupCode, `return vi.solve(${smallProblem}, { wasmModule });`)).toMatchObject({
    status: "converged",
    backend: "js",
    message: expect.stringMatching(/another release/),
  });
});

test("require and import load the same module", () => {
  const setupCode = `import { createRequire } from "node:module"; const required = createRequire(import.meta.url)("varineq")`;
  expect(runInSubprocess(setupCode, "return required.solve === vi.solve;")).toBe(true);
});

test("source maps resolve stack traces to src/", () => {
  const body = "try { vi.solveLCP([[1]], [1, 2]); } catch (error) { return error.stack; }";
  expect(runInSubprocess("", body, "--enable-source-maps")).toMatch(/src\/.+\.ts:\d+/);
});

test("importing the package does not access WebAssembly", () => {
  const spyCode = `let accessCount = 0; Object.defineProperty(globalThis, "WebAssembly", { get() { accessCount++; } })`;
  expect(runInSubprocess(spyCode, "return accessCount;")).toBe(0);
});

test("accepts arrays from another realm", () => {
  const setupCode = `import { runInNewContext } from "node:vm"; const [A, q] = runInNewContext("[new Float64Array([2, 1, -1, 2]), [-4, -3]]")`;
  expect(runInSubprocess(setupCode, "return vi.solve({ operator: vi.affine(A, q) }).x[1];")).toBeCloseTo(2, 12);
});

const createLargeProblemCode = (n, entry) => `const n = ${n}; const A = new Float64Array(n * n);
  for (let i = 0; i < n; i++) for (let j = 0; j < n; j++) A[i * n + j] = i === j ? 3 : ${entry} / n;
  const problem = { operator: vi.affine(A, new Float64Array(n).fill(-1)), set: vi.ball(1) };`;

test("runs WebAssembly single-threaded when only shared memory allocation fails", () => {
  const setupCode = `const OriginalConstructor = WebAssembly.Memory;
    WebAssembly.Memory = function (limits) { if (limits.shared) throw new RangeError("allocation failed"); return new OriginalConstructor(limits); }`;
  const body = `${createLargeProblemCode(1500, "Math.sin(i + 2 * j)")} return { ...(await vi.solveAsync(problem, { threads: 2 })), x: 0 };`;
  expect(runInSubprocess(setupCode, body)).toMatchObject({ status: "converged", backend: "wasm", threads: 1 });
});

test("does not retry a failed WebAssembly.Memory allocation on every solve", () => {
  const setupCode = `let allocationCount = 0; WebAssembly.Memory = function () { allocationCount++; throw new RangeError("allocation failed"); }`;
  expect(
    runInSubprocess(setupCode, `for (let k = 0; k < 5; k++) vi.solve(${smallProblem}); return allocationCount;`),
  ).toBe(1);
});

test("releases the memory of a large solve", () => {
  const body = `${createLargeProblemCode(4000, "Math.sin(i + 2 * j)")} const baselineRss = process.memoryUsage.rss();
    vi.solve(problem); await vi.solveAsync(problem, { threads: 2 });
    for (let k = 0; k < 50 && process.memoryUsage.rss() - baselineRss > 6e7; k++) { await new Promise((resolve) => setTimeout(resolve, 200)); gc(); }
    return (process.memoryUsage.rss() - baselineRss) / A.byteLength;`;
  expect(runInSubprocess("", body, "--expose-gc")).toBeLessThan(0.5);
});

describe("threads", () => {
  // Repeats a multithreaded solve until `stopCondition` holds, then compares it with a single-threaded solve of the
  // same iteration count.
  const createComparisonCode = (matrix, stopCondition) => `${matrix} const solver = vi.createSolver(problem);
    const options = { method: { name: "diminishing", scale: 1e-3 }, start: new Float64Array(n), tolerance: 0 };
    let multithreaded; let attemptCount = 0;
    do multithreaded = await solver.solveAsync({ ...options, maxIterations: 100, threads: 3 }); while (!(${stopCondition}) && ++attemptCount < 50);
    const singleThreaded = solver.solve({ ...options, maxIterations: 100 });
    return { threads: multithreaded.threads, isIdentical: multithreaded.x.every((entry, i) => entry === singleThreaded.x[i]) };`;
  const generalProblem = createLargeProblemCode(1500, "Math.sin(i + 2 * j)");
  const createWorkerPatch = (
    patchCode,
  ) => `const threads = process.getBuiltinModule("worker_threads"); const OriginalConstructor = threads.Worker;
    threads.Worker = function (script, options) { ${patchCode}; return new OriginalConstructor(script, options); }`;

  test.each([
    ["general", generalProblem],
    ["symmetric", createLargeProblemCode(2100, "Math.sin(i * j)")],
    [
      "kernel",
      "const n = 2000; const points = Array.from({ length: n }, (_, i) => [Math.sin(i)]); const problem = { operator: vi.affine(vi.kernelMatrix({ points, gamma: 1 }), points) };",
    ],
  ])("match the single-threaded result bitwise on a %s matrix, and let the process exit", (_, matrix) => {
    expect(runInSubprocess("", createComparisonCode(matrix, "multithreaded.threads === 3"))).toEqual({
      threads: 3,
      isIdentical: true,
    });
  });

  test("match the single-threaded result bitwise in the parallel elimination of a low-rank matrix", () => {
    const body = `const factor = Array.from({ length: 8000 }, (_, i) => Float64Array.from({ length: 400 }, (_, j) => Math.sin(i * j + i)));
      const problem = { P: vi.lowRank({ factor, diagonal: 1e-4 }), q: factor.map((_, i) => Math.cos(i * i)) };
      let multithreaded; let attemptCount = 0;
      do multithreaded = await vi.solveAsync(problem, { threads: 2 }); while (multithreaded.threads < 2 && ++attemptCount < 10);
      const singleThreaded = vi.solve(problem);
      return [multithreaded.status, multithreaded.threads, multithreaded.x.every((entry, i) => entry === singleThreaded.x[i])];`;
    expect(runInSubprocess("", body)).toEqual(["converged", 2, true]);
  });

  test.each([
    ["cannot start", 'throw new Error("no workers")'],
    ["throws during a job", 'script = script.replace("kernels[kernel](...job)", "throw new Error()")'],
    ["exits during a job", 'script = script.replace("kernels[kernel](...job)", "process.exit()")'],
  ])("a worker that %s does not change the result", (_, patchCode) => {
    expect(
      runInSubprocess(createWorkerPatch(patchCode), createComparisonCode(generalProblem, "attemptCount === 4")),
    ).toEqual({ threads: 1, isIdentical: true });
  });

  test("an aborted solve does not affect the next solve", () => {
    const body = `${generalProblem} const solver = vi.createSolver(problem); const isIdentical = [];
      const options = { method: { name: "diminishing", scale: 1e-3 }, start: new Float64Array(n), tolerance: 0, threads: 2 };
      for (let k = 0; k < 5; k++) {
        await solver.solveAsync({ ...options, signal: AbortSignal.timeout(60) }).catch(() => {});
        const [a, b] = [await solver.solveAsync({ ...options, maxIterations: 5 }), solver.solve({ ...options, maxIterations: 5 })];
        isIdentical.push(a.x.every((entry, i) => entry === b.x[i]));
      }
      return isIdentical;`;
    expect(runInSubprocess("", body)).toEqual(Array(5).fill(true));
  });
});

// Pools and caches are empty only on the first call in a process.
const circlePoints = "Array.from({ length: 5000 }, (_, k) => [Math.cos(k), Math.sin(k)])";
const polygonProblem = `{ q: [-1, 0], set: vi.polyhedron({ matrix: ${circlePoints}, upper: 1 }) }`;
test.each([
  `vi.solve(${smallProblem}).x[0]`,
  `vi.solveQP(${polygonProblem}).x[0]`,
  `(await vi.solveAsync(${polygonProblem})).x[0]`,
  `vi.createSolver(${polygonProblem}).solve().x[0]`,
  `vi.project((${polygonProblem}).set, [2, 0])[0]`,
  `vi.nnls(${circlePoints}, ${circlePoints}.map(([a]) => a)).x[0]`,
  `vi.leastSquares({ A: ${circlePoints}, b: ${circlePoints}.map(([a]) => a) }).x[0]`,
  `vi.solveGame(${circlePoints}).value + 1 - Math.SQRT1_2`,
  "vi.solveLCP([[2]], [-2]).x[0]",
  `vi.naturalMap(${smallProblem}, [2, 1])[0]`,
  `vi.kernelSum(vi.kernelMatrix({ points: ${circlePoints}, gamma: 1e-9 }), Array(5000).fill(2e-4), [[0, 0]])[0]`,
])("%s succeeds as the first call in a process", (call) =>
  expect(runInSubprocess("", `return ${call};`)).toBeCloseTo(1, 3),
);
