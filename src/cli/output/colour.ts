/** Colour for terminals. It is applied after `printable` has escaped users' text. */
import type { WriteStream } from 'node:tty';

const CODES = { red: 31, green: 32, yellow: 33, bold: 1 };

/** The parts of a line that a pattern matches get its colour. Each pattern must be global. */
export type Highlights = readonly (readonly [RegExp, keyof typeof CODES])[];

/** Whether the stream is a terminal that understands escape sequences. */
export function isScreen(stream: WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

export function highlight(stream: WriteStream, line: string, highlights: Highlights): string {
  if (!isScreen(stream) || process.env.NO_COLOR) return line;
  return highlights.reduce(
    (text, [pattern, colour]) => text.replace(pattern, `\x1b[${CODES[colour]}m$&\x1b[0m`),
    line,
  );
}
