// A support vector machine trained on the user's points. Coordinates are fractions of the canvas width.
import { box, kernelMatrix, kernelSum, polyhedron, solveQP } from "varineq";
import { createRandom } from "../../test/support/problems";
import { formatMilliseconds, getElement } from "./page";

const C = 30;
/** The number of columns of the grid on which the decision function is evaluated. */
const GRID_WIDTH = 240;
const LABEL_COLORS: Record<number, number[]> = { 1: [29, 95, 196], "-1": [217, 110, 20] };
const OUTLINE_COLOR = [23, 35, 58];
const KEY_DIRECTIONS: Record<string, number[]> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

interface Sample {
  position: number[];
  label: number;
}

/** Generates the "two moons" data set: two interleaved half circles with Gaussian noise. */
function generateArcSamples(): Sample[] {
  const { uniform, gaussian } = createRandom(1);
  return Array.from({ length: 120 }, (_, k) => {
    const [label, angle] = [k % 2 ? 1 : -1, uniform(0, Math.PI)];
    const x = 0.5 + label * (0.22 * Math.cos(angle) - 0.11);
    const y = 0.35 - label * (0.22 * Math.sin(angle) - 0.05);
    return { position: [x + 0.025 * gaussian(), y + 0.025 * gaussian()], label };
  });
}

/** Colours each grid cell by the sign of its score, and draws the antialiased decision boundary score = 0. */
function renderDecisionRegions(scores: Float64Array): HTMLCanvasElement {
  const image = new ImageData(GRID_WIDTH, scores.length / GRID_WIDTH);
  for (const [k, score] of scores.entries()) {
    const neighborScore = scores[k % GRID_WIDTH ? k - 1 : k + 1];
    const gradientNorm = Math.hypot(score - neighborScore, score - (scores[k - GRID_WIDTH] ?? scores[k + GRID_WIDTH]));
    const boundaryOpacity = Math.max(0, 1 - Math.abs(score / gradientNorm)) || 0;
    const color = LABEL_COLORS[score < 0 ? -1 : 1].map(
      (channel, c) => channel + boundaryOpacity * (OUTLINE_COLOR[c] - channel),
    );
    image.data.set([...color, Math.max(255 * boundaryOpacity, 20 + 30 * Math.min(1, Math.abs(score)))], 4 * k);
  }
  const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  return canvas;
}

export function startClassifier(): void {
  const canvas = getElement<HTMLCanvasElement>("classifier-canvas");
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  const [colorSelect, gammaSlider] = ["color", "gamma"].map(getElement<HTMLInputElement>);
  let samples = generateArcSamples();
  let cursor = [0.5, 0.35];
  let isFramePending = false;

  /** Trains the SVM, draws its decision regions, and returns each sample's dual coefficient. */
  function fitModel(): ArrayLike<number> {
    const labels = samples.map(({ label }) => label);
    const hasBothLabels = new Set(labels).size === 2;
    getElement("fit-status").textContent = "add both colours";
    getElement("fit-time").textContent = "";
    if (!hasBothLabels) return [];
    const P = kernelMatrix({
      points: samples.map(({ position }) => position),
      gamma: 10 ** gammaSlider.valueAsNumber,
      weights: labels,
    });
    const set = polyhedron({ matrix: [labels], lower: 0, upper: 0, within: box(0, C) });
    const { x, multipliers, status, elapsedMs } = solveQP({ P, q: labels.map(() => -1), set });
    const gridHeight = Math.ceil((GRID_WIDTH * canvas.height) / canvas.width);
    const grid = Array.from({ length: GRID_WIDTH * gridHeight }, (_, k) => [
      ((k % GRID_WIDTH) + 0.5) / GRID_WIDTH,
      (Math.floor(k / GRID_WIDTH) + 0.5) / GRID_WIDTH,
    ]);
    const scores = kernelSum(P, x, grid).map((score) => score + (multipliers?.[0] ?? 0));
    context.drawImage(renderDecisionRegions(scores), 0, 0, 1, gridHeight / GRID_WIDTH);
    getElement("fit-status").textContent = status;
    getElement("fit-time").textContent = formatMilliseconds(elapsedMs);
    return x;
  }

  function traceCircle([x, y]: number[], radiusPixels: number): void {
    context.beginPath();
    context.arc(x, y, radiusPixels / canvas.clientWidth, 0, 2 * Math.PI);
  }

  function renderFrame(): void {
    isFramePending = false;
    if (canvas.clientWidth === 0) return;
    [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight].map((side) => side * devicePixelRatio);
    context.scale(canvas.width, canvas.width);
    context.lineWidth = 1.5 / canvas.clientWidth;
    context.strokeStyle = `rgb(${OUTLINE_COLOR})`;
    const weights = fitModel();
    for (const [k, { position, label }] of samples.entries()) {
      traceCircle(position, weights[k] > 0 ? 5.5 : 4);
      context.fillStyle = `rgb(${LABEL_COLORS[label]})`;
      context.fill();
      if (weights[k] > 0) context.stroke();
    }
    traceCircle(cursor, 10);
    if (canvas.matches(":focus-visible")) context.stroke();
    getElement("points").textContent = String(samples.length);
    getElement("support").textContent = String(Array.from(weights).filter((weight) => weight > 0).length);
  }

  function scheduleRedraw(): void {
    if (!isFramePending) requestAnimationFrame(renderFrame);
    isFramePending = true;
  }

  function addSample(position: number[]): void {
    samples.push({ position, label: Number(colorSelect.value) });
    cursor = position;
    scheduleRedraw();
  }

  function onPointerEvent(event: PointerEvent): void {
    const position = [event.offsetX, event.offsetY].map((offset) => offset / canvas.clientWidth);
    const hasMoved = Math.hypot(position[0] - cursor[0], position[1] - cursor[1]) > 0.02;
    if (event.type === "pointerdown" || (event.buttons > 0 && hasMoved)) addSample(position);
  }

  canvas.addEventListener("pointerdown", onPointerEvent);
  canvas.addEventListener("pointermove", onPointerEvent);
  canvas.addEventListener("keydown", (event) => {
    if (event.key === "Enter") addSample(cursor);
    if (!(event.key in KEY_DIRECTIONS)) return;
    event.preventDefault();
    const maxCoordinates = [1, canvas.height / canvas.width];
    cursor = cursor.map((value, axis) =>
      Math.min(maxCoordinates[axis], Math.max(0, value + 0.02 * KEY_DIRECTIONS[event.key][axis])),
    );
    scheduleRedraw();
  });
  getElement("clear").addEventListener("click", () => {
    samples = [];
    scheduleRedraw();
  });
  gammaSlider.addEventListener("input", scheduleRedraw);
  new ResizeObserver(scheduleRedraw).observe(canvas);
}
