import type { Kernels, Workspace } from "../kernels";
import { runActiveSet } from "./active-set";
import {
  factorizeCholeskyBlock,
  factorizeLuBlock,
  solveLowerTransposed,
  solveLowerTriangular,
  solveRows,
  subtractProducts,
} from "./factor";
import { computeKernelRows, multiplyKernelMatrix } from "./kernel";
import { gatherSubmatrix, mirrorLowerTriangle, packColumns, packStrip, packTriangle } from "./pack";
import { gemv } from "./product";
import { multiplyQuantized, quantize } from "./quantized";
import { addSubgradient, applyProx, computeMinNormResidual, projectOntoSet } from "./sets";
import { runSmoSteps, scaleAndAddGram } from "./smo";
import { factorizeSupernodes, solveSupernodes } from "./supernodal";
import { relaxWorkingSet, runSorSweep } from "./sweep";
import {
  applyScaledStep,
  axpby,
  computeDistance,
  computeIterateSums,
  computeNorm,
  countFreeVariables,
  dot,
  multiplyElementwise,
} from "./vector";

const kernels: Kernels = {
  runActiveSet,
  subtractProducts,
  solveRows,
  factorizeCholeskyBlock,
  factorizeLuBlock,
  solveLowerTriangular,
  solveLowerTransposed,
  multiplyKernelMatrix,
  computeKernelRows,
  scaleAndAddGram,
  runSmoSteps,
  packColumns,
  packTriangle,
  gatherSubmatrix,
  mirrorLowerTriangle,
  packStrip,
  gemv,
  quantize,
  multiplyQuantized,
  projectOntoSet,
  computeMinNormResidual,
  applyProx,
  addSubgradient,
  factorizeSupernodes,
  solveSupernodes,
  runSorSweep,
  relaxWorkingSet,
  axpby,
  applyScaledStep,
  multiplyElementwise,
  dot,
  computeNorm,
  computeDistance,
  countFreeVariables,
  computeIterateSums,
};

/** The maximum typed array length that every engine supports. */
const MAX_ENTRIES = 2 ** 31;

function allocateVector(n: number): Float64Array {
  try {
    if (n > MAX_ENTRIES) throw new RangeError(`array length ${n} exceeds the maximum of ${MAX_ENTRIES}`);
    return new Float64Array(n);
  } catch (cause) {
    throw new RangeError(`the problem is too large: it needs ${(n / 2 ** 27).toFixed(1)} GiB of memory`, { cause });
  }
}

export function openJsWorkspace(): Workspace {
  return {
    kernels,
    allocateVector,
    allocateUninitialized: allocateVector,
    allocateFloat32: (n) => new Float32Array(n),
    allocateInt32: (n) => new Int32Array(n),
    allocateInt16: (n) => new Int16Array(n),
    release() {},
  };
}
