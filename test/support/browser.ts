import { chromium } from "playwright";
import { afterAll, beforeAll } from "vitest";
import { launchOptions } from "./chromium.ts";

/**
 * Launches Chromium for the test file and returns a function that opens a URL. `errors` collects uncaught page errors.
 */
export function useBrowser() {
  let browser: Awaited<ReturnType<typeof chromium.launch>>;
  beforeAll(async () => {
    browser = await chromium.launch(launchOptions);
  });
  afterAll(() => browser.close());
  return async (url, options = {}) => {
    const page = await browser.newPage(options);
    const errors = [];
    page.on("pageerror", (error) => errors.push(error.message));
    await page.goto(url);
    return { page, errors };
  };
}
