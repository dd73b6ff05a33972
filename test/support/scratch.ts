import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { afterAll } from "vitest";

export const projectRoot = fileURLToPath(new URL("../..", import.meta.url));

/** Creates a temporary directory that contains `files`. It is removed after the test file finishes. */
export function createTempDirectory(files = {}) {
  const directory = mkdtempSync(join(tmpdir(), "varineq-"));
  afterAll(() => rmSync(directory, { recursive: true }));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content as string);
  return directory;
}

/** Returns the command's trimmed stdout. Throws on a non-zero exit status or a timeout. */
export function runCommand(cwd, command, ...args) {
  const { status, stdout, stderr } = spawnSync(command, args, { cwd, encoding: "utf8", timeout: 100_000 });
  if (status !== 0) throw new Error(`${command} ${args.join(" ")} exited with status ${status}:\n${stdout}${stderr}`);
  return stdout.trim();
}

/**
 * Installs the packed build in `directory`. It packs a copy without scripts, because `npm pack` in the checkout would
 * rebuild while other tests read the build.
 */
export function installPackedBuild(directory) {
  const stagingDirectory = join(directory, "staged");
  const manifest = JSON.parse(readFileSync(join(projectRoot, "package.json"), "utf8"));
  for (const path of manifest.files) cpSync(join(projectRoot, path), join(stagingDirectory, path), { recursive: true });
  writeFileSync(join(stagingDirectory, "package.json"), JSON.stringify({ ...manifest, scripts: {} }));
  writeFileSync(join(directory, "package.json"), '{ "type": "module" }');
  const tarball = runCommand(directory, "npm", "pack", "--silent", stagingDirectory);
  rmSync(stagingDirectory, { recursive: true });
  runCommand(directory, "npm", "install", "--no-audit", "--offline", `./${tarball}`);
}
