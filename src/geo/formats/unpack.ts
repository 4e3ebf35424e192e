/** Decompresses and decodes the bytes of a file or a download into text. */
import { gunzipSync } from 'node:zlib';

import { codeOf } from '../../errors/problem.js';
import { decodeText } from '../../source/manifests/read-text.js';
import { tooLarge } from './limits.js';

const PIECE_LENGTH = 2 ** 16;

/** An error in the content of a list or a database. */
export class ListError extends Error {
  readonly line: number | undefined;

  constructor(message: string, line?: number) {
    super(message);
    this.line = line;
  }
}

/** Returns bytes that are not gzip unchanged. */
export function gunzip(bytes: Uint8Array, limit: number): Uint8Array {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: limit });
  } catch (error) {
    const isLarge = codeOf(error) === 'ERR_BUFFER_TOO_LARGE';
    throw new ListError(isLarge ? `${tooLarge(limit)} unpacked` : 'is damaged or cut-off gzip');
  }
}

/** Also normalizes line ends to "\n". */
export function textOf(content: string | Uint8Array, limit: number): string {
  if (content.length > limit) throw new ListError(tooLarge(limit));
  const whole = typeof content === 'string' ? content : decodeText(gunzip(content, limit));
  const text = whole.startsWith('\ufeff') ? whole.slice(1) : whole;
  if (text.includes('\0'))
    throw new ListError('is not text, or is UTF-16 without a byte-order mark');
  if (/^\s*</.test(text)) throw new ListError('is an HTML or XML page', 1);
  return text.includes('\r') ? withPlainLineEnds(text) : text;
}

/** Works in pieces, because one replace over the whole text takes tens of bytes for each line. */
function withPlainLineEnds(text: string): string {
  const pieces: string[] = [];
  for (let start = 0, end; start < text.length; start = end) {
    end = start + PIECE_LENGTH;
    if (text[end] === '\n') end++;
    pieces.push(text.slice(start, end).split(/\r\n?/).join('\n'));
  }
  return pieces.join('');
}

/** Passes offsets, because making a string for each line would cost more than parsing it. */
export function forEachLine(
  text: string,
  visit: (start: number, end: number, line: number) => void,
): void {
  for (let start = 0, line = 1; start < text.length; line++) {
    const found = text.indexOf('\n', start);
    const end = found < 0 ? text.length : found;
    visit(start, end, line);
    start = end + 1;
  }
}
