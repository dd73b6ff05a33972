// Encodes .npy and .npz fixtures independently of the project's writers.
import { zipSync } from "fflate";

const SETTERS = {
  f4: "setFloat32",
  f8: "setFloat64",
  i1: "setInt8",
  i2: "setInt16",
  i4: "setInt32",
  i8: "setBigInt64",
  u1: "setUint8",
  u2: "setUint16",
  u4: "setUint32",
  u8: "setBigUint64",
};

/** Prepends a .npy header with dtype `type` and `shape` to the bytes in `body`. */
export function encodeRawNpy(type, shape, body, { fortran = false, version = 1 } = {}) {
  const header = `{'descr': '${type}', 'fortran_order': ${fortran ? "True" : "False"}, 'shape': (${shape.map((size) => `${size},`).join(" ")}), }\n`;
  const headerLength = Buffer.alloc(version === 1 ? 2 : 4);
  headerLength.writeUInt16LE(header.length);
  return Buffer.concat([
    Buffer.from("\x93NUMPY", "latin1"),
    Buffer.of(version, 0),
    headerLength,
    Buffer.from(header),
    body,
  ]);
}

export function encodeNpy(type, shape, values, options = {}) {
  const itemSize = Number(type[2]);
  const view = new DataView(new ArrayBuffer(itemSize * values.length));
  const setter = SETTERS[type.slice(1)];
  values.forEach((value, k) => {
    view[setter](itemSize * k, setter.includes("Big") ? BigInt(value) : value, type[0] !== ">");
  });
  return encodeRawNpy(type, shape, Buffer.from(view.buffer), options);
}

export const encodeNpz = (arrays, level = 6) =>
  zipSync(Object.fromEntries(Object.entries(arrays).map(([name, bytes]) => [`${name}.npy`, bytes])), {
    level,
    mtime: "2020-01-01",
  });

/** Encodes a sparse matrix in the layout of scipy.sparse.save_npz. */
export function encodeSparseNpz(format, shape, arrays) {
  const numericArrays = Object.entries(arrays).map(([name, values]) => [
    name,
    encodeNpy(name === "data" ? "<f8" : "<i4", [values.length], values),
  ]);
  return encodeNpz({
    ...Object.fromEntries(numericArrays),
    format: encodeRawNpy("|S3", [], Buffer.from(format)),
    shape: encodeNpy("<i8", [2], shape),
  });
}

/** Converts a dense or CSR matrix to an array of rows. */
export function toRows({ rows, columns, data, order, rowStart, columnIndex, values }) {
  const getEntry = (i, j) => (data ? data[order === "column" ? j * rows + i : i * columns + j] : 0);
  const out = Array.from({ length: rows }, (_, i) => Array.from({ length: columns }, (_, j) => getEntry(i, j)));
  for (let i = 0; i < rows && !data; i++)
    for (let k = rowStart[i]; k < rowStart[i + 1]; k++) out[i][columnIndex[k]] += values[k];
  return out;
}
