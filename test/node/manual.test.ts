// Runs the examples of the README and the manual against an install outside the checkout, and the programs in
// examples/.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { createTempDirectory, installPackedBuild, projectRoot, runCommand } from "../support/scratch";

const projectDirectory = createTempDirectory({
  "A.csv": "2,1\n-1,2\n",
  "q.csv": "-4\n-3\n",
  "model.mps": `NAME workshop
OBJSENSE
 MAX
ROWS
 N profit
 L wood
 L hours
COLUMNS
 chairs profit 30 wood 2
 chairs hours 2
 tables profit 50 wood 4
 tables hours 2
RHS
 stock wood 40 hours 24
ENDATA
`,
});
beforeAll(() => installPackedBuild(projectDirectory));

const pages = [
  "README.md",
  ...readdirSync(join(projectRoot, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const codeBlocks = pages.flatMap((page) =>
  Array.from(readFileSync(join(projectRoot, page), "utf8").matchAll(/```js\n(.*?)```/gs), ([, code], k) => [
    page,
    k + 1,
    code,
  ]),
);

test.each(codeBlocks)("%s: example %d prints the output given in its comments", (_page, _k, code) => {
  writeFileSync(join(projectDirectory, "example.js"), code);
  const expectedLines = Array.from(code.matchAll(/^console\.log\(.*\); \/\/ (.*)$/gm), ([, line]) => line);
  expect(expectedLines).not.toEqual([]);
  expect(runCommand(projectDirectory, "node", "example.js").split("\n")).toEqual(expectedLines);
});

test("the manual's examples, and those in examples/, compile under strict TypeScript", () => {
  const programs = readdirSync(join(projectRoot, "examples")).filter((name) => name.endsWith(".ts"));
  const sources = [
    ...codeBlocks.map(([, , code]) => code),
    ...programs.map((name) => readFileSync(join(projectRoot, "examples", name), "utf8")),
  ];
  for (const [k, code] of sources.entries()) writeFileSync(join(projectDirectory, `example${k}.ts`), code);
  const flags = "--strict --noEmit --skipLibCheck --module nodenext --target esnext --types node --typeRoots".split(
    " ",
  );
  const fileNames = sources.map((_, k) => `example${k}.ts`);
  expect(
    runCommand(
      projectDirectory,
      join(projectRoot, "node_modules/.bin/tsc"),
      ...flags,
      join(projectRoot, "node_modules/@types"),
      ...fileNames,
    ),
  ).toBe("");
});

test.each(pages)("%s: every relative link and anchor resolves", (page) => {
  const links = Array.from(
    readFileSync(join(projectRoot, page), "utf8").matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g),
  );
  const brokenLinks = links.filter(([, path, anchor]) => {
    const target = path ? join(projectRoot, page, "..", path) : join(projectRoot, page);
    if (!existsSync(target) || !anchor) return !existsSync(target);
    const headings = Array.from(readFileSync(target, "utf8").matchAll(/^#+ (.*)$/gm), ([, title]) => title);
    return !headings.some(
      (title) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, "")
          .replaceAll(" ", "-") === anchor,
    );
  });
  expect(brokenLinks.map(([link]) => link)).toEqual([]);
});

test("the installed package loads with require and provides the CLI", () => {
  const listExportsCode =
    "['varineq', 'varineq/io', 'varineq/quadprog'].map((name) => Object.keys(require(name)).sort().join(' ')).join('\\n')";
  expect(runCommand(projectDirectory, "node", "--input-type=commonjs", "-p", listExportsCode).split("\n")).toEqual([
    "affine ball box cone createSolver ellipsoid errorBound halfspace intersection kernelMatrix kernelSum l1Ball l1Penalty leastSquares lowRank naturalMap nnls normalMap orthant polyhedron preimage product project projection semilinear simplex softBounds solve solveAsync solveGame solveLCP solveQP",
    "readMatrix readProgram readVector",
    "__esModule default solveQP",
  ]);
  expect(runCommand(projectDirectory, "node_modules/.bin/varineq", "solve", "A.csv", "q.csv")).toMatch(/x +1, 2\n/);
});

test.each([
  ["start", /status +converged\ncertified error +\d\.\de-(7|8|9|1\d)\nback end +wasm/],
  ["frontier", /return 0\.120 +risk 0\.\d+ +converged/],
  // Under the inverse demand a − Q, firm i produces (a − (n + 1)·cᵢ + Σc)/(n + 1); the highest-cost firm produces 0.
  ["cournot", /30\.000, 20\.000, 10\.000, 0\.000/],
  ["braess", /without the link: 65\.0 minutes\nwith the link: 80\.0 minutes/],
  ["contact", /push 2: sticks, friction 2\.000\npush 8: slides, friction 4\.90\d/],
  // The equilibrium from Mathiesen (1987); the greenhouse activity has a unit loss of 2.
  ["economy", /converged\nlevels: farm 3\.000, greenhouse 0\.000\nprices: bread 6\.000, labour 1\.000, land 5\.000/],
  ["controller", /0\.000 m away; its top speed was 2\.000/],
  ["classifier", /converged.*\n9[89]\d of 1000/],
  ["calibration", /10\.000, 20\.000, 30\.000, 60\.000/],
  ["game", /rock 0\.250, paper 0\.500, scissors 0\.250/],
])("examples/%s.ts prints the expected output", (name, expected) => {
  expect(runCommand(projectRoot, "node", `examples/${name}.ts`)).toMatch(expected);
});
