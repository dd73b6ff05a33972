// Comparison with the npm package highs, which is HiGHS compiled to WebAssembly.
import loadHighs from "highs";
import { box, polyhedron, type QpResult, type SparseMatrix, solveGame, solveQP } from "varineq";
import { sparseProgramGenerators } from "../test/support/applications.ts";
import { boxProblemGenerators, computeMaxError, createRandom, createVector } from "../test/support/problems.ts";
import { assertConverged, formatNumber, formatSpeedup, measureMinMs, measureOnce, printTable } from "./report.ts";
import { solveBox } from "./solves.ts";

type Highs = Awaited<ReturnType<typeof loadHighs>>;
type Model = Parameters<ReturnType<Highs["createModel"]>["passModel"]>[0];

/** Passes the model as typed arrays, so the time includes no serialisation or parsing. */
function runHighs(highs: Highs, data: Model): { ms: number; value: Float64Array } {
  return measureOnce(() =>
    highs.withModel(data, (model) => {
      model.options.set("output_flag", false);
      model.run();
      return model.getSolution().colValue;
    }),
  );
}

const createIndexArray = (length: number, getEntry: (k: number) => number): Int32Array =>
  Int32Array.from(createVector(length, getEntry));

function benchmarkBoxQp(highs: Highs, n: number): string[] {
  const problem = boxProblemGenerators["gram-box"](n, createRandom(1));
  const { ms, value } = runHighs(highs, {
    ...{
      numCols: n,
      numRows: 0,
      colCost: problem.q,
      colLower: createVector(n, () => 0),
      colUpper: createVector(n, () => 1),
      rowLower: [],
      rowUpper: [],
    },
    matrix: { format: "csr", numRows: 0, numCols: n, starts: [0], indices: [], values: [] },
    hessian: {
      format: "square",
      dimension: n,
      starts: createIndexArray(n + 1, (j) => j * n),
      indices: createIndexArray(n * n, (k) => k % n),
      values: problem.A,
    },
  });
  const [varineqMs] = measureMinMs([() => solveBox(problem)]);
  const errors = [solveBox(problem).x, value].map((x) => computeMaxError(problem, x).toExponential(0));
  return [
    `gram-box, n = ${n}`,
    formatNumber(varineqMs),
    formatNumber(ms),
    formatSpeedup(ms, varineqMs),
    errors.join(" and "),
  ];
}

/** The column player's linear program: minimise v, with My ≤ v, Σy = 1 and y ≥ 0. */
function benchmarkGame(highs: Highs, n: number): string[] {
  const payoffMatrix = createVector(n * n, createRandom(1).gaussian);
  const variableCount = n + 1;
  const values = createVector(variableCount ** 2, (k) => {
    const [i, j] = [Math.floor(k / variableCount), k % variableCount];
    return i === n ? Number(j < n) : j === n ? -1 : payoffMatrix[i * n + j];
  });
  const createModelVector = (lastEntry: number, otherEntries: number): Float64Array =>
    createVector(variableCount, (k) => (k === n ? lastEntry : otherEntries));
  const model: Model = {
    ...{
      numCols: variableCount,
      numRows: variableCount,
      colCost: createModelVector(1, 0),
      colLower: createModelVector(-Infinity, 0),
      colUpper: createModelVector(Infinity, Infinity),
    },
    ...{ rowLower: createModelVector(1, -Infinity), rowUpper: createModelVector(1, 0) },
    matrix: {
      format: "csr",
      numRows: variableCount,
      numCols: variableCount,
      starts: createIndexArray(variableCount + 1, (i) => i * variableCount),
      indices: createIndexArray(variableCount ** 2, (k) => k % variableCount),
      values,
    },
  };
  const runs = [0, 1, 2].map(() => runHighs(highs, model));
  const highsMs = Math.min(...runs.map(({ ms }) => ms));
  const [varineqMs] = measureMinMs([() => solveGame(payoffMatrix)], 3);
  const { value, gap } = solveGame(payoffMatrix);
  return [
    `matrix game, ${n} × ${n}`,
    formatNumber(varineqMs),
    formatNumber(highsMs),
    formatSpeedup(highsMs, varineqMs),
    `${gap.toExponential(0)} and ${Math.abs(runs[0].value[n] - value).toExponential(0)}`,
  ];
}

function benchmarkSparseProgram(highs: Highs, name: keyof typeof sparseProgramGenerators, size: number): string[] {
  const { P, q, G, lower, upper, variableLower, variableUpper } = sparseProgramGenerators[name](size, createRandom(1));
  const toCsrArrays = ({ rowStart, columnIndex, values }: SparseMatrix) => ({
    starts: Int32Array.from(rowStart),
    indices: Int32Array.from(columnIndex),
    values: Float64Array.from(values),
  });
  const shape = { numCols: G.columns, numRows: G.rows };
  const model: Model = {
    ...{ ...shape, colCost: q, colLower: variableLower, colUpper: variableUpper, rowLower: lower, rowUpper: upper },
    matrix: { format: "csr", ...shape, ...toCsrArrays(G) },
    ...(P && { hessian: { format: "square", dimension: P.rows, ...toCsrArrays(P) } }),
  };
  const { ms, value } = [0, 1, 2].map(() => runHighs(highs, model)).reduce((a, b) => (a.ms < b.ms ? a : b));
  const runSolve = (): QpResult =>
    assertConverged(
      solveQP({ P, q, set: polyhedron({ matrix: G, lower, upper, within: box(variableLower, variableUpper) }) }),
    );
  const [varineqMs] = measureMinMs([runSolve]);
  const highsObjective = value.reduce((sum, x, j) => sum + x * (q[j] + ((P?.values[j] ?? 0) * x) / 2), 0);
  const relativeDifference = Math.abs(highsObjective / runSolve().objective - 1).toExponential(0);
  return [
    name,
    formatNumber(G.columns),
    formatNumber(G.rows),
    formatNumber(varineqMs),
    formatNumber(ms),
    formatSpeedup(ms, varineqMs),
    relativeDifference,
  ];
}

export async function benchmarkHighs(): Promise<void> {
  const peer = await loadHighs();
  const sizes = { control: [200, 1000], isotonic: [2000], assignment: [50, 200], flow: [30, 100] };
  printTable(
    "Sparse and degenerate programs, against highs",
    ["family", "n", "constraints", "ms", "HiGHS ms", "speedup", "relative objective difference"],
    (Object.keys(sizes) as (keyof typeof sizes)[]).flatMap((name) =>
      sizes[name].map((size) => benchmarkSparseProgram(peer, name, size)),
    ),
  );
  const rows = [
    benchmarkBoxQp(peer, 100),
    benchmarkBoxQp(peer, 1000),
    benchmarkGame(peer, 100),
    benchmarkGame(peer, 500),
  ];
  printTable(
    "Dense programs, against highs",
    ["problem", "ms", "HiGHS ms", "speedup", "errors of varineq and HiGHS"],
    rows,
  );
}
