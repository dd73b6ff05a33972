import type { Bounds } from "../input/bounds";
import { throwInvalidArgument } from "../input/checks";
import { createIdentity } from "../input/matrix";
import type { PenaltyData } from "../input/penalty";
import type { ProblemData } from "../input/problem";
import { getEntry, type ScalarOrVector } from "../input/vector";
import { allocateFloat64, allocateInt32 } from "../runtime/arrays";
import type { ConvexSet } from "../types";
import { ballKind } from "./ball";
import { boxKind } from "./box";
import { coneKind } from "./cone";
import { convertHalfspacesToConstraints, halfspaceKind } from "./halfspace";
import { intersectionKind } from "./intersection";
import { l1BallKind } from "./l1-ball";
import type { Layout, LinearConstraints, SetBuilder, SetKind } from "./layout";
import { buildPiecewisePenalty, buildSoftConstraints } from "./penalty";
import { polyhedronKind } from "./polyhedron";
import { preimageKind } from "./preimage";
import { productKind } from "./product";
import { projectionKind } from "./projection";
import { simplexKind } from "./simplex";

const SET_KINDS: Record<ConvexSet["kind"], SetKind<ConvexSet>> = {
  ball: ballKind,
  box: boxKind,
  cone: coneKind,
  halfspace: halfspaceKind,
  l1Ball: l1BallKind,
  polyhedron: polyhedronKind,
  preimage: preimageKind,
  ellipsoid: preimageKind,
  intersection: intersectionKind,
  product: productKind,
  projection: projectionKind,
  simplex: simplexKind,
};

/** Values of `assignments`: the kind of set already applied to a variable, or 0 for none. */
const HAS_BOUNDS = 1;
const IN_BLOCK = 2;

const MIN_LARGE_SIMPLEX_SIZE = 200;

/** A solve allocates up to 100 vectors, which take 13 GB at this length. */
export const MAX_VARIABLES = 2 ** 24;

/** Each row adds a multiplier to the vectors of a solve, and each row of a preimage also an auxiliary variable. */
function checkAddedCount(count: number): void {
  if (count >= MAX_VARIABLES)
    throw new RangeError(
      `the constraints and penalties have too many rows: they add at least ${count} unknowns, but must add fewer than ${MAX_VARIABLES}`,
    );
}

function subtractOffset(bound: ScalarOrVector, offset: ScalarOrVector, count: number): ScalarOrVector {
  return offset === 0 ? bound : allocateFloat64(count).map((_, i) => getEntry(bound, i) - getEntry(offset, i));
}

class LayoutBuilder implements SetBuilder {
  readonly layout: Layout;
  private assignments: Int32Array;

  private readonly userVariableCount: number;

  constructor(
    private variableCount: number,
    private readonly isAffine: boolean,
    /** Whether x must stay exactly inside half-spaces on the user's variables, as callbacks and error bounds require. */
    private readonly keepsHalfspaces: boolean,
  ) {
    this.userVariableCount = variableCount;
    const [lower, upper, data] = [
      allocateFloat64(variableCount).fill(-Infinity),
      allocateFloat64(variableCount).fill(Infinity),
      allocateFloat64(variableCount),
    ];
    this.layout = { lower, upper, data, blocks: [], callbacks: [], linearConstraints: [], piecewisePenalty: undefined };
    this.assignments = allocateInt32(variableCount);
  }

  private resize(capacity: number): void {
    const { layout, variableCount } = this;
    for (const [field, defaultValue] of [
      ["lower", -Infinity],
      ["upper", Infinity],
      ["data", 0],
    ] as const) {
      const values = allocateFloat64(capacity).fill(defaultValue);
      values.set(layout[field].subarray(0, variableCount));
      layout[field] = values;
    }
    const assignments = allocateInt32(capacity);
    assignments.set(this.assignments.subarray(0, variableCount));
    this.assignments = assignments;
  }

  /** Whether `set` can be added to variables [start, end) without linear constraints or auxiliary variables. */
  private canAddDirectly(set: ConvexSet, start: number, end: number): boolean {
    const { assignments, layout } = this;
    for (let j = start; j < end; j++) {
      if (!assignments[j]) continue;
      if (assignments[j] === IN_BLOCK || set.kind !== "box") return false;
      const { lower, upper } = set as ConvexSet & Bounds;
      if (getEntry(lower, j - start) > layout.upper[j] || getEntry(upper, j - start) < layout.lower[j]) return false;
    }
    return true;
  }

  addSet(set: ConvexSet, start: number, end: number): void {
    if (!Object.hasOwn(SET_KINDS, set.kind))
      throwInvalidArgument("the set's kind", set.kind, `one of ${Object.keys(SET_KINDS).join(", ")}`);
    const kind = SET_KINDS[set.kind];
    // If linear constraints exist, a large simplex becomes one more, which working-set methods support. This requires
    // an affine F, since a callback must be evaluated inside the simplex. The interior point method supports an ℓ₁ ball
    // only as linear constraints.
    const prefersConstraints =
      set.kind === "simplex"
        ? this.isAffine && this.layout.linearConstraints.length > 0 && end - start >= MIN_LARGE_SIMPLEX_SIZE
        : set.kind === "l1Ball" && start >= this.userVariableCount;
    if (kind.isComposite || (!prefersConstraints && this.canAddDirectly(set, start, end))) {
      kind.addToLayout(set, this.layout, start, end, this);
      if (!kind.isComposite) this.assignments.fill(set.kind === "box" ? HAS_BOUNDS : IN_BLOCK, start, end);
    } else if (kind.addAsConstraints) kind.addAsConstraints(set, this.layout, start, end, this);
    else this.addPreimage({ start, matrix: createIdentity(end - start), isInternal: true }, 0, set);
  }

  addVariables(count: number): number {
    const { variableCount } = this;
    if (variableCount + count > this.assignments.length) this.resize(2 * (variableCount + count));
    this.variableCount += count;
    return variableCount;
  }

  addPreimage(
    constraints: Pick<LinearConstraints, "start" | "matrix" | "isInternal">,
    offset: ScalarOrVector,
    set: ConvexSet,
  ): void {
    const count = constraints.matrix.rowCount;
    checkAddedCount(this.variableCount - this.userVariableCount + count);
    if (set.kind === "box") {
      const { lower, upper } = set as ConvexSet & Bounds;
      this.layout.linearConstraints.push({
        ...constraints,
        lower: subtractOffset(lower, offset, count),
        upper: subtractOffset(upper, offset, count),
      });
      return;
    }
    const auxiliaryStart = this.addVariables(count);
    const bound = subtractOffset(0, offset, count);
    this.layout.linearConstraints.push({ ...constraints, lower: bound, upper: bound, auxiliaryStart });
    this.addSet(set, auxiliaryStart, auxiliaryStart + count);
  }

  buildLayout(set: ConvexSet | undefined, penalties: readonly PenaltyData[]): Layout {
    const { layout, variableCount: n } = this;
    if (penalties.length > 0) layout.piecewisePenalty = buildPiecewisePenalty(penalties, n);
    // The proximal map is soft thresholding followed by clamping only on a box, so mark penalised variables as bounded.
    for (let j = 0; layout.piecewisePenalty && j < n; j++)
      if (layout.piecewisePenalty.breakpoints[j] < Infinity) this.assignments[j] = HAS_BOUNDS;
    if (set) this.addSet(set, 0, n);
    if (penalties.length > 0)
      layout.linearConstraints = layout.linearConstraints.concat(buildSoftConstraints(penalties));
    if (layout.linearConstraints.length > 0) convertHalfspacesToConstraints(layout, this.keepsHalfspaces ? n : 0);
    checkAddedCount(
      layout.linearConstraints.reduce((sum, { matrix }) => sum + matrix.rowCount, this.variableCount - n),
    );
    if (this.assignments.length > this.variableCount) this.resize(this.variableCount);
    if (layout.blocks.length > 1) layout.blocks.sort((a, b) => a.start - b.start);
    return layout;
  }
}

/** Flattens `set` and `penalties` on n variables into a `Layout`. */
export function buildLayout({
  set,
  n,
  penalties = [],
  callback,
  modulus,
  isLinearization,
}: Pick<ProblemData, "set" | "n"> & Partial<ProblemData>): Layout {
  const isAffine = !callback && !isLinearization;
  return new LayoutBuilder(n, isAffine, !isAffine || modulus !== undefined).buildLayout(set, penalties);
}
