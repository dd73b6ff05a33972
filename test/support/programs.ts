// Small programs with integer coefficients and an exact planted solution.

import { box, polyhedron } from "varineq";
import { createVector, dot } from "./problems.ts";

export const sampleInteger = (rng, maxMagnitude) => Math.round(rng.uniform(-maxMagnitude - 0.49, maxMagnitude + 0.49));

/** Returns BᵀB + ridge·I for a random B with `rank` rows, plus a skew-symmetric matrix if `skew` is true. */
export function generateMonotoneMatrix(n, rng, { rank = n, skew = false, ridge = 0 } = {}) {
  const columns = Array.from({ length: n }, () => createVector(rank, () => sampleInteger(rng, 2)));
  const skewEntries = createVector(n * n, () => (skew ? sampleInteger(rng, 2) : 0));
  return columns.map((a, i) =>
    columns.map((b, j) => dot(a, b) + skewEntries[i * n + j] - skewEntries[j * n + i] + (i === j ? ridge : 0)),
  );
}

/**
 * Generates m linear constraints and variable bounds around a planted solution. Many are active, some with a zero
 * multiplier, and some rows are duplicates. Each slack is 0, 1 or `largeSlack`. Constraint bounds of 0 are relaxed by
 * `noise`.
 */
export function generatePlantedProgram(A, m, rng, { largeSlack = Infinity, noise = 0 } = {}) {
  const n = A.length;
  const solution = createVector(n, () => sampleInteger(rng, 3));
  const sampleSlack = () => [0, 1, largeSlack, largeSlack][Math.floor(rng.uniform(0, 4))];
  const sampleMultiplier = (lowerSlack, upperSlack) =>
    (upperSlack ? 0 : sampleInteger(rng, 1) + 1) - (lowerSlack ? 0 : sampleInteger(rng, 1) + 1);
  const q = createVector(n, (i) => -dot(A[i], solution));
  const [matrix, lower, upper, variableLower, variableUpper] = [[], [], [], [], []];
  for (let k = 0; k < m; k++) {
    const row =
      k > 0 && rng.uniform(0, 1) < 0.2 ? matrix[k - 1] : Array.from(createVector(n, () => sampleInteger(rng, 3)));
    const [value, lowerSlack, upperSlack] = [dot(row, solution), sampleSlack(), sampleSlack()];
    const y = sampleMultiplier(lowerSlack, upperSlack);
    matrix.push(row);
    lower.push(value - lowerSlack || -noise);
    upper.push(value + upperSlack || noise);
    for (let j = 0; j < n; j++) q[j] -= y * row[j];
  }
  for (let j = 0; j < n; j++) {
    const [lowerSlack, upperSlack] = [sampleSlack(), sampleSlack()];
    variableLower.push(solution[j] - lowerSlack);
    variableUpper.push(solution[j] + upperSlack);
    q[j] -= sampleMultiplier(lowerSlack, upperSlack);
  }
  const constraints = { matrix, lower, upper };
  return {
    A,
    q,
    solution,
    constraints,
    variableLower,
    variableUpper,
    set: polyhedron({ ...constraints, within: box(variableLower, variableUpper) }),
  };
}

export const computeObjective = ({ A, q }, x) => A.reduce((sum, row, i) => sum + x[i] * (dot(row, x) / 2 + q[i]), 0);

/** Returns the maximum violation of the linear constraints and variable bounds at x. */
export function computeMaxViolation({ constraints, variableLower, variableUpper }, x) {
  const computeViolation = (value, lowerBound, upperBound) => Math.max(0, lowerBound - value, value - upperBound);
  return Math.max(
    ...constraints.matrix.map((row, k) => computeViolation(dot(row, x), constraints.lower[k], constraints.upper[k])),
    ...variableLower.map((lowerBound, j) => computeViolation(x[j], lowerBound, variableUpper[j])),
  );
}
