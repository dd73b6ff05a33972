// Adjoint sensitivity analysis. On the active face, (x, y) solves J·(x, y) + c = 0, where J includes the curvature of
// balls and cones. The gradient of ⟨v, x⟩ with respect to c is −λ, where Jᵀλ = (v, 0).

import { MIN_SIGMA } from "../algorithms/proximal-newton";
import { forEachEntry, type MatrixSource } from "../input/matrix";
import { VerifiedJacobian } from "../jacobians/verified-jacobian";
import { createInteriorFace, type Face } from "../kkt/face";
import { FaceSolver } from "../kkt/face-solver";
import { createRange, type MatrixOperator, TRANSPOSED } from "../operators/linear-operator";
import { SaddleMatrix } from "../operators/saddle";
import { createTransposedView } from "../operators/transposed";
import type { Formulation } from "../problem/formulation";
import { ProblemContext } from "../problem/problem-context";
import { scaleConstraints } from "../problem/scaling/constraints";
import { equilibrate } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import type { SolverCache } from "../problem/solver-cache";
import { ActiveSetTask } from "../runtime/codes";
import { computeNorm } from "../runtime/js/vector";
import { ABSOLUTE } from "../runtime/kernels";
import type { Task } from "../runtime/task";
import { forEachCoefficient, gatherMultipliers, getConstraintIndices } from "../sets/kkt-form";
import type { Gradient } from "../types";
import { type ConstraintGradients, gatherBoxGradients } from "./box-gradient";
import { MIN_REFINED_CONDITION, refineLeastSquaresAdjoint } from "./least-squares-adjoint";
import type { SmallDenseSolver } from "./small-dense";

/**
 * J is treated as singular if the scaled solution for a unit-scale test right-hand side has at least this norm. The
 * threshold is lower for a non-affine F, whose Jacobian may have finite-difference error.
 */
const SINGULARITY_THRESHOLD = { affine: 1e11, differenced: 1e9 };
/** The gradient is rejected if the estimated error of J changes it by more than this fraction. */
const MAX_RELATIVE_ERROR = 1e-3;
/** J counts as constant over the error of x if its relative change over this multiple of that error is below 1%. */
const LINEARITY_PROBE_FACTOR = 100;

/** A matrix E that estimates an error of a callback's Jacobian. */
interface JacobianError {
  /** out += Eᵀz. */
  multiplyTransposed(z: Float64Array, out: Float64Array): Task | undefined;
  message: string;
}

export class Sensitivity {
  private readonly context: ProblemContext;
  private readonly point: Iterate;
  private readonly face: Face;
  private scales: Float64Array;
  /** J with its operator block transposed, which equals Jᵀ up to the signs of the multipliers. */
  private adjoint!: MatrixOperator;
  private isIllConditioned = false;
  private system!: FaceSolver;
  private readonly jacobianErrors: JacobianError[] = [];
  private readonly ownedResources: { release(): void }[] = [];

  private constructor(cache: SolverCache) {
    this.context = new ProblemContext(
      cache,
      (cache.problem.layout.linearConstraints.length > 0
        ? cache.kktFormulation
        : cache.primalFormulation) as Formulation,
    );
    this.point = this.context.allocateIterate();
    this.point.x.set(cache.lastSolution as Float64Array);
    this.face = createInteriorFace(this.context.size);
    this.scales = this.context.formulation.scales;
  }

  /** Factorises the adjoint system. `cache.problem` must have just been solved by the default method. */
  static *create(cache: SolverCache): Task<Sensitivity> {
    const sensitivity = new Sensitivity(cache);
    try {
      yield* sensitivity.factorizeAdjoint();
      return sensitivity;
    } catch (error) {
      sensitivity.release();
      throw error;
    }
  }

  /** The Jacobian of a callback at `point`, with the estimated errors of its entries. */
  private *linearizeCallback(point: Iterate): Task<{ matrix: MatrixOperator; errors: MatrixSource | undefined }> {
    const provider = new VerifiedJacobian(this.context);
    this.ownedResources.push(provider);
    const matrix = yield* provider.linearize(point);
    if (matrix) return { matrix, errors: provider.errors };
    throw new Error(
      provider.hasMismatch
        ? "gradient: jacobian disagrees with finite differences of F at the solution; check its entries, and that row i is the gradient of F[i]"
        : "gradient: the finite-difference Jacobian at the solution is not finite or too large; pass jacobian",
    );
  }

  /** Returns the Jacobian of a callback at the solution, and sets `scales` from it. */
  private *buildCallbackJacobian(): Task<MatrixOperator> {
    const { context, point } = this;
    const { problem, formulation } = context;
    const { matrix, errors } = yield* this.linearizeCallback(point);
    if (errors)
      this.jacobianErrors.push({
        multiplyTransposed: (z, out) =>
          void forEachEntry(errors, (i, j, error) => {
            out[j] += error * z[i];
          }),
        message:
          "gradient: the finite-difference Jacobian is too inaccurate, as F is not differentiable at the solution, has a pole near it, or is ill-conditioned; pass a correct jacobian",
      });
    this.scales = new Float64Array(context.size).fill(1);
    if (!(yield* equilibrate(matrix, point.g.slice(0, problem.n), this.scales.subarray(0, problem.n))))
      throw new RangeError("gradient: the Jacobian at the solution has entries whose sums overflow; rescale F");
    if (formulation.constraintOperator)
      yield* scaleConstraints(
        matrix,
        formulation.constraintOperator.constraintMatrix,
        this.scales,
        formulation.layout.blocks,
      );
    return matrix;
  }

  private *factorizeAdjoint(): Task {
    const { context, point, face } = this;
    const { jacobian, constraintOperator, layout } = context.formulation;
    yield* context.evaluateOperator(point);
    context.set.describeFace(
      point.x,
      point.v.map((entry, i) => entry - point.g[i]),
      face,
    );
    const callbackJacobian = jacobian ? undefined : yield* this.buildCallbackJacobian();
    if (jacobian && context.structure.isSymmetric) [this.adjoint, this.system] = [jacobian, context.faceSolver];
    else {
      const transposedJacobian = createTransposedView(callbackJacobian ?? (context.problem.matrix as MatrixOperator));
      this.adjoint = constraintOperator
        ? new SaddleMatrix(transposedJacobian, constraintOperator.constraintMatrix)
        : transposedJacobian;
      this.system = new FaceSolver(context.problem.backend, this.adjoint, this.scales, layout.blocks);
      this.ownedResources.push(this.system);
    }
    const { n } = context.problem;
    const testRhs = this.scales.map((scale, j) => (j < n ? Math.sin(1 + j * j) / scale : 0));
    this.system.resetFallbacks();
    const isFactorized = yield* this.system.factorize(new Float64Array(context.size).fill(MIN_SIGMA), face);
    if (!isFactorized && this.system.isTooLarge) throw new RangeError("gradient: the factorisation would exceed 2 GiB");
    const testSolution = isFactorized && (yield* this.solveAdjoint(testRhs, 1e-3));
    const scaledSolutionNorm = testSolution
      ? computeNorm(
          testSolution.map((entry, j) => entry / this.scales[j]),
          0,
          n,
        )
      : Infinity;
    this.isIllConditioned = scaledSolutionNorm > MIN_REFINED_CONDITION;
    if (!(scaledSolutionNorm < SINGULARITY_THRESHOLD[jacobian ? "affine" : "differenced"]))
      throw new Error(
        "gradient: the solution is not locally unique, so it has no derivative; regularise F by adding a small multiple of x",
      );
    if (callbackJacobian) yield* this.addSolutionError(callbackJacobian);
  }

  /**
   * Adds to `jacobianErrors` the change of `jacobian` over the error of x, which is large at a multiple root or near a
   * pole. J⁻ᵀv stands for that error, since only the adjoint is factorised.
   */
  private *addSolutionError(jacobian: MatrixOperator): Task {
    const { context, point } = this;
    const { n } = context.problem;
    const correction = yield* this.solveAdjoint(point.v, 1e-3);
    if (!correction) return;
    const neighbor = context.allocateIterate();
    const evaluateNeighbor = (factor: number): Task<boolean> => {
      neighbor.x.set(point.x.map((entry, j) => (j < n ? entry + factor * correction[j] : entry)));
      context.set.project(neighbor.x, neighbor.x);
      return context.evaluateOperator(neighbor);
    };
    const termMagnitudes = point.g.map(Math.abs);
    yield* jacobian.multiply(point.x.map(Math.abs), termMagnitudes, ABSOLUTE);
    const changes = (yield* evaluateNeighbor(LINEARITY_PROBE_FACTOR)) && neighbor.g.map((g, i) => g - point.g[i]);
    const isLinear = (change: number, i: number): boolean =>
      Math.abs(neighbor.g[i] - point.g[i] - 2 * change) <=
      1e-2 * Math.abs(change) + 16 * Number.EPSILON * termMagnitudes[i];
    if (changes && (yield* evaluateNeighbor(2 * LINEARITY_PROBE_FACTOR)) && changes.subarray(0, n).every(isLinear))
      return;
    const message =
      "gradient: the Jacobian varies within the error of x, so the solution is not differentiable, as at a multiple root or a pole; if it is, lower the tolerance";
    if (!(yield* evaluateNeighbor(1))) throw new Error(message);
    const { matrix } = yield* this.linearizeCallback(neighbor);
    this.jacobianErrors.push({
      *multiplyTransposed(z, out) {
        yield* matrix.multiply(z, out, TRANSPOSED);
        yield* jacobian.multiply(
          z.map((entry) => -entry),
          out,
          TRANSPOSED,
        );
      },
      message,
    });
  }

  /** Throws if an error E of J changes the adjoint solution `step`, or `bounds`, significantly to first order. */
  private *checkAccuracy(step: Float64Array, bounds: Float64Array): Task {
    const { scales } = this;
    const computeScaledNorm = (z: Float64Array): number => computeNorm(z.map((entry, j) => entry / scales[j]));
    const maxError = MAX_RELATIVE_ERROR * computeScaledNorm(step);
    for (const { multiplyTransposed, message } of this.jacobianErrors) {
      const product = new Float64Array(step.length);
      yield* multiplyTransposed(step, product) ?? [];
      const stepError = yield* this.solveAdjoint(product, 1e-3);
      const isBoundAccurate = (bound: number, j: number): boolean =>
        bound === 0 || Math.abs(product[j]) <= MAX_RELATIVE_ERROR * Math.abs(bound) + maxError / scales[j];
      if (!(stepError && computeScaledNorm(stepError) <= maxError && bounds.every(isBoundAccurate)))
        throw new Error(message);
    }
  }

  /** Returns −λ in the variable entries and λ in the multiplier entries, or undefined if the solve fails. */
  private *solveAdjoint(v: Float64Array, tolerance: number): Task<Float64Array | undefined> {
    const step = new Float64Array(this.context.size);
    step.set(v);
    return (yield* this.system.solve(step, step, tolerance)) ? step : undefined;
  }

  private *computeConstraintGradients(v: Float64Array, step: Float64Array): Task<ConstraintGradients> {
    const { context, point, face } = this;
    const { layout } = context.problem;
    const { kktForm } = context.formulation;
    const [gradients, multipliers] = [new Float64Array(context.size), point.g.map((entry) => -entry)];
    gradients.set(v);
    if (context.problem.designMatrix && this.isIllConditioned)
      gradients.set(yield* refineLeastSquaresAdjoint(context, face, v, step));
    else yield* this.adjoint.multiply(step, gradients);
    const gatherRows = (z: Float64Array): Float64Array =>
      kktForm ? gatherMultipliers(kktForm, z, [...createRange(0, kktForm.constraintCount)]) : new Float64Array(0);
    const rows = { gradients: gatherRows(step.map((entry) => 0 - entry)), multipliers: gatherRows(point.x) };
    // Fixed variables were eliminated from the constraint matrix, so add their columns' contribution here.
    if (kktForm?.roundingErrors)
      forEachCoefficient(layout.linearConstraints, (i, j, value) => {
        if (layout.lower[j] !== layout.upper[j]) return;
        gradients[j] -= value * rows.gradients[i];
        multipliers[j] -= value * rows.multipliers[i];
      });
    for (let j = 0; j < layout.lower.length; j++)
      if (!(face.fixed[j] && (point.x[j] === layout.lower[j] || point.x[j] === layout.upper[j]))) gradients[j] = 0;
    return { variables: { gradients, multipliers }, rows };
  }

  *computeGradient(v: Float64Array): Task<Gradient> {
    const { n, layout, input } = this.context.problem;
    const step = yield* this.solveAdjoint(v, 1e-12);
    if (!step) throw new Error("gradient: the linear system at the solution is singular");
    const constraintGradients = yield* this.computeConstraintGradients(v, step);
    const bounds = gatherBoxGradients(input.set, layout, this.point.x.slice(0, n), constraintGradients);
    yield* this.checkAccuracy(step, bounds);
    const rowBounds = Float64Array.from(getConstraintIndices(layout), (i) => constraintGradients.rows.gradients[i]);
    return { q: step.slice(0, n), bounds, rowBounds };
  }

  release(): void {
    for (const resource of this.ownedResources) resource.release();
    this.context.workspace.release();
  }
}

/**
 * Returns the gradient of ⟨v, x⟩ from the factors of the last small-path solve, or undefined if they cannot be used, as
 * for a nonsymmetric matrix.
 */
export function computeSmallPathGradient(
  { activeSet }: SmallDenseSolver,
  v: Float64Array,
  userConstraintCount: number,
): Gradient | undefined {
  if (!activeSet?.symmetric) return undefined;
  const {
    magnitudes,
    absMatrixProduct,
    absConstraintProduct,
    lowerBound,
    upperBound,
    activeSide,
    inactiveMultipliers,
  } = activeSet.vectors;
  // An equality constraint with a zero multiplier is not in the active set, so the factors omit it.
  for (let i = 0; i < activeSide.length; i++)
    if (lowerBound[i] === upperBound[i] && !activeSide[i] && !inactiveMultipliers[i]) return undefined;
  magnitudes.set(v);
  activeSet.runJob(ActiveSetTask.ComputeSensitivity);
  const getBoundGradients = (from: number, to: number): Float64Array =>
    absConstraintProduct.slice(from, to).map((entry) => 0 - entry);
  return {
    q: absMatrixProduct.slice(0, activeSet.n),
    bounds: getBoundGradients(0, activeSet.n),
    rowBounds: getBoundGradients(activeSet.n, activeSet.n + userConstraintCount),
  };
}
