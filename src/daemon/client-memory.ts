/** Estimates the memory that Node's HTTP server holds for one connection. It errs upwards. */
import type { IncomingMessage } from 'node:http';

import { headSize } from '../request/request.js';

/** In addition to the bytes that were received. */
const COST = { pipelinedRequest: 4096, headerLine: 80 };
const SHORTEST_HEADER_LINE = 'a:\r\n'.length;
/** The parser has a buffer for each of this many lines, and frees one only when it reuses it. */
const PARSER_LINES = 32;

export class ClientMemory {
  /** The requests that have arrived behind an unsent response. */
  pipelined = 0;
  readonly #maxLines: number;
  /** The bytes since the last request that arrived with no response pending. */
  #held = 0;
  /** Of those: the bytes of complete heads and of their declared bodies, and the heads' lines. */
  #parsed = 0;
  #lines = 0;
  /** The bytes since the last read that completed a head. */
  #unfinished = 0;
  #hasNewHead = false;
  /** Earlier heads that had more lines than any since, and so may still be in the parser. */
  readonly #inParser: { readonly lines: number; readonly total: number }[] = [];
  /** Trailers use the parser's buffers too, so after a chunked request every byte counts. */
  #sinceChunked: number | undefined;

  constructor(maxLines: number) {
    this.#maxLines = maxLines;
  }

  get bytes(): number {
    const unparsedLines = Math.ceil(Math.max(this.#held - this.#parsed, 0) / SHORTEST_HEADER_LINE);
    const lines = this.#lines + Math.min(unparsedLines, this.#maxLines);
    const stale = (this.#inParser.at(-2)?.total ?? 0) + (this.#sinceChunked ?? 0);
    return this.#held + stale + lines * COST.headerLine + this.pipelined * COST.pipelinedRequest;
  }

  /** Call during the read that completes the request's head, and so before `addRead`. */
  addRequest({ url = '', rawHeaders, headers }: IncomingMessage, isPipelined: boolean): void {
    const [size, lines] = [headSize(url, rawHeaders), rawHeaders.length / 2];
    if (isPipelined) {
      this.pipelined++;
    } else {
      this.pipelined = this.#parsed = this.#lines = 0;
      this.#held = this.#unfinished;
    }
    this.#parsed += size + Number(headers['content-length'] ?? 0);
    this.#lines += lines;
    this.#hasNewHead = true;
    if (headers['transfer-encoding']) this.#sinceChunked ??= 0;
    const [heads, buffers] = [this.#inParser, Math.min(lines, PARSER_LINES)];
    while ((heads.at(-1)?.lines ?? Infinity) <= buffers) heads.pop();
    heads.push({ lines: buffers, total: size + (heads.at(-1)?.total ?? 0) });
  }

  addRead(bytes: number): void {
    this.#held += bytes;
    this.#unfinished = this.#hasNewHead ? 0 : this.#unfinished + bytes;
    this.#hasNewHead = false;
    if (this.#sinceChunked !== undefined) this.#sinceChunked += bytes;
  }

  addUnsent(bytes: number): void {
    this.#held += bytes;
  }
}
