// The convergence view: the form, the table and the plot. The solves run in runner.ts.
import uPlot from "uplot";
import { formatMilliseconds, getElement } from "./page";
import type { Curve, MethodName, Report, RunRequest } from "./runner";

const METHODS: Record<MethodName, { label: string; description: string; color: string; checked: boolean }> = {
  auto: {
    label: "Default",
    description:
      "is the method used with no options. It selects stepsizes adaptively, and solves linear systems when that is cheaper.",
    color: "#0f7b5f",
    checked: true,
  },
  diminishing: {
    label: "Diminishing steps",
    description:
      "move against the operator and project back onto the set, with a stepsize of 1/kᵖ at step k (Algorithm 4.3).",
    color: "#1d5fc4",
    checked: true,
  },
  normalized: {
    label: "Normalised steps",
    description: "also divide the stepsize by max(1, ‖F(x)‖²). That is more robust, and slower (Algorithm 6.1).",
    color: "#c2510a",
    checked: true,
  },
  extragradient: {
    label: "Extragradient",
    description:
      "is the textbook method. It takes a trial step, and uses the operator's value there for the actual step.",
    color: "#8a3fb0",
    checked: false,
  },
};
const PROBLEM_DESCRIPTIONS: Record<RunRequest["problem"], string> = {
  easy: "Ax + q on a ball, with a well-conditioned A. Every method converges, at a different rate.",
  gram: "MᵀM + I on a cube (Example 5.1). Diminishing steps overshoot until they are small enough, so their curve starts flat.",
  kernel: "A Gaussian kernel on a cube. Projection steps converge very slowly, so their curves stay flat.",
  jump: "The operator is not continuous (Example 5.3), which the textbook method assumes.",
  steep: "The operator grows so fast that an unnormalised step can overshoot by a large factor (Example 4.8).",
};
const METHOD_NAMES = Object.keys(METHODS) as MethodName[];
/** Smaller errors are clamped to this value, because a log scale cannot show 0. */
const MIN_PLOTTED_ERROR = 1e-16;

function createPlot(container: HTMLElement): uPlot {
  const getSize = (): { width: number; height: number } => ({
    width: container.clientWidth,
    height: Math.min(400, 0.68 * container.clientWidth),
  });
  const createDecadeSplits =
    (step: number): uPlot.Axis.Splits =>
    (_plot, _axis, min, max) =>
      Array.from({ length: 60 }, (_, k) => 10 ** (step * (k - 20))).filter(
        (value) => value >= 0.99 * min && value <= 1.01 * max,
      );
  const axis: uPlot.Axis = {
    stroke: "#55627a",
    grid: { stroke: "#e8ecf2", width: 1 },
    ticks: { show: false },
    filter: (_, splits) => splits,
  };
  const lines = METHOD_NAMES.flatMap((name): uPlot.Series[] =>
    [undefined, [6, 5]].map((dash) => ({
      stroke: METHODS[name].color,
      width: dash ? 1.25 : 2.25,
      dash,
      spanGaps: true,
      points: { show: false },
    })),
  );
  const plot = new uPlot(
    {
      ...getSize(),
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, distr: 3, range: (_, __, max) => [1, Math.max(10, max)] }, y: { distr: 3 } },
      axes: [
        { ...axis, label: "iteration", size: 28, splits: createDecadeSplits(1) },
        {
          ...axis,
          splits: createDecadeSplits(2),
          values: (_, splits) => splits.map((value) => value.toExponential(0)),
        },
      ],
      series: [{}, ...lines],
    },
    [[1], ...lines.map(() => [null])],
    container,
  );
  new ResizeObserver(() => container.clientWidth && plot.setSize(getSize())).observe(container);
  return plot;
}

function readRequest(form: HTMLFormElement): RunRequest {
  const data = new FormData(form);
  const [n, p, iterations] = ["n", "p", "iterations"].map((name) => Number(data.get(name)));
  const backends = String(data.get("backend")).split(" ");
  return { problem: data.get("problem"), n, p, iterations, methods: data.getAll("method"), backends } as RunRequest;
}

export function startConvergence(): void {
  const form = getElement<HTMLFormElement>("settings");
  const [cancelButton, progressBar] = [
    getElement<HTMLButtonElement>("cancel"),
    getElement<HTMLProgressElement>("progress"),
  ];
  const table = getElement<HTMLTableSectionElement>("results");
  const plot = createPlot(getElement("plot"));
  let worker: Worker | undefined;
  for (const name of METHOD_NAMES) {
    const { label, description, color, checked } = METHODS[name];
    const input = `<input type="checkbox" name="method" value="${name}" style="accent-color: ${color}" ${checked ? "checked" : ""}>`;
    getElement("methods").insertAdjacentHTML("beforeend", `<label>${input} ${label}</label>`);
    getElement("glossary").insertAdjacentHTML(
      "beforeend",
      `<li><b style="color: ${color}">${label}</b> ${description}</li>`,
    );
  }

  function finishRun(state: string): void {
    worker?.terminate();
    if (document.activeElement === cancelButton) form.querySelector<HTMLButtonElement>("[type=submit]")?.focus();
    cancelButton.disabled = true;
    getElement("state").textContent = state;
  }

  function startRun(): void {
    const request = readRequest(form);
    getElement("problem-description").textContent = PROBLEM_DESCRIPTIONS[request.problem];
    finishRun(request.methods.length > 0 ? "Running…" : "Choose at least one method.");
    if (request.methods.length === 0) return;
    const curves = new Map<MethodName, Curve>();
    table.innerHTML = request.methods
      .map(
        (name) =>
          `<tr><td style="color: ${METHODS[name].color}">${METHODS[name].label}</td>${"<td>–</td>".repeat(4)}</tr>`,
      )
      .join("");
    cancelButton.disabled = false;
    progressBar.value = 0;

    worker = new Worker(new URL("./runner.ts", import.meta.url), { type: "module" });
    worker.onerror = ({ message }) => finishRun(`Failed: ${message}`);
    worker.onmessage = ({ data: report }: MessageEvent<Report>) => {
      const { cells } = table.rows[request.methods.indexOf(report.method)];
      progressBar.value = report.completedFraction;
      if ("backend" in report) {
        cells[report.backend === "wasm" ? 3 : 4].textContent = formatMilliseconds(report.ms);
        if (report.completedFraction === 1) finishRun("Done.");
        return;
      }
      const { method, curve, status = "reached" } = report;
      cells[1].textContent = `${status} at ${(curve[0].at(-1) ?? 0).toLocaleString("en")}`;
      cells[2].textContent = curve[1].at(-1)?.toExponential(1) ?? "–";
      curves.set(method, curve);
      const toPlotValue = (value: number): number | null => (value < 1e30 ? Math.max(MIN_PLOTTED_ERROR, value) : null);
      const tables = METHOD_NAMES.map((name): uPlot.AlignedData => {
        const [iterations, errors, bounds] = curves.get(name) ?? [[], [], []];
        return [iterations, errors.map(toPlotValue), bounds.map(toPlotValue)];
      });
      plot.setData(uPlot.join(tables));
    };
    worker.postMessage(request);
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    startRun();
  });
  form.querySelector("[name=problem]")?.addEventListener("change", () => form.requestSubmit());
  cancelButton.addEventListener("click", () => finishRun("Cancelled."));
  startRun();
}
