// The experimental setup of the paper's Section 6.
import { affine, ball, box, type Options, type Problem, type Result, solve } from "varineq";
import { evaluateExample48, evaluateExample53 } from "../../test/support/paper-operators.ts";
import { createRandom, createVector, generateGramMatrix } from "../../test/support/problems.ts";

export const ALGORITHMS = { "4.3": "diminishing", "6.1": "normalized" } as const;
export type Algorithm = keyof typeof ALGORITHMS;

/** Each example's problem factory, and the best stepsize exponent p that the paper reports for each algorithm. */
export const EXAMPLES = {
  "5.1": {
    createProblem: (n: number, seed: number): Problem => ({
      operator: affine(generateGramMatrix(n, createRandom(seed).gaussian, 1)),
      set: box(0, 1),
    }),
    p: { "4.3": 1, "6.1": 0.1 },
  },
  "5.3": { createProblem: (): Problem => ({ operator: evaluateExample53, set: ball(0.5) }), p: { "4.3": 1, "6.1": 1 } },
  "4.8": {
    createProblem: (): Problem => ({ operator: evaluateExample48, set: ball(1) }),
    p: { "4.3": 0.1, "6.1": 0.1 },
  },
};
export type Example = keyof typeof EXAMPLES;

export const TABLE_STOP_OPTIONS: Options = {
  stopNear: { point: 0, window: 20, distance: 0.05 },
  maxIterations: Infinity,
};

export const createGaussianStart = (n: number, seed: number): Float64Array =>
  createVector(n, createRandom(-seed).gaussian);

export function runExperiment(
  example: Example,
  algorithm: Algorithm,
  n: number,
  seed: number,
  options: Options,
  p?: number,
): Result {
  const { createProblem, p: bestExponents } = EXAMPLES[example];
  const method = { name: ALGORITHMS[algorithm], p: p ?? bestExponents[algorithm] };
  return solve(createProblem(n, seed), { method, start: createGaussianStart(n, seed), tolerance: 0, ...options });
}

export function printProgress(text: string): void {
  process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${text}\r` : `${text}\n`);
}
