// Rock, paper, scissors, where a win with rock pays double.
import { solveGame } from "varineq";

const moves = ["rock", "paper", "scissors"];
const { row, value, gap } = solveGame([
  [0, -1, 2],
  [1, 0, -1],
  [-2, 1, 0],
]);

console.log(moves.map((move, i) => `${move} ${row[i].toFixed(3)}`).join(", "));
console.log(`value ${Math.abs(value).toFixed(3)}, within ${gap.toExponential(0)}`);
