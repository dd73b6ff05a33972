import { isArrayLike } from "../input/checks";
import { assembleMatrix, forEachEntry, type MatrixSource, transposeSource } from "../input/matrix";
import { checkNonEmptyMatrix } from "../input/matrix-forms";
import type { OperatorData } from "../input/operators";
import { getTimeMs } from "../runtime/task";
import { orthant } from "../sets/box";
import { polyhedron } from "../sets/polyhedron";
import { product } from "../sets/product";
import { simplex } from "../sets/simplex";
import type { ConvexSet, Matrix, Options, Result } from "../types";
import { solve } from "./solver";

/** The result of `solveGame`. `x` is the concatenation of `row` and `column`. */
export interface GameResult extends Result {
  /** The row player's mixed strategy. */
  row: Float64Array;
  /** The column player's mixed strategy. */
  column: Float64Array;
  /** The expected payoff to the row player. */
  value: number;
  /** The duality gap: the sum of both players' best-response gains. It bounds the error of `value`. */
  gap: number;
}

/** A payoff range above WIDE_RANGE_RATIO × the lower quartile of |payoff − payoffShift| needs per-variable scaling. */
const WIDE_RANGE_RATIO = 1e4;

/**
 * Returns the payoff range and `payoffShift`: the median of about 30 sampled entries per row, or 0 for a mostly zero or
 * sparse M. Unlike the mean, the median is insensitive to big-M payoffs that forbid a move.
 */
function computePayoffStatistics(M: MatrixSource): {
  payoffShift: number;
  minPayoff: number;
  maxPayoff: number;
  hasWideRange: boolean;
} {
  const sampleStride = Math.ceil(M.columnCount / 30);
  const sample: number[] = [];
  let [minPayoff, maxPayoff] = [Infinity, -Infinity];
  forEachEntry(M, (i, j, value) => {
    if (j % sampleStride === i % sampleStride) sample.push(value);
    minPayoff = Math.min(minPayoff, value);
    maxPayoff = Math.max(maxPayoff, value);
  });
  const sorted = Float64Array.from(sample).sort();
  const payoffShift =
    M.form === "dense" && 2 * sampleStride * sorted.length > M.rowCount * M.columnCount
      ? sorted[sorted.length >> 1]
      : 0;
  const distances = sorted
    .map((value) => Math.abs(value - payoffShift))
    .filter((distance) => distance > 0)
    .sort();
  return {
    payoffShift,
    minPayoff,
    maxPayoff,
    hasWideRange: maxPayoff - minPayoff > WIDE_RANGE_RATIO * distances[distances.length >> 2],
  };
}

/**
 * F(row, column) = (−S·column, Sᵀ·row) with S = M − payoffShift. The shift leaves the equilibria unchanged, and keeps a
 * large common offset from dominating the payoff differences.
 */
function createGameOperator(M: MatrixSource, payoffShift: number): OperatorData {
  const { rowCount, columnCount } = M;
  const factor = transposeSource(
    assembleMatrix(M, (addEntry) => {
      forEachEntry(M, (i, j, value) => addEntry(i, j, -value));
      for (let i = 0; i < rowCount && payoffShift !== 0; i++)
        for (let j = 0; j < columnCount; j++) addEntry(i, j, payoffShift);
    }),
  );
  return {
    kind: "affine",
    matrix: { form: "saddle", rowCount: rowCount + columnCount, factor },
    q: new Float64Array(rowCount + columnCount),
  };
}

/** The product of two simplices as a polyhedron, so that each probability is scaled independently. */
function createStrategyPolyhedron(rowCount: number, columnCount: number): ConvexSet {
  const matrix = [0, 1].map((player) =>
    new Float64Array(rowCount + columnCount).fill(1, player * rowCount, rowCount + player * columnCount),
  );
  return polyhedron({ matrix, lower: 1, upper: 1, within: orthant() });
}

/** Solves a zero-sum game, in which the row player maximises `payoff[i][j]` and the column player minimises it. */
export function solveGame(payoff: Matrix, options?: Options): GameResult {
  const startTimeMs = getTimeMs();
  if (isArrayLike(options) || (options && "rows" in options))
    throw new TypeError(
      'solveGame takes one payoff matrix; for two payoff matrices, see "A bimatrix game" in docs/problems.md',
    );
  const M = checkNonEmptyMatrix("solveGame: payoff", payoff);
  const { rowCount, columnCount } = M;
  const { payoffShift, minPayoff, maxPayoff, hasWideRange } = computePayoffStatistics(M);
  const simplices = product([
    [rowCount, simplex()],
    [columnCount, simplex()],
  ]);
  const usesPolyhedron = hasWideRange && (options?.method ?? "auto") === "auto";
  let result = solve(
    {
      operator: createGameOperator(M, payoffShift),
      set: usesPolyhedron ? createStrategyPolyhedron(rowCount, columnCount) : simplices,
    },
    options,
  );
  // The smallest probabilities did not reach componentwise accuracy. Retry with a shift that makes the residual
  // relative to maxPayoff − minPayoff.
  if (usesPolyhedron && result.status === "stalled")
    result = solve(
      { operator: createGameOperator(M, 2 * minPayoff - maxPayoff), set: simplices },
      { ...options, start: result.x },
    );
  delete result.multipliers;

  const [row, column] = [result.x.slice(0, rowCount), result.x.slice(rowCount)];
  const [rowPayoffs, columnPayoffs] = [new Float64Array(rowCount), new Float64Array(columnCount)];
  forEachEntry(M, (i, j, value) => {
    rowPayoffs[i] += value * column[j];
    columnPayoffs[j] += value * row[i];
  });
  const value = rowPayoffs.reduce((sum, rowPayoff, i) => sum + rowPayoff * row[i], 0);
  const gap = Math.max(0, rowPayoffs.reduce((a, b) => Math.max(a, b)) - columnPayoffs.reduce((a, b) => Math.min(a, b)));
  return { ...result, row, column, value, gap, elapsedMs: getTimeMs() - startTimeMs };
}
