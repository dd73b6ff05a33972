// The active-set method on simplices, piecewise-linear penalties, semidefinite matrices and persistent solvers.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot, generateWithSpectrum } from "../support/problems";
import {
  computeMaxViolation,
  computeObjective,
  generateMonotoneMatrix,
  generatePlantedProgram,
} from "../support/programs";
import { backends, computeDistance, plantSolution } from "../support/reference";

const getStageNames = ({ stages }) => stages.map(({ name }) => name);

describe.each(backends)("on %s", (backend) => {
  test("solves a problem on a simplex with a linear constraint by the active-set method", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: 4, max: 40 }), (seed, n) => {
      const rng = createRandom(seed);
      const A = generateWithSpectrum(n, rng, (i) => 1 + i, seed % 2);
      const { q, set: within, solution } = plantSolution(A, "simplex", rng);
      const row = createVector(n, rng.gaussian);
      const shiftedQ = q.map((value, j) => value - row[j]);
      const set = vi.polyhedron({ matrix: [row], upper: dot(row, solution), within });
      const result = vi.solve({ operator: vi.affine(A, shiftedQ), set }, { backend });
      expect([result.status, ...getStageNames(result)]).toEqual(["converged", "active set"]);
      expect(computeDistance(result.x, solution)).toBeLessThan(1e-10);
      for (const [j, entry] of solution.entries()) if (entry === 0) expect(result.x[j]).toBeCloseTo(0, 14);
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test("solves on a small simplex with one evaluation at any scale, and returns vertices exactly", async () => {
    const property = fc.property(
      fc.nat(),
      fc.integer({ min: 2, max: 30 }),
      fc.integer({ min: -9, max: 9 }),
      (seed, n, exponent) => {
        const rng = createRandom(seed);
        const A = generateWithSpectrum(n, rng, (i) => 1 + i, seed % 2);
        const { q, set, solution } = plantSolution(A, "simplex", rng);
        const scaleFactor = 10 ** exponent;
        const total = scaleFactor * set.total;
        const solveWithOffset = (offset) =>
          vi.solve({ operator: vi.affine(A, offset), set: vi.simplex(total) }, { backend });
        const { status, evaluations, x } = solveWithOffset(q.map((value) => scaleFactor * value));
        expect([status, evaluations]).toEqual(["converged", 1]);
        expect(
          computeDistance(
            x.map((entry) => entry / scaleFactor),
            solution,
          ),
        ).toBeLessThan(1e-10);
        const vertex = solveWithOffset(createVector(n, (j) => (j === 1 ? -100 * n * total : 0)));
        expect(vertex.x).toEqual(createVector(n, (j) => (j === 1 ? total : 0)));
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test("matches the general path when updates switch between boxes and simplices with hard and soft constraints", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: 2, max: 8 }), (seed, n) => {
      const rng = createRandom(seed);
      const [P, q, v] = [
        generateWithSpectrum(n, rng, (i) => 1 + i, 0),
        createVector(n, rng.gaussian),
        createVector(n, rng.gaussian),
      ];
      const matrix = [createVector(n, (j) => (j === 0 ? -1 : rng.gaussian()))];
      const penalty = vi.softBounds({ matrix: [createVector(n, rng.gaussian)], upper: -0.1, weight: 0.5 });
      const solver = vi.createSolver({ P, q, penalty }, { backend });
      for (const within of [vi.simplex(), vi.box(0, 0.2), vi.simplex(3), vi.simplex(0.5), vi.orthant(), vi.simplex()]) {
        const set = seed % 2 ? vi.polyhedron({ matrix, upper: 0, within }) : within;
        solver.update({ set });
        const generalSolver = vi.createSolver({ P, q, penalty, set }, { backend, history: true });
        const [actual, expected] = [solver.solve(), generalSolver.solve()];
        expect([actual.status, actual.multipliers?.length]).toEqual(["converged", expected.multipliers?.length]);
        expect(computeDistance(actual.x, expected.x)).toBeLessThan(1e-9);
        expect(actual.objective).toBeCloseTo(expected.objective, 9);
        if (within.total === 3)
          expect(computeDistance(solver.gradient(v).q, generalSolver.gradient(v).q)).toBeLessThan(1e-8);
        if (!actual.multipliers) continue;
        const coldResult = vi.solveQP({ P, q, set }, { backend });
        const warmResult = vi.solveQP(
          { P, q, set },
          { backend, start: coldResult.x, startMultipliers: coldResult.multipliers },
        );
        expect([warmResult.status, warmResult.iterations]).toEqual(["converged", 0]);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  test("crosses an ℓ₁ breakpoint that lies between the start and the solution", () => {
    // The constraint is x₀ + x₁ ≥ 3, and both variables start below their breakpoints at 1.
    const P = [
      [1, 0],
      [0, 1],
    ];
    const program = { P, q: [0, 0], set: vi.polyhedron({ matrix: [[1, 1]], lower: 3 }) };
    const result = vi.solveQP({ ...program, penalty: vi.l1Penalty([5, 1], [1, 1]) }, { backend });
    expect([result.status, result.x[0], ...getStageNames(result)]).toEqual(["converged", 1, "active set"]);
    expect(result.x[1]).toBeCloseTo(2, 12);
  });

  test("solves semidefinite QPs and LPs from a cold start and after an update", async () => {
    let activeSetOnlyCount = 0;
    const property = fc.property(fc.nat(), fc.nat(6), (seed, rank) => {
      const rng = createRandom(seed);
      const P = generateMonotoneMatrix(12, rng, { rank });
      const [first, second] = [
        generatePlantedProgram(P, 20, rng, { largeSlack: 5 }),
        generatePlantedProgram(P, 20, rng, { largeSlack: 5 }),
      ];
      const solver = vi.createSolver({ P, q: first.q, set: first.set }, { backend });
      for (const instance of [first, second]) {
        solver.update({ q: instance.q, set: instance.set });
        const result = solver.solve();
        expect(result.status).toBe("converged");
        expect(computeMaxViolation(instance, result.x)).toBeLessThan(1e-9);
        expect(result.objective).toBeCloseTo(computeObjective(instance, instance.solution), 7);
        activeSetOnlyCount += Number(getStageNames(result).join() === "active set");
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
    // Highly degenerate instances fall back to other stages.
    expect(activeSetOnlyCount).toBeGreaterThan(60);
  });

  test("does not reuse a factorisation that failed after its first 64-column block", () => {
    const n = 68;
    const P = createVector(n * n, (k) => Number(k % (n + 1) === 0));
    P.set([4, 3], 64 * n + 64);
    P.set([3, 2], 65 * n + 64);
    const q = createVector(n, (j) => (j < 64 ? -1 : 0));
    const set = vi.polyhedron({ matrix: [createVector(n, () => 1)], upper: 10, within: vi.box(-1, 1) });
    const solver = vi.createSolver({ P, q, set }, { backend });
    const statuses = [1, 2, 3].map(() => solver.solve().status);
    expect(statuses).toEqual(["stalled", "stalled", "stalled"]);
  });

  test("retains its matrix copies across accepted updates, rejected updates and general-path solves", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: 2, max: 9 }), (seed, n) => {
      const rng = createRandom(seed);
      const generateInstance = () =>
        generatePlantedProgram(generateMonotoneMatrix(n, rng, { ridge: 1 }), 2 * n, rng, { largeSlack: n });
      const toProgram = ({ A, q, set }) => structuredClone({ P: A, q, set });
      const instances = [generateInstance(), generateInstance(), generateInstance()];
      const solver = vi.createSolver(toProgram(instances[0]), { backend });
      for (let step = 0; step < 12; step++) {
        const [nextInstance, invalidInstance] = [instances[Math.floor(rng.uniform(0, 3))], generateInstance()];
        const program = toProgram(nextInstance);
        solver.update(program);
        program.P[0].fill(Number.NaN);
        const invalidUpdate = { P: invalidInstance.A, set: invalidInstance.set };
        invalidInstance.constraints.matrix[0][0] = Number.NaN;
        expect(() => solver.update(invalidUpdate)).toThrow(/NaN/);
        const { x, objective } = solver.solve({ history: rng.uniform() < 0.15 });
        expect(computeDistance(x, nextInstance.solution)).toBeLessThan(1e-8);
        expect(objective).toBeCloseTo(computeObjective(nextInstance, nextInstance.solution), 8);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  test("uses the small dense path with fixed variables unless their terms dominate the residual scale", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: 3, max: 12 }), fc.nat(4), (seed, n, fixedTermExponent) => {
      const rng = createRandom(seed);
      const P = generateMonotoneMatrix(n, rng, { ridge: 1 });
      const solution = createVector(n, (j) => (j ? rng.gaussian() : 1));
      // Integer coefficients make the subtraction of the fixed term from the bound exact.
      const freeCoefficients = createVector(n, (j) => j && Math.round(rng.uniform(1, 4)));
      solution[1] +=
        (Math.ceil(dot(freeCoefficients, solution)) - dot(freeCoefficients, solution)) / freeCoefficients[1];
      const row = freeCoefficients.with(0, 1000 ** fixedTermExponent);
      const q = createVector(n, (j) => -dot(P[j], solution) - freeCoefficients[j]);
      const within = vi.box(...[-99, 99].map((bound) => createVector(n, (j) => (j ? bound : 1))));
      const set = vi.polyhedron({ matrix: [row], upper: row[0] + Math.round(dot(freeCoefficients, solution)), within });
      const { status, x, message } = vi.solveQP({ P, q, set }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, solution)).toBeLessThan(1e-11);
      if (fixedTermExponent !== 1) expect(message.includes("at most")).toBe(fixedTermExponent === 0);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("uses the small dense path when timeLimitMs is 1", () => {
    const rng = createRandom(1);
    const { A, q, constraints } = generatePlantedProgram(generateMonotoneMatrix(6, rng, { ridge: 1 }), 8, rng, {
      largeSlack: 2,
    });
    const set = vi.polyhedron(constraints);
    const [unlimitedResult, timeLimitedResult] = [Infinity, 1].map((timeLimitMs) =>
      vi.solveQP({ P: A, q, set }, { backend, timeLimitMs }),
    );
    expect([timeLimitedResult.status, timeLimitedResult.evaluations, timeLimitedResult.x]).toEqual([
      "converged",
      1,
      unlimitedResult.x,
    ]);
  });
});
