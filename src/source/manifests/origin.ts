import { type FieldPath, formatField, type Origin, type Problem } from '../../errors/problem.js';

export interface TextPosition {
  readonly line: number;
  /** Whether the value is a YAML literal block, so that each of its lines is a line of the file. */
  readonly isLiteral?: boolean;
}

/** A key that its map already has. The later value is the one that was read. */
export interface Duplicate {
  readonly path: FieldPath;
  readonly line: number;
}

export interface ParsedDocument {
  readonly value: unknown;
  readonly duplicates: readonly Duplicate[];
}

/** A file's text, in one syntax. */
export interface ManifestText {
  readonly file: string;
  /** Its documents, or the first thing wrong with it. */
  parse(): ParsedDocument[] | Problem;
  /** Where a field is, or the nearest one around it. */
  find(document: number, path: FieldPath): TextPosition;
}

/** Keeps a syntax tree only until memory is collected: it is large, and seldom needed again. */
export function weaklyCached<Tree extends object>(build: () => Tree): () => Tree {
  let cached: WeakRef<Tree> | undefined;
  return () => {
    const tree = cached?.deref() ?? build();
    cached = new WeakRef(tree);
    return tree;
  };
}

/** Its fields are private, so two objects that differ only in where they stand compare equal. */
export class TextOrigin implements Origin {
  readonly #text: ManifestText;
  readonly #document: number;
  readonly #path: FieldPath;
  #places: Map<string, TextPosition> | undefined;

  constructor(text: ManifestText, document: number, path: FieldPath) {
    this.#text = text;
    this.#document = document;
    this.#path = path;
  }

  locate(path: FieldPath, textLine = 0): Omit<Problem, 'message'> {
    const field = formatField(path);
    this.#places ??= new Map();
    const place =
      this.#places.get(field) ?? this.#text.find(this.#document, [...this.#path, ...path]);
    this.#places.set(field, place);
    return { file: this.#text.file, line: place.line + (place.isLiteral ? textLine : 0), field };
  }
}
