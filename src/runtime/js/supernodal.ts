import { getPanelStride, type Supernodes } from "../kernels";

/** Adds supernode s to the update list of the supernode that contains column rows[cursor]. */
function enqueueSupernode(
  { cursors, rowStarts, rows, columnSupernodes, heads, links }: Supernodes,
  s: number,
  cursor: number,
): void {
  cursors[s] = cursor;
  if (cursor === rowStarts[s + 1]) return;
  links[s] = heads[columnSupernodes[rows[cursor]]];
  heads[columnSupernodes[rows[cursor]]] = s;
}

/** Applies the update from the first `depth` columns of supernode s to column rows[j], which is in supernode t. */
function applyUpdate(factors: Supernodes, s: number, t: number, j: number, depth: number): void {
  const { columnStarts, rowStarts, rows, offsets, positions, lower, upper, pivots, pivotMagnitudes, scratch } = factors;
  const stride = getPanelStride(columnStarts[s + 1] - columnStarts[s]);
  const targetStride = getPanelStride(columnStarts[t + 1] - columnStarts[t]);
  const panelOffset = offsets[s] - rowStarts[s] * stride;
  const column = offsets[t] + rows[j] - columnStarts[t];
  for (let targetFactor = lower, otherFactor = upper; ; targetFactor = upper, otherFactor = lower) {
    for (let k = 0; k < depth; k++) {
      scratch[k] = otherFactor[panelOffset + j * stride + k] * pivots[columnStarts[s] + k];
      if (targetFactor === lower)
        pivotMagnitudes[rows[j]] += Math.abs(scratch[k] * targetFactor[panelOffset + j * stride + k]);
    }
    for (let i = j; i < rowStarts[s + 1]; i++) {
      let sum = 0;
      for (let k = 0; k < depth; k++) sum += targetFactor[panelOffset + i * stride + k] * scratch[k];
      targetFactor[column + positions[rows[i]] * targetStride] -= sum;
    }
    if (targetFactor === upper) return;
  }
}

/** Factorises the panel of supernode t. All updates from earlier supernodes must be applied. */
function factorizePanel(factors: Supernodes, t: number, pivotTolerance: number): void {
  const { columnStarts, rowStarts, offsets, lower, upper, pivots, pivotMagnitudes } = factors;
  const width = columnStarts[t + 1] - columnStarts[t];
  const stride = getPanelStride(width);
  for (let j = 0, row = columnStarts[t]; j < width; j++, row++) {
    applyUpdate(factors, t, t, rowStarts[t] + j, j);
    const diagonal = offsets[t] + j * (stride + 1);
    const pivot = pivots[row] + lower[diagonal];
    const minPivot = pivotTolerance * (pivotMagnitudes[row] + Math.abs(pivots[row]));
    pivots[row] = Math.abs(pivot) < minPivot ? (pivots[row] < 0 ? -minPivot : minPivot) : pivot;
    for (let k = diagonal + stride; k < offsets[t + 1]; k += stride) {
      lower[k] /= pivots[row];
      if (upper !== lower) upper[k] /= pivots[row];
    }
  }
  enqueueSupernode(factors, t, rowStarts[t] + width);
}

export function factorizeSupernodes(
  factors: Supernodes,
  from: number,
  pivotTolerance: number,
  flopBudget: number,
): number {
  const { columnStarts, rowStarts, rows, heads, links, cursors, positions } = factors;
  for (let t = from, flopCount = 0; t < heads.length; t++) {
    for (let k = rowStarts[t]; k < rowStarts[t + 1]; k++) positions[rows[k]] = k - rowStarts[t];
    for (let s = heads[t]; s >= 0; s = heads[t]) {
      if (flopCount > flopBudget) return t;
      heads[t] = links[s];
      const width = columnStarts[s + 1] - columnStarts[s];
      let j = cursors[s];
      for (; j < rowStarts[s + 1] && rows[j] < columnStarts[t + 1]; j++) {
        applyUpdate(factors, s, t, j, width);
        flopCount += 100 + (rowStarts[s + 1] - j) * (4 + width);
      }
      enqueueSupernode(factors, s, j);
    }
    factorizePanel(factors, t, pivotTolerance);
  }
  return heads.length;
}

export function solveSupernodes(factors: Supernodes, x: Float64Array): void {
  const { columnStarts, rowStarts, rows, offsets, lower, upper, pivots, heads } = factors;
  for (let s = 0; s < heads.length; s++) {
    const width = columnStarts[s + 1] - columnStarts[s];
    for (let i = 1; i < rowStarts[s + 1] - rowStarts[s]; i++)
      for (let j = 0, offset = offsets[s] + i * getPanelStride(width); j < Math.min(i, width); j++)
        x[rows[rowStarts[s] + i]] -= lower[offset + j] * x[columnStarts[s] + j];
  }
  for (let j = 0; j < pivots.length; j++) x[j] /= pivots[j];
  for (let s = heads.length - 1; s >= 0; s--) {
    const width = columnStarts[s + 1] - columnStarts[s];
    for (let i = rowStarts[s + 1] - rowStarts[s] - 1; i > 0; i--)
      for (let j = 0, offset = offsets[s] + i * getPanelStride(width); j < Math.min(i, width); j++)
        x[columnStarts[s] + j] -= upper[offset + j] * x[rows[rowStarts[s] + i]];
  }
}
