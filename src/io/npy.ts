// NumPy .npy format, versions 1 to 3 (numpy.lib.format). The header is parsed with regular expressions, never
// evaluated.
import { checkSize, type DenseFile, quoteText, throwFileError, toDataView } from "./result";

export const NPY_MAGIC = "\x93NUMPY";

export interface NpyArray {
  /** NumPy type descriptor, such as "<f8". */
  dtype: string;
  isFortranOrder: boolean;
  shape: number[];
  body: Uint8Array;
}

export function parseNpy(bytes: Uint8Array): NpyArray {
  if (String.fromCharCode(...bytes.subarray(0, 6)) !== NPY_MAGIC) throwFileError("this is not a .npy array");
  if (bytes.length < 12) throwFileError("the .npy file is truncated in its header");
  const version = bytes[6];
  if (version < 1 || version > 3)
    throwFileError(`the .npy format version is ${version}, but only 1 to 3 are supported`);
  const view = toDataView(bytes);
  const headerStart = version === 1 ? 10 : 12;
  const headerEnd = headerStart + (version === 1 ? view.getUint16(8, true) : view.getUint32(8, true));
  if (headerEnd > bytes.length) throwFileError("the .npy file is truncated in its header");
  const header = new TextDecoder().decode(bytes.subarray(headerStart, Math.min(headerEnd, 2 ** 16)));
  if (/['"]descr['"]\s*:\s*\[/.test(header))
    throwFileError("the array has a structured dtype; save a plain numeric array");
  const dtype = /['"]descr['"]\s*:\s*['"]([^'"]*)['"]/.exec(header)?.[1];
  const fortranOrder = /['"]fortran_order['"]\s*:\s*(True|False)/.exec(header)?.[1];
  const shape = /['"]shape['"]\s*:\s*\(((?:\s*\d+L?\s*,)*(?:\s*\d+L?)?)\s*\)/.exec(header)?.[1];
  if (!dtype || !fortranOrder || shape === undefined)
    return throwFileError("the .npy header has no valid descr, fortran_order or shape");
  return {
    dtype,
    isFortranOrder: fortranOrder === "True",
    shape: (shape.match(/\d+/g) ?? []).map(Number),
    body: bytes.subarray(headerEnd),
  };
}

const toExactNumber = (value: bigint): number =>
  BigInt(Number(value)) === value
    ? Number(value)
    : throwFileError(`the integer ${value} has no exact float64 representation`);

const DECODERS: Record<string, (view: DataView, offset: number, littleEndian: boolean) => number> = {
  f2: (view, offset, littleEndian) => view.getFloat16(offset, littleEndian),
  f4: (view, offset, littleEndian) => view.getFloat32(offset, littleEndian),
  f8: (view, offset, littleEndian) => view.getFloat64(offset, littleEndian),
  i1: (view, offset) => view.getInt8(offset),
  i2: (view, offset, littleEndian) => view.getInt16(offset, littleEndian),
  i4: (view, offset, littleEndian) => view.getInt32(offset, littleEndian),
  i8: (view, offset, littleEndian) => toExactNumber(view.getBigInt64(offset, littleEndian)),
  b1: (view, offset) => Number(view.getUint8(offset) > 0),
  u1: (view, offset) => view.getUint8(offset),
  u2: (view, offset, littleEndian) => view.getUint16(offset, littleEndian),
  u4: (view, offset, littleEndian) => view.getUint32(offset, littleEndian),
  u8: (view, offset, littleEndian) => toExactNumber(view.getBigUint64(offset, littleEndian)),
};

/** Decodes the entries to float64, in storage order. */
export function decodeEntries({ dtype, shape, body }: NpyArray): Float64Array {
  const [, byteOrder, typeCode] = /^([<>|=]?)(.*)$/s.exec(dtype) as string[];
  if (typeCode[0] === "c") throwFileError("the array is complex, and only real arrays can be read");
  if (typeCode[0] === "O")
    throwFileError("the array contains pickled objects, which are not supported; save a numeric array");
  if (!Object.hasOwn(DECODERS, typeCode))
    throwFileError(`the dtype ${quoteText(dtype)} is not supported; save the array as float64`);
  const entryCount = shape.reduce((product, size) => product * size, 1);
  const itemSize = Number(typeCode[1]);
  checkSize(0, 0, entryCount);
  if (body.length !== entryCount * itemSize)
    throwFileError(
      `the array is ${body.length < entryCount * itemSize ? "truncated" : "followed by other data"}: its shape requires ${entryCount * itemSize} bytes, but there are ${body.length}`,
    );
  const data = new Float64Array(entryCount);
  const littleEndian = byteOrder !== ">";
  if (typeCode === "f8" && littleEndian) new Uint8Array(data.buffer).set(body);
  else {
    const view = toDataView(body);
    const decode = DECODERS[typeCode];
    for (let i = 0; i < entryCount; i++) data[i] = decode(view, i * itemSize, littleEndian);
  }
  return data;
}

export function toDenseFile(array: NpyArray): DenseFile {
  if (array.shape.length > 2) throwFileError(`the array has ${array.shape.length} dimensions, but a matrix has 2`);
  const [rows = 1, columns = 1] = array.shape;
  checkSize(rows, columns, rows * columns);
  return { rows, columns, data: decodeEntries(array), order: array.isFortranOrder ? "column" : "row" };
}
