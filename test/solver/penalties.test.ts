import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createSparseMatrix } from "../support/applications";
import { createRandom, createVector, dot, generateWithSpectrum, multiplyDense } from "../support/problems";
import { computeObjective, generateMonotoneMatrix, generatePlantedProgram, sampleInteger } from "../support/programs";
import {
  backends,
  computeDistance,
  createAffineCallback,
  plantSolution,
  setNames,
  toSparseMatrix,
} from "../support/reference";

/**
 * Generates soft bounds on `rows` that are inactive, active or violated at x. Subtracts a subgradient of the penalty
 * from q in place, so that x remains a solution.
 */
function plantSoftBounds(rows, x, q, rng, weightScale = 1) {
  const [lower, upper, weight] = [[], [], []];
  let cost = 0;
  for (const row of rows) {
    const [penaltyWeight, positionCode, width] = [
      weightScale * (1 + Math.abs(sampleInteger(rng, 2))),
      sampleInteger(rng, 2),
      Math.abs(sampleInteger(rng, 1)),
    ];
    const [value, side] = [dot(row, x), Math.sign(positionCode)];
    const gap = Math.abs(positionCode) === 2 ? 1 : positionCode === 0 ? -width / 2 : 0;
    const nearestBound = value - (side || 1) * gap;
    lower.push(side < 0 ? nearestBound : nearestBound - width);
    upper.push(side < 0 ? nearestBound + width : nearestBound);
    weight.push(penaltyWeight);
    cost += penaltyWeight * Math.max(0, gap);
    for (const j of q.keys()) q[j] -= side * penaltyWeight * (gap > 0 ? 1 : 0.5) * row[j];
  }
  return { lower, upper, weight, cost };
}

const createIdentityRows = (n) => Array.from({ length: n }, (_, i) => createVector(n, (j) => Number(i === j)));
const generateRows = (m, n, rng) => Array.from({ length: m }, () => createVector(n, () => sampleInteger(rng, 2)));

describe.each(backends)("on %s", (backend) => {
  test("solves penalised problems on every set and operator kind, with a valid errorBound at each iteration", async () => {
    const caseArbitraries = [
      fc.nat(),
      fc.integer({ min: 2, max: 12 }),
      fc.nat(9),
      fc.constantFrom(...setNames),
    ] as const;
    const property = fc.property(
      ...caseArbitraries,
      fc.boolean(),
      fc.boolean(),
      (seed, n, m, name, hasVariablePenalty, isCallback) => {
        const rng = createRandom(seed);
        const A = generateWithSpectrum(n, rng, (i) => 0.5 + i, seed % 2);
        const { q, set, solution } = plantSolution(A, name, rng);
        const penalty = [...(m ? [generateRows(m, n, rng)] : []), ...(hasVariablePenalty ? [undefined] : [])].map(
          (matrix) => {
            const { cost, ...bounds } = plantSoftBounds(matrix ?? createIdentityRows(n), solution, q, rng);
            return vi.softBounds({ matrix, ...bounds });
          },
        );
        const operator = isCallback ? createAffineCallback(A, q) : vi.affine(A, q);
        const problem = { operator, set, penalty, dimension: n, modulus: 0.49 };
        const onIteration = ({ x, errorBound }) =>
          expect(computeDistance(x, solution)).toBeLessThan(errorBound + 1e-12);
        const { status, x } = vi.solve(problem, { backend, onIteration });
        expect(status).toBe("converged");
        expect(computeDistance(x, solution)).toBeLessThan(1e-7);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test("returns the optimal objective with hard and soft constraints, for any rank and weight scale", async () => {
    const weightScales = fc.constantFrom(2 ** -14, 1, 2 ** 20);
    const property = fc.property(
      fc.nat(),
      fc.nat(8),
      fc.integer({ min: 1, max: 30 }),
      weightScales,
      (seed, rank, m, weightScale) => {
        const rng = createRandom(seed);
        const instance = generatePlantedProgram(generateMonotoneMatrix(6, rng, { rank }), 4, rng);
        const matrix = generateRows(m, 6, rng);
        const { cost, ...bounds } = plantSoftBounds(matrix, instance.solution, instance.q, rng, weightScale);
        const program = {
          P: instance.A,
          q: instance.q,
          set: instance.set,
          penalty: vi.softBounds({ matrix, ...bounds }),
        };
        const { status, objective, multipliers } = vi.solveQP(structuredClone(program), { backend });
        expect([status, multipliers.length]).toEqual(["converged", 4]);
        expect(Math.abs(objective - computeObjective(instance, instance.solution) - cost)).toBeLessThan(
          1e-7 * Math.max(1, weightScale),
        );
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test.each(["slacks", "ℓ₁-penalised slacks", "soft bounds"])(
    "%s with large weights do not change the optimum when the penalty is exact",
    async (formulation) => {
      const property = fc.property(
        fc.nat(),
        fc.nat(3),
        fc.integer({ min: 5, max: 12 }),
        (seed, rank, weightExponent) => {
          const rng = createRandom(seed);
          const instance = generatePlantedProgram(generateMonotoneMatrix(6, rng, { rank }), 4, rng);
          const { A, q, constraints, variableLower, variableUpper } = instance;
          const weight = 10 ** weightExponent;
          // Each constraint gets two non-negative slacks, or one free slack with an ℓ₁ penalty.
          const signs = { slacks: [1, -1], "ℓ₁-penalised slacks": [1] }[formulation] ?? [];
          const slacks = constraints.matrix.flatMap((_, i) => signs.map((sign) => [i, sign]));
          const padForSlacks = (list, value) => [...list, ...slacks.map(() => value)];
          const zeros = q.map(() => 0);
          const matrix = constraints.matrix.map((row, k) => [
            ...row,
            ...slacks.map(([i, sign]) => (i === k ? sign : 0)),
          ]);
          const within = vi.box(
            padForSlacks(variableLower, formulation === "slacks" ? 0 : -Infinity),
            padForSlacks(variableUpper, Infinity),
          );
          const { status, x } = vi.solveQP(
            {
              P: padForSlacks(A, zeros).map((row) => padForSlacks(row, 0)),
              q: padForSlacks(q, formulation === "slacks" ? weight : 0),
              set: vi.polyhedron({ ...constraints, matrix, within: slacks.length > 0 ? within : undefined }),
              penalty: {
                "ℓ₁-penalised slacks": vi.l1Penalty(padForSlacks(zeros, weight)),
                "soft bounds": vi.softBounds({ lower: variableLower, upper: variableUpper, weight }),
              }[formulation],
            },
            { backend },
          );
          expect(status).toBe("converged");
          expect(computeObjective(instance, x.subarray(0, 6))).toBeCloseTo(
            computeObjective(instance, instance.solution),
            5,
          );
        },
      );
      await fc.assert(property, { seed: 1, numRuns: 300 });
    },
  );

  test.each(["auto", "extragradient", { name: "constant", stepsize: 0.5 }])(
    "method %j converges exactly to a breakpoint",
    (method) => {
      const center = [0.1, 1 / 3, 0];
      const problem = { operator: vi.affine(createIdentityRows(3), [-3, -0.5, 2]), penalty: vi.l1Penalty(1, center) };
      const { status, x } = vi.solve({ ...problem, set: vi.box(-5, 1.5) }, { backend, method } as vi.Options);
      expect([status, ...x]).toEqual(["converged", 1.5, 1 / 3, expect.closeTo(-1, 9)]);
      expect(computeDistance(vi.naturalMap(problem, [2, 1 / 3, -1]), [0, 0, 0])).toBeLessThan(1e-15);
      expect(vi.naturalMap(problem, [3, 1 / 3, -1])[0]).toBeCloseTo(1, 14);
    },
  );

  test.each([
    [300, 220, false],
    [811, 803, false],
    [60, 900, false],
    [130, 1100, false],
    [40, 12, false],
    [80, 250, true],
  ])(
    "a lasso path on %d × %d correlated data satisfies the KKT conditions with exact zeros",
    (rows, columns, isSparse) => {
      const rng = createRandom(rows);
      const commonFactor = createVector(rows, rng.gaussian);
      const sampleEntry = (i) => (isSparse && rng.uniform() < 0.9 ? 0 : rng.gaussian() + commonFactor[i]);
      const data = createVector(rows * columns, (k) => sampleEntry(Math.floor(k / columns)));
      const transposed = createVector(rows * columns, (k) => data[(k % rows) * columns + Math.floor(k / rows)]);
      const b = createVector(rows, (i) => 3 * data[i * columns] - data[i * columns + 7] + rng.gaussian());
      const solver = vi.createSolver(
        { A: isSparse ? toSparseMatrix(data, columns) : { rows, columns, data }, b },
        { backend },
      );
      for (const weight of [100, 30, 10, 3]) {
        solver.update({ penalty: vi.l1Penalty(weight) });
        const { status, x } = solver.solve();
        const residual = multiplyDense(data, x).map((value, i) => b[i] - value);
        const kktViolations = multiplyDense(transposed, residual).map((correlation, j) =>
          x[j] === 0 ? Math.abs(correlation) - weight : Math.abs(correlation - weight * Math.sign(x[j])),
        );
        expect([status, Math.max(...kktViolations) < 1e-7]).toEqual(["converged", true]);
      }
    },
  );

  test("a lasso with a partially formed AᵀA accepts a zero column and rejects a column that overflows", () => {
    const [rows, columns] = [830, 801];
    const data = createVector(rows * columns, (k) => (k % (columns + 1) === 0 && k > 0 && k < columns ** 2 ? 2 : 0));
    const problem = { A: { rows, columns, data }, b: createVector(rows, (i) => i % 3), penalty: vi.l1Penalty(3) };
    const { status, x } = vi.leastSquares(problem, { backend });
    const expected = createVector(columns, (j) => (j % 3 === 2 ? 0.25 : 0));
    expect([status, computeDistance(x, expected)]).toEqual(["converged", expect.closeTo(0, 12)]);
    data[5] = 1e200;
    expect(() => vi.leastSquares(problem, { backend })).toThrow(/A has entries so large/);
  });

  test.each([5, 0])(
    "a solver copies A and re-solves after updates of b, the bounds and an initial weight of %d",
    (initialWeight) => {
      const [rows, columns, rng] = [850, 800, createRandom(1)];
      const data = createVector(rows * columns, (k) => (k % columns === Math.floor(k / columns) ? 2 : 0));
      const solver = vi.createSolver({ A: { rows, columns, data }, b: createVector(rows, rng.gaussian) }, { backend });
      data.fill(Number.NaN);
      for (const [weight, lower] of [
        [initialWeight, -Infinity],
        [4, 0],
        [0, 0],
      ]) {
        const b = createVector(rows, rng.gaussian);
        solver.update({ b, penalty: vi.l1Penalty(weight), set: vi.box(lower, Infinity) });
        const { status, x } = solver.solve();
        const computeSoftThreshold = (j) =>
          Math.max(lower, (Math.sign(b[j]) * Math.max(0, 2 * Math.abs(b[j]) - weight)) / 4);
        expect([status, computeDistance(x, createVector(columns, computeSoftThreshold))]).toEqual([
          "converged",
          expect.closeTo(0, 10),
        ]);
      }
    },
  );

  test("total variation denoising shifts each segment of a step signal by weight / segment length", () => {
    const n = 400;
    const differenceMatrix = createVector(n * (n - 1), (k) => Number(k % (n + 1) === 1) - Number(k % (n + 1) === 0));
    const P = toSparseMatrix(createVector(n * n, (k) => Number(k % (n + 1) === 0)));
    const penalty = vi.softBounds({ matrix: toSparseMatrix(differenceMatrix, n), lower: 0, upper: 0, weight: 10 });
    const { x } = vi.solveQP({ P, q: createVector(n, (i) => -Number(i >= 100)), penalty }, { backend });
    const expected = createVector(n, (i) => (i < 100 ? 10 / 100 : 1 - 10 / 300));
    expect(computeDistance(x, expected)).toBeLessThan(1e-8);
  });

  test("solves scaled hard and soft difference constraints on a grid with fixed variables", () =>
    fc.assert(
      fc.property(fc.nat(), fc.boolean(), (seed, hasRepeatedColumn) => {
        const [gridSize, n, rng] = [20, 400, createRandom(seed)];
        const x = createVector(n, () => sampleInteger(rng, 2));
        const q = x.map((entry) => -entry);
        const pairs = [...x.keys()].flatMap((j) => [1, gridSize].map((step) => [j, (j + step) % n]));
        if (hasRepeatedColumn) pairs[0][1] = 0;
        const entries = pairs.map((pair) => pair.map((j) => [j, rng.uniform(0.5, 2) * (sampleInteger(rng, 1) || 1)]));
        const dense = entries.map((row) =>
          createVector(n, (j) => row.reduce((sum, [k, v]) => sum + (k === j ? v : 0), 0)),
        );
        const { lower, upper, weight } = plantSoftBounds(dense, x, q, rng);
        const createBounds = (sign) => x.map((entry, j) => (j % 9 ? sign * Infinity : entry));
        const set = vi.polyhedron({
          matrix: createSparseMatrix(50, n, (i) => entries[16 * i + 1]),
          upper: createVector(50, (i) => dot(dense[16 * i + 1], x) + (i % 2)),
          within: vi.box(seed % 2 ? createBounds(-1) : -9, seed % 2 ? createBounds(1) : 9),
        });
        const penalty = vi.softBounds({
          matrix: createSparseMatrix(2 * n, n, (i) => entries[i]),
          lower,
          upper,
          weight,
        });
        const result = vi.solveQP({ P: createSparseMatrix(n, n, (i) => [[i, 1]]), q, set, penalty }, { backend });
        expect([result.status, computeDistance(result.x, x)]).toEqual(["converged", expect.closeTo(0, 8)]);
      }),
      { numRuns: 8, seed: 1 },
    ));

  test.each([1, 2, 3])(
    "converges in fewer than 20 iterations on dependent constraints with weights from 1e-3 to 1e3, seed %d",
    (seed) => {
      const [n, rng] = [200, createRandom(seed)];
      const x = createVector(n, rng.gaussian);
      const q = x.map((entry) => -entry);
      const sampleColumn = () => Math.floor(rng.uniform(0, n));
      const rows = Array.from({ length: 3 * n }, (_, i) =>
        [i % n, sampleColumn(), sampleColumn()].map((j) => [j, rng.gaussian()]),
      );
      const weight = rows.map(() => 10 ** rng.uniform(-3, 3));
      const isViolated = (i) => i % 3 === 0;
      const upper = rows.map((row, i) => row.reduce((sum, [j, entry]) => sum + entry * x[j], -Number(isViolated(i))));
      const multipliers = weight.map((penaltyWeight, i) =>
        isViolated(i) ? penaltyWeight : rng.uniform(0, Math.min(1, penaltyWeight)),
      );
      for (const [i, row] of rows.entries()) for (const [j, entry] of row) q[j] -= multipliers[i] * entry;
      const penalty = vi.softBounds({ matrix: createSparseMatrix(3 * n, n, (i) => rows[i]), upper, weight });
      const result = vi.solveQP({ P: createSparseMatrix(n, n, (i) => [[i, 1]]), q, penalty }, { backend });
      expect([result.status, computeDistance(result.x, x)]).toEqual(["converged", expect.closeTo(0, 8)]);
      expect(result.iterations).toBeLessThan(20);
    },
  );

  test("a least-absolute-deviations fit of a constant returns the median", () => {
    const b = createVector(2001, createRandom(1).gaussian);
    const penalty = vi.softBounds({ matrix: Array.from(b, () => [1]), lower: b, upper: b, weight: 1 });
    expect(vi.solveQP({ q: [0], penalty }, { backend }).x[0]).toBeCloseTo(b.toSorted()[1000], 10);
  });

  test("a penalised LP is bounded only if the weight is at least the largest cost magnitude", () => {
    for (const matrix of [undefined, createIdentityRows(2)]) {
      const solveWithWeight = (weight) =>
        vi.solveQP(
          { q: [1, -2], penalty: vi.softBounds({ matrix, lower: [3, 4], upper: [3, 4], weight }) },
          { backend },
        );
      expect(solveWithWeight(2.001).objective).toBeCloseTo(-5, 9);
      expect([1.999, 0].map((weight) => solveWithWeight(weight).certificate?.kind)).toEqual(["unbounded", "unbounded"]);
    }
  });
});

test.each([
  [() => vi.l1Penalty(-1), /weight/],
  [() => vi.l1Penalty([1, Number.NaN]), /weight\[1\]/],
  [() => vi.l1Penalty([1, 2, 3]), /weight has 3/],
  [() => vi.softBounds({ matrix: [[1, 1]], upper: 0, weight: [1, 2] }), /weight has 2/],
  [() => vi.box(0), /penalty/],
])("rejects an invalid penalty and names the argument: %s", (createPenalty, message) =>
  expect(() => vi.solveQP({ q: [1, 1], penalty: createPenalty() as vi.Penalty })).toThrow(message),
);
