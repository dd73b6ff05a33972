// The natural and normal maps (Definition 2.5 of the paper) and error bounds, at arbitrary points.

import { createProjector } from "../driver/run-solver";
import { checkLength } from "../input/checks";
import { checkOptions } from "../input/options";
import { checkProblem, VARIABLE_COUNT_TEMPLATE } from "../input/problem";
import { checkSet } from "../input/set";
import { checkVector } from "../input/vector";
import { createPrimalFormulation } from "../problem/formulation";
import { loadProblem } from "../problem/load-problem";
import { ProblemContext } from "../problem/problem-context";
import { copyIterate, type Iterate } from "../problem/solve-context";
import { SolverCache } from "../problem/solver-cache";
import { runSync, type Task } from "../runtime/task";
import { IterateTracker } from "../termination/iterate-tracker";
import type { ConvexSet, Problem, VectorLike } from "../types";

/** Prepares the problem `input`, runs `evaluate` on an iterate with x = `point`, and releases all resources. */
function runAtPoint<T>(
  input: Problem,
  name: string,
  point: VectorLike,
  evaluate: (context: ProblemContext, point: Iterate) => Task<T>,
): T {
  const x = checkVector(name, point);
  const settings = checkOptions();
  const checkedProblem = checkProblem(input, x.length);
  checkLength(name, x.length, checkedProblem.n, VARIABLE_COUNT_TEMPLATE);
  const problem = runSync(loadProblem(checkedProblem, settings));
  using cache = new SolverCache(problem);
  using projector = createProjector(problem, settings, 0, true);
  using context = new ProblemContext(cache, createPrimalFormulation(problem, projector?.createLayout()));
  const iterate = context.allocateIterate();
  iterate.x.set(x);
  return runSync(evaluate(context, iterate));
}

/** Returns the Euclidean projection of z onto `set`. Throws if `set` is an empty polyhedron. */
export function project(set: ConvexSet, z: VectorLike): Float64Array {
  checkSet("project: set", set);
  // biome-ignore lint/correctness/useYield: `runAtPoint` requires a generator
  return runAtPoint({ operator: () => {}, set }, "project: z", z, function* (context, { x }) {
    context.set.project(x, x);
    return x.slice();
  });
}

/** x − P(x − F(x)), which is 0 exactly at a solution. With a penalty, P is its proximal map on the set. */
export function naturalMap(problem: Problem, x: VectorLike): Float64Array {
  return runAtPoint(problem, "naturalMap: x", x, function* (context, point) {
    const image = context.allocateVector();
    yield* context.evaluateOperator(point);
    context.kernels.axpby(image, 1, point.x, -1, point.g);
    context.set.applyProx(image, 1, context.ones);
    context.set.project(image, image);
    return point.x.map((entry, i) => entry - image[i]);
  });
}

/** F(P(z)) + z − P(z), which is 0 exactly where P(z) is a solution. */
export function normalMap(problem: Problem, z: VectorLike): Float64Array {
  return runAtPoint(problem, "normalMap: z", z, function* (context, { x }) {
    const image = context.allocateIterate();
    image.x.set(x);
    context.set.applyProx(image.x, 1, context.ones);
    context.set.project(image.x, image.x);
    yield* context.evaluateOperator(image);
    return image.g.map((value, i) => value + (x[i] - image.x[i]));
  });
}

/**
 * The best bound on ‖x − x*‖ that the problem's `modulus` and `lipschitz` allow; Infinity without a modulus. x need
 * not lie in the set. F is evaluated at a few points of the set.
 */
export function errorBound(problem: Problem, x: VectorLike): number {
  return runAtPoint(problem, "errorBound: x", x, function* (context, { x: queryPoint }) {
    yield* context.cache.ensureModulus();
    const tracker = new IterateTracker(context, { tolerance: 0, errorTolerance: undefined, storesBest: false });
    const { errorBounds } = tracker;
    if (!errorBounds) return Infinity;
    const { kernels, ones } = context;
    const { lipschitz } = context.problem.input;
    /** Triangle inequality: ‖queryPoint − x*‖ ≤ ‖queryPoint − point.x‖ + the error bound at the feasible `point`. */
    const computeBoundVia = function* (point: Iterate): Task<number> {
      if (tracker.minResidualNorm === Infinity) copyIterate(tracker.current, point);
      tracker.setCurrentIterate(point);
      if (context.formulation.jacobian || errorBounds.needsConfirmation(tracker.measurements))
        yield* tracker.confirmResidual();
      tracker.applyLipschitzBound();
      const distance = kernels.computeDistance(ones, queryPoint, point.x);
      return errorBounds.value + distance * (1 + (context.size + 4) * Number.EPSILON);
    };
    const [projected, next] = [context.allocateIterate(), context.allocateIterate()];
    context.set.project(projected.x, queryPoint);
    if (!(yield* context.evaluateOperator(projected))) return Infinity;
    let minBound = yield* computeBoundVia(projected);
    // The normal cone is {0} at an interior point, however near the boundary. A projected step reaches the boundary and
    // tightens the bound: Theorem 3.2 with z = x − λ·F(x).
    const safeStepsize = lipschitz
      ? 1 / lipschitz
      : (1e-3 * kernels.computeNorm(projected.x)) / kernels.computeNorm(projected.g);
    for (const lambda of new Set([1, 1 / errorBounds.modulus, safeStepsize]))
      if (yield* context.takeProjectedStep(next, projected.x, lambda, ones, projected.g))
        minBound = Math.min(minBound, yield* computeBoundVia(next));
    return errorBounds.isModulusContradicted ? Infinity : minBound;
  });
}
