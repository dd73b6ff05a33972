// The classification of problems, the scheduler, and the stages that each pipeline reaches.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { classifyProblem } from "../../src/pipelines/classify";
import * as costs from "../../src/pipelines/costs";
import { Scheduler } from "../../src/pipelines/scheduler";
import { nonlinearGenerators } from "../support/models";
import { computeNorm, createRandom, createVector, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance, createAffineCallback } from "../support/reference";

/** A dense symmetric matrix on a box, unless `overrides` says otherwise. */
const createStructure = (n, constraintCount, overrides = {}) => ({
  ...{ n, constraintCount, softConstraintCount: 0, equalityCount: 0, boundedCount: n, productFlops: n * n },
  ...{ isAffine: true, isSymmetric: true, isDense: true, isBox: true, isConic: true, isBuiltIn: true },
  ...overrides,
});
const createLowRank = (n, rank) => ({ rank, isGram: true, isSparse: true, productFlops: 2 * n * rank });
const SPARSE = { isDense: false, isSparse: true, productFlops: 50_000 };

describe("classifyProblem", () => {
  test.each([
    ["a callback", createStructure(10, 0, { isAffine: false }), "nonlinear"],
    ["a small program", createStructure(30, 60), "smallDense"],
    ["many dense constraints on free variables", createStructure(1000, 2000, { boundedCount: 0 }), "smallDense"],
    ["a factor model", createStructure(5000, 11, createLowRank(5000, 50)), "lowRank"],
    ["a factor model of high rank", createStructure(1600, 1, createLowRank(1600, 480)), "fewConstraints"],
    ["a support vector machine", createStructure(2000, 1), "fewConstraints"],
    ["a covariance with 200 constraints", createStructure(2000, 200), "fewConstraints"],
    ["a sparse program", createStructure(5000, 3000, SPARSE), "conic"],
    ["a cone program", createStructure(30, 10, { isBox: false, hasCones: true }), "conic"],
    ["a non-symmetric matrix on a box", createStructure(1000, 0, { isSymmetric: false }), "general"],
    ["constraints within an ℓ₁ ball", createStructure(30, 5, { isBox: false, isConic: false }), "general"],
  ])("classifies %s", (_, structure, expected) => expect(classifyProblem(structure, false)).toBe(expected));

  test("a warm start replaces the interior point method with Newton's method", () => {
    expect(classifyProblem(createStructure(5000, 3000, SPARSE), true)).toBe("general");
  });

  test("returns the next cheapest class once the active-set method has failed", () => {
    expect(classifyProblem(createStructure(30, 60), false, "smallDense")).toBe("conic");
  });

  test("no finite cost estimate changes by more than 20% when the sizes grow by 1%", () => {
    const sizes = fc.record({
      n: fc.integer({ min: 10, max: 30_000 }),
      constraintCount: fc.integer({ min: 1, max: 3000 }),
      rank: fc.integer({ min: 1, max: 600 }),
    });
    const property = fc.property(sizes, fc.boolean(), ({ n, constraintCount, rank }, isLowRank) => {
      const [small, large] = [1, 1.01].map((factor) =>
        createStructure(
          factor * n,
          factor * constraintCount,
          isLowRank ? createLowRank(factor * n, factor * rank) : {},
        ),
      );
      for (const estimateCost of Object.values(costs)) {
        const ratio = estimateCost(large, false) / estimateCost(small, false);
        expect(Number.isFinite(ratio) ? Math.abs(ratio - 1) : 0).toBeLessThan(0.2);
      }
      expect(costs.estimateConicCost(small)).toBeLessThan(Infinity);
    });
    return fc.assert(property, { seed: 1, numRuns: 500 });
  });
});

describe("Scheduler", () => {
  /** Runs stub stages, each step of which costs one flop. Returns the name of the stage that made each update. */
  function runSchedule(createSchedule) {
    const context = { flopCount: 0, flopsPerIteration: 0.01, kernels: { countFreeVariables: () => 0 } };
    const state = {
      minResidualNorm: 1,
      tolerance: 1e-11,
      iterations: 0,
      residual: 1,
      // biome-ignore lint/correctness/useYield: the scheduler expects a task
      *computeResidual() {
        return this.residual;
      },
    };
    const updates = [];
    const createStage = (name, stepCount, { finalResidual = 1, ...fields } = {}) => ({
      name,
      ...fields,
      *createSteps() {
        for (let k = 0; k < stepCount; k++) {
          context.flopCount++;
          updates.push(name);
          yield { point: {}, stepsize: 1 };
        }
        state.residual = finalResidual;
      },
    });
    Array.from(new Scheduler(context, state, true).iterate(createSchedule(createStage, updates)));
    return updates.join("");
  }

  test("starts a direct stage once the iterations have cost as much, and stops when it converges", () => {
    const updates = runSchedule((createStage) => ({
      iterative: [createStage("i", 9)],
      direct: [createStage("D", 2, { estimateCost: () => 3, finalResidual: 0 })],
    }));
    expect(updates).toBe("iiiDD");
  });

  test("resumes the iterations after a failure, and repeats a repeatable stage after four times the work", () => {
    const updates = runSchedule((createStage) => ({
      iterative: [createStage("i", 4), createStage("j", 6)],
      direct: [createStage("D", 1, { estimateCost: () => 1, isRepeatable: true })],
    }));
    expect(updates).toBe("iDiiijjjjDjj");
  });

  test("runs the remaining direct stages in order of cost once the iterations end, except those that are too large", () => {
    const updates = runSchedule((createStage) => ({
      iterative: [false, createStage("i", 1)],
      direct: [
        createStage("A", 1, { estimateCost: () => 200 }),
        createStage("B", 1, { estimateCost: () => Infinity }),
        createStage("C", 1, { estimateCost: () => 100 }),
      ],
    }));
    expect(updates).toBe("iCA");
  });

  test("runs the set-up step once, when it is due", () => {
    const updates = runSchedule((createStage, log) => ({
      setup: { isDue: () => log.length >= 2, run: () => [log.push("s")].values() },
      iterative: [createStage("i", 4)],
      direct: [],
    }));
    expect(updates).toBe("iisii");
  });
});

describe.each(backends)("on %s", (backend) => {
  function solveWithStages(problem, options = {}) {
    const { stages, ...result } = vi.solve(problem, { backend, ...options });
    return { ...result, stageNames: stages.map(({ name }) => name) };
  }

  test("Lemke's method solves a bimatrix game", () => {
    const [n, rng] = [40, createRandom(3)];
    const M = createVector(4 * n * n, (k) => (k < 2 * n * n === k % (2 * n) < n ? 0 : rng.uniform(1, 9)));
    const { status, x, stageNames } = solveWithStages({
      operator: vi.affine(M, Array(2 * n).fill(-1)),
      set: vi.orthant(),
    });
    expect([status, stageNames.at(-1)]).toEqual(["converged", "Lemke"]);
    expect(computeNorm(multiplyDense(M, x).map((loss, i) => Math.min(x[i], loss - 1)))).toBeLessThan(1e-9);
  });

  test("Josephy-Newton finishes an ill-conditioned callback", () => {
    const [n, rng] = [100, createRandom(1)];
    const A = generateWithSpectrum(n, rng, (i) => 1e-6 ** (i / n));
    const solution = createVector(n, () => rng.uniform(0.1, 0.9));
    const q = multiplyDense(A, solution).map((value) => -value);
    const { status, x, stageNames } = solveWithStages({
      operator: createAffineCallback(A, q),
      set: vi.box(0, 1),
      dimension: n,
    });
    expect([status, ...stageNames]).toEqual(["converged", "projection steps", "Josephy-Newton"]);
    expect(computeDistance(x, solution)).toBeLessThan(1e-7);
  });

  test("semilinear Newton finishes the friction problem of the benchmarks", () => {
    const { problem, solution } = nonlinearGenerators.friction(60, createRandom(1));
    const { status, x, stageNames } = solveWithStages(problem);
    expect([status, stageNames.at(-1)]).toEqual(["converged", "semilinear Newton"]);
    expect(computeDistance(x, solution)).toBeLessThan(1e-7);
  });

  test("subgradient steps find a solution at a discontinuity", () => {
    const solution = createVector(30, createRandom(1).gaussian);
    const operator = (x) => x.map((entry, i) => entry - solution[i] + Math.sign(entry - solution[i]));
    const { x, stageNames } = solveWithStages({ operator, dimension: 30 });
    expect(stageNames).toContain("subgradient");
    expect(computeDistance(x, solution)).toBeLessThan(1e-9);
  });

  test("a user's projection gets only projection steps", () => {
    const set = vi.projection((z) => z.map((entry) => Math.min(entry, 1)));
    const { status, x, stageNames } = solveWithStages({
      operator: vi.affine(
        [
          [2, 1],
          [-1, 2],
        ],
        [-9, 1],
      ),
      set,
    });
    expect([status, ...stageNames]).toEqual(["converged", "projection steps"]);
    expect(computeDistance(x, [1, 0])).toBeLessThan(1e-9);
  });
});
