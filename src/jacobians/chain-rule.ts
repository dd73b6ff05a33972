// The Jacobian of F(x) = φ(Ax + q) is φ′·A. Finite differences of φ need no product with A, and structurally orthogonal
// columns of φ′ share one evaluation (Curtis, Powell and Reid, 1974). Unlike finite differences of F, the result
// preserves the null space of A even where φ is nondifferentiable, which redundant contacts require.

import { invokeCallback } from "../input/callback";
import { EntryList } from "../linalg/sparse/graph";
import type { ExplicitMatrix } from "../operators/explicit-matrix";
import { isSafeMagnitude, type MatrixOperator } from "../operators/linear-operator";
import { createMatrixProduct, type MatrixProduct } from "../operators/sparse-product";
import type { ProblemContext } from "../problem/problem-context";
import { computeMedianMagnitude } from "../problem/scaling/equilibrate";
import type { Iterate } from "../problem/solve-context";
import { allocateFloat64, allocateInt32, areEqual, copyVector } from "../runtime/arrays";
import { computeNorm } from "../runtime/js/vector";
import { runInChunks, type Task } from "../runtime/task";
import type { VectorFunction } from "../types";
import { getPseudorandomWeight } from "./perturbation";
import type { JacobianProvider } from "./provider";

/** The finite-difference step, relative to |uᵢ| + |Fᵢ| in the rows that it affects. */
const RELATIVE_STEP = 1e-7;
/** The limit on the nonzeros per row of φ′, and on the number of column groups. Above it the stage does not apply. */
const MAX_ROW_NONZEROS = 16;
/** φ′ is assumed to be banded if probing with both of these column periods gives the same sparsity pattern. */
const PROBE_PERIODS = [5, 7];

/**
 * Greedy colouring: columns that share a row get different `groups`. Returns the group count, which exceeds
 * MAX_ROW_NONZEROS on failure.
 */
function colorColumns({ count, rows, columns }: EntryList, groups: Int32Array): number {
  let maxGroup = 0;
  for (let isStable = false; !isStable && maxGroup < MAX_ROW_NONZEROS;) {
    isStable = true;
    for (
      let k = 0, usedGroupMask = 0;
      k < count && maxGroup < MAX_ROW_NONZEROS;
      usedGroupMask |= 1 << groups[columns[k++]]
    ) {
      if (rows[k] !== rows[k - 1]) usedGroupMask = 0;
      for (; (usedGroupMask >> groups[columns[k]]) & 1; isStable = false)
        maxGroup = Math.max(maxGroup, ++groups[columns[k]]);
    }
  }
  return maxGroup + 1;
}

export class ChainRuleJacobian implements JacobianProvider<ExplicitMatrix> {
  private readonly n: number;
  /** u = Ax + q, and the finite-difference step for each of its entries. */
  private readonly u: Float64Array;
  private readonly stepSizes: Float64Array;
  /** The group of each column of φ′. */
  private readonly groups: Int32Array;
  private groupCount = 0;
  private minStepSize = 0;
  /** The entries of φ′, in row-major order. */
  private outerJacobian!: EntryList;
  private product: MatrixProduct | undefined;

  constructor(private readonly context: ProblemContext) {
    this.n = context.problem.n;
    this.u = allocateFloat64(this.n);
    this.stepSizes = allocateFloat64(this.n);
    this.groups = allocateInt32(this.n);
  }

  private computeAffineTerm(x: Float64Array): Task {
    this.u.set(this.context.offset);
    return (this.context.problem.matrix as MatrixOperator).multiply(x, this.u);
  }

  /** Evaluates φ at u, with the entries in `group` perturbed by `stepSizes`. */
  private evaluateOuterFunction(x: Float64Array, group = -1): Float64Array {
    const { context, u, stepSizes, groups } = this;
    const [input, out] = [context.callbackInput as Float64Array, context.callbackOutput as Float64Array];
    input.set(x);
    for (let j = 0; j < u.length; j++) out[j] = groups[j] === group ? u[j] + stepSizes[j] : u[j];
    context.evaluations++;
    invokeCallback("the operator", context.problem.callback as VectorFunction, input, out);
    return out;
  }

  /** Whether the callback depends only on Ax + q. The test replaces its argument x by `otherX`, with u unchanged. */
  *isApplicable({ x, g }: Iterate, otherX: Float64Array): Task<boolean> {
    yield* this.computeAffineTerm(x);
    const scale = computeNorm(g) + computeNorm(this.u);
    return this.evaluateOuterFunction(otherX).every((value, i) => Math.abs(value - g[i]) <= 1e-14 * scale);
  }

  /**
   * Perturbs every `period`-th column at once, and attributes each changed row to the nearest perturbed column. Returns
   * the sorted indices n·row + column of the nonzeros, or undefined if there are too many.
   */
  private *probePattern(period: number, x: Float64Array, baseValues: Float64Array): Task<Float64Array | undefined> {
    const { n, groups } = this;
    const pattern: number[] = [];
    for (let j = 0; j < n; j++) groups[j] = j % period;
    for (let group = 0; group < period; group++) {
      const out = this.evaluateOuterFunction(x, group);
      const lastMultiple = Math.floor((n - 1 - group) / period);
      for (let i = 0; i < n; i++)
        if (groups[i] === group || out[i] !== baseValues[i])
          pattern.push(n * i + group + period * Math.max(0, Math.min(lastMultiple, Math.round((i - group) / period))));
      if (pattern.length > MAX_ROW_NONZEROS * Math.ceil(n / period) * (group + 1)) return undefined;
      if (n > MAX_ROW_NONZEROS ** 2) yield;
    }
    const sorted = allocateFloat64(pattern.length);
    sorted.set(pattern);
    return sorted.sort();
  }

  /** Detects the sparsity pattern of φ′ near x, and colours its columns. Returns whether it is sparse enough. */
  *findPattern(x: Float64Array): Task<boolean> {
    const { n, u, stepSizes } = this;
    yield* this.computeAffineTerm(x);
    const typicalMagnitude = computeMedianMagnitude(u) ?? 1;
    this.minStepSize = RELATIVE_STEP * Number.EPSILON * typicalMagnitude;
    for (let j = 0; j < n; j++) {
      u[j] += 1e-3 * getPseudorandomWeight(j) * (Math.abs(u[j]) + typicalMagnitude);
      stepSizes[j] = 1e-3 * (Math.abs(u[j]) + typicalMagnitude);
    }
    const baseValues = copyVector(this.evaluateOuterFunction(x));
    const firstPattern = n > 2 * MAX_ROW_NONZEROS && (yield* this.probePattern(PROBE_PERIODS[0], x, baseValues));
    const secondPattern = firstPattern && (yield* this.probePattern(PROBE_PERIODS[1], x, baseValues));
    const pattern =
      secondPattern && secondPattern.length === firstPattern.length && areEqual(firstPattern, secondPattern)
        ? firstPattern
        : yield* this.probePattern(n, x, baseValues);
    if (!pattern) return false;
    this.outerJacobian = new EntryList(pattern.length);
    for (const flatIndex of pattern) this.outerJacobian.add(Math.floor(flatIndex / n), flatIndex % n, 0);
    this.groupCount = colorColumns(this.outerJacobian, this.groups.fill(0));
    return this.groupCount <= MAX_ROW_NONZEROS;
  }

  /**
   * Returns φ′·A, or undefined if φ is not finite near u. Every call until `release` overwrites and returns the same
   * matrix.
   */
  *linearize({ x, g }: Iterate): Task<ExplicitMatrix | undefined> {
    const { n, u, stepSizes, groups, outerJacobian } = this;
    const { count, rows, columns, values } = outerJacobian;
    const { matrix, backend } = this.context.problem;
    yield* this.computeAffineTerm(x);
    stepSizes.fill(this.minStepSize);
    for (let k = 0; k < count; k++)
      stepSizes[columns[k]] = Math.max(
        stepSizes[columns[k]],
        RELATIVE_STEP * (Math.abs(u[rows[k]]) + Math.abs(g[rows[k]])),
      );
    for (let group = 0; group < this.groupCount; group++) {
      const out = this.evaluateOuterFunction(x, group);
      for (let k = 0; k < count; k++) {
        const j = columns[k];
        if (groups[j] !== group) continue;
        values[k] = (out[rows[k]] - g[rows[k]]) / (u[j] + stepSizes[j] - u[j]);
        if (!isSafeMagnitude(values[k] ** 2)) return undefined;
      }
      if (n > MAX_ROW_NONZEROS ** 2) yield;
    }
    this.product ??= yield* createMatrixProduct(outerJacobian, matrix as MatrixOperator, backend);
    const entries = this.product.matrix.storage.values.fill(0);
    yield* runInChunks(count, entries.length / n, this.product.accumulateTerms);
    return this.product.matrix;
  }

  release(): void {
    this.product?.matrix.release();
    this.product = undefined;
  }
}
