// Estimates the firms' costs in a Cournot market from the outputs observed at several demand levels, by the
// Gauss–Newton method. The costs enter F through q, so `solver.gradient` gives the Jacobian of the outputs without
// another solve.
import { affine, box, createSolver, leastSquares } from "varineq";

const firms = [0, 1, 2, 3];
const demands = [70, 100, 160, 220];

// At the price demand − Σx, firm i's marginal loss is cost[i] − demand + Σx + x[i]. Each firm's capacity is 35.
const solver = createSolver({
  operator: affine(firms.map((i) => firms.map((j) => (i === j ? 2 : 1)))),
  set: box(0, 35),
});

function solveOutputs(costs: number[], demand: number): Float64Array {
  solver.update({ q: costs.map((cost) => cost - demand) });
  return solver.solve().x;
}

const observedOutputs = demands.map((demand) => solveOutputs([10, 20, 30, 60], demand));

let costs = firms.map(() => 25);
for (let iteration = 0; iteration < 6; iteration++) {
  const jacobianRows: Float64Array[] = [];
  const residuals: number[] = [];
  for (const [k, demand] of demands.entries()) {
    const outputs = solveOutputs(costs, demand);
    for (const i of firms) {
      jacobianRows.push(solver.gradient(firms.map((j) => Number(i === j))).q);
      residuals.push(observedOutputs[k][i] - outputs[i]);
    }
  }
  const step = leastSquares({ A: jacobianRows, b: residuals }).x;
  costs = costs.map((cost, i) => cost + step[i]);
}
console.log(`the costs are ${costs.map((cost) => cost.toFixed(3)).join(", ")}`);
