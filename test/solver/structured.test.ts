// Implicit low-rank and kernel matrices, and large dense problems with duplicate or degenerate data.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createSparseMatrix } from "../support/applications";
import { createRandom, createVector, dot, multiplyDense } from "../support/problems";
import { backends, computeDistance, plantSolution, setNames } from "../support/reference";

const createRows = (rowCount, columnCount, getEntry) =>
  Array.from({ length: rowCount }, (_, i) => createVector(columnCount, (j) => getEntry(i, j)));
const createDenseMatrix = (n, getEntry) => createVector(n * n, (k) => getEntry(Math.floor(k / n), k % n));

const kernels = {
  gaussian: (a, b) => Math.exp(-0.3 * computeDistance(a, b) ** 2),
  exponential: (a, b) => Math.exp(-0.3 * computeDistance(a, b)),
  polynomial: (a, b) => (0.3 * dot(a, b) + 1) ** 2,
};
const getKernelSettings = (kernel) => ({
  kernel,
  gamma: 0.3,
  ...(kernel === "polynomial" && { degree: 2, constant: 1 }),
});

/** Returns a random structured `matrix` of the given kind, and its dense equivalent `A`. */
function generateStructuredMatrix(kind, n, rng) {
  const factorRows = createRows(n, 3, rng.gaussian);
  const [weights, diagonal] = [createVector(n, rng.gaussian), createVector(n, () => rng.uniform(0.2, 1))];
  const core = createRows(3, 3, (i, j) => (i === j ? 1 + i : i - j));
  const transformedRows = factorRows.map((row) => core.map((coreRow) => dot(coreRow, row)));
  const [matrix, getEntry] = kernels[kind]
    ? [
        vi.kernelMatrix({ points: factorRows, weights, diagonal, ...getKernelSettings(kind) }),
        (i, j) => weights[i] * weights[j] * kernels[kind](factorRows[i], factorRows[j]),
      ]
    : kind === "core"
      ? [vi.lowRank({ factor: factorRows, core, diagonal }), (i, j) => dot(factorRows[i], transformedRows[j])]
      : [vi.lowRank({ factor: factorRows, diagonal }), (i, j) => dot(factorRows[i], factorRows[j])];
  return { matrix, A: createDenseMatrix(n, (i, j) => getEntry(i, j) + (i === j ? diagonal[i] : 0)) };
}

/** Returns the maximum KKT violation of (x, y) for 0 ≤ x ≤ variableUpper and lower ≤ matrix·x ≤ upper. */
function computeKktError({ A, q, variableUpper, matrix, lower, upper }, { x, multipliers: y }) {
  const computeViolation = (value, direction, lowerBound, upperBound) =>
    Math.abs(value - Math.min(upperBound, Math.max(lowerBound, value + direction)));
  const g = multiplyDense(A, x).map(
    (value, j) => value + q[j] + matrix.reduce((sum, row, k) => sum + row[j] * y[k], 0),
  );
  return Math.max(
    ...x.map((value, j) => computeViolation(value, -g[j], 0, variableUpper)),
    ...matrix.map((row, k) => computeViolation(dot(row, x), y[k], lower[k], upper[k])),
  );
}

describe.each(backends)("on %s", (backend) => {
  test("a structured matrix matches its dense equivalent on every set, with a valid errorBound", async () => {
    const kinds = fc.constantFrom("factor", "core", ...Object.keys(kernels));
    const sizes = fc.integer({ min: 2, max: 70 });
    const property = fc.property(fc.nat(), kinds, sizes, fc.constantFrom(...setNames), (seed, kind, n, name) => {
      const rng = createRandom(seed);
      const { matrix, A } = generateStructuredMatrix(kind, n, rng);
      const { q, set, solution } = plantSolution(A, name, rng);
      const operator = structuredClone(vi.affine(matrix, q));
      const { status, x, errorBound } = vi.solve({ operator, set, modulus: "compute" }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, solution)).toBeLessThan(Math.min(1e-7, errorBound + 1e-12));
      const runFiveIterations = (M) =>
        vi.solve({ operator: vi.affine(M, q), set }, { backend, method: "normalized", maxIterations: 5 }).x;
      expect(computeDistance(runFiveIterations(matrix), runFiveIterations(A))).toBeLessThan(1e-9);
    });
    await fc.assert(property, { seed: 1, numRuns: 80 });
  });

  test.each(Object.keys(kernels))("kernelSum matches the reference sum for the %s kernel", (kernel) => {
    const rng = createRandom(1);
    const [points, queryPoints, [weights, x]] = [
      [37, 5],
      [11, 5],
      [2, 37],
    ].map(([m, d]) => createRows(m, d, rng.gaussian));
    const matrix = vi.kernelMatrix({ points, weights, diagonal: 9, ...getKernelSettings(kernel) });
    const expected = queryPoints.map((p) =>
      points.reduce((sum, c, j) => sum + weights[j] * x[j] * kernels[kernel](p, c), 0),
    );
    expect(computeDistance(vi.kernelSum(matrix, x, queryPoints), expected)).toBeLessThan(1e-11);
  });

  test("a Gaussian kernel solution is invariant under a translation of the points by 2⁴⁰", () => {
    const solveWithOrigin = (origin) => {
      const points = createRows(40, 2, (i, j) => origin + ((i * (7 + j)) % 32) / 8);
      const P = vi.kernelMatrix({ points, gamma: 1, diagonal: 0.01 });
      return vi.solveQP({ P, q: createVector(40, Math.sin) }, { backend }).x;
    };
    expect(computeDistance(solveWithOrigin(0), solveWithOrigin(2 ** 40))).toBeLessThan(1e-8);
  });

  test.each([0.1, 10, 1000])("solves an SVM with C = %d on duplicate points with conflicting labels", (upperBound) => {
    const [n, rng] = [600, createRandom(3)];
    const distinctPoints = createRows(250, 2, () => Math.round(8 * rng.gaussian()) / 8);
    const points = createRows(n, 3, (i, j) => distinctPoints[i % 250][j % 2] * (1 + j / 1000));
    const labels = createVector(n, (i) => Math.sign(points[i][0] * points[i][1] + rng.gaussian() / 3));
    const A = createDenseMatrix(n, (i, j) => labels[i] * labels[j] * kernels.gaussian(points[i], points[j]));
    const [q, constraints] = [createVector(n, () => -1), { matrix: [labels], lower: [0], upper: [0] }];
    const set = vi.polyhedron({ ...constraints, within: vi.box(0, upperBound) });
    for (const P of [A, vi.kernelMatrix({ points, gamma: 0.3, weights: labels })]) {
      const result = vi.solveQP({ P, q, set }, { backend });
      expect(result.status).toBe("converged");
      expect(computeKktError({ A, q, variableUpper: upperBound, ...constraints }, result)).toBeLessThan(
        1e-6 * Math.max(1, upperBound / 10),
      );
    }
  });

  /** Solves the SVM dual on `points` with C = upperBound, and checks the KKT conditions and the stages used. */
  function solveAndCheckSvm(points, evaluateKernel, settings, upperBound, rng) {
    const n = points.length;
    const labels = createVector(n, (i) => Math.sign(points[i][0] * points[i][1] + rng.gaussian() / 2));
    const [q, constraints] = [createVector(n, () => -1), { matrix: [labels], lower: [0], upper: [0] }];
    const P = vi.kernelMatrix({ points, gamma: 0.3, weights: labels, ...settings });
    const result = vi.solveQP(
      { P, q, set: vi.polyhedron({ ...constraints, within: vi.box(0, upperBound) }) },
      { backend },
    );
    const A = createDenseMatrix(n, (i, j) => labels[i] * labels[j] * evaluateKernel(points[i], points[j]));
    expect(result.status).toBe("converged");
    expect(computeKktError({ A, q, variableUpper: upperBound, ...constraints }, result)).toBeLessThan(1e-6);
    expect(result.stages.every(({ name }) => name === "SMO" || name === "Newton")).toBe(true);
    return result;
  }

  test.each([3, 4])("selects SMO for a polynomial kernel matrix with a near-zero diagonal entry, seed %d", (seed) => {
    const rng = createRandom(seed);
    const points = createRows(800, 2, (i) => rng.gaussian() * (i ? 1 : 1e-3));
    const { iterations } = solveAndCheckSvm(points, (a, b) => (0.3 * dot(a, b)) ** 3, { kernel: "polynomial" }, 1, rng);
    expect(iterations).toBeLessThan(60);
  });

  test("switches from Newton to SMO within a few steps when most points are duplicates", () => {
    let extraEvaluationCount = 0;
    for (const seed of [3, 5, 7, 10]) {
      const rng = createRandom(seed);
      const distinctPoints = createRows(30, 3, rng.gaussian);
      const points = createRows(1200, 3, (i, j) => distinctPoints[i % 30][j]);
      const { evaluations, iterations } = solveAndCheckSvm(
        points,
        kernels.exponential,
        { kernel: "exponential" },
        100,
        rng,
      );
      extraEvaluationCount += evaluations - iterations;
    }
    expect(extraEvaluationCount).toBeLessThan(30);
  });

  test.each([1, 4])("solves an SVM with C = 1e4 and %d constraints in fewer than 30 SMO iterations", (m) => {
    const [n, upperBound, rng] = [900, 1e4, createRandom(m)];
    const points = createRows(n, 2, () => Math.round(8 * rng.gaussian()) / 8);
    const labels = createVector(n, (i) => Math.sign(points[i][0] * points[i][1] + rng.gaussian() / 8));
    const A = createDenseMatrix(n, (i, j) => labels[i] * labels[j] * kernels.gaussian(points[i], points[j]));
    const q = createVector(n, () => -1);
    const constraints = {
      matrix: createRows(m, n, (k, j) => (k ? Number(j % m === k) : labels[j])),
      lower: Array.from(createVector(m, (k) => k * upperBound)),
      upper: Array.from(createVector(m, (k) => 20 * k * upperBound)),
    };
    const set = vi.polyhedron({ ...constraints, within: vi.box(0, upperBound) });
    const result = vi.solveQP({ P: vi.kernelMatrix({ points, gamma: 0.3, weights: labels }), q, set }, { backend });
    expect([result.status, result.stages.at(-1).name]).toEqual(["converged", "SMO"]);
    expect(result.iterations).toBeLessThan(30);
    expect(computeKktError({ A, q, variableUpper: upperBound, ...constraints }, result)).toBeLessThan(1e-6);
  });

  test.each([
    [1, 0.02],
    [12, 0.02],
    [30, 0.02],
    [12, 0],
  ])("solves a portfolio with %d constraints and specific risk %d, in dense and low-rank form", (m, diagonal) => {
    const [n, rng] = [800, createRandom(m)];
    const factor = createRows(n, 6, () => 0.05 + 0.1 * rng.gaussian());
    const A = createDenseMatrix(n, (i, j) => dot(factor[i], factor[j]) + (i === j ? diagonal : 0));
    const q = createVector(n, () => 0.002 * rng.gaussian());
    const constraints = {
      matrix: createRows(m, n, (k, j) => Number(k === 0 || j % (m - 1) === k - 1)),
      lower: Array.from(createVector(m, (k) => Number(k === 0))),
      upper: Array.from(createVector(m, (k) => (k ? 1.3 / (m - 1) : 1))),
    };
    const set = vi.polyhedron({ ...constraints, within: vi.box(0, 0.05) });
    for (const P of [A, vi.lowRank({ factor, diagonal })]) {
      const result = vi.solveQP({ P, q, set }, { backend });
      expect(result.status).toBe("converged");
      expect(computeKktError({ A, q, variableUpper: 0.05, ...constraints }, result)).toBeLessThan(1e-10);
      expect(result.stages.map(({ name }) => name)).not.toContain("interior point");
    }
  });

  test("uses SMO for a portfolio with a risk-free asset", () => {
    const [n, rng] = [600, createRandom(1)];
    const factor = createRows(n, 6, (i) => (i ? 0.05 + 0.1 * rng.gaussian() : 0));
    const A = createDenseMatrix(n, (i, j) => dot(factor[i], factor[j]) + (i && i === j ? 0.02 : 0));
    const q = createVector(n, (i) => (i ? 0.0002 * rng.gaussian() : -0.0002));
    const constraints = { matrix: [createVector(n, () => 1)], lower: [1], upper: [1] };
    const result = vi.solveQP({ P: A, q, set: vi.polyhedron({ ...constraints, within: vi.box(0, 1) }) }, { backend });
    expect([result.status, result.stages[0].name, result.iterations < 12]).toEqual(["converged", "SMO", true]);
    expect(computeKktError({ A, q, variableUpper: 1, ...constraints }, result)).toBeLessThan(1e-10);
  });

  test("uses SMO for a lasso on a wide sparse matrix with both empty and dense columns", () => {
    const [m, n, rng] = [1000, 5000, createRandom(1)];
    const rowPatterns = Array.from({ length: m }, () => [
      ...new Set(createVector(30, () => Math.floor(n * rng.uniform(0, 1) ** 3))),
    ]);
    const [A, b] = [createSparseMatrix(m, n, (i) => rowPatterns[i].map((j) => [j, 1])), createVector(m, rng.gaussian)];
    const { status, x, stages } = vi.leastSquares({ A, b, penalty: vi.l1Penalty(3) }, { backend });
    const g = new Float64Array(n);
    for (const [i, columnIndices] of rowPatterns.entries()) {
      const residual = columnIndices.reduce((sum, j) => sum + x[j], -b[i]);
      for (const j of columnIndices) g[j] += residual;
    }
    expect([status, stages[0].name]).toEqual(["converged", "SMO"]);
    expect(Math.max(...g.map((gj, j) => (x[j] ? Math.abs(gj + 3 * Math.sign(x[j])) : Math.abs(gj) - 3)))).toBeLessThan(
      1e-9,
    );
  });

  test("does not report convergence for a low-rank matrix with an indefinite core or a negative diagonal", () => {
    const factor = createRows(6, 2, createRandom(1).gaussian);
    for (const indefiniteTerm of [
      { core: createRows(2, 2, (i, j) => (i === j ? 1 - 2 * i : 0)) },
      { diagonal: -0.01 },
    ]) {
      const P = vi.lowRank({ factor, ...indefiniteTerm });
      expect(vi.solveQP({ P, set: vi.box(-1, 1) }, { backend }).status).not.toBe("converged");
    }
  });
});

test.each(backends)("solve on %s accepts a large uncopied matrix and detects NaN entries in it", (backend) => {
  const n = 3003;
  const P = createDenseMatrix(n, (i, j) => (i === j ? 2 : 1 / (1 + Math.abs(i - j)) ** 2));
  const q = createVector(n, (i) => (i % 100 ? 1 : -1));
  const problem = { operator: vi.affine(P, q), set: vi.box(0) };
  const { status, x } = vi.solve(problem, { backend });
  expect(status).toBe("converged");
  expect(Math.max(...multiplyDense(P, x).map((value, i) => Math.abs(Math.min(x[i], value + q[i]))))).toBeLessThan(
    1e-10,
  );
  for (const index of [1234 * n + 77, n - 1, n * n - 1]) {
    const savedEntry = P[index];
    P[index] = Number.NaN;
    expect(() => vi.solve(problem, { backend })).toThrow(/NaN/);
    P[index] = savedEntry;
  }
});

test.each([
  [() => vi.lowRank({ factor: [[1], [2]], diagonal: [1, 2, 3] }), /diagonal has 3/],
  [() => vi.lowRank({ factor: [[1], [2]], core: [[1, 2]] }), /core/],
  [() => vi.kernelMatrix({ points: [[1], [Number.NaN]], gamma: 1 }), /points/],
  [() => vi.kernelMatrix({ points: [[1]], gamma: -1 }), /gamma/],
  [() => vi.kernelMatrix({ points: [[1]], gamma: 1, kernel: "rbf" as "gaussian" }), /kernel/],
  [() => vi.kernelSum(vi.kernelMatrix({ points: [[1, 2]], gamma: 1 }), [1], [[1]]), /each point has 1/],
])("rejects an invalid structured matrix and names the argument: %s", (createMatrix, message) =>
  expect(() => vi.solveQP({ P: createMatrix() as vi.StructuredMatrix })).toThrow(message),
);

test("runs dual Newton and then Newton for a low-rank matrix on a box with mostly free variables", () => {
  const { gaussian } = createRandom(1);
  const factor = Array.from({ length: 20_000 }, () => createVector(10, gaussian));
  const { status, stages } = vi.solve({
    P: vi.lowRank({ factor, diagonal: 1 }),
    q: createVector(20_000, gaussian),
    set: vi.box(-1, 1),
  });
  expect([status, ...stages.map(({ name }) => name)]).toEqual(["converged", "dual Newton", "Newton"]);
});

test("finishes a Gaussian kernel problem on a box with the Newton stage within 8 evaluations", () => {
  const { gaussian } = createRandom(1);
  const points = createRows(4000, 3, gaussian);
  const q = createVector(4000, (i) => points[i][0] * points[i][1] + points[i][2] + gaussian() / 2);
  const P = vi.kernelMatrix({ points, gamma: 0.3, diagonal: 0.1 });
  const { status, stages, evaluations } = vi.solve({ P, q, set: vi.box(-5, 5) });
  expect([status, stages.at(-1).name, evaluations <= 8]).toEqual(["converged", "Newton", true]);
});

test("kernel entries have a relative error below 5e-16 at any magnitude", () => {
  const distances = createVector(5000, (i) => (i < 2500 ? i / 1024 : 590 * Math.sin(i) ** 2));
  const matrix = vi.kernelMatrix({ points: [[0]], kernel: "exponential", gamma: 1 });
  const entries = vi.kernelSum(matrix, [1], { rows: 5000, columns: 1, data: distances });
  expect(entries[0]).toBe(1);
  expect(Math.max(...entries.map((entry, i) => Math.abs(entry / Math.exp(-distances[i]) - 1)))).toBeLessThan(5e-16);
});
