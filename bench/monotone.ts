// A dense non-symmetric strongly monotone F(x) = Ax + q, compared with Anderson acceleration in NumPy. Times include
// solver setup, and both solvers stop at a certified relative error of RELATIVE_ERROR.
import { affine, ball, box, polyhedron, semilinear, solve } from "varineq";
import { generateMonotoneMatrix, plantOnBall, plantOnBox, plantWithConstraints } from "../test/support/monotone.ts";
import { computeNorm, createRandom } from "../test/support/problems.ts";
import { runSpecialist } from "./native.ts";
import { assertConverged, formatNumber, formatSpeedup, measureMinMs, printTable } from "./report.ts";

const RELATIVE_ERROR = 1e-8;
const CONSTRAINT_COUNT = 60;

function benchmarkBoxAndBall(n: number, modulus: number): string[][] {
  const rng = createRandom(1);
  const A = generateMonotoneMatrix(n, modulus, rng);
  return [{ ...plantOnBox(A, rng), radius: 0 }, plantOnBall(A, modulus, rng)].map(({ q, solution, radius }) => {
    const errorTolerance = RELATIVE_ERROR * computeNorm(solution);
    const problem = { operator: affine(A, q), set: radius ? ball(radius) : box(-1, 1), modulus };
    const [ms] = measureMinMs([() => assertConverged(solve(problem, { errorTolerance }))], n > 4000 ? 1 : 3);
    const peer = runSpecialist("solve_anderson", {
      A: Array.from({ length: n }, (_, i) => A.subarray(i * n, (i + 1) * n)),
      q,
      radius,
      residual_tolerance: modulus * errorTolerance,
      depth: modulus < 0.5 ? 40 : 20,
    });
    if (peer && !(Math.abs(peer.objective - computeNorm(solution)) <= errorTolerance))
      throw new Error(`NumPy's solution has the norm ${peer.objective}, expected ${computeNorm(solution)}`);
    return [
      formatNumber(n),
      String(modulus),
      radius ? "ball" : "box",
      formatNumber(ms),
      ...(peer ? [formatNumber(peer.ms), formatSpeedup(peer.ms, ms)] : ["not installed", ""]),
    ];
  });
}

function printComparison(sizes: number[]): void {
  const rows = sizes.flatMap((n) => [1, 0.05].flatMap((modulus) => benchmarkBoxAndBall(n, modulus)));
  printTable("Strongly monotone, non-symmetric", ["n", "modulus", "set", "ms", "NumPy ms", "speedup"], rows);
}

function benchmarkConstraints(n: number): string[] {
  const rng = createRandom(1);
  const A = generateMonotoneMatrix(n, 0.5, rng);
  const { q, constraints } = plantWithConstraints(A, CONSTRAINT_COUNT, 2, rng);
  const set = polyhedron({ ...constraints, within: box(-1, 1) });
  const [ms, semilinearMs] = measureMinMs(
    [affine(A, q), semilinear(A, q, () => {})].map((operator) => () => assertConverged(solve({ operator, set }))),
    3,
  );
  return [formatNumber(n), formatNumber(ms), formatNumber(semilinearMs), formatSpeedup(semilinearMs, ms)];
}

export function benchmarkMonotone(): void {
  printComparison([1000, 3000]);
  printTable(
    `The same with ${CONSTRAINT_COUNT} two-sided constraints`,
    ["n", "ms", "`semilinear` ms", "speedup"],
    [benchmarkConstraints(2000)],
  );
}

export const benchmarkLargeMonotone = (): void => printComparison([10_000]);
