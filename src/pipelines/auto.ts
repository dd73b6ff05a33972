// The default method: classifies the problem, and runs the pipeline of its class.

import type { SolverRunner, Steps } from "../algorithms/method";
import { checkKeys } from "../input/checks";
import type { ProblemContext } from "../problem/problem-context";
import type { SolveState } from "../termination/state";
import { classifyProblem, type ProblemClass } from "./classify";
import { runConicPipeline } from "./conic";
import { runFewConstraintsPipeline } from "./few-constraints";
import { runGeneralPipeline } from "./general";
import { runLowRankPipeline } from "./low-rank";
import type { Method } from "./method";
import { runNonlinearPipeline } from "./nonlinear";
import { runQuantizedPipeline } from "./quantized";
import { Scheduler } from "./scheduler";
import { runSmallDensePipeline } from "./small-dense";
import type { Solve } from "./stages";

const PIPELINES: Record<ProblemClass, (solve: Solve) => Steps> = {
  smallDense: (solve) => runSmallDensePipeline(solve, () => runPipeline(solve, "smallDense")),
  lowRank: runLowRankPipeline,
  fewConstraints: runFewConstraintsPipeline,
  conic: runConicPipeline,
  general: runGeneralPipeline,
  nonlinear: runNonlinearPipeline,
};

function runPipeline(solve: Solve, excludedClass?: ProblemClass): Steps {
  const { structure, cache } = solve.context;
  return PIPELINES[classifyProblem(structure, cache.lastSolution !== undefined, excludedClass)](solve);
}

function* createSteps(context: ProblemContext, state: SolveState, runSolver: SolverRunner): Steps {
  const scheduler = new Scheduler(context, state, context.structure.isAffine);
  return yield* runQuantizedPipeline({ context, state, scheduler, runSolver }, runPipeline);
}

export function createAutoMethod(settings: object): Method {
  checkKeys("auto", settings, ["name"]);
  return { name: "auto", isAdaptive: true, createSteps };
}
