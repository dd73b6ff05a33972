// Small and medium quadratic programs with dense constraints, compared with the npm package quadprog and with DAQP, and
// the update-and-solve latency of a controller.
import * as quadprog from "quadprog";
import { createSolver, polyhedron, softBounds, solveQP } from "varineq";
import dropIn from "varineq/quadprog";
import { type DenseProgram, generateDenseProgram } from "../test/support/applications.ts";
import { createRandom, createVector } from "../test/support/problems.ts";
import { runSpecialist } from "./native.ts";
import { assertConverged, formatNumber, formatSpeedup, measureMinMs, measureOnce, printTable } from "./report.ts";

const createOneBasedArray = <T>(length: number, getEntry: (i: number) => T): T[] =>
  Array.from({ length: length + 1 }, (_, i) => getEntry(Math.max(0, i - 1)));

function toQuadprogArguments({ P, q, G, b }: DenseProgram): [number[][], number[], number[][], number[]] {
  const [m, n] = [G.rows, G.columns];
  return [
    createOneBasedArray(n, (i) => createOneBasedArray(n, (j) => P[i * n + j])),
    createOneBasedArray(n, (i) => -q[i]),
    createOneBasedArray(n, (i) => createOneBasedArray(m, (k) => -G.data[k * n + i])),
    createOneBasedArray(m, (k) => -b[k]),
  ];
}

const measureDaqpMs = (programs: DenseProgram[]): number | undefined =>
  runSpecialist("solve_daqp", {
    P: programs.map(({ P }) => P),
    q: programs.map(({ q }) => q),
    G: programs.map(({ G }) => G.data),
    b: programs.map(({ b }) => b),
  })?.ms;

function benchmarkDenseConstraints(sizes: number[][]): void {
  const rows = sizes.map(([n, m]) => {
    const programs = Array.from({ length: n > 100 ? 1 : 8 }, (_, seed) =>
      generateDenseProgram(n, m, createRandom(seed + 1)),
    );
    const dropInArguments = programs.map(toQuadprogArguments);
    let quadprogMs = Infinity;
    for (const deadlineMs = performance.now() + 1500; performance.now() < deadlineMs;) {
      // quadprog overwrites its arguments, so each call gets a copy, created outside the timed region.
      const quadprogArguments = programs.map(toQuadprogArguments);
      quadprogMs = Math.min(
        quadprogMs,
        measureOnce(() => quadprogArguments.map((args) => quadprog.solveQP(...args))).ms,
      );
    }
    const varineqTimesMs = measureMinMs(
      [
        () =>
          programs.map(({ P, q, G, b }) =>
            assertConverged(solveQP({ P, q, set: polyhedron({ matrix: G, upper: b }) })),
          ),
        () => dropInArguments.map((args) => dropIn.solveQP(...args)),
      ],
      n > 100 ? 3 : 15,
    );
    const [ms, daqpMs] = [varineqTimesMs[0] / programs.length, measureDaqpMs(programs)];
    const speedups = varineqTimesMs.map((varineqMs) => formatSpeedup(quadprogMs, varineqMs));
    return [
      formatNumber(n),
      formatNumber(m),
      formatNumber(ms),
      daqpMs ? formatSpeedup(daqpMs, ms) : "not installed",
      ...speedups,
    ];
  });
  printTable(
    "Dense constraints",
    [
      "n",
      "constraints",
      "ms",
      "speedup over DAQP",
      "speedup over quadprog",
      "speedup of `varineq/quadprog` over quadprog",
    ],
    rows,
  );
}

export const benchmarkSmallConstrained = (): void =>
  benchmarkDenseConstraints([
    [5, 10],
    [10, 20],
    [30, 60],
    [100, 200],
    [50, 2000],
    [300, 600],
  ]);
export const benchmarkLargeConstrained = (): void =>
  benchmarkDenseConstraints([
    [1000, 500],
    [1000, 2000],
  ]);

/**
 * Times `update` plus `solve` on data interpolated between two programs, so that the active set changes occasionally.
 * The first 5,000 steps are discarded as JIT warm-up.
 */
function benchmarkUpdates(
  n: number,
  changes: "q and bounds" | "all data" | "all data, with soft constraints",
): (string | number)[] {
  const [from, to] = [1, 2].map((seed) => generateDenseProgram(n, 2 * n, createRandom(seed)));
  const steps = Array.from({ length: 100 }, (_, k): DenseProgram => {
    const interpolate = (a: Float64Array, b: Float64Array): Float64Array =>
      a.map((entry, i) => entry + (k / 100) * (b[i] - entry));
    const vectors = { q: interpolate(from.q, to.q), b: interpolate(from.b, to.b) };
    if (changes === "q and bounds") return { ...from, ...vectors };
    return { ...vectors, P: interpolate(from.P, to.P), G: { ...from.G, data: interpolate(from.G.data, to.G.data) } };
  });
  const isSoft = changes.endsWith("soft constraints");
  const solver = createSolver({ P: from.P });
  const timesMs = createVector(n < 100 ? 25_000 : 10_000, (step) => {
    const { P, q, G: matrix, b: upper } = steps[Math.abs((step % 198) - 99)];
    return measureOnce(() => {
      const constraints = isSoft
        ? { penalty: softBounds({ matrix, upper, weight: 1 }) }
        : { set: polyhedron({ matrix, upper }) };
      solver.update(P === from.P ? { q, ...constraints } : { P, q, ...constraints });
      assertConverged(solver.solve());
    }).ms;
  })
    .slice(5000)
    .sort();
  const [medianMs, tailLatencyMs] = [0.5, 0.999].map((quantile) => timesMs[Math.floor(quantile * timesMs.length)]);
  const daqpMs = isSoft ? undefined : measureDaqpMs(steps);
  return [
    n,
    changes,
    formatNumber(1000 * medianMs),
    formatNumber(1000 * tailLatencyMs),
    daqpMs ? formatSpeedup(daqpMs, medianMs) : "",
  ];
}

export function benchmarkController(): void {
  const rows = [10, 30, 100].flatMap((n) => [benchmarkUpdates(n, "q and bounds"), benchmarkUpdates(n, "all data")]);
  printTable(
    "Controller update and solve",
    ["n", "updated data", "µs, median", "µs, 99.9th percentile", "median speedup over cold-started DAQP"],
    [...rows, benchmarkUpdates(30, "all data, with soft constraints")],
  );
}
