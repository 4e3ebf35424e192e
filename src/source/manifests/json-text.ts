import {
  findNodeAtLocation,
  parseTree,
  printParseErrorCode,
  visit,
  type JSONVisitor,
} from 'jsonc-parser';
import { LineCounter } from 'yaml';

import type { FieldPath, Problem } from '../../errors/problem.js';
import { FileError } from './file-error.js';
import { countKeys, repeatedKeys, scanJson } from './json-scan.js';
import {
  type ManifestText,
  type ParsedDocument,
  type TextPosition,
  weaklyCached,
} from './origin.js';

/** One JSON value, or several objects that each start a line, as jq prints them. */
export class JsonText implements ManifestText {
  readonly file: string;
  readonly #text: string;
  /** The offset at which each document starts. */
  #starts = [0];
  readonly #trees = weaklyCached(() => this.#documents().map((text) => parseTree(text)));
  readonly #lines = weaklyCached(() => linesOf(this.#text));

  constructor(file: string, text: string) {
    this.file = file;
    this.#text = text;
  }

  parse(): ParsedDocument[] | Problem {
    let keys: number;
    try {
      keys = scanJson(this.#text);
    } catch (error) {
      if (!(error instanceof FileError)) throw error;
      return { file: this.file, line: error.line, message: error.message };
    }
    const values = this.#tryParse() ?? this.#trySeveral();
    if (!values) return this.#firstError();
    if (countKeys(values) === keys) return values.map((value) => ({ value, duplicates: [] }));
    return this.#documents().map((text, index) => ({
      value: values[index],
      duplicates: repeatedKeys(text).map(({ path, offset }) => ({
        path,
        line: this.#lineAt((this.#starts[index] ?? 0) + offset),
      })),
    }));
  }

  find(document: number, path: FieldPath): TextPosition {
    let node = this.#trees()[document];
    let offset = node?.offset ?? 0;
    for (const step of path) {
      node = node && findNodeAtLocation(node, [typeof step === 'number' ? step : String(step)]);
      offset = (node?.parent?.type === 'property' ? node.parent : node)?.offset ?? offset;
    }
    return { line: this.#lineAt((this.#starts[document] ?? 0) + offset) };
  }

  #documents(): string[] {
    return this.#starts.map((start, index) => this.#text.slice(start, this.#starts[index + 1]));
  }

  #trySeveral(): unknown[] | undefined {
    const ends = [...this.#text.matchAll(/\}\s*\n\{/g)];
    this.#starts = [0, ...ends.map(({ index, 0: gap }) => index + gap.length - 1)];
    return ends.length > 0 ? this.#tryParse() : undefined;
  }

  #tryParse(): unknown[] | undefined {
    try {
      return this.#documents().map((text) => JSON.parse(text) as unknown);
    } catch {
      return undefined;
    }
  }

  /** Parses again, because JSON.parse, though much faster, does not always say where it failed. */
  #firstError(): Problem {
    let problem: Problem | undefined;
    for (const [index, text] of this.#documents().entries()) {
      const onError: JSONVisitor['onError'] = (code, offset, length) => {
        const what = printParseErrorCode(code)
          .replace(/\B[A-Z]/g, ' $&')
          .toLowerCase();
        const isAtEnd =
          index === this.#starts.length - 1 && offset + length >= text.trimEnd().length;
        const isTruncated = isAtEnd && !/[\]}]$/.test(text.slice(offset).trimEnd());
        problem = {
          file: this.file,
          line: this.#lineAt((this.#starts[index] ?? 0) + offset),
          message: `invalid JSON: ${what}${isTruncated ? '; is the file cut short?' : ''}`,
        };
        throw new Error('the first error is enough');
      };
      try {
        visit(text, { onError }, { disallowComments: true });
      } catch {
        // This parser has no other way to be stopped.
      }
      if (problem) break;
    }
    return problem ?? { file: this.file, message: 'invalid JSON' };
  }

  #lineAt(offset: number): number {
    return this.#lines().linePos(offset).line;
  }
}

function linesOf(text: string): LineCounter {
  const lines = new LineCounter();
  lines.addNewLine(0);
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1))
    lines.addNewLine(at + 1);
  return lines;
}
