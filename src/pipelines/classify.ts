import type { Structure } from "../problem/structure";
import {
  estimateConicCost,
  estimateFewConstraintsCost,
  estimateGeneralCost,
  estimateLowRankCost,
  estimateSmallDenseCost,
} from "./costs";

/** Each class has a pipeline in the file of its name. */
export type ProblemClass = "smallDense" | "lowRank" | "fewConstraints" | "conic" | "general" | "nonlinear";

/** The class whose pipeline has the least estimated cost. `excludedClass` is one whose algorithm has already failed. */
export function classifyProblem(
  structure: Structure,
  isWarmStart: boolean,
  excludedClass?: ProblemClass,
): ProblemClass {
  if (!structure.isAffine) return "nonlinear";
  const candidates: [ProblemClass, number][] = [
    ["smallDense", estimateSmallDenseCost(structure, isWarmStart)],
    ["lowRank", estimateLowRankCost(structure)],
    ["fewConstraints", estimateFewConstraintsCost(structure)],
    // The interior point method cannot use a warm start, and Newton's method can.
    [isWarmStart ? "general" : "conic", estimateConicCost(structure)],
    ["general", estimateGeneralCost(structure)],
  ];
  const [cheapestClass] = candidates
    .filter(([problemClass]) => problemClass !== excludedClass)
    .reduce((cheapest, candidate) => (candidate[1] < cheapest[1] ? candidate : cheapest));
  return cheapestClass;
}
