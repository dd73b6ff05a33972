import * as vi from "varineq";
import { describe, expect, test, vitest } from "vitest";
import { createVector, multiplyDense } from "../support/problems";
import { backends, computeDistance } from "../support/reference";

const { affine, box, createSolver, lowRank, polyhedron, solve, solveAsync } = vi;
const createIdentity = () => Float64Array.of(1, 0, 0, 1);

function expectSolution({ status, x }, expected) {
  expect(status).toBe("converged");
  expect(computeDistance(x, expected)).toBeLessThan(1e-7);
}

describe.each(backends)("on %s", (backend) => {
  test.each(["P", "operator"])("update reads every array of a lowRank in %s that changed in place", (field) => {
    const factor = { rows: 2, columns: 1, rowIndex: [0], columnIndex: [0], values: [1] };
    const [core, diagonal, q] = [[[1]], [1, 1], [-12, -12]];
    const P = lowRank({ factor, core, diagonal });
    const changes = field === "P" ? { P } : { operator: affine(P, q) };
    const solver = createSolver(field === "P" ? { P, q } : changes, { backend });
    expectSolution(solver.solve(), [6, 12]);
    [factor.rowIndex[0], core[0][0], diagonal[0]] = [1, 2, 4];
    expectSolution(solver.solve(), [6, 12]);
    solver.update(changes);
    expectSolution(solver.solve(), [3, 4]);
  });

  test("update reads a kernelMatrix whose points changed in place", () => {
    const points = createIdentity();
    const P = vi.kernelMatrix({ points, kernel: "polynomial", gamma: 1, degree: 1 });
    const solver = createSolver({ P, q: [-4, -4] }, { backend });
    points[0] = 2;
    solver.update({ P });
    expectSolution(solver.solve(), [1, 4]);
  });

  test.each([
    ["an intersection", (set) => vi.intersection([set, vi.ball(100)])],
    ["a product", (set) => vi.product([[2, set]])],
  ])("a solver copies a matrix inside %s", (_, wrapSet) => {
    const matrix = createIdentity();
    const set = wrapSet(polyhedron({ matrix, upper: 1 }));
    const solver = createSolver({ P: createIdentity(), q: [-5, -5], set }, { backend });
    matrix.set([2, 0, 0, 4]);
    expectSolution(solver.solve(), [1, 1]);
    solver.update({ set });
    expectSolution(solver.solve(), [0.5, 0.25]);
  });

  test("solveAsync solves the problem as it was passed", async () => {
    const n = 600;
    const expected = createVector(n, (j) => 1 + Math.sin(j) / 2);
    for (const kind of ["program", "leastSquares"]) {
      const M = createVector(n * n, (k) => Math.exp(-Math.abs(Math.floor(k / n) - (k % n))));
      const [b, row] = [multiplyDense(M, expected), new Float64Array(n).fill(1)];
      const penalty = vi.softBounds({ matrix: [row], upper: 2 * n, weight: 1 });
      const fields = kind === "program" ? { P: M, q: b.map((entry) => -entry), penalty } : { A: M, b };
      const pending = solveAsync({ ...fields, set: polyhedron({ matrix: [row], upper: 2 * n }) }, { backend });
      for (const array of [M, b, row]) array.fill(9);
      expectSolution(await pending, expected);
    }
  });
});

test("solveAsync pauses while it copies a large matrix, and rejects if that matrix changes meanwhile", async () => {
  const n = 3000;
  const A = new Float64Array(n * n);
  for (let i = 0; i < n; i++) A[i * n + i] = 2;
  const problem = { operator: affine(A, new Float64Array(n).fill(-2)) };
  expectSolution(await solveAsync(problem), new Float64Array(n).fill(1));
  // The clock passes the end of the first time slice at once, so the first pause follows the first block.
  let timeMs = 0;
  const clock = vitest.spyOn(performance, "now").mockImplementation(() => (timeMs += 100));
  const promise = solveAsync(problem);
  clock.mockRestore();
  A[0] = 4;
  await expect(promise).rejects.toThrow(/^affine: A was changed during solveAsync/);
});

test("solveAsync rejects if a matrix that it reads in place changes", async () => {
  const n = 3000;
  const P = new Float64Array(n * n);
  for (let j = 0; j < n; j++) P[j * (n + 1)] = 1;
  const set = polyhedron({ matrix: [new Float64Array(n).fill(1)], lower: n, upper: n, within: box(0) });
  expectSolution(await solveAsync({ P, set }), new Float64Array(n).fill(1));
  const onIteration = () => {
    P[n + 1] = 2;
  };
  await expect(solveAsync({ P, set }, { onIteration })).rejects.toThrow("P was changed during solveAsync");
});

test.each([
  ["affine: q", (matrix, v) => ({ operator: affine(matrix, v) })],
  ["semilinear: q", (matrix, v) => ({ operator: vi.semilinear(matrix, v, () => {}) })],
  ["lowRank: diagonal", (factor, diagonal) => ({ P: lowRank({ factor, diagonal }) })],
  ["lowRank: diagonal", (factor, diagonal) => ({ operator: affine(lowRank({ factor, diagonal })) })],
  ["lowRank: core", (factor, v) => ({ P: lowRank({ factor, core: [v, [1, 9]] }) })],
  ["polyhedron: upper", (matrix, upper) => ({ q: [0, 0], set: polyhedron({ matrix, upper, lower: [null, -1e30] }) })],
  [
    "preimage: offset",
    (matrix, offset) => ({ q: [0, 0], set: vi.product([[2, vi.preimage({ matrix, offset, set: vi.ball(9) })]]) }),
  ],
  ["softBounds: weight", (matrix, weight) => ({ q: [0, 0], penalty: vi.softBounds({ matrix, lower: 0, weight }) })],
])("a solve throws if %s changed after construction, case %#", (name, createProblem) => {
  const vector = [2, 1];
  const problem = createProblem(createIdentity(), vector);
  expect(solve(problem).status).toBe("converged");
  vector[0] = 3;
  expect(() => solve(problem)).toThrow(`${name} was changed`);
});

test("a solve throws if a matrix was resized after construction", () => {
  const matrix = [[1, 1]];
  const set = polyhedron({ matrix, upper: 1 });
  matrix.push([1, -1]);
  expect(() => solve({ q: [0, 0], set })).toThrow("the shape of matrix was changed");
});
