// Dense programs: the active-set method for small sizes, and float32 factorisations for large sizes.
import * as fc from "fast-check";
import {
  affine,
  box,
  createSolver,
  leastSquares,
  polyhedron,
  simplex,
  softBounds,
  solve,
  solveAsync,
  solveQP,
} from "varineq";
import { describe, expect, test } from "vitest";
import {
  generateDenseProgram,
  generateKernelData,
  generateKernelRegression,
  generatePortfolio,
} from "../support/applications";
import {
  computeMaxError,
  createRandom,
  createVector,
  dot,
  generateWithSpectrum,
  multiplyDense,
} from "../support/problems";
import { generateMonotoneMatrix, generatePlantedProgram } from "../support/programs";
import { backends, computeDistance, toAffineProblem, toRowArrays } from "../support/reference";

const numRuns = Number(import.meta.env.VITE_RUNS ?? 100);

function expectOptimal({ P, q, G, b }, { status, x, multipliers: y }) {
  expect(status).toBe("converged");
  const rows = toRowArrays(G.data, G.columns);
  const gradient = multiplyDense(P, x).map((value, j) =>
    rows.reduce((sum, row, k) => sum + y[k] * row[j], value + q[j]),
  );
  expect(Math.hypot(...gradient)).toBeLessThan(1e-9);
  expect(Math.hypot(...rows.map((row, k) => Math.min(y[k], b[k] - dot(row, x))))).toBeLessThan(1e-9);
}

describe.each(backends)("on %s", (backend) => {
  test("solves symmetric and non-symmetric positive definite problems with degenerate constraints", () =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 1, max: 25 }), fc.boolean(), (seed, n, skew) => {
        const rng = createRandom(seed);
        const { A, q, set, solution } = generatePlantedProgram(
          generateMonotoneMatrix(n, rng, { skew, ridge: 1 }),
          2 * n,
          rng,
        );
        const { status, x } = solve({ operator: affine(A, q), set }, { backend });
        expect(status).toBe("converged");
        expect(computeDistance(x, solution)).toBeLessThan(1e-8);
      }),
      { seed: 1, numRuns },
    ));

  test.each([
    [20, 1000],
    [200, 400],
  ])("satisfies the KKT conditions with %d variables and %d dense constraints", (n, m) => {
    const program = generateDenseProgram(n, m, createRandom(1));
    const { P, q, G, b } = program;
    expectOptimal(program, solveQP({ P, q, set: polyhedron({ matrix: G, upper: b }) }, { backend }));
  });

  test("re-solves after new bounds, in-place matrix changes and an infeasible update", () => {
    const { P, q, G, b } = generateDenseProgram(12, 24, createRandom(3));
    const solver = createSolver({ operator: affine(P, q) }, { backend });
    for (let step = 0; step < 60; step++) {
      const perturbVector = (values) => values.map((entry, i) => entry * (1 + Math.sin(i + step / 5) / 2));
      if (step % 20 === 10) G.data[step] += 1;
      if (step % 20 === 15) {
        solver.update({ set: polyhedron({ matrix: G, lower: b.map((entry) => 10 + entry), upper: 11 }) });
        expect(solver.solve().status).toBe("infeasible");
      }
      solver.update({ q: perturbVector(q), set: polyhedron({ matrix: G, upper: perturbVector(b) }) });
      expectOptimal({ P, q: perturbVector(q), G, b: perturbVector(b) }, solver.solve());
    }
  });

  test("satisfies all constraints under partial pricing, from a cold start and after each update", () => {
    const { P, q, G, b } = generateDenseProgram(90, 1200, createRandom(2));
    const solver = createSolver({ P, q }, { backend });
    for (let step = 0; step < 4; step++) {
      const perturbVector = (values) => values.map((entry, i) => entry * (1 + Math.sin(i + step) / 2));
      solver.update({ q: perturbVector(q), set: polyhedron({ matrix: G, upper: perturbVector(b) }) });
      const result = solver.solve();
      expectOptimal({ P, q: perturbVector(q), G, b: perturbVector(b) }, result);
      expect(result.stages.map(({ name }) => name)).toEqual(["active set"]);
    }
  });

  test("satisfies the KKT conditions for soft constraints under partial pricing", () => {
    const [n, m, weight] = [90, 1200, 0.05];
    const { P, q, G, b } = generateDenseProgram(n, m, createRandom(3));
    const { status, x, stages } = solveQP({ P, q, penalty: softBounds({ matrix: G, upper: b, weight }) }, { backend });
    expect([status, ...stages.map(({ name }) => name)]).toEqual(["converged", "active set"]);
    // Violated constraints have multiplier `weight`. Active constraints must cancel the remaining gradient with
    // multipliers in [0, weight].
    const rows = toRowArrays(G.data, n);
    const rowExcess = rows.map((row, k) => dot(row, x) - b[k]);
    const violatedRows = rows.filter((_, k) => rowExcess[k] > 1e-9);
    const activeRows = rows.filter((_, k) => Math.abs(rowExcess[k]) <= 1e-9);
    const residualGradient = multiplyDense(P, x).map(
      (value, j) => -violatedRows.reduce((sum, row) => sum + weight * row[j], value + q[j]),
    );
    const A = Array.from({ length: n }, (_, j) => activeRows.map((row) => row[j]));
    const { x: y } = leastSquares({ A, b: residualGradient, set: box(0, weight) }, { backend });
    expect(violatedRows.length).toBeGreaterThan(0);
    expect(Math.hypot(...A.map((row, j) => dot(row, y) - residualGradient[j]))).toBeLessThan(1e-8);
  });

  test("the SVM dual solution satisfies the KKT conditions", () => {
    const n = 500;
    const { K, labels } = generateKernelData(n, createRandom(1));
    const P = K.map((entry, k) => entry * labels[Math.floor(k / n)] * labels[k % n]);
    const set = polyhedron({ matrix: [labels], lower: 0, upper: 0, within: box(0, 10) });
    const { status, x, multipliers } = solveQP({ P, q: createVector(n, () => -1), set }, { backend });
    expect(status).toBe("converged");
    expect(Math.abs(dot(x, labels))).toBeLessThan(1e-9);
    const excess = multiplyDense(P, x).map((margin, i) => margin + labels[i] * multipliers[0] - 1);
    expect(
      computeDistance(
        x,
        x.map((weight, i) => Math.min(10, Math.max(0, weight - excess[i]))),
      ),
    ).toBeLessThan(1e-8);
  });

  test("every asset with a positive weight has the minimum marginal cost", () => {
    const { P, q } = generatePortfolio(400, createRandom(1));
    const { x } = solveQP({ P, q, set: simplex() }, { backend });
    const costs = multiplyDense(P, x).map((value, i) => value + q[i]);
    expect(dot(costs, x) - Math.min(...costs)).toBeLessThan(1e-14);
    expect(x.reduce((sum, weight) => sum + weight)).toBeCloseTo(1, 12);
  });

  test("convex: true skips the convexity check", () => {
    const program = { P: [1, 0, 0, -1], q: [1, 2], set: box(-1, 1) };
    const statuses = [false, true].map((convex) => solveQP({ ...program, convex }, { backend }).status);
    expect(statuses).toEqual(["stalled", "converged"]);
  });

  test.each([1, 1e-60, 1e60])(
    "reaches float64 accuracy on a kernel regression with entries of magnitude %d",
    (scale) => {
      const instance = generateKernelRegression(450, createRandom(2));
      const [A, q] = [instance.A, instance.q].map((values) => values.map((entry) => scale * entry));
      expect(computeMaxError(instance, solve(toAffineProblem({ ...instance, A, q }), { backend }).x)).toBeLessThan(
        1e-9,
      );
    },
  );

  test("solves a system that is too ill-conditioned for a float32 factorisation", () => {
    const n = 300;
    const A = generateWithSpectrum(n, createRandom(1), (i) => 10 ** ((-10 * i) / n));
    const solution = createVector(n, Math.cos);
    const { status, x } = solve(
      {
        operator: affine(
          A,
          multiplyDense(A, solution).map((value) => -value),
        ),
      },
      { backend },
    );
    expect(status).toBe("converged");
    expect(computeDistance(x, solution)).toBeLessThan(1e-4);
  });

  test.each([0, 10])("with %d constraints, runs the Newton stage once, after SMO identifies the active set", (m) => {
    const [n, rank, rng] = [900, 150, createRandom(1)];
    const factor = Array.from({ length: n }, () => createVector(rank, rng.gaussian));
    const P = createVector(
      n * n,
      (k) => dot(factor[Math.floor(k / n)], factor[k % n]) / rank + (k % (n + 1) ? 0 : 3e-4),
    );
    const unclampedSolution = createVector(n, () => rng.uniform(-0.5, 1.5));
    const solution = unclampedSolution.map((entry) => Math.min(1, Math.max(0, entry)));
    const q = multiplyDense(P, solution).map((value, i) => (solution[i] - unclampedSolution[i]) / 10 - value);
    const matrix = Array.from({ length: m }, () => createVector(n, rng.gaussian));
    const rowValues = matrix.map((row) => dot(row, solution));
    const set = m ? polyhedron({ matrix, lower: rowValues, upper: rowValues, within: box(0, 1) }) : box(0, 1);
    const { status, x, stages } = solveQP({ P, q, set }, { backend });
    expect([status, ...stages.slice(-2).map(({ name }) => name)]).toEqual(["converged", "SMO", "Newton"]);
    expect(stages.filter(({ name }) => name === "Newton")).toHaveLength(1);
    expect(computeDistance(x, solution)).toBeLessThan(1e-8);
  });
});

test("a multithreaded factorisation is bitwise identical to the single-threaded one", async () => {
  const problem = toAffineProblem(generateKernelRegression(1400, createRandom(1)));
  expect((await solveAsync(problem, { threads: 2 })).x).toEqual(solve(problem).x);
});
