import * as fc from "fast-check";
import { affine, box, createSolver, orthant, solve } from "varineq";
import { describe, expect, test } from "vitest";
import {
  boxProblemGenerators,
  computeMaxError,
  createRandom,
  createVector,
  generateWithSpectrum,
  multiplyDense,
} from "../support/problems";
import { backends, computeDistance, toAffineProblem, toSparseMatrix } from "../support/reference";

/** Reference projected SOR sweep with relaxation factor `omega`, using one full row product per variable. */
function computeReferenceSweep({ A, q, lower, upper }, start, omega) {
  const x = start.slice();
  const n = x.length;
  for (let i = 0; i < n; i++) {
    const value = multiplyDense(A.subarray(i * n, (i + 1) * n), x)[0] + q[i];
    x[i] = Math.min(upper[i], Math.max(lower[i], x[i] - (omega * value) / A[i * n + i]));
  }
  return x;
}

/**
 * Plants a solution on a box with random bounds and badly scaled variables. A fraction `freeFraction` of them is free.
 */
function plantBoxProblem(A, rng, freeFraction) {
  const n = Math.sqrt(A.length);
  const variableScales = createVector(n, () => 10 ** rng.uniform(-3, 3));
  const activeSide = createVector(n, () => (rng.uniform() < freeFraction ? 0 : Math.sign(rng.gaussian())));
  const lower = createVector(n, (i) =>
    activeSide[i] < 1 && i % 5 === 0 ? -Infinity : -rng.uniform(0.3, 1) * variableScales[i],
  );
  const upper = createVector(n, (i) => rng.uniform(0.3, 1) * variableScales[i]);
  const solution = createVector(
    n,
    (i) => [upper[i], rng.uniform(-0.2, 0.2) * variableScales[i], lower[i]][activeSide[i] + 1],
  );
  const scaledMatrix = A.map((entry, k) => entry / (variableScales[Math.floor(k / n)] * variableScales[k % n]));
  const q = multiplyDense(scaledMatrix, solution).map(
    (value, i) => (activeSide[i] * rng.uniform(0.01, 1)) / variableScales[i] - value,
  );
  return { A: scaledMatrix, q, lower, upper, solution, activeSide, variableScales };
}

const layouts = {
  symmetric: { skew: 0, toInputMatrix: (A) => A },
  general: { skew: 0.1, toInputMatrix: (A) => A },
  sparse: { skew: 0, toInputMatrix: (A) => toSparseMatrix(A) },
};

describe.each(backends)("on %s", (backend) => {
  test.each(Object.keys(layouts))(
    "the first iterates and fNorm on a %s matrix match the reference SOR sweep",
    async (name) => {
      const property = fc.property(
        fc.integer({ min: 200, max: 216 }),
        fc.nat(),
        fc.boolean(),
        (n, seed, isColdStart) => {
          const rng = createRandom(seed);
          const instance = plantBoxProblem(
            generateWithSpectrum(n, rng, (i) => 0.02 + i / n, layouts[name].skew),
            rng,
            0.9,
          );
          const { A, q, lower, upper, variableScales } = instance;
          let x = createVector(n, (i) => (isColdStart ? 0 : variableScales[i] * rng.uniform(-0.3, 0.3)));
          const onIteration = ({ x: next, stepsize, fNorm }) => {
            const expected = computeReferenceSweep(instance, x, stepsize);
            expect(Math.hypot(...expected.map((entry, i) => (entry - next[i]) / variableScales[i]))).toBeLessThan(
              1e-12,
            );
            expect(fNorm / Math.hypot(...multiplyDense(A, next).map((value, i) => value + q[i]))).toBeCloseTo(1, 12);
            x = next;
          };
          const problem = { operator: affine(layouts[name].toInputMatrix(A), q), set: box(lower, upper) };
          expect(solve(problem, { start: x, onIteration, maxIterations: 2, backend }).iterations).toBe(2);
        },
      );
      await fc.assert(property, { seed: 1, numRuns: 12 });
    },
  );

  test.each([0, 0.1])(
    "with skew %s, the working set reaches full precision and exact bounds within 6 evaluations",
    async (skew) => {
      const property = fc.property(fc.integer({ min: 600, max: 608 }), fc.nat(), (n, seed) => {
        const rng = createRandom(seed);
        const { A, q, lower, upper, solution, activeSide, variableScales } = plantBoxProblem(
          generateWithSpectrum(n, rng, (i) => 0.3 + (i % 7) / 7, skew),
          rng,
          0.35,
        );
        const { x, status, evaluations } = solve({ operator: affine(A, q), set: box(lower, upper) }, { backend });
        expect(status).toBe("converged");
        expect(evaluations).toBeLessThanOrEqual(6);
        expect(Math.hypot(...x.map((entry, i) => (entry - solution[i]) / variableScales[i]))).toBeLessThan(1e-12);
        expect(x.filter((_, i) => activeSide[i])).toEqual(solution.filter((_, i) => activeSide[i]));
      });
      await fc.assert(property, { seed: 2, numRuns: 4 });
    },
  );

  test("sweeps all rows of a matrix that is stored in chunks", () => {
    const instance = boxProblemGenerators["wigner-box"](2101, createRandom(3));
    const result = solve(toAffineProblem(instance), { backend });
    expect(computeMaxError(instance, result.x)).toBeLessThan(1e-13);
    expect(result.evaluations).toBeLessThanOrEqual(8);
  });

  test("solves an obstacle problem on a k × k grid in fewer than 7k evaluations", () => {
    const k = 70;
    const n = k * k;
    const matrix = { rows: n, columns: n, rowStart: [0], columnIndex: [], values: [] };
    const solution = createVector(n, (i) =>
      Math.max(0, 1 - (((i % k) - 35) ** 2 + (Math.floor(i / k) - 35) ** 2) / 1500),
    );
    const q = createVector(n, (i) => (solution[i] ? 0 : 0.01));
    for (let i = 0; i < n; i++) {
      for (const j of [i - k, i % k ? i - 1 : -1, i, (i + 1) % k ? i + 1 : -1, i + k]) {
        if (j < 0 || j >= n) continue;
        matrix.columnIndex.push(j);
        matrix.values.push(i === j ? 4 : -1);
        q[i] -= matrix.values.at(-1) * solution[j];
      }
      matrix.rowStart.push(matrix.values.length);
    }
    const result = solve({ operator: affine(matrix, q), set: orthant() }, { backend });
    expect(result.status).toBe("converged");
    expect(computeDistance(result.x, solution)).toBeLessThan(1e-9);
    expect(result.evaluations).toBeLessThan(7 * k);
  });

  test.each([0, 1e-300, 1e-3])("a solver converges after SOR fails on a diagonal of %s", (diagonal) => {
    const n = 203;
    const rng = createRandom(4);
    const A = generateWithSpectrum(n, rng, () => 0, 1).map((entry, k) => (k % (n + 1) ? entry : diagonal));
    const solver = createSolver({ operator: affine(A), set: orthant() }, { backend });
    for (const _ of [0, 1]) {
      const solution = createVector(n, () => Math.max(0, rng.gaussian()));
      const q = multiplyDense(A, solution).map((value, i) => (solution[i] ? 0 : 1) - value);
      solver.update({ q });
      const { x, status } = solver.solve();
      const naturalResidual = multiplyDense(A, x).map((value, i) => Math.min(x[i], value + q[i]));
      expect(status).toBe("converged");
      expect(Math.hypot(...naturalResidual)).toBeLessThan(1e-9);
    }
  });
});
