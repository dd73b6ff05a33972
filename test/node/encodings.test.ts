// Tests of text decoding, through the table and LP readers.
import * as fc from "fast-check";
import { readMatrix, readProgram } from "varineq/io";
import { expect, test } from "vitest";

const encodeUtf16 = (text: string): Buffer => Buffer.from(text, "utf16le");
const ENCODERS: Record<string, (text: string) => Buffer> = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a BOM": (text) => Buffer.from(`\ufeff${text}`),
  "UTF-16LE": encodeUtf16,
  "UTF-16LE with a BOM": (text) => encodeUtf16(`\ufeff${text}`),
  "UTF-16BE": (text) => encodeUtf16(text).swap16(),
  "UTF-16BE with a BOM": (text) => encodeUtf16(`\ufeff${text}`).swap16(),
  "windows-1252": (text) => Buffer.from(text.replaceAll("€", "\x80").replaceAll("œ", "\x9c"), "latin1"),
};
const LATIN_NAMES = ["größe", "café", "coût€", "œuf", "año", "Ångström"];
const UNICODE_NAMES = [...LATIN_NAMES, "λ", "变量", "цена", "x𝛼"];

test.each(Object.keys(ENCODERS))("reads the names and values of files in %s", async (encoding) => {
  const encode = ENCODERS[encoding];
  const names = fc.shuffledSubarray(encoding === "windows-1252" ? LATIN_NAMES : UNICODE_NAMES, {
    minLength: 2,
    maxLength: 2,
  });
  const createProperty = (paddingLineCount: number) =>
    fc.property(names, fc.integer({ min: 1, max: 99 }), ([first, second], value) => {
      const pad = (marker: string): string => `${marker} ${"the padding ".repeat(100)}\n`.repeat(paddingLineCount);
      const { variables, program } = readProgram(encode(`${pad("\\")}min ${value} ${first} + ${second}\nend`));
      expect([variables, [...(program.q as Float64Array)]]).toEqual([
        [first, second],
        [value, 1],
      ]);
      const readTable = (header: string) =>
        readMatrix(encode(`${pad("#")},${header}\n${first},${value}.5,2\n${second},3,4\n`));
      expect(readTable(`${first},${second}`)).toMatchObject({ data: Float64Array.of(value + 0.5, 2, 3, 4) });
      // The error about label order is the only output of readMatrix that shows a label.
      expect(() => readTable(`${second},${first}`)).toThrow(`"${first}"`);
    });
  await fc.assert(createProperty(0), { seed: 1, numRuns: 25 });
  await fc.assert(createProperty(1800), { seed: 1, numRuns: 1 });
});

test("reads UTF-8 whose only non-ASCII character is among English words", () =>
  expect(readProgram("min x\nst\n\\ the constraint is that the\n the_constraint: x ≥ 1\nend\n").rows).toEqual([
    "the_constraint",
  ]));

test.each(Object.keys(ENCODERS).filter((name) => name.startsWith("UTF-16")))("rejects truncated %s", (encoding) => {
  const encodeTruncated = (text: string): Buffer => ENCODERS[encoding](text).subarray(0, -1);
  expect(() => readMatrix(encodeTruncated("1,2\n3,45"))).toThrow(/truncated/);
  expect(() => readProgram(encodeTruncated("min x\nst\nx >= 12"))).toThrow(/truncated/);
});
