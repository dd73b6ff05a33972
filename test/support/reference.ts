// Reference implementations of the projections, and problems with a planted solution.

import * as vi from "varineq";
import { computeNorm, createVector, dot, multiplyDense } from "./problems.ts";

export const backends = ["wasm", "js"] as const;

export const computeDistance = (x, y) => Math.hypot(...Array.from(x, (entry: number, i) => entry - y[i]));

export const toRowArrays = (A, columns = Math.sqrt(A.length)) =>
  Array.from({ length: A.length / columns }, (_, i) =>
    Array.from(A.subarray(i * columns, (i + 1) * columns)),
  ) as number[][];

export function toSparseMatrix(A, columns = Math.sqrt(A.length)) {
  const matrix = { rows: A.length / columns, columns, rowStart: [0], columnIndex: [], values: [] };
  for (const row of toRowArrays(A, columns)) {
    row.forEach((value, j) => {
      if (value === 0) return;
      matrix.columnIndex.push(j);
      matrix.values.push(value);
    });
    matrix.rowStart.push(matrix.values.length);
  }
  return matrix;
}

export const createAffineCallback = (A, q) => (x) => multiplyDense(A, x).map((value, i) => value + q[i]);

function projectOntoSimplex(z, total) {
  const sorted = Array.from(z as number[]).sort((a, b) => b - a);
  let sum = 0;
  const shifts = sorted.map((entry, k) => {
    sum += entry;
    return (sum - total) / (k + 1);
  });
  const shift = shifts.reduce((a, b) => Math.max(a, b));
  return z.map((entry) => Math.max(0, entry - shift));
}

function projectOntoCone(z, slope) {
  const tailNorm = computeNorm(z.subarray(1));
  if (tailNorm <= slope * z[0]) return z.slice();
  if (slope * tailNorm <= -z[0]) return z.map(() => 0);
  const boundaryRay = z.map((entry, i) => (i ? (slope * entry) / tailNorm : 1));
  return boundaryRay.map((entry) => (entry * dot(boundaryRay, z)) / dot(boundaryRay, boundaryRay));
}

/** Factories that return each set for n variables of magnitude `xScale`, with its reference projection. */
export const referenceSets = {
  space: () => ({ set: undefined, project: (z) => z.slice() }),
  orthant: () => ({ set: vi.orthant(), project: (z) => z.map((entry) => Math.max(0, entry)) }),
  box: (n, xScale = 1) => {
    const upper = createVector(n, (i) => xScale * [0.5, 1, -0.25, Infinity][i % 4]);
    return {
      set: vi.box(-xScale / 4, upper),
      project: (z) => z.map((entry, i) => Math.min(upper[i], Math.max(-xScale / 4, entry))),
    };
  },
  ball: (n, xScale = 1) => {
    const center = createVector(n, (i) => (xScale * (i % 3)) / 4);
    const radius = (xScale * Math.sqrt(n)) / 2;
    const projectOntoBall = (z) => {
      const radialFactor = Math.min(1, radius / computeDistance(z, center));
      return z.map((entry, i) => center[i] + radialFactor * (entry - center[i]));
    };
    return { set: vi.ball(radius, center), project: projectOntoBall };
  },
  simplex: (n, xScale = 1) => ({
    set: vi.simplex((xScale * n) / 4),
    project: (z) => projectOntoSimplex(z, (xScale * n) / 4),
  }),
  l1Ball: (n, xScale = 1) => {
    const radius = (xScale * n) / 4;
    const projectOntoL1Ball = (z) => {
      const magnitudes = z.map(Math.abs);
      return magnitudes.reduce((a, b) => a + b) <= radius
        ? z.slice()
        : projectOntoSimplex(magnitudes, radius).map((magnitude, i) => magnitude * Math.sign(z[i]));
    };
    return { set: vi.l1Ball(radius), project: projectOntoL1Ball };
  },
  halfspace: (n, xScale = 1) => {
    const normal = createVector(n, (i) => 1 + (i % 2));
    const projectOntoHalfspace = (z) =>
      z.map((entry, i) => entry - (Math.max(0, dot(normal, z) + xScale) * normal[i]) / dot(normal, normal));
    return { set: vi.halfspace(normal, -xScale), project: projectOntoHalfspace };
  },
  cone: () => ({ set: vi.cone(0.7), project: (z) => projectOntoCone(z, 0.7) }),
  product: (n, xScale = 1) => {
    const kinds = ["cone", "simplex", "box", "ball", "l1Ball", "halfspace"];
    const blocks = Array.from({ length: Math.ceil(n / 3) }, (_, k) => {
      const size = Math.min(3, n - 3 * k);
      return { size, ...referenceSets[kinds[k % kinds.length]](size, xScale) };
    });
    return {
      set: vi.product(blocks.map(({ size, set }) => [size, set])),
      project: (z) => Float64Array.from(blocks.flatMap(({ project }, k) => [...project(z.slice(3 * k, 3 * k + 3))])),
    };
  },
  projection: (n, xScale = 1) => {
    const { project } = referenceSets.simplex(n, xScale);
    return { set: vi.projection(project), project };
  },
};

export const setNames = Object.keys(referenceSets);

/** Generates a problem on the set `name` with solution x = P(z) for a random z, and F(x) = −multiplierScale·(z − x). */
export function plantSolution(A, name, rng, { multiplierScale = 1, xScale = 1 } = {}) {
  const n = Math.sqrt(A.length);
  const { set, project } = referenceSets[name](n, xScale);
  const z = createVector(n, () => xScale * rng.gaussian());
  const solution = project(z);
  const q = multiplyDense(A, solution).map((value, i) => -value - multiplierScale * (z[i] - solution[i]));
  return { n, A, q, set, project, solution, problem: { operator: vi.affine(A, q), set } };
}

export const toAffineProblem = ({ A, q, upper }) => ({ operator: vi.affine(A, q), set: vi.box(0, upper) });
