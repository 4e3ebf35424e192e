import {
  Composer,
  type CST,
  type Document,
  isMap,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  Parser,
  type ScalarTag,
} from 'yaml';

import { type FieldPath, messageOf, type Problem } from '../../errors/problem.js';
import { FileError } from './file-error.js';
import { MAX_DEPTH, MAX_YAML_LINE, MAX_YAML_TOKENS, TOO_DEEP } from './limits.js';
import {
  type Duplicate,
  type ManifestText,
  type ParsedDocument,
  type TextPosition,
  weaklyCached,
} from './origin.js';
import { nameOf, startOf, TreeWalk } from './yaml-tree.js';

const MAX_DETAIL = 200;

/**
 * Only values that print back as they were written become numbers or booleans. A label such as
 * `1.10`, `0755` or `5e8471` stays the text that its author meant.
 */
const LOSSLESS_TAGS: ScalarTag[] = [
  {
    tag: 'tag:yaml.org,2002:int',
    default: true,
    test: /^(?:0|-?[1-9]\d{0,14})$/,
    resolve: (text) => Number(text),
  },
  {
    tag: 'tag:yaml.org,2002:bool',
    default: true,
    test: /^(?:true|false)$/,
    resolve: (text) => text === 'true',
  },
];

interface Syntax {
  readonly documents: { readonly tree: Document.Parsed; readonly duplicates: Duplicate[] }[];
  readonly lines: LineCounter;
}

export class YamlText implements ManifestText {
  readonly file: string;
  readonly #text: string;
  readonly #syntax = weaklyCached(() => parseSyntax(this.#text));

  constructor(file: string, text: string) {
    this.file = file;
    this.#text = text;
  }

  parse(): ParsedDocument[] | Problem {
    try {
      checkSize(this.#text);
      const { documents, lines } = this.#syntax();
      return documents.map(({ tree, duplicates }) => {
        try {
          return { value: tree.toJS() as unknown, duplicates };
        } catch (cause) {
          throw invalid(this.#text, tree, cause, lines.linePos(tree.range[0]).line);
        }
      });
    } catch (error) {
      if (!(error instanceof FileError)) throw error;
      return { file: this.file, line: error.line, message: error.message };
    }
  }

  find(document: number, path: FieldPath): TextPosition {
    const { documents, lines } = this.#syntax();
    let node: unknown = documents[document]?.tree.contents;
    let offset = startOf(node) ?? 0;
    for (const step of path) {
      const pair = isMap(node)
        ? node.items.findLast(({ key }) => nameOf(key) === String(step))
        : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      offset = startOf(pair?.key) ?? startOf(node) ?? offset;
    }
    return {
      line: lines.linePos(offset).line,
      isLiteral: isScalar(node) && node.type === 'BLOCK_LITERAL',
    };
  }
}

/** Throws a FileError at the first error. */
function parseSyntax(text: string): Syntax {
  const syntax: Syntax = { documents: [], lines: new LineCounter() };
  const { documents, lines } = syntax;
  const walk = new TreeWalk(text, lines);
  const composer = new Composer({
    schema: 'failsafe',
    customTags: ['null', ...LOSSLESS_TAGS],
    merge: true,
    uniqueKeys: false,
    logLevel: 'error',
  });
  for (const tree of composer.compose(tokensOf(text, lines))) {
    const [error] = tree.errors;
    if (error) throw invalid(text, tree, error, lines.linePos(error.pos[0]).line);
    documents.push({ tree, duplicates: walk.document(tree.contents) });
  }
  const [stray] = composer.streamInfo().errors;
  if (stray)
    throw new FileError('invalid YAML outside any document', lines.linePos(stray.pos[0]).line);
  return syntax;
}

/** Drives the parser token by token, to stop deep nesting before the recursive composer. */
function* tokensOf(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      yield token;
      if (token.type === 'error') return;
    }
    // Its stack also holds the document and the current value.
    if (parser.stack.length > MAX_DEPTH + 2)
      throw new FileError(TOO_DEEP, lines.linePos(parser.offset).line);
  }
  yield* parser.end();
}

/** Omits the parser's message for a Secret, because the message may quote the text. */
function invalid(
  text: string,
  { range }: Document.Parsed,
  cause: unknown,
  line: number,
): FileError {
  const end = text.indexOf('\n---', range[1]);
  const isSecret = /kind"?:\s*["']?Secret/.test(text.slice(range[0], end < 0 ? undefined : end));
  const detail = isSecret ? ' in a Secret' : `: ${messageOf(cause).slice(0, MAX_DETAIL)}`;
  return new FileError(`invalid YAML${detail}`, line);
}

function checkSize(text: string): void {
  if (text.length < MAX_YAML_TOKENS / 2) return;
  for (let start = 0, line = 1; start < text.length; line++) {
    const next = text.indexOf('\n', start) + 1 || text.length;
    if (next - start > MAX_YAML_LINE)
      throw new FileError(
        `has a line of over ${MAX_YAML_LINE / 2 ** 20} MiB: break it, or use JSON`,
        line,
      );
    start = next;
  }
  const tokens = new Lexer().lex(text);
  for (let count = 0; !tokens.next().done; count++) {
    if (count > MAX_YAML_TOKENS)
      throw new FileError(`has over ${MAX_YAML_TOKENS} YAML tokens: split it, or use JSON`);
  }
}
