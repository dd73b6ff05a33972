// The public types.

/** Any array-like of numbers. It is never modified. */
export type Vector = ArrayLike<number>;

/** A dense matrix in one flat array. */
export interface DenseMatrix {
  rows: number;
  columns: number;
  data: Vector;
  /** Whether `data` is row-major (the default) or column-major. */
  order?: "row" | "column";
}

/**
 * Zero-based compressed sparse row (CSR) format: row i occupies [rowStart[i], rowStart[i + 1]). Duplicate entries are
 * summed.
 */
export interface SparseMatrix {
  rows: number;
  columns: number;
  rowStart: Vector;
  columnIndex: Vector;
  values: Vector;
}

/** Zero-based compressed sparse column (CSC) format. Duplicate entries are summed. */
export interface CompressedColumns {
  rows: number;
  columns: number;
  columnStart: Vector;
  rowIndex: Vector;
  values: Vector;
}

/** Zero-based coordinate (COO) format, in any order. Duplicate entries are summed. */
export interface Triplets {
  rows: number;
  columns: number;
  rowIndex: Vector;
  columnIndex: Vector;
  values: Vector;
}

/** An array of rows, a flat row-major square array, one of the objects above, or an ml-matrix or mathjs matrix. */
export type Matrix =
  | readonly Vector[]
  | Vector
  | DenseMatrix
  | SparseMatrix
  | CompressedColumns
  | Triplets
  | { to2DArray(): number[][] }
  | { toArray(): unknown };

/** The return type of `lowRank` and `kernelMatrix`. Its fields are internal. */
export interface StructuredMatrix {
  readonly kind: "lowRank" | "kernelMatrix";
}

export type SquareMatrix = Matrix | StructuredMatrix;

/** A vector argument: an array-like, or a matrix with one row or one column. */
export type VectorLike = Vector | Matrix;

/**
 * Writes its value at `x` to `out`, or returns it. Both arrays are reused between calls, so copy them to retain values.
 */
// biome-ignore lint/suspicious/noConfusingVoidType: a callback without a return statement must be assignable
export type VectorFunction = (x: Float64Array, out: Float64Array) => VectorLike | void;

/** The return type of `affine` and `semilinear`. Its fields are internal. */
export interface MatrixOperator {
  readonly kind: "affine" | "semilinear";
}

/** The operator F. */
export type Operator = MatrixOperator | VectorFunction;

/** A closed convex set, returned by a set constructor such as `box` or `ball`. Its fields are internal. */
export interface ConvexSet {
  readonly kind:
    | "box"
    | "ball"
    | "l1Ball"
    | "simplex"
    | "halfspace"
    | "cone"
    | "product"
    | "polyhedron"
    | "projection"
    | "preimage"
    | "intersection"
    | "ellipsoid";
}

/** The return type of `softBounds` and `l1Penalty`. Its fields are internal. */
export interface Penalty {
  readonly kind: "softBounds" | "l1Penalty";
}

/** Find x in `set` with ⟨F(x), y − x⟩ + g(y) − g(x) ≥ 0 for every y in `set`. */
export interface Problem {
  operator: Operator;
  /** Defaults to ℝⁿ (unconstrained). */
  set?: ConvexSet;
  /** The terms of g, which is 0 by default. */
  penalty?: Penalty | readonly Penalty[];
  /** γ, the modulus of strong pseudomonotonicity, which gives `errorBound`; or "compute", for an affine operator. */
  modulus?: number | "compute";
  /** L, a Lipschitz constant of F on the set. */
  lipschitz?: number;
  /** The Jacobian at x of a callback or semilinear F, including its affine part, with one row per entry of F. */
  jacobian?: (x: Float64Array) => Matrix;
  /** The number of variables. Required only if the matrix, `set` and `start` do not determine it. */
  dimension?: number;
}

/** Minimise ½xᵀPx + qᵀx + constant over `set`. */
export interface Program {
  /** Omitted for a linear program. It may be singular. Only its symmetric part is used, and one triangle throws. */
  P?: SquareMatrix;
  q?: VectorLike;
  set?: ConvexSet;
  /** Added to the objective. */
  penalty?: Penalty | readonly Penalty[];
  /** Added to `objective`. */
  constant?: number;
  /** If true, P is assumed to be positive semidefinite and the convexity check is skipped. */
  convex?: boolean;
  /** Computes the modulus, which enables `errorBound`. */
  modulus?: "compute";
}

/** Minimise ‖Ax − b‖ over `set`. */
export interface LeastSquaresProblem {
  /** It may be tall, wide, sparse or rank-deficient. */
  A: Matrix;
  b: VectorLike;
  /** Defaults to ℝⁿ (unconstrained). */
  set?: ConvexSet;
  /** Added to ½‖Ax − b‖². */
  penalty?: Penalty | readonly Penalty[];
}

export type AnyProblem = Problem | Program | LeastSquaresProblem;

/** λ_k = scale / kᵖ for k = 1, 2, …, or a user-defined sequence `stepsize(k)`. */
export interface StepsizeSettings {
  /** In (0, 1]; 1 by default. */
  p?: number;
  /** 1 by default. */
  scale?: number;
  stepsize?: (k: number) => number;
}

/** A method with its settings. */
export type MethodSettings =
  | { name: "auto" }
  | { name: "constant"; stepsize?: number }
  | ({ name: "diminishing"; localize?: boolean } & StepsizeSettings)
  | ({ name: "normalized" } & StepsizeSettings)
  | { name: "extragradient"; stepsize?: number | ((k: number) => number); p?: number; scale?: number };

export type MethodName = MethodSettings["name"];

/** The measurements of one iterate. */
export interface IterationRecord {
  /** 1 for the first update of x. */
  iteration: number;
  residual: number;
  errorBound: number;
  /** ‖x‖. */
  xNorm: number;
  /** ‖F(x)‖. */
  fNorm: number;
  /** The step size λ that produced this iterate. */
  stepsize: number;
}

/** The argument of `onIteration`. */
export interface Progress extends IterationRecord {
  /** A copy of the iterate. */
  x: Float64Array;
  evaluations: number;
  elapsedMs: number;
}

export interface Options {
  /** "auto" by default, which needs no tuning. */
  method?: MethodName | MethodSettings;
  /** The first iterate, projected onto the set; the projection of 0 by default. */
  start?: VectorLike;
  /**
   * Initial multipliers for `start`, ordered as in `Result.multipliers`. Inaccurate values affect only the solve time.
   */
  startMultipliers?: VectorLike;
  /** The convergence threshold for the relative residual: 1e-11 by default. 0 disables the test. */
  tolerance?: number;
  /** Replaces the residual test: the solve converges when `errorBound` is at most this value. Requires `modulus`. */
  errorTolerance?: number;
  /**
   * Stops once the mean of the last `window` values of ‖x − point‖, including the start point's, is below `distance`.
   */
  stopNear?: { point: number | VectorLike; window?: number; distance: number };
  /** 100,000 by default. */
  maxIterations?: number;
  timeLimitMs?: number;
  /** "auto" uses WebAssembly if available, and otherwise JavaScript; "wasm" throws if it is unavailable. */
  backend?: "auto" | "wasm" | "js";
  /** The compiled `varineq/varineq.wasm`, for hosts that forbid compiling WebAssembly at run time. */
  wasmModule?: object;
  /** Record every iteration in `result.history`. */
  history?: boolean;
  /** Called after every iteration. Returning `false` stops the solve. */
  onIteration?: (progress: Progress) => unknown;
  /** Aborting throws, or rejects with, the signal's reason. */
  signal?: AbortSignal;
  /** For `solveAsync`: the maximum thread count for large dense matrix products; "auto" by default. */
  threads?: number | "auto";
}

export type Status =
  "converged" | "stopped" | "iteration-limit" | "time-limit" | "stalled" | "diverged" | "non-finite" | "infeasible";

/** The infeasibility certificate of a result with status "infeasible". */
export interface Certificate {
  /** "empty" if the set is empty; "unbounded" if F has a descent direction in the set's recession cone. */
  kind: "empty" | "unbounded";
  /**
   * For "empty", Farkas multipliers, one per row, with the signs of `multipliers`. For "unbounded", the recession
   * direction.
   */
  ray: Float64Array;
}

export interface Result {
  /** Finite, and in the set (for a polyhedron: once converged, to the tolerance). */
  x: Float64Array;
  status: Status;
  /** The reason for termination, with suggested remedies. */
  message: string;
  /** The relative residual at x, which `tolerance` is compared with. */
  residual: number;
  /** An upper bound on ‖x − x*‖. Infinity without a modulus. */
  errorBound: number;
  /** The number of updates of x. */
  iterations: number;
  /** The number of evaluations of F. */
  evaluations: number;
  method: MethodName;
  backend: "wasm" | "js";
  /** The number of threads used. */
  threads: number;
  elapsedMs: number;
  /** The stages that ran, in order. Diagnostic only: their names may change between releases. */
  stages: { name: string; iterations: number }[];
  history?: IterationRecord[];
  /** One per row of a polyhedron or preimage: positive at an active upper bound, negative at an active lower bound. */
  multipliers?: Float64Array;
  /** Present if the status is "infeasible". */
  certificate?: Certificate;
}

/** The result for a program. */
export interface QpResult extends Result {
  /** ½xᵀPx + qᵀx + constant + penalty at `x`. */
  objective: number;
}

/** The result for least squares. */
export interface NnlsResult extends Result {
  /** ‖Ax − b‖. */
  residualNorm: number;
}

/** A problem prepared for repeated solves. It needs no explicit disposal. */
export interface Solver<Outcome extends Result = Result, Fields = Problem & { q: VectorLike }> {
  /** Warm-starts from the last solution unless `start` is set. `options` override those passed to `createSolver`. */
  solve(options?: Options): Outcome;
  /** Like `solve`, but does not block the event loop. */
  solveAsync(options?: Options): Promise<Outcome>;
  /** Replaces fields of the problem with copies of `changes`. The problem is unchanged if it throws. */
  update(changes: Partial<Fields>): void;
  /** The gradient of ⟨v, x⟩ at the last solution. Throws if there is none, or it is not locally unique. */
  gradient(v: VectorLike): Gradient;
}

/** The gradient of ⟨v, x⟩ with respect to the problem data. */
export interface Gradient {
  /** With respect to a constant added to each entry of F. */
  q: Float64Array;
  /** With respect to the active bound of each variable; 0 if neither bound is active. */
  bounds: Float64Array;
  /** With respect to the active bound of each constraint row; 0 if neither bound is active. */
  rowBounds: Float64Array;
}

/** A scalar bound for all entries, or one bound per entry. An omitted or null bound is infinite. */
export type Bound = number | VectorLike | readonly (number | null)[] | null | undefined;
