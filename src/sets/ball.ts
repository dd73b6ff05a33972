import { checkNumber } from "../input/checks";
import type { SetData } from "../input/set";
import type { ScalarOrVector } from "../input/vector";
import { checkScalarOrVector, fillEntries, getLength } from "../input/vector";
import { computeNorm, dot } from "../runtime/js/vector";
import type { Block, SetArrays } from "../runtime/kernels";
import type { ConvexSet, VectorLike } from "../types";
import { addNormalComponent, getBoundaryTolerance } from "./boundary";
import type { SetKind, Shape } from "./layout";

interface Ball extends SetData {
  radius: number;
  center: ScalarOrVector;
}

/** The Euclidean ball ‖x − center‖ ≤ radius. `center` defaults to the origin. */
export function ball(radius: number, center: number | VectorLike = 0): ConvexSet {
  checkNumber("ball: radius", radius, "a non-negative number");
  const checkedCenter = checkScalarOrVector("ball: center", center);
  const set: Ball = { kind: "ball", dimension: getLength(checkedCenter), radius, center: checkedCenter };
  return set;
}

/** out ← (x − center)/‖x − center‖. Returns ‖x − center‖. */
function computeOutwardNormal({ start, end }: Block, x: Float64Array, { data }: SetArrays, out: Float64Array): number {
  for (let i = start; i < end; i++) out[i] = x[i] - data[i];
  const distance = computeNorm(out, start, end);
  for (let i = start; i < end; i++) out[i] /= distance;
  return distance;
}

const shape: Shape = {
  code: 0,
  secondOrder: "ball",
  project(block, x, arrays) {
    const { start, end, parameter: radius } = block;
    const { data, scratch } = arrays;
    if (computeOutwardNormal(block, x, arrays, scratch) > radius)
      for (let i = start; i < end; i++) x[i] = data[i] + radius * scratch[i];
  },
  computeMinNormResidual(block, v, x, arrays) {
    const distance = computeOutwardNormal(block, x, arrays, arrays.scratch);
    const boundaryThreshold =
      block.parameter * (1 - getBoundaryTolerance(block)) -
      Number.EPSILON * computeNorm(arrays.data, block.start, block.end);
    if (distance > 0 && distance >= boundaryThreshold) addNormalComponent(block, v, arrays.scratch);
  },
  describeFace(block, x, normalVector, arrays, face) {
    const { start, end } = block;
    const multiplier = computeNorm(normalVector, start, end);
    if (multiplier > 0)
      face.curvature.fill(multiplier / computeOutwardNormal(block, x, arrays, face.normal), start, end);
  },
  computeBoundaryDistance({ start, end, parameter: radius }, x, { data }) {
    // Kahan's summation of s = ‖x − center‖²/radius². The distance is radius·|√s − 1|, and |√s − 1| ≤ |s − 1|.
    let [sum, compensation] = [0, 0];
    for (let i = start; i < end; i++) {
      const ratio = (x[i] - data[i]) / radius;
      const term = ratio * ratio - compensation;
      compensation = sum + term - sum - term;
      sum += term;
    }
    return radius * (Math.abs(sum - 1) + 6 * Number.EPSILON * sum);
  },
  computeSupport: ({ start, end, parameter }, w, { data }) =>
    dot(w, data, start, end) + parameter * computeNorm(w, start, end),
};

export const ballKind: SetKind<Ball> = {
  addToLayout({ radius, center }, layout, start, end) {
    if (radius === Infinity) return;
    for (const target of radius === 0 ? [layout.lower, layout.upper] : [layout.data])
      fillEntries(target, center, start, end);
    if (radius > 0) layout.blocks.push({ shape, start, end, parameter: radius });
  },
};
