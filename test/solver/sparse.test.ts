// Sparse and degenerate programs that require the interior point stage or a sparse factorisation.
import * as fc from "fast-check";
import { affine, box, orthant, polyhedron, simplex, solve, solveGame, solveLCP, solveQP } from "varineq";
import { describe, expect, test } from "vitest";
import { createLaplacian, createSparseMatrix, sparseProgramGenerators } from "../support/applications";
import { createRandom, createVector, dot } from "../support/problems";
import {
  computeMaxViolation,
  computeObjective,
  generateMonotoneMatrix,
  generatePlantedProgram,
} from "../support/programs";
import { backends, computeDistance, toSparseMatrix } from "../support/reference";

const numRuns = Number(import.meta.env.VITE_RUNS ?? 30);

function multiplySparse({ rows, columns, rowStart, columnIndex, values }, x, isTransposed = false) {
  const out = new Float64Array(isTransposed ? columns : rows);
  for (let i = 0; i < rows; i++)
    for (let k = rowStart[i]; k < rowStart[i + 1]; k++)
      if (isTransposed) out[columnIndex[k]] += values[k] * x[i];
      else out[i] += values[k] * x[columnIndex[k]];
  return out;
}

/** Returns ‖x − P(x − g)‖∞, where P is the projection onto [lower, upper]. */
const computeNaturalResidual = (x, g, lower, upper) =>
  x.reduce(
    (maxResidual, entry, i) =>
      Math.max(maxResidual, Math.abs(entry - Math.min(upper[i], Math.max(lower[i], entry - g[i])))),
    0,
  );

/** Returns a solution with every third entry 0, and the q for which it solves LCP(M, q). */
function plantLcpSolution(M) {
  const solution = createVector(M.rows, (i) => (i % 3) * (2 + Math.sin(i / 50)));
  return { solution, q: multiplySparse(M, solution).map((value, i) => (i % 3 ? 0 : 0.1) - value) };
}

describe.each(backends)("on %s", (backend) => {
  test.each([
    ["control", 300],
    ["isotonic", 5000],
    ["assignment", 30],
    ["flow", 20],
  ])("the %s program satisfies the KKT conditions in fewer than 400 iterations", (name, size) => {
    const { P, q, G, lower, upper, variableLower, variableUpper } = sparseProgramGenerators[name](
      size,
      createRandom(1),
    );
    const set = polyhedron({ matrix: G, lower, upper, within: box(variableLower, variableUpper) });
    const { status, x, multipliers, iterations } = solveQP({ P, q, set }, { backend });
    expect(status).toBe("converged");
    const gradient = multiplySparse(G, multipliers, true).map(
      (constraintGradient, j) => constraintGradient + q[j] + (P?.values[j] ?? 0) * x[j],
    );
    expect(computeNaturalResidual(x, gradient, variableLower, variableUpper)).toBeLessThan(1e-9);
    expect(
      computeNaturalResidual(
        multiplySparse(G, x),
        multipliers.map((y) => -y),
        lower,
        upper,
      ),
    ).toBeLessThan(1e-9);
    expect(iterations).toBeLessThan(400);
  });

  test("reaches the planted objective of dense and sparse singular programs with duplicate constraints", () =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 10, max: 40 }), fc.boolean(), (seed, n, isDense) => {
        const rng = createRandom(seed);
        const instance = generatePlantedProgram(generateMonotoneMatrix(n, rng, { rank: seed % 4 }), 2 * n, rng);
        const toMatrixFormat = (rows) => (isDense ? rows : toSparseMatrix(Float64Array.from(rows.flat()), n));
        const set = polyhedron({
          ...instance.constraints,
          matrix: toMatrixFormat(instance.constraints.matrix),
          within: box(instance.variableLower, instance.variableUpper),
        });
        const { status, x } = solveQP({ P: toMatrixFormat(instance.A), q: instance.q, set }, { backend });
        expect(status).toBe("converged");
        expect(computeMaxViolation(instance, x)).toBeLessThan(1e-8);
        expect(computeObjective(instance, x)).toBeCloseTo(computeObjective(instance, instance.solution), 6);
      }),
      { seed: 1, numRuns },
    ));

  test("an LP solution has exact zeros", () => {
    const { q, G, lower, upper } = sparseProgramGenerators.assignment(20, createRandom(2));
    const costs = q.map((cost, j) => cost + Math.sin(j * j) / 3);
    const { x } = solveQP({ q: costs, set: polyhedron({ matrix: G, lower, upper, within: orthant() }) }, { backend });
    expect(x.filter((entry) => entry > 1e-14)).toHaveLength(20);
    expect(x.filter((entry) => entry === 0).length).toBeGreaterThan(360);
  });

  test("reports a flow problem with insufficient capacity as infeasible", () => {
    const { q, G, lower, upper } = sparseProgramGenerators.flow(12, createRandom(1));
    const set = polyhedron({ matrix: G, lower, upper, within: box(0, 0.9) });
    expect(solveQP({ q, set }, { backend }).certificate?.kind).toBe("empty");
  });

  test("computes a modulus and a valid errorBound for an ill-conditioned obstacle problem with 6,400 variables", () => {
    const M = createLaplacian(80);
    const { q, solution } = plantLcpSolution(M);
    const { x, errorBound } = solve({ operator: affine(M, q), set: orthant(), modulus: "compute" }, { backend });
    expect(computeDistance(x, solution)).toBeLessThanOrEqual(errorBound);
    expect(errorBound).toBeLessThan(1e-7);
  });

  test("solves a well-conditioned sparse problem without the Newton stage", () => {
    const M = createSparseMatrix(20_000, 20_000, (i) => [
      [i - 1, -1.2],
      [i, 3],
      [i + 1, -0.8],
    ]);
    const { q, solution } = plantLcpSolution(M);
    const { x, stages } = solveLCP(M, q, { backend });
    expect(computeDistance(x, solution)).toBeLessThan(1e-9);
    expect(stages.map(({ name }) => name)).not.toContain("Newton");
  });

  test("solves an LCP with a non-monotone M-matrix", () => {
    const n = 5000;
    const getRate = (i) => 1e4 * (1.5 + Math.sin(i / 3));
    const M = createSparseMatrix(n, n, (i) => [
      [i - 1, -getRate(i)],
      [i, 1 + 3 * getRate(i)],
      [i + 1, -2 * getRate(i)],
    ]);
    const { q, solution } = plantLcpSolution(M);
    const { status, x } = solveLCP(M, q, { backend });
    expect(status).toBe("converged");
    expect(computeDistance(x, solution)).toBeLessThan(1e-6);
  });

  test("factorises a sparse matrix of order 20,000 with one dense row and column", () => {
    const n = 20_000;
    const denseRow = Array.from({ length: n }, (_, j) => [j, j ? 1 : 0]);
    const M = createSparseMatrix(n, n, (i) =>
      i
        ? [
            [0, -1],
            [i - 1, i > 1 ? -1 : 0],
            [i, 2],
            [i + 1, -1],
          ]
        : [...denseRow, [0, 1]],
    );
    const solution = createVector(n, (i) => Math.cos(i / 3000));
    const { status, x } = solve(
      {
        operator: affine(
          M,
          multiplySparse(M, solution).map((value) => -value),
        ),
      },
      { backend },
    );
    expect(status).toBe("converged");
    expect(computeDistance(x, solution)).toBeLessThan(1e-4);
  });

  test("detects one small negative eigenvalue of a large sparse P", () => {
    const minEigenvalue = 8 * Math.sin(Math.PI / 2 / 71) ** 2;
    const getStatusForShift = (shift) =>
      solveQP({ P: createLaplacian(70, () => -shift * minEigenvalue), set: simplex() }, { backend }).status;
    expect([getStatusForShift(0.99), getStatusForShift(1.01)]).toEqual(["converged", "stalled"]);
  });

  test("solveGame returns an equilibrium for any dimensions, including tied payoffs", () =>
    fc.assert(
      fc.property(fc.nat(), fc.integer({ min: 1, max: 70 }), fc.integer({ min: 1, max: 70 }), (seed, m, n) => {
        const rng = createRandom(seed);
        const samplePayoff = seed % 2 ? rng.gaussian : () => Math.round(rng.gaussian());
        const M = Array.from({ length: m }, () => createVector(n, samplePayoff));
        const { status, row, column } = solveGame(M, { backend });
        expect(status).toBe("converged");
        const maxRowPayoff = Math.max(...M.map((payoffs) => dot(payoffs, column)));
        const minColumnPayoff = Math.min(
          ...createVector(n, (j) => M.reduce((sum, payoffs, i) => sum + row[i] * payoffs[j], 0)),
        );
        expect(maxRowPayoff - minColumnPayoff).toBeLessThan(1e-9);
      }),
      { seed: 1, numRuns },
    ));
});
