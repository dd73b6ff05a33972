// The dual active-set method of Goldfarb and Idnani (1983), with the factor updates of Arnström, Bemporad and Axehill
// (2022). Starting from the unconstrained solution, it adds violated constraints one at a time, and removes any active
// constraint whose multiplier reaches a limit of its range. A must be positive definite. Termination is guaranteed for
// a symmetric A, and usual otherwise.
//
// With A = L·Uᵀ, each active normal a is stored as U⁻¹a (`leftNormals`) and L⁻¹a (`rightNormals`). Their dot products
// are the entries of the Schur complement K. Constraint i bounds variable i if i < n, and otherwise row i − n of G.
// src/linalg/active-set.ts defines the layout of the memory block.
//
// This file is also valid TypeScript, which the build compiles for the JavaScript fallback. It must therefore access
// memory only through ./primitives.
import {
  addScaledRows,
  axpby,
  axpyWithAbsSums,
  clearVector,
  copyVector,
  dot,
  factorizeColumns,
  getAddress,
  getF64,
  multiplyRows,
  multiplyWithAbsSums,
  setF64,
  shiftAndUpdateRow,
  solveBatch,
  solveLower,
  solveUpper,
} from "./primitives";

// Header indices, tasks and statuses. They must match `Header` in src/linalg/active-set.ts and src/runtime/codes.ts.
const N = 0;
const M = 1;
const STRIDE = 2;
const IS_SYMMETRIC = 3;
const FACTORIZED_COLUMNS = 4;
const RESTORED_COUNT = 5;
const IS_RESUMED = 6;
const ACTIVE_COUNT = 7;
const USED_SLOTS = 8;
const CHANGE_COUNT = 9;
const MATRIX_OFFSET = 10;
const CONSTRAINT_MATRIX_OFFSET = 11;
const VECTORS_OFFSET = 12;
const LONG_VECTOR_LENGTH = 13;
const FACTOR_LENGTH = 14;
const PARTIAL_PRICINGS_LEFT = 15;
const HEADER_LENGTH = 16;

const COMPUTE_ABS_PRODUCTS = 1;
const SOLVE_UNCONSTRAINED = 2;
const COMPUTE_SENSITIVITY = 3;

const PAUSED = 0;
const SOLVED = 1;
const INFEASIBLE = 2;
const FAILED = 3;
const NOT_DEFINITE = 4;

/**
 * A constraint is linearly dependent on the active ones if its pivot is at most this fraction of its diagonal entry.
 */
const DEPENDENCE_TOLERANCE = 1e-11;
/** Scaled violations up to this fraction of the scaled ‖x‖ are treated as rounding error. */
const FEASIBILITY_TOLERANCE = 1e-15;
/** A relative residual above this value triggers iterative refinement. */
const REFINEMENT_TOLERANCE = 4e-15;
const MAX_REFINEMENTS = 3;
/** Cycling is assumed after this many active-set changes per constraint. */
const MAX_CHANGES_PER_CONSTRAINT = 5;
/** A candidate is skipped if earlier candidates have reduced its violation to this fraction of the priced value. */
const STALE_VIOLATION_RATIO = 0.3;
/** If G has at least this many entries, up to MAX_PARTIAL_PRICINGS partial pricings follow each full pricing. */
const MIN_PARTIAL_PRICING_ENTRIES = 100000;
const MAX_PARTIAL_PRICINGS = 3;

/** From this n on, the candidates of a symmetric A are solved in one batch, which reads the factor only once. */
const MIN_BATCHED_DIMENSION = 20;
const MAX_CANDIDATES = 16;
/** Candidates are processed until `flopBudget` is exceeded by this many multiply-adds. */
const MAX_BUDGET_OVERRUN = 3e7;

let block: usize = 0;
let n: i32 = 0;
let m: i32 = 0;
let stride: i32 = 0;
let activeCount: i32 = 0;
let usedSlots: i32 = 0;
let changeCount: i32 = 0;
/** The number of multiply-adds remaining before the kernel returns PAUSED. */
let flopBudget: f64 = 0;
/** The entering constraint's diagonal entry in K. `nextPivot` is the pivot that it would add to the factorisation. */
let schurDiagonal: f64 = 0;
let nextPivot: f64 = 0;
let matrix: usize = 0;
let constraintMatrix: usize = 0;
let lowerFactor: usize = 0;
let upperFactor: usize = 0;
let leftNormals: usize = 0;
let rightNormals: usize = 0;
let schurLower: usize = 0;
let schurUpper: usize = 0;
let q: usize = 0;
let lowerBound: usize = 0;
let upperBound: usize = 0;
let lowerPenalty: usize = 0;
let upperPenalty: usize = 0;
let activeSide: usize = 0;
let inactiveMultipliers: usize = 0;
let scales: usize = 0;
let x: usize = 0;
let g: usize = 0;
let v: usize = 0;
let magnitudes: usize = 0;
let absMatrixProduct: usize = 0;
let absConstraintProduct: usize = 0;
let offset: usize = 0;
let pointLowerBound: usize = 0;
let pointUpperBound: usize = 0;
let originDistances: usize = 0;
let constraintProducts: usize = 0;
let rowSwaps: usize = 0;
let transformedQ: usize = 0;
let scratch: usize = 0;
let leftNormal: usize = 0;
let rightNormal: usize = 0;
let borderColumn: usize = 0;
let borderRow: usize = 0;
let direction: usize = 0;
let y: usize = 0;
let activeIndices: usize = 0;
let slots: usize = 0;
let multiplierLower: usize = 0;
let multiplierUpper: usize = 0;
let pivots: usize = 0;
let nextLower: usize = 0;
let nextUpper: usize = 0;
let lowerUpdateWeights: usize = 0;
let upperUpdateWeights: usize = 0;
let slotValues: usize = 0;
let candidates: usize = 0;
let violations: usize = 0;
/** L⁻¹a for each candidate normal a. `batchProducts` holds their negated dot products with the normal in each slot. */
let batch: usize = 0;
let batchProducts: usize = 0;
let batchSize: i32 = 0;
let enteringCandidate: i32 = 0;

/** Sets the array pointers into `block`. If `symmetric`, each upper or right array aliases its lower or left one. */
function assignPointers(symmetric: bool): void {
  const factorLength = <i32>getF64(block, FACTOR_LENGTH);
  const longLength = <i32>getF64(block, LONG_VECTOR_LENGTH);
  const shortLength = stride + 16;
  lowerFactor = getAddress(block, HEADER_LENGTH);
  leftNormals = getAddress(lowerFactor, factorLength);
  schurLower = getAddress(leftNormals, factorLength);
  const upperFactorOffset = symmetric ? 0 : 3 * factorLength;
  upperFactor = getAddress(lowerFactor, upperFactorOffset);
  rightNormals = getAddress(leftNormals, upperFactorOffset);
  schurUpper = getAddress(schurLower, upperFactorOffset);
  constraintMatrix = getAddress(block, <i32>getF64(block, CONSTRAINT_MATRIX_OFFSET));
  q = getAddress(block, <i32>getF64(block, VECTORS_OFFSET));
  lowerBound = getAddress(q, longLength);
  upperBound = getAddress(lowerBound, longLength);
  lowerPenalty = getAddress(upperBound, longLength);
  upperPenalty = getAddress(lowerPenalty, longLength);
  activeSide = getAddress(upperPenalty, longLength);
  inactiveMultipliers = getAddress(activeSide, longLength);
  scales = getAddress(inactiveMultipliers, longLength);
  x = getAddress(scales, longLength);
  g = getAddress(x, longLength);
  v = getAddress(g, longLength);
  magnitudes = getAddress(v, longLength);
  absMatrixProduct = getAddress(magnitudes, longLength);
  absConstraintProduct = getAddress(absMatrixProduct, longLength);
  offset = getAddress(absConstraintProduct, longLength);
  pointLowerBound = getAddress(offset, longLength);
  pointUpperBound = getAddress(pointLowerBound, longLength);
  originDistances = getAddress(pointUpperBound, longLength);
  constraintProducts = getAddress(originDistances, longLength);
  scratch = getAddress(constraintProducts, longLength);
  rowSwaps = getAddress(scratch, shortLength);
  transformedQ = getAddress(rowSwaps, shortLength);
  direction = getAddress(transformedQ, shortLength);
  y = getAddress(direction, shortLength);
  activeIndices = getAddress(y, shortLength);
  slots = getAddress(activeIndices, shortLength);
  multiplierLower = getAddress(slots, shortLength);
  multiplierUpper = getAddress(multiplierLower, shortLength);
  pivots = getAddress(multiplierUpper, shortLength);
  slotValues = getAddress(pivots, shortLength);
  candidates = getAddress(slotValues, shortLength);
  violations = getAddress(candidates, shortLength);
  leftNormal = getAddress(violations, shortLength);
  borderColumn = getAddress(leftNormal, shortLength);
  nextLower = getAddress(borderColumn, shortLength);
  lowerUpdateWeights = getAddress(nextLower, shortLength);
  const upperVectorOffset = symmetric ? 0 : 4 * shortLength;
  rightNormal = getAddress(leftNormal, upperVectorOffset);
  borderRow = getAddress(borderColumn, upperVectorOffset);
  nextUpper = getAddress(nextLower, upperVectorOffset);
  upperUpdateWeights = getAddress(lowerUpdateWeights, upperVectorOffset);
  batch = getAddress(lowerUpdateWeights, 5 * shortLength);
  batchProducts = getAddress(batch, MAX_CANDIDATES * stride);
}

function isSymmetric(): bool {
  for (let i = 1; i < n; i++)
    for (let j = 0; j < i; j++) if (getF64(matrix, i * n + j) !== getF64(matrix, j * n + i)) return false;
  return true;
}

/** Copies row i of A or G, and zeroes the padding of `out`, since the source rows are unpadded. */
function copyRow(out: usize, source: usize, i: i32): void {
  copyVector(out, getAddress(source, i * n), n);
  if (n & 1) setF64(out, n, 0);
}

function factorizeMatrix(): i32 {
  const paddedSize = (n + 3) & ~3;
  let columnStart = <i32>getF64(block, FACTORIZED_COLUMNS);
  for (let i = 0; i < paddedSize && columnStart === 0; i++) {
    const rowPtr = getAddress(lowerFactor, i * stride);
    clearVector(getAddress(rowPtr, paddedSize - 4), 4);
    if (i < n) copyRow(rowPtr, matrix, i);
    else {
      clearVector(rowPtr, paddedSize);
      setF64(rowPtr, i, 1);
    }
    if (!(getF64(rowPtr, i) > 0)) return NOT_DEFINITE;
    setF64(rowSwaps, i, 1 / Math.sqrt(getF64(rowPtr, i)));
    if (i < n) setF64(scales, i, getF64(rowSwaps, i));
  }
  for (; columnStart < paddedSize; columnStart += 64) {
    if (flopBudget < 0) return PAUSED;
    // A failed factorisation overwrites the factor, so the next call must restart from column 0.
    setF64(block, FACTORIZED_COLUMNS, 0);
    if (
      !factorizeColumns(
        lowerFactor,
        upperFactor,
        rowSwaps,
        stride,
        columnStart,
        <i32>Math.min(<f64>(columnStart + 64), <f64>paddedSize),
        paddedSize,
      )
    )
      return NOT_DEFINITE;
    setF64(block, FACTORIZED_COLUMNS, <f64>(columnStart + 64));
    flopBudget -= 64 * <f64>columnStart * <f64>(paddedSize - columnStart);
  }
  return SOLVED;
}

/** z ← L⁻¹z, including the row swaps of an LU factorisation. */
function solveLowerFactor(z: usize): void {
  for (let i = 0; i < n && lowerFactor !== upperFactor; i++) {
    const swapIndex = <i32>getF64(rowSwaps, i);
    const entry = getF64(z, i);
    setF64(z, i, getF64(z, swapIndex));
    setF64(z, swapIndex, entry);
  }
  solveLower(lowerFactor, stride, n, z);
}

/**
 * out[r] ← ⟨stored normal of active constraint r, z⟩. `slots[r]` is its row in `normals`, which removals do not move.
 */
function multiplyActiveNormals(normals: usize, z: usize, out: usize): void {
  multiplyRows(normals, usedSlots, n, stride, z, slotValues);
  for (let r = 0; r < activeCount; r++) setF64(out, r, getF64(slotValues, <i32>getF64(slots, r)));
}

/** Solves for the active multipliers, given `forwardSolvedQ` = L⁻¹q. `out` holds the active bounds on entry. */
function solveMultipliers(forwardSolvedQ: usize, out: usize): void {
  multiplyActiveNormals(leftNormals, forwardSolvedQ, borderColumn);
  for (let r = 0; r < activeCount; r++) setF64(out, r, -getF64(out, r) - getF64(borderColumn, r));
  solveLower(schurLower, stride, activeCount, out);
  for (let r = 0; r < activeCount; r++) setF64(out, r, getF64(out, r) / getF64(pivots, r));
  solveUpper(schurUpper, stride, activeCount, out);
}

/** leftNormal ← −x, the primal solution for `forwardSolvedQ` = L⁻¹q and `multipliers`. */
function solvePrimal(forwardSolvedQ: usize, multipliers: usize): void {
  for (let r = 0; r < usedSlots; r++)
    setF64(slotValues, <i32>getF64(slots, r), r < activeCount ? getF64(multipliers, r) : 0);
  copyVector(leftNormal, forwardSolvedQ, n);
  addScaledRows(rightNormals, usedSlots, n, stride, slotValues, leftNormal);
  solveUpper(upperFactor, stride, n, leftNormal);
}

function copyNormal(out: usize, i: i32): void {
  if (i >= n) copyRow(out, constraintMatrix, i - n);
  else {
    clearVector(out, n);
    setF64(out, i, 1);
  }
}

/** Returns the constraint index i of candidate k. A candidate on the lower bound is encoded as −1 − i. */
function getCandidateConstraint(k: i32): i32 {
  const encodedIndex = <i32>getF64(candidates, k);
  return encodedIndex < 0 ? -1 - encodedIndex : encodedIndex;
}

function prepareBatch(count: i32): void {
  batchSize = n >= MIN_BATCHED_DIMENSION && lowerFactor === upperFactor && count > 1 ? count : 0;
  if (batchSize === 0) return;
  clearVector(batch, count * stride);
  clearVector(batchProducts, count * stride);
  for (let k = 0; k < count; k++) copyNormal(getAddress(batch, k * stride), getCandidateConstraint(k));
  solveBatch(batch, count, lowerFactor, stride, (n + 3) & ~3, leftNormals, usedSlots, batchProducts);
}

function loadCandidate(k: i32): void {
  if (batchSize === 0) {
    loadConstraint(getCandidateConstraint(k));
    return;
  }
  enteringCandidate = k;
  copyVector(leftNormal, getAddress(batch, k * stride), n);
  for (let r = 0; r < activeCount; r++)
    setF64(borderRow, r, -getF64(batchProducts, k * stride + <i32>getF64(slots, r)));
  schurDiagonal = dot(leftNormal, leftNormal, n);
  flopBudget -= <f64>n * <f64>n;
}

/**
 * Computes U⁻¹a and L⁻¹a for the normal a of constraint i, and the row, column and diagonal entry that it adds to K.
 */
function loadConstraint(i: i32): void {
  copyNormal(leftNormal, i);
  if (rightNormal !== leftNormal) {
    copyVector(rightNormal, leftNormal, n);
    solveLowerFactor(rightNormal);
  }
  solveLower(upperFactor, stride, n, leftNormal);
  multiplyActiveNormals(rightNormals, leftNormal, borderRow);
  if (rightNormal !== leftNormal) multiplyActiveNormals(leftNormals, rightNormal, borderColumn);
  schurDiagonal = dot(leftNormal, rightNormal, n);
  flopBudget -= 2 * <f64>n * <f64>n;
}

/**
 * Returns the entering constraint's pivot, which is the rate at which its value decreases with its multiplier. Returns
 * 0 if the constraint is linearly dependent, and −1 if A is not monotone.
 */
function computeBorderPivot(): f64 {
  copyVector(nextLower, borderRow, activeCount);
  if (nextUpper !== nextLower) {
    copyVector(nextUpper, borderColumn, activeCount);
    solveLower(schurUpper, stride, activeCount, nextLower);
  }
  solveLower(schurLower, stride, activeCount, nextUpper);
  let pivot = schurDiagonal;
  for (let r = 0; r < activeCount; r++) {
    const inverse = 1 / getF64(pivots, r);
    const entry = getF64(nextLower, r);
    const upperEntry = getF64(nextUpper, r) * inverse;
    setF64(nextUpper, r, upperEntry);
    setF64(nextLower, r, entry * inverse);
    pivot -= entry * upperEntry;
  }
  nextPivot = pivot;
  if (!(schurDiagonal >= 0)) return -1;
  return activeCount === n
    ? 0
    : pivot > DEPENDENCE_TOLERANCE * schurDiagonal
      ? pivot
      : pivot >= -1e-6 * schurDiagonal
        ? 0
        : -1;
}

/** Returns the lower limit of constraint i's multiplier. `side` is 1 for the upper bound and −1 for the lower bound. */
function getMultiplierLower(i: i32, side: f64): f64 {
  return side < 0 || getF64(lowerBound, i) === getF64(upperBound, i) ? -getF64(lowerPenalty, i) : 0;
}

function getMultiplierUpper(i: i32, side: f64): f64 {
  return side > 0 || getF64(lowerBound, i) === getF64(upperBound, i) ? getF64(upperPenalty, i) : 0;
}

function getBound(i: i32, side: f64): f64 {
  return getF64(side > 0 ? upperBound : lowerBound, i);
}

/** Appends the entering constraint to the active set and the factors of K. Call `computeBorderPivot` first. */
function appendConstraint(i: i32, side: f64, multiplier: f64): void {
  const start = <i32>getF64(slots, activeCount) * stride;
  if (usedSlots === activeCount) usedSlots++;
  copyVector(getAddress(leftNormals, start), leftNormal, n);
  for (let k = enteringCandidate + 1; k < batchSize; k++)
    setF64(
      batchProducts,
      k * stride + <i32>getF64(slots, activeCount),
      -dot(getAddress(batch, k * stride), leftNormal, n),
    );
  copyVector(getAddress(schurLower, activeCount * stride), nextLower, activeCount);
  setF64(schurLower, activeCount * (stride + 1), 1);
  if (rightNormals !== leftNormals) {
    copyVector(getAddress(rightNormals, start), rightNormal, n);
    copyVector(getAddress(schurUpper, activeCount * stride), nextUpper, activeCount);
    setF64(schurUpper, activeCount * (stride + 1), 1);
  }
  setF64(pivots, activeCount, nextPivot);
  setF64(activeIndices, activeCount, <f64>i);
  setF64(y, activeCount, multiplier);
  setF64(multiplierLower, activeCount, getMultiplierLower(i, side));
  setF64(multiplierUpper, activeCount, getMultiplierUpper(i, side));
  setF64(activeSide, i, side);
  activeCount++;
}

/**
 * Fixes the multiplier of inactive constraint i, and updates `transformedQ` with `transformedNormal` = L⁻¹a. The
 * multiplier is non-zero for a violated soft constraint, where it equals the signed penalty weight.
 */
function setInactiveMultiplier(i: i32, transformedNormal: usize, multiplier: f64): void {
  if (multiplier !== getF64(inactiveMultipliers, i))
    axpby(transformedQ, 1, transformedQ, multiplier - getF64(inactiveMultipliers, i), transformedNormal, n);
  setF64(inactiveMultipliers, i, multiplier);
}

function removeListEntry(list: usize, position: i32): void {
  for (let r = position; r < activeCount; r++) setF64(list, r, getF64(list, r + 1));
}

/**
 * Removes the active constraint at `position`, by a rank-one update of the later rows of K's factors (Bennett, 1965).
 */
function removeConstraint(position: i32, inactiveMultiplier: f64): void {
  const slot = getF64(slots, position);
  const i = <i32>getF64(activeIndices, position);
  setF64(activeSide, i, 0);
  setInactiveMultiplier(i, getAddress(rightNormals, <i32>slot * stride), inactiveMultiplier);
  let weight = getF64(pivots, position);
  for (let r = position + 1; r < activeCount; r++) {
    shiftAndUpdateRow(schurLower, stride, position, r, nextLower, lowerUpdateWeights);
    if (schurUpper !== schurLower) shiftAndUpdateRow(schurUpper, stride, position, r, nextUpper, upperUpdateWeights);
    const pivot = getF64(pivots, r) + weight * getF64(nextLower, r) * getF64(nextUpper, r);
    const pivotRatio = weight / pivot;
    setF64(lowerUpdateWeights, r, pivotRatio * getF64(nextUpper, r));
    setF64(upperUpdateWeights, r, pivotRatio * getF64(nextLower, r));
    weight = pivotRatio * getF64(pivots, r);
    setF64(pivots, r - 1, pivot);
  }
  activeCount--;
  removeListEntry(activeIndices, position);
  removeListEntry(slots, position);
  removeListEntry(y, position);
  removeListEntry(multiplierLower, position);
  removeListEntry(multiplierUpper, position);
  removeListEntry(borderColumn, position);
  if (borderRow !== borderColumn) removeListEntry(borderRow, position);
  setF64(slots, activeCount, slot);
  changeCount++;
  flopBudget -= <f64>activeCount * <f64>activeCount;
}

/** After a change of A or G: computes the row scales, and adds the linearly independent constraints in `activeSide`. */
function restoreActiveSet(): i32 {
  let i = <i32>getF64(block, RESTORED_COUNT);
  if (i === 0) {
    activeCount = usedSlots = 0;
    for (let r = 0; r < n; r++) setF64(slots, r, <f64>r);
    clearVector(leftNormal, stride);
    for (let j = 0; j < n; j++) setF64(leftNormal, j, getF64(scales, j));
    multiplyWithAbsSums(constraintMatrix, m, n, leftNormal, g, constraintProducts);
    for (let k = 0; k < m; k++)
      setF64(scales, n + k, getF64(constraintProducts, k) > 0 ? 1 / getF64(constraintProducts, k) : 1);
  }
  while (i < n + m && flopBudget >= 0) {
    let count = 0;
    for (; i < n + m && count < MAX_CANDIDATES; i++)
      if (getF64(activeSide, i) !== 0) setF64(candidates, count++, <f64>i);
    prepareBatch(count);
    for (let k = 0; k < count; k++) {
      loadCandidate(k);
      if (computeBorderPivot() > 0)
        appendConstraint(getCandidateConstraint(k), getF64(activeSide, getCandidateConstraint(k)), 0);
      else setF64(activeSide, getCandidateConstraint(k), 0);
    }
  }
  setF64(block, RESTORED_COUNT, <f64>i);
  return i < n + m ? PAUSED : SOLVED;
}

/** After a change of q or the bounds: removes the active constraints whose multipliers are out of range. */
function restoreDualFeasibility(): void {
  clearVector(transformedQ, n);
  for (let j = 0; j < n; j++) setF64(transformedQ, j, getF64(q, j));
  for (let i = n; i < n + m; i++) {
    const side = getF64(inactiveMultipliers, i);
    if (side === 0) continue;
    const inactiveMultiplier = side > 0 ? getF64(upperPenalty, i) : -getF64(lowerPenalty, i);
    setF64(
      inactiveMultipliers,
      i,
      Math.abs(inactiveMultiplier) < Infinity && Math.abs(getBound(i, side)) < Infinity && getF64(activeSide, i) === 0
        ? inactiveMultiplier
        : 0,
    );
    axpby(transformedQ, 1, transformedQ, getF64(inactiveMultipliers, i), getAddress(constraintMatrix, (i - n) * n), n);
  }
  solveLowerFactor(transformedQ);
  for (let r = activeCount - 1; r >= 0; r--) {
    const i = <i32>getF64(activeIndices, r);
    setF64(multiplierLower, r, getMultiplierLower(i, getF64(activeSide, i)));
    setF64(multiplierUpper, r, getMultiplierUpper(i, getF64(activeSide, i)));
    if (!(Math.abs(getBound(i, getF64(activeSide, i))) < Infinity)) removeConstraint(r, 0);
  }
  for (let previousCount = -1; previousCount !== activeCount;) {
    previousCount = activeCount;
    for (let r = 0; r < activeCount; r++)
      setF64(y, r, getBound(<i32>getF64(activeIndices, r), getF64(activeSide, <i32>getF64(activeIndices, r))));
    solveMultipliers(transformedQ, y);
    for (let r = activeCount - 1; r >= 0; r--) {
      if (getF64(y, r) < getF64(multiplierLower, r)) removeConstraint(r, getF64(multiplierLower, r));
      else if (getF64(y, r) > getF64(multiplierUpper, r)) removeConstraint(r, getF64(multiplierUpper, r));
    }
  }
  setF64(block, IS_RESUMED, 1);
  setF64(block, PARTIAL_PRICINGS_LEFT, 0);
}

/**
 * Computes x, fills `candidates` with the most violated constraints, and returns their count. The limit on that count
 * grows with the cost of pricing (m/n) and with the size of the factors (n). If `isPartial`, only the rows of G that
 * `magnitudes` marks as violated are evaluated.
 */
function priceConstraints(isPartial: bool): i32 {
  solvePrimal(transformedQ, y);
  if (!isPartial) multiplyRows(constraintMatrix, m, n, n, leftNormal, constraintProducts);
  else
    for (let k = 0; k < m; k++)
      if (getF64(magnitudes, n + k) > 0)
        setF64(constraintProducts, k, dot(getAddress(constraintMatrix, k * n), leftNormal, n));
  flopBudget -= <f64>(n + m) * <f64>n;
  let sumOfSquares: f64 = 0;
  for (let j = 0; j < n; j++) {
    const scaled = getF64(leftNormal, j) / getF64(scales, j);
    setF64(x, j, 0 - getF64(leftNormal, j));
    sumOfSquares += scaled * scaled;
  }
  const baseCount = Math.min(<f64>n / 5, Math.max(4, <f64>n / 80));
  const candidateLimit = <i32>Math.min(<f64>MAX_CANDIDATES, Math.ceil(baseCount * Math.sqrt(1 + <f64>m / <f64>n)));
  let threshold = FEASIBILITY_TOLERANCE * Math.sqrt(sumOfSquares);
  let count = 0;
  for (let i = 0; i < n + m; i++) {
    const value = i < n ? getF64(x, i) : -getF64(constraintProducts, i - n);
    const upperViolation = value - getF64(upperBound, i);
    const lowerViolation = getF64(lowerBound, i) - value;
    const inactiveMultiplier = getF64(inactiveMultipliers, i);
    const violation =
      inactiveMultiplier > 0
        ? -upperViolation
        : inactiveMultiplier < 0
          ? -lowerViolation
          : Math.max(upperViolation, lowerViolation);
    setF64(magnitudes, i, 0);
    if (!(violation > 0) || getF64(activeSide, i) !== 0) continue;
    setF64(magnitudes, i, violation);
    const scaledViolation = i < n ? violation / getF64(scales, i) : violation * getF64(scales, i);
    if (!(scaledViolation > threshold)) continue;
    let position = count < candidateLimit ? count++ : candidateLimit - 1;
    for (; position > 0 && getF64(violations, position - 1) < scaledViolation; position--) {
      setF64(violations, position, getF64(violations, position - 1));
      setF64(candidates, position, getF64(candidates, position - 1));
    }
    setF64(violations, position, scaledViolation);
    setF64(
      candidates,
      position,
      (inactiveMultiplier !== 0 ? inactiveMultiplier > 0 : upperViolation > lowerViolation) ? <f64>i : <f64>(-1 - i),
    );
    if (count === candidateLimit) threshold = getF64(violations, candidateLimit - 1);
  }
  return count;
}

/**
 * Adds constraint i if its scaled violation still exceeds `threshold`. On INFEASIBLE, v holds the infeasibility
 * certificate.
 */
function enterConstraint(i: i32, side: f64, threshold: f64): i32 {
  let multiplier = getF64(inactiveMultipliers, i);
  const sign = multiplier === 0 ? side : -side;
  let violation = -sign * (dot(leftNormal, transformedQ, n) + dot(borderRow, y, activeCount) + getBound(i, side));
  if (!((i < n ? violation / getF64(scales, i) : violation * getF64(scales, i)) > threshold)) return SOLVED;
  const multiplierLimit = sign > 0 ? getMultiplierUpper(i, side) : getMultiplierLower(i, side);
  setInactiveMultiplier(i, rightNormal, 0);
  changeCount++;
  while (true) {
    const pivot = computeBorderPivot();
    if (pivot < 0) return FAILED;
    copyVector(direction, nextUpper, activeCount);
    solveUpper(schurUpper, stride, activeCount, direction);
    const distanceToLimit = sign * (multiplierLimit - multiplier);
    let stepLength = pivot > 0 ? Math.min(distanceToLimit, violation / pivot) : distanceToLimit;
    let blockingIndex = -1;
    for (let r = 0; r < activeCount; r++) {
      const decreaseRate = sign * getF64(direction, r);
      const slack =
        decreaseRate > 0 ? getF64(y, r) - getF64(multiplierLower, r) : getF64(multiplierUpper, r) - getF64(y, r);
      if (!(slack < stepLength * Math.abs(decreaseRate))) continue;
      stepLength = Math.max(0, slack / Math.abs(decreaseRate));
      blockingIndex = r;
    }
    if (!(stepLength < Infinity)) {
      clearVector(v, n + m);
      for (let r = 0; r < activeCount; r++) setF64(v, <i32>getF64(activeIndices, r), -sign * getF64(direction, r));
      setF64(v, i, sign);
      return INFEASIBLE;
    }
    axpby(y, 1, y, -sign * stepLength, direction, activeCount);
    multiplier += sign * stepLength;
    violation -= stepLength * pivot;
    if (blockingIndex >= 0)
      removeConstraint(
        blockingIndex,
        getF64(sign * getF64(direction, blockingIndex) > 0 ? multiplierLower : multiplierUpper, blockingIndex),
      );
    else {
      if (stepLength === distanceToLimit) setInactiveMultiplier(i, rightNormal, multiplierLimit);
      else appendConstraint(i, side, multiplier);
      return SOLVED;
    }
  }
}

function runIterations(): i32 {
  while (true) {
    if (changeCount > MAX_CHANGES_PER_CONSTRAINT * (n + m) + 20) return FAILED;
    if (flopBudget < 0) return PAUSED;
    const previousChangeCount = changeCount;
    const partialPricingsLeft = getF64(block, PARTIAL_PRICINGS_LEFT);
    const count = priceConstraints(partialPricingsLeft > 0);
    prepareBatch(count);
    for (let k = 0; k < count && (k === 0 || flopBudget >= -MAX_BUDGET_OVERRUN); k++) {
      loadCandidate(k);
      const status = enterConstraint(
        getCandidateConstraint(k),
        getF64(candidates, k) < 0 ? -1 : 1,
        k > 0 ? STALE_VIOLATION_RATIO * getF64(violations, k) : 0,
      );
      if (status !== SOLVED) return status;
    }
    if (changeCount === previousChangeCount && partialPricingsLeft === 0) return SOLVED;
    if (m * n >= MIN_PARTIAL_PRICING_ENTRIES)
      setF64(
        block,
        PARTIAL_PRICINGS_LEFT,
        changeCount === previousChangeCount
          ? 0
          : partialPricingsLeft > 0
            ? partialPricingsLeft - 1
            : MAX_PARTIAL_PRICINGS,
      );
  }
}

/**
 * For z = (x, y): matrixOut ← A·x and constraintOut ← (Gᵀy, G·x). The same products in absolute values go to
 * `absMatrixProduct` and `absConstraintProduct`.
 */
function multiplyKktBlocks(z: usize, matrixOut: usize, constraintOut: usize): void {
  for (let j = 0; j < n; j++) setF64(leftNormal, j, getF64(z, j));
  clearVector(constraintOut, n);
  clearVector(absConstraintProduct, n);
  for (let k = 0; k < m; k++)
    if (getF64(z, n + k) !== 0)
      axpyWithAbsSums(getAddress(constraintMatrix, k * n), n, getF64(z, n + k), constraintOut, absConstraintProduct);
  multiplyWithAbsSums(matrix, n, n, leftNormal, matrixOut, absMatrixProduct);
  multiplyWithAbsSums(
    constraintMatrix,
    m,
    n,
    leftNormal,
    getAddress(constraintOut, n),
    getAddress(absConstraintProduct, n),
  );
}

/**
 * Writes the inputs of the termination check, with each row of G measured against its active or nearer bound. Returns
 * the largest componentwise relative residual.
 */
function computeResidual(): f64 {
  for (let j = 0; j < n; j++) {
    const lower = getF64(lowerBound, j);
    const upper = getF64(upperBound, j);
    const side = getF64(activeSide, j);
    if (side < 0 || (side === 0 && getF64(x, j) < lower)) setF64(x, j, lower);
    else if (side > 0 || getF64(x, j) > upper) setF64(x, j, upper);
    setF64(originDistances, j, lower > 0 ? lower : upper < 0 ? -upper : 0);
  }
  for (let i = n; i < n + m; i++) setF64(x, i, getF64(inactiveMultipliers, i));
  for (let r = 0; r < activeCount; r++)
    if (<i32>getF64(activeIndices, r) >= n)
      setF64(
        x,
        <i32>getF64(activeIndices, r),
        Math.min(Math.max(getF64(y, r), getF64(multiplierLower, r)), getF64(multiplierUpper, r)),
      );
  multiplyKktBlocks(x, scratch, g);
  let maxResidual: f64 = 0;
  for (let i = 0; i < n + m; i++) {
    const entry = getF64(x, i);
    let gradient = getF64(g, i);
    let residualScale = getF64(absConstraintProduct, i);
    let lower = getF64(lowerBound, i);
    let upper = getF64(upperBound, i);
    let constant: f64 = 0;
    if (i < n) {
      constant = getF64(q, i);
      gradient = constant + (getF64(scratch, i) + gradient);
      residualScale += getF64(absMatrixProduct, i);
    } else {
      const isUpper = entry !== 0 ? entry > 0 : upper - gradient < gradient - lower;
      const isEquality = lower === upper;
      constant = isUpper ? upper : lower;
      lower = upper = 0;
      if (Math.abs(constant) < Infinity) {
        if (isEquality || !isUpper) lower = -getF64(lowerPenalty, i);
        if (isEquality || isUpper) upper = getF64(upperPenalty, i);
      } else constant = 0;
      gradient = constant - gradient;
    }
    setF64(magnitudes, i, Math.abs(entry));
    setF64(offset, i, constant);
    setF64(pointLowerBound, i, lower);
    setF64(pointUpperBound, i, upper);
    setF64(g, i, gradient);
    if (gradient > 0 ? entry <= lower : entry >= upper) gradient = 0;
    setF64(v, i, gradient);
    residualScale += Math.abs(constant);
    if (Math.abs(gradient) > maxResidual * residualScale) maxResidual = Math.abs(gradient) / residualScale;
  }
  return maxResidual;
}

/** One step of iterative refinement. Gradient entries at active bounds are omitted, as they only add rounding error. */
function refineSolution(): void {
  for (let j = 0; j < n; j++) setF64(scratch, j, getF64(activeSide, j) !== 0 ? 0 : getF64(g, j));
  solveLowerFactor(scratch);
  for (let r = 0; r < activeCount; r++)
    setF64(direction, r, <i32>getF64(activeIndices, r) >= n ? getF64(g, <i32>getF64(activeIndices, r)) : 0);
  solveMultipliers(scratch, direction);
  solvePrimal(scratch, direction);
  axpby(x, 1, x, -1, leftNormal, n);
  for (let r = 0; r < activeCount; r++)
    if (<i32>getF64(activeIndices, r) >= n) setF64(y, r, getF64(y, r) + getF64(direction, r));
}

/**
 * For the perturbation of q in `magnitudes`: absMatrixProduct ← the change in x, and absConstraintProduct ← the change
 * in each constraint's multiplier.
 */
function computeSensitivity(): void {
  copyRow(scratch, magnitudes, 0);
  solveLowerFactor(scratch);
  clearVector(direction, activeCount);
  solveMultipliers(scratch, direction);
  solvePrimal(scratch, direction);
  clearVector(absConstraintProduct, n + m);
  for (let j = 0; j < n; j++) setF64(absMatrixProduct, j, getF64(activeSide, j) !== 0 ? 0 : 0 - getF64(leftNormal, j));
  for (let r = 0; r < activeCount; r++)
    setF64(absConstraintProduct, <i32>getF64(activeIndices, r), getF64(direction, r));
}

function solveProblem(): i32 {
  let status = factorizeMatrix();
  if (status === SOLVED) status = restoreActiveSet();
  if (status !== SOLVED) return status;
  if (getF64(block, IS_RESUMED) === 0) restoreDualFeasibility();
  status = runIterations();
  if (status !== SOLVED) return status;
  let maxResidual = computeResidual();
  for (
    let k = 0, previousResidual: f64 = Infinity;
    k < MAX_REFINEMENTS && maxResidual > REFINEMENT_TOLERANCE && (k === 0 || maxResidual < previousResidual / 4);
    k++
  ) {
    previousResidual = maxResidual;
    refineSolution();
    maxResidual = computeResidual();
  }
  return SOLVED;
}

export function runActiveSet(blockPtr: usize, task: i32, maxFlops: f64): i32 {
  block = blockPtr;
  flopBudget = maxFlops;
  batchSize = 0;
  n = <i32>getF64(block, N);
  m = <i32>getF64(block, M);
  stride = <i32>getF64(block, STRIDE);
  activeCount = <i32>getF64(block, ACTIVE_COUNT);
  usedSlots = <i32>getF64(block, USED_SLOTS);
  changeCount = <i32>getF64(block, CHANGE_COUNT);
  matrix = getAddress(block, <i32>getF64(block, MATRIX_OFFSET));
  if (getF64(block, FACTORIZED_COLUMNS) === 0) setF64(block, IS_SYMMETRIC, isSymmetric() ? 1 : 0);
  assignPointers(getF64(block, IS_SYMMETRIC) !== 0);
  let status = SOLVED;
  if (task === COMPUTE_ABS_PRODUCTS) multiplyKktBlocks(magnitudes, direction, constraintProducts);
  else if (task === SOLVE_UNCONSTRAINED) {
    for (let j = 0; j < n; j++) setF64(scratch, j, -getF64(q, j));
    solveLowerFactor(scratch);
    solveUpper(upperFactor, stride, n, scratch);
  } else if (task === COMPUTE_SENSITIVITY) computeSensitivity();
  else status = solveProblem();
  setF64(block, ACTIVE_COUNT, <f64>activeCount);
  setF64(block, USED_SLOTS, <f64>usedSlots);
  setF64(block, CHANGE_COUNT, <f64>changeCount);
  return status;
}
