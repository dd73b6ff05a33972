// Parser for linear and quadratic programs in CPLEX LP format, including the HiGHS, Gurobi and PuLP dialects.

import { ProgramBuilder, type ProgramFile, type Variable } from "../program";
import { compressRows, quoteText, throwFileError } from "../result";
import { describeAmbiguousName } from "./names";
import { findSectionStart, isOptionalVariable, type Keyword, matchKeyword } from "./sections";
import { isInfinity, type Token, TokenStream } from "./tokens";

const REVERSED_RELATION: Record<string, string> = { "<": ">", ">": "<", "=": "=" };

class LpReader extends ProgramBuilder {
  private readonly labels = new Set<string>();
  private readonly rowBounds: number[][] = [];
  /** For each variable, the line on which it first appears. */
  private readonly variableLines: number[] = [];
  private readonly seenSections = new Set<Keyword["section"]>();
  private constant = 0;
  /** The keyword of an empty section right after the objective. It may instead be the objective's last variable. */
  private emptySectionToken: Token | undefined;

  constructor(private readonly tokens: TokenStream) {
    super();
  }

  private consumeToken(): Token {
    const token = this.tokens.consume();
    this.line = token.line;
    return token;
  }

  private acceptSymbol(symbol: string): boolean {
    return this.tokens.isSymbol(symbol) && Boolean(this.consumeToken());
  }

  private get isAtEndOfFile(): boolean {
    return this.tokens.peek().kind === "end of file";
  }

  private get isAtSectionEnd(): boolean {
    return this.isAtEndOfFile || findSectionStart(this.tokens) !== undefined;
  }

  private throwUnexpectedToken(expected: string): never {
    const { text, line } = this.tokens.peek();
    if (!this.isAtSectionEnd) this.line = line;
    const found = this.isAtEndOfFile
      ? "the end of the file"
      : `${this.isAtSectionEnd ? "the keyword " : ""}${quoteText(text)}`;
    const hint = text === "/" ? "; division is not supported, so write a decimal coefficient" : "";
    return this.throwParseError(`expected ${expected}, but found ${found}${hint}`);
  }

  private parseLabel(): string | undefined {
    if (!this.tokens.isSymbol(":", 1)) return undefined;
    const { text } = this.consumeToken();
    this.consumeToken();
    return text;
  }

  private parseSign(): number {
    let sign = 1;
    while (this.tokens.isSymbol("+-")) if (this.consumeToken().text === "-") sign = -sign;
    return sign;
  }

  /** Consumes and returns the next token if it is a number; otherwise returns undefined. */
  private parseCoefficient(): number | undefined {
    if (this.tokens.peek().kind !== "number") return undefined;
    const { text } = this.consumeToken();
    const { kind, isAdjacent, text: name } = this.tokens.peek();
    if (kind === "name" && isAdjacent && /e/i.test(text))
      this.addNote("exponent", `${quoteText(text + name)} is read as ${text} times ${quoteText(name)}`);
    if (this.tokens.isSymbol("*") && this.tokens.peek(1).kind === "name") this.consumeToken();
    return this.parseValue(text);
  }

  private parseVariable(): Variable {
    const token = this.tokens.peek();
    // A keyword that starts a line is not the operand of a dangling sign on the line above.
    if (token.kind !== "name" || isInfinity(token) || (token.startsLine && !isOptionalVariable(this.tokens)))
      this.throwUnexpectedToken("a variable");
    const variable = this.getOrAddVariable(this.consumeToken().text);
    this.variableLines[variable.index] ??= token.line;
    this.checkSize();
    return variable;
  }

  private parseBound(): number {
    const sign = this.parseSign();
    if (this.tokens.peek().kind !== "number" && !isInfinity(this.tokens.peek())) this.throwUnexpectedToken("a number");
    return sign * this.parseValue(this.consumeToken().text, true);
  }

  private parseRelation(): string {
    return this.tokens.peek().kind === "relation"
      ? this.consumeToken().text
      : this.throwUnexpectedToken("+, -, <=, >= or =");
  }

  /** Parses the quadratic terms after "[", the closing "]" and an optional divisor. */
  private parseQuadraticTerms(outerSign: number): void {
    const { quadratic } = this;
    const firstTermIndex = quadratic.count;
    while (!this.acceptSymbol("]")) {
      if (quadratic.count > firstTermIndex && !this.tokens.isSymbol("+-")) this.throwUnexpectedToken("+, - or ]");
      const value = outerSign * this.parseSign() * (this.parseCoefficient() ?? 1);
      const { index } = this.parseVariable();
      if (this.acceptSymbol("*")) quadratic.add(index, this.parseVariable().index, value);
      else if (this.acceptSymbol("^") && this.parseCoefficient() === 2) quadratic.add(index, index, value);
      else this.throwParseError("a term in brackets must be a square, x ^ 2, or a product, x * y");
    }
    const divisor = this.acceptSymbol("/") ? this.parseCoefficient() || this.throwUnexpectedToken("2") : 1;
    if (divisor === 1)
      this.addNote("missing-divisor", "the brackets are not followed by / 2, so the quadratic terms are not halved");
    for (let k = firstTermIndex; k < quadratic.count; k++) quadratic.values[k] /= divisor;
  }

  /**
   * Parses a sum of terms into constraint `row`, or into the objective if `row` is −1. Returns the sum of the constant
   * terms.
   */
  private parseExpression(row: number): number {
    let constant = 0;
    do {
      const sign = this.parseSign();
      if (this.acceptSymbol("[")) {
        if (row >= 0) this.throwParseError("quadratic constraints are not supported");
        this.parseQuadraticTerms(sign);
        continue;
      }
      const value = this.parseCoefficient();
      if (value !== undefined && !isOptionalVariable(this.tokens)) constant += sign * value;
      else if (row < 0) this.parseVariable().cost += sign * (value ?? 1);
      else this.matrix.add(row, this.parseVariable().index, sign * (value ?? 1));
      if (this.tokens.isSymbol("*^")) this.throwParseError("a quadratic term must be in the objective, inside [ ] / 2");
    } while (this.tokens.isSymbol("+-"));
    return constant;
  }

  /** Parses an optional "number relation" prefix. The relation is reversed, so "1 <= x" gives [">", 1]. */
  private parseLeadingBound(): [string, number][] {
    if (this.tokens.findLeadingBoundEnd() === undefined) return [];
    const value = this.parseBound();
    return [[REVERSED_RELATION[this.parseRelation()], value]];
  }

  /** Returns `leading` plus the trailing relation of a constraint or variable. */
  private parseRelations(leading: [string, number][]): [string, number][] {
    const relations = [...leading];
    if (leading.length === 0 || this.tokens.peek().kind === "relation")
      relations.push([this.parseRelation(), this.parseBound()]);
    if (relations.length === 2 && (relations[0][0] === "=" || relations[0][0] !== REVERSED_RELATION[relations[1][0]]))
      this.throwParseError("a range must have the form lower <= … <= upper");
    if (this.tokens.isSymbol("-") && this.tokens.peek(1).text === ">")
      this.throwParseError("indicator constraints are not supported");
    return relations;
  }

  private parseConstraint(): void {
    const label = this.parseLabel();
    if (label !== undefined && this.labels.has(label))
      this.throwParseError(`the row ${quoteText(label)} is listed twice`);
    if (label !== undefined) this.labels.add(label);
    const row = this.rows.push(label ?? `R${this.rows.length + 1}`) - 1;
    const leading = this.parseLeadingBound();
    const constant = this.tokens.peek().kind === "relation" ? 0 : this.parseExpression(row);
    const bounds = [-Infinity, Infinity];
    for (const [relation, value] of this.parseRelations(leading))
      bounds.fill(value - constant, Number(relation === "<"), relation === ">" ? 1 : 2);
    // An unlabelled constraint must start a line: otherwise "x <= 2 y" would end after the 2.
    if (
      !this.tokens.peek().startsLine &&
      !this.isAtSectionEnd &&
      !this.tokens.isSymbol(";") &&
      !this.tokens.isSymbol(":", 1)
    )
      this.throwUnexpectedToken("the end of the line (the right-hand side must be a single number)");
    this.rowBounds.push(bounds);
    this.checkSize();
  }

  private parseVariableBounds(): void {
    const leading = this.parseLeadingBound();
    const { text } = this.tokens.peek();
    const isNew = !this.variables.has(text);
    const variable = this.parseVariable();
    if (isNew)
      this.addNote(
        "unused",
        `the variable ${quoteText(text)} has bounds, but appears in no constraint and not in the objective`,
      );
    const isFree = leading.length === 0 && this.tokens.isFreeKeyword() && this.consumeToken();
    for (const [relation, value] of isFree
      ? ([
          [">", -Infinity],
          ["<", Infinity],
        ] as const)
      : this.parseRelations(leading)) {
      if (relation !== "<") variable.lower = value;
      if (relation !== ">") variable.upper = value;
    }
    if (this.tokens.peek().isAdjacent && !this.tokens.isSymbol(";"))
      this.throwUnexpectedToken("whitespace after the bound");
  }

  /** Parses the objective, and returns the keyword that follows it, or undefined at the end of the file. */
  private parseObjective(): Keyword | undefined {
    const { tokens } = this;
    this.parseLabel();
    if (!this.isAtEndOfFile && (!matchKeyword(tokens) || isOptionalVariable(tokens)))
      this.constant = this.parseExpression(-1);
    const hasSemicolon = this.acceptSymbol(";");
    // No name can follow a complete objective, so the spelling alone identifies a keyword.
    const keyword = matchKeyword(tokens);
    if (keyword?.words.length === 1 && findSectionStart(tokens, 1)) this.emptySectionToken = tokens.peek();
    if (keyword || (this.isAtEndOfFile && !hasSemicolon)) return keyword;
    if (hasSemicolon)
      this.throwParseError(
        "this is lp_solve's LP format, which is not supported; write the model as MPS with lp_solve's -wfmps option",
      );
    return this.throwUnexpectedToken("+, - or subject to");
  }

  /** Parses the section that `keyword` starts, and returns the next keyword, or undefined at the end of the file. */
  private parseSection({ section, words }: Keyword): Keyword | undefined {
    const [{ text }] = words.map(() => this.consumeToken());
    const isRepeated = this.seenSections.has(section);
    if (
      isRepeated &&
      (section === "objective" || (words.length === 1 && section === "constraints" && this.tokens.isSymbol("+-")))
    )
      this.throwParseError(`the keyword ${quoteText(text)} repeats a section; if it is a variable, rename it`);
    this.seenSections.add(section);
    this.acceptSymbol(":");
    if (section === "objective") {
      this.maximize = words[0].startsWith("max");
      return this.parseObjective();
    }
    while (!this.isAtSectionEnd) {
      if (section === "constraints") this.parseConstraint();
      else if (section === "bounds") this.parseVariableBounds();
      else if (section === "unsupported")
        this.throwParseError(`the section ${quoteText(words.join(" "))} is not supported`);
      else this.throwUnsupportedVariable(this.consumeToken().text, section === "integer" ? "an integer" : section);
      this.acceptSymbol(";");
    }
    return findSectionStart(this.tokens);
  }

  /** Consumes "end" and the content after it. A later "end" line means that this content is part of a model. */
  private parseEnd(): void {
    while (matchKeyword(this.tokens)?.section === "end" || this.tokens.isSymbol(":;")) this.consumeToken();
    const endLine = this.line;
    if (!this.isAtEndOfFile) this.addNote("end", 'the content after "end" is skipped');
    while (!this.isAtEndOfFile) {
      const { text, startsLine } = this.consumeToken();
      if (startsLine && /^end$/i.test(text) && this.tokens.peek().startsLine)
        this.throwParseError(`the keyword "end" is also on line ${endLine}; remove one, or rename the variable`);
    }
  }

  /** Rejects names whose meaning is ambiguous, given all the variables of the file. */
  private checkNames(): void {
    const { variables, emptySectionToken: token } = this;
    if (token && variables.has(token.text))
      throwFileError(`${quoteText(token.text)} may be a keyword or a variable; rename the variable`, token.line);
    for (const [name, { index }] of variables) {
      const message = describeAmbiguousName(name, variables);
      if (message) throwFileError(message, this.variableLines[index]);
    }
  }

  read(): ProgramFile {
    let keyword = matchKeyword(this.tokens);
    if (keyword?.section !== "objective" && keyword?.section !== "constraints")
      this.throwUnexpectedToken("minimize or maximize");
    while (keyword && keyword.section !== "end") keyword = this.parseSection(keyword);
    if (keyword) this.parseEnd();
    else this.addNote("end", 'the "end" keyword is missing, so the file may be truncated');
    this.checkNames();
    const { glpkConstant } = this.tokens;
    if (glpkConstant) this.constant += this.parseValue(glpkConstant);
    this.line = Infinity;
    if (glpkConstant) this.addNote("constant", `GLPK's comment adds the constant ${glpkConstant} to the objective`);
    if (!this.seenSections.has("objective")) this.addNote("objective", "There is no objective, so it is 0");
    const { quadratic, variables } = this;
    const P = compressRows(variables.size, variables.size, (add) => {
      for (let k = 0; k < quadratic.count; k++) {
        add(quadratic.rows[k], quadratic.columns[k], quadratic.values[k]);
        add(quadratic.columns[k], quadratic.rows[k], quadratic.values[k]);
      }
    });
    return this.buildProgram(this.rowBounds, this.constant, quadratic.count > 0 ? P : undefined);
  }
}

export const readLp = (bytes: Uint8Array): ProgramFile => new LpReader(new TokenStream(bytes)).read();
