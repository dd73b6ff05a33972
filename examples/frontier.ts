// An efficient frontier: the minimum-variance portfolio for each target return, warm-started from the previous
// solution.
import { createSolver, lowRank, polyhedron, simplex } from "varineq";

// 4,000 synthetic assets, exposed to the market and to one other factor.
const returns = Array.from({ length: 4000 }, (_, i) => 0.02 + 0.00003 * i);
const exposures = returns.map((mean, i) => [1.5 * mean + 0.02 * Math.sin(i), 0.05 * Math.cos(3 * i)]);
const covariance = lowRank({ factor: exposures, diagonal: returns.map((mean) => 0.01 + 0.2 * mean) });

const solver = createSolver({ P: covariance });
for (const target of [0.04, 0.06, 0.08, 0.1, 0.12]) {
  solver.update({ set: polyhedron({ matrix: [returns], lower: target, within: simplex() }) });
  const { x, status, objective } = solver.solve();
  const holdingCount = x.filter((weight) => weight > 0).length;
  console.log(
    `return ${target.toFixed(3)}  risk ${Math.sqrt(2 * objective).toFixed(4)}  ${status}, ${holdingCount} assets held`,
  );
}
