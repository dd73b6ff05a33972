// Dense non-symmetric strongly monotone problems with planted solutions, for the benchmarks and tests.
import { computeNorm, createVector, multiplyDense, type Random } from "./problems.ts";

/** Returns getEntry(i, j) plus a random skew-symmetric matrix with entries from `sampleSkewEntry`, in row-major order. */
export function generateWithSkewPart(
  n: number,
  getEntry: (i: number, j: number) => number,
  sampleSkewEntry: () => number,
): Float64Array {
  const A = new Float64Array(n * n);
  for (let i = 0; i < n; i++)
    for (let j = 0; j <= i; j++) {
      const skew = j < i ? sampleSkewEntry() : 0;
      A[i * n + j] = getEntry(i, j) + skew;
      A[j * n + i] = getEntry(j, i) - skew;
    }
  return A;
}

/** modulus·I, plus a skew-symmetric matrix and a semidefinite one of rank 1, each with a norm near 2. */
export function generateMonotoneMatrix(n: number, modulus: number, rng: Random): Float64Array {
  const u = createVector(n, () => Math.sqrt(2 / n) * rng.gaussian());
  const spread = Math.sqrt(3 / n);
  return generateWithSkewPart(
    n,
    (i, j) => u[i] * u[j] + (i === j ? modulus : 0),
    () => rng.uniform(-spread, spread),
  );
}

export interface PlantedProblem {
  q: Float64Array;
  solution: Float64Array;
}

/** Chooses q so that F(solution) = −normal. */
export const plantNormal = (A: Float64Array, solution: Float64Array, normal: Float64Array): PlantedProblem => ({
  q: multiplyDense(A, solution).map((value, i) => -value - normal[i]),
  solution,
});

/** A problem on [−1, 1]ⁿ, with about a third of the solution's entries on a bound. */
export function plantOnBox(A: Float64Array, rng: Random): PlantedProblem {
  const z = createVector(Math.sqrt(A.length), rng.gaussian);
  const solution = z.map((entry) => Math.min(1, Math.max(-1, entry)));
  return plantNormal(
    A,
    solution,
    z.map((entry, i) => entry - solution[i]),
  );
}

/** A problem on a ball around the origin, whose constraint has the given `multiplier` at the solution. */
export function plantOnBall(A: Float64Array, multiplier: number, rng: Random): PlantedProblem & { radius: number } {
  const solution = createVector(Math.sqrt(A.length), rng.gaussian);
  return {
    ...plantNormal(
      A,
      solution,
      solution.map((entry) => multiplier * entry),
    ),
    radius: computeNorm(solution),
  };
}

/** `plantOnBox` with `rowCount` two-sided constraints, whose bounds are `width` apart. Every third is active. */
export function plantWithConstraints(
  A: Float64Array,
  rowCount: number,
  width: number,
  rng: Random,
): PlantedProblem & { constraints: { matrix: Float64Array[]; lower: Float64Array; upper: Float64Array } } {
  const { q, solution } = plantOnBox(A, rng);
  const matrix = Array.from({ length: rowCount }, () => createVector(q.length, rng.gaussian));
  const sides = createVector(rowCount, (i) => (i % 3 ? 0 : i % 2 ? -1 : 1));
  const lower = sides.map((side, i) => multiplyDense(matrix[i], solution)[0] - (width * (side + 1)) / 2);
  for (const [i, row] of matrix.entries()) {
    const multiplier = (sides[i] * rng.uniform(0.1, 1)) / Math.sqrt(rowCount);
    for (let j = 0; j < q.length; j++) q[j] -= multiplier * row[j];
  }
  return { q, solution, constraints: { matrix, lower, upper: lower.map((bound) => bound + width) } };
}
