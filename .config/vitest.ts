import { fileURLToPath } from "node:url";
import { playwright } from "@vitest/browser-playwright";
import { defineConfig } from "vitest/config";
import { launchOptions } from "../test/support/chromium.ts";

const root = fileURLToPath(new URL("..", import.meta.url));
const common = { root, testTimeout: 120_000, hookTimeout: 300_000 };

export default defineConfig({
  root,
  test: {
    projects: [
      { root, test: { ...common, name: "node", include: ["test/{solver,node}/*.test.ts"] } },
      {
        root,
        optimizeDeps: { include: ["fast-check", "ml-matrix", "mathjs"] },
        test: {
          ...common,
          name: "browser",
          include: ["test/solver/*.test.ts"],
          browser: {
            enabled: true,
            headless: true,
            screenshotFailures: false,
            provider: playwright({ launchOptions }),
            instances: [{ browser: "chromium" }],
          },
        },
      },
      { root, test: { ...common, name: "hosts", include: ["test/hosts/*.test.ts"] } },
      { root, test: { ...common, name: "pages", include: ["test/pages/*.test.ts"], sequence: { groupOrder: 1 } } },
    ],
  },
});
