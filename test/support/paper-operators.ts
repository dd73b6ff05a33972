// The paper's nonlinear operators. Each has its solution at 0.
import { computeNorm } from "./problems.ts";

type Callback = (x: Float64Array, out: Float64Array) => void;

/** F(x) = computeWeight(‖x‖)·x, and F(0) = 0. */
function createRadialOperator(computeWeight: (xNorm: number) => number): Callback {
  return (x, out) => {
    const xNorm = computeNorm(x);
    const factor = xNorm && computeWeight(xNorm);
    for (let i = 0; i < x.length; i++) out[i] = factor * x[i];
  };
}

/** 2·sign(x)·√|x| on [−1, 1]: modulus 1, and not Lipschitz. */
export const evaluateExample42 = createRadialOperator((xNorm) => 2 / Math.sqrt(xNorm));
/** 2^‖x‖·x: modulus 1, and unbounded. */
export const evaluateExample48 = createRadialOperator((xNorm) => 2 ** xNorm);
/** (1/‖x‖ − ½)·x on the ball of radius ½: modulus 3/2, and discontinuous at 0. */
export const evaluateExample53 = createRadialOperator((xNorm) => 1 / xNorm - 0.5);
