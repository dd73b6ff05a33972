import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { expect, test } from "vitest";
import { projectRoot } from "../support/scratch";

/** Lowest layer first, as in docs/architecture.md. */
const LAYERS = [
  ...[["types"], ["runtime"], ["input"], ["operators", "linalg"], ["kkt"], ["sets"], ["problem"], ["jacobians"]],
  ...[["termination"], ["algorithms"], ["pipelines"], ["driver"], ["api"], ["index"], ["quadprog"], ["io"], ["cli"]],
];

test("each layer imports only from lower layers", () => {
  const sourceDirectory = join(projectRoot, "src");
  const getLayerIndex = (path) =>
    LAYERS.findIndex((names) => names.includes(relative(sourceDirectory, path).split(sep)[0].replace(".ts", "")));
  const files = readdirSync(sourceDirectory, { recursive: true, encoding: "utf8" }).filter((name) =>
    name.endsWith(".ts"),
  );
  const upwardImports = files.flatMap((name) => {
    const path = join(sourceDirectory, name);
    const imports = Array.from(readFileSync(path, "utf8").matchAll(/from "(\..*)"/g), ([, target]) => target);
    return imports
      .filter((target) => getLayerIndex(join(dirname(path), target)) > getLayerIndex(path))
      .map((target) => `${name}: ${target}`);
  });
  expect(files.filter((name) => getLayerIndex(join(sourceDirectory, name)) < 0)).toEqual([]);
  expect(upwardImports).toEqual([]);
});
