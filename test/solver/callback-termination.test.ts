// The convergence test for callbacks: small variables, underflow, and the residual of an unfinished solve.
import * as fc from "fast-check";
import { box, createSolver, semilinear, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance } from "../support/reference";

const checkRandomCases = (numRuns, checkCase) =>
  fc.assert(
    fc.property(fc.nat(), (seed) => void checkCase(createRandom(seed), seed)),
    { seed: 1, numRuns },
  );
const expectRelative = (actual, expected) => expect(Math.abs(actual / expected - 1)).toBeLessThan(1e-5);

describe.each(backends)("on %s", (backend) => {
  test("the ion product of water holds from pH 0 to pH 14", () => {
    for (const set of [undefined, box(0)])
      for (const excess of [1, 0.1, 1e-3, 1e-6, 1e-9].flatMap((value) => [value, -value])) {
        const operator = ([h, o]) => [h * o - 1e-14, o - h - excess];
        const { status, x } = solve({ operator, set }, { start: [1e-7, 1e-7], backend });
        expect(status).toBe("converged");
        expectRelative(Math.max(...x.map(Math.abs)), Math.abs(excess) / 2 + Math.sqrt(excess ** 2 / 4 + 1e-14));
        expectRelative(x[0] * x[1], 1e-14);
      }
  });

  test("a solubility product a²b = K holds for K down to 1e-30", () =>
    checkRandomCases(20, ({ uniform }) => {
      const [K, excess] = [10 ** uniform(-30, -8), 10 ** uniform(-4, 0)];
      const operator = ([a, b]) => [a * a * b - K, b - a / 2 - excess];
      const { status, x } = solve({ operator, set: box(0) }, { start: [1e-4, 1e-4], backend });
      expect(status).toBe("converged");
      expectRelative(x[0] ** 2 * x[1], K);
    }));

  test("a weak acid's dissociation holds where the acid is almost absent", () => {
    for (const Ka of [1e-3, 1e-5, 1e-8]) {
      const operator = ([h, o, a, acid]) => [h * o - 1e-14, o + a - h - 0.25, a + acid - 0.1, Ka * acid - h * a];
      const { status, x } = solve({ operator, set: box(0) }, { start: [1e-7, 1e-7, 0.05, 0.05], backend });
      expect(status).toBe("converged");
      expectRelative(x[0] * x[1], 1e-14);
      expectRelative(Ka * x[3], x[0] * x[2]);
    }
  });

  test.each([
    ["x", (x) => x],
    ["x³", (x) => x ** 3],
    ["eˣ − 1", (x) => Math.exp(x) - 1],
    ["a function with inexact constants", (x) => Math.tanh(x + 0.1 + 0.2) - Math.tanh(0.3)],
  ])("converges when one variable is at the root 0 of %s", (_, f) => {
    const { status, x } = solve({ operator: ([a, b]) => [f(a), b + b ** 3 - 2] }, { start: [0.7, 3], backend });
    expect(status).toBe("converged");
    expect(computeDistance(x, [0, 1])).toBeLessThan(1e-8);
  });

  test("an exponentially decaying solution converges within 100 evaluations", () => {
    const operator = (x) => x.map((entry, i) => 2.5 * entry - (x[i - 1] ?? 1) - (x[i + 1] ?? 0));
    const { status, x, evaluations } = solve({ operator, dimension: 200 }, { backend });
    expect([status, evaluations < 100]).toEqual(["converged", true]);
    const expected = createVector(200, (i) => 0.5 ** (i + 1));
    expect(computeDistance(x, expected)).toBeLessThan(1e-9);
  });

  test("a saturating entry without a root does not converge where it rounds to 0", () =>
    checkRandomCases(24, ({ uniform }, seed) => {
      const rate = 10 ** uniform(-2, 2);
      const f = [(z) => Math.tanh(z) - 1, (z) => -Math.exp(-z), (z) => 1 / (1 + Math.exp(-z)) - 1][seed % 3];
      // The factor y makes the entry 0 at the origin too.
      const operator = ([x, y]) => [y * f(rate * x), y - 2];
      const start = [10 ** uniform(0, 4) / rate, 1];
      expect(solve({ operator }, { start, maxIterations: 200, backend }).status).not.toBe("converged");
    }));

  test.each([
    ["max(0, x − 1.3)", (x) => Math.max(0, x - 1.3), 5],
    ["min(0, x − 1.3)³", (x) => Math.min(0, x - 1.3) ** 3, 5],
    ["min(0, 1 − 1/x²)", (x) => Math.min(0, 1 - 1 / x ** 2), 5],
    ["a step function", (x) => (x < 1.3 ? -1 : 0), 5],
    ["an expanded triple root", (x) => x ** 3 - 3 * x * x + 3 * x - 1, 1 + 1e-7],
  ])("converges where %s is exactly 0", (_, f, start) => {
    const { status, x } = solve({ operator: ([a, b]) => [f(a), b - 2] }, { start: [start, 1], backend });
    expect(status).toBe("converged");
    expect(Math.abs(f(x[0]))).toBeLessThan(1e-15);
  });

  test.each([
    [0, -4e4, -1e6],
    [2e5, 1e12, 5e4],
    [0.6, -5.6, 7.8],
  ])("a sigmoid fit does not converge on a plateau, from amplitude %d, offset %d and rate %d", (...start) => {
    const operator = ([amplitude, offset, rate]) => {
      const gradient = [0, 0, 0];
      for (let t = 0; t < 25; t++) {
        const s = Math.tanh(rate * (t - offset));
        const error = amplitude * (1 + s) - 0.6 * (1 + Math.tanh(0.4 * (t - 12)));
        const slope = amplitude * (1 - s * s);
        for (const [j, derivative] of [1 + s, -slope * rate, slope * (t - offset)].entries())
          gradient[j] += error * derivative;
      }
      return gradient;
    };
    const { status, x } = solve({ operator }, { start, maxIterations: 100, backend });
    expect([status, Math.abs(x[2] * (12 - x[1])) > 60]).not.toEqual(["converged", true]);
  });

  test("a Jacobian whose equilibration overflows does not throw", () => {
    const operator = ([amplitude, rate]) => {
      const gradient = [0, 0];
      for (let t = 1; t <= 20; t++) {
        const decay = Math.exp(-rate * t);
        const error = amplitude * (1 - decay) - 8 * (1 - Math.exp(-0.3 * t));
        gradient[0] += error * (1 - decay);
        gradient[1] += error * amplitude * t * decay;
      }
      return gradient;
    };
    const { status, x } = solve({ operator }, { start: [100, 3], maxIterations: 500, backend });
    expect(status === "converged").toBe(computeDistance(x, [8, 0.3]) < 1e-6);
  });

  test.each(["auto", "extragradient"] as const)("%s reports the test's residual when it ends early", (method) => {
    // The second variable is far from its solution 3, but contributes only 2e-10 to ‖F‖.
    const problem = { operator: ([a, b]) => [a - 1, 1e-10 * (b - 3)] };
    for (const limit of [{ maxIterations: 1 }, { timeLimitMs: 0 }, { onIteration: () => false }]) {
      const { status, x, residual } = solve(problem, { start: [1 + 1e-12, 1], method, backend, ...limit });
      expect(status === "converged").toBe(Math.abs(x[1] - 3) < 1e-6);
      expect(residual).toBeGreaterThanOrEqual(1e-5 * Math.abs(x[1] - 3));
    }
  });

  test("the semilinear Newton stage leaves no scales behind for a later solve", () => {
    const A = generateWithSpectrum(20, createRandom(2), (i) => 10 ** (3 - i / 4));
    const solution = createVector(20, (i) => 1 + Math.sin(i) / 2);
    const q = multiplyDense(A, solution).map((value) => -value);
    const problem = { operator: semilinear(A, q, () => {}), set: box(0) };
    const solver = createSolver(problem, { backend });
    expect(solver.solve().stages.map(({ name }) => name)).toContain("semilinear Newton");
    const options = { start: createVector(20, () => 1), maxIterations: 2, backend };
    const [repeated, fresh] = [solver.solve(options), solve(problem, options)];
    expect([repeated.x, repeated.residual]).toEqual([fresh.x, fresh.residual]);
  });
});
