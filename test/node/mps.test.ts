import { gzipSync } from "node:zlib";
import * as fc from "fast-check";
import loadHighs from "highs";
import { project, solveQP } from "varineq";
import { readProgram } from "varineq/io";
import { expect, test } from "vitest";
import { computeDistance } from "../support/reference";

const readModel = (text) => readProgram(Buffer.from(text), "model.mps");
const formatMps = (rows, columns, otherSections = "") =>
  `NAME\nROWS\n N cost\n${rows}\nCOLUMNS\n${columns}\n${otherSections}\nENDATA\n`;
const computeFeasibleInterval = (text) =>
  [-1e3, 1e3].map((z) => Math.round(project(readModel(text).program.set, [z])[0]) + 0);

test.each([
  ["L", 2, [2, 4]],
  ["L", -2, [2, 4]],
  ["G", -2, [4, 6]],
  ["E", 2, [4, 6]],
  ["E", -2, [2, 4]],
])("computes the bounds of a row of type %s with range %d", (type, range, expected) => {
  expect(computeFeasibleInterval(formatMps(` ${type} r`, " x r 1", `RHS\n b r 4\nRANGES\n r ${range}`))).toEqual(
    expected,
  );
});

test.each([
  ["", [0, 1e3]],
  [" UP b x 4", [0, 4]],
  [" UP x -4", [-1e3, -4]],
  [" LO b x -9\n UP b x -4", [-9, -4]],
  [" FX b x 3", [3, 3]],
  [" FR b x", [-1e3, 1e3]],
  [" MI x\n UP x 2", [-1e3, 2]],
  [" LO b x 1\n PL b x", [1, 1e3]],
  [" LO b x -1e30\n UP b x Infinity", [-1e3, 1e3]],
  [" UP b x 4\n UP other x 2", [0, 4]],
])("parses the BOUNDS records %j", (bounds, expected) =>
  expect(computeFeasibleInterval(formatMps("", " x cost 1", `BOUNDS\n${bounds}`))).toEqual(expected),
);

test.each([
  "QUADOBJ\n x x -2\n x y -1\n y y -2",
  "QMATRIX\n x x -2\n x y -1\n y x -1\n y y -2",
  "QSECTION cost\n x x -2 y -1\n y y -2",
])("maximises 3x + 3y − x² − xy − y² + 5 with %j", (quadratic) => {
  const text = formatMps("", " x cost 3\n y cost 3", `RHS\n b cost -5\n${quadratic}`).replace(
    "ROWS",
    "OBJSENSE\n MAX\nROWS",
  );
  const { program, maximize } = readProgram(gzipSync(text));
  const { x, objective } = solveQP(program);
  expect(maximize).toBe(true);
  expect(computeDistance([...x, objective], [1, 1, -8])).toBeLessThan(1e-12);
});

const FIXED_FORMAT_MODEL = [
  "NAME          SPACES",
  "ROWS",
  " N  MY COST",
  " G  ROW 1",
  "COLUMNS",
  "    ITEM A    MY COST             2.   ROW 1               1.",
  "    ITEM B    MY COST             3.   ROW 1               1.",
  "RHS",
  "              ROW 1               5.",
  "BOUNDS",
  " UP           ITEM A              1.",
  "ENDATA",
].join("\r\n");

test("the fixed format allows spaces in names", () => {
  const { program, variables, rows } = readModel(FIXED_FORMAT_MODEL);
  expect([variables, rows]).toEqual([["ITEM A", "ITEM B"], ["ROW 1"]]);
  expect(solveQP(program).objective).toBeCloseTo(14, 10);
});

test.each([
  [formatMps("", " M 'MARKER' 'INTORG'\n trucks cost 1"), /line 7: the variable "trucks" is an integer/],
  [formatMps("", " open cost 1", "BOUNDS\n BV b open"), /"open" is an integer/],
  [formatMps("", " x nowhere 1"), /line 6: the row "nowhere"/],
  [formatMps("", " x cost one"), /line 6: "one" is not a number/],
  [formatMps("", " x cost 1\n x cost 2"), /two entries/],
  [formatMps("", " x cost 1", "BOUNDS\n LO b x 2\n UP b x 1"), /bounds of "x"/],
  [formatMps("", " x cost 1\n y cost 1", "QUADOBJ\n x y 1\n y x 1"), /listed twice/],
  [formatMps("", " x cost 1", "QCMATRIX r"), /quadratic constraints/],
  [formatMps("", " x cost 1").replace("ENDATA", ""), /truncated/],
  [FIXED_FORMAT_MODEL.replace("3.", "3x"), /line 7: "3x"/],
  ["1,2\n3,4\n", /^model\.mps: line 1: .*unknown MPS section/],
])("rejects %j", (text, expectedMessage) => expect(() => readModel(text)).toThrow(expectedMessage));

test("agrees with HiGHS on random linear programs", async () => {
  const highs = await loadHighs();
  const createIntegerArrayArbitrary = (length) =>
    fc.array(fc.integer({ min: -5, max: 5 }), { minLength: length, maxLength: length });
  const property = fc.property(createIntegerArrayArbitrary(3), createIntegerArrayArbitrary(6), (c, a) => {
    const columns = c.map((cost, j) => ` x${j} cost ${cost} r ${a[j]}\n x${j} s ${a[3 + j]}`).join("\n");
    const text = formatMps(
      " L r\n G s",
      columns,
      `RHS\n b r 4 s -3\nBOUNDS\n${c.map((_, j) => ` UP b x${j} 7`).join("\n")}`,
    );
    const formatExpression = (row) =>
      row.map((value, j) => `${value < 0 ? "-" : "+"} ${Math.abs(value)} x${j}`).join(" ");
    const lp = `Minimize\n ${formatExpression(c)}\nSubject To\n ${formatExpression(a.slice(0, 3))} <= 4\n ${formatExpression(a.slice(3))} >= -3\nBounds\n x0 <= 7\n x1 <= 7\n x2 <= 7\nEnd`;
    expect(solveQP(readModel(text).program).objective).toBeCloseTo(highs.solve(lp).ObjectiveValue, 7);
  });
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test("a corrupted MPS file parses or throws an error with its name", async () => {
  const texts = [
    FIXED_FORMAT_MODEL,
    formatMps(" E r", " x cost 1 r 2\n y r 1", "RHS\n b r 1\nRANGES\n g r 2\nBOUNDS\n MI b x\nQUADOBJ\n x y 1"),
  ];
  const edit = fc.tuple(fc.nat(), fc.nat(6), fc.constantFrom("", " ", "\n", "-", "1e999", "inf", "x", "RHS", "\0"));
  const property = fc.property(fc.constantFrom(...texts), fc.array(edit, { maxLength: 3 }), (original, edits) => {
    const text = edits.reduce(
      (s, [offset, deleteCount, inserted]) =>
        s.slice(0, offset % s.length) + inserted + s.slice((offset % s.length) + deleteCount),
      original,
    );
    let parsed: ReturnType<typeof readModel>;
    try {
      parsed = readModel(text);
    } catch (error) {
      expect(error.message).toMatch(/^model\.mps: /);
      return;
    }
    expect(solveQP(parsed.program, { maxIterations: 0 }).x).toHaveLength(parsed.variables.length);
  });
  await fc.assert(property, { seed: 1, numRuns: 3000 });
});

const SENSE_SECTION = "OBJSENSE\n    MAX\n";
const PRODUCTION_MODEL = `NAME t\n${SENSE_SECTION}ROWS\n N gain\n L cap\nCOLUMNS\n x gain 3 cap 1\n y gain 1 cap 1\nRHS\n b cap 10\nBOUNDS\n UP b x 4\nENDATA\n`;

test.each([
  [`NAME t\n${SENSE_SECTION}`, "*SENSE:Maximize\nNAME t\n"],
  [SENSE_SECTION, " OBJSENSE MAX\n"],
  [" b cap 10", " b cap 10 $hours"],
  [" L cap", "LAZYCONS\n L cap"],
  [" y ", " y\u00a0z "],
  ["ENDATA", " UP b y 1.797693134862316e+308\nENDATA"],
])("replacing %j with %j gives the same optimum", (from, to) => {
  const { program, maximize } = readModel(PRODUCTION_MODEL.replace(from, to));
  expect([maximize, solveQP(program).objective]).toEqual([true, expect.closeTo(-18, 9)]);
});

test("parses a quadratic section after ENDATA, and reports a note", () => {
  const { program, notes } = readModel(`${PRODUCTION_MODEL}NAME t\nQUADOBJ\n y y -1\nENDATA\n`);
  expect(solveQP(program).objective).toBeCloseTo(-12.5, 9);
  expect(notes.join()).toMatch(/follows ENDATA/);
});

test.each([
  ["OBJSENSE\n", "", /under NAME/],
  ["    MAX\n", "", /no value/],
  ["ENDATA", " UP other y 1\nENDATA", /other/],
  ["ENDATA", "ENDATA\n UP b y 1", /after ENDATA/],
  ["RHS\n", "", /header may be missing/],
  ["RHS\n", " x gain 3\nRHS\n", /"x"/],
  ["ENDATA", "QMATRIX\n x x -2\n x y -1\n y y -2\nENDATA", /both triangles/],
])("replacing %j with %j produces a note or an error", (from, to, expectedMessage) => {
  expect(readModel(PRODUCTION_MODEL).notes).toEqual([]);
  let diagnostics: string;
  try {
    diagnostics = readModel(PRODUCTION_MODEL.replace(from, to)).notes.join();
  } catch (error) {
    diagnostics = error.message;
  }
  expect(diagnostics).toMatch(expectedMessage);
});

test("names that are keywords, with any indentation, give the optimum that HiGHS finds with plain names", async () => {
  const highs = await loadHighs();
  const keywords = "name NAME RHS ROWS BOUNDS OBJSENSE OBJNAME QSECTION QCMATRIX CSECTION ENDATA MAX".split(" ");
  const property = fc.property(
    fc.shuffledSubarray(keywords, { minLength: 6, maxLength: 6 }),
    fc.array(fc.integer({ min: -5, max: 5 }), { minLength: 4, maxLength: 4 }),
    fc.tuple(fc.constantFrom("", "  ", "\t"), fc.constantFrom("", "  ", "    ")),
    (keywordNames, [a, b, c, d], indentation) => {
      const formatFile = ([x, y, z, cost, row, set]: string[], [header, record]: string[]): string =>
        [
          ["NAME model"],
          ["* a comment"],
          ["ROWS", `N ${cost}`, `L ${row}`],
          ["COLUMNS", `${x} ${cost} ${a} ${row} ${b}`, `${y} ${cost} ${c}`, `${y} ${row} ${d}`],
          ["RHS", `${set} ${row} 4 ${cost} 2`],
          ["RANGES", `${set} ${row} 6`],
          ["BOUNDS", `UP ${set} ${x} 7`, `UP ${set} ${y} 3`, `LO ${set} ${z} 1`],
          ["QUADOBJ", `${x} ${x} 1`, `${y} ${y} 1`, `${z} ${z} 2`],
          ["ENDATA"],
        ]
          .map((lines) => `${header}${lines.join(`\n${record}`)}\n`)
          .join("");
      const data = formatFile(["x", "y", "z", "cost", "row", "set"], ["", " "]);
      const expected = highs.withModel({ format: "mps", data }, (model) => {
        model.run();
        return model.getObjectiveValue();
      });
      expect(solveQP(readModel(formatFile(keywordNames, indentation)).program).objective).toBeCloseTo(expected, 5);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

test("reads a fixed-format file whose lines are all indented", () =>
  expect(readModel(FIXED_FORMAT_MODEL.replace(/^(?=.)/gm, "  ")).variables).toEqual(["ITEM A", "ITEM B"]));

test.each([
  ["", -5],
  ["* Format:     Free MPS\n", 5],
])("the objective's right-hand side after the comment %j gives the constant %d", (comment, expected) =>
  expect(readModel(comment + formatMps("", " x cost 1", "RHS\n b cost 5")).program.constant).toBe(expected),
);

test.each([
  [formatMps(" N other", " x cost 1 other 2", "OBJNAME other"), /OBJNAME must precede COLUMNS/],
  [formatMps("", " x cost 1\n y cost 1", "QUADOBJ\n x y 1\nQMATRIX\n x x 2"), /cannot be combined/],
  [formatMps("", " x cost 1", "BOUNDS\n UP set 4"), /lacks a field/],
])("rejects the inconsistent %j", (text, message) => expect(() => readModel(text)).toThrow(message));
