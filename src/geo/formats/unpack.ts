/** Bytes as they were saved or sent, to text. */
import { gunzipSync } from 'node:zlib';

import { codeOf } from '../../errors/problem.js';
import { decodeText } from '../../source/manifests/read-text.js';
import { tooLarge } from './limits.js';

const PIECE_LENGTH = 2 ** 16;

/** Something wrong with a list or a database. */
export class ListError extends Error {
  readonly line: number | undefined;

  constructor(message: string, line?: number) {
    super(message);
    this.line = line;
  }
}

/** Whatever is not gzip comes back as it is. */
export function gunzip(bytes: Uint8Array, limit: number): Uint8Array {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: limit });
  } catch (error) {
    const isLarge = codeOf(error) === 'ERR_BUFFER_TOO_LARGE';
    throw new ListError(isLarge ? `${tooLarge(limit)} unpacked` : 'is damaged or cut-off gzip');
  }
}

/** Every line then ends in "\n" alone. */
export function textOf(content: string | Uint8Array, limit: number): string {
  if (content.length > limit) throw new ListError(tooLarge(limit));
  const whole = typeof content === 'string' ? content : decodeText(gunzip(content, limit));
  const text = whole.startsWith('\ufeff') ? whole.slice(1) : whole;
  if (text.includes('\0'))
    throw new ListError('is not text, or is UTF-16 without a byte-order mark');
  if (/^\s*</.test(text)) throw new ListError('is an HTML or XML page', 1);
  return text.includes('\r') ? withPlainLineEnds(text) : text;
}

/** In pieces: to replace them all at once takes tens of bytes of memory for each. */
function withPlainLineEnds(text: string): string {
  const pieces: string[] = [];
  for (let start = 0, end; start < text.length; start = end) {
    end = start + PIECE_LENGTH;
    if (text[end] === '\n') end++;
    pieces.push(text.slice(start, end).split(/\r\n?/).join('\n'));
  }
  return pieces.join('');
}

/** Visits each line by its offsets, since a string for each would cost more than to parse it. */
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
