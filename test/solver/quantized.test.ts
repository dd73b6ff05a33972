// Dense non-symmetric problems, solved by iterative refinement on an int16 approximation of the matrix.
import * as fc from "fast-check";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { fromFlat } from "../../src/input/matrix";
import { TRANSPOSED } from "../../src/operators/linear-operator";
import { MAX_ABSOLUTE_PRODUCT_ERROR, QuantizedMatrix } from "../../src/operators/quantized-matrix";
import { QuantizedView } from "../../src/operators/quantized-view";
import { Backend } from "../../src/runtime/backend";
import { ABSOLUTE } from "../../src/runtime/kernels";
import { runSync } from "../../src/runtime/task";
import {
  generateMonotoneMatrix,
  generateWithSkewPart,
  plantNormal,
  plantOnBall,
  plantOnBox,
  plantWithConstraints,
} from "../support/monotone";
import { computeNorm, createRandom, createVector, multiplyDense } from "../support/problems";
import { backends, computeDistance, plantSolution, setNames, toRowArrays } from "../support/reference";

const STAGE_NAME = "int16 projection steps";
/** It is no multiple of 4, so every kernel reads padding. */
const N = 259;

const getStageNames = ({ stages }) => stages.map(({ name }) => name);

function transpose(A) {
  const n = Math.sqrt(A.length);
  return A.map((_, k) => A[(k % n) * n + Math.floor(k / n)]);
}

function expectSolution(result, solution, relativeError = 1e-12) {
  expect(result.status).toBe("converged");
  expect(computeDistance(result.x, solution)).toBeLessThan(relativeError * computeNorm(solution));
}

/** Returns diag(units)·A·diag(units). */
const changeUnits = (A, units) =>
  A.map((entry, k) => entry * units[k % units.length] * units[Math.floor(k / units.length)]);

describe.each(backends)("on the %s back end", (backend) => {
  test("a product has four correct digits in any units, layout and magnitude", () =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 1, max: 70 }), fc.boolean(), (seed, n, isColumnMajor) => {
        const rng = createRandom(seed);
        const units = createVector(n, () => 10 ** rng.uniform(-8, 8));
        const magnitude = 10 ** rng.uniform(-100, 100);
        const [unitA, unitX] = [generateMonotoneMatrix(n, 1, rng), createVector(n, rng.gaussian)];
        const A = changeUnits(unitA, units);
        const source = fromFlat("A", n, n, isColumnMajor ? transpose(A) : A, isColumnMajor);
        const quantized = runSync(QuantizedMatrix.tryCreate(source, new Backend({ backend }), false));
        const product = new Float64Array(n);
        runSync(
          quantized.multiply(
            unitX.map((entry, i) => (magnitude * entry) / units[i]),
            product,
          ),
        );
        quantized.release();
        const unitProduct = product.map((entry, i) => entry / units[i] / magnitude);
        expect(computeDistance(unitProduct, multiplyDense(unitA, unitX))).toBeLessThan(3e-4 * computeNorm(unitX));
      }),
    ));

  test("a view's products are exact, and those with |A| are close lower bounds even for heavy tails", () =>
    fc.assert(
      fc.property(
        fc.nat(),
        fc.integer({ min: 1, max: 70 }),
        fc.boolean(),
        fc.boolean(),
        fc.nat(8),
        (seed, n, isColumnMajor, isTransposed, decades) => {
          const rng = createRandom(seed);
          const sampleEntry = () => rng.gaussian() * 10 ** rng.uniform(-decades, decades);
          const A = createVector(n * n, (k) => (k % (n + 1) ? sampleEntry() : 1));
          const x = createVector(n, () => Math.max(0, sampleEntry()));
          const source = fromFlat("A", n, n, isColumnMajor === isTransposed ? A : transpose(A), isColumnMajor);
          const options = { useSharedMemory: false, isAsynchronous: false };
          const view = runSync(QuantizedView.tryCreate(source, new Backend({ backend }), options));
          const [product, absoluteProduct] = [0, ABSOLUTE].map((mode) => {
            const out = new Float64Array(n);
            runSync(view.multiply(x, out, mode | (isTransposed ? TRANSPOSED : 0)));
            return out;
          });
          view.release();
          const [expected, scales] = [multiplyDense(A, x), multiplyDense(A.map(Math.abs), x)];
          expect(scales.every((scale, i) => Math.abs(product[i] - expected[i]) <= 1e-13 * scale)).toBe(true);
          expect(scales.every((scale, i) => absoluteProduct[i] <= (1 + 1e-13) * scale)).toBe(true);
          expect(scales.every((scale, i) => absoluteProduct[i] >= (1 - MAX_ABSOLUTE_PRODUCT_ERROR) * scale)).toBe(true);
        },
      ),
    ));

  test.each(setNames)("solves a well-conditioned problem on the set %s to rounding level", (name) => {
    const rng = createRandom(1);
    const { problem, solution } = plantSolution(generateMonotoneMatrix(N, 2, rng), name, rng);
    const result = vi.solve(problem, { backend });
    expectSolution(result, solution);
    expect(getStageNames(result)).toEqual([STAGE_NAME]);
  });

  test("solves a problem with an ℓ₁ penalty", () => {
    const rng = createRandom(2);
    const A = generateMonotoneMatrix(N, 2, rng);
    // The part of a Gaussian vector beyond [−1, 1] is the solution, and the rest is a subgradient of ‖x‖₁ there.
    const z = createVector(N, rng.gaussian);
    const subgradient = z.map((entry) => Math.min(1, Math.max(-1, entry)));
    const { q, solution } = plantNormal(
      A,
      z.map((entry, i) => entry - subgradient[i]),
      subgradient,
    );
    const result = vi.solve({ operator: vi.affine(A, q), penalty: vi.l1Penalty(1) }, { backend });
    expectSolution(result, solution);
    expect(getStageNames(result)).toEqual([STAGE_NAME]);
  });

  test.each([0, 1e-3, 2])("solves two-sided constraints of width %d without a factorisation", (width) => {
    const rng = createRandom(3);
    const A = generateMonotoneMatrix(N, 1, rng);
    const { q, solution, constraints } = plantWithConstraints(A, 12, width, rng);
    const set = vi.polyhedron({ ...constraints, within: vi.box(-1, 1) });
    const result = vi.solve({ operator: vi.affine(A, q), set }, { backend });
    expectSolution(result, solution);
    expect(getStageNames(result)).toEqual([STAGE_NAME]);
  });

  test("proves that contradictory constraints are infeasible", () => {
    const rng = createRandom(4);
    const A = generateMonotoneMatrix(N, 1, rng);
    const set = vi.polyhedron({ matrix: [createVector(N, () => 1)], lower: N + 1, within: vi.box(-1, 1) });
    expect(vi.solve({ operator: vi.affine(A, plantOnBox(A, rng).q), set }, { backend }).status).toBe("infeasible");
  });

  test("every reported error bound holds, and a modulus that is attained is not contradicted", () =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 2, max: 11 }), fc.constantFrom(0, 1), (seed, digits, multiplier) => {
        const rng = createRandom(seed);
        const A = generateWithSkewPart(
          N,
          (i, j) => Number(i === j),
          () => rng.gaussian() / Math.sqrt(N),
        );
        const { q, solution, radius } = plantOnBall(A, multiplier, rng);
        const errorTolerance = 10 ** -digits * radius;
        const onIteration = ({ x, errorBound }) => {
          expect(computeDistance(x, solution)).toBeLessThanOrEqual(errorBound);
        };
        const problem = { operator: vi.affine(A, q), set: vi.ball(radius), modulus: 1 };
        const result = vi.solve(problem, { backend, errorTolerance, onIteration });
        expectSolution(result, solution, 10 ** -digits);
        expect(computeDistance(result.x, solution)).toBeLessThanOrEqual(result.errorBound);
        expect(result.errorBound).toBeLessThanOrEqual(errorTolerance);
      }),
      { numRuns: 20 },
    ));

  test("certifies an error on a sphere that is below the worst case of the projection's rounding", () => {
    const rng = createRandom(5);
    const A = generateMonotoneMatrix(N, 1, rng);
    const { q, solution, radius } = plantOnBall(A, 1, rng);
    const problem = { operator: vi.affine(A, q), set: vi.ball(radius), modulus: 1 };
    const result = vi.solve(problem, { backend, errorTolerance: 1e-12 * radius });
    expectSolution(result, solution);
    expect(computeDistance(result.x, solution)).toBeLessThanOrEqual(result.errorBound);
  });

  const sampleSkew = (rng, norm) => () => (norm * rng.gaussian()) / Math.sqrt(4 * N);
  test.each([
    ["nearly skew", 1e-10, (rng) => generateMonotoneMatrix(N, 1e-3, rng)],
    [
      "Toeplitz",
      1e-12,
      () =>
        generateWithSkewPart(
          N,
          (i, j) => (i < j ? 0.3 : 1) / (1 + Math.abs(i - j)),
          () => 0,
        ),
    ],
    [
      "heavy-tailed",
      1e-10,
      (rng) =>
        generateWithSkewPart(
          N,
          (i, j) => Number(i === j),
          () => rng.gaussian() / rng.gaussian(),
        ),
    ],
    [
      "kernel plus skew",
      1e-8,
      (rng) =>
        generateWithSkewPart(
          N,
          (i, j) => Math.exp(-(((i - j) / 20) ** 2)) + (i === j ? 1e-5 : 0),
          sampleSkew(rng, 1e-4),
        ),
    ],
    ["low-rank dominated", 1e-7, (rng) => generateWithSkewPart(N, (i, j) => 1e5 + Number(i === j), sampleSkew(rng, 2))],
    ["huge", 1e-12, (rng) => generateMonotoneMatrix(N, 1, rng).map((entry) => 1e60 * entry)],
    ["tiny", 1e-12, (rng) => generateMonotoneMatrix(N, 1, rng).map((entry) => 1e-60 * entry)],
  ])("solves a problem with a %s matrix to a relative error of %d", (_, relativeError, generateMatrix) => {
    for (const name of ["box", "ball"]) {
      const rng = createRandom(6);
      const A = generateMatrix(rng);
      const { problem, solution } = plantSolution(A, name, rng, { multiplierScale: A[0] });
      expectSolution(vi.solve(problem, { backend }), solution, relativeError);
    }
  });

  test("an ill-conditioned problem continues in float64 on a ball, and starts in float64 on a box", () => {
    const rng = createRandom(12);
    const A = generateMonotoneMatrix(N, 1e-3, rng);
    const [ballResult, boxResult] = ["ball", "box"].map((name) => {
      const { problem, solution } = plantSolution(A, name, rng, { multiplierScale: 1e-3 });
      const result = vi.solve(problem, { backend });
      expectSolution(result, solution, 1e-10);
      return result;
    });
    expect(getStageNames(ballResult).slice(0, 2)).toEqual([STAGE_NAME, "projection steps"]);
    expect(getStageNames(boxResult)).not.toContain(STAGE_NAME);
  });

  test("the accuracy of each variable is invariant to its unit", () => {
    const rng = createRandom(7);
    const A = generateMonotoneMatrix(N, 2, rng);
    const { q, solution } = plantOnBox(A, rng);
    const units = createVector(N, () => 10 ** rng.uniform(-6, 6));
    const operator = vi.affine(
      changeUnits(A, units),
      q.map((entry, i) => entry * units[i]),
    );
    const set = vi.box(
      units.map((unit) => -1 / unit),
      units.map((unit) => 1 / unit),
    );
    const result = vi.solve({ operator, set }, { backend });
    expectSolution({ ...result, x: result.x.map((entry, i) => entry * units[i]) }, solution);
    expect(getStageNames(result)).toEqual([STAGE_NAME]);
  });

  test("every matrix format, and a solver's first solve, takes the int16 steps", () => {
    const rng = createRandom(8);
    const A = generateMonotoneMatrix(N, 2, rng).map(Math.fround);
    const { q, solution } = plantOnBox(A, rng);
    const createProblem = (matrix) => ({ operator: vi.affine(matrix, q), set: vi.box(-1, 1) });
    const matrices = [
      Float32Array.from(A),
      toRowArrays(A).map((row) => Array.from(row)),
      toRowArrays(A).map((row) => Float64Array.from(row)),
      { rows: N, columns: N, data: transpose(A), order: "column" },
    ];
    for (const result of [
      ...matrices.map((matrix) => vi.solve(createProblem(matrix), { backend })),
      vi.createSolver(createProblem(A), { backend }).solve(),
    ]) {
      expectSolution(result, solution);
      expect(getStageNames(result)).toEqual([STAGE_NAME]);
    }
  });

  test.each([NaN, Infinity, -Infinity])("names an entry that is %d", (value) => {
    const A = generateMonotoneMatrix(N, 1, createRandom(9));
    A[77 * N + 258] = value;
    const problem = { operator: vi.affine(A, new Float64Array(N).fill(1)), set: vi.ball(1) };
    expect(() => vi.solve(problem, { backend })).toThrow("[77][258]");
  });
});

test("threads give the same bits, in both layouts", async () => {
  const [n, rng] = [2950, createRandom(10)];
  const A = generateMonotoneMatrix(n, 2, rng);
  const { q, solution } = plantOnBox(A, rng);
  for (const matrix of [A, { rows: n, columns: n, data: transpose(A), order: "column" }]) {
    const problem = { operator: vi.affine(matrix, q), set: vi.box(-1, 1) };
    const result = await vi.solveAsync(problem, { threads: 2 });
    expectSolution(result, solution);
    expect(result.x).toEqual(vi.solve(problem).x);
  }
});

/** Changes an entry of A after each iteration. */
function solveWhileMutating(n) {
  const rng = createRandom(11);
  const A = generateMonotoneMatrix(n, 2, rng);
  const { q, solution } = plantOnBox(A, rng);
  const onIteration = () => {
    A[5 * n + 9] += 1e-3;
  };
  return { solution, promise: vi.solveAsync({ operator: vi.affine(A, q), set: vi.box(-1, 1) }, { onIteration }) };
}

test("solveAsync solves a small matrix as it was passed", async () => {
  const { solution, promise } = solveWhileMutating(N);
  expectSolution(await promise, solution);
});

test("solveAsync rejects a large matrix that was changed while it was in use", async () => {
  await expect(solveWhileMutating(1500).promise).rejects.toThrow("A was changed during solveAsync");
});
