import * as fc from "fast-check";
import * as referenceQuadprog from "quadprog";
import { solveQP } from "varineq/quadprog";
import { expect, test } from "vitest";
import { createRandom, createVector, dot, generateGramMatrix } from "../support/problems";
import { computeDistance, toRowArrays } from "../support/reference";

const toOneBased = (entries) => [0, ...entries];
const toOneBasedMatrix = (rows) => toOneBased(rows.map(toOneBased));
const solveWithReference = (args) => referenceQuadprog.solveQP(...structuredClone(args));
const computeRelativeError = (actual, expected, field) =>
  computeDistance(actual[field].slice(1), expected[field].slice(1)) / (1 + Math.hypot(...expected[field].slice(1)));

/** Generates m constraints, a third of them bounds, around a random point. With `slack` = 0 all are active there. */
function generateProblem(n, m, meq, seed, slack) {
  const rng = createRandom(seed);
  const point = createVector(n, rng.gaussian);
  const columns = Array.from({ length: m }, (_, k) =>
    createVector(n, (i) => (k % 3 === 2 && i !== k % n ? 0 : rng.gaussian())),
  );
  const b = columns.map((column, k) => dot(column, point) - (k < meq ? 0 : slack * rng.uniform()));
  const A = Array.from(point, (_, i) => columns.map((column) => column[i]));
  return {
    point,
    args: [
      toOneBasedMatrix(toRowArrays(generateGramMatrix(n, rng.gaussian, 0.1))),
      toOneBased(createVector(n, () => 5 * rng.gaussian())),
      toOneBasedMatrix(A),
      toOneBased(b),
      meq,
    ],
  };
}

const sizes = fc.tuple(
  fc.integer({ min: 2, max: 12 }),
  fc.integer({ min: 1, max: 20 }),
  fc.integer({ min: 0, max: 2 }),
  fc.nat(),
);

test("matches quadprog's result, and does not modify its arguments", async () => {
  const property = fc.property(sizes, ([n, m, meq, seed]) => {
    const { args } = generateProblem(n, m, Math.min(meq, m), seed, 1);
    const originalArgs = structuredClone(args);
    const [actual, expected] = [solveQP(...args), solveWithReference(args)];
    expect(args).toEqual(originalArgs);
    expect(Object.keys(actual)).toEqual(Object.keys(expected));
    expect(actual.message).toBe(expected.message);
    // The sign of quadprog's multiplier for an equality depends on its iteration sequence.
    expected.Lagrangian = expected.Lagrangian.map(Math.abs);
    for (const field of ["solution", "value", "Lagrangian", "unconstrained_solution"])
      expect(computeRelativeError(actual, expected, field)).toBeLessThan(1e-8);
    expect(actual.iact.filter(Boolean)).toEqual(expected.iact.filter(Boolean).sort((a, b) => a - b));
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("solves degenerate problems, and matches quadprog whenever quadprog succeeds", async () => {
  const property = fc.property(sizes, ([n, m, , seed]) => {
    const { args } = generateProblem(n, Math.min(m, n + 2), 0, seed, 0);
    const [actual, expected] = [solveQP(...args), solveWithReference(args)];
    expect(actual.message).toBe("");
    if (expected.message === "") expect(computeRelativeError(actual, expected, "solution")).toBeLessThan(1e-7);
  });
  await fc.assert(property, { seed: 2, numRuns: 150 });
});

test("reports infeasibility for the same problems as quadprog", async () => {
  const property = fc.property(sizes, ([n, m, , seed]) => {
    const { args } = generateProblem(n, m + n, 0, seed, -1);
    expect(solveQP(...args).message).toBe(solveWithReference(args).message);
  });
  await fc.assert(property, { seed: 3, numRuns: 150 });
});

const D = toOneBasedMatrix([
  [2, 0],
  [0, 1],
]);
const d = toOneBased([1, 1]);
const A = toOneBasedMatrix([
  [1, 0, 1],
  [0, 1, 1],
]);
const b = toOneBased([1, 0, 3]);

test.each([
  [
    "a D that is not square",
    [
      toOneBasedMatrix([
        [1, 0, 0],
        [0, 1, 0],
      ]),
      d,
      A,
      b,
    ],
  ],
  ["a short dvec", [D, toOneBased([1]), A, b]],
  ["a short Amat", [D, d, toOneBasedMatrix([[1, 1, 1]]), b]],
  ["meq above the constraint count", [D, d, A, b, 4]],
  [
    "an indefinite D",
    [
      toOneBasedMatrix([
        [1, 0],
        [0, -1],
      ]),
      d,
      A,
      b,
    ],
  ],
  ["an infeasible all-zero column", [D, d, toOneBasedMatrix([[0], [0]]), toOneBased([1])]],
  [
    "a lower bound above the upper bound",
    [
      D,
      d,
      toOneBasedMatrix([
        [1, -1],
        [0, 0],
      ]),
      toOneBased([1, 0]),
    ],
  ],
])("returns quadprog's message for %s", (_, args) => {
  expect(solveQP(...args).message).toBe(solveWithReference(args).message);
  expect(solveWithReference(args).message).not.toBe("");
});

test.each([
  [
    "a D whose lower triangle is ignored",
    [
      toOneBasedMatrix([
        [2, 1],
        [7, 2],
      ]),
      d,
      A,
      b,
    ],
  ],
  [
    "a factorized D",
    [
      toOneBasedMatrix([
        [1, 2],
        [0, 3],
      ]),
      d,
      A,
      toOneBased([12, 0, 3]),
      0,
      [0, 1],
    ],
  ],
  ["an equality on a single variable", [D, d, A, toOneBased([-1, 0, 0]), 1]],
  ["no bvec", [D, d, A]],
  ["no constraints", [D, d, toOneBasedMatrix([[], []]), [0]]],
])("agrees with quadprog on %s", (_, args) => {
  for (const field of ["solution", "value", "Lagrangian"])
    expect(computeRelativeError(solveQP(...args), solveWithReference(args), field)).toBeLessThan(1e-12);
});

test("solves a singular convex problem, and rejects an unbounded one", () => {
  const singular = toOneBasedMatrix([
    [1, 0],
    [0, 0],
  ]);
  const bounded = solveQP(singular, toOneBased([1, -1]), A, b);
  expect(bounded.message).toBe("");
  expect(computeDistance(bounded.solution.slice(1), [2, 1])).toBeLessThan(1e-12);
  expect(bounded.unconstrained_solution[1]).toBeNaN();
  expect(solveQP(singular, d, A, b).message).toMatch(/not positive definite/);
});

test.each([
  [["1"], /meq is "1"/],
  [[0.5], /meq is 0.5/],
  [[Number.NaN], /meq is NaN/],
  [[0, "false"], /factorized is "false"/],
  [[0, [0, "0"]], /factorized\[1\] is "0"/],
  [[0, [0]], /factorized\[1\] is undefined/],
])("rejects the scalar arguments %j by name", (scalars, message) => {
  const { args } = generateProblem(2, 2, 0, 1, 1);
  expect(() => Reflect.apply(solveQP, undefined, [...args.slice(0, 4), ...scalars])).toThrow(message);
});
