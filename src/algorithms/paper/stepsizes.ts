import { checkNumber, checkType } from "../../input/checks";
import type { StepsizeSettings } from "../../types";

/** λ_k for k = 1, 2, …. */
export type StepsizeSchedule = (k: number) => number;

/** Validates the settings, and returns the schedule: the `stepsize` callback, or λ_k = scale/kᵖ. */
export function checkStepsizes(method: string, { p, scale, stepsize }: StepsizeSettings): StepsizeSchedule {
  if (stepsize === undefined) {
    const exponent = checkNumber(`${method}: p`, p ?? 1, "a number in (0, 1]");
    const factor = checkNumber(`${method}: scale`, scale ?? 1, "a finite positive number");
    return exponent === 1 ? (k) => factor / k : (k) => factor / k ** exponent;
  }
  if (p !== undefined || scale !== undefined) throw new TypeError(`${method}: give either stepsize, or p and scale`);
  checkType(`${method}: stepsize`, stepsize, "function");
  return (k) => checkNumber(`${method}: stepsize(${k})`, stepsize(k), "a finite positive number");
}
