// Section keywords of the LP format. A variable or row may be named like a keyword, so a word is a keyword only where
// the tokens around it rule out a name.

import type { TokenStream } from "./tokens";

/** In the order in which a file lists them. */
const SECTION_KEYWORDS = {
  objective: ["min", "minimize", "minimise", "minimum", "max", "maximize", "maximise", "maximum"],
  constraints: ["subject to", "such that", "s.t.", "st", "st.", "lazy constraints"],
  bounds: ["bound", "bounds"],
  unsupported: ["sos", "pwl", "user cuts", "general constraints"],
  integer: ["gen", "general", "generals", "integer", "integers", "bin", "binary", "binaries"],
  "semi-continuous": ["semi - continuous", "semi", "semis"],
  end: ["end"],
};

type Section = keyof typeof SECTION_KEYWORDS;

export interface Keyword {
  section: Section;
  words: string[];
}

const SECTION_ORDER = Object.keys(SECTION_KEYWORDS) as Section[];
const KEYWORDS_BY_FIRST_WORD = Map.groupBy(
  SECTION_ORDER.flatMap((section) => SECTION_KEYWORDS[section].map((text) => ({ section, words: text.split(" ") }))),
  ({ words }) => words[0],
);

/** Returns the keyword that the tokens at `offset` spell, whatever their context. */
export function matchKeyword(tokens: TokenStream, offset = 0): Keyword | undefined {
  return KEYWORDS_BY_FIRST_WORD.get(tokens.peek(offset).text.toLowerCase())?.find(({ words }) =>
    words.every((word, k) => tokens.peek(offset + k).text.toLowerCase() === word),
  );
}

/** Whether the token at `offset` can follow a variable in an expression or a bound. */
const isOperator = (tokens: TokenStream, offset: number): boolean =>
  tokens.peek(offset).kind === "relation" || tokens.isSymbol("+-*^/]", offset);

/** Whether the tokens at `offset` start a bound: "-5 <= x", "x <= 5" or "x free". */
function isBoundStart(tokens: TokenStream, offset: number): boolean {
  const leadingBoundEnd = tokens.findLeadingBoundEnd(offset);
  if (tokens.peek(leadingBoundEnd ?? offset).kind !== "name") return false;
  return (
    leadingBoundEnd !== undefined || tokens.peek(offset + 1).kind === "relation" || tokens.isFreeKeyword(offset + 1)
  );
}

/** Returns the keyword at `offset`, where a statement could also start, unless the word is a label or a variable. */
export function findSectionStart(tokens: TokenStream, offset = 0): Keyword | undefined {
  const keyword = matchKeyword(tokens, offset);
  if (!keyword || keyword.words.length > 1) return keyword;
  const { section } = keyword;
  const nextOffset = offset + 1;
  if (tokens.isSymbol(":", nextOffset)) {
    // A keyword with a colon that ends its line is a header, unless only a constraint can follow it.
    const bodyOffset = nextOffset + 1;
    const isConstraint =
      tokens.peek(bodyOffset).kind === "number" || isOperator(tokens, bodyOffset) || isOperator(tokens, bodyOffset + 1);
    const isHeader = !isConstraint || (section === "bounds" && isBoundStart(tokens, bodyOffset));
    return isHeader && tokens.peek(bodyOffset).startsLine ? keyword : undefined;
  }
  if (section === "bounds" && isBoundStart(tokens, nextOffset)) return keyword;
  const { startsLine } = tokens.peek(nextOffset);
  // The first statement of these sections may start with a sign.
  if (startsLine && tokens.isSymbol("+-", nextOffset) && /objective|constraints|bounds/.test(section)) return keyword;
  return isOperator(tokens, nextOffset) || (!startsLine && tokens.isFreeKeyword(nextOffset)) ? undefined : keyword;
}

/**
 * Whether the next token is a variable, at a position where the expression could also end: after a number, or at the
 * start of the objective.
 */
export function isOptionalVariable(tokens: TokenStream): boolean {
  const { kind, startsLine } = tokens.peek();
  if (kind !== "name" || tokens.isSymbol(":", 1)) return false;
  const keyword = findSectionStart(tokens);
  if (!keyword || keyword.section === "objective") return true;
  if (keyword.words.length > 1) return false;
  const nextSection = findSectionStart(tokens, 1)?.section;
  if (!startsLine) return nextSection !== undefined || isOperator(tokens, 1);
  // As a keyword, the word would start an empty section that is out of order.
  return (
    nextSection === "constraints" ||
    (nextSection === "bounds" && SECTION_ORDER.indexOf(keyword.section) > SECTION_ORDER.indexOf(nextSection))
  );
}
