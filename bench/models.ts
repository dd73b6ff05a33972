// Models with structured matrices, penalties and cones, each compared with a specialised native solver.
import * as vi from "varineq";
import { createSparseMatrix } from "../test/support/applications.ts";
import { createRandom, createVector, dot } from "../test/support/problems.ts";
import { runSpecialist, type Timing } from "./native.ts";
import { assertConverged, formatNumber, formatSpeedup, measureMinMs, measureOnce, printTable } from "./report.ts";

const createMatrix = (
  rowCount: number,
  columnCount: number,
  getEntry: (i: number, j: number) => number,
): Float64Array[] => Array.from({ length: rowCount }, (_, i) => createVector(columnCount, (j) => getEntry(i, j)));

/**
 * Times `runSolve`, which returns the objective. Throws unless it matches `peerTiming.objective` to a relative 1e-5.
 */
function measureRow(name: string, runSolve: () => number, peer: string, peerTiming: Timing | undefined): string[] {
  const firstRun = measureOnce(runSolve);
  const varineqMs = Math.min(firstRun.ms, ...measureMinMs([runSolve], firstRun.ms > 2000 ? 1 : 4));
  if (!peerTiming) return [name, formatNumber(varineqMs), peer, "not installed", ""];
  if (!(Math.abs(firstRun.value / peerTiming.objective - 1) < 1e-5))
    throw new Error(`${name}: objective ${firstRun.value} differs from ${peer}'s objective ${peerTiming.objective}`);
  return [name, formatNumber(varineqMs), peer, formatNumber(peerTiming.ms), formatSpeedup(peerTiming.ms, varineqMs)];
}

const createSolveCall = (program: vi.Program) => (): number => assertConverged(vi.solveQP(program)).objective;
const printComparison = (title: string, rows: string[][]): void =>
  printTable(title, ["problem", "ms", "baseline", "baseline ms", "speedup"], rows);

/**
 * Generates `n` points and a noisy target signal. With `isCorrelated`, the features are correlated and rounded, and
 * every fifth point is a duplicate.
 */
function generateSamples(
  n: number,
  dimension: number,
  isCorrelated = false,
): { points: Float64Array[]; signal: Float64Array } {
  const { gaussian } = createRandom(1);
  const commonFactor = createVector(n, gaussian);
  const points = createMatrix(n, dimension, (i) =>
    isCorrelated ? Math.round(8 * commonFactor[i] + 5 * gaussian()) / 10 : gaussian(),
  );
  for (let i = 5; isCorrelated && i < n; i += 5) points[i] = points[i >> 2];
  return { points, signal: createVector(n, (i) => points[i][0] * points[i][1] - points[i][2] + gaussian() / 2) };
}

const addZeroSumConstraint = (weights: Float64Array, within: vi.ConvexSet): vi.ConvexSet =>
  vi.polyhedron({ matrix: [weights], lower: 0, upper: 0, within });

function benchmarkSvm(n: number, dimension: number, gamma: number, isCorrelated = false): string[] {
  const { points, signal } = generateSamples(n, dimension, isCorrelated);
  const labels = signal.map(Math.sign);
  const P = vi.kernelMatrix({ points, gamma, weights: labels });
  return measureRow(
    `support vector machine, ${formatNumber(n)} ${isCorrelated ? "correlated " : ""}points`,
    createSolveCall({ P, q: createVector(n, () => -1), set: addZeroSumConstraint(labels, vi.box(0, 10)) }),
    "LIBSVM",
    runSpecialist("fit_libsvm", { points, targets: labels, C: 10, gamma }),
  );
}

function benchmarkLinearSvm(n: number): string[] {
  const { points, signal } = generateSamples(n, 20, true);
  const labels = signal.map(Math.sign);
  const factor = points.map((point, i) => point.map((entry) => labels[i] * entry));
  const program = {
    P: vi.lowRank({ factor }),
    q: createVector(n, () => -1),
    set: addZeroSumConstraint(labels, vi.box(0, 1)),
  };
  const peerTiming = runSpecialist("solve_linear_svm", { factor, labels });
  return measureRow(
    `linear support vector machine, ${formatNumber(n)} correlated points`,
    createSolveCall(program),
    "Clarabel",
    peerTiming,
  );
}

function benchmarkKernelRidge(n: number): string[] {
  const { points, signal } = generateSamples(n, 3);
  const program = { P: vi.kernelMatrix({ points, gamma: 0.3, diagonal: 0.01 }), q: signal.map((value) => -value) };
  const peerTiming = runSpecialist("fit_kernel_ridge", { points, targets: signal, gamma: 0.3, ridge: 0.01 });
  return measureRow(
    `kernel ridge regression, ${formatNumber(n)} points in 3D`,
    createSolveCall(program),
    "scikit-learn",
    peerTiming,
  );
}

/** A long-only, fully invested portfolio, with upper bounds on the weight of each asset and of each of ten sectors. */
function benchmarkPortfolio(
  n: number,
  variant: "low rank" | "explicit matrix" | "trading costs" | "risk constraint",
): string[] {
  const { gaussian, uniform } = createRandom(1);
  const factor = createMatrix(n, 40, (_, k) => (k ? 0.025 * gaussian() : uniform(0.05, 0.2)));
  const diagonal = createVector(n, () => uniform(0.02, 0.1));
  const q = createVector(n, (i) => -0.1 * factor[i][0] - 0.015 * gaussian());
  const sectors = createMatrix(10, n, (k, i) => Number(i % 10 === k));
  const [maxSectorWeight, maxAssetWeight, currentHoldings] = [0.13, 50 / n, createVector(n, () => uniform(0, 2 / n))];
  const sectorConstraints = vi.polyhedron({
    matrix: sectors,
    upper: maxSectorWeight,
    within: vi.box(0, maxAssetWeight),
  });
  const set = vi.polyhedron({ matrix: [createVector(n, () => 1)], lower: 1, upper: 1, within: sectorConstraints });
  const P = vi.lowRank({ factor, diagonal });
  const programs = {
    "low rank": () => [{ P, q, set }, {}],
    "explicit matrix": () => [
      {
        P: createMatrix(n, n, (i, j) => dot(factor[i], factor[j]) + (i === j ? diagonal[i] : 0)),
        q,
        set,
        convex: true,
      },
      {},
    ],
    "trading costs": () => [
      { P, q, set, penalty: vi.l1Penalty(0.004, currentHoldings) },
      { current_holdings: currentHoldings, cost: 0.004 },
    ],
    "risk constraint": () => [
      { q, set: vi.intersection([set, vi.ellipsoid({ matrix: P, radius: 0.1 })]) },
      { max_risk: 0.1 },
    ],
  } satisfies Record<string, () => [vi.Program, object]>;
  const [program, extraArguments] = programs[variant]();
  const peerTiming = runSpecialist("solve_portfolio", {
    factor,
    diagonal,
    q,
    sectors,
    max_sector_weight: maxSectorWeight,
    max_asset_weight: maxAssetWeight,
    ...extraArguments,
  });
  return measureRow(
    `portfolio, ${formatNumber(n)} assets, ${variant}`,
    createSolveCall(program),
    "Clarabel",
    peerTiming,
  );
}

export const benchmarkStructured = (): void =>
  printComparison("Structured matrices", [
    benchmarkSvm(8000, 10, 0.1),
    benchmarkSvm(5000, 5, 0.5, true),
    benchmarkLinearSvm(30_000),
    benchmarkKernelRidge(10_000),
    benchmarkPortfolio(5000, "explicit matrix"),
    benchmarkPortfolio(5000, "low rank"),
    benchmarkPortfolio(100_000, "low rank"),
    benchmarkPortfolio(5000, "risk constraint"),
  ]);

function benchmarkLasso(m: number, n: number): string[] {
  const { gaussian } = createRandom(1);
  const commonFactor = createVector(m, gaussian);
  const A = createMatrix(m, n, (i) => gaussian() + commonFactor[i] / 2);
  const trueCoefficients = createVector(n, (j) => (j < 50 ? gaussian() : 0));
  const b = createVector(m, (i) => dot(A[i], trueCoefficients) + gaussian());
  const maxWeight = Math.max(
    ...trueCoefficients.map((_, j) => Math.abs(A.reduce((sum, matrixRow, i) => sum + matrixRow[j] * b[i], 0))),
  );
  const weights = createVector(20, (k) => maxWeight * 0.8 ** (k + 1));
  const solvePath = (): number => {
    const solver = vi.createSolver({ A, b });
    return weights.reduce((_, weight) => {
      solver.update({ penalty: vi.l1Penalty(weight) });
      const { x, residualNorm } = assertConverged(solver.solve());
      return residualNorm ** 2 / 2 + weight * dot(x, x.map(Math.sign));
    }, 0);
  };
  const peerTiming = runSpecialist("solve_lasso_path", { A, b, weights });
  return measureRow(
    `lasso, 20 weights, ${formatNumber(m)} × ${formatNumber(n)}`,
    solvePath,
    "scikit-learn",
    peerTiming,
  );
}

function benchmarkTotalVariation(gridSize: number): string[] {
  const { gaussian } = createRandom(1);
  const image = createMatrix(
    gridSize,
    gridSize,
    (i, j) => Number(Math.abs(i - 50) + Math.abs(j - 60) < 40) + gaussian() / 5,
  );
  const [n, edgesPerAxis] = [gridSize * gridSize, gridSize * (gridSize - 1)];
  const matrix = createSparseMatrix(2 * edgesPerAxis, n, (k) => {
    const pixelIndex = k < edgesPerAxis ? k : k - edgesPerAxis + Math.floor((k - edgesPerAxis) / (gridSize - 1));
    return [
      [pixelIndex, -1],
      [pixelIndex + (k < edgesPerAxis ? gridSize : 1), 1],
    ];
  });
  const program = {
    P: createSparseMatrix(n, n, (i) => [[i, 1]]),
    q: createVector(n, (k) => -image[Math.floor(k / gridSize)][k % gridSize]),
    penalty: vi.softBounds({ matrix, lower: 0, upper: 0, weight: 0.2 }),
  };
  const peerTiming = runSpecialist("solve_total_variation", { image, weight: 0.2 });
  return measureRow(`total variation, ${gridSize} × ${gridSize}`, createSolveCall(program), "Clarabel", peerTiming);
}

function benchmarkQuantileRegression(m: number): string[] {
  const { points: A, signal: b } = generateSamples(m, 20, true);
  const penalty = [
    vi.softBounds({ matrix: A, lower: b, weight: 0.9 }),
    vi.softBounds({ matrix: A, upper: b, weight: 0.1 }),
  ];
  const peerTiming = runSpecialist("solve_quantile_regression", { A, b, quantile: 0.9 });
  return measureRow(
    `quantile regression, ${formatNumber(m)} × 20`,
    createSolveCall({ q: new Float64Array(20), penalty }),
    "Clarabel",
    peerTiming,
  );
}

function benchmarkSvr(n: number): string[] {
  const { points, signal } = generateSamples(n, 10);
  const program = {
    P: vi.kernelMatrix({ points, gamma: 0.1 }),
    q: signal.map((value) => -value),
    set: addZeroSumConstraint(
      createVector(n, () => 1),
      vi.box(-3, 3),
    ),
    penalty: vi.l1Penalty(0.5),
  };
  const peerTiming = runSpecialist("fit_libsvm", { points, targets: signal, C: 3, gamma: 0.1, epsilon: 0.5 });
  return measureRow(
    `support vector regression, ${formatNumber(n)} points`,
    createSolveCall(program),
    "LIBSVM",
    peerTiming,
  );
}

export const benchmarkPenalties = (): void =>
  printComparison("Penalties", [
    benchmarkLasso(2000, 1000),
    benchmarkLasso(500, 10_000),
    benchmarkTotalVariation(128),
    benchmarkQuantileRegression(20_000),
    benchmarkSvr(5000),
    benchmarkPortfolio(5000, "trading costs"),
  ]);
