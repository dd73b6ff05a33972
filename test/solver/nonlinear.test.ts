// Newton's method for callback operators, and non-monotone problems.
import * as fc from "fast-check";
import { affine, box, orthant, polyhedron, product, semilinear, simplex, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { nonlinearGenerators } from "../support/models";
import { computeNorm, createRandom, createVector, dot, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance, createAffineCallback, plantSolution } from "../support/reference";

const numRuns = Number(import.meta.env.VITE_RUNS ?? 20);

describe.each(backends)("on %s", (backend) => {
  test.each([
    ["market", 10, 200],
    ["mixed units", 30, 600],
    ["diffusion", 2500, 150],
    ["friction", 60, 300],
  ])("solves the %s model to componentwise accuracy within its evaluation limit", (name, n, maxEvaluations) => {
    const { problem, start, solution } = nonlinearGenerators[name](n, createRandom(1));
    const { status, x, evaluations } = solve(problem, { start, backend });
    expect(status).toBe("converged");
    expect(Math.max(...x.map((entry, i) => Math.abs(entry - solution[i]) / (Math.abs(solution[i]) || 1)))).toBeLessThan(
      1e-6,
    );
    expect(evaluations).toBeLessThan(maxEvaluations);
  });

  test("computes probabilities spanning nine orders of magnitude to a relative error of 1e-4", () => {
    const { problem, solution } = nonlinearGenerators.entropy(30);
    const { status, x } = solve(problem, { backend });
    expect(status).toBe("converged");
    expect(Math.max(...x.map((entry, i) => Math.abs(entry / solution[i] - 1)))).toBeLessThan(1e-4);
  });

  test("solves an ill-conditioned callback on built-in sets, with finite differences only at feasible points", () =>
    fc.assert(
      fc.property(fc.nat(), fc.constantFrom("orthant", "box", "simplex", "ball", "cone", "product"), (seed, name) => {
        const rng = createRandom(seed);
        const A = generateWithSpectrum(12, rng, (i) => 10 ** (-i / 2));
        const { q, set, project, solution } = plantSolution(A, name, rng, { multiplierScale: 1e-3 });
        let maxInfeasibility = 0;
        const evaluateAndTrackFeasibility = (x) => {
          maxInfeasibility = Math.max(maxInfeasibility, computeDistance(x, project(x)));
          return createAffineCallback(A, q)(x);
        };
        const { status, x, evaluations } = solve(
          { operator: evaluateAndTrackFeasibility, set, dimension: 12 },
          { backend },
        );
        expect(status).toBe("converged");
        expect(computeDistance(x, solution)).toBeLessThan(1e-4);
        expect(maxInfeasibility).toBeLessThan(1e-12 * (1 + computeNorm(x)));
        expect(evaluations).toBeLessThan(2000);
      }),
      { seed: 1, numRuns },
    ));

  const A = generateWithSpectrum(20, createRandom(4), (i) => 10 ** (-i / 4), 0.01);
  const solution = createVector(20, (i) => 1 + Math.sin(i) / 2);
  const offset = multiplyDense(A, solution);
  const evaluateOperator = (x) =>
    multiplyDense(A, x).map((value, i) => value - offset[i] + 1e-5 * (x[i] ** 3 - solution[i] ** 3));
  const evaluateJacobian = (x) => A.map((entry, k) => entry + (k % 21 ? 0 : 3e-5 * x[k / 21] ** 2));
  const solveWithJacobian = (userJacobian) =>
    solve({ operator: evaluateOperator, jacobian: userJacobian, set: orthant(), dimension: 20 }, { backend });

  test("a correct Jacobian reduces the evaluation count and causes no warning", () => {
    const result = solveWithJacobian(evaluateJacobian);
    expect(computeDistance(result.x, solution)).toBeLessThan(1e-6);
    expect(result.evaluations).toBeLessThan(solveWithJacobian(undefined).evaluations);
    expect(result.message).not.toMatch(/jacobian/);
    expect(result.stages.at(-1).name).toBe("Josephy-Newton");
  });

  test.each([
    ["negated", (x) => evaluateJacobian(x).map((entry) => -entry)],
    ["zero", () => new Float64Array(400)],
    ["far too large", (x) => evaluateJacobian(x).map((entry) => 1e12 * entry)],
  ])("warns about a Jacobian that is %s, and still converges", (_, incorrectJacobian) => {
    const { status, x, message } = solveWithJacobian(incorrectJacobian);
    expect(status).toBe("converged");
    expect(computeDistance(x, solution)).toBeLessThan(1e-6);
    expect(message).toMatch(/jacobian disagrees/);
  });

  test("rejects a Jacobian with the wrong dimensions", () => {
    expect(() =>
      solveWithJacobian(() => [
        [1, 2],
        [3, 4],
      ]),
    ).toThrow(/jacobian.*20/);
  });

  test("converges to one of the two solutions of the non-monotone Kojima-Shindo problem", () => {
    const evaluateKojimaShindo = ([a, b, c, d]) => [
      3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
      2 * a * a + a + b * b + 10 * c + 2 * d - 2,
      3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
      a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ];
    for (const startValue of [0, 1, 100]) {
      const { x } = solve(
        { operator: evaluateKojimaShindo, set: orthant() },
        { start: createVector(4, () => startValue), backend },
      );
      expect(Math.min(computeDistance(x, [1, 0, 3, 0]), computeDistance(x, [Math.sqrt(1.5), 0, 0, 0.5]))).toBeLessThan(
        1e-7,
      );
    }
  });

  // The larger games require the Lemke-Howson algorithm.
  test.each([
    [2, 12],
    [30, 40],
  ])("finds an equilibrium of a bimatrix game with %d to %d strategies, formulated as an LCP", (min, max) =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min, max }), (seed, n) => {
        const rng = createRandom(seed);
        const M = createVector(4 * n * n, (k) => (k < 2 * n * n === k % (2 * n) < n ? 0 : rng.uniform(1, 9)));
        const { status, x } = solve(
          {
            operator: affine(
              M,
              createVector(2 * n, () => -1),
            ),
            set: orthant(),
          },
          { backend },
        );
        expect(status).toBe("converged");
        expect(computeNorm(multiplyDense(M, x).map((loss, i) => Math.min(x[i], loss - 1)))).toBeLessThan(1e-9);
      }),
      { seed: 1, numRuns },
    ),
  );

  test.each([
    [20, 1],
    [120, 1],
    [120, 47],
    [300, 1],
    [300, 47],
  ])(
    "uses the semilinear Newton stage for %d variables when the callback couples indices %d apart",
    (n, indexOffset) => {
      const rng = createRandom(n);
      const A = generateWithSpectrum(n, rng, (i) => 10 ** ((-5 * i) / n));
      const solution = createVector(n, (i) => (i % 4 ? rng.uniform(1, 2) : 0));
      const q = multiplyDense(A, solution).map((value, i) => (solution[i] ? 0 : 0.1) - value);
      const operator = semilinear(A, q, (_, out) => {
        const u = out.slice();
        for (let i = 1; i + indexOffset < n; i += 4) out[i] += 0.2 * Math.sin(u[i] * u[i + indexOffset]);
      });
      const { status, x, stages } = solve({ operator, set: box(0) }, { backend });
      expect([status, stages.at(-1).name]).toEqual(["converged", "semilinear Newton"]);
      expect(computeDistance(x, solution)).toBeLessThan(1e-4);
    },
  );

  test("returns the known multiplier of a budget-constrained logit model", () => {
    const prices = [1, 2, 3];
    const weights = prices.map((price) => Math.exp(-0.7 * price));
    const probabilities = weights.map((weight) => weight / dot(weights, [1, 1, 1]));
    const set = polyhedron({ matrix: [prices], upper: dot(prices, probabilities), within: product([[3, simplex()]]) });
    const { x, multipliers } = solve({ operator: (p) => p.map((entry) => Math.log(entry + 1e-300)), set }, { backend });
    expect(computeDistance(x, probabilities)).toBeLessThan(1e-8);
    expect(multipliers[0]).toBeCloseTo(0.7, 7);
  });

  test("converges when F overflows near the start", () => {
    const { status, x } = solve(
      { operator: ([x]) => [Math.exp(x) - 2], set: box(0, 1000) },
      { start: [709.78], backend },
    );
    expect([status, x[0].toFixed(9)]).toEqual(["converged", Math.LN2.toFixed(9)]);
  });
});
