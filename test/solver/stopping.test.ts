import { affine, ball, box, orthant, projection, solve } from "varineq";
import { describe, expect, test } from "vitest";
import { boxProblemGenerators, createRandom } from "../support/problems";
import { backends, computeDistance, toAffineProblem } from "../support/reference";

describe.each(backends)("on %s", (backend) => {
  // With these options the iterates are x_k = 2^(1−k).
  const identityProblem = { operator: affine([[1]]) };
  const options = { method: { name: "constant", stepsize: 0.5 }, start: [1], backend } as const;

  test("stopNear requires a full window of iterates, including the start", () => {
    const solveWithStopNear = (window, maxDistance) =>
      solve(identityProblem, { ...options, stopNear: { point: 0, window, distance: maxDistance } });
    expect(solveWithStopNear(3, 10)).toMatchObject({ status: "stopped", iterations: 2 });
    expect(solveWithStopNear(2, 0.1)).toMatchObject({ status: "stopped", iterations: 4 });
    expect(solveWithStopNear(1, 10)).toMatchObject({ status: "stopped", iterations: 0 });
  });

  test("history has one record for each iteration", () => {
    const { history, evaluations } = solve(
      { ...identityProblem, modulus: 0.5 },
      { ...options, history: true, maxIterations: 3 },
    );
    expect(history.map(({ iteration, xNorm, fNorm, stepsize }) => [iteration, xNorm, fNorm, stepsize])).toEqual([
      [1, 0.5, 0.5, 0.5],
      [2, 0.25, 0.25, 0.5],
      [3, 0.125, 0.125, 0.5],
    ]);
    expect(history[2].errorBound).toBeCloseTo(0.25, 12);
    expect(evaluations).toBe(4);
  });

  test("onIteration stops the solve by returning false, and receives a copy of x", () => {
    const onIteration = ({ iteration, x }) => {
      x.fill(99);
      return iteration < 3;
    };
    expect(solve(identityProblem, { ...options, onIteration })).toMatchObject({
      status: "stopped",
      iterations: 3,
      x: { 0: 0.125 },
    });
  });

  test("iteration and time limits return the current iterate", () => {
    expect(solve(identityProblem, { ...options, maxIterations: 0 })).toMatchObject({
      status: "iteration-limit",
      x: { 0: 1 },
    });
    expect(solve(identityProblem, { ...options, timeLimitMs: 0 })).toMatchObject({ status: "time-limit", x: { 0: 1 } });
    const timeLimitedOptions = {
      method: { name: "diminishing", scale: 1e-3 },
      maxIterations: Infinity,
      timeLimitMs: 20,
      backend,
    } as const;
    expect(
      solve(toAffineProblem(boxProblemGenerators["skew-box"](50, createRandom(1))), timeLimitedOptions).status,
    ).toBe("time-limit");
  });

  test("converges to a solution at 0 from starts of 1 and 1e20", () => {
    for (const start of [[1], [1e20]]) {
      const result = solve(identityProblem, { ...options, start });
      expect(result.status).toBe("converged");
      expect(result.x[0]).toBeLessThanOrEqual(1e-11);
    }
  });

  test("reports stalled for a step below the rounding error, and converged at an exact fixed point", () => {
    const method = { name: "constant", stepsize: 1e-30 } as const;
    expect(solve({ operator: affine([[1]], [-5]) }, { ...options, method }).status).toBe("stalled");
    expect(solve({ operator: affine([[1]], [-1]) }, { ...options, method, tolerance: 0 }).status).toBe("converged");
  });

  test("a named method stalls within 2,000 iterations at an unreachable tolerance", () => {
    const problem = { ...toAffineProblem(boxProblemGenerators["wigner-box"](40, createRandom(1))), set: ball(1) };
    const result = solve(problem, { method: { name: "constant", stepsize: 0.2 }, tolerance: 1e-30, backend });
    expect(result.status).toBe("stalled");
    expect(result.iterations).toBeLessThan(2000);
  });

  test("returns the last finite iterate on overflow", () => {
    const result = solve(identityProblem, { ...options, method: { name: "constant", stepsize: 1e10 } });
    expect(result.status).toBe("diverged");
    expect(Math.abs(result.x[0])).toBeGreaterThan(1e290);
    expect(Math.abs(result.x[0])).toBeLessThan(Infinity);
  });

  test.each(["auto", "diminishing", "extragradient"] as const)(
    "method %s reports non-finite values from the operator or the projection",
    (method) => {
      for (const nonFiniteValue of [Number.NaN, Infinity]) {
        let callCount = 0;
        const evaluateOperator = (x) => [++callCount > 1 ? nonFiniteValue : x[0] - 5, x[1] - 5];
        const result = solve({ operator: evaluateOperator, set: box(0, 9) }, { method, start: [1, 1], backend });
        expect(result).toMatchObject({ status: "non-finite", x: { 0: 1, 1: 1 } });
      }
      const nanProjectionSet = projection((_, out) => void out.fill(Number.NaN));
      expect(solve({ operator: affine([[1]], [1]), set: nanProjectionSet }, { method, backend })).toMatchObject({
        status: "non-finite",
        x: { 0: 0 },
      });
    },
  );

  test.each([1e200, 1e-200])("norms do not overflow or underflow for a solution of magnitude %d", (scale) => {
    const operator = affine(
      [
        [2, 1],
        [-1, 2],
      ],
      [-4 * scale, -3 * scale],
    );
    for (const method of ["auto", { name: "constant", stepsize: 0.3 }, "extragradient"] as const)
      for (const set of [orthant(), ball(9 * scale)]) {
        const result = solve({ operator, set, modulus: 2 }, { method, backend });
        expect(result.status).toBe("converged");
        expect(computeDistance(result.x, [scale, 2 * scale])).toBeLessThanOrEqual(result.errorBound);
        expect(result.errorBound).toBeLessThan(1e-9 * scale);
      }
  });
});
