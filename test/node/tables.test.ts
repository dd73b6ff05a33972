import { gzipSync } from "node:zlib";
import * as fc from "fast-check";
import { zipSync } from "fflate";
import { readMatrix, readVector } from "varineq/io";
import { expect, test } from "vitest";
import { encodeNpy, encodeNpz, encodeRawNpy, toRows } from "../support/files";

const readRows = (content) => toRows(readMatrix(Buffer.from(content), "A"));
const formatOctaveFile = (type, body) => `# Created by Octave\n# name: A\n# type: ${type}\n${body}\n\n\n`;

test.each([
  ["name,a,b\n,1,2\n,3,4\nc,5,6\n", "[[1,2],[3,4],[5,6]]"],
  ["name,a,b\nc,1,2\n,3,4\n", "[[1,2],[3,4]]"],
  ["Ticker,0\na,-1.5\nb,2.0\n", "[[-1.5],[2]]"],
  [",0\na,-1.5\nb,2.25\n", "[[-1.5],[2.25]]"],
  [",2020,2021\na,1,2\nb,3,4\n", "[[1,2],[3,4]]"],
  ["V1\tV2\n1\t4.5\t1.25\n2\t0.75\t12.5\n", "[[4.5,1.25],[0.75,12.5]]"],
  ["V1 V2\n1 4 1\n2 7 12\n", "[[4,1],[7,12]]"],
  ["x\n1 4.5\n2 0.75\n", "[[4.5],[0.75]]"],
  ['"a" "b"\n"7" 1 2\n"3" 3 4\n', "[[1,2],[3,4]]"],
  ["a b\nleft 1 2\nright 3 4\n", "[[1,2],[3,4]]"],
  ["Stiffness matrix\n1 2 3\n4 5 6\n", "[[1,2,3],[4,5,6]]"],
  ["Run 3\n1\n2\n", "[[1],[2]]"],
  ["a,b\nm,kg\n1,2\n", "[[1,2]]"],
  ['1.1%,(2.5)\n"(1,200.50)",(3%)\n', "[[0.011,-2.5],[-1200.5,-0.03]]"],
  ["1,5 %;2\n3;(4,5)\n", "[[0.015,2],[3,-4.5]]"],
  [formatOctaveFile("sparse matrix", "# nnz: 2\n# rows: 2\n# columns: 3\n2 1 4\n1 3 5"), "[[0,0,5],[4,0,0]]"],
  [formatOctaveFile("diagonal matrix", "# rows: 2\n# columns: 2\n4\n5"), "[[4,0],[0,5]]"],
  [formatOctaveFile("double_range", "# base, limit, increment\n1 2.2 0.5"), "[[1,1.5,2]]"],
  [formatOctaveFile("matrix", "# rows: 2\n# columns: 2\n 1 2\n 3 4"), "[[1,2],[3,4]]"],
])("reads %j", (content, expected) => expect(readRows(content)).toEqual(JSON.parse(expected)));

test.each([
  ["a\tb\nabout 4.5\t1\n2\t3\n4\t5\n", /line 2/],
  ["a b\nabout 4.5 1\n2 3\n", /line 2/],
  ["a,b,3\n1,2,3\n", /line 1/],
  ["about 4.5\n1\n2\n", /line 1/],
  ["Ticker,0\na,-1.5\nb,-2.25\n", /line 1: .*ambiguous/],
  ["name,2020,2021\na,1,2\nb,3,4\n", /line 1: .*years/],
  [",1,2\n,3,4\nc,5,6\n", /line 1/],
  [",1,2\nc,5,6\n", /line 1: .*ambiguous/],
  ["name,a,b\nc,,\nd,1,2\n", /line 2/],
  ["a,b\n3,1.5,2\n7,2.5,3\n", /line 2: .*row index/],
  ["name,a\nx,1\n#2,5\ny,3\n", /line 3: .*comment/],
  ["5%,95%\n1,2\n3,4\n", /line 1: .*ambiguous/],
  ["(1),(2)\n1,2\n3,4\n", /line 1: .*ambiguous/],
  ["(-1),2\n", /line 1/],
  [formatOctaveFile("int32 matrix", "# ndims: 2\n 1 2\n 5\n 6"), /int32 matrix/],
  [formatOctaveFile("sparse matrix", "# nnz: 2\n# rows: 2\n# columns: 2\n1 1 4"), /truncated/],
  [formatOctaveFile("scalar", "1") + formatOctaveFile("scalar", "2"), /line 8: a second variable/],
  ["[".repeat(1e5), /entry 1 is an array/],
  ["[1, 2] 3", /malformed/],
  [`MATLAB 5.0 MAT-file${"\0".repeat(120)}`, /\.mat/],
  [`${"A.csv".padEnd(257, "\0")}ustar\0`, /\.tar/],
  [gzipSync(`${"A.csv".padEnd(257, "\0")}ustar  \0`), /\.tar/],
  ["Title\n   4  1  1  2\nRSA    2   2   3   0\n(16I5)  (16I5)\n", /Harwell/],
  ["NAME\nROWS\n N cost\nCOLUMNS\n", /readProgram/],
])("rejects %j", (content, expectedMessage) => expect(() => readRows(content)).toThrow(expectedMessage));

test("a table with random titles, headers and labels parses exactly or is rejected with a line number", async () => {
  const cell = fc.oneof(
    fc.integer({ min: -9, max: 9 }),
    fc.integer({ min: -999, max: 999 }).map((k) => k / 8),
  );
  const table = fc
    .integer({ min: 1, max: 4 })
    .chain((width) => fc.array(fc.array(cell, { minLength: width, maxLength: width }), { minLength: 2, maxLength: 5 }));
  const labels = fc.option(fc.array(fc.constantFrom("a", "bond 2", "", "2024-01-01"), { minLength: 5, maxLength: 5 }), {
    freq: 2,
  });
  let successCount = 0;
  const property = fc.property(
    table,
    labels,
    fc.constantFrom(",", ";", "\t"),
    fc.boolean(),
    (rows, names, delimiter, hasTitle) => {
      const header = [...(names ? ["name"] : []), ...rows[0].map((_, j) => `asset ${j}`)];
      const lines = [header, ...rows.map((row, i) => (names ? [names[i], ...row] : row))].map((cells) =>
        cells.join(delimiter),
      );
      let actual: unknown;
      try {
        actual = readRows([...(hasTitle ? ["Returns"] : []), ...lines].join("\n"));
      } catch (error) {
        expect(error.message).toMatch(/^A: line \d/);
        return;
      }
      expect(actual).toEqual(rows);
      successCount++;
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 2000 });
  expect(successCount).toBeGreaterThan(1700);
});

test("the JSON reader matches JSON.parse across chunk boundaries", () => {
  const rows = Array.from({ length: 300 }, (_, i) => Array.from({ length: 400 }, (_, j) => Math.tan(1 + i * j)));
  expect(readRows(JSON.stringify(rows, null, 1))).toEqual(rows);
});

test("reads a gzip file with trailing zero padding or an empty last member", () => {
  for (const size of [1, 200, 40_000])
    for (const paddingLength of [0, 1, 3, 9, 512])
      for (const trailingMembers of [[], [gzipSync("")], [gzipSync("", { level: 0 })]]) {
        const bytes = Buffer.concat([gzipSync("7\n".repeat(size)), ...trailingMembers, Buffer.alloc(paddingLength)]);
        expect(readVector(bytes)).toHaveLength(size);
      }
});

test("reads a ZIP64 archive, and identifies an .xlsx workbook in the error", () => {
  const zip32 = Buffer.from(encodeNpz({ A: encodeNpy("<f8", [1, 2], [3, 4]) }));
  const start = zip32.readUInt32LE(zip32.length - 6);
  const entry = Buffer.from(zip32.subarray(start, -22));
  const [extra, record, locator, end] = [
    Buffer.alloc(28),
    Buffer.alloc(56),
    Buffer.alloc(20),
    Buffer.from(zip32.subarray(-22)),
  ];
  extra.writeUInt32LE(1 + (24 << 16));
  for (const [k, offset] of [24, 20, 42].entries()) {
    extra.writeUInt32LE(entry.readUInt32LE(offset), 4 + 8 * k);
    entry.writeUInt32LE(0xffffffff, offset);
  }
  entry.writeUInt16LE(28, 30);
  for (const [offset, value] of [
    [0, 0x06064b50],
    [32, 1],
    [48, start],
  ])
    record.writeUInt32LE(value, offset);
  locator.writeUInt32LE(0x07064b50);
  locator.writeUInt32LE(start + entry.length + 28, 8);
  expect(
    readRows(Buffer.concat([zip32.subarray(0, start), entry, extra, record, locator, end.fill(0xff, 8, 20)])),
  ).toEqual([[3, 4]]);
  expect(() => readRows(zipSync({ "xl/workbook.xml": Buffer.of(1) }))).toThrow(/\.xlsx/);
});

test("rejects a row that exceeds the column limit", () => {
  expect(() => readRows(Buffer.alloc(2 ** 25 + 20, "0,"))).toThrow(/^A: .*limit/);
});

test("rejects a symmetric table with an empty first cell as ambiguous", () =>
  expect(() => readRows(",-2.5,7\n-2.5,3,1\n7,1,9\n")).toThrow(/first cell is empty/));

test("skips labels and notes to the right of the data", () =>
  expect(readRows("1,2,north\n3,4,\n5,6,see above\n7,8,south\n").flat()).toEqual([1, 2, 3, 4, 5, 6, 7, 8]));

test("reads a vector from an .npz with a label array, or with a 1-D sparse array", () => {
  const labels = encodeRawNpy("|S1", [2], Buffer.from("ab"));
  expect([...readVector(encodeNpz({ labels, q: encodeNpy("<f8", [2], [1, 2]) }))]).toEqual([1, 2]);
  const sparse = encodeNpz({
    format: encodeRawNpy("|S3", [], Buffer.from("csr")),
    shape: encodeNpy("<i8", [1], [3]),
    indptr: encodeNpy("<i4", [2], [0, 1]),
    indices: encodeNpy("<i4", [1], [2]),
    data: encodeNpy("<f8", [1], [5]),
  });
  expect([...readVector(sparse)]).toEqual([0, 0, 5]);
});

test("an Octave range with a decimal increment ends at its limit", async () => {
  const integer = fc.integer({ min: -5000, max: 5000 });
  const property = fc.property(
    integer,
    integer.filter(Boolean),
    fc.integer({ min: 2, max: 40 }),
    (base, step, count) => {
      const readRange = (limit) =>
        readVector(Buffer.from(formatOctaveFile("double_range", `${base / 10} ${limit} ${step / 1000}`)));
      const limit = (100 * base + count * step) / 1000;
      // Where the limit is much smaller than the base, cancellation decides Octave's length.
      fc.pre(Math.abs(limit) >= Math.abs(base / 10));
      expect(readRange(limit)).toHaveLength(count + 1);
      expect(readRange(limit).at(-1)).toBeCloseTo(limit, 10);
      expect(readRange(limit - step / 1e6)).toHaveLength(count);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 200 });
});

test("an Octave range with a zero increment stores its length", () =>
  expect(readRows(formatOctaveFile("range", "# base, length, increment\n7 3 0"))).toEqual([[7, 7, 7]]));

test.each([
  [formatOctaveFile("matrix", "# rows: 3\n# columns: 2\n 1 2\n 3 4"), /2 of its 3 rows/],
  [formatOctaveFile("matrix", "# rows: 1\n# columns: 2\n 1 2\n 3 4"), /line 7: .*more rows/],
  [formatOctaveFile("matrix", "# rows: 1\n# columns: 3\n 1 2"), /expected 3 numbers/],
  ["b,a,name\n1,4,a\n2,1,b\n", /labels in different orders/],
  [",b,a\na,1,4\nb,2,1\n", /labels in different orders/],
])("rejects the inconsistent %j", (content, message) => expect(() => readRows(content)).toThrow(message));
