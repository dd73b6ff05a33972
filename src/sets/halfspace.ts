import { checkNumber } from "../input/checks";
import { fromFlat } from "../input/matrix";
import type { SetData } from "../input/set";
import { checkVector } from "../input/vector";
import { computeNorm, dot } from "../runtime/js/vector";
import type { Block } from "../runtime/kernels";
import type { ConvexSet, VectorLike } from "../types";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";
import type { Layout, SetKind, Shape } from "./layout";

interface Halfspace extends SetData {
  /** Normalised to unit norm. */
  normal: Float64Array;
  offset: number;
}

/** The half-space ⟨normal, x⟩ ≤ offset. */
export function halfspace(normal: VectorLike, offset: number): ConvexSet {
  const checkedNormal = checkVector("halfspace: normal", normal);
  const normalNorm = computeNorm(checkedNormal);
  if (normalNorm === 0) throw new RangeError("halfspace: normal is zero, but must be a nonzero vector");
  const set: Halfspace = {
    kind: "halfspace",
    dimension: checkedNormal.length,
    normal: checkedNormal.map((entry) => entry / normalNorm),
    offset: checkNumber("halfspace: offset", offset, "a finite number") / normalNorm,
  };
  return set;
}

/** Returns the signed distance from the hyperplane to x, or 0 if it is within rounding error. */
function computeSignedDistance(block: Block, x: Float64Array, normal: Float64Array): number {
  let magnitude = 0;
  for (let i = block.start; i < block.end; i++) magnitude += Math.abs(x[i] * normal[i]);
  const distance = dot(x, normal, block.start, block.end) - block.parameter;
  return Math.abs(distance) <= getBoundaryTolerance(block) * magnitude ? 0 : distance;
}

const shape: Shape = {
  code: 3,
  isHalfspace: true,
  project(block, x, { data }) {
    let distance = dot(x, data, block.start, block.end) - block.parameter;
    if (!(distance > 0)) return;
    // Iterative refinement: one step leaves a rounding error proportional to the magnitude of the original x.
    for (let pass = 0; pass < 24 && distance !== 0; pass++) {
      for (let i = block.start; i < block.end; i++) x[i] -= distance * data[i];
      distance = computeSignedDistance(block, x, data);
    }
  },
  computeMinNormResidual(block, v, x, { data }) {
    if (computeSignedDistance(block, x, data) >= 0) addNormalComponent(block, v, data);
  },
  describeFace({ start, end }, _x, normalVector, { data }, face) {
    if (computeNorm(normalVector, start, end) === 0) return;
    face.normal.set(data.subarray(start, end), start);
  },
  computeSupport: ({ start, end, parameter }, w, { data }) => parameter * dot(w, data, start, end),
  getRecessionParameter: () => 0,
};

function addConstraint(layout: Layout, start: number, normal: Float64Array, offset: number): void {
  layout.linearConstraints.push({
    start,
    matrix: fromFlat("halfspace", 1, normal.length, normal),
    lower: -Infinity,
    upper: offset,
    isInternal: true,
  });
}

export const halfspaceKind: SetKind<Halfspace> = {
  addToLayout({ normal, offset }, layout, start, end) {
    layout.data.set(normal, start);
    layout.blocks.push({ shape, start, end, parameter: offset });
  },
  addAsConstraints({ normal, offset }, layout, start) {
    addConstraint(layout, start, normal, offset);
  },
};

/**
 * Replaces each half-space block on variables from `firstVariable` on by a linear constraint, which is the only form
 * that the active set and interior point methods support.
 */
export function convertHalfspacesToConstraints(layout: Layout, firstVariable: number): void {
  const isConverted = (block: Block<Shape>): boolean => block.shape === shape && block.start >= firstVariable;
  for (const { start, end, parameter } of layout.blocks.filter(isConverted)) {
    addConstraint(layout, start, layout.data.slice(start, end), parameter);
    layout.data.fill(0, start, end);
  }
  layout.blocks = layout.blocks.filter((block) => !isConverted(block));
}
