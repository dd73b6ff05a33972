import * as fc from "fast-check";
import { affine, ball, box, errorBound, naturalMap, normalMap, orthant, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { evaluateExample53 } from "../support/paper-operators";
import {
  boxProblemGenerators,
  computeNorm,
  createRandom,
  createVector,
  generateWithSpectrum,
  multiplyDense,
} from "../support/problems";
import {
  backends,
  computeDistance,
  createAffineCallback,
  plantSolution,
  setNames,
  toAffineProblem,
  toSparseMatrix,
} from "../support/reference";

describe.each(backends)("on %s", (backend) => {
  test("errorBound is valid at any iteration limit", async () => {
    const methods = [
      "auto",
      "diminishing",
      "normalized",
      "extragradient",
      { name: "constant", stepsize: 0.1 },
    ] as const;
    const cases = fc.record({
      n: fc.integer({ min: 1, max: 12 }),
      seed: fc.nat(),
      name: fc.constantFrom(...setNames),
      method: fc.constantFrom(...methods),
      maxIterations: fc.constantFrom(0, 1, 5, 50, 1500),
      isCallback: fc.boolean(),
      lipschitz: fc.constantFrom(undefined, 4),
    });
    const property = fc.property(cases, ({ n, seed, name, method, maxIterations, isCallback, lipschitz }) => {
      const rng = createRandom(seed);
      const { problem, A, q, solution } = plantSolution(
        generateWithSpectrum(n, rng, (i) => 0.25 + i / n, 0.3),
        name,
        rng,
      );
      const operator = isCallback ? createAffineCallback(A, q) : problem.operator;
      const result = solve(
        { ...problem, operator, modulus: 0.25, lipschitz, dimension: n },
        { method, maxIterations, backend, tolerance: 0 },
      );
      expect(result.errorBound).toBeLessThan(Infinity);
      // The planted solution is exact only up to the rounding error of q.
      expect(computeDistance(result.x, solution)).toBeLessThanOrEqual(result.errorBound + 1e-14);
    });
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });

  test("errorBound includes the float64 rounding error of the solution 1/3", () => {
    const result = solve({ operator: affine([[3]], [-1]), modulus: 3 }, { backend });
    expect(result.errorBound).toBeGreaterThan(1 / 3 / 2 ** 54);
    expect(result.errorBound).toBeLessThan(1e-15);
  });

  test("errorBound is valid when an ill-conditioned callback rounds to 0 away from the solution", async () => {
    const options = fc.constantFrom(
      {},
      { maxIterations: 0 },
      { errorTolerance: 1e-12 },
      { method: "extragradient" as const },
      { method: "diminishing" as const, tolerance: 0, maxIterations: 5 },
    );
    const powersOfTwo = fc.integer({ min: 18, max: 36 }).map((exponent) => 2 ** -exponent);
    const property = fc.property(
      powersOfTwo,
      powersOfTwo,
      options,
      fc.constantFrom(undefined, 3),
      (modulus, startOffset, extraOptions, lipschitz) => {
        // All coefficients are exactly representable, so the solution is (1, 1).
        const evaluateOperator = ([x, y]) => [
          (1 + modulus) * x + y - (2 + modulus),
          x + (1 + modulus) * y - (2 + modulus),
        ];
        const problem = { operator: evaluateOperator, modulus, lipschitz };
        const start = [1 + startOffset, 1 - startOffset];
        const result = solve(problem, { start, backend, ...extraOptions });
        expect(result.errorBound).toBeGreaterThanOrEqual(computeDistance(result.x, [1, 1]));
        expect(errorBound(problem, start)).toBeGreaterThanOrEqual(computeDistance(start, [1, 1]));
      },
    );
    await fc.assert(property, { seed: 3, numRuns: 200 });
  });

  test("a valid modulus is not rejected when inner products underflow", () => {
    const modulus = 1e-120;
    const evaluateOperator = (x) => x.map((entry) => modulus * (entry - 1e-100));
    const method = { name: "constant", stepsize: 0.3 / modulus } as const;
    const result = solve(
      { operator: evaluateOperator, modulus, dimension: 100 },
      { method, errorTolerance: 1e-110, backend },
    );
    expect(result.status).toBe("converged");
    expect(Math.abs(result.x[0] - 1e-100)).toBeLessThan(1e-110);
  });

  test("inequality (5) bounds the error of a discontinuous operator", () => {
    const center = createVector(20, (i) => 1 + i);
    const evaluateShiftedOperator = (x, out) =>
      evaluateExample53(
        x.map((entry, i) => entry - center[i]),
        out,
      );
    const result = solve(
      { operator: evaluateShiftedOperator, set: ball(0.5, center), modulus: 1.5 },
      { method: "diminishing", errorTolerance: 0.05, backend },
    );
    expect(result.status).toBe("converged");
    expect(computeDistance(result.x, center)).toBeLessThanOrEqual(result.errorBound);
  });

  test("certifies an errorTolerance below the worst-case rounding error of Ax, verified in exact arithmetic", () => {
    // With integer data the solution is exactly (1, 2, …)/3, so BigInt arithmetic gives the exact error of x.
    const n = 200;
    for (const skew of [0, 1]) {
      const A = createVector(
        n * n,
        (k) => 3 * (1 + Number(k % (n + 1) === 0) + skew * Math.sign((k % n) - Math.floor(k / n))),
      );
      const q = multiplyDense(
        A,
        createVector(n, (i) => -(i + 1)),
      ).map((value) => value / 3);
      for (const matrix of [A, toSparseMatrix(A)]) {
        const problem = { operator: affine(matrix, q), modulus: 3 };
        const errorTolerance = solve(problem, { backend }).errorBound / 10;
        const { x, status, errorBound: bound } = solve(problem, { backend, errorTolerance });
        const errors = x.map((entry, i) => Number(3n * BigInt(entry * 2 ** 60) - (BigInt(i + 1) << 60n)) / 3 / 2 ** 60);
        expect(status).toBe("converged");
        expect(computeNorm(errors)).toBeLessThanOrEqual(bound);
      }
    }
  });

  test("stalls with a small errorBound when errorTolerance is below the rounding error", () => {
    const instance = boxProblemGenerators["gram-box"](30, createRandom(1));
    const result = solve({ ...toAffineProblem(instance), modulus: 1 }, { errorTolerance: 1e-20, backend });
    expect(result.status).toBe("stalled");
    expect(result.errorBound).toBeLessThan(1e-10);
    expect(result.evaluations).toBeLessThan(1000);
  });

  test("the computed modulus is a lower bound within a factor of 2.5 of the minimum eigenvalue", () => {
    for (const [minEigenvalue, skew] of [
      [0.5, 0],
      [1e-3, 1],
      [1e-8, 0],
    ]) {
      const A = generateWithSpectrum(30, createRandom(2), (i) => minEigenvalue ** (1 - i / 30), skew);
      const q = createVector(30, (i) => i);
      for (const matrix of [A, toSparseMatrix(A)]) {
        // At the default start x = 0, errorBound = ‖q‖/γ.
        const modulus =
          computeNorm(q) /
          solve({ operator: affine(matrix, q), modulus: "compute" }, { maxIterations: 0, backend }).errorBound;
        expect(modulus).toBeLessThan(minEigenvalue);
        expect(modulus).toBeGreaterThan(minEigenvalue / 2.5);
      }
    }
  });

  test("reports that a singular matrix is not strongly monotone", () => {
    const problem = {
      operator: affine(
        [
          [1, 1],
          [1, 1],
        ],
        [-1, -1],
      ),
      modulus: "compute",
    } as const;
    expect(solve(problem, { backend })).toMatchObject({
      status: "converged",
      errorBound: Infinity,
      message: expect.stringMatching(/not strongly monotone/),
    });
    expect(() => solve(problem, { errorTolerance: 1, backend })).toThrow(/not strongly monotone/);
  });

  test.each(["auto", "extragradient", { name: "constant", stepsize: 0.1 }] as const)(
    "method %j reports an invalid modulus",
    (method) => {
      const problem = { ...toAffineProblem(boxProblemGenerators["wigner-box"](30, createRandom(1))), modulus: 100 };
      expect(solve(problem, { method, backend })).toMatchObject({
        status: "converged",
        errorBound: Infinity,
        message: expect.stringMatching(/contradict/),
      });
      expect(solve(problem, { method, backend, errorTolerance: 1e-6 })).toMatchObject({
        status: "stalled",
        errorBound: Infinity,
      });
    },
  );
});

test("naturalMap and normalMap match Definition 2.5", () => {
  const problem = {
    operator: affine(
      [
        [2, 1],
        [0, 1],
      ],
      [1, -4],
    ),
    set: box(0, 2),
  };
  expect([...naturalMap(problem, [1, 1])]).toEqual([1, -1]);
  expect([...normalMap(problem, [-1, 5])]).toEqual([2, 1]);
});

test("errorBound is valid and within a factor of 10 at feasible and infeasible points", async () => {
  const property = fc.property(
    fc.nat(),
    fc.constantFrom(...setNames),
    fc.integer({ min: -9, max: 2 }),
    (seed, name, exponent) => {
      const rng = createRandom(seed);
      const { problem, solution } = plantSolution(
        generateWithSpectrum(7, rng, (i) => 1 + i / 7, 0.2),
        name,
        rng,
      );
      const x = solution.map((entry) => entry + 10 ** exponent * rng.gaussian());
      const ratio = errorBound({ ...problem, modulus: 1 }, x) / computeDistance(x, solution);
      expect(ratio).toBeGreaterThanOrEqual(1);
      expect(ratio).toBeLessThan(10);
    },
  );
  await fc.assert(property, { seed: 2, numRuns: 200 });
  expect(errorBound({ operator: affine([[1]]) }, [1])).toBe(Infinity);
});

test("Theorem 3.1 gives a tight bound at an interior point near the boundary", () => {
  const problem = { operator: affine([[1]], [5]), set: orthant(), modulus: "compute", lipschitz: 1 } as const;
  expect(solve(problem, { start: [1e-6], maxIterations: 0 }).errorBound).toBeLessThan(2.3e-6);
});

test("errorBound corrects Theorem 3.1 for an operator that is only strongly pseudomonotone", () => {
  // F = 10 on [0, 1] has γ = 10 and L = 0, for which the theorem would give 0.1 at x = 1.
  const problem = { operator: () => [10], set: box(0, 1), modulus: 10, lipschitz: 0 };
  expect(errorBound(problem, [1])).toBeGreaterThanOrEqual(1);
  expect(solve(problem, { start: [1], maxIterations: 0 }).errorBound).toBeGreaterThanOrEqual(1);
});
