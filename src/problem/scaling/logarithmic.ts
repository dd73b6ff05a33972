// Curtis-Reid scaling (1972): least squares on the logarithms of the entries. Unlike with Ruiz's method, the scaled
// matrix is invariant to the units of the constraints and variables.

import type { EntryList } from "../../linalg/sparse/graph";
import { allocateVectors } from "../../runtime/arrays";
import { dot } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";

/** Small problems converge within this limit, and an approximate solution is sufficient for large ones. */
const MAX_ITERATIONS = 50;
/** Stopping tolerance on the mean squared change of the logarithms. */
const CONVERGENCE_TOLERANCE = 1e-6;

/** Returns the scales s that minimise Σ log²(s[row]·|value|·s[column]), by conjugate gradients. */
export function* computeLogarithmicScales(
  size: number,
  { count, rows, columns, values }: EntryList,
): Task<Float64Array> {
  const [logs, degrees, residual, direction, product] = allocateVectors(5, size);
  for (let k = 0; k < count; k++) {
    const log = Math.log2(Math.abs(values[k]));
    residual[rows[k]] -= log;
    residual[columns[k]] -= log;
    degrees[rows[k]]++;
    degrees[columns[k]]++;
  }
  for (let iteration = 0, previousSquaredNorm = Infinity; iteration < MAX_ITERATIONS; iteration++) {
    let squaredNorm = 0;
    for (let i = 0; i < size; i++) squaredNorm += residual[i] ** 2 / (degrees[i] || 1);
    if (!(squaredNorm > CONVERGENCE_TOLERANCE * size)) break;
    for (let i = 0; i < size; i++)
      direction[i] = residual[i] / (degrees[i] || 1) + (squaredNorm / previousSquaredNorm) * direction[i];
    product.fill(0);
    for (let k = 0; k < count; k++) {
      const sum = direction[rows[k]] + direction[columns[k]];
      product[rows[k]] += sum;
      product[columns[k]] += sum;
    }
    const stepLength = squaredNorm / dot(direction, product);
    for (let i = 0; i < size; i++) {
      logs[i] += stepLength * direction[i];
      residual[i] -= stepLength * product[i];
    }
    previousSquaredNorm = squaredNorm;
    yield;
  }
  // Math.exp gives bitwise identical results across JavaScript engines, whereas `**` does not.
  return logs.map((log) => Math.exp(Math.LN2 * log));
}
