import * as fc from "fast-check";
import { matrix, sparse } from "mathjs";
import { Matrix } from "ml-matrix";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector } from "../support/problems";
import { backends, computeDistance, toSparseMatrix } from "../support/reference";

const { affine, l1Penalty, projection, solve, solveQP } = vi;
const I = [1, 0, 0, 1];

function expectSolution({ status, x }, expected) {
  expect(status).toBe("converged");
  expect(computeDistance(x, expected)).toBeLessThan(1e-7);
}

describe.each(backends)("on %s", (backend) => {
  test.each([
    ["an ml-matrix column", Matrix.columnVector],
    ["an ml-matrix row", Matrix.rowVector],
    ["a mathjs vector", matrix],
    ["a sparse mathjs vector", sparse],
    ["an array of rows", (entries) => entries.map((entry) => [entry])],
    ["an iterator", (entries) => entries.values()],
    ["a shaped array", (data) => ({ rows: 2, columns: 1, data })],
  ])("an operator and a projection may return %s", (_, toVector) => {
    const set = projection((z) => toVector(Array.from(z, (entry) => Math.min(entry, 1))));
    expectSolution(solve({ operator: ([a, b]) => toVector([a - 3, b + 2]), set, dimension: 2 }, { backend }), [1, -2]);
  });

  test("a callback may fill an out that has a default value, and a projection may overwrite z", () => {
    const operator = (x, out = new Float64Array(2)) => out.set([x[0] - 3, x[1] + 2]);
    const set = projection((z, out) => {
      out.set(z.map((entry) => Math.min(entry, 1)));
      z.fill(0);
    });
    expectSolution(solve({ operator, set }, { backend, start: [0, 0] }), [1, -2]);
  });

  test("many penalties on each variable give the weighted median", async () => {
    await fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 1, max: 3 }), fc.integer({ min: 1, max: 1500 }), (seed, n, count) => {
        const rng = createRandom(seed);
        const terms = Array.from({ length: count }, () => ({
          weight: Math.exp(rng.gaussian()),
          center: createVector(n, () => Math.round(100 * rng.gaussian())),
        }));
        const halfWeight = terms.reduce((sum, { weight }) => sum + weight, 0) / 2;
        const medians = createVector(n, (j) => {
          let sum = 0;
          const sorted = terms.toSorted((a, b) => a.center[j] - b.center[j]);
          return sorted.find(({ weight }) => {
            sum += weight;
            return sum > halfWeight;
          }).center[j];
        });
        const penalty = terms.map(({ weight, center }) => l1Penalty(weight, center));
        expectSolution(solveQP({ q: new Float64Array(n), penalty }, { backend }), medians);
      }),
      { seed: 1, numRuns: 12 },
    );
  });

  test.each([1, 2, 5, 12, 1e9])("a polynomial kernel of degree %i has the right entries", (degree) => {
    const base = 1 + 1 / degree;
    const P = vi.kernelMatrix({ points: [[1]], kernel: "polynomial", gamma: base, degree });
    expect(solveQP({ P, q: [-1] }, { backend }).x[0] * base ** degree).toBeCloseTo(1, 6);
  });

  test("the time limit interrupts the first product of a large kernel matrix", () => {
    const n = 100_000;
    const points = { rows: n, columns: 1, data: createVector(n, Math.sin) };
    const result = solveQP(
      { P: vi.kernelMatrix({ points, gamma: 1 }), set: vi.box(1, 2) },
      { backend, timeLimitMs: 0 },
    );
    expect(result).toMatchObject({ status: "time-limit", evaluations: 0, residual: Infinity, objective: Number.NaN });
    expect(result.x.every((entry) => entry === 1)).toBe(true);
  });
});

test.each([[[2, 1, 0, 2]], [[2, 0, 1, 2]], [toSparseMatrix(Float64Array.of(2, 1, 0, 2))]])(
  "a symmetric matrix given as one triangle throws, case %#",
  (triangle) => {
    const structured = vi.lowRank({ factor: I, core: triangle });
    for (const P of [triangle, structured])
      for (const invokeApi of [
        () => solveQP({ P }),
        () => vi.createSolver({ P }),
        () => vi.createSolver({ P: I }).update({ P }),
        () => vi.ellipsoid({ matrix: P, radius: 1 }),
      ])
        expect(invokeApi).toThrow(/triangle.*mirror/);
    expect(solve({ operator: affine(structured, [1, 1]) }).status).toBe("converged");
  },
);

test("a diagonal P with rounding error on one side is not a triangle", () => {
  expectSolution(solveQP({ P: [2, 1e-17, 0, 2], q: [-2, -4] }), [1, 2]);
});

const solveOperator = (operator) => () => solve({ operator }, { start: [3, 4] });
const solveProjection = (callback) => () => solve({ operator: affine(I, [-3, 2]), set: projection(callback) });
const clampInPlace = (z) => z.set(z.map((entry) => Math.min(entry, 1)));
const tallMatrix = { rows: 2 ** 23, columns: 1, columnStart: [0, 1], rowIndex: [0], values: [1] };

test.each([
  [solveOperator((x) => void x.fill(1)), "the operator returned undefined"],
  [solveOperator((x) => x[0] ** 2), "the operator returned 9"],
  [solveOperator(([a, b]) => ({ a, b })), "the operator returned an object"],
  [solveOperator((_x) => Matrix.eye(2)), "must be one row or one column"],
  [solveProjection(clampInPlace), "the projection returned undefined"],
  [solveProjection((z, _out) => clampInPlace(z)), "modified z in place"],
  [() => affine(I, [0, 0], () => {}), "use semilinear"],
  [() => solve({ operator: vi.polyhedron({ matrix: I }) }), "must be affine(A, q)"],
  [() => vi.kernelMatrix({ points: [[1]], kernel: "polynomial", gamma: 1, degree: 2 ** 31 }), "degree is 2147483648"],
  [() => solveQP({ q: [1], set: vi.preimage({ matrix: tallMatrix, set: vi.ball(1) }) }), "too many rows"],
])("rejects an unusable result or argument, case %#", (invokeApi, expectedMessage) => {
  expect(invokeApi).toThrow(expectedMessage);
});
