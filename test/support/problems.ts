// Seeded problem generators for the benchmarks and tests. They do not call the solver.

export interface Random {
  uniform(low?: number, high?: number): number;
  gaussian(): number;
}

/** Tommy Ettinger's mulberry32 generator (public domain), with Box and Muller's transform. */
export function createRandom(seed: number): Random {
  let state = Math.imul(seed, 0x2c1b3c6d);
  const sampleUniform = (low = 0, high = 1): number => {
    state = (state + 0x6d2b79f5) | 0;
    let bits = Math.imul(state ^ (state >>> 15), state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return low + (high - low) * ((((bits ^ (bits >>> 14)) >>> 0) + 0.5) / 2 ** 32);
  };
  return {
    uniform: sampleUniform,
    gaussian: () => Math.sqrt(-2 * Math.log(sampleUniform())) * Math.sin(2 * Math.PI * sampleUniform()),
  };
}

export const createVector = (n: number, getEntry: (i: number) => number): Float64Array =>
  new Float64Array(n).map((_, i) => getEntry(i));

export function dot(x: ArrayLike<number>, y: ArrayLike<number>): number {
  let sum = 0;
  for (let i = 0; i < x.length; i++) sum += x[i] * y[i];
  return sum;
}

export const computeNorm = (x: ArrayLike<number>): number => Math.sqrt(dot(x, x));

/** Ax, for a row-major A. */
export function multiplyDense(A: Float64Array, x: ArrayLike<number>): Float64Array {
  const out = new Float64Array(A.length / x.length);
  for (let i = 0, k = 0; i < out.length; i++) {
    let sum = 0;
    for (let j = 0; j < x.length; j++) sum += A[k++] * x[j];
    out[i] = sum;
  }
  return out;
}

/** Adds getEntry(i, j) to A[i][j] for j ≤ i, and sign·getEntry(i, j) to A[j][i] for j < i. */
function addMirrored(A: Float64Array, sign: number, getEntry: (i: number, j: number) => number): Float64Array {
  const n = Math.sqrt(A.length);
  for (let i = 0; i < n; i++)
    for (let j = 0; j <= i; j++) {
      const value = getEntry(i, j);
      A[i * n + j] += value;
      if (j < i) A[j * n + i] += sign * value;
    }
  return A;
}

const createZeroMatrix = (n: number): Float64Array => new Float64Array(n * n);

/** Returns MMᵀ + shift·I, for an n × n matrix M with entries from `sampleEntry`. */
export function generateGramMatrix(n: number, sampleEntry: () => number, shift: number): Float64Array {
  const rows = Array.from({ length: n }, () => createVector(n, () => sampleEntry()));
  return addMirrored(createZeroMatrix(n), 1, (i, j) => dot(rows[i], rows[j]) + (i === j ? shift : 0));
}

/** Generates a matrix whose symmetric part has eigenvalues getEigenvalue(i), and whose skew part has norm ≈ 2·skew. */
export function generateWithSpectrum(
  n: number,
  rng: Random,
  getEigenvalue: (i: number) => number,
  skew = 0,
): Float64Array {
  const A = addMirrored(createZeroMatrix(n), 1, (i, j) => (i === j ? getEigenvalue(i) : 0));
  for (let reflection = 0; reflection < Math.min(n, 24); reflection++) {
    const direction = createVector(n, rng.gaussian);
    const directionNorm = computeNorm(direction);
    const u = direction.map((entry) => entry / directionNorm);
    const w = multiplyDense(A, u);
    const curvature = dot(u, w);
    addMirrored(A, 1, (i, j) => 4 * curvature * u[i] * u[j] - 2 * (u[i] * w[j] + w[i] * u[j]));
  }
  return addMirrored(A, -1, (i, j) => (i === j ? 0 : (skew * rng.gaussian()) / Math.sqrt(n)));
}

/** F(x) = Ax + q on the box [0, upper]ⁿ. */
export interface BoxProblem {
  n: number;
  A: Float64Array;
  q: Float64Array;
  upper: number;
  solution?: Float64Array;
}

/** Chooses q so that the solution's entries are 0, 1 or interior to [0, 1] with equal probability. */
function plantUnitCubeProblem(A: Float64Array, rng: Random, multiplierScale: number): BoxProblem {
  const n = Math.sqrt(A.length);
  const activeSides = createVector(n, () => Math.floor(rng.uniform(-1, 2)));
  const solution = activeSides.map((side) => (side ? (1 - side) / 2 : rng.uniform(0.05, 0.95)));
  return {
    n,
    A,
    q: multiplyDense(A, solution).map((value, i) => activeSides[i] * multiplierScale * rng.uniform(0.01, 1) - value),
    upper: 1,
    solution,
  };
}

export const boxProblemGenerators = {
  /** Symmetric, with a condition number near 20. */
  "wigner-box": (n: number, rng: Random): BoxProblem =>
    plantUnitCubeProblem(
      addMirrored(createZeroMatrix(n), 1, (i, j) => (i === j ? 2.2 : rng.uniform(-1, 1) * Math.sqrt(3 / n))),
      rng,
      1,
    ),
  /** The paper's matrix, with a condition number near 4n. */
  "gram-box": (n: number, rng: Random): BoxProblem =>
    plantUnitCubeProblem(generateGramMatrix(n, rng.gaussian, 1), rng, Math.sqrt(n)),
  /** The non-symmetric complementarity problem of Harker and Pang (1990). */
  "harker-pang": (n: number, rng: Random): BoxProblem => {
    const A = addMirrored(
      generateGramMatrix(n, () => rng.uniform(-5, 5), 0),
      -1,
      (i, j) => (i === j ? rng.uniform(0, 0.3) : rng.uniform(-5, 5)),
    );
    return { n, A, q: createVector(n, () => rng.uniform(-500, 0)), upper: Infinity };
  },
  /** A skew-symmetric matrix plus 0.02·I, so the modulus is 0.02. */
  "skew-box": (n: number, rng: Random): BoxProblem =>
    plantUnitCubeProblem(
      addMirrored(createZeroMatrix(n), -1, (i, j) => (i === j ? 0.02 : rng.gaussian() / Math.sqrt(n))),
      rng,
      1,
    ),
  /** A Gaussian kernel on points in five dimensions, with modulus 10⁻⁴. */
  "kernel-box": (n: number, rng: Random): BoxProblem => {
    const points = Array.from({ length: n }, () => createVector(5, rng.gaussian));
    const computeSquaredDistance = (i: number, j: number): number =>
      points[i].reduce((sum, entry, k) => sum + (entry - points[j][k]) ** 2, 0);
    return plantUnitCubeProblem(
      addMirrored(createZeroMatrix(n), 1, (i, j) => Math.exp(-computeSquaredDistance(i, j) / 8) + (i === j ? 1e-4 : 0)),
      rng,
      1,
    );
  },
};

/** Returns ‖x − solution‖∞, or the ∞-norm of the natural map if `solution` is unknown. */
export function computeMaxError({ A, q, upper, solution }: BoxProblem, x: ArrayLike<number>): number {
  const target = solution ?? multiplyDense(A, x).map((value, i) => Math.min(upper, Math.max(0, x[i] - value - q[i])));
  return target.reduce((maxError, entry, i) => Math.max(maxError, Math.abs(entry - x[i])), 0);
}
