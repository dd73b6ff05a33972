import * as fc from "fast-check";
import { ball, box, cone, halfspace, l1Ball, product, project, simplex, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { computeNorm, createRandom, createVector } from "../support/problems";
import { backends, computeDistance, referenceSets, setNames } from "../support/reference";

describe.each(backends)("on %s", (backend) => {
  // A solve with no iterations returns the projection of its start.
  const projectViaSolver = (set, start) =>
    solve({ operator: () => {}, set }, { start, maxIterations: 0, tolerance: 0, backend }).x;

  test.each(setNames)("the projection onto %s matches the reference, including tied entries", async (name) => {
    const property = fc.property(
      fc.integer({ min: 1, max: 70 }),
      fc.nat(),
      fc.constantFrom(0, 0.1, 1, 100),
      fc.boolean(),
      (n, seed, scale, hasTies) => {
        const { gaussian } = createRandom(seed);
        const z = createVector(n, () => scale * (hasTies ? Math.round(gaussian()) : gaussian()));
        const reference = referenceSets[name](n);
        expect(computeDistance(projectViaSolver(reference.set, z), reference.project(z))).toBeLessThan(
          1e-13 * (n + computeNorm(z)),
        );
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test("projects points of magnitude 1e200 without overflow", () => {
    expect([...projectViaSolver(simplex(), [1e200, 1e200, -1e200])]).toEqual([0.5, 0.5, 0]);
    expect([...projectViaSolver(l1Ball(2), [1e200, -2e200])]).toEqual([0, -2]);
    expect(computeDistance(projectViaSolver(ball(5), [3e200, 4e200]), [3, 4])).toBeLessThan(1e-14);
    expect(projectViaSolver(halfspace([3], 1), [1e200])[0]).toBeCloseTo(1 / 3, 15);
  });

  test("projects onto degenerate sets: a point, a ray and the whole space", () => {
    const z = [2, -3];
    for (const [set, expected] of [
      [ball(0, [1, 4]), [1, 4]],
      [simplex(0), [0, 0]],
      [l1Ball(0), [0, 0]],
      [cone(0), [2, 0]],
      [ball(Infinity), z],
      [l1Ball(Infinity), z],
    ] as const)
      expect([...projectViaSolver(set, z)]).toEqual(expected);
    expect([...projectViaSolver(box(-1e20, 1e21), [-1e30, 1e30])]).toEqual([-1e20, 1e21]);
  });
});

test("projects onto nested product sets", () => {
  const set = product([
    [1, box(0, 1)],
    [
      3,
      product([
        [2, simplex()],
        [1, ball(1)],
      ]),
    ],
  ]);
  expect([...project(set, [5, 1, 1, -5])]).toEqual([1, 0.5, 0.5, -1]);
});
