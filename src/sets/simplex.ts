import { checkNumber } from "../input/checks";
import { fromFlat } from "../input/matrix";
import type { SetData } from "../input/set";
import type { ConvexSet } from "../types";
import { box } from "./box";
import type { SetKind, Shape } from "./layout";

export interface Simplex extends SetData {
  total: number;
}

/** The simplex x ≥ 0, Σx = total. */
export function simplex(total = 1): ConvexSet {
  if (checkNumber("simplex: total", total, "a finite non-negative number") === 0) return box(0, 0);
  const set: Simplex = { kind: "simplex", dimension: undefined, total };
  return set;
}

/**
 * Michelot's method (1986), applied to x − max(x) to avoid cancellation for large x. Each pass retains the entries
 * above the threshold τ in `candidates`, starting at `candidateOffset`.
 */
export function projectOntoSimplex(
  x: Float64Array,
  start: number,
  end: number,
  total: number,
  candidates: Float64Array,
  candidateOffset: number,
): void {
  let maxEntry = -Infinity;
  for (let i = start; i < end; i++) maxEntry = Math.max(maxEntry, x[i]);
  for (let i = start; i < end; i++) candidates[candidateOffset + i - start] = x[i] - maxEntry;
  let tau = -total;
  for (let count = end - start, pass = 0; ; pass++) {
    const previousCount = count;
    let sum = 0;
    count = 0;
    for (let k = candidateOffset; k < candidateOffset + previousCount; k++) {
      if (candidates[k] <= tau) continue;
      sum += candidates[k];
      candidates[candidateOffset + count++] = candidates[k];
    }
    tau = (sum - total) / count;
    if (count === previousCount && pass > 0) break;
  }
  for (let i = start; i < end; i++) x[i] = Math.max(x[i] - maxEntry - tau, 0);
}

const shape: Shape = {
  code: 1,
  isSimplex: true,
  project: ({ start, end, parameter }, x, { scratch }) => projectOntoSimplex(x, start, end, parameter, scratch, 0),
  computeMinNormResidual({ start, end }, v, x) {
    let sum = 0;
    let count = 0;
    for (let i = start; i < end; i++)
      if (x[i] > 0) {
        sum += v[i];
        count++;
      }
    for (let i = start; i < end; i++) v[i] = x[i] > 0 ? v[i] - sum / count : Math.min(v[i] - sum / count, 0);
  },
  describeFace({ start, end }, x, _normalVector, _arrays, face) {
    for (let i = start; i < end; i++) face.fixed[i] = Number(x[i] === 0);
    face.normal.fill(1, start, end);
  },
  computeSupport: ({ start, end, parameter }, w) => parameter * w.subarray(start, end).reduce((a, b) => Math.max(a, b)),
};

export const simplexKind: SetKind<Simplex> = {
  addToLayout: ({ total }, layout, start, end) => layout.blocks.push({ shape, start, end, parameter: total }),
  addAsConstraints({ total }, layout, start, end, builder) {
    const matrix = fromFlat("simplex", 1, end - start, new Float64Array(end - start).fill(1));
    layout.linearConstraints.push({ start, matrix, lower: total, upper: total, isInternal: true });
    builder.addSet(box(0), start, end);
  },
};
