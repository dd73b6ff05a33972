// End-to-end solve times, including setup.
import { execFileSync } from "node:child_process";
import { affine, box, createSolver, type Options, type Result, simplex, solve } from "varineq";
import { type BoxProblem, boxProblemGenerators, computeMaxError, createRandom } from "../test/support/problems.ts";
import { type Peer, runNative } from "./native.ts";
import { formatNumber, formatSpeedup, measureMinMs, printTable } from "./report.ts";

export const solveBox = ({ A, q, upper }: BoxProblem, options?: Options): Result =>
  solve({ operator: affine(A, q), set: box(0, upper) }, options);

/** For each problem family, the fastest native solver found that reaches an error of 10⁻⁶. */
const PEERS: Record<keyof typeof boxProblemGenerators, Peer> = {
  "wigner-box": "SciPy L-BFGS-B",
  "gram-box": "SciPy L-BFGS-B",
  "harker-pang": "Siconos PGS",
  "skew-box": "Siconos box Newton",
  "kernel-box": "Siconos box Newton",
};
const FAMILY_NAMES = Object.keys(PEERS) as (keyof typeof boxProblemGenerators)[];

export function benchmarkNativePeers(): void {
  const rows = FAMILY_NAMES.map((name) => {
    const problem = boxProblemGenerators[name](1000, createRandom(1));
    const [varineqMs] = measureMinMs([() => solveBox(problem)], 15);
    const peer = runNative(PEERS[name], problem);
    const peerCells = peer
      ? [formatNumber(peer.ms), computeMaxError(problem, peer.x).toExponential(0), formatSpeedup(peer.ms, varineqMs)]
      : ["not installed", "", ""];
    return [
      name,
      formatNumber(varineqMs),
      computeMaxError(problem, solveBox(problem).x).toExponential(0),
      PEERS[name],
      ...peerCells,
    ];
  });
  printTable(
    "Full solve at n = 1000",
    ["family", "ms", "error", "baseline", "baseline ms", "baseline error", "speedup"],
    rows,
  );
}

export function benchmarkFallback(): void {
  const rows = FAMILY_NAMES.map((name) => [
    name,
    ...[100, 500, 1000].map((n) => {
      const problem = boxProblemGenerators[name](n, createRandom(1));
      const [wasmMs, jsMs] = measureMinMs([() => solveBox(problem), () => solveBox(problem, { backend: "js" })], 3);
      return formatSpeedup(jsMs, wasmMs);
    }),
  ]);
  printTable("Full solve: speedup over the fallback", ["family", "n = 100", "n = 500", "n = 1000"], rows);
}

/** Times the first solve of a new process, which includes compilation and precedes JIT optimisation. */
function measureFirstSolveMs(n: number): number {
  const script = `import { affine, box, solve } from "varineq"; import { boxProblemGenerators, createRandom } from "./test/support/problems.ts";
    const { A, q } = boxProblemGenerators["gram-box"](${n}, createRandom(1));
    console.log(solve({ operator: affine(A, q), set: box(0, 1) }).elapsedMs);`;
  const runProcess = (): number =>
    Number(execFileSync("node", ["--input-type=module", "-e", script], { encoding: "utf8" }));
  return Math.min(runProcess(), runProcess(), runProcess());
}

export function benchmarkSmall(): void {
  const problem = boxProblemGenerators["gram-box"](10, createRandom(1));
  const solver = createSolver({ operator: affine(problem.A, problem.q), set: box(0, 1) });
  const offsets = [problem.q, problem.q.map((value) => value + 1e-3)];
  const updateAndSolve = (): Result => {
    solver.update({ q: offsets.reverse()[0] });
    return solver.solve();
  };
  const solveOnSimplex = (): Result => solve({ operator: affine(problem.A, problem.q), set: simplex() });
  const [overheadMs, boxMs, simplexMs, warmStartMs] = measureMinMs(
    [() => solveBox(problem, { maxIterations: 0 }), () => solveBox(problem), solveOnSimplex, updateAndSolve],
    15,
  );
  printTable(
    "Small and first solves of gram-box",
    ["operation", "time"],
    [
      ["n = 10: overhead of `solve`, with 0 iterations", `${formatNumber(1000 * overheadMs)} µs`],
      ["n = 10: full `solve` on a box", `${formatNumber(1000 * boxMs)} µs`],
      ["n = 10: full `solve` on a simplex", `${formatNumber(1000 * simplexMs)} µs`],
      ["n = 10: `update` of q and warm-started `solve`", `${formatNumber(1000 * warmStartMs)} µs`],
      ...[10, 1000].map((n) => [
        `n = ${n}: the first \`solve\` of a process`,
        `${formatNumber(measureFirstSolveMs(n))} ms`,
      ]),
    ],
  );
}
