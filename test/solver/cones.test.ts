// Preimages, intersections and ellipsoids.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createSparseMatrix } from "../support/applications";
import { computeNorm, createRandom, createVector, dot, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance, createAffineCallback, referenceSets } from "../support/reference";

/** Returns a random preimage of the reference set `name` that contains x, and a normal vector at x. */
function createPreimageThrough(x, name, rng) {
  const m = 2 + Math.floor(rng.uniform(0, 5));
  const { set, project } = referenceSets[name](m);
  const matrix = Array.from({ length: m }, () => createVector(x.length, rng.gaussian));
  const z = createVector(m, rng.gaussian);
  const image = project(z);
  return {
    set: vi.preimage({ matrix, offset: image.map((value, i) => value - dot(matrix[i], x)), set }),
    normal: x.map((_, j) => matrix.reduce((sum, row, i) => sum + row[j] * (z[i] - image[i]), 0)),
  };
}

/** Returns a random ellipsoid with x on its boundary, and the normal vector at x. It is degenerate if rank < n. */
function createEllipsoidThrough(x, rank, rng) {
  const n = x.length;
  const factor = Array.from(x, () => createVector(rank, rng.gaussian));
  const entries = createVector(n * n, (k) => dot(factor[Math.floor(k / n)], factor[k % n]));
  const displacement = createVector(n, rng.gaussian);
  const normal = multiplyDense(entries, displacement);
  const matrix = rank % 2 ? vi.lowRank({ factor }) : entries;
  const center = x.map((value, j) => value - displacement[j]);
  return { set: vi.ellipsoid({ matrix, center, radius: Math.sqrt(dot(displacement, normal)) }), normal };
}

describe.each(backends)("on %s", (backend) => {
  test("solves on intersections of preimages and ellipsoids with every operator kind, with a valid errorBound", async () => {
    const setKind = fc.oneof(
      fc.constantFrom("cone", "ball", "box", "l1Ball", "halfspace"),
      fc.integer({ min: 1, max: 9 }),
    );
    const setKindLists = fc.array(setKind, { minLength: 1, maxLength: 3 });
    const property = fc.property(fc.nat(), setKindLists, fc.nat(2), (seed, kinds, operatorKind) => {
      const [n, rng] = [20, createRandom(seed)];
      const A = generateWithSpectrum(n, rng, (i) => 0.5 + i / 4, operatorKind === 1 ? 0.5 : 0);
      const solution = createVector(n, rng.gaussian);
      const constraints = kinds.map((kind) =>
        (typeof kind === "string" ? createPreimageThrough : createEllipsoidThrough)(solution, kind, rng),
      );
      const q = multiplyDense(A, solution).map((value, j) =>
        constraints.reduce((sum, { normal }) => sum - normal[j], -value),
      );
      const set = structuredClone(vi.intersection(constraints.map((constraint) => constraint.set)));
      const operator = operatorKind === 2 ? createAffineCallback(A, q) : vi.affine(A, q);
      const { status, x, errorBound } = vi.solve({ operator, set, dimension: n, modulus: 0.49 }, { backend });
      expect(status).toBe("converged");
      expect(computeDistance(x, solution)).toBeLessThan(Math.min(1e-7, errorBound + 1e-11));
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("returns a correct status for overlapping, tangent and disjoint balls", async () => {
    const gaps = fc.constantFrom(-0.1, -1e-4, 0, 1e-4, 0.1);
    const property = fc.property(gaps, fc.constantFrom(2 ** -20, 1, 2 ** 20), (gap, scaleFactor) => {
      const set = vi.intersection([-1, 1].map((side) => vi.ball(scaleFactor, [side * scaleFactor * (1 + gap), 0, 0])));
      const { status, x, certificate } = vi.solveQP({ q: [0.3, -1, 0], set }, { backend });
      if (gap > 0) return void expect(certificate?.kind).toBe("empty");
      // Lagrange multipliers do not exist for tangent balls, so the status may be "stalled".
      expect(gap === 0 ? ["converged", "stalled"] : ["converged"]).toContain(status);
      if (status === "converged")
        expect(computeDistance(x, [0, scaleFactor * Math.sqrt(1 - (1 + gap) ** 2), 0]) / scaleFactor).toBeLessThan(
          gap ? 1e-8 : 1e-4,
        );
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test("finds the Fermat point at a cone's apex when one angle exceeds 120°", () => {
    const vertices = [
      [1, 2],
      [5, 3],
      [-4, 2.5],
    ];
    const cones = vertices.map(([a, b], k) => {
      const matrix = [2 + k, 0, 1].map((column) => createVector(5, (j) => Number(j === column)));
      return vi.preimage({ matrix, offset: [0, -a, -b], set: vi.cone() });
    });
    const { status, x } = vi.solveQP({ q: [0, 0, 1, 1, 1], set: vi.intersection(cones) }, { backend });
    expect(status).toBe("converged");
    expect(computeDistance(x, [1, 2, 0, Math.hypot(4, 1), Math.hypot(5, 0.5)])).toBeLessThan(1e-9);
  });

  test("finds the geometric median of rounded points in fewer than 20 iterations", () => {
    for (const seed of [1, 2, 3]) {
      const { gaussian } = createRandom(seed);
      const points = Array.from({ length: 400 }, () => createVector(3, () => Math.round(10 * gaussian()) / 10));
      const matrix = createSparseMatrix(1600, 403, (r) => [[r % 4 ? (r % 4) - 1 : 3 + r / 4, 1]]);
      const offset = createVector(1600, (r) => (r % 4 ? -points[r >> 2][(r % 4) - 1] : 0));
      const set = vi.preimage({ matrix, offset, set: vi.product(points.map(() => [4, vi.cone()])) });
      const { status, x, iterations } = vi.solveQP({ q: createVector(403, (j) => Number(j > 2)), set }, { backend });
      const median = x.subarray(0, 3);
      const gradient = median.map((coordinate, k) =>
        points.reduce((sum, p) => sum + (coordinate - p[k]) / computeDistance(median, p), 0),
      );
      expect([status, computeNorm(gradient) < 1e-8, iterations < 20]).toEqual(["converged", true, true]);
    }
  });

  test.each([
    [60, 1000],
    [300, 1],
  ])(
    "solves a minimum-fuel landing problem with %d periods at scale %d in fewer than 20 iterations",
    (periodCount, scaleFactor) => {
      // Variables per period: position (3), velocity (3), thrust magnitude (1) and thrust vector (3).
      const [n, h] = [10 * periodCount, 10 / periodCount];
      const start = [50 - 5 * h, 20 + 3 * h, 100 - 10 * h, -5, 3, -10];
      const matrix = createSparseMatrix(6 * periodCount + 6, n, (r) => {
        const [k, j] = [r % 6, 10 * Math.floor(r / 6) + (r % 6)];
        if (j >= n) return [[j - 10, 1]];
        const entries = [[j - 10, -1], ...(k < 3 ? [[j - 7, -h]] : []), [j, 1], ...(k < 3 ? [] : [[j + 4, -h]])];
        return entries.filter(([column]) => column >= 0);
      });
      const b = createVector(
        matrix.rows,
        (r) => scaleFactor * ((start[r] ?? 0) - (r % 6 === 5 && r < 6 * periodCount ? 3.7 * h : 0)),
      );
      const q = createVector(n, (j) => (j % 10 === 6 ? h : 0));
      const blocks = Array.from({ length: 2 * periodCount }, (_, k) =>
        k % 2 ? [4, vi.cone()] : [6, vi.box(-Infinity, Infinity)],
      );
      const thrustBounds = vi.box(
        -Infinity,
        q.map((cost) => (cost ? 12 * scaleFactor : Infinity)),
      );
      const set = vi.intersection([
        thrustBounds,
        vi.polyhedron({ matrix, lower: b, upper: b, within: vi.product(blocks) }),
      ]);
      const { status, x, iterations } = vi.solveQP({ q, set }, { backend });
      // By the maximum principle the thrust is 0 or at its upper bound, except in the switching periods.
      const intermediateThrusts = x.filter(
        (thrust, j) => q[j] > 0 && thrust > 1e-6 * scaleFactor && thrust < 11.999999 * scaleFactor,
      );
      expect([status, intermediateThrusts.length <= 2, iterations < 20]).toEqual(["converged", true, true]);
    },
  );

  test("treats a singular ellipsoid as a cylinder, and detects unboundedness along its axis", () => {
    const set = vi.ellipsoid({ matrix: [2, 0, 0, 0, 2, 0, 0, 0, 0], radius: Math.SQRT2 });
    expect(computeDistance(vi.project(set, [3, 4, 7]), [0.6, 0.8, 7])).toBeLessThan(1e-10);
    expect(vi.solveQP({ q: [3, 4, 0], set }, { backend }).objective).toBeCloseTo(-5, 9);
    const { kind, ray } = vi.solveQP({ q: [3, 4, 1], set }, { backend }).certificate;
    expect([kind, ray[2] / computeNorm(ray)]).toEqual(["unbounded", expect.closeTo(-1, 9)]);
  });

  test("matches the closed-form portfolio for an active and an inactive risk constraint", () => {
    const [n, rng] = [1500, createRandom(1)];
    const [diagonal, q] = [createVector(n, () => rng.uniform(1, 4)), createVector(n, rng.gaussian)];
    const matrix = vi.lowRank({ factor: Array.from(q, () => [0]), diagonal });
    const solveForObjective = (radius) =>
      vi.solveQP({ q, set: vi.intersection([vi.box(-1, 1), vi.ellipsoid({ matrix, radius })]) }, { backend }).objective;
    expect(solveForObjective(2)).toBeCloseTo(-2 * computeNorm(q.map((value, i) => value / Math.sqrt(diagonal[i]))), 7);
    expect(solveForObjective(1e3)).toBeCloseTo(-dot(q, q.map(Math.sign)), 7);
  });

  test("solves a linear objective on a large ellipsoid with bounds, a linear constraint and an ℓ₁ penalty", async () => {
    const flags = fc.record({ isDense: fc.boolean(), isCentered: fc.boolean(), hasCosts: fc.boolean() });
    const property = fc.property(fc.nat(), flags, fc.constantFrom(1e-4, 1, 1e4), (seed, variant, multiplier) => {
      const [n, rng] = [120, createRandom(seed)];
      const factor = Array.from({ length: n }, () => createVector(3, rng.gaussian));
      const diagonal = createVector(n, () => rng.uniform(0.5, 2));
      const entries = createVector(n * n, (k) => dot(factor[Math.floor(k / n)], factor[k % n]));
      for (let j = 0; j < n; j++) entries[j * n + j] += diagonal[j];
      const solution = createVector(n, () => Math.max(-1, Math.min(1, rng.gaussian())));
      const [center, row] = [
        createVector(n, () => (variant.isCentered ? 0 : rng.gaussian())),
        createVector(n, rng.gaussian),
      ];
      const currentHoldings = solution.map((value, j) => (j % 3 ? value - 0.1 : value));
      const [displacement, cost] = [solution.map((value, j) => value - center[j]), variant.hasCosts ? multiplier : 0];
      const normal = multiplyDense(entries, displacement);
      const q = normal.map((v, j) => -multiplier * (v + row[j] + Math.trunc(solution[j])) - (j % 3 ? cost : cost / 2));
      const matrix = variant.isDense ? entries : vi.lowRank({ factor, diagonal });
      const set = vi.intersection([
        vi.ellipsoid({ matrix, center, radius: Math.sqrt(dot(displacement, normal)) }),
        vi.polyhedron({ matrix: [row], upper: dot(row, solution), within: vi.box(-1, 1) }),
      ]);
      const { status, x, stages } = vi.solveQP({ q, set, penalty: vi.l1Penalty(cost, currentHoldings) }, { backend });
      expect([status, stages.at(-1).name]).toEqual(["converged", "secular equation"]);
      expect(computeDistance(x, solution)).toBeLessThan(1e-8);
    });
    await fc.assert(property, { seed: 1, numRuns: 16 });
  });

  test("reports infeasibility when the risk limit is below the minimum risk on the simplex", () => {
    const n = 400;
    const matrix = vi.lowRank({ factor: Array.from({ length: n }, () => [0]), diagonal: 1 });
    const solveWithRadius = (radius) =>
      vi.solveQP(
        { q: createVector(n, Math.sin), set: vi.intersection([vi.simplex(), vi.ellipsoid({ matrix, radius })]) },
        { backend },
      );
    expect(solveWithRadius(0.049).certificate?.kind).toBe("empty");
    expect(computeNorm(solveWithRadius(0.051).x)).toBeCloseTo(0.051, 10);
  });

  test("a turnover constraint matches the equivalent ℓ₁ penalty in fewer than 50 evaluations", () => {
    const [n, { gaussian }] = [300, createRandom(1)];
    const P = vi.lowRank({ factor: Array.from({ length: n }, () => createVector(5, gaussian)), diagonal: 100 });
    const q = createVector(n, gaussian);
    const { x } = vi.solveQP({ P, q, set: vi.simplex(), penalty: vi.l1Penalty(1, 1 / n) }, { backend });
    const turnover = x.reduce((sum, weight) => sum + Math.abs(weight - 1 / n), 0);
    const constrainedResult = vi.solveQP(
      { P, q, set: vi.intersection([vi.simplex(), vi.l1Ball(turnover, 1 / n)]) },
      { backend },
    );
    expect([constrainedResult.status, constrainedResult.evaluations < 50, constrainedResult.multipliers]).toEqual([
      "converged",
      true,
      undefined,
    ]);
    expect(computeDistance(constrainedResult.x, x)).toBeLessThan(1e-9);
  });

  test("leastSquares accepts a preimage and returns one multiplier per row", () => {
    const set = vi.preimage({ matrix: [2, 0, 0, 2], set: vi.ball(2) });
    const { x, residualNorm, multipliers } = vi.leastSquares({ A: [1, 0, 0, 1], b: [3, 4], set }, { backend });
    expect(computeDistance([...x, residualNorm, ...multipliers], [0.6, 0.8, 4, 1.2, 1.6])).toBeLessThan(1e-9);
  });
});

test("projects onto an ℓ₁ ball with a non-zero centre", () =>
  expect([...vi.project(vi.l1Ball(1, [5, 5]), [9, 5.5])]).toEqual([6, 5]));

test.each([
  [() => vi.ellipsoid({ matrix: [1, 0, 0, -1], radius: 1 }), /matrix.*semidefinite/],
  [() => vi.ellipsoid({ matrix: [1, 0, 0, 1], radius: -1 }), /radius/],
  [() => vi.preimage({ matrix: [[1, 0]], offset: [1, 2], set: vi.box(0) }), /offset has 2/],
  [() => vi.intersection([vi.box([0, 0]), vi.box([0, 0, 0])]), /3/],
])("rejects an invalid set and names the argument: %s", (createSet, message) =>
  expect(() => vi.project(createSet(), [1, 1])).toThrow(message),
);
