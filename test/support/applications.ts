// Seeded generators of application problems for the benchmarks and tests. They do not call the solver.
import type { DenseMatrix, SparseMatrix } from "varineq";
import { type BoxProblem, createVector, dot, generateGramMatrix, multiplyDense, type Random } from "./problems.ts";

/** Builds a CSR matrix from each row's [column, value] pairs. Out-of-range column indices are dropped. */
export function createSparseMatrix(
  rows: number,
  columns: number,
  getRowEntries: (i: number) => number[][],
): SparseMatrix {
  const [rowStart, columnIndex, values]: number[][] = [[0], [], []];
  for (let i = 0; i < rows; i++) {
    for (const [j, value] of getRowEntries(i).filter(([j]) => j >= 0 && j < columns)) {
      columnIndex.push(j);
      values.push(value);
    }
    rowStart.push(values.length);
  }
  return { rows, columns, rowStart, columnIndex, values };
}

/** The five-point Laplacian on a square grid, plus a diagonal. */
export const createLaplacian = (gridSize: number, getDiagonal: (k: number) => number = () => 0): SparseMatrix =>
  createSparseMatrix(gridSize ** 2, gridSize ** 2, (k) => [
    [k - gridSize, -1],
    [k % gridSize > 0 ? k - 1 : -1, -1],
    [k, 4 + getDiagonal(k)],
    [(k + 1) % gridSize > 0 ? k + 1 : -1, -1],
    [k + gridSize, -1],
  ]);

function createSymmetricMatrix(n: number, getEntry: (i: number, j: number) => number): Float64Array {
  const A = new Float64Array(n * n);
  for (let i = 0; i < n; i++) for (let j = 0; j <= i; j++) A[i * n + j] = A[j * n + i] = getEntry(i, j);
  return A;
}

/** Generates the Gaussian kernel matrix of n points in ℝ¹⁰, and ±1 labels from a noisy threshold on their norms. */
export function generateKernelData(n: number, rng: Random, ridge = 0): { K: Float64Array; labels: Float64Array } {
  const points = Array.from({ length: n }, () => createVector(10, rng.gaussian));
  const squaredNorms = points.map((point) => dot(point, point));
  const evaluateKernel = (i: number, j: number): number =>
    Math.exp((2 * dot(points[i], points[j]) - squaredNorms[i] - squaredNorms[j]) / 10);
  return {
    K: createSymmetricMatrix(n, (i, j) => (i === j ? 1 + ridge : evaluateKernel(i, j))),
    labels: createVector(n, (i) => Math.sign(squaredNorms[i] - 9.3 + 2 * rng.gaussian())),
  };
}

/** Generates a kernel regression with weights in [0, 1]. About 70% of them are free at the solution. */
export function generateKernelRegression(n: number, rng: Random): BoxProblem {
  const A = generateKernelData(n, rng, 1e-3).K;
  const unclampedSolution = createVector(n, () => rng.uniform(-3 / 14, 17 / 14));
  const solution = unclampedSolution.map((entry) => Math.min(1, Math.max(0, entry)));
  return {
    n,
    A,
    q: multiplyDense(A, solution).map((value, i) => (solution[i] - unclampedSolution[i]) / 2 - value),
    upper: 1,
    solution,
  };
}

/** Generates a 20-factor covariance matrix P, and q = −(expected returns)/(risk aversion). */
export function generatePortfolio(n: number, rng: Random): { P: Float64Array; q: Float64Array } {
  const loadings = Array.from({ length: n }, () =>
    createVector(20, (k) => (k ? 0.03 * rng.gaussian() : rng.uniform(0.05, 0.2))),
  );
  const P = createSymmetricMatrix(n, (i, j) => dot(loadings[i], loadings[j]) + (i === j ? rng.uniform(0.02, 0.1) : 0));
  return { P, q: createVector(n, (i) => -0.02 * loadings[i][0] - 0.001 * rng.gaussian()) };
}

/** Minimise ½xᵀPx + qᵀx subject to Gx ≤ b, with dense data. For m = 2n, nearly n constraints are active. */
export interface DenseProgram {
  P: Float64Array;
  q: Float64Array;
  G: DenseMatrix;
  b: Float64Array;
}

export const generateDenseProgram = (n: number, m: number, rng: Random): DenseProgram => ({
  P: generateGramMatrix(n, rng.gaussian, 1).map((entry) => entry / n),
  q: createVector(n, rng.gaussian),
  G: { rows: m, columns: n, data: createVector(m * n, rng.gaussian) },
  b: createVector(m, () => rng.uniform()),
});

/** Minimise ½xᵀPx + qᵀx with lower ≤ Gx ≤ upper and variableLower ≤ x ≤ variableUpper. P is diagonal, or absent. */
export interface SparseProgram {
  P?: SparseMatrix;
  q: Float64Array;
  G: SparseMatrix;
  lower: Float64Array;
  upper: Float64Array;
  variableLower: Float64Array;
  variableUpper: Float64Array;
}

const createFilledVector = (n: number, value: number): Float64Array => new Float64Array(n).fill(value);

export const sparseProgramGenerators = {
  /** Optimal control of a damped oscillator. The variables of each step are position, velocity and a bounded input. */
  control(stepCount: number, rng: Random): SparseProgram {
    const n = 3 * stepCount;
    const G = createSparseMatrix(2 * stepCount, n, (row) => {
      const stateOffset = 3 * Math.floor(row / 2);
      const transitionRow = row % 2 ? [0.05, -0.99] : [-1, -0.05];
      return [
        [stateOffset - 3, transitionRow[0]],
        [stateOffset - 2, transitionRow[1]],
        [stateOffset + (row % 2), 1],
        [row % 2 ? stateOffset + 2 : -1, -0.05],
      ];
    });
    const disturbances = createVector(2 * stepCount, (row) => (row === 0 ? 5 : (row % 2) * 0.05 * rng.gaussian()));
    const variableUpper = createVector(n, (j) => (j % 3 === 2 ? 0.5 : Infinity));
    const P = createSparseMatrix(n, n, (j) => [[j, j % 3 === 2 ? 0.1 : 1]]);
    return {
      P,
      q: createFilledVector(n, 0),
      G,
      lower: disturbances,
      upper: disturbances,
      variableLower: variableUpper.map((bound) => -bound),
      variableUpper,
    };
  },
  /** Isotonic regression: the non-decreasing sequence nearest to noisy data. */
  isotonic(n: number, rng: Random): SparseProgram {
    return {
      P: createSparseMatrix(n, n, (j) => [[j, 1]]),
      q: createVector(n, (j) => rng.gaussian() - Math.log(1 + j)),
      G: createSparseMatrix(n - 1, n, (i) => [
        [i, -1],
        [i + 1, 1],
      ]),
      ...{
        lower: createFilledVector(n - 1, 0),
        upper: createFilledVector(n - 1, Infinity),
        variableLower: createFilledVector(n, -Infinity),
        variableUpper: createFilledVector(n, Infinity),
      },
    };
  },
  /** A primal and dual degenerate assignment LP: one constraint is redundant, and many integer costs are equal. */
  assignment(taskCount: number, rng: Random): SparseProgram {
    const n = taskCount ** 2;
    const G = createSparseMatrix(2 * taskCount, n, (i) =>
      Array.from({ length: taskCount }, (_, k) => [
        i < taskCount ? i * taskCount + k : k * taskCount + i - taskCount,
        1,
      ]),
    );
    const ones = createFilledVector(2 * taskCount, 1);
    return {
      q: createVector(n, () => Math.ceil(rng.uniform(0, taskCount))),
      G,
      lower: ones,
      upper: ones,
      variableLower: createFilledVector(n, 0),
      variableUpper: createFilledVector(n, Infinity),
    };
  },
  /** A minimum-cost flow LP on a grid, from the first row of nodes to the last, with arc capacity 2. */
  flow(gridSize: number, rng: Random): SparseProgram {
    const nodeCount = gridSize ** 2;
    // Arc 2k leads from node k to the right, and arc 2k + 1 down. Both wrap around.
    const G = createSparseMatrix(nodeCount, 2 * nodeCount, (k) => {
      const [leftNode, upperNode] = [
        k - (k % gridSize) + ((k + gridSize - 1) % gridSize),
        (k + nodeCount - gridSize) % nodeCount,
      ];
      return [
        [2 * k, 1],
        [2 * k + 1, 1],
        [2 * leftNode, -1],
        [2 * upperNode + 1, -1],
      ];
    });
    const supply = createVector(nodeCount, (k) => Number(k < gridSize) - Number(k >= nodeCount - gridSize));
    const q = createVector(2 * nodeCount, () => Math.ceil(rng.uniform(0, 9)));
    return {
      q,
      G,
      lower: supply,
      upper: supply,
      variableLower: createFilledVector(2 * nodeCount, 0),
      variableUpper: createFilledVector(2 * nodeCount, 2),
    };
  },
};
