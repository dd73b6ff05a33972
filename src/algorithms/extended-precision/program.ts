// Mehrotra's predictor-corrector method for a convex program, in double-double arithmetic and without regularisation. It
// resolves directions of the constraints whose singular values are far below those that a float64 factorisation can.

import { assembleMatrix, forEachEntry, type SparseSource } from "../../input/matrix";
import type { PenaltyData } from "../../input/penalty";
import { DoubleDoubleVector } from "../../linalg/double-double";
import type { DoubleDoubleLdl } from "../../linalg/double-double-ldl";
import { dot } from "../../runtime/js/vector";
import type { Task } from "../../runtime/task";
import type { Layout } from "../../sets/layout";
import { ConicForm } from "./conic-form";
import { type Hessian, MIN_GRADIENT_TO_GAP, NewtonSystem } from "./newton-system";
import { findRedundantEquations } from "./redundant-equations";

const MAX_ITERATIONS = 150;
/** Iterates are offered as candidates while the gap, relative to the objective's terms, is within these limits. */
const CANDIDATE_GAP = { max: 1e-15, min: 1e-30 };
/** The objective's terms may all vanish, so they count as at least this fraction of the initial gap. */
const MIN_OBJECTIVE_SCALE = 1e-20;
/** The initial slacks and multipliers, relative to the data. The method needs them to exceed the final ones. */
const DISTANCE_RATIOS = [1e2, 1e10];
/** Where P gives a variable no curvature, a larger weight of its equations amplifies rounding errors into their multipliers. */
const MAX_EQUATION_WEIGHT_GROWTH = 1e4;

export interface ProgramData {
  /** Symmetric and row-major. It may have fewer rows than the layout has variables. */
  P: SparseSource;
  /** q, padded to the layout's variables, and the right-hand sides of its KKT form. */
  q: Float64Array;
  rhs: Float64Array;
  layout: Layout;
  penalties: readonly PenaltyData[];
  /** Scale factors of the layout's variables, under which x and the gradient have norms of about √`objectiveScale`. */
  columnNorms: Float64Array;
  objectiveScale: number;
}

/** Receives the layout's variables and the multipliers of its KKT form. Returns whether to stop. */
export type CandidateHandler = (x: Float64Array, multipliers: Float64Array) => Task<boolean>;

function createHessian(P: SparseSource, variableCount: number): Hessian {
  const matrix = assembleMatrix({ ...P, rowCount: P.values.length, columnCount: variableCount }, (addEntry) => {
    let rowIndex = 0;
    forEachEntry(P, (i, j) => {
      if (j >= i) return;
      addEntry(rowIndex, i, 1);
      addEntry(rowIndex++, j, 1);
    });
  }) as SparseSource;
  function* addToMatrix(factors: DoubleDoubleLdl): Task {
    forEachEntry(P, (i, j, value) => j <= i && factors.addEntry(i, j, value, 1));
    yield;
  }
  return { matrix, addToMatrix };
}

/** Returns whether `handleCandidate` was called. */
function* followCentralPath(
  { P, q, rhs }: ProgramData,
  form: ConicForm,
  system: NewtonSystem,
  x: DoubleDoubleVector,
  handleCandidate: CandidateHandler,
): Task<boolean> {
  const initialGap = system.computeGap();
  /** The initial gap, times the fraction of the initial gradient of the Lagrangian that remains. */
  let gradientLevel = initialGap;
  let hasCandidate = false;
  for (let iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
    const gradient = new DoubleDoubleVector(form.variableCount);
    yield* gradient.addMatrixProduct(P, x);
    let objectiveScale = MIN_OBJECTIVE_SCALE * initialGap + Math.abs(dot(gradient.high, x.high));
    for (const [j, cost] of q.entries()) {
      gradient.addProduct(j, cost, 0, 1, 0);
      objectiveScale += Math.abs(cost * x.high[j]);
    }
    for (const [k, multiplier] of form.multipliers.entries()) objectiveScale += Math.abs(multiplier * rhs[k]);
    const violation = system.linearizeConstraints(x, gradient);
    const gap = system.computeGap();
    if (!Number.isFinite(gap + violation + objectiveScale)) break;
    yield* system.factorize();
    const relativeGap = Math.max(gap, gradientLevel) / objectiveScale || 0;
    if (relativeGap <= CANDIDATE_GAP.max && iteration > 0) {
      hasCandidate = true;
      const candidate = x.high.slice(0, q.length);
      system.computeDirection(gradient, 1, 0);
      const multipliers = form.roundToFace(candidate);
      if ((yield* handleCandidate(candidate, multipliers)) || relativeGap <= CANDIDATE_GAP.min) break;
    }
    // If the gradient decreased faster than the gap, x would diverge along any ray of solutions.
    const gradientFraction = gap > 0 ? Math.max(0, 1 - (MIN_GRADIENT_TO_GAP * gap) / gradientLevel) : 1;
    const stepLength = system.takeStep(x, gradient, gradientFraction, 0);
    if (stepLength === undefined) break;
    gradientLevel *= 1 - gradientFraction * stepLength;
    yield;
  }
  return hasCandidate;
}

/**
 * Passes increasingly accurate solutions to `handleCandidate`. There are none if the method fails, or if one
 * factorisation would take more than `maxFlops` double-double multiply-adds. Projection callbacks are ignored.
 */
export function* solveProgramInExtendedPrecision(
  data: ProgramData,
  maxFlops: number,
  handleCandidate: CandidateHandler,
): Task {
  const form = new ConicForm(data.layout, data.rhs);
  if (form.isEmpty) return;
  for (let j = 0; j < data.q.length; j++) form.addVariable(j, j < data.P.rowCount ? data.penalties : []);
  for (const equation of form.equations) equation.maxWeightGrowth = MAX_EQUATION_WEIGHT_GROWTH;
  const redundantEquations = yield* findRedundantEquations(form.equations, form.variableCount, maxFlops);
  if (!redundantEquations) return;
  const constraints = [...new Set(form.constraints).difference(new Set(redundantEquations))];
  const system = yield* NewtonSystem.create(createHessian(data.P, form.variableCount), constraints, maxFlops);
  if (!system) return;
  const minNorm = data.columnNorms.reduce((min, norm) => Math.min(min, norm));
  const columnNorms = new Float64Array(form.variableCount).fill(minNorm);
  columnNorms.set(data.columnNorms);
  for (const distanceRatio of DISTANCE_RATIOS) {
    const x = new DoubleDoubleVector(form.variableCount);
    const distance = distanceRatio * Math.sqrt(data.objectiveScale);
    for (const constraint of constraints) constraint.initialize(x, columnNorms, distance, distance ** 2);
    if (yield* followCentralPath(data, form, system, x, handleCandidate)) return;
  }
}
