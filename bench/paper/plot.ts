// Figures as SVG files, drawn by Observable Plot.
import { mkdirSync, writeFileSync } from "node:fs";
import * as Plot from "@observablehq/plot";
import { parseHTML } from "linkedom";

export type Curve = [x: number, y: number][];

export interface Panel {
  title: string;
  x?: string;
  y: string;
  curves: Record<string, Curve>;
  /** Draws a scatter plot instead of a line plot. */
  scatter?: boolean;
  linearX?: boolean;
}

const [WIDTH, HEIGHT, HEADER_HEIGHT] = [340, 260, 48];
const COLORS = ["#1d5fc4", "#d9670f", "#0f7b5f"];

/**
 * Returns points (k + 1, values[k]). Keeps only the minimum and maximum of each bucket [k, 1.02k), which preserves the
 * envelope of an oscillating curve.
 */
export function downsampleCurve(values: number[]): Curve {
  const curve: Curve = [];
  for (let from = 0, to = 1; from < values.length; from = to, to = Math.min(values.length, Math.ceil(1.02 * to))) {
    let [minIndex, maxIndex] = [from, from];
    for (let k = from; k < to; k++) {
      if (values[k] < values[minIndex]) minIndex = k;
      if (values[k] > values[maxIndex]) maxIndex = k;
    }
    for (const k of new Set([minIndex, maxIndex].sort((a, b) => a - b))) curve.push([k + 1, values[k]]);
  }
  return curve;
}

function renderPanel({ title, x = "iteration", y, curves, scatter, linearX }: Panel, index: number): string {
  const marks = Object.values(curves).map((curve, k) => {
    const plottablePoints = curve.filter(([, value]) => value > 0 && value < Infinity);
    return scatter
      ? Plot.dot(plottablePoints, { fill: COLORS[k], r: 1.5 })
      : Plot.line(plottablePoints, { stroke: COLORS[k], strokeWidth: 1.3 });
  });
  const formatPowerOfTen = (value: number): string =>
    Math.abs(Math.log10(value) - Math.round(Math.log10(value))) < 1e-9 ? value.toExponential(0).replace("+", "") : "";
  const logScale = { type: "log", tickFormat: formatPowerOfTen, ticks: 5, grid: true, nice: true } as const;
  const { document } = parseHTML("<!doctype html><html><body></body></html>");
  const plot = Plot.plot({
    document,
    width: WIDTH,
    height: HEIGHT,
    marginLeft: 48,
    marginBottom: 36,
    marks,
    x: { ...(linearX ? {} : logScale), label: x },
    y: { ...logScale, label: y },
  });
  const legend = Object.keys(curves).map((name, k) => `<tspan fill="${COLORS[k]}" dx="${k && 12}">— ${name}</tspan>`);
  return `<g transform="translate(${index * WIDTH})" font-family="sans-serif">
<text x="48" y="20" font-size="13" font-weight="bold">${title}</text><text x="48" y="38" font-size="11">${legend.join("")}</text>
<g transform="translate(0,${HEADER_HEIGHT})">${plot.outerHTML.replace(/(\.\d)\d+(?=[,LM"])/g, "$1")}</g></g>`;
}

export function saveFigure(name: string, panels: Panel[]): void {
  const outputDirectory = new URL("../../docs/figures/", import.meta.url);
  mkdirSync(outputDirectory, { recursive: true });
  const size = `width="${panels.length * WIDTH}" height="${HEIGHT + HEADER_HEIGHT}"`;
  writeFileSync(
    new URL(`${name}.svg`, outputDirectory),
    `<svg xmlns="http://www.w3.org/2000/svg" ${size}><rect ${size} fill="white"/>\n${panels.map(renderPanel).join("\n")}</svg>\n`,
  );
}
