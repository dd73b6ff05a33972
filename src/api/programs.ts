// Wrappers of `solve` for standard problem classes: QP, least squares, NNLS and LCP.

import { createAffineOperator } from "../input/operators";
import { orthant } from "../sets/box";
import type {
  LeastSquaresProblem,
  Matrix,
  NnlsResult,
  Options,
  Program,
  QpResult,
  Result,
  SquareMatrix,
  VectorLike,
} from "../types";
import { solve, solveForCaller } from "./solver";

/** Solves a linear or convex quadratic program. If P is not positive semidefinite, the status is never "converged". */
export function solveQP(program: Program, options?: Options): QpResult {
  return solveForCaller("solveQP", "program", program, options) as QpResult;
}

/** Minimises ‖Ax − b‖ over any set. */
export function leastSquares(problem: LeastSquaresProblem, options?: Options): NnlsResult {
  return solveForCaller("leastSquares", "leastSquares", problem, options) as NnlsResult;
}

/** Non-negative least squares: `leastSquares` over x ≥ 0. */
export function nnls(A: Matrix, b: VectorLike, options?: Options): NnlsResult {
  return solveForCaller("nnls", "leastSquares", { A, b, set: orthant() }, options) as NnlsResult;
}

/** Solves the linear complementarity problem x ≥ 0, Mx + q ≥ 0, xᵀ(Mx + q) = 0. */
export function solveLCP(M: SquareMatrix, q: VectorLike, options?: Options): Result {
  return solve({ operator: createAffineOperator("solveLCP", "M", M, q), set: orthant() }, options);
}
