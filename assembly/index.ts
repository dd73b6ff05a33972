// The kernels allocate no memory. src/runtime/wasm defines the memory layout, and reserves the first kilobyte so that
// the compiler can fold small constants into load and store offsets.
export { runActiveSet } from "./active-set";
export {
  factorizeCholeskyBlock,
  factorizeLuBlock,
  solveLowerTransposed,
  solveLowerTriangular,
  solveRows,
  subtractProducts,
} from "./factor";
export { gatherSubmatrix, mirrorLowerTriangle } from "./gather";
export { runFusedLoop } from "./iterate";
export { computeKernelRows, multiplyKernelMatrix } from "./kernel";
export { packColumns, packStrip, packTriangle } from "./pack";
export { addSubgradient, applyProx } from "./piecewise-linear";
export { gemv } from "./product";
export { multiplyQuantized, quantize } from "./quantized";
export { relaxWorkingSet } from "./relax";
export { computeMinNormResidual, projectOntoSet } from "./sets";
export { runSmoSteps, scaleAndAddGram } from "./smo";
export { factorizeSupernodes, solveSupernodes } from "./supernodal";
export { runSorSweep } from "./sweep";
export {
  applyScaledStep,
  axpby,
  computeDistance,
  computeIterateSums,
  computeNorm,
  countFreeVariables,
  dot,
  multiplyElementwise,
} from "./vector";
