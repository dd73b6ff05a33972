export { type GameResult, solveGame } from "./api/game";
export { kernelSum } from "./api/kernel-sum";
export { errorBound, naturalMap, normalMap, project } from "./api/maps";
export { leastSquares, nnls, solveLCP, solveQP } from "./api/programs";
export { semilinear } from "./api/semilinear";
export { createSolver, solve, solveAsync } from "./api/solver";
export { affine } from "./input/operators";
export { l1Penalty, softBounds } from "./input/penalty";
export { kernelMatrix, lowRank } from "./input/structured";
export { ball } from "./sets/ball";
export { box, orthant } from "./sets/box";
export { cone } from "./sets/cone";
export { ellipsoid } from "./sets/ellipsoid";
export { halfspace } from "./sets/halfspace";
export { intersection } from "./sets/intersection";
export { l1Ball } from "./sets/l1-ball";
export { polyhedron } from "./sets/polyhedron";
export { preimage } from "./sets/preimage";
export { product } from "./sets/product";
export { projection } from "./sets/projection";
export { simplex } from "./sets/simplex";
export type {
  Bound,
  Certificate,
  ConvexSet,
  DenseMatrix,
  Gradient,
  IterationRecord,
  LeastSquaresProblem,
  Matrix,
  MatrixOperator,
  MethodName,
  MethodSettings,
  NnlsResult,
  Operator,
  Options,
  Penalty,
  Problem,
  Program,
  Progress,
  QpResult,
  Result,
  Solver,
  SparseMatrix,
  SquareMatrix,
  Status,
  StepsizeSettings,
  StructuredMatrix,
  Vector,
  VectorFunction,
  VectorLike,
} from "./types";
