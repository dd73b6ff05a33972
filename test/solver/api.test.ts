import { box, nnls, simplex, solveGame, solveLCP, solveQP } from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot, multiplyDense } from "../support/problems";
import { backends, computeDistance, toRowArrays, toSparseMatrix } from "../support/reference";

describe.each(backends)("on %s", (backend) => {
  test("solveLCP returns the solution of a 2 × 2 LCP", () => {
    expect(
      computeDistance(
        solveLCP(
          [
            [2, 1],
            [-1, 3],
          ],
          [-4, 5],
          { backend },
        ).x,
        [2, 0],
      ),
    ).toBeLessThan(1e-14);
  });

  test("solveQP accepts a singular P and a non-symmetric P", () => {
    const singularResult = solveQP(
      {
        P: [
          [1, 1],
          [1, 1],
        ],
        q: [1, 0],
        set: simplex(),
      },
      { backend },
    );
    expect(singularResult).toMatchObject({ status: "converged", objective: expect.closeTo(0.5, 12) });
    for (const P of [
      [
        [2, 3],
        [-1, 2],
      ],
      toSparseMatrix(Float64Array.of(2, 3, -1, 2)),
    ])
      expect(solveQP({ P, q: [-3, -3] }, { backend })).toMatchObject({
        status: "converged",
        objective: expect.closeTo(-3, 12),
      });
  });

  test("solveQP reports a non-convex problem as stalled", () => {
    const n = 5000;
    // With 1 on the diagonal and 0.51 on the adjacent diagonals, the minimum eigenvalue is about −0.02.
    const columns = Array.from({ length: n }, (_, i) => [(i + n - 1) % n, i, (i + 1) % n].sort((a, b) => a - b)).flat();
    const values = columns.map((j, k) => (j === Math.floor(k / 3) ? 1 : 0.51));
    const largeMatrix = {
      rows: n,
      columns: n,
      rowStart: createVector(n + 1, (i) => 3 * i),
      columnIndex: columns,
      values,
    };
    for (const P of [
      [
        [1, 0],
        [0, -1],
      ],
      [
        [1, 1.001],
        [1.001, 1],
      ],
      [
        [0, 1],
        [1, 0],
      ],
      largeMatrix,
    ])
      expect(solveQP({ P, set: box(-1, 1) }, { backend })).toMatchObject({
        status: "stalled",
        message: expect.stringMatching(/not convex/),
      });
  });

  test.each([
    [300, 12, 12],
    [12, 60, 12],
    [40, 20, 5],
    [1, 1, 1],
  ])("nnls satisfies the KKT conditions for a %d × %d matrix of rank %d", (m, n, rank) => {
    const { gaussian } = createRandom(m);
    const [leftFactor, rightFactor] = [m, n].map((count) =>
      Array.from({ length: count }, () => createVector(rank, gaussian)),
    );
    const data = createVector(m * n, (k) => dot(leftFactor[Math.floor(k / n)], rightFactor[k % n]));
    const columnMajorData = createVector(m * n, (k) => data[(k % m) * n + Math.floor(k / m)]);
    const b = createVector(m, gaussian);
    for (const A of [
      toRowArrays(data, n),
      toSparseMatrix(data, n),
      { rows: m, columns: n, data: columnMajorData, order: "column" as const },
    ]) {
      const { x, status, residualNorm } = nnls(A, b, { backend });
      const gradient = multiplyDense(
        columnMajorData,
        multiplyDense(data, x).map((value, i) => value - b[i]),
      );
      expect(status).toBe("converged");
      expect(Math.max(...gradient.map((g, j) => Math.abs(Math.min(g, x[j]))))).toBeLessThan(1e-9);
      expect(residualNorm).toBeCloseTo(computeDistance(multiplyDense(data, x), b), 10);
    }
  });

  test("solveGame returns the known equilibrium strategies", () => {
    const game = solveGame(
      [
        [0, -1, 2],
        [1, 0, -1],
        [-2, 1, 0],
        [-9, -9, -9],
      ],
      { backend },
    );
    expect(
      computeDistance([...game.row, ...game.column, game.value], [0.25, 0.5, 0.25, 0, 0.25, 0.5, 0.25, 0]),
    ).toBeLessThan(1e-12);
    expect(solveGame([[0, 0]], { backend })).toMatchObject({ status: "converged", value: 0, gap: 0 });
  });

  test.each([
    [1, 9, 1],
    [8, 5000, 1],
    [5000, 8, 1],
    [40, 7, 1e-12],
    [30, 60, 1e9],
  ])("solveGame returns an equilibrium of a %d × %d game with payoff scale %d", (m, n, scale) => {
    const rng = createRandom(n);
    const data = createVector(m * n, () => scale * Math.round(rng.uniform(0, 4)));
    const payoff = toRowArrays(data, n);
    const { row, column, value, gap, status } = solveGame(payoff, { backend });
    const maxRowPayoff = Math.max(...multiplyDense(data, column));
    const minColumnPayoff = Math.min(
      ...column.map((_, j) =>
        dot(
          row,
          payoff.map((payoffRow) => payoffRow[j]),
        ),
      ),
    );
    expect(status).toBe("converged");
    expect(Math.max(maxRowPayoff - value, value - minColumnPayoff, gap) / scale).toBeLessThan(1e-11);
  });
});
