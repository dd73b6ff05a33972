// The callers of the active-set loader share its buffers, so no data of one problem may affect the next.
import * as fc from "fast-check";
import * as vi from "varineq";
import { solveQP as solveQuadprog } from "varineq/quadprog";
import { describe, expect, test } from "vitest";
import { createRandom, createVector } from "../support/problems";
import { backends, computeDistance } from "../support/reference";

const n = 5;
const identity = Array.from({ length: n }, (_, i) => Array.from({ length: n }, (_, j) => Number(i === j)));
const toOneBased = (entries) => [undefined, ...entries];
const clamp = (value, lower, upper) => Math.min(upper, Math.max(lower, value));

/** Projects onto the unit simplex by bisection on the multiplier of the sum. */
function projectOntoSimplex(target) {
  const shiftAndClamp = (shift) => target.map((entry) => Math.max(0, entry - shift));
  let [low, high] = [-100, 100];
  for (let k = 0; k < 100; k++) {
    const middle = (low + high) / 2;
    if (shiftAndClamp(middle).reduce((a, b) => a + b) > 1) low = middle;
    else high = middle;
  }
  return shiftAndClamp(low);
}

const sumRow = [identity[0].map(() => 1)];
/** Sets with a known projection. The last three have the same constraint count as one another. */
const cases = [
  { set: vi.box(-0.5, 0.25), project: (target) => target.map((entry) => clamp(entry, -0.5, 0.25)) },
  {
    set: vi.polyhedron({ matrix: identity, lower: 0.1 }),
    project: (target) => target.map((entry) => Math.max(entry, 0.1)),
  },
  { set: vi.simplex(), project: projectOntoSimplex },
  { set: vi.polyhedron({ matrix: sumRow, lower: 1, upper: 1, within: vi.orthant() }), project: projectOntoSimplex },
  {
    set: vi.polyhedron({ matrix: [identity[0]], upper: -0.2 }),
    project: (target) => target.map((entry, j) => (j === 0 ? Math.min(entry, -0.2) : entry)),
  },
];

describe.each(backends)("on %s", (backend) => {
  test("computes each projection in a sequence of different sets", async () => {
    const caseIndices = fc.array(fc.nat(cases.length - 1), { minLength: 6, maxLength: 12 });
    const property = fc.property(fc.nat(), caseIndices, (seed, indices) => {
      const rng = createRandom(seed);
      const solver = vi.createSolver({ P: identity, set: cases[0].set }, { backend });
      for (const index of indices) {
        const { set, project } = cases[index];
        const target = Array.from(createVector(n, rng.gaussian));
        const q = target.map((entry) => -entry);
        solver.update({ q, set });
        for (const result of [solver.solve(), vi.solveQP({ P: identity, q, set }, { backend })]) {
          expect(result.stages.map(({ name }) => name)).toEqual(["active set"]);
          expect(computeDistance(result.x, project(target))).toBeLessThan(1e-12);
        }
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });
});

test("quadprog's constraints are hard after a problem with as many soft constraints", () => {
  const target = [-3, 2, -1, 4, -5];
  const penalty = vi.softBounds({ matrix: identity, upper: 0, weight: 0.01 });
  expect(vi.solveQP({ P: identity, q: target, set: vi.box(-1, 1), penalty }).status).toBe("converged");
  const matrix = toOneBased(identity.map(toOneBased));
  const { solution } = solveQuadprog(matrix, toOneBased(target), matrix, toOneBased([1, 1, 1, 1, 1]), 2);
  expect(computeDistance(solution.slice(1), [1, 1, 1, 4, 1])).toBeLessThan(1e-12);
});
