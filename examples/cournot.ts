// A Cournot market: each firm chooses its output, and at the equilibrium none gains by changing it.
import { orthant, solve } from "varineq";

const costs = [10, 20, 30, 60];
const computePrice = (supply: number): number => 100 - supply;
const priceSlope = -1;

/** out[i] ← firm i's marginal cost minus its marginal revenue. */
function computeMarginalLoss(output: Float64Array, out: Float64Array): void {
  const supply = output.reduce((sum, amount) => sum + amount);
  for (let i = 0; i < costs.length; i++) out[i] = costs[i] - computePrice(supply) - priceSlope * output[i];
}

const { x, status } = solve({ operator: computeMarginalLoss, set: orthant(), dimension: costs.length });
console.log(`${status}: the firms make ${Array.from(x, (amount) => amount.toFixed(3)).join(", ")}`);
