// Common modelling patterns: badly scaled data, big-M constraints, penalised slacks and long constraint chains.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot } from "../support/problems";
import {
  computeMaxViolation,
  computeObjective,
  generateMonotoneMatrix,
  generatePlantedProgram,
} from "../support/programs";
import { backends, computeDistance } from "../support/reference";

/**
 * Returns the equivalent program in z, where x = variableScales·z, with each constraint and the objective randomly
 * scaled.
 */
function rescaleProgram({ A, q, constraints, variableLower, variableUpper }, rng) {
  const sampleScale = () => 10 ** rng.uniform(-6, 9);
  const [variableScales, rowScales, objectiveScale] = [
    createVector(q.length, sampleScale),
    createVector(constraints.matrix.length, sampleScale),
    sampleScale(),
  ];
  const set = vi.polyhedron({
    matrix: constraints.matrix.map((row, k) => row.map((entry, j) => rowScales[k] * entry * variableScales[j])),
    lower: constraints.lower.map((bound, k) => rowScales[k] * bound),
    upper: constraints.upper.map((bound, k) => rowScales[k] * bound),
    within: vi.box(
      ...[variableLower, variableUpper].map((bounds) => bounds.map((bound, j) => bound / variableScales[j])),
    ),
  });
  const P = A.map((row, i) => row.map((entry, j) => objectiveScale * entry * (variableScales[i] * variableScales[j])));
  return {
    variableScales,
    program: { P, q: q.map((entry, j) => objectiveScale * entry * variableScales[j]), set },
  };
}

describe.each(backends)("on %s", (backend) => {
  const caseArbitraries = [
    fc.nat(),
    fc.integer({ min: 2, max: 9 }),
    fc.integer({ min: 1, max: 10 }),
    fc.nat(9),
  ] as const;

  test("the optimal objective is invariant under constraint and variable scaling", async () => {
    const property = fc.property(...caseArbitraries, (seed, n, m, rank) => {
      const rng = createRandom(seed);
      const instance = generatePlantedProgram(generateMonotoneMatrix(n, rng, { rank }), m, rng, { largeSlack: 5 });
      const { variableScales, program } = rescaleProgram(instance, rng);
      const result = vi.solveQP(program, { backend });
      const x = result.x.map((entry, j) => entry * variableScales[j]);
      expect(result.status).toBe("converged");
      expect(computeMaxViolation(instance, x)).toBeLessThan(1e-7);
      expect(computeObjective(instance, x)).toBeCloseTo(computeObjective(instance, instance.solution), 6);
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test("infeasibility detection is invariant under constraint and variable scaling", async () => {
    const property = fc.property(...caseArbitraries, (seed, n, m, rank) => {
      const rng = createRandom(seed);
      const instance = generatePlantedProgram(generateMonotoneMatrix(n, rng, { rank }), m, rng, { largeSlack: 5 });
      const { matrix, lower, upper } = instance.constraints;
      matrix.push(matrix[0].map((entry, j) => entry + matrix[m - 1][j]));
      lower.push(upper[0] + upper[m - 1] + 0.01);
      upper.push(Infinity);
      expect(vi.solveQP(rescaleProgram(instance, rng).program, { backend }).certificate?.kind).toBe("empty");
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test.each([1e3, 1e6, 1e9, 1e12])(
    "solves big-M constraints with fixed indicators and a penalised slack, M = %d",
    (M) => {
      // Two plants, the cheaper one closed, serve a demand of 7. Unmet demand costs M per unit.
      const set = vi.polyhedron({
        matrix: [
          [1, 0, -M, 0, 0],
          [0, 1, 0, -M, 0],
          [1, 1, 0, 0, 1],
        ],
        lower: [null, null, 7],
        upper: [0, 0, null],
        within: vi.box([0, 0, 0, 1, 0], [null, null, 0, 1, null]),
      });
      const { status, x } = vi.solveQP({ q: [1, 2, 0, 0, M], set }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, [0, 7, 0, 1, 0])).toBeLessThan(1e-8);
    },
  );

  test.each([5, 12, 20])("solves a chain of %d constraints x[k + 1] ≥ 10·x[k] without reporting unboundedness", (m) => {
    const matrix = Array.from({ length: m }, (_, k) =>
      createVector(m + 1, (j) => (j === k ? -10 : Number(j === k + 1))),
    );
    const endpointVectors = [0, m].map((endpointIndex) => createVector(m + 1, (j) => Number(j === endpointIndex)));
    const lowerBoundedChain = vi.polyhedron({ matrix, lower: 0, within: vi.box(endpointVectors[0]) });
    const upperBoundedChain = vi.polyhedron({ matrix, upper: 0, within: vi.box(0, [1, ...Array(m).fill(null)]) });
    expect(vi.solveQP({ q: endpointVectors[1], set: lowerBoundedChain }, { backend }).objective / 10 ** m).toBeCloseTo(
      1,
      9,
    );
    const { status, objective } = vi.solveQP(
      { q: endpointVectors[1].map((v) => -v), set: upperBoundedChain },
      { backend },
    );
    expect([status, objective / 10 ** m]).toEqual(["converged", expect.closeTo(-1, 9)]);
  });

  test("accuracy after an update is independent of the magnitude of the previous q", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: -12, max: 12 }), (seed, exponent) => {
      const rng = createRandom(seed);
      const instance = generatePlantedProgram(generateMonotoneMatrix(5, rng, { rank: 0 }), 6, rng, { largeSlack: 5 });
      const solver = vi.createSolver(
        { q: createVector(5, () => 10 ** exponent * rng.gaussian()), set: instance.set },
        { backend },
      );
      solver.solve();
      solver.update({ q: instance.q });
      expect(solver.solve()).toMatchObject({
        status: "converged",
        objective: expect.closeTo(dot(instance.q, instance.solution), 7),
      });
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("computes a small objective to 6 significant digits when the solution set is a ray", () => {
    const P = [
      [1, -1],
      [-1, 1],
    ];
    const { objective } = vi.solveQP({ P, q: [-1e-6, 1e-6], set: vi.box(0) }, { backend });
    expect(objective / -0.5e-12).toBeCloseTo(1, 6);
  });

  test.each([1e6, 1e9])("solves a game with payoff scale %d", (payoffScale) => {
    const payoffs = [
      [3, -1, 5],
      [-2, 4, 6],
    ].map((row) => row.map((entry) => payoffScale * entry));
    const { status, value } = vi.solveGame(payoffs, { backend });
    expect([status, value / payoffScale]).toEqual(["converged", expect.closeTo(1, 9)]);
  });

  test("status messages for an LP mention neither F nor convexity", () => {
    const set = vi.polyhedron({ matrix: [[2, 4]], upper: 40, within: vi.box(0) });
    for (const limit of [{ timeLimitMs: 1e-6 }, { maxIterations: 0 }])
      expect(vi.solveQP({ q: [-30, -50], set }, { backend, ...limit }).message).not.toMatch(/convex|\bF\b/);
  });

  test("solves a banded smoothing problem in fewer than 200 iterations", () => {
    const n = 3000;
    const A = { rows: 2 * n - 2, columns: n, rowIndex: [], columnIndex: [], values: [] };
    const addEntry = (i, j, value) => A.rowIndex.push(i) && A.columnIndex.push(j) && A.values.push(value);
    for (let j = 0; j < n; j++) addEntry(j, j, 1);
    for (let j = 0; j < n - 2; j++) for (const k of [0, 1, 2]) addEntry(n + j, j + k, k === 1 ? -200 : 100);
    const linearTrend = createVector(n, (j) => 1 + j / n);
    const b = createVector(2 * n - 2, (i) => linearTrend[i] ?? 0);
    const { status, x, iterations } = vi.leastSquares({ A, b }, { backend });
    expect([status, iterations < 200]).toEqual(["converged", true]);
    expect(computeDistance(x, linearTrend)).toBeLessThan(1e-7);
  });
});
