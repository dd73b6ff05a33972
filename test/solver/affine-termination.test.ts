// The convergence test of affine problems and programs makes no false claim, and depends on the data and the point only.
import * as fc from "fast-check";
import {
  affine,
  box,
  createSolver,
  halfspace,
  intersection,
  lowRank,
  orthant,
  polyhedron,
  preimage,
  product,
  softBounds,
  solve,
  solveQP,
} from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, dot } from "../support/problems";
import { backends } from "../support/reference";

const checkSeeds = (numRuns, checkCase) =>
  fc.assert(
    fc.property(fc.nat(), (seed) => void checkCase(createRandom(seed))),
    { seed: 1, numRuns },
  );
const createArray = (length, getEntry) => Array.from({ length }, (_, i) => getEntry(i));
const createRows = (m, n, getEntry) => createArray(m, (i) => createArray(n, (j) => getEntry(i, j)));
const drawInteger = (rng, min, max) => Math.floor(rng.uniform(min, max + 1));

function expectObjective({ status, objective }, expected, tolerance) {
  expect(status).toBe("converged");
  expect(Math.abs(objective / expected - 1)).toBeLessThan(tolerance);
}

describe.each(backends)("on %s", (backend) => {
  test("a dual SVM with one large feature reaches the primal optimum as lowRank, and is not wrong as dense", () =>
    checkSeeds(4, (rng) => {
      const [n, C, scales] = [48, 1000, [4e4, 30, 0.5]];
      const samples = createRows(n, 3, () => drawInteger(rng, 32, 96) / 64);
      const labels = samples.map(([, a, b]) => Math.sign(a - b + 0.2 * rng.gaussian()));
      const matrix = samples.map((sample, i) => [...sample, 1].map((value) => labels[i] * value));
      const P = createRows(4, 4, (i, j) => (i === j && j < 3 ? scales[j] ** -2 : 0));
      const primal = solveQP({ P, penalty: softBounds({ matrix, lower: 1, weight: C }) }, { backend });
      const factor = matrix.map((row) => scales.map((scale, j) => scale * row[j]));
      const set = polyhedron({ matrix: [labels], lower: 0, upper: 0, within: box(0, C) });
      const q = labels.map(() => -1);
      const result = solveQP({ P: lowRank({ factor }), q, set }, { backend, history: true });
      expectObjective(result, -primal.objective, 1e-6);
      expect([result.x.length, result.multipliers.length, result.history.length]).toEqual([n, 1, result.iterations]);
      const denseP = createRows(n, n, (i, j) => dot(factor[i], factor[j]));
      const dense = solveQP({ P: denseP, q, set }, { backend, maxIterations: 300 });
      if (dense.status === "converged") expectObjective(dense, -primal.objective, 1e-4);
    }));

  test("a Laplacian system converges if and only if q sums to 0, even beside a large independent term", () =>
    checkSeeds(40, (rng) => {
      const n = drawInteger(rng, 2, 9);
      const A = createRows(n + 1, n + 1, (i, j) => Number(i === n && j === n));
      for (let j = 1; j < n; j++) {
        const [i, weight] = [drawInteger(rng, 0, j - 1), drawInteger(rng, 1, 7)];
        for (const [r, c] of [
          [i, j],
          [j, i],
        ]) {
          A[r][r] += weight;
          A[r][c] -= weight;
        }
      }
      const solution = createArray(n + 1, (j) => (j === n ? 1e9 : j === 0 ? 30 : drawInteger(rng, 1, 9)));
      const q = A.map((row) => -dot(row, solution));
      const shift = 10 ** -drawInteger(rng, 3, 8) * Math.max(...q.slice(0, n).map(Math.abs));
      const set = rng.uniform() < 0.5 ? orthant() : undefined;
      expect(solve({ operator: affine(A, q), set }, { backend }).status).toBe("converged");
      const operator = affine(
        A,
        q.map((value) => value - shift),
      );
      expect(solve({ operator, set }, { backend, maxIterations: 300 }).status).not.toBe("converged");
    }));

  test("a system with a condition number of 1e9 converges", () => {
    const result = solveQP(
      {
        P: [
          [1, -1],
          [-1, 1 + 2 ** -28],
        ],
        q: [1, -2],
      },
      { backend },
    );
    expect(result.status).toBe("converged");
    expect(result.x[1] / 2 ** 28).toBeCloseTo(1, 5);
  });

  test("an LP with tiny costs and a ray of solutions has the right objective in every form", () =>
    checkSeeds(40, (rng) => {
      const n = drawInteger(rng, 2, 6);
      const [normal, offset, cost] = [createArray(n, rng.gaussian), rng.uniform(1, 9), 10 ** -rng.uniform(0, 22)];
      const q = normal.map((value) => -cost * value);
      const set = halfspace(normal, offset);
      for (const program of [
        { q, set },
        { P: new Float64Array(n * n), q, set },
        {
          q: [...q, 1],
          set: product([
            [n, set],
            [1, box(0, 1)],
          ]),
        },
        { q, set: polyhedron({ matrix: [normal], upper: offset }) },
        { q, penalty: softBounds({ matrix: [normal], upper: offset, weight: 1 }) },
      ])
        for (const start of [undefined, program.q.map(() => rng.uniform())])
          expectObjective(solveQP(program, { backend, start }), -cost * offset, 1e-6);
    }));

  test("a start far out on a ray of solutions gives an accurate objective", () =>
    expectObjective(
      solveQP(
        {
          P: [
            [1, -1],
            [-1, 1],
          ],
          q: [0.3, -0.3],
        },
        { backend, start: [1e13, 1e13] },
      ),
      -0.045,
      1e-9,
    ));

  const createBoundedSets = (upper) => [
    box(0, upper),
    polyhedron({
      matrix: [
        [1, 0],
        [0, 1],
      ],
      upper,
      within: orthant(),
    }),
    product([
      [1, box(0, upper)],
      [1, box(0, upper)],
    ]),
    intersection([
      orthant(),
      preimage({
        matrix: [
          [1, 0],
          [0, 1],
        ],
        set: box(null, upper),
      }),
    ]),
  ];

  test.each([1e20, 1e22, 1e30])("an active bound of %d holds", (upper) => {
    const programs = createBoundedSets(upper).map((set) => ({ set }));
    for (const program of [...programs, { penalty: softBounds({ lower: 0, upper, weight: 100 * upper }) }])
      for (const P of [
        undefined,
        [
          [1, 0],
          [0, 1],
        ],
      ]) {
        const { status, x } = solveQP({ ...program, P, q: [-9 * upper, -7 * upper] }, { backend });
        expect(status).toBe("converged");
        for (const entry of x) expect(entry / upper).toBeCloseTo(1, 10);
      }
  });

  test("an inactive bound of 1e30 gives the same iterates as no bound, also after it was active", () => {
    const P = lowRank({ factor: [[1], [2]], diagonal: 1 });
    const unboundedSets = createBoundedSets(Infinity);
    for (const [k, set] of createBoundedSets(1e30).entries()) {
      const expected = solveQP({ P, q: [-3, -1], set: unboundedSets[k] }, { backend });
      const solver = createSolver({ P, q: [-1e33, -1e33], set }, { backend });
      expect(solver.solve().x[0] / 1e30).toBeCloseTo(1, 10);
      solver.update({ q: [-3, -1] });
      const { x, stages } = solver.solve();
      expect(stages).toEqual(expected.stages);
      expect(x[0]).toBeCloseTo(expected.x[0], 12);
    }
  });

  test.each([1e-12, 1e-15, 1e-20])("a row's bound of %d holds, with or without a coupling row", (bound) => {
    for (const coupling of [0, 1]) {
      const set = polyhedron({
        matrix: [
          [0, 1],
          [1, coupling],
        ],
        lower: [bound, null],
        upper: [null, 1e4],
      });
      const result = solveQP({ q: [-1, 1 / bound], set }, { backend });
      expectObjective(result, -9999, 1e-9);
      expect(result.x[1] / bound).toBeCloseTo(1, 6);
    }
  });

  test("a soft equation of weight 1e15 has the objective of the hard equation", () =>
    checkSeeds(20, (rng) => {
      const P = lowRank({ factor: createRows(5, 1, rng.gaussian), diagonal: 1 });
      const [q, bounds] = [createArray(5, rng.gaussian), createArray(2, rng.gaussian)];
      const rows = { matrix: createRows(2, 5, rng.gaussian), lower: bounds, upper: bounds };
      const { objective } = solveQP({ P, q, set: polyhedron(rows) }, { backend });
      expectObjective(solveQP({ P, q, penalty: softBounds({ ...rows, weight: 1e15 }) }, { backend }), objective, 1e-9);
    }));

  test("a reused solver and a fresh one give the same residual at the same point", () =>
    checkSeeds(100, (rng) => {
      const n = drawInteger(rng, 3, 7);
      const drawMagnitude = () => 10 ** rng.uniform(-1, 1);
      const createOffset = () => createArray(n, () => rng.gaussian() * drawMagnitude());
      const matrix = createRows(2, n, rng.gaussian);
      const hasRows = rng.uniform() < 0.6;
      const createSet = () => {
        const within = box(0, drawMagnitude());
        return hasRows ? polyhedron({ matrix, upper: [drawMagnitude(), drawMagnitude()], within }) : within;
      };
      // Where the diagonal is 0, the scales depend on q.
      const [entries, diagonal] = [createRows(n, n, rng.gaussian), drawInteger(rng, 0, 1)];
      const A = createRows(n, n, (i, j) => entries[i][j] - entries[j][i] + (i === j && i > 0 ? diagonal : 0));
      const changes = { q: createOffset(), set: createSet() };
      const reused = createSolver({ operator: affine(A, createOffset()), set: createSet() }, { backend });
      reused.solve();
      reused.update(changes);
      // Near a solution, the residual depends on the scales through the magnitude floor.
      const { x, multipliers } = reused.solve();
      const start = x.map((value) => value * (1 - 1e-11 * rng.uniform()) + 1e-15 * rng.uniform());
      const options = { start, startMultipliers: multipliers, maxIterations: 0, backend };
      expect(reused.solve(options).residual).toBe(
        solve({ operator: affine(A, changes.q), set: changes.set }, options).residual,
      );
    }));
});
