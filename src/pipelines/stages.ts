// Binds each algorithm to the parts of a problem that it reads.

import { loadActiveSet, runActiveSet } from "../algorithms/active-set";
import { runDualNewton } from "../algorithms/dual-newton";
import { runInteriorPoint } from "../algorithms/interior-point";
import { runLemke } from "../algorithms/lemke";
import type { SolverRunner } from "../algorithms/method";
import { runProjectedSor } from "../algorithms/projected-sor";
import { runProjectionSteps } from "../algorithms/projection-steps";
import type { Derivative } from "../algorithms/proximal-newton";
import { runSecularEquation } from "../algorithms/secular";
import { runSmo } from "../algorithms/smo";
import { type AffineBlocks, computeRequiredReduction } from "../algorithms/stage";
import { estimateDenseCost } from "../linalg/factorization";
import { createRange, type LowRankFactors, type MatrixOperator } from "../operators/linear-operator";
import type { ProblemContext } from "../problem/problem-context";
import type { KktForm } from "../sets/kkt-form";
import type { SolveState } from "../termination/state";
import type { DirectStage, IterativeStage, Scheduler, SetupStep, Stage } from "./scheduler";

/** One solve, as a pipeline sees it. */
export interface Solve {
  context: ProblemContext;
  state: SolveState;
  scheduler: Scheduler;
  runSolver: SolverRunner;
}

/** Lemke's method is the last resort, and takes up to 200 pivots per variable on a dense tableau. */
const MAX_LEMKE_SIZE = 300;
/** Lemke's method costs about this many LU factorisations. */
const LEMKE_FACTORIZATION_COUNT = 30;

const getAffineBlocks = ({ problem, formulation }: ProblemContext): AffineBlocks => ({
  matrix: problem.matrix as MatrixOperator,
  constraintMatrix: formulation.constraintOperator?.constraintMatrix,
});

/** The Jacobian of an affine F. */
export const getAffineDerivative = ({ formulation, faceSolver, structure }: ProblemContext): Derivative => ({
  matrix: formulation.jacobian as MatrixOperator,
  system: faceSolver,
  isSymmetric: structure.isSymmetric,
  isExplicit: structure.isExplicit,
});

/** The multiply-adds of a factorisation on all variables and multipliers. */
export const estimateFullFactorizationCost = ({ context }: Solve): number =>
  context.faceSolver.estimateFactorizationCost(context.size);

/**
 * Computes a fill-reducing ordering or a low-rank approximation, and with it the cost of a factorisation. Unless
 * `isImmediate`, it waits for a quarter of its cost, and while the iterations are expected to finish sooner.
 */
export function createStructureAnalysis({ context, state, scheduler }: Solve, isImmediate = false): SetupStep {
  return {
    isDue() {
      const cost = context.faceSolver.orderingCost;
      if (isImmediate) return true;
      return (
        cost / 4 <= context.flopCount &&
        !(scheduler.convergenceRate.predictReduction(cost) <= computeRequiredReduction(state))
      );
    },
    run: () => context.faceSolver.analyzeStructure(),
  };
}

export const bindActiveSet = ({ context, state }: Solve): Stage => ({
  name: "active set",
  *createSteps() {
    const { problem, cache, formulation, structure } = context;
    const { isSymmetric, isExplicit } = structure;
    const hasActiveSet = formulation.activeSet !== undefined;
    formulation.activeSet ??= yield* loadActiveSet(
      context,
      getAffineBlocks(context),
      createRange(0, context.primalCount),
      isSymmetric && isExplicit,
    );
    return yield* runActiveSet(context, state, {
      solver: formulation.activeSet,
      hasActiveSet,
      isSymmetric,
      penalties: problem.input.penalties,
      onDefinite: () => cache.markDefinite(),
    });
  },
});

export const bindDualNewton = ({ context, state }: Solve): Stage => ({
  name: "dual Newton",
  createSteps() {
    const { matrix, constraintMatrix } = getAffineBlocks(context);
    return runDualNewton(context, state, { lowRank: matrix.lowRank as LowRankFactors, constraintMatrix });
  },
});

export const bindSecularEquation = ({ context, state, runSolver }: Solve): Stage => ({
  name: "secular equation",
  createSteps: () =>
    runSecularEquation(context, state, {
      problem: context.problem,
      kktForm: context.formulation.kktForm as KktForm,
      constraintOperator: context.formulation.constraintOperator as MatrixOperator,
      runSolver,
    }),
});

export const bindProjectedSor = ({ context, state }: Solve, stallIterationLimit = Infinity): IterativeStage | false => {
  const { canSweep, isBox, hasBreakpoints, isDense } = context.structure;
  const matrix = context.formulation.jacobian as MatrixOperator;
  return (
    canSweep &&
    isBox &&
    !hasBreakpoints && {
      name: "projected SOR",
      createSteps: () => runProjectedSor(context, state, { matrix, isDense, stallIterationLimit }),
    }
  );
};

export const bindSmo = ({ context, state }: Solve): IterativeStage => ({
  name: "SMO",
  runsToConvergence: true,
  createSteps: () => runSmo(context, state, getAffineBlocks(context), context.faceSolver),
});

export const bindProjectionSteps = ({ context, state }: Solve): IterativeStage => ({
  name: "projection steps",
  createSteps: () => runProjectionSteps(context, state, context.formulation.jacobian),
});

export const bindInteriorPoint = ({ context, state }: Solve, estimateCost: () => number): DirectStage | false =>
  context.structure.isConic && {
    name: "interior point",
    estimateCost,
    createSteps: () => runInteriorPoint(context, state, getAffineDerivative(context)),
  };

export function bindLemke({ context, state }: Solve): DirectStage | false {
  const { isBox, hasBreakpoints, isSymmetric } = context.structure;
  return (
    isBox &&
    !hasBreakpoints &&
    !isSymmetric &&
    context.size <= MAX_LEMKE_SIZE && {
      name: "Lemke",
      estimateCost: () => LEMKE_FACTORIZATION_COUNT * estimateDenseCost(context.size, false),
      createSteps: () => runLemke(context, state, context.formulation.jacobian as MatrixOperator, context.faceSolver),
    }
  );
}
