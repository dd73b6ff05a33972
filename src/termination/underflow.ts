// Detects entries of a callback that are 0 only by underflow or rounding, as 1 − tanh(x) is for x > 19. Such an entry
// jumps from 0 to a negligible value at the boundary of its zero region, or, if it is a sum of such terms, stays
// negligible well beyond it. An entry that is truly 0 on a region either grows like a low power of the distance from the
// boundary, as max(0, 1 − x) does, or jumps to a significant value.

import type { Task } from "../runtime/task";

/** Returns F at origin + t·(x − origin), projected onto the set, or undefined if it is not finite there. */
export type SegmentFunction = (t: number) => Task<Float64Array | undefined>;

/** The values of t at which the segment is searched for nonzero values, in descending order. */
const SAMPLE_POINTS = [1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 32, 64, 128, 256, 512, Infinity].map((k) => 2 ** -k);
/**
 * An entry that exceeds MIN_EXTRAPOLATED_RATIO × its maximum again at this t has an isolated root, which rounding has
 * widened. The ratio admits a multiplicity of 4.
 */
const EXTRAPOLATION_POINT = 1 + 1 / 1024;
const MIN_EXTRAPOLATED_RATIO = 1e-13;
/** The relative tolerance of the bisection for the boundary. Values near underflow are constant over 1e-3 or more. */
const BISECTION_TOLERANCE = 1e-5;
/** A jump below this fraction of the entry's reference magnitude is negligible. */
const NEGLIGIBLE_JUMP_RATIO = 1e-4;
/** At a relative distance of 1/64 from the boundary, a power up to the fifth exceeds this fraction of the reference. */
const MIN_GROWTH_RATIO = 1e-10;
/** A bisection costs about 20 evaluations, so only this many entries are examined: those that decay the most. */
const MAX_BISECTIONS = 4;

/** An entry of F that is nonzero at `tLower`, with magnitude `lastMagnitude`, and 0 at all larger sample points. */
interface Bracket {
  index: number;
  tLower: number;
  tUpper: number;
  lastMagnitude: number;
  maxMagnitude: number;
}

function* findBrackets(evaluate: SegmentFunction, indices: Int32Array): Task<Bracket[]> {
  const brackets = Array.from(indices, (index) => ({ index, tLower: 0, tUpper: 1, lastMagnitude: 0, maxMagnitude: 0 }));
  for (const t of SAMPLE_POINTS) {
    const value = yield* evaluate(t);
    if (!value) continue;
    for (const bracket of brackets) {
      const magnitude = Math.abs(value[bracket.index]);
      if (bracket.lastMagnitude === 0 && magnitude === 0) bracket.tUpper = t;
      else if (bracket.lastMagnitude === 0) [bracket.tLower, bracket.lastMagnitude] = [t, magnitude];
      bracket.maxMagnitude = Math.max(bracket.maxMagnitude, magnitude);
    }
  }
  return brackets.filter(({ maxMagnitude }) => maxMagnitude > 0);
}

function* isUnderflowBoundary(evaluate: SegmentFunction, bracket: Bracket): Task<boolean> {
  function* evaluateMagnitude(t: number): Task<number> {
    return Math.abs((yield* evaluate(t))?.[bracket.index] ?? Number.NaN);
  }
  let { tLower, tUpper, lastMagnitude: jump } = bracket;
  while (tUpper - tLower > BISECTION_TOLERANCE * tUpper && tUpper > 1e-300) {
    const t = tLower > 0 ? (tLower + tUpper) / 2 : tUpper / 16;
    const magnitude = yield* evaluateMagnitude(t);
    if (magnitude === 0) tUpper = t;
    else [tLower, jump] = [t, magnitude];
  }
  // The reference is near the boundary, since F may have a pole at the origin.
  let reference = bracket.tLower >= tLower / 4 ? bracket.lastMagnitude : 0;
  for (const fraction of [1 / 2, 1 / 4])
    reference = Math.max(reference, (yield* evaluateMagnitude(fraction * tLower)) || 0);
  if (!(jump <= NEGLIGIBLE_JUMP_RATIO * reference)) return false;
  // A continuous entry that is at least linear in the distance from the boundary is 16 times as large here.
  if ((yield* evaluateMagnitude(tLower * (1 - 16 * BISECTION_TOLERANCE))) < 4 * jump) return true;
  return (yield* evaluateMagnitude(tLower * (1 - 1 / 64))) <= MIN_GROWTH_RATIO * reference;
}

/** Whether any of the entries at `indices`, which are 0 near t = 1, has underflowed. */
export function* hasUnderflowed(evaluate: SegmentFunction, indices: Int32Array): Task<boolean> {
  if (indices.length === 0) return false;
  const extrapolated = yield* evaluate(EXTRAPOLATION_POINT);
  const brackets = (yield* findBrackets(evaluate, indices)).filter(
    ({ index, maxMagnitude }) => Math.abs(extrapolated?.[index] ?? 0) <= MIN_EXTRAPOLATED_RATIO * maxMagnitude,
  );
  brackets.sort((a, b) => a.lastMagnitude / a.maxMagnitude - b.lastMagnitude / b.maxMagnitude);
  for (const bracket of brackets.slice(0, MAX_BISECTIONS))
    if (yield* isUnderflowBoundary(evaluate, bracket)) return true;
  return false;
}
