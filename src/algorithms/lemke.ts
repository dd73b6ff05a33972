import { getPseudorandomWeight } from "../jacobians/perturbation";
import type { FaceSolver } from "../kkt/face-solver";
import type { MatrixOperator } from "../operators/linear-operator";
import { createGatherTarget, createRange } from "../operators/linear-operator";
import type { SolveContext } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import { computeNorm } from "../runtime/js/vector";
import type { Task } from "../runtime/task";
import type { SolveState } from "../termination/state";
import type { Steps } from "./method";
import { FacePolisher } from "./polish";
import { MIN_SIGMA } from "./proximal-newton";
import { MAX_NORM_GROWTH } from "./stage";

// Lemke's method (1965) with bounds and a ray start: it follows the solutions for F(x) + t·c from a large t down to 0,
// and does not require monotonicity. With a small diagonal shift, it terminates at a solution for every copositive
// matrix and on every bounded box. For a bimatrix game, that solution is a very large artefact of the shift. It is the
// artificial equilibrium of Lemke and Howson (1964), from which a true one is reached by releasing one variable from
// its bound.

const DIAGONAL_SHIFT = 1e-9;
/** Entries of the entering column below this fraction of its largest magnitude are treated as 0. */
const PIVOT_TOLERANCE = 1e-13;
/** The Lemke-Howson path of a game is finite but may be long, so it has a higher pivot limit. */
const MAX_PIVOTS_PER_VARIABLE = 20;
const MAX_GAME_PIVOTS_PER_VARIABLE = 200;

/** Variable j is x[j], variable n + j is F[j] + t·c[j], and variable 2n is t. All are scaled. */
class Tableau {
  readonly values: Float64Array;
  /** The variable index of each row and of each column. Δbasic = entries·Δnonbasic. */
  readonly basic: Int32Array;
  readonly nonbasic: Int32Array;
  readonly entries: Float64Array;
  readonly lower: Float64Array;
  readonly upper: Float64Array;

  constructor(readonly n: number) {
    this.values = allocateFloat64(2 * n + 1);
    this.lower = allocateFloat64(2 * n + 1).fill(-Infinity, 0, 2 * n);
    this.upper = allocateFloat64(2 * n + 1).fill(Infinity);
    this.basic = createRange(n, 2 * n);
    this.nonbasic = createRange(0, n + 1).fill(2 * n, n);
    this.entries = allocateFloat64(n * (n + 1));
  }

  moveNonbasic(column: number, step: number): void {
    const { n, values, entries, basic } = this;
    values[this.nonbasic[column]] += step;
    for (let r = 0; r < n; r++) values[basic[r]] += step * entries[r * (n + 1) + column];
  }

  pivot(row: number, column: number): void {
    const { n, entries, basic, nonbasic } = this;
    const pivotRowOffset = row * (n + 1);
    const inversePivot = 1 / entries[pivotRowOffset + column];
    entries[pivotRowOffset + column] = -1;
    for (let c = 0; c <= n; c++) entries[pivotRowOffset + c] *= -inversePivot;
    for (let rowOffset = 0; rowOffset < entries.length; rowOffset += n + 1) {
      const factor = entries[rowOffset + column];
      if (rowOffset === pivotRowOffset || factor === 0) continue;
      entries[rowOffset + column] = 0;
      for (let c = 0; c <= n; c++) entries[rowOffset + c] += factor * entries[pivotRowOffset + c];
    }
    [basic[row], nonbasic[column]] = [nonbasic[column], basic[row]];
  }

  /**
   * The ratio test and pivot: moves the variable of `column` in the direction `sign` until a variable reaches a bound.
   * Returns that variable, now nonbasic, or −1 if the step is unbounded.
   */
  advanceToBound(column: number, sign: number): number {
    const { n, values, entries, basic, lower, upper } = this;
    const computeStepToBound = (k: number, rate: number): number =>
      Math.max(0, ((rate > 0 ? upper : lower)[k] - values[k]) / rate);
    let maxMagnitude = 0;
    for (let r = 0; r < n; r++) maxMagnitude = Math.max(maxMagnitude, Math.abs(entries[r * (n + 1) + column]));
    let [step, row, blockingRate] = [computeStepToBound(this.nonbasic[column], sign), -1, sign];
    for (let r = 0; r < n; r++) {
      const rate = sign * entries[r * (n + 1) + column];
      if (Math.abs(rate) > PIVOT_TOLERANCE * maxMagnitude && computeStepToBound(basic[r], rate) < step)
        [step, row, blockingRate] = [computeStepToBound(basic[r], rate), r, rate];
    }
    if (!(step < Infinity)) return -1;
    this.moveNonbasic(column, sign * step);
    if (row >= 0) this.pivot(row, column);
    const blockingVariable = this.nonbasic[column];
    values[blockingVariable] = (blockingRate > 0 ? upper : lower)[blockingVariable];
    return blockingVariable;
  }

  /** Restricts F[j] to the sign that is complementary to the active bound of x[j], and returns that sign. */
  constrainComplementSign(j: number): number {
    const { n, values, lower, upper } = this;
    const sign = values[j] === lower[j] ? 1 : -1;
    if (lower[j] < upper[j]) [lower[n + j], upper[n + j]] = sign > 0 ? [0, Infinity] : [-Infinity, 0];
    return sign;
  }
}

/**
 * Builds the initial tableau: bounded variables start on a bound, free variables are pivoted into the basis, and t is
 * increased until the basis is feasible.
 */
function* initializeRayStart(context: SolveContext, matrix: MatrixOperator): Task<Tableau> {
  const { size: n, offset, scales, layout } = context;
  const tableau = new Tableau(n);
  const { values, entries, lower, upper, basic } = tableau;
  const allIndices = createRange(0, n);
  yield* matrix.gather(allIndices, allIndices, createGatherTarget(entries, n + 1));
  for (const i of allIndices) {
    for (const j of allIndices) entries[i * (n + 1) + j] *= scales[i] * scales[j];
    entries[i * (n + 2)] += DIAGONAL_SHIFT;
    values[n + i] = offset[i] * scales[i];
    [lower[i], upper[i]] = [layout.lower[i] / scales[i], layout.upper[i] / scales[i]];
  }
  const freeIndices = allIndices.filter((j) => lower[j] === -Infinity && upper[j] === Infinity);
  for (const j of allIndices)
    if (!freeIndices.includes(j))
      tableau.moveNonbasic(j, Math.abs(lower[j]) <= Math.abs(upper[j]) ? lower[j] : upper[j]);
  for (const j of freeIndices) {
    const getPivotMagnitude = (r: number): number => (basic[r] < n ? -1 : Math.abs(entries[r * (n + 1) + j]));
    const row = freeIndices.reduce((bestRow, r) => (getPivotMagnitude(r) > getPivotMagnitude(bestRow) ? r : bestRow));
    tableau.moveNonbasic(j, -values[n + row] / entries[row * (n + 1) + j]);
    tableau.pivot(row, j);
    yield;
  }
  let t = 0;
  for (const r of allIndices) {
    if (basic[r] < n || lower[r] === upper[r]) continue;
    // A pseudorandom covering vector c breaks the ties that could cause cycling.
    entries[r * (n + 1) + n] = tableau.constrainComplementSign(r) * getPseudorandomWeight(r + 1);
    t = Math.max(t, -values[n + r] / entries[r * (n + 1) + n]);
  }
  tableau.moveNonbasic(n, 2 * t);
  return tableau;
}

/**
 * Complementary pivoting: moves `drivingVariable`, and pivots until it or its complement reaches a bound. Returns false
 * on ray termination or at the pivot limit.
 */
function* followPath(
  context: SolveContext,
  tableau: Tableau,
  drivingVariable: number,
  maxPivotsPerVariable: number,
): Task<boolean> {
  const { n, values, nonbasic, lower } = tableau;
  // t decreases, and any other variable moves away from its bound.
  const getEnteringSign = (k: number): number => (k < 2 * n && values[k] === lower[k] ? 1 : -1);
  for (
    let [entering, sign, pivotCount] = [drivingVariable, getEnteringSign(drivingVariable), 0];
    pivotCount <= maxPivotsPerVariable * n;
    pivotCount++
  ) {
    const blockingVariable = tableau.advanceToBound(nonbasic.indexOf(entering), sign);
    context.addFlops(n * n);
    if (blockingVariable < 0) return false;
    if (blockingVariable === drivingVariable || blockingVariable === n + drivingVariable) return true;
    entering = blockingVariable < n ? blockingVariable + n : blockingVariable - n;
    sign = blockingVariable < n ? tableau.constrainComplementSign(blockingVariable) : getEnteringSign(entering);
    yield;
  }
  return false;
}

export function* runLemke(
  context: SolveContext,
  state: SolveState,
  matrix: MatrixOperator,
  faceSolver: FaceSolver,
): Steps {
  const { size: n, layout, scales } = context;
  const tableau = yield* initializeRayStart(context, matrix);
  const { values, nonbasic, lower, upper } = tableau;
  const initialNorm = computeNorm(values);
  if (!(yield* followPath(context, tableau, 2 * n, MAX_PIVOTS_PER_VARIABLE))) return;
  if (computeNorm(values, 0, n) > MAX_NORM_GROWTH * initialNorm) {
    const drivingVariable = nonbasic.find((j) => j < n && lower[j] < upper[j]);
    if (
      drivingVariable === undefined ||
      !(yield* followPath(context, tableau, drivingVariable, MAX_GAME_PIVOTS_PER_VARIABLE))
    )
      return;
  }
  const point = context.allocateIterate();
  for (let j = 0; j < n; j++)
    point.x[j] =
      values[j] <= lower[j] ? layout.lower[j] : values[j] >= upper[j] ? layout.upper[j] : values[j] * scales[j];
  if (!(yield* context.evaluateOperator(point))) return;
  yield { point, stepsize: 1 };
  // Polishing on the face removes the error from DIAGONAL_SHIFT and from rounding in the tableau.
  const activeMask = new Uint8Array(n);
  for (const j of nonbasic) if (j < n) activeMask[j] = 1;
  yield* new FacePolisher(context, state, faceSolver, point).polishOnFace(activeMask, MIN_SIGMA, MIN_SIGMA);
}
