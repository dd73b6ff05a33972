// The statuses "converged" and "infeasible" must be correct for any bounds, scaling and starting point.
import * as fc from "fast-check";
import { affine, box, cone, halfspace, nnls, orthant, polyhedron, semilinear, simplex, solve, solveQP } from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot } from "../support/problems";
import {
  computeMaxViolation,
  computeObjective,
  generateMonotoneMatrix,
  generatePlantedProgram,
  sampleInteger,
} from "../support/programs";
import { backends, computeDistance } from "../support/reference";

const numRuns = Number(import.meta.env.VITE_RUNS ?? 150);
const checkRandomCases = (checkCase) =>
  fc.assert(
    fc.property(fc.nat(), fc.integer({ min: 1, max: 9 }), (seed, n) => void checkCase(createRandom(seed), n)),
    { seed: 1, numRuns },
  );

describe.each(backends)("on %s", (backend) => {
  const solveLinearProgram = (q, set) => solveQP({ P: new Float64Array(q.length ** 2), q, set }, { backend });
  const expectConvergedTo = ({ status, x }, expected, scaleFactor = 1) => {
    expect(status).toBe("converged");
    expect(computeDistance(x, expected) / scaleFactor).toBeLessThan(1e-8);
  };

  test.each([1e9, 1e15, 1e19])("an inactive bound of %d does not affect the solution", (largeBound) => {
    expectConvergedTo(
      solveLinearProgram(
        [-1, -2],
        polyhedron({ matrix: [[1, 1]], lower: -largeBound, upper: 4, within: box(0, [largeBound, 3]) }),
      ),
      [1, 3],
    );
  });

  test("treats a zero constraint row with an upper bound of −1e-17 as feasible", () => {
    const set = polyhedron({ matrix: [[0], [1]], upper: [-1e-17, 5] });
    expectConvergedTo(solveQP({ P: [[1]], q: [-2], set }, { backend }), [2]);
  });

  test("solves an LP that is bounded by a half-space", () => {
    const { status, objective } = solveLinearProgram([-1e3, -1e3, -1e3], halfspace([1, 1, 1], 1e4));
    expect(status).toBe("converged");
    expect(objective / 1e7).toBeCloseTo(-1, 9);
  });

  test("reaches the planted objective with bounds of magnitude 1e15 and 1e-17", () =>
    checkRandomCases((rng, n) => {
      const A = generateMonotoneMatrix(n, rng, { rank: sampleInteger(rng, 1) + 1 });
      const instance = generatePlantedProgram(A, n + 2, rng, { largeSlack: 1e15, noise: 1e-17 });
      const { status, x } = solveQP({ P: A, q: instance.q, set: instance.set }, { backend });
      expect(status).toBe("converged");
      expect(computeMaxViolation(instance, x)).toBeLessThan(1e-7);
      expect(computeObjective(instance, x)).toBeCloseTo(computeObjective(instance, instance.solution), 6);
    }));

  test("a callback problem on a polyhedron converges to the planted solution", () =>
    checkRandomCases((rng, n) => {
      const { A, q, set, solution } = generatePlantedProgram(
        generateMonotoneMatrix(n, rng, { skew: true, ridge: 1 }),
        n,
        rng,
      );
      const evaluateOperator = (x) => A.map((row, i) => dot(row, x) + q[i] + Math.tanh(x[i] - solution[i]));
      const { status, x } = solve({ operator: evaluateOperator, set }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, solution)).toBeLessThan(1e-6);
    }));

  test.each([
    [1e5, 1e5],
    [1e6, 1e-8],
    [1e-12, 1],
  ])("solves a callback problem on a polyhedron with x scaled by %d and F by %d", (xScale, operatorScale) => {
    const evaluateOperator = ([a, b]) => [operatorScale * (a / xScale - 3), operatorScale * (b / xScale - 1)];
    const solveWithConstraints = (constraints) =>
      solve({ operator: evaluateOperator, set: polyhedron(constraints) }, { backend });
    expectConvergedTo(solveWithConstraints({ matrix: [[1, 1]], upper: 2 * xScale }), [2 * xScale, 0], xScale);
    expectConvergedTo(
      solveWithConstraints({ matrix: [[1, 3]], lower: xScale, upper: 100 * xScale }),
      [3 * xScale, xScale],
      xScale,
    );
  });

  test("returns a valid Farkas certificate for an empty polyhedron", () =>
    checkRandomCases((rng, n) => {
      const { A, q, constraints } = generatePlantedProgram(generateMonotoneMatrix(n, rng, { rank: 1 }), n, rng);
      const [a, b] = [0, 1].map(() => Array.from(createVector(n, () => sampleInteger(rng, 3))));
      const matrix = [...constraints.matrix, a, b, a.map((entry, j) => entry + b[j])];
      const [lower, upper] = [
        [...constraints.lower, -Infinity, -Infinity, 2.0625],
        [...constraints.upper, 1, 1, Infinity],
      ];
      const { certificate } = solve({ operator: affine(A, q), set: polyhedron({ matrix, lower, upper }) }, { backend });
      expect(certificate?.kind).toBe("empty");
      const { ray } = certificate;
      const bound = ray.reduce((sum, y, k) => sum + (y && y * (y > 0 ? upper[k] : lower[k])), 0);
      expect(bound).toBeLessThan(0);
      for (let j = 0; j < n; j++)
        expect(Math.abs(matrix.reduce((sum, row, k) => sum + ray[k] * row[j], 0) / bound)).toBeLessThan(1e-6);
    }));

  test("does not report infeasibility for a callback with opposing homogeneous constraints, at any scale", () =>
    checkRandomCases((rng, n) => {
      const [xScale, operatorScale] = [2 ** sampleInteger(rng, 31), 2 ** sampleInteger(rng, 23)];
      const solution = createVector(n + 1, (j) => (j ? sampleInteger(rng, 3) : 1));
      const row = Array.from(createVector(n + 1, (j) => (j ? sampleInteger(rng, 3) : 0)));
      row[0] = -dot(row, solution);
      const matrix = [row, row.map((entry) => -2 * entry), row.map((_, j) => Number(j === 0))];
      const set = polyhedron({ matrix, lower: [0, 0, xScale] });
      const evaluateOperator = (x) => x.map((entry, j) => operatorScale * Math.tanh(entry / xScale - solution[j]));
      expect(solve({ operator: evaluateOperator, set }, { backend, maxIterations: 300 }).status).not.toBe("infeasible");
    }));

  test("does not report unboundedness when two nearly parallel constraints bound the objective", () => {
    const perturbation = 2 ** -27;
    for (let seed = 1; seed <= 24; seed++) {
      const rng = createRandom(seed);
      const [a, e, c] = [0, 1, 2].map(() => createVector(3 + (seed % 4), () => Math.round(rng.uniform(-3.5, 3.5))));
      // Subtracting the first two constraints gives ⟨e, x⟩ ≤ 1.
      const matrix = [a, a.map((entry, j) => entry + perturbation * e[j]), c];
      const set = polyhedron({ matrix, lower: [-8, null, null], upper: [null, perturbation - 8, 0] });
      const { certificate } = solveQP({ q: e.map((entry) => -entry), set }, { backend, maxIterations: 600 });
      expect(certificate?.kind).not.toBe("unbounded");
    }
  });

  test("certifies infeasibility of constraints that conflict by 1e-7", () => {
    const row = [0.3, -1.7];
    const set = polyhedron({ matrix: [row, row], lower: [1 + 1e-7, null], upper: [null, 1] });
    expect(solveQP({ P: [1, 0, 0, 1], set }, { backend }).certificate.kind).toBe("empty");
  });

  test("a large multiplier does not mask a non-zero residual at x = 0", () => {
    const perturbation = 2 ** -20;
    const A = [
      [9, 9, 10, 3],
      [5, 9, 6, 3],
      [-2, 2, 4, -4],
      [-13, -17, 0, 6],
    ];
    const q = [-22 - 3 * perturbation, 3 - 3 * perturbation, 3 * perturbation - 7, -12];
    const matrix = [
      [-2, 3, -1, -3],
      [-2 - perturbation, 3 - perturbation, perturbation - 1, -3],
      [3, 1, 0, 2],
    ];
    const set = polyhedron({ matrix, lower: [null, perturbation - 1, -1], upper: [0, null, 0], within: orthant() });
    expectConvergedTo(solve({ operator: affine(A, q), set }, { backend }), [0, 0, 1, 0]);
  });

  test("a multiplier cancelled by an active bound does not relax the tolerance for a callback", () => {
    const evaluateOperator = ([x, y]) => [4 * x + 4 * y + 12, 4 * x + 9 * y + 19].map((entry) => entry * 2 ** -31);
    const matrix = [
      [0, -2],
      [0, 2],
      [0, -4],
      [-1, -1],
    ];
    const within = box([-2, -1 - 2 ** -10], [2 ** -10 - 2, -1]);
    const set = polyhedron({ matrix, lower: [null, null, 4, 2], upper: [3, -2, 4, 3], within });
    const { status, x } = solve({ operator: evaluateOperator, set }, { backend });
    expect(computeDistance(x, [-2, -1]) < 1e-8 ? ["converged", "stalled"] : ["stalled"]).toContain(status);
    const affineResult = solve(
      {
        operator: affine(
          [4, 4, 4, 9].map((entry) => entry * 2 ** -31),
          evaluateOperator([0, 0]),
        ),
        set,
      },
      { backend },
    );
    expect([affineResult.status, computeDistance(affineResult.x, [-2, -1]) < 1e-8]).toEqual(["converged", true]);
  });

  test("errorBound is valid when a large normal component of F on a simplex causes cancellation", () =>
    checkRandomCases((rng) => {
      const [expected, normalComponent] = [[2 + sampleInteger(rng, 1), 0], 2 ** (20 + sampleInteger(rng, 10))];
      expected[1] = 4 - expected[0];
      const operator = affine(
        [1, 0, 0, 1],
        expected.map((entry) => normalComponent - entry),
      );
      const start = [expected[0] + normalComponent * 2 ** -55, expected[1] - normalComponent * 2 ** -55];
      const { x, errorBound } = solve({ operator, set: simplex(4), modulus: 1 }, { backend, start });
      expect(errorBound).toBeGreaterThanOrEqual(computeDistance(x, expected));
    }));

  test("errorBound of a semilinear operator includes terms that are constant on the simplex", () => {
    const gamma = 2 ** -18;
    const operator = semilinear([1 + gamma, 1, 1, 1 + gamma], [-6 - 2 * gamma, -6 - 4 * gamma], () => {});
    const start = [2 - 2 ** -35, 4 + 2 ** -35];
    const { x, errorBound } = solve({ operator, set: simplex(6), modulus: gamma }, { backend, start });
    expect(errorBound).toBeGreaterThanOrEqual(computeDistance(x, [2, 4]));
  });

  test("solves an LP whose descent direction is the normal of its half-space", () => {
    for (const scaleFactor of [2 ** -49, 2 ** -38, 1, 2 ** 20])
      for (const offset of [0, 4])
        for (const costMagnitude of [3, 4]) {
          const normal = [1, 1, -1].map((entry) => entry * scaleFactor);
          expect(
            solveLinearProgram([-costMagnitude, -costMagnitude, costMagnitude], halfspace(normal, offset)).status,
          ).toBe("converged");
        }
  });

  test("multipliers from a distant start do not relax the tolerance for a callback on a cone", () => {
    const scaleFactor = 2 ** -31;
    const A = [
      [4, -2, 0, 4],
      [-2, 1, 0, -2],
      [0, 0, 0, 0],
      [4, -2, 0, 4],
    ].map((row) => row.map((entry) => entry / scaleFactor));
    const q = [-5, -2.5, 15, -25];
    const evaluateOperator = (x) => A.map((row, i) => row.reduce((sum, entry, j) => sum + entry * x[j], q[i]));
    const matrix = [2 ** 24, 2 ** 38, 3 * 2 ** 24].map((weight) => [2, -2, 3, -2].map((entry) => weight * entry));
    matrix.push([0, -3, 1, -1].map((entry) => 2 ** 30 * entry));
    const [lower, upper] = [
      [2 ** -8, 64, null, null],
      [null, 64, 5 * 2 ** -8, 0.125],
    ];
    const set = polyhedron({ matrix, lower, upper, within: cone() });
    const { status, x } = solve({ operator: evaluateOperator, set }, { backend, start: [-0.5, 0, -1.5, -0.5] });
    const objective = (dot(evaluateOperator(x), x) + dot(q, x)) / 2 / scaleFactor;
    // The minimiser is scaleFactor·(2.75, −0.5, −1.5, 0.75).
    expect(Math.abs(objective + 25.625) < 1e-6 ? ["converged", "stalled"] : ["stalled"]).toContain(status);
    const affineResult = solveQP({ P: A, q, set }, { backend });
    expect([affineResult.status, affineResult.objective / scaleFactor]).toEqual([
      "converged",
      expect.closeTo(-25.625, 6),
    ]);
  });

  test("errorBound of a callback is valid when F has a small derivative along x", () => {
    const [A, expected] = [
      [
        [5.0625, -5],
        [-5, 5.0625],
      ],
      [-3, -2],
    ];
    const operator = semilinear(A, [5.1875, -4.875], (x, out) => {
      for (const j of [0, 1]) out[j] += (x[j] - expected[j]) ** 3;
    });
    for (let ulpCount = 0; ulpCount < 200; ulpCount++) {
      const start = expected.map((entry) => entry - ulpCount * 2 * Number.EPSILON);
      const { x, errorBound } = solve({ operator, modulus: 1 / 16 }, { backend, start });
      expect(errorBound).toBeGreaterThanOrEqual(computeDistance(x, expected));
    }
  });

  test("a feasibility problem has zero multipliers", () => {
    const set = polyhedron({
      matrix: [[-3e-9], [3e-9]],
      lower: [576, null],
      upper: [576, -576],
      within: box(null, -1.9e11),
    });
    const result = solveLinearProgram([0], set);
    expectConvergedTo(result, [-1.92e11], 1e11);
    expect(Array.from(result.multipliers)).toEqual([0, 0]);
  });

  test("does not report convergence for inconsistent constraints on badly scaled variables", () => {
    const variableScales = [512, 2 ** -10, 2 ** -7, 16];
    const scaleRow = (row) => row.map((entry, j) => entry / variableScales[j]);
    const skew = [
      [0, -4, -5, -5],
      [4, 0, 3, -5],
      [5, -3, 0, -4],
      [5, 5, 4, 0],
    ];
    const A = skew.map((row, i) => scaleRow(row).map((entry) => (2 ** -35 * entry) / variableScales[i]));
    const q = scaleRow([13, -15, -9, -28]).map((entry) => 2 ** -35 * entry);
    const matrix = [
      [48, -48, 32, 0],
      [-8, 0, 0, 0],
      [2, -3, 2, 0],
    ].map(scaleRow);
    const set = polyhedron({ matrix, lower: [null, null, 2.0625], upper: [80, -24, null], within: orthant() });
    expect(solve({ operator: affine(A, q), set }, { backend }).status).not.toBe("converged");
  });

  test("returns a feasible descent ray for an unbounded program", () => {
    const { status, certificate, message } = solveLinearProgram(
      [-1, 2],
      polyhedron({ matrix: [[1, 1]], lower: 1, within: orthant() }),
    );
    expect([status, certificate.kind]).toEqual(["infeasible", "unbounded"]);
    expect(message).toMatch(/unbounded/);
    expect(Math.min(...certificate.ray)).toBeGreaterThanOrEqual(0);
    expect(dot([-1, 2], certificate.ray)).toBeLessThan(0);
  });

  test("does not report convergence for a callback that has no root", () =>
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 9 }), fc.integer({ min: -9, max: 9 }), (a, b) => {
        const evaluateOperator = ([x, y]) => [a * a * x + a * b * y, a * b * x + b * b * y - 2];
        expect(solve({ operator: evaluateOperator, dimension: 2 }, { backend }).status).not.toBe("converged");
      }),
      { seed: 1, numRuns: 15 },
    ));

  test.each([1e10, 1e14])(
    "a start of magnitude %d along one null vector does not mask inconsistency along another",
    (startScale) => {
      // (0, 2, 3, 0) and (1, 0, 0, 2) are null vectors of A, and q is orthogonal only to the first.
      const A = [
        [0, -6, 4, 0],
        [6, 0, 0, -3],
        [-4, 0, 0, 2],
        [0, 3, -2, 0],
      ];
      const q = [-3, -3, 2, 1];
      for (const operator of [affine(A, q), (x) => A.map((row, i) => dot(row, x) + q[i])]) {
        const options = { backend, start: [0.5, 2 * startScale, 3 * startScale, 0], maxIterations: 200 };
        expect(solve({ operator }, options).status).not.toBe("converged");
      }
    },
  );

  test("does not report convergence where a callback underflows to 0", () => {
    const result = solve({ operator: ([x]) => [-Math.exp(-x)], set: orthant() }, { backend, start: [800] });
    expect(result.status).not.toBe("converged");
  });

  test("warns when a callback neither returns F nor writes to out", () => {
    expect(solve({ operator: (x, _out) => void x.map((v) => v - 1), dimension: 2 }, { backend }).message).toMatch(
      /filled out/,
    );
  });

  test("accepts a singular covariance matrix rounded to float32 as convex, but not a slightly indefinite P", () => {
    const exposure = createVector(8, (j) => Math.sin(1 + j * j));
    const P = createVector(64, (k) => Math.fround(exposure[k >> 3] * exposure[k & 7]));
    expect(solveQP({ P, q: createVector(8, (j) => -1e-3 * j), set: simplex() }, { backend }).status).toBe("converged");
    expect(solveQP({ P: [1, 0, 0, -1e-3], set: box(-1, 1) }, { backend }).status).not.toBe("converged");
  });

  const P = generateMonotoneMatrix(30, createRandom(1), { ridge: 1 });
  const q = createVector(30, Math.sin);
  const polyhedralSet = polyhedron({ matrix: P, lower: q });
  test.each([
    ["solveQP", (limitOptions) => solveQP({ P, q, set: orthant() }, limitOptions)],
    ["nnls", (limitOptions) => nnls(P, q, limitOptions)],
    ["the modulus", (limitOptions) => solve({ operator: affine(P, q), modulus: "compute" }, limitOptions)],
    [
      "the start's projection",
      (limitOptions) => solve({ operator: (x) => x.map(Math.tanh), set: polyhedralSet }, limitOptions),
    ],
  ])("%s respects timeLimitMs and the abort signal", (_, solveWithLimit) => {
    expect(solveWithLimit({ backend, timeLimitMs: 0 })).toMatchObject({ status: "time-limit", iterations: 0 });
    expect(() => solveWithLimit({ backend, signal: AbortSignal.abort("cancelled") })).toThrow("cancelled");
  });
});
