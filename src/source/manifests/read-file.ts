/** Reads one file, and compares it with its previous text to detect incomplete writes. */
import { type FileContents, parseDocuments } from './documents.js';
import { FileError } from './file-error.js';
import { describeFailure, type ListedFile, type Listing } from './list-files.js';
import { originalOfCopy, skipIfNotManifest } from './non-manifest-files.js';
import { findWriter, type Writer } from './open-writers.js';
import { readText, STDIN } from './read-text.js';
import { findTruncation } from './truncation.js';

const UNTERMINATED = 'is shorter than it was, and its last line has no end: was it cut short?';

/** What is remembered of a file that has had objects. */
export interface FileHistory {
  readonly identity: string;
  /** The last complete text. Empty for JSON, where truncation is always a syntax error. */
  readonly text: string;
}

export interface FileResult {
  readonly contents: FileContents;
  readonly history?: FileHistory;
  /** A process that has the file open. The file is read again once the process closes it. */
  readonly writer?: Writer;
}

export interface ReadContext {
  readonly listing: Listing;
  /** The user named the file itself, rather than its folder. */
  readonly isNamed: boolean;
  readonly history: FileHistory | undefined;
}

export function failed(file: string, message: string, line?: number): FileContents {
  return { file, objects: [], problems: [{ file, line, message }] };
}

export async function readManifest(
  path: string,
  { source, identity }: ListedFile,
  { listing, isNamed, history }: ReadContext,
): Promise<FileResult> {
  const file = path === STDIN ? 'stdin' : path;
  try {
    const text = await readText(source);
    const isInPlace = history?.identity === identity;
    const isShorter = history && text.trim() !== '' && text.length < history.text.length;
    const writer = isShorter ? await findWriter(source) : undefined;
    if (writer) {
      const message = `is still being written by process ${writer.pid}, so its earlier objects stay`;
      return { contents: failed(file, message), history, writer };
    }

    const truncation = history && findTruncation(history.text, text, isInPlace);
    const parsed = parseDocuments(file, text);
    const contents = history || isNamed ? parsed : skipIfNotManifest(parsed, text);
    if (history && contents.isBlank && contents.problems.length === 0) {
      const message = 'has no objects left, so its earlier ones stay; delete it to remove them';
      return { contents: failed(file, message), history };
    }
    if (contents.isBlank !== false) return { contents, history };

    const original = originalOfCopy(path);
    const copyOf = !isNamed && original && listing.files.has(original) ? original : undefined;
    // Keep the complete text, so that a file that grows back in steps is compared with it.
    const whole = truncation ? history.text : /^\s*[{[]/.test(text) ? '' : text;
    // If the file was also edited, a missing final newline is the only sign of truncation.
    const isUnterminated =
      isShorter && !truncation && history.text.endsWith('\n') && !text.endsWith('\n');
    const warnings = isUnterminated ? [{ file, message: UNTERMINATED }] : contents.warnings;
    return {
      contents: { ...contents, truncation, copyOf, warnings },
      history: { identity, text: whole },
    };
  } catch (error) {
    const line = error instanceof FileError ? error.line : undefined;
    return { contents: failed(file, describeFailure(error), line), history };
  }
}
