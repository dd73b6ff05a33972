import { checkLength } from "../input/checks";
import type { StopNear } from "../input/options";
import { VARIABLE_COUNT_TEMPLATE } from "../input/problem";
import { fillEntries, getLength } from "../input/vector";
import type { SolveContext } from "../problem/solve-context";

/** The paper's stopping rule (`stopNear`): the mean distance to `point` over the last `window` iterates. */
export class TargetDistanceCriterion {
  readonly point: Float64Array;
  /** 1 for each variable, and 0 for each multiplier. */
  private readonly mask: Float64Array;
  private readonly recentDistances: number[] = [];
  private recordCount = 0;
  /** The `recordCount` at which the last iterate within `rule.distance` leaves the window. */
  private lastHitExpiry = 0;

  constructor(
    private readonly context: SolveContext,
    readonly rule: StopNear,
  ) {
    const n = context.dimension;
    checkLength("stopNear.point", getLength(rule.point), n, VARIABLE_COUNT_TEMPLATE);
    this.point = context.allocateVector();
    this.mask = context.allocateVector().fill(1, 0, n);
    fillEntries(this.point, rule.point, 0, n);
  }

  computeDistance(x: Float64Array): number {
    return this.context.kernels.computeDistance(this.mask, x, this.point);
  }

  recordDistance(distance: number): void {
    this.recentDistances[this.recordCount++ % this.rule.window] = distance;
    if (distance < this.rule.distance) this.lastHitExpiry = this.recordCount + this.rule.window;
  }

  /** Whether any iterate in the window is within `rule.distance`, which is necessary for the mean to be. */
  get hasHitInWindow(): boolean {
    return this.recordCount < this.lastHitExpiry;
  }

  get isSatisfied(): boolean {
    const { window, distance } = this.rule;
    return (
      this.hasHitInWindow &&
      this.recordCount >= window &&
      this.recentDistances.reduce((sum, value) => sum + value) / window < distance
    );
  }
}
