// An array is a view of the module's memory, so its pointer is its byte offset.

import type { FloatArray, Kernels, MatrixStorage } from "../kernels";
import type { KernelExports } from "./module";

/**
 * An array with its byte offset cached in `ptr`, since reading `byteOffset` takes longer than a short kernel. V8
 * deoptimises `getPtr` for all callers once it receives an array without `ptr`, so long-running kernels that take
 * subarrays read `byteOffset` directly.
 */
export type WithPointer<T> = T & { ptr?: number };

const getPtr = (array: WithPointer<ArrayBufferView> | undefined): number =>
  array ? (array.ptr ?? array.byteOffset) : 0;

const isFloat32 = (array: FloatArray): number => Number(array.BYTES_PER_ELEMENT === 4);

/** Returns the leading arguments of `gemv`, `runSorSweep` and `runFusedLoop`, which describe the matrix. */
export function getMatrixArguments(storage: MatrixStorage, mode: number): number[] {
  return [
    storage.form | mode,
    getPtr(storage.values),
    getPtr(storage.starts),
    getPtr(storage.indices),
    storage.minorCount,
    storage.stride,
  ];
}

/** All instances share these functions, so binding a new instance compiles no new code. */
const methods: Kernels & { wasm: KernelExports } = {
  wasm: {} as KernelExports,
  axpby(out, a, x, b, y) {
    return this.wasm.axpby(getPtr(out), a, getPtr(x), b, getPtr(y), out.length);
  },
  applyScaledStep(out, x, lambda, w, g) {
    return this.wasm.applyScaledStep(getPtr(out), getPtr(x), lambda, getPtr(w), getPtr(g), out.length);
  },
  multiplyElementwise(out, w, x) {
    return this.wasm.multiplyElementwise(getPtr(out), getPtr(w), getPtr(x), out.length);
  },
  dot(x, y) {
    return this.wasm.dot(getPtr(x), getPtr(y), x.length);
  },
  computeNorm(x) {
    return this.wasm.computeNorm(getPtr(x), x.length);
  },
  computeDistance(w, x, y) {
    return this.wasm.computeDistance(getPtr(w), getPtr(x), getPtr(y), x.length);
  },
  countFreeVariables({ g, v }) {
    return this.wasm.countFreeVariables(getPtr(g), getPtr(v), v.length);
  },
  computeIterateSums(sums, { x, g, v }, previous, { d, inverse }) {
    return this.wasm.computeIterateSums(
      getPtr(sums),
      getPtr(x),
      getPtr(g),
      getPtr(v),
      getPtr(previous.x),
      getPtr(previous.g),
      getPtr(d),
      getPtr(inverse),
      x.length,
    );
  },
  projectOntoSet({ lower, table, blocks }, out, z) {
    return this.wasm.projectOntoSet(getPtr(lower), getPtr(table), blocks.length, getPtr(out), getPtr(z), out.length);
  },
  computeMinNormResidual({ lower, table, blocks }, { x, g, v }) {
    return this.wasm.computeMinNormResidual(
      getPtr(lower),
      getPtr(table),
      blocks.length,
      getPtr(v),
      getPtr(x),
      getPtr(g),
      x.length,
    );
  },
  applyProx({ values, breakpointCount }, z, lambda, w) {
    return this.wasm.applyProx(getPtr(values), breakpointCount, getPtr(z), lambda, getPtr(w), z.length);
  },
  addSubgradient({ values, breakpointCount }, { x, g, v }) {
    return this.wasm.addSubgradient(getPtr(values), breakpointCount, getPtr(v), getPtr(x), getPtr(g), x.length);
  },
  gemv({ form, values, starts, indices, minorCount, stride }, mode, from, to, x, out) {
    return this.wasm.gemv(
      form | mode,
      getPtr(values),
      getPtr(starts),
      getPtr(indices),
      minorCount,
      stride,
      from,
      to,
      getPtr(x),
      getPtr(out),
    );
  },
  quantize(out, offset, w, x, scratch) {
    return this.wasm.quantize(getPtr(out) + 2 * offset, getPtr(w), getPtr(x), getPtr(scratch), x.length);
  },
  multiplyQuantized({ values, stride }, mode, from, to, x, out) {
    return this.wasm.multiplyQuantized(mode, getPtr(values), stride, from, to, getPtr(x), getPtr(out));
  },
  runSorSweep(storage, from, to, x, out, { weights }) {
    return this.wasm.runSorSweep(...getMatrixArguments(storage, 0), from, to, getPtr(x), getPtr(out), getPtr(weights));
  },
  relaxWorkingSet({ values, stride, change, x, gradient, scaleFactor }, from, to, omega) {
    return this.wasm.relaxWorkingSet(
      getPtr(values),
      stride,
      getPtr(change),
      from,
      to,
      getPtr(x),
      getPtr(gradient) - getPtr(x),
      omega,
      scaleFactor,
    );
  },
  scaleAndAddGram({ values, stride }, from, to, scalesAndNormals, rowCount) {
    return this.wasm.scaleAndAddGram(getPtr(values), stride, from, to, getPtr(scalesAndNormals), rowCount);
  },
  runSmoSteps({ values, stride, gradient, x }, maxSteps, tolerance) {
    return this.wasm.runSmoSteps(getPtr(values), stride, getPtr(gradient), getPtr(x), maxSteps, tolerance);
  },
  multiplyKernelMatrix({ formula, sources, sourceCount, panels }, from, to, x, out, partialSums, mode) {
    return this.wasm.multiplyKernelMatrix(
      getPtr(formula),
      getPtr(sources),
      sourceCount,
      getPtr(panels),
      from,
      to,
      getPtr(x),
      getPtr(out),
      getPtr(partialSums),
      mode,
      isFloat32(sources),
    );
  },
  computeKernelRows({ formula, sources, sourceCount, panels }, width, weights, stagingBuffer, scratch) {
    return this.wasm.computeKernelRows(
      getPtr(formula),
      getPtr(sources),
      sourceCount,
      getPtr(panels),
      width,
      getPtr(weights),
      getPtr(stagingBuffer),
      getPtr(scratch),
      isFloat32(sources),
    );
  },
  packColumns({ values, stride, majorCount: columns }, stagingBuffer, first, count, width) {
    return this.wasm.packColumns(getPtr(values), stride, getPtr(stagingBuffer), first, count, columns, width);
  },
  packStrip(strip, depth, { values, stride, majorCount }, from, width, weights) {
    return this.wasm.packStrip(getPtr(strip), depth, getPtr(values), stride, majorCount, from, width, getPtr(weights));
  },
  packTriangle({ values, stride, minorCount }, stagingBuffer, first, count) {
    return this.wasm.packTriangle(getPtr(values), stride, getPtr(stagingBuffer), first, count, minorCount) !== 0;
  },
  gatherSubmatrix(
    { form, values, stride },
    { isColumnMajor, rows, columns, from, to, width, sign, stagingBuffer, stagingStride },
  ) {
    return this.wasm.gatherSubmatrix(
      isFloat32(stagingBuffer),
      form,
      getPtr(values),
      isColumnMajor ? 1 : stride,
      isColumnMajor ? stride : 1,
      getPtr(rows) + 4 * from,
      to - from,
      getPtr(columns),
      width,
      sign,
      stagingBuffer.byteOffset,
      stagingStride,
    );
  },
  mirrorLowerTriangle(a, stride, from, to) {
    return this.wasm.mirrorLowerTriangle(getPtr(a), stride, from, to);
  },
  subtractProducts(c, a, b, stride, { columnStart, columnEnd, rowStart, rowEnd }, depth) {
    return this.wasm.subtractProducts(
      isFloat32(c),
      c.byteOffset,
      a.byteOffset,
      b.byteOffset,
      stride,
      columnStart,
      columnEnd,
      rowStart,
      rowEnd,
      depth,
    );
  },
  solveRows(a, l, stride, { columnStart, columnEnd, rowStart, rowEnd }) {
    return this.wasm.solveRows(
      isFloat32(a),
      a.byteOffset,
      l.byteOffset,
      stride,
      columnStart,
      columnEnd,
      rowStart,
      rowEnd,
    );
  },
  factorizeCholeskyBlock(a, stride, columnStart, columnEnd) {
    return this.wasm.factorizeCholeskyBlock(isFloat32(a), a.byteOffset, stride, columnStart, columnEnd) !== 0;
  },
  factorizeLuBlock(a, upper, weights, stride, { columnStart, columnEnd, rowEnd }) {
    return (
      this.wasm.factorizeLuBlock(
        isFloat32(a),
        getPtr(a),
        getPtr(upper),
        getPtr(weights),
        stride,
        columnStart,
        columnEnd,
        rowEnd,
      ) !== 0
    );
  },
  solveLowerTriangular(l, stride, n, x) {
    return this.wasm.solveLowerTriangular(isFloat32(l), getPtr(l), stride, n, getPtr(x));
  },
  runActiveSet(block, task, maxFlops) {
    return this.wasm.runActiveSet(getPtr(block), task, maxFlops);
  },
  solveLowerTransposed(l, stride, n, x) {
    return this.wasm.solveLowerTransposed(isFloat32(l), getPtr(l), stride, n, getPtr(x));
  },
  factorizeSupernodes(factors, from, pivotTolerance, flopBudget) {
    const { columnStarts, rowStarts, rows, offsets, columnSupernodes, heads, links, cursors, positions } = factors;
    const { lower, upper, pivots, pivotMagnitudes, scratch } = factors;
    // The order must match the table indices in assembly/supernodal.ts.
    const arrays = [
      columnStarts,
      rowStarts,
      rows,
      offsets,
      columnSupernodes,
      heads,
      links,
      cursors,
      positions,
      lower,
      upper,
      pivots,
      pivotMagnitudes,
      scratch,
    ];
    factors.pointerTable.set(arrays.map((array) => array.byteOffset));
    return this.wasm.factorizeSupernodes(
      getPtr(factors.pointerTable),
      from,
      factors.heads.length,
      pivotTolerance,
      flopBudget,
    );
  },
  solveSupernodes({ pointerTable, heads }, x) {
    return this.wasm.solveSupernodes(getPtr(pointerTable), heads.length, getPtr(x));
  },
  runFusedLoop({ storage, mode, q, set, current, next, ones, metric, log, maxSteps, normalized, thresholds }) {
    return this.wasm.runFusedLoop(
      ...getMatrixArguments(storage, mode),
      ...[q, set.lower, set.table].map(getPtr),
      set.blocks.length,
      ...[current.x, current.g, current.v, next.x, next.g].map(getPtr),
      ...[ones, metric.d, metric.inverse, thresholds.target, log].map(getPtr),
      ...[
        maxSteps,
        Number(normalized),
        thresholds.tolerance,
        thresholds.lipschitzEstimate,
        thresholds.originThreshold,
        thresholds.targetDistance,
      ],
      ...[thresholds.modulus, thresholds.errorBound, thresholds.errorTolerance],
    );
  },
};

export const bindKernels = (wasm: KernelExports): typeof methods => ({ ...methods, wasm });
