// The LP format allows / ( ) , and | in names, so an expression that it does not support can be tokenized as a name.

import { quoteText } from "../result";

const QUOTIENT_PATTERN = /^[^/÷]+[/÷](\d+\.?\d*|\.\d+)(e\d*)?$/i;
/** Each captures the operand of a function, an absolute value, or a postfix or infix operator. */
const EXPRESSION_PATTERNS = [/^(?:abs|sqrt|exp|log|ln|sin|cos)?\((.+)\)$/, /^\|(.+)\|$/, /^(.+?)(?:[/÷·×⋅²³].*|,)$/];

/** Returns an error message if `name` may be an expression rather than a name. `variables` holds the file's names. */
export function describeAmbiguousName(name: string, variables: ReadonlyMap<string, unknown>): string | undefined {
  if (/^[\w.]*$/.test(name)) return undefined;
  if (QUOTIENT_PATTERN.test(name))
    return `${quoteText(name)} may be a division or a name; write a coefficient, as in 0.5 x, or rename the variable`;
  if (name.split("(").length !== name.split(")").length)
    return `${quoteText(name)} has an unmatched parenthesis; the LP format cannot group terms, so expand the product`;
  const operand = EXPRESSION_PATTERNS.map((pattern) => pattern.exec(name)?.[1]).find(
    (text) => text !== undefined && variables.has(text),
  );
  return (
    operand &&
    `${quoteText(name)} may be a name or an unsupported expression in the variable ${quoteText(operand)}; rewrite the term, or rename the variable`
  );
}
