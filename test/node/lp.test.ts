// Tests of the CPLEX LP format reader.
import * as fc from "fast-check";
import loadHighs from "highs";
import { solveQP } from "varineq";
import { readProgram } from "varineq/io";
import { expect, test } from "vitest";

function computeOptimum(text) {
  const { program, maximize } = readProgram(text);
  return (maximize ? -1 : 1) * solveQP(program).objective;
}

const WORKSHOP_MODEL = `\\ A workshop
maximize
  profit: 30 chairs + 50tables + 5
subject to
  wood: 2 chairs + 4 tables <= 40
  2 chairs
    + 2 tables =< 24
bounds
  1 <= chairs <= 1e30
end`;

test("parses the names and coefficients of a model from a string or from bytes", () => {
  expect(readProgram(WORKSHOP_MODEL)).toMatchObject({
    variables: ["chairs", "tables"],
    rows: ["wood", "R2"],
    notes: [],
  });
  for (const content of [WORKSHOP_MODEL, Buffer.from(WORKSHOP_MODEL.replaceAll("\n", "\r\n"))])
    expect(computeOptimum(content)).toBeCloseTo(525, 9);
});

test.each([
  ["min x\nend", 0],
  ["min x\nbounds\nx >= -2\nend", -2],
  ["min x\nst\n3 >= -x\nbounds\nx free\nend", -3],
  ["max x\nst\n-1 <= x + x + 1 <= 4\nend", 1.5],
  ["min x\nbounds\n-inf <= x\nsubject to\nx = -7\nend", -7],
  ["min -4 x + [ 2 x ^ 2 ] / 2\nend", -4],
  ["max 3 x + 3 y - [ 2 x^2 + 2 x * y + 2 y^2 ] / 2\nend", 3],
  ["min end1 + x[1,2]\nst\nbounds: end1 + x[1,2] >= 2\nend", 2],
])("computes the optimal objective of %j", (text, expected) => expect(computeOptimum(text)).toBeCloseTo(expected, 9));

test.each([
  ["min 3e1x\nend", /3e1 times "x"/],
  ["min [ x^2 ]\nend", /not halved/],
  ["min x\nbounds\ny <= 1\nend", /"y" has bounds/],
  ["min x", /truncated/],
  ["min x\nend\nx >= 1", /skipped/],
])("reports a note for %j", (text, note) => expect(readProgram(text).notes).toEqual([expect.stringMatching(note)]));

test.each([
  ["min x\ngeneral\nx\nend", /line 3.*integer/],
  ["min x\nbinary x\nend", /line 2.*integer/],
  ["min x\nst\nx <=\nend", /line 3.*a number/],
  ["min x\nst\nx <= 2 y\nend", /line 3.*right/],
  ["min x\nst\n[ x^2 ] <= 1\nend", /line 3.*quadratic constraints/],
  ["min x * y\nend", /line 1.*quadratic/],
  ["min x\nst\na: x <= 1\na: x <= 2\nend", /line 4.*twice/],
  ["min x\nbounds\nx <= -1\nend", /"x".*infeasible/],
])("rejects %j", (text, message) => expect(() => readProgram(text)).toThrow(message));

test("matches the HiGHS objective on random LP files", async () => {
  const highs = await loadHighs();
  const row = fc.array(fc.integer({ min: -5, max: 5 }), { minLength: 4, maxLength: 4 });
  const property = fc.property(fc.array(row, { minLength: 2, maxLength: 6 }), fc.boolean(), ([c, ...rows], isMax) => {
    const formatExpression = (values) =>
      values.map((value, j) => `${value < 0 ? "-" : "+"} ${Math.abs(value)} x${j}`).join("\n ");
    const lines = rows.map((values, k) => ` r${k}: ${formatExpression(values)} ${["<= 4", ">= -3", "= 0"][k % 3]}`);
    const bounds = " -2 <= x0 <= 7\n x1 <= 7\n x2 <= 7\n x3 = 0";
    const text = `${isMax ? "Maximize" : "Minimize"}\n ${formatExpression(c)}\nSubject To\n${lines.join("\n")}\nBounds\n${bounds}\nEnd`;
    expect(computeOptimum(text)).toBeCloseTo(highs.solve(text).ObjectiveValue, 7);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a corrupted LP file parses or throws an error with its name", async () => {
  const insertion = fc.constantFrom(
    "",
    " ",
    "\n",
    "-",
    "[",
    "]",
    "^",
    "*",
    "/",
    ":",
    "<=",
    "1e999",
    "inf",
    "end",
    "\0",
  );
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(6), insertion), { maxLength: 4 });
  const property = fc.property(edits, (editList) => {
    const text = editList.reduce(
      (s, [offset, deleteCount, inserted]) =>
        s.slice(0, offset % s.length) + inserted + s.slice((offset % s.length) + deleteCount),
      WORKSHOP_MODEL.replace("+ 5", "- [ chairs^2 + 2 chairs * tables + tables^2 ] / 2"),
    );
    let parsed: ReturnType<typeof readProgram>;
    try {
      parsed = readProgram(text, "model.lp");
    } catch (error) {
      expect(error.message).toMatch(/^model\.lp: /);
      return;
    }
    expect(solveQP(parsed.program, { maxIterations: 0 }).x).toHaveLength(parsed.variables.length);
  });
  await fc.assert(property, { seed: 1, numRuns: 3000 });
});

test("parses a line of 200,000 terms", () => {
  const terms = Array.from({ length: 200_000 }, (_, j) => `x${j}`).join(" + ");
  expect(readProgram(`min ${terms}\nst\n${terms} >= 1\nend`).variables).toHaveLength(200_000);
});

test.each([
  ["max\n gen\nSubject To\n gen <= 5\nEnd", 5],
  ["max\n gen\nBounds\n gen <= 5\nEnd", 5],
  ["max\n st\nst\n st <= 5\nend", 5],
  ["min\nst\nst + x >= 1\nend", 0],
  ["min x + 5\nst\nst + x >= 1\nend", 5],
  ["min x + 5\nbounds\nend", 5],
  ["min x + 5 st x >= 1 end", 6],
  ["min x + 5 end", 5],
  ["max x\nst -x >= -3\nend", 3],
  ["max x\nst:\n x <= 3\nbounds:\n x <= 2\nend:", 2],
  ["max x\nst\nend:\n +1 x <= 3\nend", 3],
  ["max x\nst\n x <= 9\n end\n + x <= 3\nend", 3],
  ["max x\nsubject\nto\n x <= 9; x <= 3;\nend", 3],
  ["/* a\n b */ max x/* c */ st x <= 3 end", 3],
  ["Subject To\n x >= 1\nMinimize\n x\nEnd", 1],
  ["min[ x^2 ]/2 – x\nend", -0.5],
  ["min kg/h + .a + f(1,2)\nst\n kg/h + .a + f(1,2) >= 2\nend", 2],
  ["Minimize\n obj: + 2 x\n\\* constant term = -1e+02 *\\\n\nSubject To\n c: + x >= 1\nEnd", -98],
  ["min x\n\\ constant term = 100\nend", 0],
])("resolves the keywords and comments of %j", (text, expected) =>
  expect(computeOptimum(text)).toBeCloseTo(expected, 9),
);

test.each([
  ["max x\nst\nx/2 <= 3\nend", /line 3.*division/],
  ["max x\nst\nx / 2 <= 3\nend", /line 3.*division/],
  ["max x\nst\n1/2 x <= 3\nend", /line 3.*division/],
  ["max x\nst\nx/y <= 3\nend", /line 3.*expression/],
  ["max x\nst\nabs(x) <= 3\nend", /line 3.*expression/],
  ["min x² - x\nend", /line 1.*expression/],
  ["max x\nst\n2(x + y) <= 3\nend", /line 3.*parenthesis/],
  ["max x\nst\n3,5x <= 3\nend", /line 3.*","/],
  ["max\nst\nbounds\nst <= 4\nend", /line 2.*keyword or a variable/],
  ["max x +\nst\nx <= 3\nend", /line 1.*keyword "st"/],
  ["max x\nst\nx <= 9\nst\n+ x <= 3\nend", /line 4.*keyword "st"/],
  ["max x\nend\nst\nx <= 3\nend", /line 5.*"end" is also on line 2/],
  ["max: 3x + 2y;\nc1: x + y <= 4;", /lp_solve/],
  ["max x /* st\nend", /line 1.*closing/],
  [" \n", /empty/],
])("rejects the ambiguous or unsupported %j", (text, message) => expect(() => readProgram(text)).toThrow(message));

test("names that are keywords, in any layout, give the optimum that HiGHS finds with plain names", async () => {
  const highs = await loadHighs();
  const keywords = "st s.t. gen bin bounds bound end End min max free semi sos general integer subject user".split(" ");
  const row = fc.array(fc.integer({ min: -2, max: 2 }), { minLength: 3, maxLength: 3 });
  const property = fc.property(
    fc.shuffledSubarray(keywords, { minLength: 6, maxLength: 6 }),
    fc.array(row, { minLength: 4, maxLength: 4 }),
    fc.array(fc.boolean(), { minLength: 40, maxLength: 40 }),
    fc.constantFrom("st", "Subject To", "s.t."),
    (keywordNames, [costs, ...rows], choices, header) => {
      const formatFile = (names: string[]): string => {
        let choiceIndex = 0;
        const choose = (first: string, second: string): string => (choices[choiceIndex++ % 40] ? first : second);
        const formatTerm = (value: number, j: number): string =>
          `${value < 0 ? "- " : j > 0 ? "+ " : ""}${Math.abs(value) === 1 ? "" : `${Math.abs(value)} `}${names[j]}`;
        const formatExpression = (values: number[]): string =>
          values.map((value, j) => `${j > 0 ? choose(" ", "\n") : ""}${formatTerm(value, j)}`).join("");
        const constraints = rows.map(
          (values, i) =>
            `${choose(`${names[3 + i]}: `, "")}${formatExpression(values).replace(/^(\S+)\n/, "$1 ")}${choose(" ", "\n")}<= ${i + 1}`,
        );
        const bounds = `-2 <=${choose(" ", "\n")}${names[0]} <= 7${choose(" ", "\n")}${names[1]}${choose(" ", "\n")}<= 3\n${names[2]} <= 4`;
        const objective = formatExpression(costs).replace(/^(\S+)\n/, "$1 ");
        return `max${choose(" ", "\n")}${objective}${choose("", " + 5")}\n${header}\n${constraints.join("\n")}\nbounds${choose(" ", "\n")}${bounds}\nend`;
      };
      const expected = highs.solve(formatFile(["a", "b", "c", "r", "s", "t"])).ObjectiveValue;
      expect(computeOptimum(formatFile(keywordNames))).toBeCloseTo(expected, 7);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 150 });
});
