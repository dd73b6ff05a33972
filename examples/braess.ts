// Braess's paradox. 4,000 drivers go from S to T, through A or through B. S–A and B–T take a minute for each 100
// drivers on them; A–T and S–B take 45 minutes. A free link from A to B then makes every trip longer.
import { affine, simplex, solve } from "varineq";

function computeTripTime(routeCount: number): number {
  // The travel time of each of the routes S–A–T, S–B–T and S–A–B–T is affine in the route flows.
  const congestion = [
    [0.01, 0, 0.01],
    [0, 0.01, 0.01],
    [0.01, 0.01, 0.02],
  ]
    .slice(0, routeCount)
    .map((row) => row.slice(0, routeCount));
  const freeFlowTimes = [45, 45, 0].slice(0, routeCount);
  // At a Wardrop equilibrium, every route with positive flow has the minimum travel time.
  const { x: flows } = solve({ operator: affine(congestion, freeFlowTimes), set: simplex(4000) });
  return Math.min(
    ...congestion.map((row, r) => row.reduce((time, slope, s) => time + slope * flows[s], freeFlowTimes[r])),
  );
}

console.log(`without the link: ${computeTripTime(2).toFixed(1)} minutes`);
console.log(`with the link: ${computeTripTime(3).toFixed(1)} minutes`);
