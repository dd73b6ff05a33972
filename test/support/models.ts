// Generators of nonlinear problems for the benchmarks and tests. They do not call the solver.
import { box, cone, type Problem, product, semilinear, simplex } from "varineq";
import { createLaplacian } from "./applications.ts";
import { createVector, dot, generateGramMatrix, generateWithSpectrum, multiplyDense, type Random } from "./problems.ts";

export interface NonlinearInstance {
  problem: Problem;
  start?: Float64Array;
  solution: Float64Array;
}

/** Returns x ↦ F(x) − F(solution), which has a root at `solution`. */
function shiftToRoot(solution: Float64Array, F: (x: Float64Array) => Float64Array): (x: Float64Array) => Float64Array {
  const offset = F(solution);
  return (x) => F(x).map((value, i) => value - offset[i]);
}

export const nonlinearGenerators = {
  /** Cournot oligopoly with constant-elasticity demand. Marginal costs are shifted so that the equilibrium is known. */
  market(n: number, rng: Random): NonlinearInstance {
    const solution = createVector(n, () => rng.uniform(1, 50));
    const operator = shiftToRoot(solution, (x) => {
      const supply = x.reduce((sum, output) => sum + output);
      const price = 20 * ((25 * n) / supply) ** 0.9;
      return x.map((output) => Math.sqrt(output) - price * (1 - (0.9 * output) / supply));
    });
    return { problem: { operator, set: box(1e-6) }, start: createVector(n, () => 1), solution };
  },
  /** A dense linear term plus a cubic term, with variable scales from 10⁻³ to 10³. */
  "mixed units"(n: number, rng: Random): NonlinearInstance {
    const [A, variableScales] = [
      generateGramMatrix(n, rng.gaussian, 1),
      createVector(n, () => 10 ** rng.uniform(-3, 3)),
    ];
    const solution = variableScales.map((scale) => scale * rng.uniform(0.5, 2));
    const operator = shiftToRoot(solution, (x) => {
      const z = x.map((entry, i) => entry / variableScales[i]);
      return multiplyDense(A, z).map((value, i) => (value + z[i] ** 3) / variableScales[i]);
    });
    return { problem: { operator, set: box(0), dimension: n }, solution };
  },
  /** Relative entropy minimisation on a simplex, with probabilities spanning nine orders of magnitude. */
  entropy(n: number): NonlinearInstance {
    const weights = createVector(n, (i) => 10 ** ((-9 * i) / (n - 1)));
    const total = weights.reduce((sum, weight) => sum + weight);
    const evaluateOperator = (x: Float64Array): Float64Array =>
      x.map((p, i) => Math.log(Math.max(p, 1e-300) / weights[i]));
    return {
      problem: { operator: evaluateOperator, set: simplex(), dimension: n },
      solution: weights.map((weight) => weight / total),
    };
  },
  /** A reaction-diffusion equation on a square grid, with a sparse Jacobian. */
  diffusion(n: number): NonlinearInstance {
    const gridSize = Math.sqrt(n);
    const L = createLaplacian(gridSize);
    const solution = createVector(n, (k) => 1 + Math.sin((7 * (k % gridSize)) / gridSize) * Math.cos((5 * k) / n));
    const operator = shiftToRoot(solution, (x) =>
      x.map((entry, i) => {
        let sum = Math.exp(entry) / n;
        for (let k = L.rowStart[i]; k < L.rowStart[i + 1]; k++) sum += L.values[k] * x[L.columnIndex[k]];
        return sum;
      }),
    );
    const evaluateJacobian: Problem["jacobian"] = (x) => createLaplacian(gridSize, (k) => Math.exp(x[k]) / n);
    return { problem: { operator, jacobian: evaluateJacobian, set: box(0), dimension: n }, solution };
  },
  /** Coulomb friction at n/3 contacts, which stick, slide and separate in turn, with a condition number of 10⁴. */
  friction(n: number, rng: Random): NonlinearInstance {
    const [W, friction] = [generateWithSpectrum(n, rng, (i) => n * 1e-4 ** (i / n)), 0.3];
    const [solution, velocity] = [new Float64Array(n), new Float64Array(n)];
    for (let k = 0; k < n; k += 3) {
      const angle = rng.uniform(0, 2 * Math.PI);
      const createContactVector = (normal: number, tangential: number): number[] => [
        normal,
        tangential * Math.cos(angle),
        tangential * Math.sin(angle),
      ];
      const state = (k / 3) % 3;
      solution.set(
        [createContactVector(1, friction / 2), createContactVector(1, friction), createContactVector(0, 0)][state],
        k,
      );
      velocity.set([createContactVector(0, 0), createContactVector(0, -n), createContactVector(n, n)][state], k);
    }
    const q = velocity.map((value, i) => value - dot(W.subarray(i * n, (i + 1) * n), solution));
    const operator = semilinear(W, q, (_, out) => {
      for (let k = 0; k < n; k += 3) out[k] += friction * Math.hypot(out[k + 1], out[k + 2]);
    });
    return { problem: { operator, set: product(Array.from({ length: n / 3 }, () => [3, cone(friction)])) }, solution };
  },
};
