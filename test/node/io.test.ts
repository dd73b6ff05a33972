import { gzipSync } from "node:zlib";
import * as fc from "fast-check";
import { readMatrix, readVector } from "varineq/io";
import { describe, expect, test } from "vitest";
import { encodeNpy, encodeNpz, encodeRawNpy, encodeSparseNpz, toRows } from "../support/files";

const readRows = (content) => toRows(readMatrix(Buffer.from(content), "A"));
const formatBanner = (qualifiers) => `%%MatrixMarket matrix ${qualifiers}\n`;

describe("tables and JSON", () => {
  const expected = [
    [1.5, -2],
    [3, 4000],
  ];
  const utf16 = Buffer.from("\ufeff1.5\t-2\r\n3\t4000\r\n", "utf16le");

  test.each([
    "1.5,-2\r3,4e3",
    "\ufeff1.5, -2,\r\n\r\n3, 4000,\r\n,,\r\n\x1a",
    "1,5;-2\n3;4.000,0\n",
    "1,5;-2\n3;4 000\n",
    "1,5\t-2\n3\t4000\n",
    "1,5 -2\n3 4000\n",
    '"1,5","-2"\n"3","4000"\n',
    '1.5,-2\n3,"4,000.0"\n',
    "１．５,-2\n3,4000\n",
    "sep=|\n1.5|-2\n3|4000\n",
    "1.5\t\t-2\n3\t\t4000\n",
    "% MATLAB\n  1.5D+00  −2\n  +3.  4000\n# end\n",
    '"","V1","V2"\n"1",1.5,-2\n"2",3,4000\n',
    '"V1" "V2"\n"1" 1.5 -2\n"2" 3 4000\n',
    ",0,1\n0,1.5,-2.0\n1,3.0,4000.0\n",
    "0,1\n1.5,-2.0\n3.0,4000.0\n",
    ",10,20\n10,1.5,-2\n20,3,4000\n",
    "Run 3, day 2\nleft;right\n1,5;-2\n3;4000\n",
    "Stiffness matrix 2\n1.5 -2\n3 4000\n",
    'Title,,\nname,"left\nside","right, ""far"""\na,1.5,-2\nb,3,4000\n',
    "date,a,b\n2024-01-01,1.5,-2\n2024-01-02,3,4000\n",
    ",,\n,1.5,-2\n,3,4000\n",
    "[[1.5, -2],\n [3, 4e3]]",
    utf16,
    utf16.subarray(2),
    Buffer.from(utf16).swap16(),
    Buffer.from("größe;b\n1,5\xa0;-2\n3;4000\n", "latin1"),
    gzipSync("1.5,-2\n3,4000\n"),
    Buffer.concat([gzipSync("1.5,-2\n"), gzipSync("3,4000\n")]),
  ])("reads %j", (content) => expect(readRows(content)).toEqual(expected));

  test.each([
    ["1,2\n3\n", /^A: line 2: .*ragged/],
    ["1,2,3\n\n4,,6\n", /line 3: column 2: the cell is empty/],
    ["1\t2\t3\n4\t\t6\n", /line 2: column 2: the cell is empty/],
    [",2\n3,4\n", /line 1: column 1: the cell is empty/],
    ["1,x\n3,4\n", /line 1: column 2: "x" is not a number/],
    ["x,2\n3,4\n", /line 1: column 1/],
    ["1,2\nx,4\n", /line 2: column 1/],
    ["a,1\n2,3\nb,4\n", /line 2: .*ambiguous/],
    ["NaN,NaN\n3,4\n", /line 1/],
    ["#N/A,2\n3,4\n", /line 1/],
    ["1+2j,2\n3+1j,4\n", /line 1: .*complex/],
    ["$1,2\n$3,4\n", /line 1/],
    ["0x10,2\n3,1e999\n", /line 1/],
    ["1,2\n3,1e999\n", /line 2: .*too large/],
    ["1,234\t5\n2\t3\n", /line 1: .*ambiguous/],
    ["1,5;2\n1.234;3\n", /line 2: .*ambiguous/],
    ["0,1\n1.5,2.5\n3.5,4.5\n", /line 1: .*ambiguous/],
    ['1,2\n3,"4\n', /line 2: unterminated quoted cell/],
    ["[[1, 2],\n [3]]", /line 2: row 2: it has 1 entries/],
    ["[[1, null]]", /entry 2 is "null"/],
    ["[[1, 2],\n [3, 4", /line 2: the JSON is malformed/],
    ['q\n1\n""\n3\n', /line 3: .*empty cell/],
    ["q\nabout 1.5\n2\n", /line 2: .*not a number/],
    ["a,b\n1,\n3,\n", /line 2: column 2: the cell is empty/],
    ["x,1,2\ny,3,4\nTotal,4,6\n", /line 3: .*total/],
    ["x%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 5\n", /line 1: the banner/],
    ["a,b\n", /no numbers/],
    ["", /no numbers/],
  ])("rejects %j", (content, expectedMessage) => expect(() => readRows(content)).toThrow(expectedMessage));

  test.each([
    "1.5,-2,0",
    "q\n1.5\n-2\n0\n",
    "1,5\n-2\n0\n",
    "sep=;\n1,5\n-2,0\n0,0\n",
    ",0\n0,1.5\n1,-2.0\n2,0.0\n",
    "[1.5,-2,0]",
    "%%MatrixMarket vector coordinate real general\n3 2\n1 1.5\n2 -2\n",
  ])("reads the vector %j", (content) => expect([...readVector(Buffer.from(content))]).toEqual([1.5, -2, 0]));

  test("readVector accepts infinite entries and rejects a matrix", () => {
    expect([...readVector(Buffer.from("-Inf\n1\ninf"))]).toEqual([-Infinity, 1, Infinity]);
    expect(() => readVector(Buffer.from("1 2\n3 4"))).toThrow(/2 × 2 matrix/);
    expect(() => readVector(Buffer.from("1,2\n3,4"))).toThrow(/ambiguous/);
  });

  test("reports correct line numbers in a file that spans several chunks", () => {
    expect(() => readRows(`${"é,1,2\r\n".repeat(400_000)}é,3\r\n`)).toThrow(/line 400001/);
  });
});

describe("Matrix Market", () => {
  test.each([
    [
      "array real general",
      "2 2\n1\n2\n3\n4",
      [
        [1, 3],
        [2, 4],
      ],
    ],
    [
      "array integer symmetric",
      "2 2\n1\n2\n3",
      [
        [1, 2],
        [2, 3],
      ],
    ],
    [
      "array real skew-symmetric",
      "2 2\n5",
      [
        [0, -5],
        [5, 0],
      ],
    ],
    [
      "coordinate real general",
      "% note\n\n2 3 3\n2 3 1.5\n1 1 1\n1 1 1",
      [
        [2, 0, 0],
        [0, 0, 1.5],
      ],
    ],
    [
      "coordinate pattern symmetric",
      "2 2 2\n1 1\n2 1",
      [
        [1, 1],
        [1, 0],
      ],
    ],
    [
      "coordinate integer skew-symmetric",
      "2 2 1\n2 1 7",
      [
        [0, -7],
        [7, 0],
      ],
    ],
  ])("reads %s", (qualifiers, body, expected) => {
    expect(readRows(formatBanner(qualifiers) + body)).toEqual(expected);
    expect("rowStart" in readMatrix(gzipSync(formatBanner(qualifiers) + body))).toBe(
      qualifiers.startsWith("coordinate"),
    );
  });

  test.each([
    ["coordinate complex general", "1 1 1\n1 1 1 0", /line 1: .*complex/],
    ["coordinate real general", "2 2 2\n1 1 1", /line 3: .*truncated/],
    ["coordinate real general", "2 2 1\n1 1 1\n2 2 1", /line 4: .*more entries/],
    ["coordinate real general", "2 2 1\n3 1 1", /line 3: the row is "3"/],
    ["coordinate integer general", "2 2 1\n1 1 1.5", /not an integer/],
    ["coordinate real symmetric", "2 2 2\n2 1 1\n1 2 1", /line 4: .*both/],
    ["coordinate real general", "2000000000 2 0", /limit/],
    ["array real general", "100000 100000\n1", /limit/],
    ["array real general", "20000 20000\n1", /truncated/],
  ])("rejects %s %j", (qualifiers, body, expectedMessage) =>
    expect(() => readRows(formatBanner(qualifiers) + body)).toThrow(expectedMessage),
  );
});

describe("NumPy", () => {
  const expected = [
    [1, 0, 3],
    [0, 5, 0],
  ];

  test("reads every dtype, byte order, storage order and format version", () => {
    for (const code of ["f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"])
      for (const order of "<>")
        for (const version of [1, 2, 3]) {
          expect(readRows(encodeNpy(order + code, [2, 3], [1, 0, 3, 0, 5, 0], { version }))).toEqual(expected);
          expect(readRows(encodeNpy(order + code, [2, 3], [1, 0, 0, 5, 3, 0], { version, fortran: true }))).toEqual(
            expected,
          );
        }
    expect([...readVector(encodeRawNpy(">f2", [3], Buffer.of(0xc1, 0, 0, 1, 0x7c, 0)))]).toEqual([
      -2.5,
      2 ** -24,
      Infinity,
    ]);
  });

  test("reads SciPy's sparse formats, and selects the only matrix or vector in an archive", () => {
    expect(
      readRows(encodeSparseNpz("csr", [2, 3], { indptr: [0, 2, 3], indices: [0, 2, 1], data: [1, 3, 5] })),
    ).toEqual(expected);
    expect(
      readRows(encodeSparseNpz("csc", [2, 3], { indptr: [0, 1, 2, 3], indices: [0, 1, 0], data: [1, 5, 3] })),
    ).toEqual(expected);
    expect(readRows(encodeSparseNpz("coo", [2, 3], { row: [1, 0, 0], col: [1, 0, 2], data: [5, 1, 3] }))).toEqual(
      expected,
    );
    const archive = encodeNpz({ q: encodeNpy("<f8", [2], [7, 8]), A: encodeNpy("<f8", [2, 3], expected.flat()) }, 0);
    expect([readRows(archive), [...readVector(archive)]]).toEqual([expected, [7, 8]]);
  });

  test.each([
    [encodeRawNpy("<c16", [1], Buffer.alloc(16)), /complex/],
    [encodeRawNpy("|O", [1], Buffer.alloc(8)), /pickled/],
    [encodeRawNpy("<f8", [2, 2], Buffer.alloc(31)), /truncated/],
    [encodeRawNpy("<f8", [1e6, 1e6], Buffer.alloc(8)), /limit/],
    [encodeNpy("<f8", [1, 1, 1], [1]), /3 dimensions/],
    [encodeNpy("<i8", [1], [2n ** 53n + 1n]), /no exact float64/],
    [encodeSparseNpz("csr", [1, 1], { indptr: [0, 1], indices: [4], data: [1] }), /indices\[0\] is 4/],
    [encodeSparseNpz("dia", [1, 1], { data: [1] }), /tocsr/],
    [
      encodeNpz({ A: encodeNpy("<f8", [2, 2], [1, 2, 3, 4]), B: encodeNpy("<f8", [2, 2], [1, 2, 3, 4]) }),
      /more than one matrix/,
    ],
  ])("rejects case %#", (bytes, expectedMessage) => expect(() => readRows(bytes)).toThrow(expectedMessage));
});

test("rejects a gzip file whose declared size exceeds the limit", () => {
  const bytes = gzipSync("1,2\n");
  bytes.writeUInt32LE(2 ** 31, bytes.length - 4);
  expect(() => readRows(bytes)).toThrow(/limit/);
});

test("a corrupted file parses or throws an error with its name, and a checksummed file never yields incorrect data", async () => {
  const checksummedFiles = [
    gzipSync("1,2\n3,4\n"),
    encodeSparseNpz("csr", [2, 2], { indptr: [0, 2, 4], indices: [0, 1, 0, 1], data: [1, 2, 3, 4] }),
  ];
  const files = [
    ...checksummedFiles,
    encodeNpy("<i4", [2, 2], [1, 2, 3, 4]),
    ...[
      '"","a","b"\nx,1,2\ny,3,4\n',
      "1,5;2\n3;4",
      "[[1,2],[3,4]]",
      "# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1 2 3\n",
      "V1 V2\n1 5% (2)\n2 3% 4\n",
      `${formatBanner("coordinate real symmetric")}2 2 2\n1 1 1\n2 1 3\n`,
      `${formatBanner("array real general")}2 1\n1\n2\n`,
    ].map((text) => Buffer.from(text)),
  ];
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('09,;.-"\n []')));
  const mutations = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.array(byte, { maxLength: 2 })), {
    minLength: 1,
    maxLength: 3,
  });
  const property = fc.property(
    fc.nat(files.length - 1),
    mutations,
    fc.option(fc.nat(), { freq: 2 }),
    fc.constantFrom(readMatrix, readVector),
    (k, edits, truncateAt, reader) => {
      const bytes = [...files[k]];
      for (const [offset, deleteCount, inserted] of edits)
        bytes.splice(offset % bytes.length, deleteCount, ...inserted);
      let result: object;
      try {
        result = reader(Uint8Array.from(truncateAt === null ? bytes : bytes.slice(0, truncateAt % bytes.length)), "A");
      } catch (error) {
        expect(error.message).toMatch(/^A: /);
        return;
      }
      if (reader === readVector) return;
      expect(toRows(result).flat().some(Number.isNaN)).toBe(false);
      if (k < checksummedFiles.length && bytes[0] === files[k][0] && bytes[1] === files[k][1])
        expect(toRows(result)).toEqual([
          [1, 2],
          [3, 4],
        ]);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 5000 });
});
