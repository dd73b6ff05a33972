// The factors of one face, as a preconditioner for that face and for faces that differ from it in a few variables.

import type { Task } from "../runtime/task";
import { type BorderedSystem, scaleDualEntries } from "./face";
import type { Strategy } from "./strategy-selector";

/** Factors that cannot be updated are reused as a preconditioner if at most this many variables changed status. */
const MAX_FACE_CHANGES = 12;

export class CachedFactors {
  /** Number of entries in which `system.fixed` differs from `factorizedMask`. Each adds about one refinement iteration. */
  private faceChangeCount = 0;
  private isUpdated = false;

  /** Call after `strategy` has factorised `system`. Costs are multiply-add counts. */
  constructor(
    private readonly system: BorderedSystem,
    readonly strategy: Strategy,
    private readonly factorizationCost: number,
    /** Storage for the `fixed` mask that the factors represent. */
    private readonly factorizedMask: Uint8Array,
    private readonly addFlops: (flopCount: number) => void,
  ) {
    factorizedMask.set(system.fixed);
  }

  /** Whether the factors were computed for the system's current face, and not adapted from another. */
  get isCurrent(): boolean {
    return this.faceChangeCount === 0 && !this.isUpdated;
  }

  /**
   * Call after a change of `system.fixed` alone. Updates the factors, or retains them if the additional refinement costs
   * less than a factorisation. Returns false if a new factorisation is needed.
   */
  *adaptToFace(): Task<boolean> {
    const { system, factorizedMask } = this;
    const { solver } = this.strategy;
    if (!solver.updateFactors || system.blocks.length > 0) return false;
    const updateCost = yield* solver.updateFactors(system);
    if (updateCost > 0) {
      this.addFlops(updateCost);
      factorizedMask.set(system.fixed);
      [this.faceChangeCount, this.isUpdated] = [0, true];
      return true;
    }
    this.faceChangeCount = system.fixed.reduce((count, flag, i) => count + (flag ^ factorizedMask[i]), 0);
    const reuseCost = (this.faceChangeCount + 2) * (system.matrix.productFlops + solver.solveCost);
    return !this.isUpdated && this.faceChangeCount <= MAX_FACE_CHANGES && reuseCost < this.factorizationCost;
  }

  /** out ← an approximate solution for the scaled right-hand side `residual`. */
  applyPreconditioner(residual: Float64Array, out: Float64Array): void {
    const { weights } = this.system;
    const { solver } = this.strategy;
    for (let i = 0; i < out.length; i++) out[i] = weights[i] > 0 ? residual[i] / weights[i] : 0;
    scaleDualEntries(this.system, out, 1 / this.system.dualResidualWeight);
    solver.solve(out);
    // A variable that is missing from the factors is given a scaled pivot of 1.
    if (!this.isCurrent)
      for (let i = 0; i < out.length; i++) if (this.factorizedMask[i] || !weights[i]) out[i] = weights[i] * residual[i];
    this.addFlops(solver.solveCost);
  }
}
