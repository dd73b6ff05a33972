import { checkNumber } from "../input/checks";
import type { SetData } from "../input/set";
import { computeNorm } from "../runtime/js/vector";
import type { Block } from "../runtime/kernels";
import type { ConvexSet } from "../types";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";
import type { SetKind, Shape } from "./layout";

interface Cone extends SetData {
  slope: number;
}

/** The second-order cone ‖x[1…]‖ ≤ slope · x[0]. In contact problems the slope is the friction coefficient. */
export function cone(slope = 1): ConvexSet {
  const set: Cone = {
    kind: "cone",
    dimension: undefined,
    slope: checkNumber("cone: slope", slope, "a finite non-negative number"),
  };
  return set;
}

function projectOntoCone({ start, end, parameter: slope }: Block, x: Float64Array): void {
  const tailNorm = computeNorm(x, start + 1, end);
  if (tailNorm <= slope * x[start]) return;
  const height = Math.max((x[start] + slope * tailNorm) / (1 + slope * slope), 0);
  x[start] = height;
  for (let i = start + 1; i < end; i++) x[i] = height === 0 ? 0 : x[i] * ((slope * height) / tailNorm);
}

/** out ← scale·(−slope, x[1…]/‖x[1…]‖), an outward normal. Returns ‖x[1…]‖. */
function computeOutwardNormal(
  { start, end, parameter: slope }: Block,
  x: Float64Array,
  scale: number,
  out: Float64Array,
): number {
  const tailNorm = computeNorm(x, start + 1, end);
  out[start] = -slope * scale;
  for (let i = start + 1; i < end; i++) out[i] = (scale * x[i]) / tailNorm;
  return tailNorm;
}

const shape: Shape = {
  code: 4,
  secondOrder: "cone",
  project: projectOntoCone,
  computeMinNormResidual(block, v, x, { scratch }) {
    const { start, end, parameter: slope } = block;
    if (x[start] === 0) {
      for (let i = start; i < end; i++) scratch[i] = -v[i];
      projectOntoCone(block, scratch);
      for (let i = start; i < end; i++) v[i] = -scratch[i];
    } else if (
      computeOutwardNormal(block, x, 1 / Math.hypot(1, slope), scratch) >=
      slope * x[start] * (1 - getBoundaryTolerance(block))
    )
      addNormalComponent(block, v, scratch);
  },
  describeFace(block, x, normalVector, _arrays, face) {
    const { start, end } = block;
    const multiplier = computeNorm(normalVector, start + 1, end);
    if (x[start] === 0) face.fixed.fill(1, start, end);
    else if (multiplier > 0) {
      const curvature = multiplier / computeOutwardNormal(block, x, 1, face.normal);
      face.curvature.fill(curvature, start + 1, end);
      // The boundary has zero curvature along the ray from the apex.
      for (let i = start + 1; i < end; i++) face.rankOneCorrection[i] = Math.sqrt(curvature) * face.normal[i];
    }
  },
  computeSupport: () => 0,
  getRecessionParameter: (slope) => slope,
};

export const coneKind: SetKind<Cone> = {
  addToLayout({ slope }, layout, start, end) {
    if (slope > 0 && end > start + 1) layout.blocks.push({ shape, start, end, parameter: slope });
    else {
      // The cone degenerates to the ray x[0] ≥ 0, x[1…] = 0.
      layout.lower.fill(0, start, end);
      layout.upper.fill(0, start + 1, end);
    }
  },
};
