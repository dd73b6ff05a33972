// The left-looking supernodal factorisation A = L·D·Uᵀ. `Supernodes` in src/runtime/kernels.ts documents the arrays,
// and src/runtime/js/supernodal.ts is the scalar equivalent.
import { addF64, getAddress, getF64, getI32, multiplyAdd, setF64, sumLanes } from "./memory";

// Indices into the table of array pointers.
const COLUMN_STARTS = 0;
const ROW_STARTS = 1;
const ROWS = 2;
const OFFSETS = 3;
const COLUMN_SUPERNODES = 4;
const HEADS = 5;
const LINKS = 6;
const CURSORS = 7;
const POSITIONS = 8;
const LOWER = 9;
const UPPER = 10;
const PIVOTS = 11;
const PIVOT_MAGNITUDES = 12;
const SCRATCH = 13;

function getArray(table: usize, arrayId: i32): usize {
  return load<usize>(table + ((<usize>arrayId) << 2));
}

function readIndex(table: usize, arrayId: i32, k: i32): i32 {
  return getI32(getArray(table, arrayId), k);
}

function writeIndex(table: usize, arrayId: i32, k: i32, value: i32): void {
  store<i32>(getArray(table, arrayId) + ((<usize>k) << 2), value);
}

function getPanelStride(width: i32): i32 {
  return (width + 1) & ~1;
}

/** Adds supernode s to the update list of the supernode that contains column rows[cursor]. */
function enqueueSupernode(table: usize, s: i32, cursor: i32): void {
  writeIndex(table, CURSORS, s, cursor);
  if (cursor === readIndex(table, ROW_STARTS, s + 1)) return;
  const targetSupernode = readIndex(table, COLUMN_SUPERNODES, readIndex(table, ROWS, cursor));
  writeIndex(table, LINKS, s, readIndex(table, HEADS, targetSupernode));
  writeIndex(table, HEADS, targetSupernode, s);
}

function subtractFourEntries(ptr: usize, first: v128, second: v128): void {
  v128.store(ptr, f64x2.sub(v128.load(ptr), first));
  v128.store(ptr + 16, f64x2.sub(v128.load(ptr + 16), second));
}

/**
 * Subtracts targetFactor·D·otherFactorᵀ, over the first `depth` columns of supernode s, from the panel of t in
 * `targetFactor`. The rows of s in [from, to) are columns of t. Four adjacent columns are updated at once, with zeros
 * for those that are not rows of s.
 */
function applyUpdate(
  table: usize,
  targetFactor: usize,
  otherFactor: usize,
  s: i32,
  t: i32,
  from: i32,
  to: i32,
  depth: i32,
): void {
  const first = readIndex(table, COLUMN_STARTS, s);
  const strideBytes = getAddress(0, getPanelStride(readIndex(table, COLUMN_STARTS, s + 1) - first));
  const panelOffset =
    getAddress(0, readIndex(table, OFFSETS, s)) - strideBytes * <usize>readIndex(table, ROW_STARTS, s);
  const end = readIndex(table, ROW_STARTS, s + 1);
  const rows = getArray(table, ROWS);
  const positions = getArray(table, POSITIONS);
  const pivots = getAddress(getArray(table, PIVOTS), first);
  const scaled = getArray(table, SCRATCH);
  const targetFirst = readIndex(table, COLUMN_STARTS, t);
  const targetStride = getPanelStride(readIndex(table, COLUMN_STARTS, t + 1) - targetFirst);
  for (; from < to && depth * (to - from) < 7; from++) {
    const target = getAddress(targetFactor, readIndex(table, OFFSETS, t) + getI32(rows, from) - targetFirst);
    for (let k = 0; k < depth; k++) {
      let rowOffset = getAddress(panelOffset + strideBytes * <usize>from, k);
      const entry = -getF64(otherFactor + rowOffset, 0) * getF64(pivots, k);
      if (entry === 0) continue;
      if (targetFactor <= otherFactor)
        addF64(getArray(table, PIVOT_MAGNITUDES), getI32(rows, from), abs(entry * getF64(targetFactor + rowOffset, 0)));
      for (let i = from; i < end; i++, rowOffset += strideBytes)
        addF64(target, getI32(positions, getI32(rows, i)) * targetStride, entry * getF64(targetFactor + rowOffset, 0));
    }
  }
  while (from < to) {
    const groupStart = (getI32(rows, from) - targetFirst) & ~1;
    const target = getAddress(targetFactor, readIndex(table, OFFSETS, t) + groupStart);
    let i = from;
    for (; from < to && getI32(rows, from) - targetFirst < groupStart + 4; from++) {
      const rowOffset = panelOffset + strideBytes * <usize>from;
      let magnitude: f64 = 0;
      for (let k = 0; k < depth; k++) {
        const entry = getF64(otherFactor + rowOffset, k) * getF64(pivots, k);
        setF64(scaled, 4 * k + getI32(rows, from) - targetFirst - groupStart, entry);
        magnitude += abs(entry * getF64(targetFactor + rowOffset, k));
      }
      if (targetFactor <= otherFactor) addF64(getArray(table, PIVOT_MAGNITUDES), getI32(rows, from), magnitude);
    }
    for (; i < end; i += 4) {
      let rowOffset = targetFactor + panelOffset + strideBytes * <usize>i;
      let a0 = f64x2.splat(0);
      let a1 = a0;
      let b0 = a0;
      let b1 = a0;
      let c0 = a0;
      let c1 = a0;
      let d0 = a0;
      let d1 = a0;
      // Rows beyond `end` are read, but their sums are discarded.
      for (let k = scaled; k < getAddress(scaled, 4 * depth); k += 32, rowOffset += 8) {
        const left = v128.load(k);
        const right = v128.load(k + 16);
        let entry = v128.load64_splat(rowOffset);
        a0 = multiplyAdd(a0, entry, left);
        a1 = multiplyAdd(a1, entry, right);
        entry = v128.load64_splat(rowOffset + strideBytes);
        b0 = multiplyAdd(b0, entry, left);
        b1 = multiplyAdd(b1, entry, right);
        if (i + 2 >= end) continue;
        entry = v128.load64_splat(rowOffset + 2 * strideBytes);
        c0 = multiplyAdd(c0, entry, left);
        c1 = multiplyAdd(c1, entry, right);
        entry = v128.load64_splat(rowOffset + 3 * strideBytes);
        d0 = multiplyAdd(d0, entry, left);
        d1 = multiplyAdd(d1, entry, right);
      }
      subtractFourEntries(getAddress(target, getI32(positions, getI32(rows, i)) * targetStride), a0, a1);
      if (i + 1 < end)
        subtractFourEntries(getAddress(target, getI32(positions, getI32(rows, i + 1)) * targetStride), b0, b1);
      if (i + 2 < end)
        subtractFourEntries(getAddress(target, getI32(positions, getI32(rows, i + 2)) * targetStride), c0, c1);
      if (i + 3 < end)
        subtractFourEntries(getAddress(target, getI32(positions, getI32(rows, i + 3)) * targetStride), d0, d1);
    }
    for (let k = scaled; k < getAddress(scaled, 4 * depth); k += 32) {
      v128.store(k, f64x2.splat(0));
      v128.store(k + 16, f64x2.splat(0));
    }
  }
}

function updateBothFactors(table: usize, s: i32, t: i32, from: i32, to: i32, depth: i32): void {
  const lower = getArray(table, LOWER);
  const upper = getArray(table, UPPER);
  applyUpdate(table, lower, upper, s, t, from, to, depth);
  if (upper !== lower) applyUpdate(table, upper, lower, s, t, from, to, depth);
}

/**
 * Factorises the panel of supernode t in groups of four columns. All updates from earlier supernodes must be applied.
 */
function factorizePanel(table: usize, t: i32, pivotTolerance: f64): void {
  const first = readIndex(table, COLUMN_STARTS, t);
  const width = readIndex(table, COLUMN_STARTS, t + 1) - first;
  const strideBytes = getAddress(0, getPanelStride(width));
  const start = readIndex(table, ROW_STARTS, t);
  const end = getAddress(0, readIndex(table, OFFSETS, t + 1));
  const lower = getArray(table, LOWER);
  const upper = getArray(table, UPPER);
  const pivots = getAddress(getArray(table, PIVOTS), first);
  for (let j = 0, row = getAddress(0, readIndex(table, OFFSETS, t)); j < width; j++, row += strideBytes) {
    const indexInGroup = j & 3;
    const rowOffset = getAddress(row, j - indexInGroup);
    if (indexInGroup === 0 && j > 0) updateBothFactors(table, t, t, start + j, start + min(j + 4, width), j);
    let pivot = getF64(pivots, j) + getF64(lower + rowOffset, indexInGroup);
    let magnitude = abs(getF64(pivots, j)) + getF64(getArray(table, PIVOT_MAGNITUDES), first + j);
    for (let k = 0; k < indexInGroup; k++) {
      const term = getF64(lower + rowOffset, k) * getF64(upper + rowOffset, k) * getF64(pivots, j - indexInGroup + k);
      pivot -= term;
      magnitude += abs(term);
    }
    if (abs(pivot) < pivotTolerance * magnitude) pivot = copysign(pivotTolerance * magnitude, getF64(pivots, j));
    setF64(pivots, j, pivot);
    const inverse = 1 / pivot;
    for (let targetFactor = lower, otherFactor = upper; ; targetFactor = upper, otherFactor = lower) {
      const a = indexInGroup > 0 ? getF64(otherFactor + rowOffset, 0) * getF64(pivots, j - indexInGroup) : 0;
      const b = indexInGroup > 1 ? getF64(otherFactor + rowOffset, 1) * getF64(pivots, j - indexInGroup + 1) : 0;
      const c = indexInGroup > 2 ? getF64(otherFactor + rowOffset, 2) * getF64(pivots, j - 1) : 0;
      setF64(targetFactor + rowOffset, indexInGroup, 0);
      for (let p = targetFactor + rowOffset + strideBytes; p < targetFactor + end; p += strideBytes)
        setF64(
          p,
          indexInGroup,
          (getF64(p, indexInGroup) - a * getF64(p, 0) - b * getF64(p, 1) - c * getF64(p, 2)) * inverse,
        );
      if (targetFactor === upper) break;
    }
  }
  enqueueSupernode(table, t, start + width);
}

export function factorizeSupernodes(
  table: usize,
  from: i32,
  supernodeCount: i32,
  pivotTolerance: f64,
  flopBudget: i32,
): i32 {
  let flopCount = 0;
  for (let t = from; t < supernodeCount; t++) {
    const start = readIndex(table, ROW_STARTS, t);
    const end = readIndex(table, ROW_STARTS, t + 1);
    const last = readIndex(table, COLUMN_STARTS, t + 1);
    for (let k = start; k < end; k++) writeIndex(table, POSITIONS, readIndex(table, ROWS, k), k - start);
    for (let s = readIndex(table, HEADS, t); s >= 0; s = readIndex(table, HEADS, t)) {
      if (flopCount > flopBudget) return t;
      writeIndex(table, HEADS, t, readIndex(table, LINKS, s));
      const cursor = readIndex(table, CURSORS, s);
      const remainingRows = readIndex(table, ROW_STARTS, s + 1) - cursor;
      let overlapCount = 1;
      while (overlapCount < remainingRows && readIndex(table, ROWS, cursor + overlapCount) < last) overlapCount++;
      const width = readIndex(table, COLUMN_STARTS, s + 1) - readIndex(table, COLUMN_STARTS, s);
      updateBothFactors(table, s, t, cursor, cursor + overlapCount, width);
      enqueueSupernode(table, s, cursor + overlapCount);
      flopCount += 100 + remainingRows * overlapCount * (4 + width);
    }
    factorizePanel(table, t, pivotTolerance);
  }
  return supernodeCount;
}

export function solveSupernodes(table: usize, supernodeCount: i32, xPtr: usize): void {
  const rows = getArray(table, ROWS);
  for (let s = 0; s < supernodeCount; s++) {
    const first = readIndex(table, COLUMN_STARTS, s);
    const width = readIndex(table, COLUMN_STARTS, s + 1) - first;
    const strideBytes = getAddress(0, getPanelStride(width));
    const start = readIndex(table, ROW_STARTS, s);
    const end = readIndex(table, ROW_STARTS, s + 1);
    const x = getAddress(xPtr, first);
    let l = getAddress(getArray(table, LOWER), readIndex(table, OFFSETS, s)) + strideBytes;
    for (let k = start + 1; k < end; k++, l += strideBytes) {
      let sum = f64x2.mul(v128.load(l), v128.load(x));
      for (let j: usize = 16; j < getAddress(0, min(k - start, width)); j += 16)
        sum = multiplyAdd(sum, v128.load(l + j), v128.load(x + j));
      addF64(xPtr, getI32(rows, k), -sumLanes(sum));
    }
    for (let j = 0; j < width; j++) setF64(x, j, getF64(x, j) / getF64(getArray(table, PIVOTS), first + j));
  }
  for (let s = supernodeCount - 1; s >= 0; s--) {
    const first = readIndex(table, COLUMN_STARTS, s);
    const width = readIndex(table, COLUMN_STARTS, s + 1) - first;
    const strideBytes = getAddress(0, getPanelStride(width));
    const start = readIndex(table, ROW_STARTS, s);
    const end = readIndex(table, ROW_STARTS, s + 1);
    const x = getAddress(xPtr, first);
    let u = getAddress(getArray(table, UPPER), readIndex(table, OFFSETS, s)) + strideBytes * <usize>(end - start - 1);
    for (let k = end - 1; k > start; k--, u -= strideBytes) {
      const factor = f64x2.splat(-getF64(xPtr, getI32(rows, k)));
      for (let j: usize = 0; j < getAddress(0, min(k - start, width)); j += 16)
        v128.store(x + j, multiplyAdd(v128.load(x + j), factor, v128.load(u + j)));
    }
  }
}
