import * as fc from "fast-check";
import { affine, ball, box, orthant, semilinear, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { evaluateExample42, evaluateExample48, evaluateExample53 } from "../support/paper-operators";
import {
  boxProblemGenerators,
  computeMaxError,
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

const runCount = Number(import.meta.env.VITE_RUNS ?? 300);
const createPowerOfTenArbitrary = (min, max) => fc.integer({ min, max }).map((exponent) => 10 ** exponent);
const builtInSetNames = setNames.filter((name) => name !== "projection");

describe.each(backends)("on %s", (backend) => {
  test.each(Object.keys(boxProblemGenerators))("solves %s deterministically", (family) => {
    const instance = boxProblemGenerators[family](150, createRandom(1));
    const [first, second] = [0, 1].map(() => solve(toAffineProblem(instance), { backend }));
    expect(first).toMatchObject({ status: "converged", method: "auto", backend });
    expect(computeMaxError(instance, first.x)).toBeLessThan(1e-8);
    expect(second.x).toEqual(first.x);
  });

  test("solves affine problems of any size, scale, conditioning and set, with a valid errorBound", async () => {
    const cases = fc.record({
      n: fc.integer({ min: 1, max: 40 }),
      seed: fc.nat(),
      name: fc.constantFrom(...builtInSetNames),
      minEigenvalue: createPowerOfTenArbitrary(-9, 0),
      skew: fc.constantFrom(0, 1e-3, 1),
      scale: createPowerOfTenArbitrary(-15, 15),
      xScale: createPowerOfTenArbitrary(-9, 9),
      multiplierScale: fc.constantFrom(0, 1e-3, 1),
      startScale: fc.constantFrom(0, 1, 1e20),
      isSparse: fc.boolean(),
    });
    const property = fc.property(
      cases,
      ({ n, seed, name, minEigenvalue, skew, scale, xScale, multiplierScale, startScale, isSparse }) => {
        const rng = createRandom(seed);
        const A = generateWithSpectrum(n, rng, (i) => minEigenvalue ** (i / n), skew).map((entry) => entry * scale);
        const { q, set, solution } = plantSolution(A, name, rng, { multiplierScale: multiplierScale * scale, xScale });
        const start = createVector(n, () => startScale * xScale * rng.gaussian());
        const result = solve(
          { operator: affine(isSparse ? toSparseMatrix(A) : A, q), set, modulus: 0.99 * minEigenvalue * scale },
          { start, backend },
        );
        expect(result.status).toBe("converged");
        expect(computeDistance(result.x, solution) / xScale).toBeLessThan(2e-6);
        // The planted solution is exact only up to the rounding error of q.
        expect(computeDistance(result.x, solution)).toBeLessThanOrEqual(
          result.errorBound + (1e-15 * n * xScale) / minEigenvalue,
        );
        expect(result.message).not.toMatch(/contradict/);
      },
    );
    await fc.assert(property, { seed: 3, numRuns: runCount });
  });

  test.each([1, 2, 3])("terminates within 100 evaluations at a degenerate solution, seed %i", (seed) => {
    const rng = createRandom(seed);
    const A = generateWithSpectrum(100, rng, (i) => 1e-6 ** (i / 100));
    const solution = createVector(100, () => Math.max(0, rng.gaussian()));
    const q = multiplyDense(A, solution).map((value, i) => (solution[i] === 0 && i % 2 ? 1 : 0) - value);
    const result = solve({ operator: affine(A, q), set: orthant() }, { backend });
    expect(result.status).toBe("converged");
    expect(computeDistance(result.x, solution)).toBeLessThan(1e-9);
    expect(result.evaluations).toBeLessThan(100);
  });

  test("solves singular monotone problems", async () => {
    const property = fc.property(
      fc.integer({ min: 2, max: 30 }),
      fc.nat(),
      fc.constantFrom(...builtInSetNames),
      fc.constantFrom(0, 1),
      fc.constantFrom(0, 0.3),
      (n, seed, name, skew, rankFraction) => {
        const rng = createRandom(seed);
        const { problem, A, q, project } = plantSolution(
          generateWithSpectrum(n, rng, (i) => Number(i < rankFraction * n), skew),
          name,
          rng,
        );
        const { x, status } = solve(problem, { backend });
        const g = createAffineCallback(A, q)(x);
        expect(status).toBe("converged");
        expect(computeDistance(x, project(x.map((entry, i) => entry - g[i])))).toBeLessThan(1e-8);
      },
    );
    await fc.assert(property, { seed: 4, numRuns: runCount, examples: [[30, 1574325887, "halfspace", 0, 0.3]] });
  });

  test("solves callback problems of any scale on any set, and evaluates F only at feasible points", async () => {
    const property = fc.property(
      fc.integer({ min: 1, max: 20 }),
      fc.nat(),
      fc.constantFrom(...setNames),
      createPowerOfTenArbitrary(-12, 12),
      createPowerOfTenArbitrary(-9, 9),
      fc.constantFrom(0, 1, 1e6),
      (n, seed, name, scale, xScale, startScale) => {
        const rng = createRandom(seed);
        const { A, q, set, project, solution } = plantSolution(
          generateWithSpectrum(n, rng, (i) => 0.01 ** (i / n), 0.2),
          name,
          rng,
          { xScale },
        );
        let callCount = 0;
        // A positive weight preserves the solution, and makes F pseudomonotone but not monotone.
        const evaluateOperator = (x) => {
          callCount++;
          expect(computeDistance(x, project(x))).toBeLessThanOrEqual(1e-9 * (xScale + computeNorm(x)));
          const weight = scale * (0.1 + Math.exp(-((computeNorm(x) / xScale) ** 2) / n));
          return createAffineCallback(A, q)(x).map((value) => weight * value);
        };
        const result = solve(
          { operator: evaluateOperator, set },
          { start: createVector(n, () => startScale * xScale * rng.gaussian()), backend },
        );
        expect(result).toMatchObject({ status: "converged", evaluations: callCount });
        expect(computeDistance(result.x, solution) / xScale).toBeLessThan(1e-7);
      },
    );
    await fc.assert(property, { seed: 5, numRuns: runCount / 2 });
  });

  test("solves badly scaled variables accurately in every component", () => {
    const rng = createRandom(6);
    const { n, A, q, solution } = boxProblemGenerators["gram-box"](30, rng);
    const variableScales = createVector(n, () => 10 ** rng.uniform(-5, 5));
    const scaledData = [
      A.map((entry, k) => entry / variableScales[k % n] / variableScales[Math.floor(k / n)]),
      q.map((entry, i) => entry / variableScales[i]),
    ] as const;
    const computeError = ({ x }) =>
      computeDistance(
        x.map((entry, i) => entry / variableScales[i]),
        solution,
      );
    const affineResult = solve({ operator: affine(...scaledData), set: box(0, variableScales) }, { backend });
    expect(affineResult.status).toBe("converged");
    expect(computeError(affineResult)).toBeLessThan(1e-10);
    const callbackResult = solve(
      { operator: createAffineCallback(...scaledData), set: box(0, variableScales) },
      { backend },
    );
    expect(callbackResult.status).toBe("converged");
    expect(computeError(callbackResult)).toBeLessThan(1e-5);
  });

  test("does not relax the tolerance for a bound of 1e15 or a gradient of 1e20 at an active bound", () => {
    const { n, A, q, solution } = boxProblemGenerators["skew-box"](20, createRandom(7));
    const augmentedMatrix = createVector((n + 1) ** 2, (k) =>
      k === 0 ? 1 : k > n && k % (n + 1) ? A[(Math.floor(k / (n + 1)) - 1) * n + (k % (n + 1)) - 1] : 0,
    );
    for (const boundGradient of [1e20, -1e20])
      for (const operator of [
        affine(augmentedMatrix, [boundGradient, ...q]),
        createAffineCallback(augmentedMatrix, [boundGradient, ...q]),
      ]) {
        const result = solve(
          {
            operator,
            set: box(
              0,
              createVector(n + 1, (i) => (i ? 1 : 1e15)),
            ),
          },
          { backend },
        );
        expect(result.status).toBe("converged");
        expect(computeDistance(result.x.subarray(1), solution)).toBeLessThan(1e-6);
      }
  });

  test("reports an unsolvable monotone problem as infeasible, and as not converged for a callback", async () => {
    const property = fc.property(
      fc.integer({ min: 2, max: 25 }),
      fc.nat(),
      createPowerOfTenArbitrary(-4, 0),
      fc.constantFrom(undefined, 1e-9),
      (n, seed, gap, tolerance) => {
        const rng = createRandom(seed);
        // A = ΠBΠ, where Π projects out a direction e ≥ 0, and ⟨q, e⟩ < 0.
        const direction = createVector(n, (i) => (i ? Math.max(0, rng.gaussian()) : 1));
        const e = direction.map((entry) => entry / computeNorm(direction));
        const projectOutDirection = (x) => x.map((entry, i) => entry - e[i] * multiplyDense(e, x)[0]);
        const B = generateWithSpectrum(n, rng, (i) => 1 + i / n, 1);
        const A = Float64Array.from(
          Array.from(e).flatMap((_, j) => [
            ...projectOutDirection(multiplyDense(B, projectOutDirection(createVector(n, (i) => Number(i === j))))),
          ]),
        );
        const q = projectOutDirection(createVector(n, rng.gaussian)).map((entry, i) => entry - gap * e[i]);
        expect(solve({ operator: affine(A, q), set: orthant() }, { backend, tolerance }).status).toBe("infeasible");
        const callbackResult = solve(
          { operator: createAffineCallback(A, q), set: orthant(), dimension: n },
          { backend, maxIterations: 500 },
        );
        expect(callbackResult.status).not.toBe("converged");
      },
    );
    await fc.assert(property, { seed: 6, numRuns: runCount / 5 });
  });

  test("solves a non-monotone problem on a bounded box, and otherwise converges only at a solution", async () => {
    const property = fc.property(
      fc.integer({ min: 1, max: 8 }),
      fc.nat(),
      fc.constantFrom(1, Infinity),
      (n, seed, upper) => {
        const rng = createRandom(seed);
        const instance = { n, A: createVector(n * n, rng.gaussian), q: createVector(n, rng.gaussian), upper };
        const result = solve(toAffineProblem(instance), { backend });
        expect(result.x.every((entry) => entry >= 0 && entry <= upper && entry < Infinity)).toBe(true);
        if (result.status === "converged") expect(computeMaxError(instance, result.x)).toBeLessThan(1e-7);
        if (upper === 1) expect(result.status).toBe("converged");
      },
    );
    await fc.assert(property, { seed: 7, numRuns: runCount / 5 });
  });

  test.each([0, 0.3])("solves the paper's examples translated by %d", (shift) => {
    const cases = [
      [evaluateExample42, box(shift - 1, shift + 1), [0.1]],
      [evaluateExample48, undefined, createVector(40, createRandom(1).gaussian)],
      [evaluateExample48, undefined, [60, -20]],
      [evaluateExample53, ball(0.5, shift), createVector(40, createRandom(2).gaussian)],
    ] as const;
    for (const [F, set, start] of cases) {
      const evaluateShiftedOperator = (x, out) =>
        F(
          x.map((entry) => entry - shift),
          out,
        );
      const result = solve({ operator: evaluateShiftedOperator, set }, { start, backend });
      expect(computeNorm(result.x.map((entry) => entry - shift))).toBeLessThan(1e-9);
      expect(result.evaluations).toBeLessThan(1500);
    }
  });

  test.each([30, 300])("solves an operator with a discontinuity in each of %d variables", (n) => {
    const solution = createVector(n, createRandom(n).gaussian);
    const evaluateOperator = (x) => x.map((entry, i) => entry - solution[i] + Math.sign(entry - solution[i]));
    expect(computeDistance(solve({ operator: evaluateOperator, dimension: n }, { backend }).x, solution)).toBeLessThan(
      1e-9,
    );
  });

  test("does not report false convergence for a callback with a large null-space component or one large variable", () => {
    const evaluateInfeasibleOperator = (x) => [x[0] - x[1] + 1, x[1] - x[0] + 1];
    expect(
      solve({ operator: evaluateInfeasibleOperator }, { start: [1e13, 1e13], backend, maxIterations: 500 }).status,
    ).not.toBe("converged");
    const { x, status } = solve({ operator: ([a, b]) => [a - 1e9, b ** 3 + b - 10], dimension: 2 }, { backend });
    expect(status).toBe("converged");
    expect(x[1]).toBeCloseTo(2, 2);
  });

  test("needs at most 3 evaluations of a callback when started at the solution", () => {
    const { A, q, solution } = boxProblemGenerators["gram-box"](30, createRandom(1));
    const result = solve({ operator: createAffineCallback(A, q), set: box(0, 1) }, { start: solution, backend });
    expect(result.status).toBe("converged");
    expect(result.evaluations).toBeLessThanOrEqual(3);
  });

  test("solves a semilinear problem", () => {
    const { A, q, solution } = boxProblemGenerators["wigner-box"](60, createRandom(8));
    const operator = semilinear(A, q, (x, out) => out.map((value, i) => value + x[i] ** 3 - solution[i] ** 3));
    expect(computeDistance(solve({ operator, set: box(0, 1) }, { backend }).x, solution)).toBeLessThan(1e-8);
  });

  test("stalls at an unreachable tolerance within 1,500 evaluations, and returns the best iterate", () => {
    const rng = createRandom(9);
    const { problem, A, q, solution } = plantSolution(
      generateWithSpectrum(40, rng, (i) => 0.01 + i),
      "ball",
      rng,
    );
    for (const operator of [problem.operator, createAffineCallback(A, q)]) {
      const result = solve({ ...problem, operator }, { tolerance: 1e-30, backend });
      expect(result.status).toBe("stalled");
      expect(result.evaluations).toBeLessThan(1500);
      expect(computeDistance(result.x, solution)).toBeLessThan(1e-12);
    }
  });

  test("solves a sparse problem that is too large to factorise", () => {
    // A random graph has no small separators, so its factors would have about n²/8 entries.
    const [n, degree, rng] = [50_000, 8, createRandom(1)];
    const columnIndex = createVector(degree * n, (k) => (k % degree ? Math.floor(rng.uniform(0, n)) : k / degree));
    const values = createVector(degree * n, (k) => (k % degree ? rng.uniform(-0.1, 0.1) : 2.5));
    const matrix = { rows: n, columns: n, rowStart: createVector(n + 1, (i) => degree * i), columnIndex, values };
    const solution = createVector(n, (i) => Math.max(0, Math.sin(i / 7)));
    const q = solution.map((x) => Number(x === 0));
    for (const [k, j] of columnIndex.entries()) q[Math.floor(k / degree)] -= values[k] * solution[j];
    const result = solve({ operator: affine(matrix, q), set: orthant(), modulus: "compute" }, { backend });
    expect(result.status).toBe("converged");
    expect(computeNorm(result.x.map((x, i) => x - solution[i]))).toBeLessThan(1e-10);
    expect(result.errorBound).toBeLessThan(1e-10);
    expect(result.stages.map(({ name }) => name)).toEqual(["projection steps"]);
  });
});
