import { affine, ball, box, semilinear, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { evaluateExample42, evaluateExample48 } from "../support/paper-operators";
import { computeNorm, createRandom, createVector, generateWithSpectrum } from "../support/problems";
import {
  backends,
  computeDistance,
  createAffineCallback,
  plantSolution,
  referenceSets,
  setNames,
  toSparseMatrix,
} from "../support/reference";

const zeroTolerance = { tolerance: 0 };
const subtractScaled = (x, lambda, g) => x.map((entry, i) => entry - lambda * g[i]);

describe.each(backends)("on %s", (backend) => {
  const stepsizeRules = [
    [{ name: "constant", stepsize: 0.1 }, () => 0.1],
    [{ name: "diminishing", p: 0.6, scale: 0.3 }, (k) => 0.3 / k ** 0.6],
    [{ name: "diminishing", stepsize: (k) => 1 / (k + 3) }, (k) => 1 / (k + 3)],
    [{ name: "normalized", p: 0.5 }, (k, g) => 1 / Math.sqrt(k) / Math.max(1, computeNorm(g) ** 2)],
    [{ name: "extragradient", stepsize: 0.2 }, () => 0.2],
    [{ name: "extragradient", p: 1, scale: 0.3 }, (k) => 0.3 / k],
  ] as const;

  test.each(setNames)("every method matches its reference iteration on the set %s", (name) => {
    for (const [n, skew] of [
      [1, 0],
      [2, 1],
      [5, 0],
      [19, 1],
      [34, 0],
    ]) {
      const rng = createRandom(n);
      const { A, q, set, project } = plantSolution(
        generateWithSpectrum(n, rng, (i) => 0.1 + i / n, skew),
        name,
        rng,
      );
      const F = createAffineCallback(A, q);
      const start = createVector(n, rng.gaussian);
      for (const [method, getStepsize] of stepsizeRules) {
        let x = project(start);
        for (let k = 1; k <= 12; k++) {
          const lambda = getStepsize(k, F(x));
          const next = project(subtractScaled(x, lambda, F(x)));
          x = method.name === "extragradient" ? project(subtractScaled(x, lambda, F(next))) : next;
        }
        for (const operator of [affine(A, q), affine(toSparseMatrix(A), q), semilinear(A, q, () => {}), F]) {
          const result = solve({ operator, set }, { ...zeroTolerance, method, start, backend, maxIterations: 12 });
          expect(result.backend).toBe(backend);
          expect(computeDistance(result.x, x)).toBeLessThan(1e-12);
        }
      }
    }
  });

  test("the constant stepsize defaults to γ/L²", () => {
    const problem = { operator: affine([[2]], [-2]), modulus: 1, lipschitz: 4 };
    expect(solve(problem, { method: "constant", maxIterations: 1, backend }).x[0]).toBe(2 / 16);
  });

  test("extragradient with line search converges on a skew-symmetric operator where constant steps diverge", () => {
    const problem = {
      operator: affine(
        [
          [0, 50],
          [-50, 0],
        ],
        [-100, 50],
      ),
    };
    const result = solve(problem, { method: "extragradient", backend });
    expect(result.status).toBe("converged");
    expect(computeDistance(result.x, [1, 2])).toBeLessThan(1e-9);
    expect(solve(problem, { method: { name: "constant", stepsize: 0.01 }, backend }).status).toBe("diverged");
  });

  test("Example 4.2: a constant stepsize cycles at ±λ², and a diminishing stepsize converges", () => {
    const solveWithMethod = (method) =>
      solve({ operator: evaluateExample42, set: box(-1, 1) }, { method, start: [0.1], maxIterations: 2000, backend });
    expect(solveWithMethod({ name: "constant", stepsize: 0.5 })).toMatchObject({
      status: "iteration-limit",
      x: { 0: expect.closeTo(0.25, 9) },
    });
    expect(Math.abs(solveWithMethod("diminishing").x[0])).toBeLessThan(1e-6);
  });

  test("Example 4.8: the iterates 2, −6, 186 overflow, unless localized", () => {
    const iterates = [];
    const problem = { operator: evaluateExample48, modulus: 1 };
    const unlocalizedResult = solve(problem, {
      method: "diminishing",
      start: [2],
      backend,
      onIteration: ({ x }) => iterates.push(x[0]),
    });
    expect(iterates).toEqual([-6, 186]);
    expect(unlocalizedResult).toMatchObject({ status: "non-finite", x: { 0: 186 }, iterations: 2 });
    const localizedResult = solve(problem, {
      method: { name: "diminishing", localize: true },
      start: [2],
      backend,
      maxIterations: 20_000,
    });
    expect(Math.abs(localizedResult.x[0])).toBeLessThan(1e-2);
  });

  test.each(setNames)("localize projects on the intersection of a ball and the set %s", (name) => {
    const rng = createRandom(3);
    const { problem, A, q, project } = plantSolution(
      generateWithSpectrum(6, rng, () => 1),
      name,
      rng,
      { multiplierScale: 0.1 },
    );
    const start = project(createVector(6, rng.gaussian));
    const g = createAffineCallback(A, q)(start);
    const radius = computeNorm(g);
    // Dykstra's alternating projections.
    const projectOntoBall = (z) =>
      z.map((entry, i) => start[i] + (entry - start[i]) * Math.min(1, radius / computeDistance(z, start)));
    const corrections = [new Float64Array(6), new Float64Array(6)];
    let x = subtractScaled(start, 5, g);
    for (let k = 0; k < 4000; k++) {
      const z = subtractScaled(x, -1, corrections[k % 2]);
      x = k % 2 ? project(z) : projectOntoBall(z);
      corrections[k % 2] = subtractScaled(z, 1, x);
    }
    const method = { name: "diminishing", scale: 5, localize: true } as const;
    expect(
      computeDistance(solve({ ...problem, modulus: 1 }, { method, start, maxIterations: 1, backend }).x, x),
    ).toBeLessThan(1e-8);
  });

  test("iterates converge to 0 without taking subnormal values", () => {
    const iterates = [];
    const options = { ...zeroTolerance, backend, start: [1], onIteration: ({ x }) => iterates.push(x[0]) };
    const result = solve(
      { operator: affine([[1]]), set: ball(2) },
      { ...options, method: { name: "constant", stepsize: 0.4 } },
    );
    expect(result.x[0]).toBe(0);
    expect(iterates.filter((x) => x !== 0 && x < 1e-300)).toEqual([]);
  });
});

test("the fused loop and the unfused loop return bitwise identical results and histories", () => {
  const rng = createRandom(5);
  for (const name of Object.keys(referenceSets))
    for (const stoppingRule of [{}, { errorTolerance: 1e-5 }, { maxIterations: 300, tolerance: 0 }, "near"]) {
      const { problem, solution } = plantSolution(
        generateWithSpectrum(21, rng, (i) => 0.1 + i / 21, 0.1),
        name,
        rng,
      );
      const stoppingOptions =
        stoppingRule === "near"
          ? { stopNear: { point: solution, window: 7, distance: 1e-3 } }
          : (stoppingRule as object);
      const options = {
        method: { name: "constant", stepsize: 0.2 },
        history: true,
        backend: "wasm",
        ...stoppingOptions,
      } as const;
      const [fusedResult, unfusedResult] = [options, { ...options, onIteration: () => {} }].map((runOptions) =>
        solve({ ...problem, modulus: 0.1 }, runOptions),
      );
      expect({ ...fusedResult, elapsedMs: 0 }).toEqual({ ...unfusedResult, elapsedMs: 0 });
      expect(fusedResult.iterations).toBeGreaterThan(20);
    }
});
