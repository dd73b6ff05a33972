import { checkNumber } from "../input/checks";
import { assembleMatrix } from "../input/matrix";
import type { SetData } from "../input/set";
import { checkScalarOrVector, fillEntries, getLength, type ScalarOrVector } from "../input/vector";
import { allocateFloat64 } from "../runtime/arrays";
import { computeNorm, dot } from "../runtime/js/vector";
import type { ConvexSet, VectorLike } from "../types";
import { getBoundaryTolerance } from "./boundary";
import { box } from "./box";
import type { SetKind, Shape } from "./layout";
import { projectOntoSimplex } from "./simplex";

interface L1Ball extends SetData {
  radius: number;
  center: ScalarOrVector;
}

/** The ℓ₁ ball Σ|x − center| ≤ radius. `center` defaults to the origin. */
export function l1Ball(radius: number, center: number | VectorLike = 0): ConvexSet {
  checkNumber("l1Ball: radius", radius, "a non-negative number");
  const checkedCenter = checkScalarOrVector("l1Ball: center", center);
  if (radius === 0 || radius === Infinity) return radius ? box() : box(checkedCenter, checkedCenter);
  const set: L1Ball = { kind: "l1Ball", dimension: getLength(checkedCenter), radius, center: checkedCenter };
  return set;
}

const shape: Shape = {
  code: 2,
  project({ start, end, parameter: radius }, x, { data, scratch }) {
    let l1Norm = 0;
    for (let i = start; i < end; i++) {
      scratch[i] = Math.abs(x[i] - data[i]);
      l1Norm += scratch[i];
    }
    if (l1Norm <= radius) return;
    projectOntoSimplex(scratch, start, end, radius, scratch, end);
    for (let i = start; i < end; i++) x[i] = x[i] < data[i] ? data[i] - scratch[i] : data[i] + scratch[i];
  },
  computeMinNormResidual(block, v, x, { data }) {
    const { start, end, parameter: radius } = block;
    let [l1Norm, multiplierSum, supportSize] = [0, 0, 0];
    for (let i = start; i < end; i++) {
      if (x[i] === data[i]) continue;
      l1Norm += Math.abs(x[i] - data[i]) + Number.EPSILON * Math.abs(data[i]);
      multiplierSum -= Math.sign(x[i] - data[i]) * v[i];
      supportSize++;
    }
    if (l1Norm < radius * (1 - 2 * getBoundaryTolerance(block)) || multiplierSum <= 0) return;
    const tau = multiplierSum / supportSize;
    for (let i = start; i < end; i++)
      v[i] =
        x[i] === data[i] ? Math.sign(v[i]) * Math.max(Math.abs(v[i]) - tau, 0) : v[i] + Math.sign(x[i] - data[i]) * tau;
  },
  describeFace({ start, end }, x, normalVector, { data }, face) {
    if (computeNorm(normalVector, start, end) === 0) return;
    for (let i = start; i < end; i++) {
      face.fixed[i] = Number(x[i] === data[i]);
      face.normal[i] = Math.sign(x[i] - data[i]);
    }
  },
  clampToFace({ start, end }, from, to, normalVector, { data }) {
    for (let i = start; i < end; i++)
      if (normalVector[i] !== 0 && Math.sign(from[i] - data[i]) === -Math.sign(to[i] - data[i])) to[i] = data[i];
  },
  computeSupport: ({ start, end, parameter }, w, { data }) =>
    dot(w, data, start, end) +
    parameter * w.subarray(start, end).reduce((maxMagnitude, entry) => Math.max(maxMagnitude, Math.abs(entry)), 0),
};

export const l1BallKind: SetKind<L1Ball> = {
  addToLayout({ radius, center = 0 }, layout, start, end) {
    fillEntries(layout.data, center, start, end);
    layout.blocks.push({ shape, start, end, parameter: radius });
  },
  // x = center + u − v, with auxiliary variables u, v ≥ 0 and Σ(u + v) ≤ radius.
  addAsConstraints({ radius, center = 0 }, layout, start, end, builder) {
    const n = end - start;
    const auxiliaryOffset = builder.addVariables(2 * n) - start;
    const matrix = assembleMatrix(
      { name: "l1Ball", rowCount: n + 1, columnCount: auxiliaryOffset + 2 * n, form: "sparse" },
      (addEntry) => {
        for (let k = 0; k < 2 * n; k++) {
          if (k < n) addEntry(k, k, 1);
          addEntry(k % n, auxiliaryOffset + k, k < n ? -1 : 1);
          addEntry(n, auxiliaryOffset + k, 1);
        }
      },
    );
    const [lower, upper] = [-Infinity, radius].map((bound) => allocateFloat64(n + 1).fill(bound));
    for (const bounds of [lower, upper]) fillEntries(bounds, center, 0, n);
    layout.linearConstraints.push({ start, matrix, lower, upper, isInternal: true });
    builder.addSet(box(0), start + auxiliaryOffset, start + auxiliaryOffset + 2 * n);
  },
};
