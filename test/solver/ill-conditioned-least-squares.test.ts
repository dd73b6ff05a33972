import * as fc from "fast-check";
import {
  ball,
  box,
  cone,
  createSolver,
  ellipsoid,
  halfspace,
  intersection,
  l1Ball,
  l1Penalty,
  leastSquares,
  nnls,
  polyhedron,
  preimage,
  projection,
  simplex,
  softBounds,
  solveQP,
} from "varineq";
import { describe, expect, test } from "vitest";
import { computeDistance } from "../support/reference";

const createList = (length, getEntry) => Array.from({ length }, (_, i) => getEntry(i));
const createMatrix = (rowCount, columnCount, getEntry) =>
  createList(rowCount, (i) => createList(columnCount, (j) => getEntry(i, j)));
const dot = (a, b) => a.reduce((sum, entry, i) => sum + entry * b[i], 0);
const getColumns = (A) => A[0].map((_, j) => A.map((row) => row[j]));
const createSampler = (seed) => {
  let count = 0;
  return () => Math.sin(seed + ++count * count);
};

/** The exact solution for integer A and b, by fraction-free elimination on the normal equations. */
function solveExactly(A, b) {
  const columns = [...getColumns(A), b].map((column) => column.map(BigInt));
  let rows = columns
    .slice(0, -1)
    .map((left) => columns.map((right) => left.reduce((sum, a, i) => sum + a * right[i], 0n)));
  for (let k = 0, divisor = 1n; k < rows.length; k++) {
    const pivotRow = rows[k];
    rows = rows.map((row, i) =>
      i === k ? row : row.map((a, j) => (a * pivotRow[k] - row[k] * pivotRow[j]) / divisor),
    );
    divisor = pivotRow[k];
  }
  return rows.map((row, i) => Number(row.at(-1)) / Number(row[i]));
}

function expectSolution({ status, x }, expected, tolerance = 1e-12) {
  expect(status).toBe("converged");
  for (const [j, value] of expected.entries())
    expect(Math.abs(x[j] - value)).toBeLessThanOrEqual(tolerance * Math.abs(value));
}

const EPOCH = 1.7e9;
/** b = 2·(t − EPOCH). The sum of squared deviations of t from its mean is SPREAD. */
const line = { A: createList(100, (i) => [1, EPOCH + i]), b: createList(100, (i) => 2 * i) };
const SPREAD = 83_325;
const getLineWithSlope = (slope) => [99 - slope * (EPOCH + 49.5), slope];

/** Sets and penalties on five variables. G has three rows. */
const VARIANTS = {
  "no set": () => ({}),
  box: () => ({ set: box([0.2, -0.3, -0.3, 0, 0], [0.2, 0.3, 0.3, null, null]) }),
  simplex: () => ({ set: simplex() }),
  ball: (G) => ({ set: ball(0.5, G[0]) }),
  "ℓ₁ ball": () => ({ set: l1Ball(0.7) }),
  cone: () => ({ set: cone(0.5) }),
  halfspace: (G) => ({ set: halfspace(G[0], -1) }),
  polyhedron: (G) => ({
    set: polyhedron({ matrix: G, lower: [0, -0.1, null], upper: [0, 0.1, 0.2], within: box(-1, 1) }),
  }),
  "redundant equations": ([first, second]) => {
    const [matrix, bound] = [
      [first, second, first.map((entry, j) => entry + second[j])],
      [0.1, 0.2, 0.3],
    ];
    return { set: polyhedron({ matrix, lower: bound, upper: bound }) };
  },
  ellipsoid: () => ({ set: ellipsoid({ matrix: createMatrix(5, 5, (i, j) => 0.5 ** Math.abs(i - j)), radius: 0.4 }) }),
  preimage: (G) => ({ set: preimage({ matrix: G, set: cone() }) }),
  intersection: () => ({ set: intersection([ball(0.6), simplex()]) }),
  "lasso on a ball": () => ({ penalty: l1Penalty(1, 0.1), set: ball(0.5) }),
  "soft bounds": (G) => ({
    penalty: [
      softBounds({ matrix: G, lower: 0, upper: [0, 0.1, 0.2], weight: 3 }),
      softBounds({ lower: 0, weight: 1e6 }),
    ],
  }),
};

describe.each(["wasm", "js"] as const)("%s", (backend) => {
  test.each([
    ["no set", {}, 2],
    ["a lasso", { penalty: l1Penalty([0, SPREAD / 2]) }, 1.5],
    ["a soft row", { penalty: softBounds({ matrix: [[0, 1]], upper: 1, weight: SPREAD / 4 }) }, 1.75],
    ["an active bound", { set: box(null, [null, 1]) }, 1],
    ["an inactive ball", { set: ball(1e10) }, 2],
    ["an inactive projection callback", { set: projection((z) => z.map((entry) => Math.min(entry, 5))) }, 2],
    ["an active preimage", { set: preimage({ matrix: [[0, 1]], set: ball(0.5) }) }, 0.5],
  ])("fits a line to Unix timestamps with %s", (_, fields, slope) =>
    expectSolution(leastSquares({ ...line, ...fields }, { backend }), getLineWithSlope(slope)),
  );

  test("returns the multipliers of active and inactive rows", () => {
    const set = polyhedron({
      matrix: [
        [0, 1],
        [1, 0],
      ],
      upper: [1, 0],
    });
    const { multipliers } = leastSquares({ ...line, set }, { backend });
    expect(multipliers[0] / SPREAD).toBeCloseTo(1, 10);
    expect(multipliers[1]).toBe(0);
  });

  test("follows updates of b and of the penalty, and records one history entry per iteration", () => {
    const solver = createSolver(line, { backend, history: true });
    for (const slope of [2, 2, 1.5, 0.5]) {
      solver.update({ penalty: l1Penalty([0, (2 - slope) * SPREAD]) });
      const result = solver.solve();
      expectSolution(result, getLineWithSlope(slope));
      expect(result.history).toHaveLength(result.iterations);
    }
    solver.update({ b: line.b.map((entry) => 3 * entry), penalty: [] });
    expectSolution(solver.solve(), [-6 * EPOCH, 6]);
  });

  test("reports the residual on A and b when the convergence test is disabled", () => {
    const { x, residual } = leastSquares(line, { backend, tolerance: 0 });
    expect(residual > 1e-11).toBe(Math.abs(x[1] - 2) > 1e-6);
  });

  test("stalls on an active projection callback, and still detects an empty set", () => {
    const set = projection((z) => z.map((entry) => Math.min(entry, 1)));
    expect(leastSquares({ ...line, set }, { backend }).status).toBe("stalled");
    const emptySet = polyhedron({
      matrix: [
        [0, 1],
        [0, 1],
      ],
      lower: [null, 2],
      upper: [1, null],
    });
    expect(leastSquares({ ...line, set: emptySet }, { backend }).certificate?.kind).toBe("empty");
  });

  test("stalls if most rows are too large for the others to be resolved", () => {
    const createProblem = (w) => ({
      A: [
        [w, w],
        [2 * w, 2 * w],
        [3 * w, 3 * w],
        [1, 0],
        [0, 1],
      ],
      b: [w, 2 * w, 3 * w, 3, -2],
    });
    expectSolution(leastSquares(createProblem(1e12), { backend }), [3, -2]);
    expect(leastSquares(createProblem(1e16), { backend }).status).toBe("stalled");
  });

  test("fits duplicate columns and a full set of indicators", () => {
    const A = line.A.map((row, i) => [...row, row[1], i % 2, 1 - (i % 2)]);
    const { status, x, residualNorm } = leastSquares({ A, b: line.b }, { backend });
    expect(status).toBe("converged");
    expect(x[1] + x[2]).toBeCloseTo(2, 10);
    expect(residualNorm).toBeLessThan(1e-4);
  });

  test.each([
    ["no set", undefined],
    ["a ball", ball(1e12)],
    ["a dense halfspace", halfspace(Array(501).fill(1), 0)],
  ])("fits a timestamp and 500 sparse fixed effects with %s", (_, set) => {
    const A = {
      rows: 2000,
      columns: 501,
      rowStart: createList(2001, (i) => 2 * i),
      columnIndex: createList(2000, (i) => [0, 1 + (i >> 2)]).flat(),
      values: createList(2000, (i) => [EPOCH + (i % 4), 1]).flat(),
    };
    const b = createList(2000, (i) => 2 * (i % 4) + ((i >> 2) % 7));
    expectSolution(leastSquares({ A, b, set }, { backend }), [2, ...createList(500, (k) => (k % 7) - 2 * EPOCH)]);
  });

  test("adds variables that start at a bound to the working set", () => {
    const sample = createSampler(1);
    const A = createMatrix(150, 120, sample);
    const expected = createList(120, (j) => (j % 3 ? 0 : 1 + j / 100));
    A.push(createList(120, () => 1e10));
    const { status, x } = nnls(
      A,
      A.map((row) => dot(row, expected)),
      { backend },
    );
    expect(status).toBe("converged");
    expect(computeDistance(x, expected)).toBeLessThan(1e-10);
  });

  test("the gradient is accurate at a condition number of 1e6, on a ball too", () => {
    const A = createList(100, (i) => [1, 1e7 + i]);
    const solver = createSolver({ A, b: line.b }, { backend });
    solver.solve();
    expect(solver.gradient([0, 1]).q[1] * SPREAD).toBeCloseTo(-1, 8);
    for (const radius of [1e5, 3e5, 1e6]) {
      const fitSlope = (shift) =>
        leastSquares({ A, b: line.b.map((entry) => entry + shift), set: ball(radius) }, { backend }).x[1];
      solver.update({ set: ball(radius) });
      solver.solve();
      const { q } = solver.gradient([0, 1]);
      const derivative = -A.reduce((sum, row) => sum + dot(row, q), 0);
      expect(derivative / ((fitSlope(1) - fitSlope(-1)) / 2)).toBeCloseTo(1, 6);
    }
  });

  test("matches the exact solution for polynomials in years and for mixed units", async () => {
    const targets = fc.array(fc.integer({ min: -99, max: 99 }), { minLength: 12, maxLength: 40 });
    const property = fc.property(targets, fc.integer({ min: 2, max: 4 }), fc.boolean(), (b, degree, isPolynomial) => {
      const A = b.map((_, i) =>
        isPolynomial
          ? createList(degree + 1, (j) => (1980 + i) ** j)
          : [1, 1.7e12 + 1000 * i, i % degree, 1e6 * ((i * i) % 7)],
      );
      const { status, x } = leastSquares({ A, b }, { backend });
      const expected = solveExactly(A, b);
      const errors = expected.map((value, j) => x[j] - value);
      expect(status).toBe("converged");
      for (const row of A)
        expect(Math.abs(dot(row, errors))).toBeLessThan(1e-8 + 1e-14 * dot(row, expected.map(Math.abs)));
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  // A row that the solution fits exactly changes the condition number, but not the solution.
  test.each(Object.keys(VARIANTS))("a consistent row with a large weight keeps the solution: %s", async (name) => {
    const property = fc.property(fc.nat(1e6), fc.integer({ min: 5, max: 14 }), (seed, exponent) => {
      const sample = createSampler(seed);
      const [A, b, fields] = [
        createMatrix(12, 5, sample),
        createList(12, () => 3 * sample()),
        VARIANTS[name](createMatrix(3, 5, sample)),
      ];
      const columns = getColumns(A);
      const P = columns.map((left) => columns.map((right) => dot(left, right)));
      const expected = solveQP({ P, q: columns.map((column) => -dot(column, b)), ...fields }).x;
      const row = createList(5, () => 10 ** exponent * sample());
      const { status, x } = leastSquares({ A: [...A, row], b: [...b, dot(row, expected)], ...fields }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, expected)).toBeLessThan(1e-7);
    });
    await fc.assert(property, { seed: 1, numRuns: 5 });
  });

  test("x stays bounded when the solutions form a ray", () => {
    const { status, x, residualNorm } = nnls(
      [
        [1, -1, 0],
        [2, -2, 0],
        [1, -1, 0],
      ],
      [1, 0, 2],
      { backend },
    );
    expect(status).toBe("converged");
    expect(residualNorm ** 2).toBeCloseTo(3.5, 12);
    expect(Math.max(...x)).toBeLessThan(100);
  });

  test.each([box(0), box(-1e9, 1e9)])("columns that are dependent up to rounding do not make x large: %#", (set) => {
    const sample = createSampler(3);
    const [left, right] = [createMatrix(20, 3, sample), createMatrix(10, 3, sample)];
    const A = left.map((row) => right.map((column) => dot(row, column)));
    const { status, x } = leastSquares({ A, b: createList(20, sample), set }, { backend });
    expect(status).toBe("converged");
    expect(Math.hypot(...x)).toBeLessThan(1e3);
  });

  test("a sparse smoothing problem needs no extended precision", () => {
    const n = 1000;
    const rows = [
      ...createList(n, (i) => [[i, 1]]),
      ...createList(n - 2, (i) => [
        [i, 100],
        [i + 1, -200],
        [i + 2, 100],
      ]),
    ];
    const rowStart = createList(2 * n - 1, (i) => Math.min(i, n) + 3 * Math.max(0, i - n));
    const A = {
      rows: rows.length,
      columns: n,
      rowStart,
      columnIndex: rows.flat().map(([j]) => j),
      values: rows.flat().map(([, value]) => value),
    };
    const result = nnls(
      A,
      rows.map((_, i) => (i < n ? 1 + i / n : 0)),
      { backend },
    );
    expectSolution(
      result,
      createList(n, (i) => 1 + i / n),
      1e-8,
    );
    expect(result.stages.map(({ name }) => name)).not.toContain("extended precision");
  });

  test("a well-conditioned lasso path needs no extended precision", () => {
    const sample = createSampler(2);
    const solver = createSolver({ A: createMatrix(40, 100, sample), b: createList(40, sample) }, { backend });
    for (const weight of [4, 2, 1, 0.5, 0.1]) {
      solver.update({ penalty: l1Penalty(weight) });
      const { status, stages } = solver.solve();
      expect(status).toBe("converged");
      expect(stages.map(({ name }) => name)).not.toContain("extended precision");
    }
  });
});
