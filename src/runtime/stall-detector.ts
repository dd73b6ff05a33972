/** Detects stagnation: the residual must halve within `maxStallIterations` iterations. */
export class StallDetector {
  private stallCount = 0;

  constructor(
    public maxStallIterations: number,
    /** The residual at the last halving. */
    public referenceResidual = Infinity,
  ) {}

  /**
   * Records `residual`, counting as `iterationWeight` iterations. Returns whether it is below referenceResidual / 2.
   */
  recordResidual(residual: number, iterationWeight = 1): boolean {
    const hasHalved = residual < this.referenceResidual / 2;
    this.stallCount = hasHalved ? 0 : this.stallCount + iterationWeight;
    if (hasHalved) this.referenceResidual = residual;
    return hasHalved;
  }

  /** The number of iterations since the residual last halved. */
  get stallIterations(): number {
    return this.stallCount;
  }

  get isStalled(): boolean {
    return this.stallCount >= this.maxStallIterations;
  }
}
