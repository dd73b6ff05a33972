import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, dot } from "../support/problems";
import { backends } from "../support/reference";

const createList = <T>(length: number, getEntry: (i: number) => T): T[] =>
  Array.from({ length }, (_, i) => getEntry(i));

const toSparse = (columns: number, rows: number[][][]) => ({
  rows: rows.length,
  columns,
  rowIndex: rows.flatMap((row, i) => row.map(() => i)),
  columnIndex: rows.flat().map(([j]) => j),
  values: rows.flat().map(([, value]) => value),
});

/** The Gram matrix of sparse rows, as triplets whose duplicates are summed. */
function computeGram(n: number, rows: number[][][]) {
  const entries = rows.flatMap((row) => row.flatMap(([i, a]) => row.map(([j, b]) => [i, j, a * b])));
  const [rowIndex, columnIndex, values] = [0, 1, 2].map((k) => entries.map((entry) => entry[k]));
  return { rows: n, columns: n, rowIndex, columnIndex, values };
}

/** The least quantile loss of a polynomial on 0, 1, …, which is attained by interpolating `degree + 1` of the data. */
function enumerateQuantileFits(b: number[], degree: number, quantile: number, nodes: number[] = []): number {
  if (nodes.length <= degree) {
    const first = (nodes.at(-1) ?? -1) + 1;
    const losses = createList(b.length - first, (k) =>
      enumerateQuantileFits(b, degree, quantile, [...nodes, first + k]),
    );
    return Math.min(...losses);
  }
  const interpolate = (t: number) =>
    nodes.reduce((sum, i) => sum + nodes.reduce((term, j) => (j === i ? term : (term * (t - j)) / (i - j)), b[i]), 0);
  const errors = b.map((value, t) => value - interpolate(t));
  return errors.reduce((sum, error) => sum + Math.max(quantile * error, (quantile - 1) * error), 0);
}

const createYearPowers = (count: number, degree: number) =>
  createList(count, (i) => createList(degree + 1, (j) => (1985 + i) ** j));
const createResponses = (count: number) => createList(count, (i) => 300 + 2 * i + 40 * Math.sin(i * i));

function createQuantileProgram(b: number[], degree: number, quantile: number, set?: vi.ConvexSet) {
  const matrix = createYearPowers(b.length, degree);
  const penalty = [
    vi.softBounds({ matrix, lower: b, weight: quantile }),
    vi.softBounds({ matrix, upper: b, weight: 1 - quantile }),
  ];
  return { q: createList(degree + 1, () => 0), penalty, set };
}

function createSlackProgram(b: number[], degree: number, quantile: number) {
  const [m, n] = [b.length, degree + 1];
  const rows = createYearPowers(m, degree).map((row, i) => [
    ...row.map((value, j) => [j, value]),
    [n + i, 1],
    [n + m + i, -1],
  ]);
  const q = createList(n + 2 * m, (j) => (j < n ? 0 : j < n + m ? quantile : 1 - quantile));
  const within = vi.box(createList(n + 2 * m, (j) => (j < n ? -Infinity : 0)));
  return { q, set: vi.polyhedron({ matrix: toSparse(n + 2 * m, rows), lower: b, upper: b, within }) };
}

describe.each(backends)("on the %s back end", (backend) => {
  test.each([
    ["soft rows", createQuantileProgram],
    ["slack variables", createSlackProgram],
  ])("quantile regression on raw years with %s reaches the enumerated optimum", async (_, createProgram) => {
    const property = fc.property(fc.integer({ min: 1, max: 1e6 }), fc.integer({ min: 11, max: 17 }), (seed, count) => {
      const random = createRandom(seed);
      const [degree, quantile] = [3 + (seed % 2), 0.2 + 0.6 * random.uniform()];
      const b = createList(count, (i) => 300 + 2 * i + 80 * random.uniform());
      const { status, objective } = vi.solveQP(createProgram(b, degree, quantile), { backend });
      // The rounding error of a quartic's terms may exceed the limit of the convergence test.
      expect(degree === 3 ? ["converged"] : ["converged", "stalled"]).toContain(status);
      const error = Math.abs(objective / enumerateQuantileFits(b, degree, quantile) - 1);
      expect(error).toBeLessThan(status === "converged" ? 1e-4 : 1e-2);
    });
    await fc.assert(property, { seed: 1, numRuns: 8 });
  });

  test.each([
    ["no set", 4, 25, 0.5, undefined],
    ["a ball", 3, 20, 0.2, vi.ball(1e10)],
    ["a ball", 4, 20, 0.2, vi.ball(1e13)],
    ["a box", 3, 20, 0.5, vi.box(-1e10)],
  ])("quantile regression with %s converges for degree %i on %i years", (_, degree, count, quantile, set) => {
    const b = createResponses(count);
    const { status, objective } = vi.solveQP(createQuantileProgram(b, degree, quantile, set), { backend });
    expect(status).toBe("converged");
    expect(objective / enumerateQuantileFits(b, degree, quantile)).toBeCloseTo(1, 5);
  });

  test("the common scale factor of a ball's variables does not hide violated rows", () => {
    const b = createResponses(40);
    const { status, objective } = vi.solveQP(createQuantileProgram(b, 4, 0.2, vi.ball(1e10)), { backend });
    const matrix = createList(40, (i) => createList(5, (j) => (i / 20 - 1) ** j));
    const penalty = [
      vi.softBounds({ matrix, lower: b, weight: 0.2 }),
      vi.softBounds({ matrix, upper: b, weight: 0.8 }),
    ];
    expect(status).toBe("converged");
    expect(objective / vi.solveQP({ q: [0, 0, 0, 0, 0], penalty }).objective).toBeCloseTo(1, 5);
  });

  test.each([1e-11, 1e-12, 1e-15, 1e-20])("a row bound of %d holds against a cost of its inverse", (bound) => {
    const matrix = [
      [0, 1],
      [1, 1],
    ];
    const set = vi.polyhedron({ matrix, lower: [bound, null], upper: [null, 1e4], within: vi.orthant() });
    const { status, x, objective } = vi.solveQP({ q: [-1, 1 / bound], set }, { backend });
    expect(status).toBe("converged");
    expect(Math.abs(x[1] / bound - 1)).toBeLessThan(1e-5);
    expect(objective).toBeCloseTo(-9999, 5);
  });

  test.each([1e-11, 1e-13, 1e-15, 1e-20])("a row bound of %d propagates through a big-M row", (bound) => {
    const matrix = [
      [0, 1, 0],
      [1, 1, 0],
      [0, -1 / bound, 1],
    ];
    const set = vi.polyhedron({ matrix, lower: [bound, null, 0], upper: [null, 1e4, null], within: vi.orthant() });
    const { status, x } = vi.solveQP({ q: [-1, 0, 1], set }, { backend });
    expect(status).toBe("converged");
    expect(x[2]).toBeCloseTo(1, 6);
  });

  test("a trend filter with a weight of 1e8 returns the least-squares parabola", () => {
    const n = 2000;
    const data = createList(n, (i) => Math.sin((6 * i) / n) + Math.abs((4 * i) / n - 1) + Math.sin(i * i) / 2);
    const differences = createList(n - 3, (i) => [-1, 3, -3, 1].map((value, k) => [i + k, value]));
    const penalty = vi.softBounds({ matrix: toSparse(n, differences), lower: 0, upper: 0, weight: 1e8 });
    const P = toSparse(
      n,
      createList(n, (j) => [[j, 1]]),
    );
    const { status, x } = vi.solveQP({ P, q: data.map((value) => -value), penalty }, { backend });
    // The discrete orthogonal polynomials of degrees 0 to 2.
    const times = createList(n, (i) => i - (n - 1) / 2);
    const basis = [times.map(() => 1), times, times.map((t) => t * t - (n * n - 1) / 12)];
    const coefficients = basis.map((column) => dot(column, data) / dot(column, column));
    const errors = x.map((value, i) => basis.reduce((sum, column, k) => sum - coefficients[k] * column[i], value));
    expect(status).toBe("converged");
    expect(Math.max(...errors.map(Math.abs))).toBeLessThan(1e-6);
  });

  test.each([[[-1, 1]], [[1, -2, 1]]])(
    "an ellipsoid of the differences %j does not bound their null space",
    (stencil) => {
      const [n, random] = [600, createRandom(5)];
      const rows = createList(n + 1 - stencil.length, (i) => {
        const weight = 0.1 + random.uniform();
        return stencil.map((value, k) => [i + k, weight * value]);
      });
      const set = vi.ellipsoid({ matrix: computeGram(n, rows), radius: 1 });
      const unbounded = vi.solveQP({ q: createList(n, () => 1), set }, { backend, maxIterations: 200 });
      expect(unbounded.status).not.toBe("converged");
      const program = {
        P: toSparse(
          n,
          createList(n, (j) => [[j, 1]]),
        ),
        q: createList(n, (j) => 10 * Math.sin(j) - 100),
      };
      const { status, objective } = vi.solveQP({ ...program, set }, { backend });
      const preimage = vi.preimage({ matrix: toSparse(n, rows), set: vi.ball(1) });
      expect(status).toBe("converged");
      expect(objective / vi.solveQP({ ...program, set: preimage }).objective).toBeCloseTo(1, 8);
    },
  );

  test("a tanh step between two samples is no stationary point", () => {
    const samples = createList(25, (t) => [t, 1.2 / (1 + Math.exp(-0.8 * (t - 12))) + 0.05 * Math.sin(7 * t)]);
    const operator = ([height, offset, rate]: Float64Array) => {
      const gradient = [0, 0, 0];
      for (const [t, y] of samples) {
        const s = Math.tanh(rate * (t - offset));
        const derivatives = [1 + s, -height * (1 - s * s) * rate, height * (1 - s * s) * (t - offset)];
        for (const [j, derivative] of derivatives.entries()) gradient[j] += derivative * (height * (1 + s) - y);
      }
      return gradient;
    };
    const height = samples.slice(13).reduce((sum, [, y]) => sum + y, 0) / 24;
    const { status } = vi.solve({ operator }, { start: [height, 12.5, 38.96], maxIterations: 0, backend });
    expect(status).not.toBe("converged");
  });
});
