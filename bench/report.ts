import { Bench } from "tinybench";
import type { Result } from "varineq";

export function printTable(title: string, header: string[], rows: (string | number)[][]): void {
  const formatRow = (cells: (string | number)[]): string => `| ${cells.join(" | ")} |`;
  console.log(
    [`\n### ${title}\n`, formatRow(header), formatRow(header.map(() => "---")), ...rows.map(formatRow)].join("\n"),
  );
}

/** Formats `value` with three significant digits. */
export const formatNumber = (value: number): string =>
  Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 6 });

export const formatSpeedup = (baselineMs: number, measuredMs: number): string =>
  `${formatNumber(Number((baselineMs / measuredMs).toPrecision(2)))}×`;

/**
 * Returns the minimum time of each call, in ms. The calls are interleaved, so that a load spike does not bias one of
 * them.
 */
export function measureMinMs(calls: (() => unknown)[], roundCount = 5): number[] {
  const minTimesMs = calls.map(() => Infinity);
  for (let round = 0; round < roundCount; round++) {
    const bench = new Bench({ time: 100, iterations: 1, warmup: false, throws: true });
    for (const [k, call] of calls.entries()) bench.add(String(k), call, { async: false });
    for (const [k, { result }] of bench.runSync().entries())
      if (result.state === "completed") minTimesMs[k] = Math.min(minTimesMs[k], result.latency.min);
  }
  return minTimesMs;
}

/** Times a single call, for workloads that are too slow to repeat. */
export function measureOnce<T>(call: () => T): { ms: number; value: T } {
  const startTimeMs = performance.now();
  const value = call();
  return { ms: performance.now() - startTimeMs, value };
}

/** Returns `result`, or throws unless it converged, so that the time of a failed solve is never reported. */
export function assertConverged<T extends Result>(result: T): T {
  if (result.status !== "converged") throw new Error(result.message);
  return result;
}
