// Tokenizer for the CPLEX LP format. Keywords are not reserved, so they are tokenized as names; see sections.ts.

import { throwFileError } from "../result";
import { readLines } from "../text";

export interface Token {
  kind: "name" | "number" | "relation" | "symbol" | "invalid" | "end of file";
  /** For a relation, one of <, > and =. */
  text: string;
  line: number;
  startsLine: boolean;
  /** Whether no whitespace precedes the token. */
  isAdjacent: boolean;
}

/** A slash or semicolon belongs to a name unless it starts a comment or ends a statement. */
const NAME_CHARACTERS = String.raw`[^\s\\<>=≤≥+−–*^:;/[\]-]{1,255}|/(?!\*)|;(?=[\p{L}\d])`;
const NAME_SUBSCRIPT = String.raw`\[[^\s\\[\]*^]{0,255}\]`;
const TOKEN_PATTERN = new RegExp(
  String.raw`(\s*)(?:(\\|/\*|$)|((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(<=?|=<|>=?|=>|==?|[≤≥])|([-+−–*^:;/[\]])|` +
    String.raw`((?![,%·×⋅÷])(?:${NAME_CHARACTERS}|${NAME_SUBSCRIPT}){1,64})|(\S))`,
  "uy",
);

/** GLPK's glp_write_lp writes the objective's constant only as this comment. */
const GLPK_CONSTANT_PATTERN = /^\s*\\\* constant term = (\S+) \*\\\s*$/;

function* tokenize(bytes: Uint8Array, onConstant: (text: string) => void): Generator<Token, Token> {
  let line = 0;
  /** The line on which the open block comment starts, or 0 outside one. */
  let commentLine = 0;
  for (const text of readLines(bytes)) {
    line++;
    let [offset, startsLine] = [0, true];
    const constantText = commentLine ? undefined : GLPK_CONSTANT_PATTERN.exec(text)?.[1];
    if (constantText) onConstant(constantText);
    while (offset < text.length) {
      if (commentLine) {
        const commentEnd = text.indexOf("*/", offset);
        if (commentEnd < 0) break;
        [offset, commentLine] = [commentEnd + 2, 0];
      }
      TOKEN_PATTERN.lastIndex = offset;
      const [matchedText, space, comment, number, relation, symbol, name, invalidCharacter] = TOKEN_PATTERN.exec(
        text,
      ) as RegExpExecArray;
      offset += matchedText.length;
      if (comment === "/*") commentLine = line;
      else if (comment !== undefined) break;
      else {
        yield {
          kind: name ? "name" : number ? "number" : symbol ? "symbol" : relation ? "relation" : "invalid",
          text: name ?? number ?? symbol?.replace(/[−–]/, "-") ?? invalidCharacter ?? normalizeRelation(relation),
          line,
          startsLine,
          isAdjacent: space === "" && !startsLine,
        };
        startsLine = false;
      }
    }
  }
  if (commentLine) throwFileError("the comment that starts with /* has no closing */", commentLine);
  return { kind: "end of file", text: "", line, startsLine: true, isAdjacent: false };
}

const normalizeRelation = (text: string): string => (/[<≤]/.test(text) ? "<" : /[>≥]/.test(text) ? ">" : "=");

export const isInfinity = ({ kind, text }: Token): boolean => kind === "name" && /^(inf|infinity|∞)$/i.test(text);

/** The tokens of an LP file, with lookahead. Each `offset` counts tokens from the next unconsumed one. */
export class TokenStream {
  /** The number in GLPK's "constant term" comment, once that has been read. */
  glpkConstant: string | undefined;
  private readonly tokens: Generator<Token, Token>;
  private readonly lookahead: Token[] = [];

  constructor(bytes: Uint8Array) {
    this.tokens = tokenize(bytes, (text) => {
      this.glpkConstant = text;
    });
  }

  peek(offset = 0): Token {
    const { lookahead } = this;
    while (lookahead.length <= offset) {
      const last = lookahead.at(-1);
      lookahead.push(last?.kind === "end of file" ? last : this.tokens.next().value);
    }
    return lookahead[offset];
  }

  consume(): Token {
    this.peek(1);
    return this.lookahead.shift() as Token;
  }

  isSymbol(symbols: string, offset = 0): boolean {
    const { kind, text } = this.peek(offset);
    return kind === "symbol" && symbols.includes(text);
  }

  isFreeKeyword(offset = 0): boolean {
    return /^free$/i.test(this.peek(offset).text);
  }

  /** Returns the offset after the "[sign] number relation" at `offset`, or undefined if there is none. */
  findLeadingBoundEnd(offset = 0): number | undefined {
    const numberOffset = offset + Number(this.isSymbol("+-", offset));
    const token = this.peek(numberOffset);
    const isBound = (token.kind === "number" || isInfinity(token)) && this.peek(numberOffset + 1).kind === "relation";
    return isBound ? numberOffset + 2 : undefined;
  }
}
