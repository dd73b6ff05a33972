// The Newton step on a face of the feasible set, which polishing and the proximal Newton method share.

import { createInteriorFace, type Face } from "../kkt/face";
import type { FaceSolver } from "../kkt/face-solver";
import type { Iterate, SolveContext } from "../problem/solve-context";
import { allocateFloat64, copyVector } from "../runtime/arrays";
import type { Task } from "../runtime/task";
import { computeMidpointGradient, getSegmentBounds, getSegmentSlope } from "../sets/piecewise-linear";

export class FaceStep {
  readonly face: Face;
  /** The proximal weights, which are added to the diagonal of the scaled Jacobian. */
  readonly shift: Float64Array;
  /** The normal cone element at `point`, which determines its face. */
  readonly normalVector: Float64Array;
  readonly step: Float64Array;

  constructor(
    private readonly context: SolveContext,
    /** The start of each step. The caller updates it in place. */
    private readonly point: Iterate,
  ) {
    this.face = createInteriorFace(context.size);
    this.shift = allocateFloat64(context.size);
    this.normalVector = context.allocateVector();
    this.step = context.allocateVector();
  }

  /** face ← the face that `normalVector` exposes at `point`. */
  identifyFace(): void {
    this.context.set.describeFace(this.point.x, this.normalVector, this.face);
  }

  /** A value whose sign selects the penalty segment that variable j enters, if it is on a breakpoint. */
  private computeSegmentSide(j: number): number {
    const { piecewisePenalty } = this.context.layout;
    return computeMidpointGradient(piecewisePenalty, j, this.point.x[j], -this.normalVector[j]);
  }

  /** The bounds or breakpoints between which variable j stays on the face. */
  getVariableRange(j: number): ReturnType<typeof getSegmentBounds> {
    return getSegmentBounds(this.context.layout, j, this.point.x[j], this.computeSegmentSide(j));
  }

  /** Returns g plus, for each free variable, the penalty's slope on its segment. */
  addPenaltySlopes(g: Float64Array): Float64Array {
    const { piecewisePenalty } = this.context.layout;
    if (!piecewisePenalty) return g;
    const sum = copyVector(g);
    for (let j = 0; j < piecewisePenalty.stride; j++)
      if (!this.face.fixed[j])
        sum[j] += getSegmentSlope(piecewisePenalty, j, this.point.x[j], this.computeSegmentSide(j));
    return sum;
  }

  /** step ← the Newton step on `face` for the operator value g, by `FaceSolver.solve`. Returns false on failure. */
  *computeStep(system: FaceSolver, g: Float64Array, tolerance: number, dualResidualWeight = 1): Task<boolean> {
    if (!(yield* system.factorize(this.shift, this.face))) return false;
    return yield* system.solve(this.addPenaltySlopes(g), this.step, tolerance, dualResidualWeight);
  }
}
