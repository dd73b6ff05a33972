import { escapeControlCharacters } from "../io/result";
import type { Progress, Result } from "../types";

/** Maximum number of entries of x printed in the summary. */
const MAX_DISPLAYED_ENTRIES = 6;

export function formatProgress({ iteration, residual, errorBound, elapsedMs }: Progress): string {
  const boundText = errorBound < Infinity ? `, error bound ${errorBound.toExponential(1)}` : "";
  return `iteration ${iteration}, residual ${residual.toExponential(1)}${boundText}, ${(elapsedMs / 1000).toFixed(1)} s`;
}

export function formatSummary(result: Result & { objective?: number }): string {
  const { x, status, message, objective, errorBound, evaluations, elapsedMs, backend, threads } = result;
  const entries = Array.from(x.subarray(0, MAX_DISPLAYED_ENTRIES), (value) => Number(value.toPrecision(7))).join(", ");
  return [
    `status       ${status}`,
    `message      ${message}`,
    ...(objective === undefined ? [] : [`objective    ${Number(objective.toPrecision(12))}`]),
    `x            ${entries}${x.length > MAX_DISPLAYED_ENTRIES ? `, … (${x.length} entries)` : ""}`,
    ...(errorBound < Infinity ? [`error bound  ${errorBound.toExponential(1)}`] : []),
    `time         ${elapsedMs.toFixed(1)} ms for ${evaluations} evaluations on ${backend}${threads > 1 ? `, ${threads} threads` : ""}`,
  ].join("\n");
}

/** Serialises `result`. JSON cannot represent Infinity, so an infinite `errorBound` becomes null. */
export const formatJson = (result: Result): string =>
  escapeControlCharacters(
    JSON.stringify(result, (_, value) => (value instanceof Float64Array ? Array.from(value) : value)),
  );
