// Infeasibility certificates for affine problems: a recession direction e of the set, with ⟨F(z), e⟩ < 0 for every z in
// the set. The steps of a monotone problem with no solution converge to one (Bauschke, Hare and Moursi, 2016). With
// multipliers, a direction in y alone is a Farkas certificate that the polyhedron is empty.

import { createInteriorFace } from "../kkt/face";
import { FaceSolver } from "../kkt/face-solver";
import { type MatrixOperator, TRANSPOSED } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import { kktReduction } from "../problem/reductions/kkt";
import { estimateBoundNoise } from "../problem/reductions/negligible-bounds";
import { computeMedianMagnitude } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64 } from "../runtime/arrays";
import { ABSOLUTE } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { getSegmentSlope } from "../sets/piecewise-linear";
import type { Certificate } from "../types";
import { computeMaxRatio } from "./residual-ratio";

/** An entry of Aᵀe counts as 0 if it is at most this fraction of the same entry of |A|ᵀ|e|. */
const ZERO_TOLERANCE = 1e-14;
/** An entry below this fraction is assumed to be an inexact 0, which `refineDirection` corrects by a linear solve. */
const NEAR_ZERO_TOLERANCE = 1e-6;
/** The relative violation must also be at most this fraction of the relative margin. */
const MAX_ERROR_TO_MARGIN_RATIO = 1e-8;
/** −⟨F, e⟩ must exceed this fraction of the sum of its terms' magnitudes, which is far above rounding error. */
const MIN_RELATIVE_MARGIN = 1e-9;
/** A certificate must be valid for points up to this multiple of the typical magnitude of the data. */
const VALIDITY_RADIUS_FACTOR = 100;
/** Thresholds, relative to a ray's largest entry, below which entries are tentatively set to 0. */
const ZERO_THRESHOLDS = [1e-14, 1e-11, 1e-8, 1e-5];

export class InfeasibilityCertifier {
  private readonly direction: Float64Array;
  /** g is Aᵀe, and v is its projection onto the recession cone, which is 0 for an exact certificate. */
  private readonly image: Iterate;
  private readonly residualScale: Float64Array;
  /** The maximum of |v|/residualScale for the last direction, and its value at the last call of `refineDirection`. */
  private relativeViolation = 1;
  private lastRefinedViolation = 100 * NEAR_ZERO_TOLERANCE;
  private boundNoise: Float64Array | undefined;

  constructor(
    private readonly context: ProblemContext,
    private readonly matrix: MatrixOperator,
  ) {
    this.direction = context.allocateVector();
    this.image = context.allocateIterate();
    this.residualScale = context.allocateVector();
  }

  /** Returns the certificate derived from `ray`, or undefined if there is none. */
  *findCertificate(ray: Float64Array): Task<Certificate | undefined> {
    const { problem, formulation, size, primalCount: n } = this.context;
    const { kktForm } = formulation;
    if (kktForm && (yield* this.isCertificate(ray, n, size))) {
      const { userRows, internalRows } = kktReduction.invert(problem, formulation, this.direction);
      return { kind: "empty", ray: Float64Array.from([...userRows, ...internalRows]) };
    }
    const isUnbounded =
      (yield* this.isCertificate(ray, 0, n)) || (kktForm && (yield* this.isCertificate(ray, 0, size)));
    return isUnbounded ? { kind: "unbounded", ray: this.direction.slice(0, problem.n) } : undefined;
  }

  /** Whether the entries of `ray` in [from, to) form a certificate after thresholding. Writes it to `direction`. */
  private *isCertificate(ray: Float64Array, from: number, to: number): Task<boolean> {
    const { context, direction } = this;
    const { scales } = context.formulation;
    direction.fill(0).set(ray.subarray(from, to), from);
    const projectDirection = (): number => {
      context.set.projectOntoRecessionCone(direction);
      let maxEntry = 0;
      for (let i = from; i < to; i++) maxEntry = Math.max(maxEntry, Math.abs(direction[i]) / scales[i]);
      return maxEntry;
    };
    for (const threshold of ZERO_THRESHOLDS) {
      const maxEntry = projectDirection();
      if (!(maxEntry > 0 && maxEntry < Infinity)) return false;
      for (let i = from; i < to; i++)
        direction[i] = Math.abs(direction[i]) / scales[i] > threshold * maxEntry ? direction[i] / maxEntry : 0;
      // The first projection may have returned only rounding error, which the normalisation has amplified.
      if (!(projectDirection() > 0.1)) return false;
      let outcome = yield* this.verifyDirection();
      if (outcome === "nearly-valid" && this.relativeViolation < this.lastRefinedViolation / 2) {
        yield* this.refineDirection(from, to);
        outcome = projectDirection() > 0.1 && (yield* this.verifyDirection()) === "valid" ? "valid" : "nearly-valid";
      }
      if (outcome !== "nearly-valid") return outcome === "valid";
    }
    return false;
  }

  /** Moves `direction` towards the null space of A, by proximal steps for Ae = 0 on its face. */
  private *refineDirection(from: number, to: number): Task {
    const { context, matrix, direction, residualScale, image } = this;
    const { scales, layout } = context.formulation;
    this.lastRefinedViolation = this.relativeViolation;
    const face = createInteriorFace(context.size);
    for (let i = 0; i < context.size; i++)
      face.fixed[i] = Number(
        direction[i] === 0 && image.v[i] === 0 && !(Math.abs(image.g[i]) < NEAR_ZERO_TOLERANCE * residualScale[i]),
      );
    const system = new FaceSolver(context.problem.backend, matrix, scales, layout.blocks);
    try {
      if (!(yield* system.factorize(allocateFloat64(context.size).fill(1e-12), face))) return;
      for (let pass = 0; pass < 2; pass++) {
        yield* matrix.multiply(direction, image.g.fill(0));
        if (!(yield* system.solve(image.g, image.v, 1e-10))) return;
        for (let i = from; i < to; i++) direction[i] += image.v[i];
      }
    } finally {
      context.addFlops(system.flopCount);
      system.release();
    }
  }

  /** Estimates the scaled magnitude of a solution's entries from the bounds and F(0). */
  private estimateTypicalMagnitude(): number {
    const {
      offset,
      formulation: { layout, scales },
    } = this.context;
    const maxBoundViolation = scales.reduce(
      (maxViolation, scale, i) => Math.max(maxViolation, layout.lower[i] / scale, -layout.upper[i] / scale),
      0,
    );
    return Math.max(maxBoundViolation, computeMedianMagnitude(offset.map((entry, i) => entry * scales[i])) ?? 0);
  }

  private *verifyDirection(): Task<"valid" | "nearly-valid" | "invalid"> {
    const { context, matrix, direction, residualScale, image } = this;
    const { set, offset, formulation, problem } = context;
    const { x: magnitudes, g, v } = image;
    yield* matrix.multiply(direction, g.fill(0), TRANSPOSED);
    v.set(g);
    set.projectOntoRecessionCone(v);
    if (!(context.computeWeightedNorm(context.metric.d, v) <= 1e-3)) return "invalid";
    for (let i = 0; i < magnitudes.length; i++) magnitudes[i] = Math.abs(direction[i]);
    yield* matrix.multiply(magnitudes, residualScale.fill(0), ABSOLUTE | TRANSPOSED);
    const { lower, upper, blocks } = formulation.layout;
    let [dataScale, penalty] = [0, 0];
    for (let i = 0; i < g.length; i++) {
      const bound = g[i] < 0 ? lower[i] : upper[i];
      const penaltyIncrease =
        direction[i] * getSegmentSlope(formulation.layout.piecewisePenalty, i, direction[i] * Infinity, 1);
      penalty += penaltyIncrease;
      dataScale += Math.abs(offset[i] * direction[i]) + Math.abs(penaltyIncrease);
      // A near-zero g[i] counts as a violation, and is not multiplied by a bound that may be very large.
      if (Number.isFinite(bound) && bound !== 0 && Math.abs(g[i]) <= MIN_RELATIVE_MARGIN * residualScale[i])
        v[i] = g[i];
      else if (Number.isFinite(bound)) dataScale += Math.abs(bound) * residualScale[i];
    }
    for (const block of blocks) dataScale += Math.abs(block.shape.computeSupport(block, residualScale, set.arrays));
    context.kernels.axpby(magnitudes, 1, g, -1, v);
    const margin = -(set.computeSupport(magnitudes) + context.kernels.dot(offset, direction) + penalty);
    if (formulation.kktForm) this.boundNoise ??= yield* estimateBoundNoise(formulation, problem);
    const noiseMargin =
      this.boundNoise?.reduce((sum, size, k) => sum + size * Math.abs(direction[context.primalCount + k]), 0) ?? 0;
    if (!(margin > MIN_RELATIVE_MARGIN * dataScale + noiseMargin)) return "invalid";
    // Constraints with a zero right-hand side add nothing to `dataScale`, however large their multipliers, so the
    // violations are also compared with the margin directly.
    const { scales } = formulation;
    const totalViolation = v.reduce((sum, entry, i) => sum + Math.abs(entry) * scales[i], 0);
    this.relativeViolation = computeMaxRatio(formulation.layout, image, residualScale, 0, g.length);
    if (totalViolation > 0 && !(margin > VALIDITY_RADIUS_FACTOR * this.estimateTypicalMagnitude() * totalViolation))
      return "nearly-valid";
    if (
      g.some(
        (entry, i) =>
          i >= context.primalCount &&
          !(upper[i] - lower[i] < Infinity) &&
          Math.abs(entry) < MIN_RELATIVE_MARGIN * residualScale[i],
      )
    ) {
      // A large multiplier amplifies a constraint's violation or rounding error into apparent descent. So the margin
      // must also be large relative to q.
      const gradientScale =
        computeMedianMagnitude(offset.subarray(0, problem.n).map((entry, j) => entry * scales[j])) ?? 0;
      if (
        this.relativeViolation + Number.EPSILON / 2 >
        (MIN_RELATIVE_MARGIN * margin) / Math.max(dataScale, gradientScale)
      )
        return "nearly-valid";
    }
    return this.relativeViolation <= Math.min(ZERO_TOLERANCE, (MAX_ERROR_TO_MARGIN_RATIO * margin) / dataScale)
      ? "valid"
      : "nearly-valid";
  }
}
