import type { ConvexSet } from "../types";
import { throwInvalidArgument } from "./checks";

/** The plain-data representation that every set constructor returns. */
export interface SetData extends ConvexSet {
  /** The number of variables, or undefined if the set applies to any dimension. */
  dimension: number | undefined;
}

export function checkSet(name: string, set: unknown): SetData {
  const isValid = typeof set === "object" && set !== null && "kind" in set;
  return isValid ? (set as SetData) : throwInvalidArgument(name, set, "a set, such as box(0, 1)");
}
