// Draws an axonometric projection of the scene over the unit square. Lengths are fractions of the canvas width.
const HORIZONTAL_SCALE = 0.48;
const DEPTH_SCALE = 0.23;
const HEIGHT_SCALE = 0.62;
const TOP_MARGIN = 0.13;
/** The obstacle is drawn down to this height, which is below the membrane's minimum height. */
const MIN_DRAWN_HEIGHT = -0.06;
const RING_COUNT = 80;

type Point = [u: number, v: number, height: number];

/** The paraboloid height·(1 − (distance/radius)²). */
export interface Obstacle {
  center: number[];
  height: number;
  radius: number;
}

export interface Scene {
  obstacle: Obstacle;
  /** The membrane has cellCount × cellCount cells, and `getHeight(i, j)` is its height at vertex (i, j). */
  cellCount: number;
  getHeight(i: number, j: number): number;
  /** The radius of the contact region about the obstacle's centre, at evenly spaced angles. */
  contactRadii: number[];
}

export const computeObstacleHeight = ({ height, radius }: Obstacle, distance: number): number =>
  height * (1 - (distance / radius) ** 2);

/** Inverts the projection: returns the (u, v) whose point at `height` is drawn at the pointer position. */
export function unprojectPointer(
  canvas: HTMLCanvasElement,
  { offsetX, offsetY }: PointerEvent,
  height: number,
): number[] {
  const difference = (offsetX / canvas.clientWidth - 0.5) / HORIZONTAL_SCALE;
  const sum = (offsetY / canvas.clientWidth - TOP_MARGIN + HEIGHT_SCALE * height) / DEPTH_SCALE;
  return [(sum + difference) / 2, (sum - difference) / 2];
}

function fillPolygon(context: CanvasRenderingContext2D, points: Point[], color: string): void {
  const size = context.canvas.width;
  context.beginPath();
  for (const [u, v, height] of points)
    context.lineTo(
      size * (0.5 + HORIZONTAL_SCALE * (u - v)),
      size * (TOP_MARGIN + DEPTH_SCALE * (u + v) - HEIGHT_SCALE * height),
    );
  context.closePath();
  context.fillStyle = color;
  context.fill();
}

/** Draws the part of the obstacle within `radii` of its centre, as concentric rings from the outside in. */
function drawCap(
  context: CanvasRenderingContext2D,
  obstacle: Obstacle,
  radii: number[],
  getColor: (fraction: number) => string,
): void {
  const [u, v] = obstacle.center;
  for (let fraction = 1; fraction > 0; fraction -= 1 / RING_COUNT) {
    const ring = radii.map((maxRadius, k): Point => {
      const [angle, distance] = [(2 * Math.PI * k) / radii.length, fraction * maxRadius];
      return [
        u + distance * Math.cos(angle),
        v + distance * Math.sin(angle),
        computeObstacleHeight(obstacle, distance),
      ];
    });
    fillPolygon(context, ring, getColor(fraction));
  }
}

function drawMembrane(context: CanvasRenderingContext2D, { cellCount, getHeight }: Scene): void {
  context.strokeStyle = "rgb(255 255 255 / 55%)";
  context.lineWidth = context.canvas.width / 1100;
  const getCorner = (i: number, j: number): Point => [i / cellCount, j / cellCount, getHeight(i, j)];
  // Painter's algorithm: cells are drawn back to front.
  for (let j = 0; j < cellCount; j++)
    for (let i = 0; i < cellCount; i++) {
      const lightnessOffset = 13 * Math.tanh(cellCount * (getHeight(i + 1, j) - getHeight(i, j + 1)));
      const corners = [getCorner(i, j), getCorner(i + 1, j), getCorner(i + 1, j + 1), getCorner(i, j + 1)];
      fillPolygon(context, corners, `hsl(212 72% ${62 - 30 * getHeight(i, j) + lightnessOffset}%)`);
      context.stroke();
    }
}

export function drawScene(canvas: HTMLCanvasElement, scene: Scene): void {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  const { obstacle, contactRadii } = scene;
  const baseRadius = obstacle.radius * Math.sqrt(1 - MIN_DRAWN_HEIGHT / obstacle.height);
  // The membrane is composited as one translucent layer, so the obstacle is visible through it but its own occluded
  // cells are not.
  const membraneLayer = canvas.cloneNode() as HTMLCanvasElement;
  drawMembrane(membraneLayer.getContext("2d") as CanvasRenderingContext2D, scene);
  drawCap(
    context,
    obstacle,
    contactRadii.map(() => baseRadius),
    (fraction) => `hsl(24 45% ${58 - 36 * fraction}%)`,
  );
  context.globalAlpha = 0.6;
  if (membraneLayer.width > 0) context.drawImage(membraneLayer, 0, 0);
  context.globalAlpha = 1;
  drawCap(context, obstacle, contactRadii, (fraction) => `hsl(24 90% ${68 - 16 * fraction}%)`);
}
