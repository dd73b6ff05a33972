// Gauss–Seidel sweeps: matrix–vector products in which each x[i] is updated just before its column is added.
// `SweepArrays` in src/runtime/kernels.ts documents the arguments.
import { addF64, clampValue, getAddress, getF64, getI32, setF64, sumLanesOfBoth } from "./memory";
import { addFourColumns, addTwoProducts, getPanelAddress, SPARSE, TRIANGLE } from "./product";

// Duplicated from product.ts, since asc cannot parse a type import.
type Signed = i32;

/**
 * Updates x[i], given sum = Σ A[i][j]·x[j] over j < i. `arraysPtr` points to the four arrays of `SweepArrays`, which
 * are `arrayStrideBytes` apart.
 */
function updateVariable(xPtr: usize, arraysPtr: usize, arrayStrideBytes: usize, i: i32, sum: f64): f64 {
  const weightPtr = getAddress(arraysPtr, i);
  const x = inline.always(
    clampValue(
      getF64(xPtr, i) - load<f64>(weightPtr) * sum,
      weightPtr + arrayStrideBytes,
      weightPtr + 2 * arrayStrideBytes,
    ),
  );
  store<f64>(weightPtr + 3 * arrayStrideBytes, sum);
  setF64(xPtr, i, x);
  return x;
}

/** Column updates are deferred and applied four at a time. Each row adds the pending entries to its own sum. */
function sweepColumns(
  aPtr: usize,
  n: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
  arraysPtr: usize,
  arrayStrideBytes: usize,
): void {
  for (let i = from; i < to;) {
    let p0 = aPtr + getAddress(0, stride) * <usize>i;
    let p1 = p0;
    let p2 = p0;
    let p3 = p0;
    let x0: f64 = 0;
    let x1: f64 = 0;
    let x2: f64 = 0;
    let x3: f64 = 0;
    for (; i < to && x3 === 0; i++) {
      const x = updateVariable(
        xPtr,
        arraysPtr,
        arrayStrideBytes,
        i,
        getF64(outPtr, i) + x2 * getF64(p2, i) + x1 * getF64(p1, i) + x0 * getF64(p0, i),
      );
      if (x === 0) continue;
      p3 = p2;
      x3 = x2;
      p2 = p1;
      x2 = x1;
      p1 = p0;
      x1 = x0;
      p0 = aPtr + getAddress(0, stride) * <usize>i;
      x0 = x;
    }
    if (x0 !== 0) inline.always(addFourColumns<Signed>(outPtr, getAddress(outPtr, n), p0, x0, p1, x1, p2, x2, p3, x3));
  }
}

/** Each panel is read as rows before its x is updated, and again from the cache as columns afterwards. */
function sweepTriangle(
  aPtr: usize,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
  arraysPtr: usize,
  arrayStrideBytes: usize,
): void {
  for (let i = from; i < to; i += 4) {
    let p = getPanelAddress(aPtr, i);
    let s0 = f64x2.splat(0);
    let s1 = s0;
    let s2 = s0;
    let s3 = s0;
    for (let k = xPtr; k < getAddress(xPtr, i); k += 32) {
      const left = v128.load(k);
      const right = v128.load(k + 16);
      s0 = addTwoProducts<Signed>(s0, p, left, p + 64, right);
      s1 = addTwoProducts<Signed>(s1, p + 16, left, p + 80, right);
      s2 = addTwoProducts<Signed>(s2, p + 32, left, p + 96, right);
      s3 = addTwoProducts<Signed>(s3, p + 48, left, p + 112, right);
      p += 128;
    }
    const o = getAddress(outPtr, i);
    v128.store(o, sumLanesOfBoth(s0, s1));
    v128.store(o + 16, sumLanesOfBoth(s2, s3));
    for (let r = 0; r < min(4, to - i); r++) {
      const x = updateVariable(xPtr, arraysPtr, arrayStrideBytes, i + r, getF64(o, r));
      for (let targetRow = r; targetRow < 4; targetRow++)
        addF64(o, targetRow, x * getF64(p, 4 * (r & 2) + 2 * targetRow + (r & 1)));
    }
    const x0 = v128.load64_splat(getAddress(xPtr, i));
    const x1 = v128.load64_splat(getAddress(xPtr, i + 1));
    const x2 = v128.load64_splat(getAddress(xPtr, i + 2));
    const x3 = v128.load64_splat(getAddress(xPtr, i + 3));
    p = getPanelAddress(aPtr, i);
    for (let k = outPtr; k <= o; k += 32) {
      v128.store(
        k,
        addTwoProducts<Signed>(addTwoProducts<Signed>(v128.load(k), p, x0, p + 16, x1), p + 32, x2, p + 48, x3),
      );
      v128.store(
        k,
        addTwoProducts<Signed>(
          addTwoProducts<Signed>(v128.load(k + 16), p + 64, x0, p + 80, x1),
          p + 96,
          x2,
          p + 112,
          x3,
        ),
        16,
      );
      p += 128;
    }
  }
}

export function runSorSweep(
  form: i32,
  aPtr: usize,
  startsPtr: usize,
  indicesPtr: usize,
  n: i32,
  stride: i32,
  from: i32,
  to: i32,
  xPtr: usize,
  outPtr: usize,
  arraysPtr: usize,
): void {
  const arrayStrideBytes = getAddress(0, (n + 7) & ~7);
  if (form === TRIANGLE) sweepTriangle(aPtr, from, to, xPtr, outPtr, arraysPtr, arrayStrideBytes);
  else if (form !== SPARSE) sweepColumns(aPtr, n, stride, from, to, xPtr, outPtr, arraysPtr, arrayStrideBytes);
  else
    for (let i = from; i < to; i++) {
      const x = updateVariable(xPtr, arraysPtr, arrayStrideBytes, i, getF64(outPtr, i));
      const end = getI32(startsPtr, i + 1);
      for (let k = getI32(startsPtr, i); k < end; k++) addF64(outPtr, getI32(indicesPtr, k), getF64(aPtr, k) * x);
    }
}
