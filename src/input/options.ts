import type { MethodName, MethodSettings, Options } from "../types";
import { checkKeys, checkNumber, checkOptionalNumber, checkType, throwInvalidArgument } from "./checks";
import type { ScalarOrVector } from "./vector";
import { checkScalarOrVector, checkVector } from "./vector";

export interface StopNear {
  point: ScalarOrVector;
  window: number;
  distance: number;
}

export interface Settings extends Pick<Options, "errorTolerance" | "wasmModule" | "onIteration" | "signal"> {
  method: MethodName | MethodSettings;
  start: Float64Array | undefined;
  startMultipliers: Float64Array | undefined;
  /** Undefined if the caller did not set it. */
  tolerance: number | undefined;
  stopNear: StopNear | undefined;
  maxIterations: number;
  timeLimitMs: number;
  backend: "auto" | "wasm" | "js";
  history: boolean;
  threads: number | "auto";
}

function checkStopNear(stopNear: NonNullable<Options["stopNear"]>): StopNear {
  checkKeys("stopNear", stopNear, ["point", "window", "distance"]);
  return {
    point: checkScalarOrVector("stopNear.point", stopNear.point),
    window: checkNumber("stopNear.window", stopNear.window ?? 1, "a positive integer"),
    distance: checkNumber("stopNear.distance", stopNear.distance, "a finite positive number"),
  };
}

/** Keys are in the same order as in `buildSettings`, so that all `Settings` objects share one V8 hidden class. */
const DEFAULT_SETTINGS: Settings = {
  method: "auto",
  start: undefined,
  startMultipliers: undefined,
  tolerance: undefined,
  errorTolerance: undefined,
  stopNear: undefined,
  maxIterations: 100_000,
  timeLimitMs: Infinity,
  backend: "auto",
  wasmModule: undefined,
  history: false,
  onIteration: undefined,
  signal: undefined,
  threads: "auto",
};

export function checkOptions(input?: Options, defaults?: Options): Settings {
  return input !== undefined || defaults ? buildSettings(input === undefined ? {} : input, defaults) : DEFAULT_SETTINGS;
}

function buildSettings(input: Options, defaults: Options | undefined): Settings {
  checkKeys("options", input, Object.keys(DEFAULT_SETTINGS));
  const options = defaults ? { ...defaults, ...input } : input;
  const { start, startMultipliers, stopNear, wasmModule, onIteration, signal } = options;
  const { method = "auto", backend = "auto", history = false, threads = "auto" } = options;
  const { maxIterations = DEFAULT_SETTINGS.maxIterations, timeLimitMs = Infinity } = options;
  if (!["auto", "wasm", "js"].includes(backend)) throwInvalidArgument("backend", backend, '"auto", "wasm" or "js"');
  if (wasmModule !== undefined && Object.prototype.toString.call(wasmModule) !== "[object WebAssembly.Module]")
    throwInvalidArgument("wasmModule", wasmModule, "a WebAssembly.Module");
  if (signal !== undefined && typeof signal?.aborted !== "boolean")
    throwInvalidArgument("signal", signal, "an AbortSignal");
  if (onIteration !== undefined) checkType("onIteration", onIteration, "function");
  if (threads !== "auto") checkNumber("threads", threads, "a positive integer");
  if (maxIterations !== Infinity) checkNumber("maxIterations", maxIterations, "a non-negative integer");
  checkType("history", history, "boolean");
  return {
    method: typeof method === "object" && method !== null ? { ...method } : method,
    start: start === undefined ? undefined : checkVector("start", start),
    startMultipliers: startMultipliers === undefined ? undefined : checkVector("startMultipliers", startMultipliers),
    tolerance: checkOptionalNumber("tolerance", options.tolerance, "a finite non-negative number"),
    errorTolerance: checkOptionalNumber("errorTolerance", options.errorTolerance, "a finite positive number"),
    stopNear: stopNear === undefined ? undefined : checkStopNear(stopNear),
    maxIterations,
    timeLimitMs: checkNumber("timeLimitMs", timeLimitMs, "a non-negative number"),
    backend,
    wasmModule,
    history,
    onIteration,
    signal,
    threads,
  };
}
