import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdtempSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readVector } from "varineq/io";
import { expect, test } from "vitest";
import { encodeNpy } from "../support/files";
import { computeDistance } from "../support/reference";
import { createTempDirectory, projectRoot } from "../support/scratch";

const cliPath = join(projectRoot, "build/dist/cli.js");
const cwd = createTempDirectory({
  "A.csv": "3,0\n0,1\n",
  "q.csv": "-1\n4\n",
  "upper.csv": "0.25,inf",
  "long.csv": "1,2,3",
  "ragged.csv": "1,2\n3\n",
  "nan.npy": encodeNpy("<f8", [2, 2], [1, Number.NaN, 0, 1]),
  "existing.csv": "7",
  "labelled.csv": "name,a,b\na,3,0\nb,0,1\n",
  "model.qps":
    "NAME\nOBJSENSE MAX\nROWS\n N gain\n L cap\nCOLUMNS\n =SUM(A1) gain 2 cap 1\n 1E5 gain 1 cap 1\n MAR1 cap 1\n ok cap 1\nRHS\n b cap 3\nENDATA\n",
});
const runCli = (...args) => spawnSync("node", [cliPath, ...args], { cwd, encoding: "utf8" });

test.each([
  ["", [1 / 3, -4]],
  ["--lower -1", [1 / 3, -1]],
  ["--lower=-2.5e0 --upper upper.csv", [0.25, -2.5]],
  ["--simplex", [1, 0]],
  ["--simplex 3 --start q.csv --threads 2 --time-limit 60", [2, 1]],
  ["--ball 9 --modulus compute --method constant --stepsize 0.3 --tolerance 1e-12", [1 / 3, -4]],
])("solves with %j", (flags, expected) => {
  const { status, stdout, stderr } = runCli("solve", "A.csv", "q.csv", "--json", ...flags.split(" ").filter(Boolean));
  expect([status, stderr]).toEqual([0, ""]);
  expect(computeDistance(JSON.parse(stdout).x, expected)).toBeLessThan(1e-10);
});

test.each(["csv", "npy", "mtx"])("a .%s output file round-trips bitwise", (extension) => {
  const { stdout } = runCli("solve", "A.csv", "q.csv", "--json", "--out", `x.${extension}`);
  expect([...readVector(readFileSync(join(cwd, `x.${extension}`)))]).toEqual(JSON.parse(stdout).x);
  expect(readdirSync(cwd).filter((name) => name.endsWith(".tmp"))).toEqual([]);
});

test("exits with 1 and prints the status if the solve does not converge", () => {
  const { status, stdout } = runCli("solve", "A.csv", "q.csv", "--method", "diminishing", "--max-iterations", "1");
  expect(status).toBe(1);
  expect(stdout).toMatch(/status +iteration-limit/);
});

test.each([
  ["solve missing.csv", /missing\.csv: cannot be read/],
  ["solve ragged.csv", /ragged\.csv: line 2/],
  ["solve nan.npy", /nan\.npy: A\[0\]\[1\] is NaN/],
  ["solve long.csv q.csv", /long\.csv: A has 1 rows and 3 columns/],
  ["solve A.csv long.csv", /long\.csv: q has 3 entries, but A\.csv has 2 rows/],
  ["solve A.csv --lower 1 --upper upper.csv", /upper\.csv: .*is above/],
  ["solve A.csv --ball 1 --lower 0", /mutually exclusive/],
  ["solve A.csv --tolerance tight", /--tolerance is "tight"/],
  ["solve A.csv --out x.txt", /must end in/],
  ["solve A.csv --out nowhere/x.csv", /cannot be written/],
  ["solve A.csv --out A.csv", /overwrite an input/],
  ["solve A.csv --nonsense", /--nonsense/],
  ["solve model.qps --lower 0", /omit --lower/],
  ["dissolve A.csv", /usage/],
])("%s exits with 2", (commandLine, expectedMessage) => {
  const { status, stderr } = runCli(...commandLine.split(" "));
  expect(status).toBe(2);
  expect(stderr).toMatch(expectedMessage);
  expect(stderr).not.toMatch(/\n\s+at /);
});

test("prints the help text and the version", () => {
  expect(runCli("--help").stdout).toMatch(/--max-iterations/);
  expect(runCli("--version").stdout.trim()).toBe(
    JSON.parse(readFileSync(join(projectRoot, "package.json"), "utf8")).version,
  );
});

test("prints progress on a TTY, and on SIGINT reports the last iteration and writes no output", async () => {
  const longRunningArgs =
    "solve A.csv q.csv --method diminishing --stepsize 1e-6 --max-iterations inf --out existing.csv".split(" ");
  const child = spawn(
    "node",
    ["--import", "data:text/javascript,process.stderr.isTTY=true", cliPath, ...longRunningArgs],
    { cwd },
  );
  let stderrText = "";
  child.stderr.on("data", (text) => {
    stderrText += text;
    if (/iteration \d+, residual/.test(stderrText) && !child.killed) child.kill("SIGINT");
  });
  expect(await once(child, "close")).toEqual([1, null]);
  expect(stderrText).toMatch(/interrupted at iteration \d+/);
  expect(readFileSync(join(cwd, "existing.csv"), "utf8")).toBe("7");
});

test("solves a program, and writes a CSV with escaped variable names that --start can read", () => {
  const result = JSON.parse(runCli("solve", "model.qps", "--json", "--out", "named.csv").stdout);
  expect(result).toMatchObject({
    objective: expect.closeTo(6, 10),
    multipliers: [expect.closeTo(2, 10)],
    rows: ["cap"],
  });
  expect(readFileSync(join(cwd, "named.csv"), "utf8")).toBe(
    `variable,value\n"'=SUM(A1)",${result.x[0]}\n"'1E5",0\n"'MAR1",0\n"ok",0\n`,
  );
  expect(runCli("solve", "model.qps", "--start", "named.csv").stdout).toMatch(/objective +6\n/);
});

test("reports skipped header lines and label columns on stderr", () => {
  expect(runCli("solve", "labelled.csv").stderr).toBe(
    'varineq: labelled.csv: skipped line 1 ("name,a,b"), column 1 (labels)\n',
  );
});

test.each([0o600, 0o666])("--out preserves the file mode %d", (mode) => {
  const path = join(cwd, `mode-${mode}.csv`);
  writeFileSync(path, "");
  chmodSync(path, mode);
  expect(runCli("solve", "A.csv", "--out", path).status).toBe(0);
  expect(statSync(path).mode & 0o777).toBe(mode);
});

test("prints an LP file's notes, and escapes date-like names and control characters", () => {
  writeFileSync(join(cwd, "names.lp"), "min marketing1 + énergie + MAR1 + a\u009b31m + b\u202ec");
  const { stdout, stderr } = runCli("solve", "names.lp", "--json", "--out", "names.csv");
  expect(stderr).toMatch(/names\.lp: .*truncated/);
  expect(stdout).toContain("a\\u009b31m");
  expect(stdout + stderr).not.toMatch(/[\u009b\u202e]/);
  expect(readFileSync(join(cwd, "names.csv"), "utf8")).toContain(`"marketing1",0\n"énergie",0\n"'MAR1",0`);
});

function runInDirectory(files: Record<string, string>, commandLine: string) {
  const directory = mkdtempSync(join(cwd, "case-"));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content);
  const result = spawnSync("node", [cliPath, "solve", ...commandLine.split(" ")], { cwd: directory, encoding: "utf8" });
  return { ...result, readFile: (name: string) => readFileSync(join(directory, name), "utf8") };
}

const LABELLED_FILES = {
  "A.csv": ",US stocks,bonds\nUS stocks,4,1\nbonds,1,2\n",
  "permuted.csv": ",bonds,US.stocks\nUS stocks,1,4\nbonds,2,1\n",
  "plain.csv": "4,1\n1,2\n",
  "q.csv": "asset,cost\nUS stocks,-6\nbonds,-5\n",
  "reversed.csv": "asset,cost\nBonds,-5\nUS stocks,-6\n",
  "row.csv": "bonds,US stocks\n-5,-6\n",
  "upper.csv": "asset,limit\nbonds,9\nUS stocks,0\n",
  "other.csv": "asset,cost\nbonds,-5\ncash,-6\n",
  "model.lp": "min x + y\nend\n",
  "start.csv": "name,value\ny,1\nz,2\n",
};

test.each([
  ["A.csv reversed.csv", [1, 2]],
  ["A.csv row.csv", [1, 2]],
  ["permuted.csv q.csv", [1, 2]],
  ["A.csv q.csv --upper upper.csv", [0, 2.5]],
])("matches the labels of %s", (commandLine, expected) => {
  const { stdout, stderr } = runInDirectory(LABELLED_FILES, `${commandLine} --json`);
  expect(computeDistance(JSON.parse(stdout).x, expected)).toBeLessThan(1e-9);
  expect(stderr).toMatch(/reordered by label/);
});

test.each(["A.csv other.csv", "plain.csv q.csv --upper upper.csv", "model.lp --start start.csv"])(
  "rejects the conflicting labels of %s",
  (commandLine) =>
    expect(runInDirectory(LABELLED_FILES, commandLine)).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/label ".*" has a different index/),
    }),
);

test.each([
  ["7\n8\n", "--method diminishing --max-iterations 1", 1, "7\n8\n"],
  ["7\n8\n", "--start x.csv --method diminishing --max-iterations 1", 1, "7\n8\n"],
  ["7\n8\n", "--start x.csv --upper 0 --lower 0", 0, "0\n0\n"],
  ["# holdings\n7\n8\n", "--start x.csv", 2, "# holdings\n7\n8\n"],
])("--out onto %j with %s exits with %d and leaves %j", (content, flags, expectedStatus, expectedContent) => {
  const { status, readFile } = runInDirectory(
    { ...LABELLED_FILES, "x.csv": content },
    `A.csv q.csv --out x.csv ${flags}`,
  );
  expect([status, readFile("x.csv")]).toEqual([expectedStatus, expectedContent]);
});

test("a program's --out file can be its --start file", () => {
  const files = { ...LABELLED_FILES, "x.csv": 'variable,value\n"x",1\n"y",2\n' };
  const { readFile } = runInDirectory(files, "model.lp --start x.csv --out x.csv");
  expect(readFile("x.csv")).toBe('variable,value\n"x",0\n"y",0\n');
});
