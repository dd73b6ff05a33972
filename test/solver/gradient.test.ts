// Compares solver.gradient with central differences.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, dot, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance, referenceSets, toSparseMatrix } from "../support/reference";

const addScaled = (base, direction, t) => base.map((value, i) => value + t * direction[i]);

describe.each(backends)("on %s", (backend) => {
  /**
   * Checks d⟨v, x(t)⟩/dt at t = 0, where x(t) solves `createProblem(t)`. `predictDerivative` computes it from
   * `solver.gradient(v)`.
   */
  function expectDirectionalDerivative(v, createProblem, predictDerivative) {
    const solver = vi.createSolver(createProblem(0), { backend });
    expect(solver.solve().status).toBe("converged");
    const evaluateLoss = (t) => dot(v, vi.solve(createProblem(t), { tolerance: 1e-13 }).x);
    const finiteDifference = (evaluateLoss(1e-6) - evaluateLoss(-1e-6)) / 2e-6;
    expect(Math.abs(predictDerivative(solver.gradient(v)) - finiteDifference)).toBeLessThan(
      1e-4 * (1 + Math.abs(finiteDifference)),
    );
  }

  const n = 9;
  const generateRows = (m, rng) => Array.from({ length: m }, () => createVector(n, rng.gaussian));
  const { projection, ...builtInSets } = referenceSets;
  const constraintFactories = {
    ...Object.fromEntries(
      Object.entries(builtInSets).map(([name, createSet]) => [name, () => ({ set: createSet(n).set })]),
    ),
    polyhedron: (rng) => ({ set: vi.polyhedron({ matrix: generateRows(6, rng), upper: 0.2, within: vi.ball(1) }) }),
    ellipsoid: (rng) => ({ set: vi.ellipsoid({ matrix: generateWithSpectrum(n, rng, (i) => 1 + i, 0), radius: 0.5 }) }),
    preimage: (rng) => ({ set: vi.preimage({ matrix: generateRows(3, rng), offset: [1, 0, 0], set: vi.cone() }) }),
    l1Penalty: () => ({ penalty: vi.l1Penalty(0.7), set: vi.box(-0.3) }),
    softBounds: (rng) => ({ penalty: vi.softBounds({ matrix: generateRows(12, rng), upper: 0.1, weight: 0.3 }) }),
  };
  const operatorFactories = {
    dense: (A) => (q) => vi.affine(A, q),
    sparse: (A) => (q) => vi.affine(toSparseMatrix(A), q),
    lowRank: (A, factor) => (q) => vi.affine(vi.lowRank({ factor, core: [1, A[1], 0, 2], diagonal: 1 }), q),
    kernel: (_, points) => (q) => vi.affine(vi.kernelMatrix({ points, gamma: 1, diagonal: 0.5 }), q),
    callback: (A) => (q) => (x) => multiplyDense(A, x).map((value, i) => value + x[i] ** 3 + q[i]),
  };

  test("differentiates with respect to q for every set, penalty and operator kind", async () => {
    const [constraintName, operatorKind] = [constraintFactories, operatorFactories].map((table) =>
      fc.constantFrom(...Object.keys(table)),
    );
    const property = fc.property(fc.nat(), constraintName, operatorKind, (seed, name, kind) => {
      const rng = createRandom(seed);
      const A = generateWithSpectrum(n, rng, (i) => 0.5 + i / 3, seed % 2);
      const points = generateRows(n, rng).map((row) => row.slice(0, 2));
      const [createOperator, constraints, [q, direction, v]] = [
        operatorFactories[kind](A, points),
        constraintFactories[name](rng),
        generateRows(3, rng),
      ];
      const createProblem = (t) => ({
        operator: createOperator(addScaled(q, direction, t)),
        dimension: n,
        ...constraints,
      });
      expectDirectionalDerivative(v, createProblem, (gradient) => dot(gradient.q, direction));
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });

  test("differentiates with respect to constraint and variable bounds, including fixed variables", async () => {
    const property = fc.property(fc.nat(), fc.boolean(), fc.boolean(), (seed, isSymmetric, hasFixed) => {
      const rng = createRandom(seed);
      const A = generateWithSpectrum(n, rng, (i) => 0.5 + i / 3, isSymmetric ? 0 : 1);
      const [matrix, [q, v, shift, rowShift]] = [generateRows(n, rng), generateRows(4, rng)];
      const [lower, upper] = [-0.3, 0.3].map((bound) => createVector(n, (j) => (hasFixed && j === 0 ? 0.01 : bound)));
      const createProblem = (t) => ({
        operator: vi.affine(A, q),
        set: vi.polyhedron({
          matrix,
          upper: rowShift.map((direction) => 0.2 + t * direction),
          within: vi.box(addScaled(lower, shift, t), addScaled(upper, shift, t)),
        }),
      });
      expectDirectionalDerivative(
        v,
        createProblem,
        ({ bounds, rowBounds }) => dot(bounds, shift) + dot(rowBounds, rowShift),
      );
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test.each([
    ["an equation", { set: vi.polyhedron({ matrix: [[1, 0]], lower: 1, upper: 1 }) }],
    ["a soft equation", { penalty: vi.softBounds({ matrix: [[1, 0]], lower: 1, upper: 1, weight: 3 }) }],
    ["a fixed variable", { set: vi.box([1, -9], [1, 9]) }],
    ["a fixed variable in a row", { set: vi.polyhedron({ matrix: [[1, 1]], upper: 5, within: vi.box(1, [1, 9]) }) }],
  ])("treats %s as active when its multiplier is 0", (_, constraints) => {
    const solver = vi.createSolver({ P: [1, 0, 0, 1], q: [-1, -2], ...constraints }, { backend });
    solver.solve();
    expect(computeDistance(solver.gradient([1, 1]).q, [0, -1])).toBeLessThan(1e-9);
  });

  test("splits the bound gradient among redundant constraints", () => {
    const set = vi.polyhedron({ matrix: [1, 1, 1, 1], upper: 1 });
    for (const history of [false, true]) {
      const solver = vi.createSolver({ P: [1, 0, 0, 1], q: [-1, -1], set }, { backend, history });
      solver.solve();
      const { q, rowBounds } = solver.gradient([1, 0]);
      expect(computeDistance([...q, rowBounds[0] + rowBounds[1]], [-0.5, 0.5, 0.5])).toBeLessThan(1e-7);
    }
  });

  function computeGradient(problem, v, options = {}) {
    const solver = vi.createSolver(problem.P ? problem : { dimension: v.length, ...problem }, { backend });
    expect(solver.solve(options).status).toBe("converged");
    return solver.gradient(v);
  }
  const expectRelative = (actual, expected) => expect(Math.abs(actual / expected - 1)).toBeLessThan(1e-4);

  test("differentiates with respect to a box within other sets, on the small and the general path", async () => {
    const setFactories = [
      (box) => box,
      (box) => vi.intersection([vi.simplex(), box]),
      (box) => vi.intersection([box, vi.ball(0.5)]),
      (box) => vi.intersection([vi.l1Ball(1.2), box]),
      (box) => vi.intersection([vi.simplex(), vi.product([[n, box]])]),
      (box) => vi.intersection([vi.ball(0.5), vi.product([[n, box]])]),
      (box, matrix) => vi.polyhedron({ matrix, upper: 0.7, within: box }),
    ];
    const property = fc.property(fc.nat(), fc.constantFrom(...setFactories), fc.nat(2), (seed, createSet, form) => {
      const rng = createRandom(seed);
      const A = generateWithSpectrum(n, rng, (i) => 0.5 + i / 3, form ? 1 : 0);
      const [matrix, [q, v, shift]] = [generateRows(2, rng), generateRows(3, rng)];
      const widths = createVector(n, (j) => (j === 0 ? 0 : rng.uniform(0.05, 0.3)));
      const operator = operatorFactories[form === 2 ? "callback" : "dense"](A)(q);
      const createProblem = (t) => {
        const [lower, upper] = [-1, 1].map((side) => widths.map((width, j) => 0.1 + side * width + t * shift[j]));
        return { operator, dimension: n, set: createSet(vi.box(lower, upper), matrix) };
      };
      expectDirectionalDerivative(v, createProblem, ({ bounds }) => dot(bounds, shift));
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("the bound x ≥ 0 of a simplex is not a bound of a box", () => {
    for (const set of [vi.simplex(), vi.intersection([vi.simplex(), vi.box(-1, 2)])])
      expect([...computeGradient({ P: [1, 0, 0, 1], q: [-3, 0], set }, [1, 0]).bounds]).toEqual([0, 0]);
  });

  test.each([1e-3, 1e-7, 1e-9])("differentiates at a distance of %d from a pole", (distance) => {
    const operator = ([x, y]) => [distance / (1 - x) - 1, y + x - 3];
    const { q } = computeGradient({ operator, set: vi.box(0, [1 - 1e-12, 9]) }, [0, 1]);
    expectRelative(q[0], distance);
  });

  test("differentiates a softmax probability of 1e-11", () => {
    const costs = [0, 1, 25];
    const probability = Math.exp(-25) / (1 + Math.exp(-1) + Math.exp(-25));
    const operator = (x) => x.map((entry, j) => Math.log(entry) + costs[j]);
    const set = vi.polyhedron({ matrix: [[1, 1, 1]], lower: 1, upper: 1, within: vi.box(1e-30) });
    expectRelative(computeGradient({ operator, set }, [0, 0, 1], { start: [0.73, 0.27, 1e-11] }).q[2], -probability);
  });

  test("differentiates in any units, and where a variable is 0 at the solution", () => {
    for (const unit of [1e-12, 1e-5, 1, 1e9])
      for (const root of [0, 0.5]) {
        const operator = ([x, y]) => [x / unit + Math.tanh(x / unit - root) - root, Math.exp(y / unit - 1) - 1];
        const { q } = computeGradient({ operator }, [1, 1], { start: [unit, unit / 2] });
        expectRelative(q[0], -unit / 2);
        expectRelative(q[1], -unit);
      }
  });

  test.each([
    ["correct", [2, 1, -1, 3]],
    ["transposed", [2, -1, 1, 3]],
    ["wrong by 1%", [2, 1.01, -1, 3]],
    ["wrong in the column of a variable at 0", [2, 5, -1, 3]],
  ])("gives the derivative with a jacobian that is %s", (_, jacobian) => {
    const operator = ([a, b]) => [2 * a + b - 2, -a + 3 * b + 1];
    expectRelative(computeGradient({ operator, jacobian: () => jacobian }, [1, 0], { start: [1, 0] }).q[1], 1 / 7);
  });

  test.each([1.3, 4])("throws at a triple root, from the start %d", (start) => {
    const operator = ([x, y]) => [(x - 1.3) ** 3, y - 2];
    for (const jacobian of [undefined, ([x]) => [3 * (x - 1.3) ** 2, 0, 0, 1]])
      expect(() => computeGradient({ operator, jacobian }, [1, 0], { start: [start, 1] })).toThrow(
        /not differentiable|not locally unique/,
      );
  });

  test("throws with the reason when the gradient is unavailable", () => {
    const solver = vi.createSolver({ operator: vi.affine([1, 0, 0, 1], [-1, -1]) }, { backend });
    expect(() => solver.gradient([1, 0])).toThrow(/needs a solve/);
    solver.solve();
    expect(() => solver.gradient([1])).toThrow(/v has 1/);
    solver.update({ operator: vi.affine([1, 1, 1, 1], [-1, -1]) });
    expect(() => solver.gradient([1, 0])).toThrow(/needs a solve/);
    solver.solve();
    expect(() => solver.gradient([1, 0])).toThrow(/not locally unique/);
    solver.update({ set: projection(2).set });
    solver.solve();
    expect(() => solver.gradient([1, 0])).toThrow(/built-in sets/);
  });
});
