import { checkLength, throwInvalidArgument } from "../input/checks";
import { checkSet, type SetData } from "../input/set";
import type { ConvexSet } from "../types";
import type { SetKind } from "./layout";

export interface Intersection extends SetData {
  members: ConvexSet[];
}

/** The intersection of `sets`. */
export function intersection(sets: readonly ConvexSet[]): ConvexSet {
  if (!Array.isArray(sets)) throwInvalidArgument("intersection: the argument", sets, "an array of sets");
  let dimension: number | undefined;
  const members = Array.from(sets, (input, k) => {
    const member = checkSet(`intersection: set ${k}`, input);
    dimension ??= member.dimension;
    checkLength(`intersection: set ${k}`, member.dimension, dimension ?? 0, "a previous set has #");
    return member;
  });
  const set: Intersection = { kind: "intersection", dimension, members };
  return set;
}

export const intersectionKind: SetKind<Intersection> = {
  isComposite: true,
  addToLayout({ members }, _layout, start, end, builder) {
    // Boxes are added first, so that their bounds hold exactly. They have no multipliers, so the multiplier order is
    // unchanged.
    for (const isBoxPass of [true, false])
      for (const member of members) if ((member.kind === "box") === isBoxPass) builder.addSet(member, start, end);
  },
};
