// Projected SOR on a float32 copy of a working set. `RelaxationWorkingSet` in src/runtime/kernels.ts documents the
// arguments.
import { clampValue, getAddress } from "./memory";

/** Column updates are deferred and applied four at a time. Each step adds the pending entries to its own gradient. */
export function relaxWorkingSet(
  valuesPtr: usize,
  stride: i32,
  changePtr: usize,
  from: i32,
  to: i32,
  xPtr: usize,
  arrayStrideBytes: usize,
  omega: f64,
  scaleFactor: f64,
): f64 {
  const strideBytes = (<usize>stride) << 2;
  const inverseScale = 1 / scaleFactor;
  let sumOfSquares: f64 = 0;
  for (let i = from; i < to;) {
    let p0 = valuesPtr + strideBytes * <usize>i;
    let p1 = p0;
    let p2 = p0;
    let p3 = p0;
    let m0: f32 = 0;
    let m1: f32 = 0;
    let m2: f32 = 0;
    let m3: f32 = 0;
    for (; i < to && m3 === 0; i++) {
      const byteOffset = (<usize>i) << 2;
      const pending =
        m2 * load<f32>(p2 + byteOffset) + m1 * load<f32>(p1 + byteOffset) + m0 * load<f32>(p0 + byteOffset);
      const entryPtr = getAddress(xPtr, i);
      const gradient =
        load<f64>(entryPtr + arrayStrideBytes) + scaleFactor * <f64>(load<f32>(changePtr + byteOffset) + pending);
      const x = load<f64>(entryPtr);
      const inverseDiagonal = load<f64>(entryPtr + 2 * arrayStrideBytes);
      const next = clampValue(
        x - omega * inverseDiagonal * gradient,
        entryPtr + 3 * arrayStrideBytes,
        entryPtr + 4 * arrayStrideBytes,
      );
      const step = next - x;
      if (step === 0) continue;
      store<f64>(entryPtr, next);
      const scaledStep = step * inverseScale;
      sumOfSquares += (scaledStep * scaledStep) / inverseDiagonal;
      p3 = p2;
      m3 = m2;
      p2 = p1;
      m2 = m1;
      p1 = p0;
      m1 = m0;
      p0 = valuesPtr + strideBytes * <usize>i;
      m0 = <f32>scaledStep;
    }
    if (m0 === 0 && m1 === 0 && m2 === 0 && m3 === 0) continue;
    const a0 = f32x4.splat(m0);
    const a1 = f32x4.splat(m1);
    const a2 = f32x4.splat(m2);
    const a3 = f32x4.splat(m3);
    let j: usize = 0;
    do {
      const first = f32x4.add(f32x4.mul(a0, v128.load(p0 + j)), f32x4.mul(a1, v128.load(p1 + j)));
      const second = f32x4.add(f32x4.mul(a2, v128.load(p2 + j)), f32x4.mul(a3, v128.load(p3 + j)));
      v128.store(changePtr + j, f32x4.add(v128.load(changePtr + j), f32x4.add(first, second)));
      j += 16;
    } while (j < strideBytes);
  }
  return sumOfSquares;
}
