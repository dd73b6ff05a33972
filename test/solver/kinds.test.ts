// The shared solver interface for variational inequalities, quadratic programs and least-squares problems.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot } from "../support/problems";
import { computeObjective, generateMonotoneMatrix, generatePlantedProgram } from "../support/programs";
import { backends, computeDistance } from "../support/reference";

const createIdentity = () => [
  [1, 0],
  [0, 1],
];

describe.each(backends)("on %s", (backend) => {
  test("solve, solveAsync and createSolver return objective for a QP and residualNorm for least squares", async () => {
    const program = { P: createIdentity(), q: [-3, 1], constant: 2, set: vi.box(0) };
    const leastSquaresProblem = { A: [...createIdentity(), [1, 1]], b: [1, 1, 5] };
    for (const solveProblem of [
      vi.solve,
      vi.solveAsync,
      (problem, options) => vi.createSolver(problem, options).solve(),
    ]) {
      expect((await solveProblem(program, { backend })).objective).toBeCloseTo(-2.5, 12);
      expect((await solveProblem(leastSquaresProblem, { backend })).residualNorm).toBeCloseTo(Math.sqrt(3), 12);
    }
  });

  test("re-solves after any QP update, on the small dense path and the general path", async () => {
    const step = fc.record({
      seed: fc.nat(),
      constraintCount: fc.integer({ min: 1, max: 12 }),
      isMatrixUnchanged: fc.boolean(),
    });
    const property = fc.property(fc.array(step, { minLength: 2, maxLength: 5 }), fc.boolean(), (steps, history) => {
      let A = generateMonotoneMatrix(6, createRandom(1), { ridge: 1 });
      const solver = vi.createSolver({ P: A }, { backend, history });
      for (const { seed, constraintCount, isMatrixUnchanged } of steps) {
        const rng = createRandom(seed);
        if (!isMatrixUnchanged) A = generateMonotoneMatrix(6, rng, { ridge: 1 });
        const instance = generatePlantedProgram(A, constraintCount, rng);
        solver.update({ q: instance.q, set: instance.set, ...(isMatrixUnchanged ? {} : { P: A }) });
        const { status, x, objective, multipliers } = solver.solve();
        expect([status, multipliers.length]).toEqual(["converged", constraintCount]);
        expect(computeDistance(x, instance.solution)).toBeLessThan(1e-8);
        expect(objective).toBeCloseTo(computeObjective(instance, instance.solution), 7);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test("re-solves after an update of b, the row count of A or the operator", () => {
    const leastSquaresSolver = vi.createSolver({ A: createIdentity(), b: [1, 2], set: vi.box(0) }, { backend });
    leastSquaresSolver.update({ b: [-1, 4] });
    expect(computeDistance(leastSquaresSolver.solve().x, [0, 4])).toBeLessThan(1e-12);
    leastSquaresSolver.update({ A: [...createIdentity(), [0, 1]], b: [3, 4, 6] });
    expect(computeDistance(leastSquaresSolver.solve().x, [3, 5])).toBeLessThan(1e-12);
    const solver = vi.createSolver({ operator: vi.affine(createIdentity(), [-1, -1]) }, { backend });
    solver.solve();
    solver.update({ operator: ([a, b]) => [a ** 3 - 8, b - 3] });
    expect(computeDistance(solver.solve().x, [2, 3])).toBeLessThan(1e-9);
  });

  test.each([2, 200])("a solver with %d variables copies its inputs and rejects invalid updates atomically", (n) => {
    const P = new Float64Array(n * n).map((_, k) => Number(k % (n + 1) === 0));
    const [q, row, upper, weight] = [-3, 1, 5, 1].map((value) => createVector(n, () => value));
    const set = vi.polyhedron({ matrix: [row], upper: n, within: vi.box(0, upper) });
    const solver = vi.createSolver({ P, q, set }, { backend });
    solver.update({ penalty: vi.l1Penalty(weight) });
    for (const array of [P, q, row, upper, weight]) array.fill(Number.NaN);
    expect(() => solver.update({ set: vi.box(0), P })).toThrow(/NaN/);
    expect(() => solver.update({ b: [1] } as object)).toThrow(/^update has no .*"b"/);
    const { x, multipliers } = solver.solve();
    expect(computeDistance(x, Array(n).fill(1))).toBeLessThan(1e-10);
    expect(multipliers[0]).toBeCloseTo(1, 10);
  });

  test("converges from arbitrary startMultipliers, and in at most one iteration from optimal ones", async () => {
    const property = fc.property(fc.nat(), fc.constantFrom(0, 1, 1e9), fc.boolean(), (seed, startScale, history) => {
      const rng = createRandom(seed);
      const { A, q, set, solution } = generatePlantedProgram(generateMonotoneMatrix(7, rng, { ridge: 1 }), 9, rng);
      const solveWithWarmStart = (start, startMultipliers) =>
        vi.solveQP({ P: A, q, set }, { backend, history, start, startMultipliers });
      const randomStartResult = solveWithWarmStart(
        createVector(7, () => startScale * rng.gaussian()),
        createVector(9, () => startScale * rng.gaussian()),
      );
      expect(randomStartResult.status).toBe("converged");
      expect(computeDistance(randomStartResult.x, solution)).toBeLessThan(1e-8);
      expect(solveWithWarmStart(randomStartResult.x, randomStartResult.multipliers).iterations).toBeLessThanOrEqual(1);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
    const set = vi.polyhedron({ matrix: createIdentity(), upper: 1 });
    expect(() => vi.solveQP({ P: createIdentity(), set }, { start: [0, 0], startMultipliers: [1] })).toThrow(
      /startMultipliers/,
    );
  });

  test("falls back to the general path for a small singular, non-convex or infeasible program", () => {
    const solveProgram = (P, lower) =>
      vi.solveQP(
        { P, q: [0, -1], set: vi.polyhedron({ matrix: [[1, 1]], lower, within: vi.box(-1, 1) }) },
        { backend },
      );
    const createDiagonal = (lastEntry) => [createIdentity()[0], [0, lastEntry]];
    expect(computeDistance(solveProgram(createDiagonal(0), 0).x, [0, 1])).toBeLessThan(1e-10);
    expect(solveProgram(createDiagonal(-1), 0).status).not.toBe("converged");
    expect(solveProgram(createDiagonal(1), 3).certificate.kind).toBe("empty");
  });

  test("the stage iteration counts sum to result.iterations", () => {
    const rng = createRandom(2);
    const { A, q, set } = generatePlantedProgram(generateMonotoneMatrix(70, rng, { rank: 3 }), 30, rng);
    const { stages, iterations } = vi.solveQP({ P: A, q, set }, { backend });
    expect(stages.map(({ name }) => name)).toContain("interior point");
    expect(stages.reduce((sum, stage) => sum + stage.iterations, 0)).toBe(iterations);
  });

  test("triplet and CSC inputs match the equivalent dense matrix", async () => {
    const entry = fc.tuple(fc.nat(3), fc.nat(2), fc.integer({ min: -3, max: 3 }));
    const property = fc.property(fc.array(entry, { maxLength: 15 }), (entries) => {
      const sorted = entries.toSorted((a, b) => a[1] - b[1]);
      const shape = { rows: 4, columns: 3 };
      const [rowIndex, columnIndex, values] = [0, 1, 2].map((k) => sorted.map((triplet) => triplet[k]));
      const columnStart = [0, 1, 2, 3].map((j) => columnIndex.filter((column) => column < j).length);
      const rows = Array.from({ length: 4 }, () => [0, 0, 0]);
      for (const [i, j, value] of entries) rows[i][j] += value;
      const b = rows.map((row) => dot(row, [1, 2, 3]) + 1);
      const [expectedNorm, ...otherNorms] = [
        rows,
        { ...shape, rowIndex, columnIndex, values },
        { ...shape, columnStart, rowIndex, values },
      ].map((A) => vi.leastSquares({ A, b }, { backend }).residualNorm);
      for (const otherNorm of otherNorms) expect(otherNorm).toBeCloseTo(expectedNorm, 9);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
    const triplets = { rows: 1, columns: 1, rowIndex: [0, 1], columnIndex: [0, 0], values: [1, 1] };
    expect(() => vi.solveLCP(triplets, [1])).toThrow(/rowIndex\[1\]/);
  });
});
