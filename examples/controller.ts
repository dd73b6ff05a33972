// A model predictive controller that drives a cart from 10 m to the origin. Every 0.1 s it optimises the next 20 forces
// and applies the first. The cart's mass decreases, so every matrix changes at every step. The force limit is a hard
// constraint. The speed limit is soft, so the program stays feasible even if a disturbance violates it.
import { box, createSolver, type Program, softBounds } from "varineq";

const [horizon, dt, maxForce, maxSpeed] = [20, 0.1, 1, 2];
const weights = { position: 1, speed: 1, force: 0.1, speedViolation: 1000 };
const steps = Array.from({ length: horizon }, (_, k) => k);
const sumOverHorizon = (getTerm: (k: number) => number): number => steps.reduce((total, k) => total + getTerm(k), 0);

function buildProgram(position: number, speed: number, mass: number): Program {
  // Entry (k, j) is the derivative of the speed, or of the position, after step k with respect to force j.
  const forceToSpeed = steps.map((k) => steps.map((j) => (j <= k ? dt / mass : 0)));
  const forceToPosition = steps.map((k) => steps.map((j) => (j <= k ? (dt * dt * (k - j + 0.5)) / mass : 0)));
  /** The derivative of the state cost with respect to force j, for the given position and speed trajectories. */
  const computeCostDerivative = (
    j: number,
    getPosition: (k: number) => number,
    getSpeed: (k: number) => number,
  ): number =>
    sumOverHorizon(
      (k) =>
        weights.position * (forceToPosition[k][j] * getPosition(k)) +
        weights.speed * (forceToSpeed[k][j] * getSpeed(k)),
    );
  return {
    P: steps.map((i) =>
      steps.map(
        (j) =>
          computeCostDerivative(
            j,
            (k) => forceToPosition[k][i],
            (k) => forceToSpeed[k][i],
          ) + (i === j ? weights.force : 0),
      ),
    ),
    q: steps.map((j) =>
      computeCostDerivative(
        j,
        (k) => position + (k + 1) * dt * speed,
        () => speed,
      ),
    ),
    set: box(-maxForce, maxForce),
    penalty: softBounds({
      matrix: forceToSpeed,
      lower: -maxSpeed - speed,
      upper: maxSpeed - speed,
      weight: weights.speedViolation,
    }),
  };
}

let [position, speed, mass, topSpeed] = [10, 0, 1, 0];
const solver = createSolver(buildProgram(position, speed, mass));
for (let step = 0; step < 200; step++, mass -= 0.002) {
  solver.update(buildProgram(position, speed, mass));
  const { x, status, message } = solver.solve();
  if (status !== "converged") throw new Error(message);
  position += dt * speed + (dt * dt * x[0]) / mass / 2;
  speed += (dt * x[0]) / mass;
  topSpeed = Math.max(topSpeed, Math.abs(speed));
}
console.log(
  `after 20 s the cart is ${Math.abs(position).toFixed(3)} m away; its top speed was ${topSpeed.toFixed(3)} m/s`,
);
