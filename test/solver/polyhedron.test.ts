import * as fc from "fast-check";
import { affine, ball, box, cone, createSolver, orthant, polyhedron, product, project, simplex, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { computeNorm, createRandom, createVector, generateWithSpectrum, multiplyDense } from "../support/problems";
import {
  backends,
  computeDistance,
  createAffineCallback,
  plantSolution,
  setNames,
  toSparseMatrix,
} from "../support/reference";

const runCount = Number(import.meta.env.VITE_RUNS ?? 300);
const identityOperator = affine(
  [
    [1, 0],
    [0, 1],
  ],
  [-3, -1],
);

/**
 * Adds m linear constraints to a planted problem, cycling through equality, active upper, active lower and inactive.
 */
function addLinearConstraints(instance, m, rng, { scale = 1, xScale = 1, isSparse = false } = {}) {
  const { n, solution } = instance;
  const rowScales = createVector(m, () => 10 ** rng.uniform(-2, 2));
  const data = createVector(m * n, (k) => rowScales[Math.floor(k / n)] * rng.gaussian());
  const Gx = multiplyDense(data, solution);
  const multipliers = rowScales.map(
    (rowScale, i) => (scale * xScale * [rng.gaussian(), rng.uniform(), -rng.uniform(), 0][i % 4]) / rowScale,
  );
  const lower = Gx.map((value, i) => value - xScale * rowScales[i] * [0, Infinity, 0, 1][i % 4]);
  const upper = Gx.map((value, i) => value + xScale * rowScales[i] * [0, 0, 1, 1][i % 4]);
  const q = instance.q.map((value, j) => multipliers.reduce((sum, y, i) => sum - y * data[i * n + j], value));
  const matrix = isSparse ? toSparseMatrix(data, n) : { rows: m, columns: n, data };
  return {
    q,
    data,
    lower,
    upper,
    rowScales,
    multipliers,
    set: polyhedron({ matrix, lower, upper, within: instance.set }),
  };
}

describe.each(backends)("on %s", (backend) => {
  test("solves affine problems with linear constraints within any built-in set, at any scale", async () => {
    const cases = fc.record({
      n: fc.integer({ min: 2, max: 24 }),
      m: fc.integer({ min: 1, max: 30 }),
      seed: fc.nat(),
      name: fc.constantFrom(...setNames.filter((name) => name !== "projection")),
      scale: fc.constantFrom(1e-9, 1, 1e9),
      xScale: fc.constantFrom(1e-6, 1, 1e6),
      isSparse: fc.boolean(),
    });
    const property = fc.property(cases, ({ n, m, seed, name, scale, xScale, isSparse }) => {
      // On a curved set, too many active constraints leave a single tangent point, where multipliers may not exist.
      fc.pre(m < n / 2 || !["ball", "cone", "product"].includes(name));
      const rng = createRandom(seed);
      const A = generateWithSpectrum(n, rng, (i) => 1e-3 ** (i / n), seed % 2).map((entry) => entry * scale);
      const instance = plantSolution(A, name, rng, { multiplierScale: scale, xScale });
      const { q, set } = addLinearConstraints(instance, m, rng, { scale, xScale, isSparse });
      const result = solve({ operator: affine(A, q), set }, { backend });
      expect(result.status).toBe("converged");
      expect(computeDistance(result.x, instance.solution) / xScale).toBeLessThan(1e-7);
    });
    await fc.assert(property, { seed: 1, numRuns: runCount / 2 });
  });

  test("solves linear programs", async () => {
    const property = fc.property(
      fc.integer({ min: 2, max: 20 }),
      fc.integer({ min: 1, max: 20 }),
      fc.nat(),
      fc.constantFrom(1e-9, 1, 1e9),
      fc.constantFrom("orthant", "box", "simplex"),
      (n, m, seed, scale, name) => {
        const rng = createRandom(seed);
        const instance = plantSolution(new Float64Array(n * n), name, rng, { multiplierScale: scale });
        const { q, set, data, lower, upper, rowScales } = addLinearConstraints(instance, m, rng, { scale });
        const { x, status } = solve({ operator: affine(instance.A, q), set }, { backend });
        expect(status).toBe("converged");
        expect(Math.abs(multiplyDense(q, x)[0] - multiplyDense(q, instance.solution)[0]) / scale).toBeLessThan(1e-8);
        expect(
          Math.max(
            ...multiplyDense(data, x).map((value, i) => Math.max(lower[i] - value, value - upper[i]) / rowScales[i]),
          ),
        ).toBeLessThan(1e-9);
      },
    );
    await fc.assert(property, { seed: 2, numRuns: runCount / 2 });
  });

  test("returns the planted multipliers, including signs, for every operator kind and method", () => {
    const rng = createRandom(3);
    const instance = plantSolution(
      generateWithSpectrum(12, rng, (i) => 1 + i / 12, 0.3),
      "space",
      rng,
    );
    const { q, set, multipliers } = addLinearConstraints(instance, 8, rng);
    for (const operator of [affine(instance.A, q), createAffineCallback(instance.A, q)])
      for (const method of ["auto", { name: "constant", stepsize: 0.3 }] as const) {
        const result = solve({ operator, set }, { method, backend });
        expect(result.status).toBe("converged");
        expect(computeDistance(result.x, instance.solution)).toBeLessThan(1e-7);
        expect(computeDistance(result.multipliers, multipliers) / computeNorm(multipliers)).toBeLessThan(1e-6);
      }
  });

  test("solves a problem with 10,000 constraints and 2 variables", () => {
    // The constraints are tangents of the unit circle. The one at (0.6, 0.8) is active.
    const angles = createVector(10_000, (k) => Math.atan2(4, 3) + (2 * Math.PI * k) / 10_000);
    const set = polyhedron({ matrix: Array.from(angles, (angle) => [Math.cos(angle), Math.sin(angle)]), upper: 1 });
    const result = solve(
      {
        operator: affine(
          [
            [1, 0],
            [0, 1],
          ],
          [-3, -4],
        ),
        set,
      },
      { backend },
    );
    expect(result.status).toBe("converged");
    expect(computeDistance([...result.x, result.multipliers[0]], [0.6, 0.8, 4])).toBeLessThan(1e-6);
  });

  test("solves a callback problem with sum constraints in fewer than 300 evaluations", () => {
    const target = createVector(24, createRandom(4).gaussian);
    const matrix = [0, 1, 2, 3].map((row) => createVector(24, (j) => Number(j % 4 === row)));
    const evaluateOperator = (x) => x.map((entry, i) => entry - target[i] + (entry - target[i]) ** 3 + 5);
    const rowValues = matrix.map((row) => multiplyDense(row, target)[0]);
    const result = solve(
      { operator: evaluateOperator, set: polyhedron({ matrix, lower: rowValues, upper: rowValues }) },
      { backend },
    );
    expect(result.status).toBe("converged");
    expect(computeDistance(result.x, target)).toBeLessThan(1e-8);
    expect(result.evaluations).toBeLessThan(300);
  });

  test("evaluates a callback only on the simplex when a large simplex has a linear constraint", () => {
    const n = 240;
    const evaluateOperator = (x) => {
      expect(x.reduce((sum, entry) => sum + entry)).toBeCloseTo(1, 10);
      return x.map((entry, j) => entry - (j < 2 ? 1 : 0));
    };
    const set = polyhedron({ matrix: [createVector(n, (j) => Number(j === 0))], upper: 0.25, within: simplex() });
    const { status, x } = solve({ operator: evaluateOperator, set }, { backend });
    expect([status, x[0], x[1]]).toEqual(["converged", expect.closeTo(0.25, 8), expect.closeTo(0.75, 8)]);
  });

  test("accepts duplicate, zero and unbounded constraint rows", () => {
    const set = polyhedron({
      matrix: [
        [1, 1],
        [2, 2],
        [-1, -1],
        [0, 0],
        [5, 1],
      ],
      lower: [2, 4, -2, 0, -1e20],
      upper: [2, 4, 0, 1, Infinity],
    });
    const { x, status, multipliers: y } = solve({ operator: identityOperator, set }, { backend });
    expect(status).toBe("converged");
    expect(computeDistance(x, [2, 0])).toBeLessThan(1e-12);
    expect(y[0] + 2 * y[1] - y[2]).toBeCloseTo(1, 10);
    for (const matrix of [[], [[1, 1]]])
      expect(
        computeDistance(solve({ operator: identityOperator, set: polyhedron({ matrix }) }, { backend }).x, [3, 1]),
      ).toBeLessThan(1e-12);
  });

  test.each([
    ["a box", { matrix: [[1, 1]], lower: 3, within: box(0, 1) }],
    ["a ball", { matrix: [[1, 1]], lower: 1.5, within: ball(1) }],
    ["a simplex", { matrix: [[1, 2]], upper: 0.5, within: simplex() }],
    ["a cone", { matrix: [[1, 0.5]], upper: -1, within: cone() }],
    [
      "two rows",
      {
        matrix: [
          [1, 1],
          [1, 1],
        ],
        lower: [1, 1.001],
        upper: [1, 1.001],
      },
    ],
    ["a zero row", { matrix: [[0, 0]], lower: 1 }],
  ])("an empty polyhedron is infeasible: %s", (_, description) => {
    const set = polyhedron(description);
    for (const operator of [identityOperator, (x) => x])
      for (const method of ["auto", "diminishing"] as const)
        expect(solve({ operator, set }, { method, backend }).status).toBe("infeasible");
    expect(() => project(set, [0, 0])).toThrow(/empty/);
  });

  test("reports an unbounded linear program as infeasible", () => {
    const set = polyhedron({ matrix: [[1, -1]], upper: 1, within: orthant() });
    expect(
      solve(
        {
          operator: affine(
            [
              [0, 0],
              [0, 0],
            ],
            [-1, 0],
          ),
          set,
        },
        { backend },
      ).status,
    ).toBe("infeasible");
  });

  test("re-solves after a polyhedron update, and warm-starts from the last solution", () => {
    for (const operator of [identityOperator, (x) => [x[0] - 3, x[1] - 1]]) {
      const solver = createSolver({ operator, dimension: 2 }, { backend });
      for (const total of [0, 2]) {
        solver.update({ set: polyhedron({ matrix: [[1, 1]], upper: total }) });
        expect(computeDistance(solver.solve().x, [1 + total / 2, total / 2 - 1])).toBeLessThan(1e-9);
        expect(solver.solve().evaluations).toBeLessThanOrEqual(3);
      }
    }
  });
});

test("project accepts polyhedra nested in products and in other polyhedra", () => {
  const inner = polyhedron({ matrix: [[1, -1]], upper: 0 });
  const set = product([
    [1, box(0, 1)],
    [2, polyhedron({ matrix: [[1, 1]], upper: 2, within: inner })],
  ]);
  expect(computeDistance(project(set, [7, 5, 1]), [1, 1, 1])).toBeLessThan(1e-12);
});

test("errorBound is Infinity on a polyhedron", () => {
  const problem = { operator: identityOperator, set: polyhedron({ matrix: [[1, 1]], upper: 1 }), modulus: 1 };
  expect(solve(problem).errorBound).toBe(Infinity);
  expect(() => solve(problem, { errorTolerance: 1 })).toThrow(/polyhedron/);
});
