// End-to-end tests of the demo page. Screenshots are written to build/screenshots.
import { join } from "node:path";
import { createServer, type ViteDevServer } from "vite";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { useBrowser } from "../support/browser";
import { projectRoot } from "../support/scratch";

const openPage = useBrowser();
const pollOptions = { timeout: 60_000 };
let server: ViteDevServer;

beforeAll(async () => {
  server = await createServer({
    root: join(projectRoot, "examples/demo"),
    server: { host: "127.0.0.1" },
    logLevel: "error",
  });
  await server.listen();
});
afterAll(() => server.close());

const pollText = (page, id) => expect.poll(() => page.textContent(`#${id}`), pollOptions);
const readResultCells = (page) =>
  page.$$eval("#results tr", (rows) => rows.map((row) => Array.from(row.cells, (cell) => cell.textContent)));

describe.each([
  ["desktop", { width: 1200, height: 700 }],
  ["phone", { width: 375, height: 720 }],
])("at %s width", (device, viewport) => {
  const openView = (view) => openPage(`${server.resolvedUrls.local[0]}#${view}`, { viewport });
  const checkAndClosePage = async (page, errors, view) => {
    expect(errors).toEqual([]);
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(viewport.width);
    await page.screenshot({ path: join(projectRoot, `build/screenshots/${view}-${device}.png`), fullPage: true });
    await page.close();
  };

  test("the classifier updates its decision boundary when points are added", async () => {
    const { page, errors } = await openView("classifier");
    await pollText(page, "fit-status").toBe("converged");
    await page.click("#clear");
    await pollText(page, "fit-status").toBe("add both colours");
    const isPixelBlue = (xFraction) =>
      page.$eval(
        "#classifier-canvas",
        (canvas, fraction) => {
          const [red, , blue] = canvas
            .getContext("2d")
            .getImageData(fraction * canvas.width, 0.3 * canvas.width, 1, 1).data;
          return blue > red;
        },
        xFraction,
      );
    const { width } = await page.locator("#classifier-canvas").boundingBox();
    const addPoint = async (color, xFraction) => {
      await page.selectOption("#color", { label: color });
      await page.click("#classifier-canvas", { position: { x: xFraction * width, y: 0.34 * width } });
    };
    await addPoint("Blue", 0.3);
    await addPoint("Orange", 0.8);
    await pollText(page, "support").toBe("2");
    expect([await isPixelBlue(0.48), await isPixelBlue(0.7)]).toEqual([true, false]);
    await addPoint("Orange", 0.5);
    await expect.poll(() => isPixelBlue(0.48)).toBe(false);
    await page.press("#classifier-canvas", "Enter");
    await pollText(page, "points").toBe("4");
    await page.reload();
    await pollText(page, "fit-status").toBe("converged");
    await checkAndClosePage(page, errors, "classifier");
  });

  test("the membrane is solved again on pointer and keyboard input, with a certified error bound", async () => {
    const { page, errors } = await openView("membrane");
    await pollText(page, "status").toBe("converged");
    const captureCanvas = () => page.$eval("#surface", (canvas) => canvas.toDataURL());
    const expectCanvasChange = async (action) => {
      const previousImage = await captureCanvas();
      await action();
      await expect.poll(async () => (await captureCanvas()) !== previousImage).toBe(true);
    };
    await expectCanvasChange(() => page.press("#surface", "ArrowLeft"));
    const { x, y, width, height } = await page.locator("#surface").boundingBox();
    await expectCanvasChange(async () => {
      await page.mouse.move(x + 0.4 * width, y + 0.3 * height);
      await page.mouse.down();
      await page.mouse.move(x + 0.56 * width, y + 0.33 * height, { steps: 30 });
      await page.mouse.up();
    });
    await pollText(page, "time").toMatch(/ms on wasm/);
    await pollText(page, "contact").toMatch(/^[1-9]\d+ points/);
    expect(Number((await page.textContent("#bound")).slice(2))).toBeLessThanOrEqual(1e-5);
    await page.locator("#surface").blur();
    await checkAndClosePage(page, errors, "membrane");
  });

  test.each([
    ["membrane", "#surface", ["#height", "#width"]],
    ["convergence", "#plot", ["[name=problem]", "[type=submit]"]],
  ])(
    "the figure of the %s view stays in the viewport while a control has focus",
    async (view, figureSelector, controls) => {
      const { page } = await openView(view);
      for (const control of controls) {
        await page.focus(control);
        for (const selector of [figureSelector, control]) {
          const { y, height } = await page.locator(selector).boundingBox();
          expect([y >= 0, y + height <= viewport.height], selector).toEqual([true, true]);
        }
      }
      await page.close();
    },
  );

  test("the convergence view initially shows converging curves, describes each method, and links to the paper", async () => {
    const { page, errors } = await openView("convergence");
    await pollText(page, "state").toBe("Done.");
    const rows = await readResultCells(page);
    expect(rows).toHaveLength(3);
    for (const [label, , error] of rows) {
      expect(Number(error)).toBeLessThan(0.01);
      await pollText(page, "glossary").toContain(label);
    }
    expect(await page.getAttribute(".notes a", "href")).toContain("1807.11292");
    await checkAndClosePage(page, errors, "opening");
  });

  test("every problem runs on both back ends, and a long run can be cancelled by keyboard", async () => {
    const { page, errors } = await openView("convergence");
    await pollText(page, "state").toBe("Done.");
    await page.fill("[name=iterations]", "10000000");
    await page.press("[type=submit]", "Enter");
    await expect
      .poll(async () => (await readResultCells(page)).flat().join(), pollOptions)
      .toMatch(/reached at [\d,]{5}/);
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    await pollText(page, "state").toBe("Cancelled.");

    await page.fill("[name=iterations]", "5000");
    for (const problem of ["jump", "steep", "gram", "kernel"]) {
      await page.selectOption("[name=problem]", problem);
      await page.click("[type=submit]");
      await pollText(page, "state").toBe("Done.");
      const [label, outcome, error, ...times] = (await readResultCells(page))[0];
      expect([label, outcome, ...times].join()).toMatch(/^Default,converged at \d+,[\d.]+ ms,[\d.]+ ms$/);
      expect(Number(error)).toBeLessThan(1e-7);
    }
    await checkAndClosePage(page, errors, "convergence");
  });
});
