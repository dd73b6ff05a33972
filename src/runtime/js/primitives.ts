// The JavaScript implementation of assembly/active-set/primitives.ts.

import { COLUMN_ORIENTED, DENSE } from "../kernels";
import {
  factorizeCholeskyBlock,
  factorizeLuBlock,
  solveLowerTransposed,
  solveLowerTriangular,
  solveRows,
  subtractProducts,
} from "./factor";
import { gemv } from "./product";

const EMPTY_BLOCK: Float64Array = new Float64Array(0);
let heap = EMPTY_BLOCK;

/** Sets the array that pointers index into. With no argument, it releases the previous one. */
export function setHeap(block = EMPTY_BLOCK): void {
  heap = block;
}

const getView = (ptr: number): Float64Array => heap.subarray(ptr);

export const getAddress = (ptr: number, i: number): number => ptr + i;

export const getF64 = (ptr: number, i: number): number => heap[ptr + i];

export function setF64(ptr: number, i: number, value: number): void {
  heap[ptr + i] = value;
}

export const clearVector = (ptr: number, n: number): unknown => heap.fill(0, ptr, ptr + n);

export const copyVector = (to: number, source: number, n: number): unknown => heap.copyWithin(to, source, source + n);

export function dot(x: number, y: number, n: number): number {
  let sum = 0;
  for (let i = 0; i < n; i++) sum += heap[x + i] * heap[y + i];
  return sum;
}

export function axpby(out: number, a: number, x: number, b: number, y: number, n: number): void {
  for (let i = 0; i < n; i++) heap[out + i] = a * heap[x + i] + b * heap[y + i];
}

export function multiplyRows(a: number, count: number, length: number, stride: number, x: number, out: number): void {
  for (let i = 0; i < count; i++) heap[out + i] = dot(a + i * stride, x, length);
}

export const addScaledRows = (a: number, count: number, length: number, stride: number, x: number, out: number): void =>
  gemv(
    { form: DENSE, majorCount: count, minorCount: length, stride, values: getView(a) },
    COLUMN_ORIENTED,
    0,
    count,
    getView(x),
    getView(out),
  );

export function multiplyWithAbsSums(
  a: number,
  count: number,
  n: number,
  x: number,
  out: number,
  absSums: number,
): void {
  multiplyRows(a, count, n, n, x, out);
  for (let i = 0; i < count; i++) {
    let sum = 0;
    for (let j = 0; j < n; j++) sum += Math.abs(heap[a + i * n + j] * heap[x + j]);
    heap[absSums + i] = sum;
  }
}

export function axpyWithAbsSums(row: number, n: number, factor: number, out: number, absSums: number): void {
  axpby(out, 1, out, factor, row, n);
  for (let j = 0; j < n; j++) heap[absSums + j] += Math.abs(factor * heap[row + j]);
}

export const solveLower = (l: number, stride: number, n: number, x: number): void =>
  solveLowerTriangular(getView(l), stride, n, getView(x));

export const solveUpper = (l: number, stride: number, n: number, x: number): void =>
  solveLowerTransposed(getView(l), stride, n, getView(x));

/**
 * Moves row i of a unit lower triangular matrix to row i − 1, without column r. Starting from remainder = l[i][r], for
 * each j in (r, i): remainder −= l[i][j]·removedColumn[j], and then l[i][j] += updateWeights[j]·remainder. The final
 * remainder is stored in removedColumn[i].
 */
export function shiftAndUpdateRow(
  l: number,
  stride: number,
  r: number,
  i: number,
  removedColumn: number,
  updateWeights: number,
): void {
  const [source, target] = [l + i * stride, l + (i - 1) * stride];
  heap.copyWithin(target, source, source + r);
  let remainder = heap[source + r];
  for (let j = r + 1; j < i; j++) {
    remainder -= heap[source + j] * heap[removedColumn + j];
    heap[target + j - 1] = heap[source + j] + heap[updateWeights + j] * remainder;
  }
  heap[target + i - 1] = 1;
  heap[removedColumn + i] = remainder;
}

export function solveBatch(
  rows: number,
  count: number,
  l: number,
  stride: number,
  paddedSize: number,
  normals: number,
  normalCount: number,
  out: number,
): void {
  solveRows(getView(rows), getView(l), stride, { columnStart: 0, columnEnd: paddedSize, rowStart: 0, rowEnd: count });
  subtractProducts(
    getView(out),
    getView(rows),
    getView(normals),
    stride,
    { columnStart: 0, columnEnd: normalCount, rowStart: 0, rowEnd: count },
    paddedSize,
  );
}

export function factorizeColumns(
  l: number,
  u: number,
  rowSwaps: number,
  stride: number,
  columnStart: number,
  columnEnd: number,
  paddedSize: number,
): boolean {
  const [lower, upper, tile] = [
    getView(l),
    getView(u),
    { columnStart, columnEnd, rowStart: columnStart, rowEnd: paddedSize },
  ];
  if (l !== u) subtractProducts(lower, lower, upper, stride, tile, columnStart);
  if (
    !(l === u
      ? factorizeCholeskyBlock(lower, stride, columnStart, columnEnd)
      : factorizeLuBlock(lower, upper, getView(rowSwaps), stride, tile))
  )
    return false;
  solveRows(upper, lower, stride, { ...tile, rowStart: columnEnd });
  return true;
}
