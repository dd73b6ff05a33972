import { getF64, setF64 } from "../memory";

/** Michelot's method, applied to x − max x to avoid cancellation for large x. Each pass retains the entries above τ. */
export function projectOnSimplex(xPtr: usize, n: i32, total: f64, scratchPtr: usize): void {
  let maxEntry = getF64(xPtr, 0);
  for (let i = 1; i < n; i++) maxEntry = max(maxEntry, getF64(xPtr, i));
  for (let i = 0; i < n; i++) setF64(scratchPtr, i, getF64(xPtr, i) - maxEntry);
  let tau = -total;
  for (let count = n, pass = 0; ; pass++) {
    const previousCount = count;
    let sum: f64 = 0;
    count = 0;
    for (let i = 0; i < previousCount; i++) {
      const entry = getF64(scratchPtr, i);
      if (entry <= tau) continue;
      setF64(scratchPtr, count++, entry);
      sum += entry;
    }
    tau = (sum - total) / <f64>count;
    if (count === previousCount && pass > 0) break;
  }
  for (let i = 0; i < n; i++) setF64(xPtr, i, max(getF64(xPtr, i) - maxEntry - tau, 0));
}

export function minimizeResidualOnSimplex(vPtr: usize, xPtr: usize, n: i32): void {
  let sum: f64 = 0;
  let count: f64 = 0;
  for (let i = 0; i < n; i++)
    if (getF64(xPtr, i) > 0) {
      sum += getF64(vPtr, i);
      count++;
    }
  for (let i = 0; i < n; i++) {
    const shifted = getF64(vPtr, i) - sum / count;
    setF64(vPtr, i, getF64(xPtr, i) > 0 ? shifted : min(shifted, 0));
  }
}
