// A set is stored as four contiguous arrays: `lower`, `upper`, `data` and a scratch buffer of twice their length. A
// separate table has four numbers for each block: shape, start, size and parameter.
import { getAddress, getF64 } from "../memory";
import { minimizeResidualOnBall, projectOnBall } from "./ball";
import { minimizeResidualOnBox, projectOnBox } from "./box";
import { minimizeResidualOnCone, projectOnCone } from "./cone";
import { minimizeResidualOnHalfspace, projectOnHalfspace } from "./halfspace";
import { minimizeResidualOnL1Ball, projectOnL1Ball } from "./l1-ball";
import { minimizeResidualOnSimplex, projectOnSimplex } from "./simplex";

// These must match each shape's `code` in src/sets.
const BALL = 0;
const SIMPLEX = 1;
const L1_BALL = 2;
const HALFSPACE = 3;
const CONE = 4;

function getSetArray(setPtr: usize, n: i32, index: i32): usize {
  return getAddress(setPtr, index * ((n + 7) & ~7));
}

/** out ← P(z). `out` may alias `z`. */
export function projectOntoSet(
  setPtr: usize,
  tablePtr: usize,
  blockCount: i32,
  outPtr: usize,
  zPtr: usize,
  n: i32,
): void {
  projectOnBox(outPtr, zPtr, setPtr, getSetArray(setPtr, n, 1), n);
  const scratch = getSetArray(setPtr, n, 3);
  for (let b = 0; b < 4 * blockCount; b += 4) {
    const shape = <i32>getF64(tablePtr, b);
    const start = <i32>getF64(tablePtr, b + 1);
    const size = <i32>getF64(tablePtr, b + 2);
    const parameter = getF64(tablePtr, b + 3);
    const x = getAddress(outPtr, start);
    const data = getAddress(getSetArray(setPtr, n, 2), start);
    if (shape === BALL) projectOnBall(x, size, parameter, data, scratch);
    else if (shape === SIMPLEX) projectOnSimplex(x, size, parameter, scratch);
    else if (shape === L1_BALL) projectOnL1Ball(x, size, parameter, data, scratch);
    else if (shape === HALFSPACE) projectOnHalfspace(x, size, parameter, data);
    else if (shape === CONE) projectOnCone(x, size, parameter);
  }
}

/** v ← the minimum-norm element of g + N(x), where N(x) is the normal cone of the set at x. */
export function computeMinNormResidual(
  setPtr: usize,
  tablePtr: usize,
  blockCount: i32,
  vPtr: usize,
  xPtr: usize,
  gPtr: usize,
  n: i32,
): void {
  minimizeResidualOnBox(vPtr, xPtr, gPtr, setPtr, getSetArray(setPtr, n, 1), n);
  const scratch = getSetArray(setPtr, n, 3);
  for (let b = 0; b < 4 * blockCount; b += 4) {
    const shape = <i32>getF64(tablePtr, b);
    const start = <i32>getF64(tablePtr, b + 1);
    const size = <i32>getF64(tablePtr, b + 2);
    const parameter = getF64(tablePtr, b + 3);
    const v = getAddress(vPtr, start);
    const x = getAddress(xPtr, start);
    const data = getAddress(getSetArray(setPtr, n, 2), start);
    if (shape === BALL) minimizeResidualOnBall(v, x, size, parameter, data, scratch);
    else if (shape === SIMPLEX) minimizeResidualOnSimplex(v, x, size);
    else if (shape === L1_BALL) minimizeResidualOnL1Ball(v, x, size, parameter, data);
    else if (shape === HALFSPACE) minimizeResidualOnHalfspace(v, x, size, parameter, data);
    else if (shape === CONE) minimizeResidualOnCone(v, x, size, parameter, scratch);
  }
}
