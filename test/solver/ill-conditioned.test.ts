import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot } from "../support/problems";
import { backends, computeDistance } from "../support/reference";

const createList = <T>(length: number, getEntry: (i: number) => T): T[] =>
  Array.from({ length }, (_, i) => getEntry(i));

/** The matrix with `columns` columns whose row i holds `stencil` from column i on. */
function createBandMatrix(columns: number, stencil: number[]) {
  const rows = columns - stencil.length + 1;
  return {
    rows,
    columns,
    rowStart: createList(rows + 1, (i) => i * stencil.length),
    columnIndex: createList(rows, (i) => stencil.map((_, k) => i + k)).flat(),
    values: createList(rows, () => stencil).flat(),
  };
}

/**
 * A trend filter with a planted solution. The multipliers y follow a sine wave that reaches ±weight at two knots, x is
 * a spline whose differences are non-zero only there, and the data are x + Dᵀy.
 */
function plantTrendFilter(n: number, stencil: number[], weight: number) {
  const order = stencil.length - 1;
  const quarter = (n - order) >> 2;
  const multipliers = createVector(4 * quarter, (i) => weight * Math.sin((Math.PI * i) / (2 * quarter)) ** 5);
  const expected = new Float64Array(n);
  [expected[quarter + order], expected[3 * quarter + order]] = [(4 / n) ** (order - 1), -((4 / n) ** (order - 1))];
  for (let pass = 0; pass < order; pass++) for (let i = 1; i < n; i++) expected[i] += expected[i - 1];
  const q = expected.map((entry) => -entry);
  for (const [i, multiplier] of multipliers.entries())
    for (const [k, coefficient] of stencil.entries()) q[i + k] -= coefficient * multiplier;
  const penalty = vi.softBounds({ matrix: createBandMatrix(n, stencil), lower: 0, upper: 0, weight });
  return { program: { P: createBandMatrix(n, [1]), q, penalty }, expected };
}

/** The least quantile loss of a polynomial, by enumerating those that interpolate degree + 1 of the points (i, b[i]). */
function computeMinQuantileLoss(b: number[], degree: number, quantile: number, nodes: number[] = []): number {
  if (nodes.length <= degree) {
    let minLoss = Infinity;
    for (let next = (nodes.at(-1) ?? -1) + 1; next < b.length; next++)
      minLoss = Math.min(minLoss, computeMinQuantileLoss(b, degree, quantile, [...nodes, next]));
    return minLoss;
  }
  const interpolate = (i: number): number =>
    nodes.reduce((sum, j) => sum + nodes.reduce((term, k) => (k === j ? term : (term * (i - k)) / (j - k)), b[j]), 0);
  return computeQuantileLoss(b, interpolate, quantile);
}

const computeQuantileLoss = (b: number[], predict: (i: number) => number, quantile: number): number =>
  b.reduce(
    (sum, value, i) => sum + Math.max(quantile * (value - predict(i)), (quantile - 1) * (value - predict(i))),
    0,
  );

describe.each(backends)("on %s", (backend) => {
  test.each([
    [6000, [1, -2, 1], 1e5],
    [2000, [-1, 3, -3, 1], 1e6],
    [500, [1, -4, 6, -4, 1], 1e5],
  ])("solves a trend filter on %i points with stencil %j and weight %d", (n, stencil, weight) => {
    const { program, expected } = plantTrendFilter(n, stencil, weight);
    const { status, x } = vi.solveQP(program, { backend });
    expect(status).toBe("converged");
    expect(computeDistance(x, expected) / Math.sqrt(n)).toBeLessThan(1e-5);
  });

  test("solves quantile regressions on powers of the year", async () => {
    const caseArbitraries = [
      fc.nat(),
      fc.integer({ min: 15, max: 24 }),
      fc.integer({ min: 2, max: 3 }),
      fc.constantFrom(0.1, 0.3, 0.5, 0.9),
    ] as const;
    const property = fc.property(...caseArbitraries, (seed, rowCount, degree, quantile) => {
      const rng = createRandom(seed);
      const matrix = createList(rowCount, (i) => createList(degree + 1, (j) => (1990 + i) ** j));
      const b = createList(rowCount, (i) => 100 + 3 * i + 20 * rng.gaussian());
      const penalty = [
        vi.softBounds({ matrix, lower: b, weight: quantile }),
        vi.softBounds({ matrix, upper: b, weight: 1 - quantile }),
      ];
      const { status, x } = vi.solveQP({ q: new Float64Array(degree + 1), penalty }, { backend });
      expect(status).toBe("converged");
      const loss = computeQuantileLoss(b, (i) => dot(matrix[i], x), quantile);
      expect(loss / computeMinQuantileLoss(b, degree, quantile)).toBeCloseTo(1, 5);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  test("solves programs on a preimage of a half-space and a ball, from wrong startMultipliers", async () => {
    const property = fc.property(fc.nat(), fc.integer({ min: 1, max: 5 }), (seed, rowCount) => {
      const [rng, n] = [createRandom(seed), 30];
      const expected = createVector(n, (j) => (j % 3 ? rng.gaussian() : 0));
      const matrix = createList(rowCount, () => createVector(n, rng.gaussian));
      const normal = createVector(rowCount, rng.gaussian);
      const row = createVector(n, (j) => matrix.reduce((sum, entries, i) => sum + normal[i] * entries[j], 0));
      // Both constraints are active with multiplier 1, and sign(x) is a subgradient of the penalty.
      const q = expected.map((entry, j) => -(row[j] + entry + Math.sign(entry)));
      const set = vi.intersection([
        vi.preimage({ matrix, set: vi.halfspace(normal, dot(row, expected)) }),
        vi.ball(Math.hypot(...expected)),
      ]);
      const startMultipliers = createVector(rowCount, () => 1e5 * rng.gaussian());
      const start = createVector(n, rng.gaussian);
      const { status, x } = vi.solveQP({ q, set, penalty: vi.l1Penalty(1) }, { backend, start, startMultipliers });
      expect(status).toBe("converged");
      expect(computeDistance(x, expected)).toBeLessThan(1e-6);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });
});

test("a callback's linearisation keeps a half-space or a large simplex among linear constraints", () => {
  const n = 200;
  const target = createVector(n, (j) => (j + 1) / ((n * (n + 1)) / 2));
  const curvatures = createVector(n, (j) => 10 ** ((6 * j) / n));
  const computeDeviation = (x: ArrayLike<number>, j: number): number => x[j] - target[j];
  // F is a strongly monotone map that vanishes at `target`, minus a normal of both sets there.
  const operator = (x: ArrayLike<number>): Float64Array =>
    createVector(n, (j) => curvatures[j] * Math.sinh(computeDeviation(x, j)) - 1);
  for (const within of [vi.simplex(), vi.halfspace(new Float64Array(n).fill(1), 1)]) {
    const set = vi.polyhedron({ matrix: [createVector(n, (j) => j % 2)], upper: 5, within });
    const { status, x } = vi.solve({ operator, set });
    expect(status).toBe("converged");
    expect(computeDistance(x, target)).toBeLessThan(1e-7);
  }
});
