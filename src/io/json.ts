import type { DenseFile } from "./result";
import { checkSize, quoteText, throwFileError } from "./result";
import { decodeChunks } from "./text";

// Streaming parser for a JSON array of numbers or of rows. JSON.parse cannot enforce a size limit while parsing.

const NUMBER_PATTERN = /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;
const MAX_TOKEN_LENGTH = 2000;

class JsonReader {
  private data = new Float64Array(1024);
  private entryCount = 0;
  private rowCount = 0;
  private columnCount = 0;
  private line = 1;
  private depth = 0;
  private isNested: boolean | undefined;
  /** The previous bracket or comma, or "value" after a number or a closed array. */
  private previousToken = "";

  private throwSyntaxError(detail: string): never {
    return throwFileError(`the JSON is malformed or truncated (${detail})`, this.line);
  }

  private throwParseError(message: string): never {
    return throwFileError(this.isNested ? `row ${this.rowCount + 1}: ${message}` : message, this.line);
  }

  private get currentRowLength(): number {
    return this.entryCount - this.rowCount * this.columnCount;
  }

  private openArray(): void {
    if (this.depth === 1) this.isNested ??= true;
    if (this.depth === (this.isNested ? 2 : 1))
      this.throwParseError(`entry ${this.currentRowLength + 1} is an array, but must be a number`);
    this.depth++;
  }

  private closeArray(): void {
    if (this.depth-- === 1 && this.isNested) return;
    if (this.rowCount === 0) this.columnCount = this.entryCount;
    if (this.currentRowLength !== this.columnCount)
      this.throwParseError(`it has ${this.currentRowLength} entries, but row 1 has ${this.columnCount}`);
    this.rowCount++;
    checkSize(this.rowCount, this.columnCount, this.entryCount, this.line);
  }

  private appendNumber(token: string): void {
    this.isNested ??= false;
    if (this.isNested && this.depth === 1) this.throwParseError(`expected an array, but found ${quoteText(token)}`);
    const value = NUMBER_PATTERN.test(token) ? Number(token) : Number.NaN;
    if (!Number.isFinite(value))
      this.throwParseError(`entry ${this.currentRowLength + 1} is ${quoteText(token)}, which is not a finite number`);
    checkSize(this.rowCount + 1, this.currentRowLength + 1, this.entryCount + 1, this.line);
    if (this.entryCount === this.data.length) {
      const resized = new Float64Array(2 * this.entryCount);
      resized.set(this.data);
      this.data = resized;
    }
    this.data[this.entryCount++] = value;
  }

  private consumeToken(token: string): void {
    const { previousToken, depth } = this;
    if (previousToken === "" && token !== "[") throwFileError("the JSON must be an array of numbers or of rows");
    const isExpected = token === "]" ? previousToken !== "," : (token === ",") === (previousToken === "value");
    if (!isExpected || (depth === 0 && previousToken !== ""))
      this.throwSyntaxError(`unexpected token ${quoteText(token)}`);
    if (token === "[") this.openArray();
    else if (token === "]") this.closeArray();
    else if (token !== ",") this.appendNumber(token);
    this.previousToken = token === "[" || token === "," ? token : "value";
  }

  read(bytes: Uint8Array): DenseFile {
    let partialToken = "";
    for (const chunk of decodeChunks(bytes)) {
      const text = partialToken + chunk;
      const tokens = text.match(/[\n[\],]|[^\s[\],]+/g) ?? [];
      // The last token may continue in the next chunk.
      partialToken = /[\s[\],]/.test(text.at(-1) ?? " ") ? "" : (tokens.pop() as string);
      for (const token of tokens)
        if (token === "\n") this.line++;
        else this.consumeToken(token);
      if (partialToken.length > MAX_TOKEN_LENGTH)
        this.throwSyntaxError(`${quoteText(partialToken)} is too long for a number`);
    }
    if (partialToken !== "" && partialToken !== "\x1a") this.consumeToken(partialToken);
    if (this.depth > 0) this.throwSyntaxError("unterminated array");
    return { rows: this.rowCount, columns: this.columnCount, data: this.data.slice(0, this.entryCount), order: "row" };
  }
}

export const readJson = (bytes: Uint8Array): DenseFile => new JsonReader().read(bytes);
