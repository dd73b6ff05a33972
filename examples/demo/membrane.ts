// The obstacle problem: a membrane fixed on the boundary of the unit square, loaded by its weight, and constrained to
// lie above an obstacle. On a grid it is a complementarity problem for the five-point Laplacian.
import { affine, box, createSolver } from "varineq";
import { createLaplacian } from "../../test/support/applications";
import { formatMilliseconds, getElement } from "./page";
import { computeObstacleHeight, drawScene, type Obstacle, unprojectPointer } from "./surface";

const GRID_SIZE = 40;
const SPACING = 1 / (GRID_SIZE + 1);
const WEIGHT = 0.6;
const ANGLE_COUNT = 72;
const KEY_DIRECTIONS: Record<string, [number, number]> = {
  ArrowLeft: [-1, 1],
  ArrowRight: [1, -1],
  ArrowUp: [-1, -1],
  ArrowDown: [1, 1],
};

/** The value at grid point (i, j), or undefined on the boundary (index 0 or GRID_SIZE + 1), which has no variables. */
const getGridValue = (values: Float64Array, i: number, j: number): number | undefined =>
  Math.min(i, j) < 1 || Math.max(i, j) > GRID_SIZE ? undefined : values[(j - 1) * GRID_SIZE + i - 1];

/**
 * Estimates the radius of the contact region at each angle, with subcell accuracy. The gap grows quadratically with the
 * distance from the free boundary, so √gap ≈ sqrtGapSlope × distance. The contour √gap = sqrtGapSlope × margin is
 * smooth, and lies `margin` outside the free boundary.
 */
function computeContactRadii({ center, height, radius }: Obstacle, gaps: Float64Array): number[] {
  const sqrtGapSlope = Math.sqrt(WEIGHT / 2 + (2 * height) / radius ** 2);
  const margin = 1.2 * SPACING;
  const getSqrtGap = (i: number, j: number): number => Math.sqrt(getGridValue(gaps, i, j) ?? 1);
  function interpolateSqrtGap(u: number, v: number): number {
    const [i, j, s, t] = [Math.floor(u), Math.floor(v), u % 1, v % 1];
    return (
      (1 - t) * ((1 - s) * getSqrtGap(i, j) + s * getSqrtGap(i + 1, j)) +
      t * ((1 - s) * getSqrtGap(i, j + 1) + s * getSqrtGap(i + 1, j + 1))
    );
  }
  return Array.from({ length: ANGLE_COUNT }, (_, k) => {
    const [cosine, sine] = [Math.cos, Math.sin].map((trigFunction) => trigFunction((2 * Math.PI * k) / ANGLE_COUNT));
    let distance = margin;
    while (
      interpolateSqrtGap((center[0] + distance * cosine) / SPACING, (center[1] + distance * sine) / SPACING) <
      sqrtGapSlope * margin
    )
      distance += SPACING / 32;
    return distance - margin;
  });
}

export function startMembrane(): void {
  const canvas = getElement<HTMLCanvasElement>("surface");
  const [heightSlider, widthSlider] = ["height", "width"].map(getElement<HTMLInputElement>);
  const operator = affine(createLaplacian(GRID_SIZE), new Float64Array(GRID_SIZE ** 2).fill(WEIGHT * SPACING ** 2));
  // The smallest eigenvalue of the Laplacian.
  const modulus = 8 * Math.sin((Math.PI * SPACING) / 2) ** 2;
  const solver = createSolver({ operator, modulus }, { errorTolerance: 1e-5 });
  let center = [0.42, 0.56];
  let isFramePending = false;

  function renderFrame(): void {
    isFramePending = false;
    const radius = widthSlider.valueAsNumber;
    // Clamps the centre so that the obstacle stays inside the unit square.
    center = center.map((coordinate) => Math.min(1 - radius, Math.max(radius, coordinate)));
    const obstacle: Obstacle = { center, height: heightSlider.valueAsNumber, radius };
    const lower = Float64Array.from({ length: GRID_SIZE ** 2 }, (_, k) =>
      computeObstacleHeight(
        obstacle,
        Math.hypot(((k % GRID_SIZE) + 1) * SPACING - center[0], (Math.floor(k / GRID_SIZE) + 1) * SPACING - center[1]),
      ),
    );
    solver.update({ set: box(lower) });
    const { x, status, backend, errorBound, elapsedMs } = solver.solve();
    const gaps = x.map((displacement, k) => displacement - lower[k]);
    const contactRadii = computeContactRadii(obstacle, gaps);
    drawScene(canvas, {
      obstacle,
      contactRadii,
      cellCount: GRID_SIZE + 1,
      getHeight: (i, j) => getGridValue(x, i, j) ?? 0,
    });
    getElement("variables").textContent = x.length.toLocaleString("en");
    getElement("contact").textContent = `${gaps.filter((gap) => gap === 0).length} points`;
    getElement("time").textContent = `${formatMilliseconds(elapsedMs)} on ${backend}`;
    getElement("bound").textContent = `≤ ${errorBound.toExponential(1)}`;
    getElement("status").textContent = status;
  }

  function scheduleRedraw(): void {
    if (!isFramePending) requestAnimationFrame(renderFrame);
    isFramePending = true;
  }

  function moveObstacle(position: number[]): void {
    center = position;
    scheduleRedraw();
  }

  function onPointerEvent(event: PointerEvent): void {
    if (event.type === "pointerdown") canvas.setPointerCapture(event.pointerId);
    if (canvas.hasPointerCapture(event.pointerId))
      moveObstacle(unprojectPointer(canvas, event, heightSlider.valueAsNumber));
  }

  canvas.addEventListener("pointerdown", onPointerEvent);
  canvas.addEventListener("pointermove", onPointerEvent);
  canvas.addEventListener("keydown", (event) => {
    if (!(event.key in KEY_DIRECTIONS)) return;
    event.preventDefault();
    moveObstacle(center.map((coordinate, axis) => coordinate + 0.015 * KEY_DIRECTIONS[event.key][axis]));
  });
  for (const slider of [heightSlider, widthSlider]) slider.addEventListener("input", scheduleRedraw);
  new ResizeObserver(scheduleRedraw).observe(canvas);
}
