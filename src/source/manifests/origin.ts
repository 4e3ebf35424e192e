import { type FieldPath, formatField, type Origin, type Problem } from '../../errors/problem.js';

export interface TextPosition {
  readonly line: number;
  /** Whether the value is a YAML literal block, so that each of its lines is a line of the file. */
  readonly isLiteral?: boolean;
}

/** A duplicate key in a map. The later value is the one that was parsed. */
export interface Duplicate {
  readonly path: FieldPath;
  readonly line: number;
}

export interface ParsedDocument {
  readonly value: unknown;
  readonly duplicates: readonly Duplicate[];
}

/** A file's text, in either JSON or YAML. */
export interface ManifestText {
  readonly file: string;
  /** Returns the documents, or the first error. */
  parse(): ParsedDocument[] | Problem;
  /** The position of a field, or of its nearest ancestor. */
  find(document: number, path: FieldPath): TextPosition;
}

/** Caches a syntax tree until garbage collection. Trees are large, and seldom needed again. */
export function weaklyCached<Tree extends object>(build: () => Tree): () => Tree {
  let cached: WeakRef<Tree> | undefined;
  return () => {
    const tree = cached?.deref() ?? build();
    cached = new WeakRef(tree);
    return tree;
  };
}

/** The fields are private, so objects that differ only in their location compare equal. */
export class TextOrigin implements Origin {
  readonly #text: ManifestText;
  readonly #document: number;
  readonly #path: FieldPath;
  #positions: Map<string, TextPosition> | undefined;

  constructor(text: ManifestText, document: number, path: FieldPath) {
    this.#text = text;
    this.#document = document;
    this.#path = path;
  }

  locate(path: FieldPath, textLine = 0): Omit<Problem, 'message'> {
    const field = formatField(path);
    this.#positions ??= new Map();
    const found =
      this.#positions.get(field) ?? this.#text.find(this.#document, [...this.#path, ...path]);
    this.#positions.set(field, found);
    return { file: this.#text.file, line: found.line + (found.isLiteral ? textLine : 0), field };
  }
}
