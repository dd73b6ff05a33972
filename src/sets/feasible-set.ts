import type { Face } from "../kkt/face";
import { computeNorm, dot } from "../runtime/js/vector";
import {
  type BreakpointTable,
  getPaddedLength,
  type Kernels,
  type Point,
  type SetArrays,
  type Workspace,
} from "../runtime/kernels";
import type { CallbackBlock, Layout, PiecewisePenalty } from "./layout";
import { getSegmentSlope } from "./piecewise-linear";
import { invokeProjection } from "./projection";

function isLastProjection({ start, x: lastProjection }: CallbackBlock, x: Float64Array): boolean {
  return lastProjection.every((entry, i) => entry === x[start + i]);
}

/** The number of workspace entries that a `FeasibleSet` needs for the penalty of `layout`. */
export const getBreakpointTableLength = ({ piecewisePenalty, lower }: Layout): number =>
  piecewisePenalty ? (2 * piecewisePenalty.breakpointCount + 1) * getPaddedLength(lower.length) : 0;

function loadBreakpointTable(workspace: Workspace, layout: Layout): BreakpointTable | undefined {
  if (!layout.piecewisePenalty) return undefined;
  const { breakpointCount, stride, breakpoints, slopes } = layout.piecewisePenalty;
  const paddedLength = getPaddedLength(layout.lower.length);
  const values = workspace.allocateVector(getBreakpointTableLength(layout));
  for (let k = 0; k <= breakpointCount; k++) {
    values.set(slopes.subarray(k * stride, (k + 1) * stride), 2 * k * paddedLength);
    if (k < breakpointCount) values.set(breakpoints.subarray(k * stride, (k + 1) * stride), (2 * k + 1) * paddedLength);
  }
  return { breakpointCount, values };
}

/** A set without linear constraints, stored in a back end's workspace. */
export class FeasibleSet {
  readonly arrays: SetArrays & Pick<Layout, "blocks">;
  readonly callbacks: readonly CallbackBlock[];
  private readonly kernels: Kernels;
  private readonly piecewisePenalty: PiecewisePenalty | undefined;
  /** `piecewisePenalty` in the memory layout of the `applyProx` and `addSubgradient` kernels. */
  private readonly breakpointTable: BreakpointTable | undefined;

  constructor(workspace: Workspace, layout: Layout) {
    const { blocks } = layout;
    const n = layout.lower.length;
    const [lower, upper, data] = [
      workspace.allocateVector(n),
      workspace.allocateVector(n),
      workspace.allocateVector(n),
    ];
    this.arrays = {
      lower,
      upper,
      data,
      scratch: workspace.allocateUninitialized(2 * n),
      table: workspace.allocateUninitialized(4 * blocks.length),
      blocks,
    };
    lower.set(layout.lower);
    upper.set(layout.upper);
    data.set(layout.data);
    for (let k = 0; k < blocks.length; k++) {
      const { shape, start, end, parameter } = blocks[k];
      this.arrays.table.set([shape.code, start, end - start, parameter], 4 * k);
    }
    this.callbacks = layout.callbacks;
    this.kernels = workspace.kernels;
    this.piecewisePenalty = layout.piecewisePenalty;
    this.breakpointTable = loadBreakpointTable(workspace, layout);
  }

  /** z ← prox of λ·w times the penalty. Followed by `project`, this gives the proximal map on the set. */
  applyProx(z: Float64Array, lambda: number, w: Float64Array): void {
    if (this.breakpointTable) this.kernels.applyProx(this.breakpointTable, z, lambda, w);
  }

  /**
   * out ← P(z). `out` may alias `z`. With `isTransient`, callback blocks do not cache this projection for their normal.
   */
  project(out: Float64Array, z: Float64Array, isTransient = false): void {
    this.kernels.projectOntoSet(this.arrays, out, z);
    for (const block of this.callbacks) {
      if (isLastProjection(block, out)) continue;
      const blockView = out.subarray(block.start, block.start + block.x.length);
      if (!blockView.every(Number.isFinite)) continue;
      const projected = invokeProjection(block.callback, blockView);
      if (!isTransient) {
        block.z.set(blockView);
        block.x.set(projected);
      }
      blockView.set(projected);
    }
  }

  /**
   * Writes the minimum-norm residual to `point.v`. Returns a bound on its error due to rounding in the normals z − x of
   * callback blocks.
   */
  computeMinNormResidual(point: Point): number {
    if (this.breakpointTable) this.kernels.addSubgradient(this.breakpointTable, point);
    this.kernels.computeMinNormResidual(
      this.arrays,
      this.breakpointTable ? { x: point.x, g: point.v, v: point.v } : point,
    );
    let uncertainty = 0;
    for (const block of this.callbacks) {
      const normal = block.z.map((entry, i) => entry - block.x[i]);
      const normalNorm = computeNorm(normal);
      if (!(normalNorm > 0 && isLastProjection(block, point.x))) continue;
      const v = point.v.subarray(block.start, block.start + normal.length);
      const multiplier = -dot(
        v,
        normal.map((entry) => entry / normalNorm),
      );
      const angleError = (4 * Number.EPSILON * (computeNorm(block.z) + computeNorm(block.x))) / normalNorm;
      if (!(multiplier > 0 && angleError < 0.5)) continue;
      for (let i = 0; i < v.length; i++) v[i] += multiplier * (normal[i] / normalNorm);
      uncertainty += multiplier * angleError;
    }
    return uncertainty;
  }

  /** Writes to `face` the face of the set that `normalVector`, a normal at x, exposes. */
  describeFace(x: Float64Array, normalVector: Float64Array, face: Face): void {
    const { lower, upper, blocks } = this.arrays;
    for (let i = 0; i < x.length; i++)
      face.fixed[i] = Number(
        lower[i] === upper[i] || (normalVector[i] < 0 ? x[i] <= lower[i] : normalVector[i] > 0 && x[i] >= upper[i]),
      );
    for (let j = 0, { piecewisePenalty } = this; piecewisePenalty && j < piecewisePenalty.stride; j++) {
      // The bound's multiplier is the part of normalVector[j] outside the subdifferential [leftSlope, rightSlope].
      const [leftSlope, rightSlope] = [
        getSegmentSlope(piecewisePenalty, j, x[j], 1),
        getSegmentSlope(piecewisePenalty, j, x[j], -1),
      ];
      const isFree =
        x[j] <= lower[j]
          ? normalVector[j] >= rightSlope
          : x[j] >= upper[j]
            ? normalVector[j] <= leftSlope
            : !(normalVector[j] > leftSlope && normalVector[j] < rightSlope);
      face.fixed[j] = Number(!isFree || lower[j] === upper[j]);
    }
    if (blocks.length === 0) return;
    face.rankOneCorrection.fill(0);
    face.normal.fill(0);
    face.curvature.fill(0);
    for (const block of blocks) block.shape.describeFace(block, x, normalVector, this.arrays, face);
  }

  /** Projects w onto the recession cone of the set, in place. */
  projectOntoRecessionCone(w: Float64Array): void {
    const { lower, upper, blocks } = this.arrays;
    for (let i = 0; i < w.length; i++) if (Number.isFinite(w[i] < 0 ? lower[i] : upper[i])) w[i] = 0;
    for (const block of blocks) {
      const { shape, start, end, parameter } = block;
      if (shape.getRecessionParameter)
        shape.project({ ...block, parameter: shape.getRecessionParameter(parameter) }, w, this.arrays);
      else w.fill(0, start, end);
    }
  }

  /** The support function max ⟨w, x⟩ over the set. The projection of w onto the recession cone must be 0. */
  computeSupport(w: Float64Array): number {
    const { lower, upper, blocks } = this.arrays;
    let sum = 0;
    for (let i = 0; i < w.length; i++) {
      const bound = w[i] < 0 ? lower[i] : upper[i];
      if (Number.isFinite(bound)) sum += w[i] * bound;
    }
    for (const block of blocks) sum += block.shape.computeSupport(block, w, this.arrays);
    return sum;
  }
}
