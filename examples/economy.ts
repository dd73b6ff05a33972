// A Walrasian economy, after Mathiesen (1987). The unknowns are a level for each activity and a price for each good. At the
// equilibrium no activity makes a profit, those that make a loss are idle, and a good in surplus is free.
import { box, solve } from "varineq";

const goods = ["bread", "labour", "land"];
/** The output (+) or input (−) of each good per unit of each activity. */
const activities = { farm: [1, -1, -1], greenhouse: [1, -8, 0] };
const endowment = [0, 5, 3];
/** The fraction of income that the household spends on each good. Its demand for labour represents leisure. */
const budgetShares = [0.9, 0.1, 0];

const activityVectors = Object.values(activities);
const computeValue = (bundle: number[], prices: Float64Array): number =>
  bundle.reduce((sum, amount, good) => sum + amount * prices[good], 0);

/** F(x): the unit loss of each activity, followed by the excess supply of each good. */
function evaluateOperator(x: Float64Array): number[] {
  const prices = x.subarray(activityVectors.length);
  const income = computeValue(endowment, prices);
  const computeExcessSupply = (good: number): number =>
    activityVectors.reduce((supply, activity, k) => supply + x[k] * activity[good], endowment[good]) -
    (budgetShares[good] && (budgetShares[good] * income) / prices[good]);
  return [
    ...activityVectors.map((activity) => -computeValue(activity, prices)),
    ...goods.map((_, good) => computeExcessSupply(good)),
  ];
}

// Only relative prices matter, so the wage is fixed at 1. Demand for bread has a pole at a price of 0.
const set = box([0, 0, 1e-6, 1, 0], [null, null, null, 1, null]);
const { x, status } = solve({ operator: evaluateOperator, set }, { start: [1, 1, 1, 1, 1] });

const formatEntries = (names: string[], offset: number): string =>
  names.map((name, k) => `${name} ${x[offset + k].toFixed(3)}`).join(", ");
console.log(status);
console.log(`levels: ${formatEntries(Object.keys(activities), 0)}`);
console.log(`prices: ${formatEntries(goods, activityVectors.length)}`);
