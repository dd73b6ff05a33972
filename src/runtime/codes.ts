// Numeric codes that are shared with the kernels in assembly/.

/**
 * Indices into a row of iterate sums. Entries up to `Displacement` are squared norms. `FreeValue` is that of g,
 * restricted to the entries where v ≠ 0.
 */
export enum IterateSum {
  Residual,
  ScaledResidual,
  Point,
  ScaledPoint,
  Value,
  FreeValue,
  ScaledFreeValue,
  Displacement,
  /** ⟨previous g, x − previous x⟩. */
  OldValueDotStep,
  /** ⟨g, x − previous x⟩. */
  ValueDotStep,
  Stepsize,
  /** The distance from the point of the `stopNear` option. */
  Distance,
  RowLength,
}

/** The return status of `runActiveSet`. */
export enum ActiveSetStatus {
  Paused,
  Solved,
  Infeasible,
  Failed,
  NotDefinite,
}

/** The `task` argument of `runActiveSet`. */
export enum ActiveSetTask {
  Solve,
  /** Computes |A|·|x| and the absolute products with G, for the (|x|, |y|) in `magnitudes`. */
  ComputeAbsProducts,
  SolveUnconstrained,
  /** Computes the changes in x and the multipliers, for the perturbation of q in `magnitudes`. */
  ComputeSensitivity,
}
