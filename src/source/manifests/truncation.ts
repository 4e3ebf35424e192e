/** Detects that a file has lost its end. Truncated YAML often still parses. */
import { FileError, lineAt } from './file-error.js';

/** A file equals its earlier text minus the last lines. It was truncated, or edited that way. */
export interface Truncation {
  /** The last line that remains. */
  readonly line: number;
  /** False if the file was renamed into place, which shows that its writer had finished. */
  readonly isInPlace: boolean;
}

const CONTENT = /^[ \t]*(?!---|\.\.\.)[^\s#]/m;

/** Throws a FileError if the text ends in the middle of a line, which an edit rarely causes. */
export function findTruncation(
  earlier: string,
  text: string,
  isInPlace: boolean,
): Truncation | undefined {
  if (!earlier.startsWith(text)) return undefined;
  const lost = earlier.slice(text.length);
  if (!CONTENT.test(lost) || !CONTENT.test(text)) return undefined;
  const line = lineAt(text, text.length - 1);
  // If the last line never had a newline, an edit that shortens it looks the same.
  if (text.endsWith('\n') || /^[ \t\r]*\n/.test(lost) || !lost.includes('\n'))
    return { line, isInPlace };
  throw new FileError(
    'is cut short in the middle of this line, so its earlier objects stay; if that is meant, end the line',
    line,
  );
}
