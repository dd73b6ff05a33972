// Unit tests of the linear algebra and the residual computation.
import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import { box } from "../../src";
import { checkMatrix } from "../../src/input/matrix-forms";
import { createInteriorFace } from "../../src/kkt/face";
import { FaceSolver } from "../../src/kkt/face-solver";
import { computePartialCholesky } from "../../src/linalg/partial-cholesky";
import { EntryList } from "../../src/linalg/sparse/graph";
import { TRANSPOSED } from "../../src/operators/linear-operator";
import { loadMatrix, loadSquareMatrix } from "../../src/operators/load";
import { SaddleMatrix } from "../../src/operators/saddle";
import { createMatrixProduct } from "../../src/operators/sparse-product";
import { Backend } from "../../src/runtime/backend";
import { ABSOLUTE } from "../../src/runtime/kernels";
import { runSync } from "../../src/runtime/task";
import { buildLayout } from "../../src/sets";
import { computeEntrywiseResidual } from "../../src/termination/component-norms";
import { computeResidual, computeResidualFromScales } from "../../src/termination/residual";
import { computeNorm, createRandom, createVector, dot, multiplyDense } from "../support/problems";
import { backends, computeDistance, toRowArrays, toSparseMatrix } from "../support/reference";

/** Generates a diagonally dominant matrix in which a fraction `density` of the off-diagonal entries is non-zero. */
function generateDiagonallyDominant(n, rng, density, isSymmetric) {
  const A = createVector(n * n, () => (rng.uniform() < density ? rng.uniform(-1, 1) : 0));
  const getSymmetricEntry = (k) => A[Math.min(k, (k % n) * n + Math.floor(k / n))];
  return A.map((entry, k) => (k % (n + 1) ? (isSymmetric ? getSymmetricEntry(k) : entry) : n));
}

const transposeMatrix = (A, n) => A.map((_, k) => A[(k % n) * n + Math.floor(k / n)]);

function computeProduct(matrix, x, mode = 0, length = x.length) {
  const out = new Float64Array(length);
  runSync(matrix.multiply(x, out, mode));
  return out;
}

describe.each(backends)("on %s", (name) => {
  const backend = new Backend({ backend: name });
  const loadTestMatrix = (A, isSparse = false) =>
    runSync(loadSquareMatrix(checkMatrix("A", isSparse ? toSparseMatrix(A) : A), backend, false));
  const caseArbitraries = [fc.nat(), fc.integer({ min: 1, max: 90 }), fc.boolean(), fc.boolean()] as const;

  test("Ax, Aᵀx and |A|x match the reference product for every storage layout", async () => {
    const property = fc.property(...caseArbitraries, (seed, n, isSparse, isSymmetric) => {
      const rng = createRandom(seed);
      const [A, x] = [
        generateDiagonallyDominant(n, rng, 0.3, isSymmetric),
        createVector(n, rng.uniform.bind(rng, 0, 1)),
      ];
      const matrix = loadTestMatrix(A, isSparse);
      expect(computeDistance(computeProduct(matrix, x), multiplyDense(A, x))).toBeLessThan(1e-11);
      expect(
        computeDistance(computeProduct(matrix, x, TRANSPOSED), multiplyDense(transposeMatrix(A, n), x)),
      ).toBeLessThan(1e-11);
      expect(computeDistance(computeProduct(matrix, x, ABSOLUTE), multiplyDense(A.map(Math.abs), x))).toBeLessThan(
        1e-11,
      );
      matrix.release();
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  test("FaceSolver solves for the free variables, with and without linear constraints", async () => {
    const property = fc.property(...caseArbitraries, fc.nat(3), (seed, n, isSparse, isSymmetric, constraintCount) => {
      const rng = createRandom(seed);
      const [A, m] = [generateDiagonallyDominant(n, rng, 0.03, isSymmetric), n > 20 ? constraintCount : 0];
      const G = toRowArrays(createVector(m * n, rng.gaussian), n);
      const operatorMatrix = loadTestMatrix(A, isSparse);
      const matrix = m
        ? new SaddleMatrix(operatorMatrix, runSync(loadMatrix(checkMatrix("G", G), backend)))
        : operatorMatrix;
      const face = createInteriorFace(n + m);
      for (let j = 0; j < n; j += 3) face.fixed[j] = 1;
      const expected = createVector(n + m, (i) => (face.fixed[i] ? 0 : rng.gaussian()));
      const lagrangianGradient = multiplyDense(A, expected.subarray(0, n)).map((sum, j) =>
        G.reduce((s, row, k) => s + row[j] * expected[n + k], sum),
      );
      const g = createVector(n + m, (i) => (i < n ? -lagrangianGradient[i] : dot(G[i - n], expected)));
      const faceSolver = new FaceSolver(
        backend,
        matrix,
        createVector(n + m, () => n ** -0.5),
        [],
      );
      const step = new Float64Array(n + m);
      runSync(faceSolver.analyzeStructure());
      expect(
        runSync(faceSolver.factorize(new Float64Array(n + m), face)) && runSync(faceSolver.solve(g, step, 1e-13)),
      ).toBe(true);
      expect(computeDistance(step, expected)).toBeLessThan(1e-8);
      for (const resource of [faceSolver, matrix, operatorMatrix]) resource.release();
    });
    await fc.assert(property, { seed: 1, numRuns: 80 });
  });

  test.each([
    ["dense", 1, false],
    ["sparse", 0.005, true],
  ])("FaceSolver offers a fill-reducing ordering only for a sparse matrix: %s", (_, density, isSparse) => {
    const n = 600;
    const operatorMatrix = loadTestMatrix(generateDiagonallyDominant(n, createRandom(2), density, true), isSparse);
    const budgetRow = runSync(loadMatrix(checkMatrix("G", [createVector(n, () => 1)]), backend));
    const matrix = new SaddleMatrix(operatorMatrix, budgetRow);
    const faceSolver = new FaceSolver(backend, matrix, new Float64Array(n + 1).fill(1), []);
    expect(Number.isFinite(faceSolver.orderingCost)).toBe(isSparse);
    for (const resource of [faceSolver, matrix, operatorMatrix]) resource.release();
  });

  test.each([30, 128, 129])("a sparse product can be recomputed from new values of its left factor, n = %d", (n) => {
    const rng = createRandom(1);
    const [A, x] = [generateDiagonallyDominant(n, rng, 0.1, false), createVector(n, rng.gaussian)];
    const S = new EntryList();
    for (let i = 0; i < n; i++) for (const j of [i, (i + n - 4) % n].sort((a, b) => a - b)) S.add(i, j, 0);
    const SA = runSync(createMatrixProduct(S, loadTestMatrix(A), backend));
    for (const offDiagonal of [0, 3]) {
      S.values.set(createVector(S.count, (k) => (S.rows[k] === S.columns[k] ? 2 : offDiagonal)));
      SA.matrix.storage.values.fill(0);
      SA.accumulateTerms(0, 7);
      SA.accumulateTerms(7, S.count);
      const image = multiplyDense(A, x);
      const expected = image.map((value, i) => 2 * value + offDiagonal * image[(i + n - 4) % n]);
      expect(computeDistance(computeProduct(SA.matrix, x), expected)).toBeLessThan(1e-11);
    }
  });

  test("a low-rank partial Cholesky factor approximates a Gaussian kernel matrix with duplicate points", () => {
    const [n, ridge, rng] = [600, 0.01, createRandom(1)];
    const points = Array.from({ length: n }, () => createVector(2, () => Math.round(5 * rng.gaussian()) / 5));
    const K = createVector(n * n, (k) =>
      Math.exp(-0.5 * computeDistance(points[k % n], points[Math.floor(k / n)]) ** 2),
    );
    const A = loadTestMatrix(K.map((entry, k) => (k % (n + 1) ? entry : entry + ridge)));
    const { left } = runSync(computePartialCholesky(A, new Float64Array(n).fill(ridge), backend));
    const x = createVector(n, rng.gaussian);
    const image = computeProduct(left, computeProduct(left, x).subarray(0, left.rowCount), TRANSPOSED, n);
    expect(left.rowCount).toBeLessThan(n / 4);
    expect(computeDistance(image, multiplyDense(K, x))).toBeLessThan(ridge * computeNorm(x));
  });

  describe("computeResidual for x ≥ 0 and F(x) = Ax + q", () => {
    function computeLcpResidual(A, q, point) {
      const x = Float64Array.from(point);
      const g = multiplyDense(Float64Array.from(A), x).map((value, i) => value + q[i]);
      const v = g.map((value, i) => (x[i] === 0 ? Math.min(0, value) : value));
      const data = {
        layout: buildLayout({ set: box(0), n: 2 }),
        offset: Float64Array.from(q),
        scales: createVector(2, (i) => A[3 * i] ** -0.5),
        components: { count: 1, labels: new Int32Array(2) },
        impliedMagnitudes: undefined,
        matrix: loadTestMatrix(A),
        constraintOperator: undefined,
      };
      return runSync(computeResidual(data, { x, g, v }));
    }

    test("returns 0 at a solution and the backward error elsewhere", () => {
      expect(computeLcpResidual([2, 1, 1, 2], [-2, 5], [1, 0])).toBe(0);
      expect(computeLcpResidual([2, 1, 1, 2], [-2, 5], [1 + 1e-10, 0]) / 5e-11).toBeCloseTo(1, 2);
      expect(computeLcpResidual([2, 1, 1, 2], [-2, -5], [1, 0])).toBeGreaterThan(0.1);
    });

    test("is invariant under variable scaling", () => {
      const computeScaledResidual = (u) =>
        computeLcpResidual([2 * u * u, u, u, 2], [-3 * u, -3], [(1 + 2 ** -35) / u, 1]);
      for (const scaleFactor of [2 ** -30, 2 ** 30])
        expect(computeScaledResidual(scaleFactor) / computeScaledResidual(1)).toBeCloseTo(1, 2);
    });

    test("is large at a non-solution with a large null-space component", () =>
      expect(computeLcpResidual([1, -1, -1, 1], [-1, -1], [1e13, 1e13])).toBeGreaterThan(1e-3));
  });
});

test("computeEntrywiseResidual matches computeResidualFromScales whenever it is finite", async () => {
  const outcomeCounts = [0, 0];
  const property = fc.property(fc.nat(), fc.constantFrom(1, 4, 12, 150), (seed, maxExponent) => {
    const [n, size, rng] = [3, 6, createRandom(seed)];
    const sampleLogScaled = () => rng.gaussian() * 10 ** (maxExponent * rng.uniform(-1, 1));
    const [offset, absMatrixProduct, totalScale] = [sampleLogScaled, sampleLogScaled, sampleLogScaled].map(
      (sampleValue, k) => createVector(size, k ? () => Math.abs(sampleValue()) : sampleValue),
    );
    const x = createVector(size, () => (rng.uniform() < 0.3 ? 0 : Math.abs(sampleLogScaled())));
    const g = createVector(size, (i) =>
      x[i] ? totalScale[i] * rng.gaussian() * 10 ** rng.uniform(-18, -7) : Math.abs(sampleLogScaled()),
    );
    const point = { x, g, v: g.map((gradient, i) => (x[i] ? gradient : 0)) };
    const residualData = {
      layout: { ...buildLayout({ set: box(0), n: size }), data: new Float64Array(n) },
      offset,
      scales: createVector(size, () => Math.abs(sampleLogScaled())),
      components: { count: 1, labels: new Int32Array(size) },
      impliedMagnitudes: undefined,
    };
    const residualScale = {
      magnitudes: x,
      operatorScale: absMatrixProduct,
      totalScale,
      constantTerm: offset,
      dataTerm: offset,
    };
    const directResidual = computeEntrywiseResidual(residualData, point, residualScale);
    outcomeCounts[Number(directResidual < Infinity)]++;
    if (directResidual < Infinity)
      expect(
        Math.abs(computeResidualFromScales(residualData, point, residualScale) - directResidual),
      ).toBeLessThanOrEqual(1e-15 * directResidual);
  });
  await fc.assert(property, { seed: 1, numRuns: 5000 });
  expect(Math.min(...outcomeCounts)).toBeGreaterThan(500);
});
