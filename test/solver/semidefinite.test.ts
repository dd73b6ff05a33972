import * as fc from "fast-check";
import { box, ellipsoid, intersection, kernelMatrix, lowRank, simplex, solveQP } from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot, multiplyDense } from "../support/problems";
import { backends, toSparseMatrix } from "../support/reference";

const createSquare = (n, getEntry) => createVector(n * n, (k) => getEntry(Math.floor(k / n), k % n));
const createRows = (rowCount, columnCount, getEntry) =>
  Array.from({ length: rowCount }, (_, i) => createVector(columnCount, (j) => getEntry(i, j)));
const computeGram = (rows) => createSquare(rows.length, (i, j) => dot(rows[i], rows[j]));
const sum = (x) => x.reduce((a, b) => a + b, 0);

describe.each(backends)("on %s", (backend) => {
  /** Minimises qᵀx on [−1, 1]ⁿ with xᵀMx ≤ 1, and checks feasibility and the duality gap with `multiply(x)` = Mx. */
  function expectOptimum(matrix, multiply, q, tolerance) {
    const set = intersection([box(-1, 1), ellipsoid({ matrix, radius: 1 })]);
    const { status, x } = solveQP({ q, set }, { backend });
    const product = multiply(x);
    const norm = Math.sqrt(Math.max(0, dot(product, x)));
    // For λ ≥ 0, every feasible z has qᵀz ≥ −‖q + λ·Mx‖₁ − λ·norm, by the Cauchy-Schwarz inequality.
    const multipliers = [
      0,
      ...q.map((entry, j) => -entry / product[j]).filter((value) => value > 0 && value < Infinity),
    ];
    const bounds = multipliers.map((y) => -sum(q.map((entry, j) => Math.abs(entry + y * product[j]))) - y * norm);
    expect(status).toBe("converged");
    expect(norm).toBeLessThan(1 + tolerance);
    expect(1 - dot(q, x) / Math.max(...bounds)).toBeLessThan(tolerance);
  }

  test("an ellipsoid with a singular matrix in any form gives the optimum", async () => {
    const forms = fc.constantFrom("dense", "sparse", "core", "kernel");
    await fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 5, max: 40 }), forms, fc.boolean(), (seed, n, form, isRounded) => {
        const rng = createRandom(seed);
        const points = createRows(n, 1, () => rng.gaussian() / 3);
        const exact =
          form === "kernel" || seed % 2
            ? createSquare(n, (i, j) => Math.exp(-((points[i][0] - points[j][0]) ** 2)))
            : computeGram(createRows(n, 1 + (seed % (n - 1)), () => rng.gaussian() / 3));
        const M = isRounded && form !== "kernel" ? exact.map(Math.fround) : exact;
        const matrix = {
          dense: M,
          sparse: toSparseMatrix(M),
          core: lowRank({ factor: createRows(n, n, (i, j) => Number(i === j)), core: M }),
          kernel: kernelMatrix({ points, gamma: 1 }),
        }[form];
        expectOptimum(matrix, (x) => multiplyDense(M, x), createVector(n, rng.gaussian), isRounded ? 1e-3 : 1e-6);
      }),
      { seed: 1, numRuns: 30 },
    );
  });

  test("an ellipsoid accepts a large sparse singular matrix that is rounded to float32", () => {
    const [n, rng] = [600, createRandom(1)];
    const laplacian = new Float64Array(n * n);
    for (let i = 0; i + 2 < n; i++) {
      const [weight, stencil] = [1 + Math.sin(i) / 2, [1, -2, 1]];
      for (const [r, a] of stencil.entries())
        for (const [c, b] of stencil.entries()) laplacian[(i + r) * n + i + c] += weight * a * b;
    }
    const M = laplacian.map(Math.fround);
    expectOptimum(toSparseMatrix(M), (x) => multiplyDense(M, x), createVector(n, rng.gaussian), 1e-3);
  });

  test.each([20, 700])("an ellipsoid tests the sum of a lowRank with an indefinite part, for n = %i", (n) => {
    const [factor, q] = [createRows(n, 1, () => 1), createVector(n, createRandom(n).gaussian)];
    const multiplyCentering = (x) => x.map((entry) => entry - sum(x) / n);
    expectOptimum(lowRank({ factor, core: [[-1 / n]], diagonal: 1 }), multiplyCentering, q, 1e-6);
    expect(() => ellipsoid({ matrix: lowRank({ factor, core: [[-1.001 / n]], diagonal: 1 }), radius: 1 })).toThrow(
      /semidefinite/,
    );
    // 11ᵀ + diag(d, 1, …, 1) is semidefinite for d ≥ −1/n.
    const diagonal = createVector(n, (j) => (j ? 1 : -0.5 / n));
    const multiply = (x) => x.map((entry, j) => diagonal[j] * entry + sum(x));
    expectOptimum(lowRank({ factor, diagonal }), multiply, q, 1e-6);
    expect(() => ellipsoid({ matrix: lowRank({ factor, diagonal: diagonal.with(0, -2 / n) }), radius: 1 })).toThrow(
      /semidefinite/,
    );
  });

  test("the null space of an ellipsoid's matrix is unbounded", () => {
    const set = ellipsoid({
      matrix: computeGram([
        [1, 0],
        [1, 1e-4],
        [0, 1],
      ]),
      radius: 1,
    });
    expect(solveQP({ q: [1, -1, 1e-4], set }, { backend }).status).not.toBe("converged");
  });

  test("an ellipsoid with many singular blocks is unbounded along each null vector", () => {
    const n = 600;
    const block = computeGram([
      [1, 0],
      [1, 1e-4],
      [0, 1],
    ]);
    const M = createSquare(n, (i, j) =>
      i % 200 === j % 200 ? block[3 * Math.floor(i / 200) + Math.floor(j / 200)] : 0,
    );
    const q = createVector(n, (j) => (j % 200 ? 0 : [1, -1, 1e-4][j / 200]));
    const set = ellipsoid({ matrix: toSparseMatrix(M), radius: 1 });
    expect(solveQP({ q, set }, { backend }).status).not.toBe("converged");
    expectOptimum(toSparseMatrix(M), (x) => multiplyDense(M, x), createVector(n, Math.sin), 1e-6);
  });

  test("a nonconvex P with one large eigenvalue does not converge", () => {
    const n = 400;
    const ones = createRows(n, 1, () => 1);
    const twoTerms = createRows(n, 2, (i, j) => (j ? 1e5 : 1 + Math.sin(i)));
    for (const P of [
      createSquare(n, (i, j) => 1e5 - Number(i === j)),
      lowRank({ factor: ones, core: [[1e9]], diagonal: -1 }),
      lowRank({ factor: twoTerms, core: [-1, 0, 0, 1] }),
      kernelMatrix({ points: createRows(n, 1, (i) => i / n), gamma: 1, diagonal: -1e-7 }),
    ]) {
      const result = solveQP({ P, set: box(-1, 1) }, { backend });
      expect(result).toMatchObject({ status: "stalled", message: expect.stringMatching(/not convex/) });
    }
  });

  test.each([2, 7, 400])("a singular P with %i distinct rows is convex after rounding to float32", (distinctCount) => {
    const [n, rng] = [400, createRandom(distinctCount)];
    const rows = createRows(distinctCount, Math.ceil(distinctCount / 20), rng.gaussian);
    const P = createSquare(n, (i, j) => Math.fround(dot(rows[i % distinctCount], rows[j % distinctCount])));
    const q = createVector(n, rng.gaussian);
    const { status, x } = solveQP({ P, q, set: simplex() }, { backend });
    const gradient = multiplyDense(P, x).map((entry, j) => entry + q[j]);
    expect(status).toBe("converged");
    expect(dot(gradient, x) - Math.min(...gradient)).toBeLessThan(1e-8);
  });
});

test.each([[[1, 1, 1, 1, 1, 1.001, 1, 1.001, 1]], [[0, 1e-9, 1e-9, 1]], [[1, 0, 0, -1e-20]]])(
  "an ellipsoid rejects the indefinite matrix %j",
  (matrix) => {
    expect(() => ellipsoid({ matrix, radius: 1 })).toThrow(/not positive semidefinite/);
  },
);
