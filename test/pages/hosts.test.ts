// Tests the packed package in a browser: unbundled, bundled, in a worker, under content security policies, and with
// threads.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { extname, join } from "node:path";
import * as esbuild from "esbuild";
import * as vite from "vite";
import { afterAll, beforeAll, expect, test } from "vitest";
import webpack from "webpack";
import { useBrowser } from "../support/browser";
import { createTempDirectory, installPackedBuild } from "../support/scratch";

const LIBRARY_PATH = "/node_modules/varineq/build/dist/index.js";
const SMALL_PROBLEM = "{ operator: vi.affine([[2, 1], [-1, 2]], [-4, -3]), set: vi.box(0, 9) }";
const createExpectedResult = (backend) => ({
  status: "converged",
  backend,
  x: { 0: expect.closeTo(1, 12), 1: expect.closeTo(2, 12) },
});

const projectDirectory = createTempDirectory({
  "app.js": `import * as vi from "varineq"; globalThis.outcome = JSON.stringify(vi.solve(${SMALL_PROBLEM}));`,
  "index.html": '<script type="module" src="/app.js"></script>',
  "worker.js": `import { solve } from "${LIBRARY_PATH}"; onmessage = ({ data }) => postMessage(solve(data));`,
});

// `/page?script=…` serves a page that loads that script. Every other query parameter becomes a response header.
const server = createServer({ maxHeaderSize: 2 ** 20 }, (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://localhost");
  if (pathname === "/report") {
    server.emit("report", searchParams.get("outcome"));
    return response.end();
  }
  const { script, ...headers } = Object.fromEntries(searchParams);
  if (script)
    return response
      .writeHead(200, { ...headers, "content-type": "text/html" })
      .end(`<script type="module" src="${script}"></script>`);
  const path = join(projectDirectory, pathname);
  if (!existsSync(path)) return response.writeHead(404).end();
  return response
    .writeHead(200, { "content-type": extname(path) === ".js" ? "text/javascript" : "application/wasm" })
    .end(readFileSync(path));
});
const openPage = useBrowser();

beforeAll(async () => {
  installPackedBuild(projectDirectory);
  await once(server.listen(0, "127.0.0.1"), "listening");
});
afterAll(() => server.close());

async function runScriptInPage(script, headers = {}) {
  const { page, errors } = await openPage(
    `http://127.0.0.1:${server.address().port}/page?${new URLSearchParams({ script, ...headers })}`,
  );
  await expect
    .poll(async () => errors.length > 0 || (await page.evaluate("globalThis.outcome")), { timeout: 60_000 })
    .toBeTruthy();
  expect(errors).toEqual([]);
  return JSON.parse(await page.evaluate("globalThis.outcome").finally(() => page.close()));
}

let caseCount = 0;
function evaluateInPage(body, headers = {}) {
  const name = `case${caseCount++}.js`;
  writeFileSync(
    join(projectDirectory, name),
    `import * as vi from "${LIBRARY_PATH}"; globalThis.outcome = JSON.stringify(await (async () => { ${body} })());`,
  );
  return runScriptInPage(`/${name}`, headers);
}

test("runs from an unbundled module script", async () => {
  expect(await evaluateInPage(`return vi.solve(${SMALL_PROBLEM});`)).toMatchObject(createExpectedResult("wasm"));
});

test("reads files from an unbundled module script", async () => {
  const body = `const { readVector } = await import("${LIBRARY_PATH.replace("index", "io")}");
    return [...readVector(new TextEncoder().encode("[1, 2]"))];`;
  expect(await evaluateInPage(body)).toEqual([1, 2]);
});

test("runs in a worker, with the problem posted to it", async () => {
  const body = `const worker = new Worker("/worker.js", { type: "module" }); worker.postMessage(${SMALL_PROBLEM});
    return new Promise((resolve) => { worker.onmessage = ({ data }) => resolve(data); });`;
  expect(await evaluateInPage(body)).toMatchObject(createExpectedResult("wasm"));
});

test("supports 1,000 live solvers in one page", async () => {
  const body = `const A = new Float64Array(10000).map((_, k) => (k % 101 ? Math.sin(k) / 100 : 2));
    const solvers = Array.from({ length: 1000 }, () => vi.createSolver({ operator: vi.affine(A, A.slice(0, 100)) }));
    return [...new Set(solvers.map((solver) => solver.solve()).map(({ status, backend }) => status + " " + backend))];`;
  expect(await evaluateInPage(body)).toEqual(["converged wasm"]);
});

test("falls back to JavaScript and reports the reason under a CSP that forbids WebAssembly", async () => {
  const result = await evaluateInPage(`return vi.solveAsync(${SMALL_PROBLEM});`, {
    "content-security-policy": "script-src 'self'",
  });
  expect(result).toMatchObject({
    ...createExpectedResult("js"),
    message: expect.stringMatching(/fallback: .*Content Security Policy/i),
  });
});

test("accepts the exported binary as a precompiled wasmModule", async () => {
  const body = `const wasmModule = await WebAssembly.compileStreaming(fetch("/node_modules/varineq/build/varineq.wasm"));
    return vi.solve(${SMALL_PROBLEM}, { wasmModule, backend: "wasm" });`;
  expect(await evaluateInPage(body)).toMatchObject(createExpectedResult("wasm"));
});

const isolationHeaders = {
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-embedder-policy": "require-corp",
};

test.each([
  ["a cross-origin isolated page", isolationHeaders, 2, /\.$/],
  ["a non-isolated page", {}, 1, /one thread: .*cross-origin/],
  [
    "a page that forbids workers",
    { ...isolationHeaders, "content-security-policy": "worker-src 'none'" },
    1,
    /one thread: a worker/,
  ],
])(
  "reports the thread count used when two threads are requested on %s",
  async (_, headers, threads, messagePattern) => {
    const body = `const n = 1500; const A = new Float64Array(n * n).map((_, k) => (k % (n + 1) ? Math.sin(k) / n : 2));
    const solver = vi.createSolver({ operator: vi.affine(A, A.slice(0, n)), set: vi.ball(1) });
    const options = { method: { name: "diminishing", scale: 1e-3 }, start: new Float64Array(n), maxIterations: 600, threads: 2 };
    const [{ x, ...asyncResult }, singleThreaded] = [await solver.solveAsync(options), solver.solve(options)];
    return { ...asyncResult, isIdentical: x.every((entry, i) => entry === singleThreaded.x[i]) };`;
    expect(await evaluateInPage(body, headers)).toMatchObject({
      backend: "wasm",
      threads,
      isIdentical: true,
      message: expect.stringMatching(messagePattern),
    });
  },
);

// Playwright supports only its own build of Firefox, so this page sends its result to `/report`.
test("Firefox and Chromium return bitwise identical results", async () => {
  const body = `const createMatrix = (m, n) => Array.from({ length: m }, (_, i) => Array.from({ length: n }, (_, j) => ((i * i + 7 * i * j + j) % 23) / 11 - 1));
    const [factor, [q]] = [createMatrix(300, 5), createMatrix(2, 300).reverse()];
    const constraints = vi.polyhedron({ matrix: createMatrix(3, 300), upper: 1, within: vi.box(-1, 1) });
    return [
      ${SMALL_PROBLEM},
      { P: vi.lowRank({ factor, diagonal: 0.5 }), q, set: constraints, penalty: vi.l1Penalty(0.1) },
      { P: vi.kernelMatrix({ points: factor, gamma: 1, diagonal: 0.5 }), q, set: vi.box(-1, 1) },
      { A: factor, b: q, set: vi.simplex() },
    ].map((problem) => vi.solve(problem)).map(({ status, backend, x }) => ({ status, backend, x }));`;
  const expected = await evaluateInPage(body);
  expect(expected.map(({ status, backend }) => `${status} ${backend}`)).toEqual(Array(4).fill("converged wasm"));
  writeFileSync(
    join(projectDirectory, "firefox.js"),
    `import "/case${caseCount - 1}.js"; fetch("/report?" + new URLSearchParams({ outcome: globalThis.outcome }));`,
  );
  const profile = join(projectDirectory, "profile");
  mkdirSync(profile);
  // With DNS disabled, the browser connects only to the test server.
  writeFileSync(join(profile, "user.js"), 'user_pref("network.dns.disabled", true);');
  const url = `http://127.0.0.1:${server.address().port}/page?script=/firefox.js`;
  const firefox = spawn(process.env.FIREFOX ?? "firefox", ["--headless", "--no-remote", "--profile", profile, url], {
    stdio: "ignore",
    env: { ...process.env, HOME: profile },
  });
  const closed = once(firefox, "close");
  try {
    const [outcome] = await Promise.race([once(server, "report"), closed]);
    expect(JSON.parse(outcome)).toEqual(expected);
  } finally {
    firefox.kill();
    await closed;
  }
});

// Each method makes a production build with default settings, apart from webpack's size hint, and returns [bundle path,
// warnings].
const bundlers = {
  async esbuild() {
    const { warnings } = await esbuild.build({
      absWorkingDir: projectDirectory,
      entryPoints: ["app.js"],
      bundle: true,
      minify: true,
      outfile: "esbuild.js",
    });
    return ["/esbuild.js", warnings];
  },
  async vite() {
    const warnings = [];
    const recordWarning = (text) => warnings.push(text);
    const { output } = await vite.build({
      root: projectDirectory,
      customLogger: { ...vite.createLogger("silent"), warn: recordWarning, warnOnce: recordWarning },
    });
    return [`/dist/${output[0].fileName}`, warnings];
  },
  async webpack() {
    const settings = {
      mode: "production",
      performance: false,
      context: projectDirectory,
      entry: "./app.js",
      output: { path: projectDirectory, filename: "webpack.js" },
    } as const;
    const { compilation } = await new Promise<webpack.Stats>((resolve, reject) =>
      webpack(settings, (error, stats) => (error ? reject(error) : resolve(stats))),
    );
    return ["/webpack.js", [...compilation.errors, ...compilation.warnings]];
  },
};

test.each(Object.keys(bundlers))("%s bundles the package without warnings", async (name) => {
  const [path, warnings] = await bundlers[name]();
  const bundle = readFileSync(join(projectDirectory, path));
  expect(warnings).toEqual([]);
  expect(String(bundle)).not.toMatch(/NUMPY|quadratic function/);
  expect(await runScriptInPage(path)).toMatchObject(createExpectedResult("wasm"));
});
