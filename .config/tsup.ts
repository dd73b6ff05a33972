import { defineConfig } from "tsup";

const libraryEntries = { index: "src/index.ts", quadprog: "src/quadprog/index.ts", io: "src/io/index.ts" };

export default defineConfig({
  entry: { ...libraryEntries, cli: "src/cli/main.ts" },
  dts: { entry: libraryEntries },
  outDir: "build/dist",
  format: "esm",
  target: "node26",
  // One build serves every host, so bundled libraries resolve to their portable versions. Only the command imports `node:`.
  platform: "browser",
  external: [/^node:/],
  removeNodeProtocol: false,
  sourcemap: true,
  clean: true,
});
