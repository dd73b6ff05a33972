// Compares the labels of tables, so that entries with the same label are not paired by position in different orders.

import { quoteText, type TableLabels, throwFileError } from "./result";
import { isIndexSequence } from "./table/header-detection";

/** Programs change the case and punctuation of labels: R writes "US bonds" as "US.bonds" in a header. */
const toLooseKey = (label: string): string =>
  label
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[^\p{L}\p{M}\p{N}]/gu, "");
/** A leading apostrophe marks a spreadsheet cell as text. */
const toExactKey = (label: string): string => label.replace(/^'+/, "");
const areDistinct = (keys: string[]): boolean => new Set(keys).size === keys.length;

interface LabelMismatch {
  /** The first label whose index differs between the two lists. */
  label: string;
  /** For each reference label, its index in the other list. Undefined unless one list is a permutation of the other. */
  indices?: number[];
}

/** Compares two lists of equal length. They are "aligned" if every label that they share has the same index in both. */
function compareLabels(labels: string[], reference: string[]): LabelMismatch | "aligned" | "unrelated" {
  if (isIndexSequence(labels) && isIndexSequence(reference)) return "aligned";
  const looseKeys = [labels, reference].map((list) => list.map(toLooseKey));
  const [keys, referenceKeys] = looseKeys.every(areDistinct)
    ? looseKeys
    : [labels, reference].map((list) => list.map(toExactKey));
  const indexByKey = new Map(keys.map((key, index) => [key, index]));
  const isShared = (key: string): boolean => key !== "" && indexByKey.has(key);
  const mismatchIndex = referenceKeys.findIndex((key, index) => isShared(key) && keys[index] !== key);
  if (mismatchIndex < 0) return referenceKeys.some(isShared) ? "aligned" : "unrelated";
  const isPermutation = areDistinct(referenceKeys) && referenceKeys.every((key) => indexByKey.has(key));
  const indices = isPermutation ? referenceKeys.map((key) => indexByKey.get(key) as number) : undefined;
  return { label: reference[mismatchIndex], indices };
}

/** Throws if a square table has the same labels on its rows and columns, in different orders. */
export function rejectPermutedColumns({ rows, columns }: TableLabels): void {
  for (const labels of columns) {
    const comparison = labels.length === rows?.length ? compareLabels(labels, rows) : "unrelated";
    if (typeof comparison === "object" && comparison.indices)
      throwFileError(
        `the rows and columns have the same labels in different orders, starting at ${quoteText(comparison.label)}; put them in one order`,
      );
  }
}

/** The order of a problem's variables, as given by the label lists of its files. */
export class LabelOrder {
  private readonly references: { labels: string[]; source: string; isDefinitive: boolean }[];

  /** `labelLists` define the order. `source` names their origin in messages. */
  constructor(labelLists: string[][], source: string) {
    this.references = labelLists.map((labels) => ({ labels, source, isDefinitive: true }));
  }

  /**
   * Returns, for each variable, its index in the file `path` that has `labelLists`, or undefined if that file needs no
   * reordering. Throws if the labels conflict with the order, but do not determine a permutation.
   */
  matchLabels(labelLists: string[][], path: string): { indices: number[]; source: string } | undefined {
    for (const { labels: reference, source, isDefinitive } of this.references)
      for (const labels of labelLists) {
        const comparison = labels.length === reference.length ? compareLabels(labels, reference) : "unrelated";
        if (comparison === "unrelated") continue;
        if (comparison === "aligned") return undefined;
        if (comparison.indices && isDefinitive) return { indices: comparison.indices, source };
        throwFileError(
          `the label ${quoteText(comparison.label)} has a different index in ${source}; use the same labels in the same order`,
        );
      }
    // Later files must agree with these labels. If they do not, it is unknown which order the matrix has.
    for (const labels of labelLists) this.references.push({ labels, source: path, isDefinitive: false });
    return undefined;
  }
}
