import { readMatrix } from "varineq/io";
import { createRandom, createVector } from "../test/support/problems.ts";
import { formatNumber, measureMinMs, printTable } from "./report.ts";

function createCsv(n: number): Uint8Array {
  const { gaussian } = createRandom(1);
  return Buffer.concat(Array.from({ length: n }, () => Buffer.from(`${createVector(n, gaussian).join()}\n`)));
}

function createNpy(n: number): Uint8Array {
  const bytes = Buffer.alloc(128 + 8 * n * n, 63);
  bytes.write(
    `\x93NUMPY\x01\x00v\x00${`{'descr': '<f8', 'fortran_order': False, 'shape': (${n}, ${n})}`.padEnd(117)}\n`,
    "latin1",
  );
  return bytes;
}

export function benchmarkFileReading(): void {
  const rows = (
    [
      ["CSV", createCsv, 1000],
      ["CSV", createCsv, 3000],
      [".npy", createNpy, 10_000],
    ] as const
  ).map(([format, createFile, n]) => {
    const bytes = createFile(n);
    const [ms] = measureMinMs([() => readMatrix(bytes)], 3);
    return [
      `${format}, ${n} × ${n}`,
      formatNumber(bytes.length / 1e6),
      formatNumber(ms),
      formatNumber((1e6 * ms) / n ** 2),
    ];
  });
  printTable("Reading files", ["file", "MB", "ms", "ns per entry"], rows);
}
