import { affine, ball, box, createSolver, solve, solveAsync } from "varineq";
import { describe, expect, test } from "vitest";
import { boxProblemGenerators, computeMaxError, createRandom, generateWithSpectrum } from "../support/problems";
import {
  backends,
  computeDistance,
  createAffineCallback,
  plantSolution,
  setNames,
  toAffineProblem,
} from "../support/reference";

test("the default back end is WebAssembly", () => {
  expect(solve({ operator: affine([[1]], [1]) })).toMatchObject({
    backend: "wasm",
    message: expect.not.stringMatching(/fallback/),
  });
});

describe.each(backends)("on %s", (backend) => {
  test.each(setNames)(
    "a solver needs at most 3 evaluations when warm-started from its solution on the set %s",
    (name) => {
      const rng = createRandom(1);
      const { problem, A, q } = plantSolution(
        generateWithSpectrum(15, rng, (i) => 0.1 + i, 0.5),
        name,
        rng,
      );
      for (const operator of [problem.operator, createAffineCallback(A, q)]) {
        const solver = createSolver({ ...problem, operator, dimension: 15 }, { backend });
        const first = solver.solve();
        const second = solver.solve();
        expect([first.status, second.status]).toEqual(["converged", "converged"]);
        expect(second.evaluations).toBeLessThanOrEqual(3);
      }
    },
  );

  test("a solver copies the matrix, and re-solves after updates of q and the set", () => {
    const A = [
      [2, 0],
      [0, 1],
    ];
    const solver = createSolver({ operator: affine(A, [-2, -2]) }, { backend });
    A[0][0] = 99;
    expect(computeDistance(solver.solve().x, [1, 2])).toBeLessThan(1e-14);
    solver.update({ q: [-8, 0] });
    expect(computeDistance(solver.solve().x, [4, 0])).toBeLessThan(1e-14);
    solver.update({ set: ball(1) });
    expect(computeDistance(solver.solve().x, [1, 0])).toBeLessThan(1e-14);
  });

  test("a rejected update leaves the solver unchanged", () => {
    const solver = createSolver({ operator: affine([[1]], [-1]) }, { backend });
    expect(() => solver.update({ q: [-5], set: box([0, 0], 1) })).toThrow(/set has 2 entries/);
    expect(solver.solve().x[0]).toBeCloseTo(1, 14);
  });

  test("a callback may call solve, overwrite its argument or throw", () => {
    const nestedProblem = toAffineProblem(boxProblemGenerators["wigner-box"](400, createRandom(2)));
    const evaluateOperator = (x, out) => {
      solve(nestedProblem, { backend, maxIterations: 1 });
      for (let i = 0; i < 3; i++) out[i] = x[i] - i;
      x.fill(Number.NaN);
    };
    expect(computeDistance(solve({ operator: evaluateOperator, dimension: 3 }, { backend }).x, [0, 1, 2])).toBeLessThan(
      1e-10,
    );
    const callbackError = new Error("callback failed");
    const throwCallbackError = () => {
      throw callbackError;
    };
    expect(() => solve({ operator: throwCallbackError, dimension: 1 }, { backend })).toThrow(callbackError);
  });

  test("a solver rejects a re-entrant call and remains usable", () => {
    const solver = createSolver({ operator: affine([[1]], [-1]) }, { backend });
    expect(() => solver.solve({ onIteration: () => solver.solve() })).toThrow(/middle of a solve/);
    expect(solver.solve().status).toBe("converged");
  });

  test("concurrent solveAsync calls are bitwise identical to solve and yield to the event loop", async () => {
    const problems = [1, 2, 3].map((seed) =>
      toAffineProblem(boxProblemGenerators["skew-box"](500, createRandom(seed))),
    );
    let tickCount = 0;
    const timer = setInterval(() => tickCount++);
    const results = await Promise.all(problems.map((problem) => solveAsync(problem, { backend })));
    clearInterval(timer);
    expect(tickCount).toBeGreaterThan(0);
    expect(results.map(({ x }) => x)).toEqual(problems.map((problem) => solve(problem, { backend }).x));
  });

  test("solveAsync rejects with the signal's reason, and for a malformed call", async () => {
    const instance = boxProblemGenerators["skew-box"](40, createRandom(1));
    const solver = createSolver(toAffineProblem(instance), { backend });
    const controller = new AbortController();
    const pending = solver.solveAsync({ method: "diminishing", maxIterations: Infinity, signal: controller.signal });
    controller.abort("cancelled");
    await expect(pending).rejects.toBe("cancelled");
    await expect(solveAsync(toAffineProblem(instance), { signal: controller.signal })).rejects.toBe("cancelled");
    await expect(solveAsync(toAffineProblem(instance), { threads: 0 })).rejects.toThrow(/threads/);
    expect(computeMaxError(instance, (await solver.solveAsync()).x)).toBeLessThan(1e-10);
  });
});

test("1,000 simultaneous WebAssembly solvers have independent state", () => {
  const solvers = Array.from({ length: 1000 }, (_, k) =>
    createSolver({
      operator: affine(
        [
          [2, 1],
          [1, 2],
        ],
        [-3 * k, -3 * k],
      ),
    }),
  );
  solvers.forEach((solver, k) => {
    expect(solver.solve()).toMatchObject({ backend: "wasm", x: { 0: expect.closeTo(k, 9) } });
  });
});

test("NaN values in reused memory do not affect the next solve", () => {
  for (let n = 1; n < 40; n++) {
    expect(() => solve({ operator: affine(new Float64Array(3600).fill(Number.NaN)) })).toThrow(/NaN/);
    for (const family of ["gram-box", "skew-box"]) {
      const instance = boxProblemGenerators[family](n, createRandom(n));
      expect(computeMaxError(instance, solve(toAffineProblem(instance)).x)).toBeLessThan(1e-10);
    }
  }
});
