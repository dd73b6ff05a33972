// Smoke tests of the packed build on Bun, Deno and workerd. `npm run install:hosts` installs them into build/hosts.
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { beforeAll, expect, test } from "vitest";
import { createTempDirectory, installPackedBuild, projectRoot, runCommand } from "../support/scratch";

const getHostBinary = (name) => join(projectRoot, "build/hosts/node_modules/.bin", name);

const projectDirectory = createTempDirectory({
  "smoke.js": `
    import { affine, orthant, polyhedron, solveAsync, solveQP } from "varineq";
    import { readMatrix } from "varineq/io";
    export async function runSmokeTest(options) {
      const A = readMatrix(new TextEncoder().encode("2,1\\n-1,2"));
      const lcp = await solveAsync({ operator: affine(A, [-4, -3]), set: orthant() }, options);
      const lp = solveQP({ q: [-1, -2], set: polyhedron({ matrix: [[1, 1]], upper: 3, within: orthant() }) }, options);
      console.log(JSON.stringify([lcp, lp].map(({ status, backend, x }) => [status, backend, ...x].map((v) => v.toFixed?.(9) ?? v))));
    }`,
  "main.js": `import { runSmokeTest } from "./smoke.js"; await runSmokeTest();`,
  "worker.js": `
    import wasmModule from "./varineq.wasm";
    import { runSmokeTest } from "./smoke.js";
    export default { test: () => runSmokeTest({ wasmModule }) };`,
});
beforeAll(() => installPackedBuild(projectDirectory));

const expected = JSON.stringify([
  ["converged", "wasm", "1.000000000", "2.000000000"],
  ["converged", "wasm", "0.000000000", "3.000000000"],
]);

test("Bun solves on WebAssembly", () => {
  expect(runCommand(projectDirectory, getHostBinary("bun"), "--no-install", "main.js")).toBe(expected);
});

test("Deno solves on WebAssembly, with no permissions", () => {
  expect(
    runCommand(
      projectDirectory,
      "env",
      "DENO_NO_UPDATE_CHECK=1",
      getHostBinary("deno"),
      "run",
      "--cached-only",
      "main.js",
    ),
  ).toBe(expected);
});

test("workerd solves on WebAssembly, given a precompiled wasmModule", () => {
  const outfile = join(projectDirectory, "bundle.js");
  buildSync({
    entryPoints: [join(projectDirectory, "worker.js")],
    outfile,
    bundle: true,
    format: "esm",
    external: ["*.wasm"],
  });
  cpSync(join(projectDirectory, "node_modules/varineq/build/varineq.wasm"), join(projectDirectory, "varineq.wasm"));
  writeFileSync(
    join(projectDirectory, "config.capnp"),
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (services = [(name = "smoke", worker = (
      compatibilityDate = "2025-01-01",
      modules = [(name = "bundle.js", esModule = embed "bundle.js"), (name = "varineq.wasm", wasm = embed "varineq.wasm")],
    ))]);`,
  );
  expect(runCommand(projectDirectory, getHostBinary("workerd"), "test", "config.capnp")).toBe(expected);
});
