import { matrix, sparse } from "mathjs";
import { Matrix } from "ml-matrix";
import * as vi from "varineq";
import { describe, expect, test } from "vitest";
import { createRandom, createVector, generateWithSpectrum, multiplyDense } from "../support/problems";
import { backends, computeDistance, toRowArrays, toSparseMatrix } from "../support/reference";

const { affine, box, solve } = vi;
const I = [
  [1, 0],
  [0, 1],
];

describe.each(backends)("on %s", (backend) => {
  /** Computes Ax as x − x₁, where x₁ is the iterate after one step with stepsize 1. */
  const multiplyViaSolver = (A, x) =>
    solve(
      { operator: affine(A) },
      { method: { name: "constant", stepsize: 1 }, start: x, maxIterations: 1, backend },
    ).x.map((entry, i) => x[i] - entry);

  test("every matrix format defines the same operator", () => {
    const rows = [
      [4, -1, 0],
      [2, 5, -3],
      [1, 0, 6],
    ];
    const flat = Float64Array.from(rows.flat());
    for (const A of [
      rows,
      rows.map((row) => Int8Array.from(row)),
      flat,
      Float32Array.from(flat),
      { rows: 3, columns: 3, data: rows.flat() },
      { rows: 3, columns: 3, data: [4, 2, 1, -1, 5, 0, 0, -3, 6], order: "column" },
      toSparseMatrix(flat),
      {
        rows: 3,
        columns: 3,
        rowStart: [0, 3, 6, 8],
        columnIndex: [1, 0, 0, 2, 1, 0, 2, 0],
        values: [-1, 1, 3, -3, 5, 2, 6, 1],
      },
      new Matrix(rows),
      matrix(rows),
      sparse(rows),
    ]) {
      expect([...multiplyViaSolver(A, [1, 2, 3])]).toEqual([2, 3, 19]);
      expect(computeDistance(vi.solveLCP(A, [-3, -7, 2], { backend }).x, [1, 1, 0])).toBeLessThan(1e-14);
    }
  });

  test("the matrix-vector product is correct for symmetric and non-symmetric matrices of each size", () => {
    for (const n of [...Array(36).keys()].slice(1).concat(512))
      for (const skew of [0, 1]) {
        const rng = createRandom(n);
        const A = generateWithSpectrum(n, rng, (i) => 1 + i / n, skew);
        const x = createVector(n, () => Math.max(0, rng.gaussian()));
        expect(computeDistance(multiplyViaSolver(A, x), multiplyDense(A, x))).toBeLessThan(1e-13);
      }
  });

  test("detects a single asymmetric or non-finite entry at any index", () => {
    const n = 21;
    const x = createVector(n, (i) => i + 1);
    for (let k = 0; k < n * n; k++) {
      const A = new Float64Array(n * n).fill(1);
      A[k] = 2;
      expect(multiplyViaSolver(A, x)).toEqual(multiplyDense(A, x));
      A[k] = k % 2 ? Number.NaN : -Infinity;
      expect(() => multiplyViaSolver(A, x)).toThrow(`A[${Math.floor(k / n)}][${k % n}] is ${A[k]}`);
    }
  });

  test("does not modify input arrays, and returns x in its own buffer", () => {
    const input = {
      A: toRowArrays(generateWithSpectrum(5, createRandom(1), () => 1)),
      q: [1, 2, 3, 4, 5],
      lower: createVector(5, () => -1),
      start: createVector(5, () => 7),
    };
    const snapshot = structuredClone(input);
    const { x } = solve(structuredClone({ operator: affine(input.A, input.q), set: box(input.lower, 1) }), {
      start: input.start,
      backend,
    });
    expect(input).toEqual(snapshot);
    expect(x.buffer.byteLength).toBe(40);
  });
});

const baseProblem = { operator: affine(I) };
const csr = { rows: 2, columns: 2, rowStart: [0, 1, 2], columnIndex: [0, 1], values: [1, 1] };

test.each([
  [() => affine([[1, 0], [0]]), "affine: A[1] has 1 entries, but row 0 has 2"],
  [() => affine([[1, 0]]), "1 rows and 2 columns, but must be square"],
  [() => affine([]), "must not be empty"],
  [() => affine([1, 2, 3]), "flat with 3 entries"],
  [() => affine({ rows: 2, columns: 2, data: [1] }), "A.data has 1 entries, but a 2 × 2 matrix has 4"],
  [() => affine({ rows: 1, columns: 1, data: [1], order: "C" }), 'A.order is "C"'],
  [() => affine({ ...csr, rowStart: [0, 2, 1] }), "A.rowStart[2] is 1"],
  [() => affine(I, [1, 2, 3]), "affine: q has 3 entries, but A has 2 rows"],
  [() => affine(I, [1, Number.NaN]), "affine: q[1] is NaN"],
  [
    () =>
      solve({
        operator: affine([
          [1, null],
          [0, 1],
        ]),
      }),
    "A[0][1] is null",
  ],
  [
    () =>
      solve({
        operator: affine([
          [1, "2"],
          [0, 1],
        ]),
      }),
    'A[0][1] is "2"',
  ],
  [() => solve({ operator: affine({ ...csr, columnIndex: [0, 2] }) }), "A.columnIndex[1] is 2"],
  [() => solve({ operator: affine({ ...csr, values: [1, Infinity] }) }), "A[1][1] is Infinity"],
  [() => solve({ operator: I }), "operator is an array, but must be affine(A, q)"],
  [() => solve({ operator: (x) => x }), "give dimension"],
  [() => solve({ operator: (x) => x, dimension: 1e12 }), "too large"],
  [() => solve({ operator: () => [1], dimension: 2 }), "returned has 1 entries, but x has 2"],
  [() => solve({ operator: async (x) => x, dimension: 2 }), "returned a promise"],
  [() => solve({ operator: (x) => x[0] - 1, dimension: 1 }, { start: [0] }), "returned a number"],
  [() => solve({ operator: (x) => x, dimension: 2, modulus: "compute" }), "needs an affine operator"],
  [() => solve({ ...baseProblem, dimension: 3 }), "dimension is 3"],
  [() => solve({ ...baseProblem, modulus: 0 }), "modulus is 0"],
  [() => solve({ ...baseProblem, sets: box(0, 1) }), 'no setting "sets"'],
  [() => solve({ ...baseProblem, set: vi.orthant }), "set is a function"],
  [
    () => solve({ ...baseProblem, set: vi.product([[3, vi.simplex()]]) }),
    "the set has 3 entries, but the problem has 2 variables",
  ],
  [() => solve(baseProblem, { start: [1] }), "start has 1 entries"],
  [() => solve(baseProblem, { start: [1, Infinity] }), "start[1] is Infinity"],
  [() => solve(baseProblem, { maxIteration: 5 }), 'no setting "maxIteration"'],
  [() => solve(baseProblem, { method: "newton" }), "choose one of auto, constant"],
  [() => solve(baseProblem, { method: { name: "normalized", p: 2 } }), "normalized: p is 2"],
  [() => solve(baseProblem, { method: { name: "diminishing", p: 1, stepsize: () => 1 } }), "either stepsize, or p"],
  [
    () => solve(baseProblem, { method: { name: "diminishing", stepsize: () => -1 }, start: [1, 1] }),
    "stepsize(1) is -1",
  ],
  [
    () => solve(baseProblem, { method: { name: "diminishing", localize: true } }),
    "localize needs the problem's modulus",
  ],
  [() => solve(baseProblem, { method: "constant" }), "give a stepsize"],
  [() => solve(baseProblem, { errorTolerance: 1 }), "needs a modulus"],
  [() => solve(baseProblem, { tolerance: -1 }), "tolerance is -1"],
  [() => solve(baseProblem, { backend: "gpu" }), 'backend is "gpu"'],
  [() => solve(baseProblem, { stopNear: { point: [0], distance: 1 } }), "stopNear.point has 1 entries"],
  [() => box([0, 2], [1, 1]), "box: lower[1] = 2 is above upper[1] = 1"],
  [() => box([0, 0], [1]), "upper has 1 entries, but lower has 2"],
  [() => box(Infinity, Infinity), "leaves no point"],
  [() => box(0, Number.NaN), "upper is NaN"],
  [() => vi.ball(-1), "radius is -1"],
  [() => vi.l1Ball(-1), "radius is -1"],
  [() => vi.simplex(-1), "total is -1"],
  [() => vi.cone(-1), "slope is -1"],
  [() => vi.halfspace([0, 0], 1), "normal is zero"],
  [() => vi.product([[2, box([0], 1)]]), "block 0 has 1 entries, but its size is 2"],
  [() => vi.polyhedron({ matrix: [[1]], lower: [2], upper: [1] }), "polyhedron: lower[0] = 2 is above upper[0] = 1"],
  [() => vi.polyhedron({ matrix: [[1]], lower: [1, 2] }), "lower has 2 entries, but matrix has 1 rows"],
  [() => vi.polyhedron({ matrix: [[1, Number.NaN]] }), "matrix[0][1] is NaN"],
  [() => vi.nnls(I, [1]), "nnls: b has 1 entries, but A has 2 rows"],
  [() => vi.solveGame([[1, Number.NaN]]), "payoff[0][1] is NaN"],
])("rejects a malformed call and names the cause, case %#", (invokeApi, expectedMessage) => {
  expect(invokeApi).toThrow(expectedMessage);
});

test("rejects a matrix larger than the WebAssembly memory limit before reading it", () => {
  const row = new Float64Array(40_000);
  const A = Array.from(row, () => row);
  expect(() => solve({ operator: affine(A) }, { backend: "wasm" })).toThrow(/ends at 4 GiB/);
});
