import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

const executableOnPath = (process.env.PATH ?? "")
  .split(delimiter)
  .flatMap((directory) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(directory, name)))
  .find(existsSync);

/** Playwright options that launch $CHROMIUM, or the first Chromium executable on the PATH. */
export const launchOptions = {
  executablePath: process.env.CHROMIUM ?? executableOnPath,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"],
};
