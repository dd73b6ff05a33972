// A support vector machine with a Gaussian kernel, which learns whether a point lies in the unit disc. Its dual is a
// quadratic program with one variable per training point, box bounds and one equality constraint. The kernel matrix is
// never formed.
import { box, kernelMatrix, kernelSum, polyhedron, solveQP } from "varineq";

const [n, C] = [2000, 10];
/** Point k of a low-discrepancy sequence on the square [−1.5, 1.5]². */
const generatePoint = (k: number): number[] => [3 * ((k * Math.SQRT2) % 1) - 1.5, 3 * ((k * Math.sqrt(3)) % 1) - 1.5];
const computeLabel = (point: number[]): number => (Math.hypot(...point) < 1 ? 1 : -1);

const points = Array.from({ length: n }, (_, k) => generatePoint(k));
const labels = points.map(computeLabel);
const P = kernelMatrix({ points, gamma: 2, weights: labels });
const { status, x, multipliers } = solveQP({
  P,
  q: labels.map(() => -1),
  set: polyhedron({ matrix: [labels], lower: 0, upper: 0, within: box(0, C) }),
});

// The multiplier of the equality constraint is the classifier's bias.
const bias = multipliers?.[0] ?? 0;
const testPoints = Array.from({ length: 1000 }, (_, k) => generatePoint(n + k));
const correctCount = kernelSum(P, x, testPoints).filter(
  (score, k) => Math.sign(score + bias) === computeLabel(testPoints[k]),
).length;
console.log(`${status}, with ${x.filter((weight) => weight > 0).length} support vectors`);
console.log(`${correctCount} of ${testPoints.length} test points are classified correctly`);
