// Projects z onto a set with linear constraints by solving the variational inequality with F(x) = x − z.

import type { SolverRunner } from "../algorithms/method";
import { createIdentity } from "../input/matrix";
import type { OperatorData } from "../input/operators";
import { checkOptions, type Settings } from "../input/options";
import { checkProblem } from "../input/problem";
import { loadProblem } from "../problem/load-problem";
import type { PreparedProblem } from "../problem/prepared-problem";
import { SolverCache } from "../problem/solver-cache";
import { computeNorm } from "../runtime/js/vector";
import type { Point } from "../runtime/kernels";
import { runSync, type Task } from "../runtime/task";
import { buildLayout } from "../sets";
import type { Layout } from "../sets/layout";
import { projection } from "../sets/projection";
import type { Result } from "../types";

/** Thrown when the projection subproblem is infeasible or does not converge. */
export class ProjectionError extends RangeError {
  constructor(readonly result: Result) {
    super(
      result.status === "infeasible"
        ? "the polyhedron is empty"
        : `the projection on the polyhedron failed: ${result.message}`,
    );
  }
}

export class PolyhedronProjector {
  /** Created lazily, since a solve in KKT form may need no projection. */
  private projectionCache: SolverCache | undefined;
  /** The output of `computeMultipliers`. */
  multipliers: Float64Array | undefined;

  constructor(
    private readonly parentProblem: PreparedProblem,
    private readonly settings: Settings,
    private readonly startTimeMs: number,
    private readonly runSolver: SolverRunner,
    /** Whether to compute the proximal map of the penalty instead of the projection. */
    private readonly includesPenalty: boolean,
  ) {}

  /** Throws `ProjectionError` unless the subproblem converges, or stalls with `allowsInexact` set. */
  *project(z: Float64Array, allowsInexact = false): Task<Result> {
    const result = yield* this.solveProjection(z);
    if (result.status !== "converged" && !(allowsInexact && result.status === "stalled"))
      throw new ProjectionError(result);
    return result;
  }

  private *solveProjection(z: Float64Array): Task<Result> {
    const q = z.map((entry) => -entry);
    if (!this.projectionCache) {
      const operator: OperatorData = { kind: "affine", matrix: createIdentity(z.length), q };
      const { set, penalties } = this.parentProblem.input;
      const input = checkProblem({ operator, set, penalty: this.includesPenalty ? penalties : [] });
      this.projectionCache = new SolverCache(yield* loadProblem(input, this.settings));
    }
    this.projectionCache.setOffset(q);
    return yield* this.solveSubproblem(this.projectionCache);
  }

  private solveSubproblem(cache: SolverCache): Task<Result> {
    return this.runSolver(cache, checkOptions({ timeLimitMs: this.settings.timeLimitMs }), this.startTimeMs);
  }

  /**
   * Throws `ProjectionError` unless the set is non-empty. Solves a feasibility LP, which unlike a projection is
   * independent of the variables' scaling.
   */
  *checkFeasibility(): Task {
    const { n, input } = this.parentProblem;
    using cache = new SolverCache(
      yield* loadProblem(checkProblem({ q: new Float64Array(n), set: input.set }), this.settings),
    );
    const result = yield* this.solveSubproblem(cache);
    if (result.status !== "converged") throw new ProjectionError(result);
  }

  /** A solution satisfies x = P(x − λ·F(x)), and the multipliers of that projection are λ times the solution's. */
  *computeMultipliers({ x, g }: Point): Task {
    const lambda = (computeNorm(x) || 1) / (computeNorm(g) || 1);
    const { multipliers } = yield* this.solveProjection(x.map((entry, i) => entry - lambda * g[i]));
    this.multipliers = multipliers?.map((y) => y / lambda);
  }

  /** Returns a layout that represents the whole set as one callback block, which calls `project`. */
  createLayout(): Layout {
    return buildLayout({
      set: projection((z) => runSync(this.project(z), this.settings.signal).x),
      n: this.parentProblem.n,
    });
  }

  [Symbol.dispose](): void {
    this.projectionCache?.release();
  }
}
