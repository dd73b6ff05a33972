// A dense problem of 1,000 variables on the unit cube, solved with a certified error.
import { affine, box, solve } from "varineq";

const n = 1000;
// A = 2I + S with S skew-symmetric, so the modulus is exactly 2.
const A = new Float64Array(n * n);
for (let i = 0; i < n; i++) {
  A[i * n + i] = 2;
  for (let j = 0; j < i; j++) {
    A[i * n + j] = Math.sin(i * i + j * j * j) / Math.sqrt(n);
    A[j * n + i] = -A[i * n + j];
  }
}
const q = Float64Array.from({ length: n }, (_, i) => 3 * Math.cos(i) - 1);

const result = solve({ operator: affine(A, q), set: box(0, 1), modulus: 2 });

console.log(`status           ${result.status}`);
console.log(`certified error  ${result.errorBound.toExponential(1)}`);
console.log(`back end         ${result.backend}`);
console.log(`time             ${result.elapsedMs.toFixed(1)} ms for ${n} variables, compilation included`);
