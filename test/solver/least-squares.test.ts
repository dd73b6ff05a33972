import * as fc from "fast-check";
import { Matrix } from "ml-matrix";
import { ball, box, halfspace, leastSquares, nnls, polyhedron, simplex, solveQP } from "varineq";
import { describe, expect, test } from "vitest";
import { computeDistance } from "../support/reference";

const createMatrix = (rowCount, columnCount, getEntry) =>
  Array.from({ length: rowCount }, (_, i) => Array.from({ length: columnCount }, (_, j) => getEntry(i, j)));
const multiplyRows = (A, x) => A.map((row) => row.reduce((sum, a, j) => sum + a * x[j], 0));
const identity = createMatrix(3, 3, (i, j) => Number(i === j));
const vandermonde = createMatrix(50, 12, (i, j) => (i / 49) ** j);

describe.each(["wasm", "js"] as const)("%s", (backend) => {
  test.each([
    [
      "nearly equal columns",
      [
        [1, 1],
        [1e-7, 0],
        [0, 1e-7],
      ],
      [1, 2],
    ],
    ["Hilbert's matrix", createMatrix(6, 6, (i, j) => 1 / (i + j + 1)), Array(6).fill(1)],
    ["a polynomial of degree 11", vandermonde, Array(12).fill(1)],
  ])("is accurate to 1e-6 for %s when constraints are linear or inactive", (_, A, expected) => {
    const [ones, total] = [expected.map(() => 1), expected.reduce((a, b) => a + b)];
    const polyhedralSet = polyhedron({
      matrix: [ones, expected.map((_, j) => j)],
      lower: [total, -1],
      upper: [total, null],
    });
    for (const set of [undefined, box(0), simplex(total), halfspace(ones, total), polyhedralSet, ball(100)]) {
      const { status, x } = leastSquares({ A, b: multiplyRows(A, expected), set }, { backend });
      expect([set?.kind, status]).toEqual([set?.kind, "converged"]);
      expect(computeDistance(x, expected)).toBeLessThan(1e-6);
    }
  });

  test.each([1e4, 1e8, 1e12, 1e16, 1e20])("a sum-to-one row with weight %d does not mask the other rows", (weight) => {
    const A = [...identity, [weight, weight, weight]];
    for (const [b, expected] of [
      [
        [0.7, 0.4, 0.2],
        [0.6, 0.3, 0.1],
      ],
      [
        [0.9, 0.5, -1],
        [0.7, 0.3, 0],
      ],
    ]) {
      const { status, x } = nnls(A, [...b, weight], { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, expected)).toBeLessThan(1e-8);
    }
  });

  test("converges on a ball when one row has weight 1e8", () => {
    const { status, x } = leastSquares(
      { A: [...identity, [1e8, 1e8, 1e8]], b: [9, 0, -9, 0], set: ball(Math.SQRT2) },
      { backend },
    );
    expect(status).toBe("converged");
    expect(computeDistance(x, [1, 0, -1])).toBeLessThan(1e-9);
  });

  test("converges on a ball when one row has weight 100", () => {
    const { status, x } = leastSquares(
      { A: [...identity, [100, 100, 100]], b: [9, 0, -9, 0], set: ball(Math.SQRT2) },
      { backend },
    );
    expect(status).toBe("converged");
    expect(computeDistance(x, [1, 0, -1])).toBeLessThan(1e-9);
  });

  test("rounding error does not assign a multiplier to an inactive constraint", () => {
    const A = ["0 0 0 -2 2", "-1 0 0 0 3", "-2 -3 -2 2 0", "0 -2 1 0 -3", "2 0 -3 -2 -3", "-1 -1 1 -1 1"]
      .map((row) => row.split(" ").map(Number))
      .map((row) => [...row, row[0], row[1]]);
    const repeatedRow = [0, 0, -1, -1, 1, 1, 3];
    const matrix = [repeatedRow, [0, -1, 0, -1, 0, 0, 0], repeatedRow];
    const set = polyhedron({ matrix, lower: [0, -1, 0], upper: [0, 1, 0], within: box(-2, 2) });
    expect(leastSquares({ A, b: [0, -1, 0, 3, 1, 1], set }, { backend }).status).toBe("converged");
  });

  test("enforces timeLimitMs while forming AᵀA", () =>
    expect(nnls(createMatrix(300, 300, Math.hypot), Array(300).fill(1), { backend, timeLimitMs: 0 })).toMatchObject({
      status: "time-limit",
      iterations: 0,
    }));

  test("matches the equivalent QP on wide, tall and rank-deficient data", async () => {
    const entries = fc.array(fc.integer({ min: -3, max: 3 }), { minLength: 60, maxLength: 60 });
    const size = fc.integer({ min: 1, max: 7 });
    const property = fc.property(entries, size, size, fc.nat(4), (values, m, n, kind) => {
      const A = createMatrix(m, n, (i, j) => values[7 * i + (j % 5)]);
      const b = values.slice(50, 50 + m);
      const rows = createMatrix(3, n, (i, j) => values[59 - 7 * (i % 2) - j]);
      const set = [
        box(0),
        box(-1, 1),
        simplex(),
        halfspace(Array(n).fill(1), -1),
        polyhedron({ matrix: rows, lower: [0, -1, 0], upper: [0, 1, 0], within: box(-2, 2) }),
      ][kind];
      const columns = createMatrix(n, m, (j, i) => A[i][j]);
      const program = {
        P: columns.map((column) => multiplyRows(columns, column)),
        q: multiplyRows(columns, b).map((v) => -v),
        set,
      };
      const minSquaredResidual = 2 * solveQP(program).objective + multiplyRows([b], b)[0];
      const { status, residualNorm } = leastSquares({ A, b, set }, { backend });
      expect(status).toBe("converged");
      expect(residualNorm ** 2).toBeCloseTo(minSquaredResidual, 8);
    });
    await fc.assert(property, { seed: 1, numRuns: 500 });
  });
});

test("skips extended precision when a ball constraint is active", () => {
  const { x, stages } = leastSquares({ A: [[3, 0, 4]], b: [10], set: ball(1) });
  expect(computeDistance(x, [0.6, 0, 0.8])).toBeLessThan(1e-12);
  expect(stages.map(({ name }) => name)).not.toContain("extended precision");
});

test("accepts a single-row or single-column matrix as a vector", () => {
  const sparse = { rows: 1, columns: 3, rowStart: [0, 2], columnIndex: [0, 2], values: [1, 3] };
  for (const b of [
    [[1], [0], [3]],
    [[1, 0, 3]],
    Matrix.columnVector([1, 0, 3]),
    { rows: 3, columns: 1, data: [1, 0, 3] },
    sparse,
  ])
    expect(computeDistance(nnls(identity, b).x, [1, 0, 3])).toBeLessThan(1e-12);
  expect([...solveQP({ q: [[1], [-1]], set: box([[-2], [-Infinity]], [null, 4]) }).x]).toEqual([-2, 4]);
  expect(() => nnls(identity, identity)).toThrow(/nnls: b has 3 rows and 3 columns/);
});
