// The worker of the convergence view: it builds a problem, runs the selected methods, and posts progress reports.
import { affine, ball, box, type Options, type Problem, type Progress, solve } from "varineq";
import { evaluateExample48, evaluateExample53 } from "../../test/support/paper-operators";
import {
  boxProblemGenerators,
  computeNorm,
  createRandom,
  createVector,
  generateGramMatrix,
  generateWithSpectrum,
  multiplyDense,
} from "../../test/support/problems";

export type MethodName = "auto" | "diminishing" | "normalized" | "extragradient";

export interface RunRequest {
  problem: keyof typeof problemFactories;
  n: number;
  p: number;
  iterations: number;
  methods: MethodName[];
  backends: ("wasm" | "js")[];
}

/** Iterations, true errors and certified bounds. */
export type Curve = [number[], number[], number[]];

/**
 * Either the curve so far, with `status` once the solve has ended, or a timing. `completedFraction` is the progress of
 * the whole RunRequest.
 */
export type Report = { method: MethodName; completedFraction: number } & (
  | { curve: Curve; status?: string }
  | { backend: "wasm" | "js"; ms: number }
);

const REPORT_INTERVAL_MS = 100;
const TIMING_DURATION_MS = 300;

const problemFactories = {
  easy: (n: number) => {
    const A = generateWithSpectrum(n, createRandom(1), (i) => 1 + i / n);
    const solution = createVector(n, (i) => Math.sin(i + 1) / Math.sqrt(2 * n));
    const q = multiplyDense(A, solution).map((value) => -value);
    return { operator: affine(A, q), set: ball(1), modulus: 0.99, solution };
  },
  gram: (n: number) => ({
    operator: affine(generateGramMatrix(n, createRandom(1).gaussian, 1)),
    set: box(0, 1),
    modulus: 1,
  }),
  jump: () => ({ operator: evaluateExample53, set: ball(0.5), modulus: 1.5 }),
  steep: () => ({ operator: evaluateExample48, set: ball(1), modulus: 1 }),
  kernel: (n: number) => {
    const { A, q, solution } = boxProblemGenerators["kernel-box"](n, createRandom(1));
    return { operator: affine(A, q), set: box(0, 1), modulus: 1e-4, solution };
  },
} satisfies Record<string, (n: number) => Problem & { solution?: Float64Array }>;

type ProblemWithSolution = Problem & { solution?: Float64Array };

/** Solves once, and passes the curve to `onProgress` every REPORT_INTERVAL_MS and at the end. */
function traceConvergence(
  { solution, ...problem }: ProblemWithSolution,
  options: Options,
  onProgress: (curve: Curve, status?: string) => void,
): void {
  const curve: Curve = [[], [], []];
  const recordPoint = (iteration: number, x: Float64Array, errorBound: number): void => {
    const error = computeNorm(solution ? x.map((entry, i) => entry - solution[i]) : x);
    for (const [k, value] of [iteration, error, errorBound].entries()) curve[k].push(value);
  };
  let [nextRecordIteration, nextReportMs] = [1, 0];
  const onIteration = ({ iteration, x, errorBound, elapsedMs }: Progress): void => {
    // Recorded iterations are evenly spaced on a log scale.
    if (iteration >= nextRecordIteration) {
      recordPoint(iteration, x, errorBound);
      nextRecordIteration = 1.03 * iteration;
    }
    if (elapsedMs < nextReportMs) return;
    onProgress(curve);
    nextReportMs = elapsedMs + REPORT_INTERVAL_MS;
  };
  const { x, status, iterations, errorBound } = solve(problem, { ...options, onIteration });
  if (iterations > (curve[0].at(-1) ?? 0)) recordPoint(iterations, x, errorBound);
  onProgress(curve, status);
}

/** The minimum time of repeated solves without a callback. The first solves include compilation, on either back end. */
function measureMinMs({ solution: _, ...problem }: ProblemWithSolution, options: Options): number {
  let minMs = Infinity;
  for (const deadlineMs = performance.now() + TIMING_DURATION_MS; performance.now() < deadlineMs;) {
    const startTimeMs = performance.now();
    solve(problem, options);
    minMs = Math.min(minMs, performance.now() - startTimeMs);
  }
  return minMs;
}

addEventListener("message", ({ data: request }: MessageEvent<RunRequest>) => {
  const { methods, backends, p, iterations } = request;
  const problem: ProblemWithSolution = problemFactories[request.problem](request.n);
  const start = createVector(request.n, createRandom(2).gaussian);
  const createOptions = (name: MethodName, backend: RunRequest["backends"][number]): Options => ({
    method: name === "diminishing" || name === "normalized" ? { name, p } : name,
    maxIterations: iterations,
    start,
    backend,
  });
  const sendReport = (report: Report): void => postMessage(report);
  const taskCount = methods.length * (1 + backends.length);
  let finishedCount = 0;
  for (const method of methods) {
    traceConvergence(problem, createOptions(method, backends[0]), (curve, status) =>
      sendReport({
        method,
        curve,
        status,
        completedFraction: (finishedCount + (curve[0].at(-1) ?? 0) / iterations) / taskCount,
      }),
    );
    finishedCount++;
  }
  for (const method of methods)
    for (const backend of backends)
      sendReport({
        method,
        backend,
        ms: measureMinMs(problem, createOptions(method, backend)),
        completedFraction: ++finishedCount / taskCount,
      });
});
