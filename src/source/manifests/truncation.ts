/** Evidence that a file has lost its end. YAML has no closing bracket, so what is left often parses. */
import { FileError, lineAt } from './file-error.js';

/** A file that is its earlier text without the last lines: cut short, or edited so. */
export interface Truncation {
  /** The last that is left. */
  readonly line: number;
  /** A file that was renamed into place was finished, as far as its writer knew. */
  readonly isInPlace: boolean;
}

const CONTENT = /^[ \t]*(?!---|\.\.\.)[^\s#]/m;

/** Throws a FileError if it stops within a line, which an edit hardly ever does. */
export function findTruncation(
  earlier: string,
  text: string,
  isInPlace: boolean,
): Truncation | undefined {
  if (!earlier.startsWith(text)) return undefined;
  const lost = earlier.slice(text.length);
  if (!CONTENT.test(lost) || !CONTENT.test(text)) return undefined;
  const line = lineAt(text, text.length - 1);
  // Where the last line never had an end, to shorten it looks the same.
  if (text.endsWith('\n') || /^[ \t\r]*\n/.test(lost) || !lost.includes('\n'))
    return { line, isInPlace };
  throw new FileError(
    'is cut short in the middle of this line, so its earlier objects stay; if that is meant, end the line',
    line,
  );
}
