import { throwFileError } from "./result";

// Detects unsupported formats, so that the error can name the format and suggest a conversion.

const EXTRACT_HINT = "extract it first";
const CONVERT_HINT = "save the matrix as .npy, Matrix Market or CSV";
const SPREADSHEET_HINT = "save the sheet as CSV";

/** Each pattern is matched against the first 512 bytes, decoded as one character per byte. */
const UNSUPPORTED_FORMATS: [pattern: RegExp, name: string, hint: string][] = [
  [/^MATLAB [^\0]*\0/, "a MAT-file (.mat)", "save the matrix with writematrix instead"],
  [/^Octave-1-[LB]/, "an Octave binary file (.mat)", "use save -text or csvwrite instead"],
  [/^\x89HDF/, "an HDF5 file", CONVERT_HINT],
  [/^PAR1[\s\S]*\0/, "a Parquet file", CONVERT_HINT],
  [/^\xd0\xcf/, "an Excel workbook (.xls)", SPREADSHEET_HINT],
  [/^[\s\S]{257}ustar( {2})?\0/, "a tar archive (.tar)", EXTRACT_HINT],
  [/^BZh\d1AY/, "a bzip2 file", EXTRACT_HINT],
  [/^\xfd7zXZ/, "an xz file", EXTRACT_HINT],
  [/^\x28\xb5\x2f\xfd/, "a Zstandard file", EXTRACT_HINT],
  [
    /^.*\r?\n[ \d]+\r?\n[rcpiq][suhzr][ae] +\d[ \d]*\r?\n *\(/i,
    "a Harwell–Boeing (Rutherford–Boeing) file",
    "use its Matrix Market version, or convert it with SciPy's hb_read and mmwrite",
  ],
];

export function rejectUnsupportedFormat(bytes: Uint8Array): void {
  const prefix = String.fromCharCode(...bytes.subarray(0, 512));
  for (const [pattern, name, hint] of UNSUPPORTED_FORMATS)
    if (pattern.test(prefix)) throwFileError(`this is ${name}; ${hint}`);
  // A version 4 MAT-file has no magic number. It starts with a type code below 5000, two dimensions and a complex flag.
  if (/^[\s\S][\s\S]\0\0[\s\S]{8}\0{4}[\s\S]\0{3}[a-z]/i.test(prefix))
    throwFileError(`this is a MAT-file (.mat) of version 4; ${CONVERT_HINT}`);
}

export function throwUnsupportedZip(names: string[]): never {
  if (names.some((name) => name.startsWith("xl/")))
    throwFileError(`this is an Excel workbook (.xlsx); ${SPREADSHEET_HINT}`);
  if (names.includes("content.xml")) throwFileError(`this is an OpenDocument spreadsheet (.ods); ${SPREADSHEET_HINT}`);
  return throwFileError(`this zip archive contains no NumPy array; ${EXTRACT_HINT}`);
}
