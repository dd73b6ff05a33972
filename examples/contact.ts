// Coulomb friction. A 1 kg block rests on a table and is pushed sideways. The contact impulse (normal, tangent, tangent)
// lies in the friction cone, and the velocity after one time step is affine in it. Adding friction × sliding speed to the
// normal velocity (De Saxcé and Feng, 1998) makes Coulomb's law one variational inequality.
import { cone, product, semilinear, solve } from "varineq";

const [friction, gravity, timeStep] = [0.5, 9.81, 0.01];
const inverseMass = [
  [1, 0, 0],
  [0, 1, 0],
  [0, 0, 1],
];
// One block of three variables for each contact.
const set = product([[3, cone(friction)]]);

function addSlidingTerm(_impulse: Float64Array, velocity: Float64Array): void {
  for (let k = 0; k < velocity.length; k += 3) velocity[k] += friction * Math.hypot(velocity[k + 1], velocity[k + 2]);
}

for (const appliedForce of [2, 8]) {
  const freeVelocity = [-gravity * timeStep, appliedForce * timeStep, 0];
  const { x: impulse } = solve({ operator: semilinear(inverseMass, freeVelocity, addSlidingTerm), set });
  const slidingSpeed = Math.abs(freeVelocity[1] + impulse[1]);
  console.log(
    `push ${appliedForce}: ${slidingSpeed < 1e-9 ? "sticks" : "slides"}, friction ${(-impulse[1] / timeStep).toFixed(3)}`,
  );
}
