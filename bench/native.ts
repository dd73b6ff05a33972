// Runs the native baseline solvers, single-threaded. To install them on Debian:
//   apt-get install python3-numpy python3-scipy python3-sklearn python3-siconos libopenblas0-pthread
// DAQP and Clarabel are on conda-forge and PyPI. $PYTHON may list more interpreters, in the format of $PATH.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { BoxProblem } from "../test/support/problems.ts";

export type Peer = "NumPy" | "Cholesky" | "LIBSVM" | "SciPy L-BFGS-B" | "Siconos PGS" | "Siconos box Newton";

/**
 * Selects OPENBLAS_CORETYPE from the CPU flags, because Debian's OpenBLAS uses its slowest kernels on an unrecognised
 * CPU.
 */
function getOpenBlasCoreEnv(): Record<string, string> {
  const flags = existsSync("/proc/cpuinfo") ? readFileSync("/proc/cpuinfo", "utf8") : "";
  return flags.includes("avx2") ? { OPENBLAS_CORETYPE: flags.includes("avx512f") ? "SkylakeX" : "Haswell" } : {};
}

/**
 * Writes `files` to a temporary directory and runs the script `name` on it, with the first interpreter that has the
 * required modules. Returns undefined if none has them.
 */
function runPython<T>(name: string, files: Record<string, Float64Array | string>, ...args: string[]): T | undefined {
  const dataDirectory = mkdtempSync(join(tmpdir(), "varineq-"));
  try {
    for (const [file, content] of Object.entries(files)) writeFileSync(join(dataDirectory, file), content);
    const script = fileURLToPath(new URL(name, import.meta.url));
    const env = { ...process.env, ...getOpenBlasCoreEnv(), OPENBLAS_NUM_THREADS: "1", OMP_NUM_THREADS: "1" };
    for (const python of [...(process.env.PYTHON?.split(delimiter) ?? []), "/usr/bin/python3"]) {
      const { error, status, stdout, stderr } = spawnSync(python, [script, dataDirectory, ...args], {
        env,
        encoding: "utf8",
      });
      if (error || stderr.includes("ModuleNotFoundError")) continue;
      if (status !== 0) throw new Error(`${args[0]} failed: ${stderr}`);
      return JSON.parse(stdout.slice(stdout.lastIndexOf('{"ms"')));
    }
    return undefined;
  } finally {
    rmSync(dataDirectory, { recursive: true });
  }
}

/** Times the solver `peer` through native.py. For LIBSVM, A is the kernel matrix and q contains the labels. */
export const runNative = (peer: Peer, { A, q, upper }: BoxProblem): { ms: number; x: number[] } | undefined =>
  runPython("native.py", { A, q }, peer, String(upper));

export interface Timing {
  ms: number;
  objective: number;
}

/** Calls the function `name` of specialists.py, with `data` as keyword arguments. A matrix is an array of rows. */
export function runSpecialist(
  name: string,
  data: Record<string, number | Float64Array | Float64Array[]>,
): Timing | undefined {
  const files: Record<string, Float64Array> = {};
  const shapes: Record<string, number[]> = {};
  for (const [key, value] of Object.entries(data)) {
    const rows = Array.isArray(value) ? value : [typeof value === "number" ? Float64Array.of(value) : value];
    files[key] = new Float64Array(rows.length * rows[0].length);
    for (const [i, row] of rows.entries()) files[key].set(row, i * row.length);
    shapes[key] = Array.isArray(value) ? [rows.length, -1] : typeof value === "number" ? [] : [-1];
  }
  return runPython("specialists.py", { ...files, "shapes.json": JSON.stringify(shapes) }, name);
}
