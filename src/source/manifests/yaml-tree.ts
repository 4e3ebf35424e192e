/** One walk over a YAML file's syntax trees, before any value is built from them. */
import {
  isAlias,
  isCollection,
  isMap,
  isNode,
  isScalar,
  isSeq,
  type LineCounter,
  type Scalar,
  type YAMLMap,
} from 'yaml';

import { FileError } from './file-error.js';
import { MAX_ALIAS_VALUES, MAX_DEPTH, TOO_DEEP } from './limits.js';
import type { Duplicate } from './origin.js';
import { hasPasted, pastedIn, TEMPLATE } from './syntax-hints.js';

/** Long text costs as much to validate as several values. */
const CHARACTERS_PER_VALUE = 100;
/** Fields with free text, in which curly quotes and odd spaces may be intended. */
const FREE_TEXT = /^(annotations|args|command|data|description|env|message|stringData)$/;

interface Anchor {
  readonly node: unknown;
  /** Missing until the node's end is reached. */
  extent?: { readonly values: number; readonly depth: number };
}

/**
 * Finds duplicate keys, and replaces each alias with its anchor's node. The library does both in
 * quadratic time, cannot tell which object has the error, and counts aliases but not their size.
 */
export class TreeWalk {
  readonly #lines: LineCounter;
  readonly #checksPasted: boolean;
  readonly #anchors = new Map<string, Anchor>();
  readonly #path: (string | number)[] = [];
  #duplicates: Duplicate[] = [];
  #values = 0;
  #aliasValues = 0;
  #deepest = 0;

  constructor(text: string, lines: LineCounter) {
    this.#lines = lines;
    this.#checksPasted = hasPasted(text) && text.includes('apiVersion');
  }

  /** Throws a FileError. */
  document(root: unknown): Duplicate[] {
    this.#anchors.clear();
    this.#duplicates = [];
    this.#visit(root);
    return this.#duplicates;
  }

  /** Returns the node that replaces this one. */
  #visit(node: unknown): unknown {
    if (isAlias(node)) return this.#expand(node.source, node);
    if (!isNode(node)) return node;
    const anchor: Anchor = { node };
    if (node.anchor) this.#anchors.set(node.anchor, anchor);
    const [values, deepest, depth] = [this.#values++, this.#deepest, this.#path.length];
    this.#deepest = depth;
    if (isScalar(node)) this.#visitScalar(node);
    else this.#reach(depth + 1, node);

    if (isMap(node)) this.#visitMap(node);
    if (isSeq(node)) node.items = node.items.map((item, index) => this.#visitAt(index, item));
    anchor.extent = { values: this.#values - values, depth: this.#deepest - depth };
    this.#deepest = Math.max(this.#deepest, deepest);
    return node;
  }

  #visitAt(step: string | number, node: unknown): unknown {
    this.#path.push(step);
    const result = this.#visit(node);
    this.#path.pop();
    return result;
  }

  #visitMap(map: YAMLMap): void {
    const seen = new Set<string | undefined>();
    for (const pair of map.items) {
      const written = pair.key;
      // `{{ name }}` is YAML: a map whose key is a map.
      if (map.flow && isMap(written)) this.#refuse(TEMPLATE, written);
      pair.key = this.#visit(written);
      if (isCollection(pair.key)) this.#refuse('has a map or list as a key', written);
      const name = nameOf(pair.key);
      if (name !== undefined && seen.has(name))
        this.#duplicates.push({ path: [...this.#path, name], line: this.#lineOf(written) });
      seen.add(name);
      pair.value = this.#visitAt(name ?? '<<', pair.value);
    }
  }

  #visitScalar(scalar: Scalar): void {
    if (typeof scalar.value !== 'string') return;
    this.#values += Math.floor(scalar.value.length / CHARACTERS_PER_VALUE);
    if (!this.#checksPasted || scalar.type !== 'PLAIN') return;
    const message = pastedIn(scalar.value);
    if (message !== undefined && !this.#path.some((step) => FREE_TEXT.test(String(step))))
      this.#refuse(message, scalar);
  }

  #expand(name: string, alias: unknown): unknown {
    const anchor = this.#anchors.get(name);
    if (!anchor) {
      const remedy = 'put text that starts with "*" in quotes';
      this.#refuse(`has an alias with no anchor before it in its document; ${remedy}`, alias);
    }
    if (!anchor.extent) this.#refuse('has an alias inside its own anchor', alias);
    this.#values += anchor.extent.values;
    this.#aliasValues += anchor.extent.values;
    if (this.#aliasValues > MAX_ALIAS_VALUES)
      this.#refuse(`has aliases that stand for over ${MAX_ALIAS_VALUES} values`, alias);
    this.#reach(this.#path.length + anchor.extent.depth, alias);
    return anchor.node;
  }

  #reach(depth: number, node: unknown): void {
    if (depth > MAX_DEPTH) this.#refuse(TOO_DEEP, node);
    this.#deepest = Math.max(this.#deepest, depth);
  }

  #refuse(message: string, node: unknown): never {
    throw new FileError(message, this.#lineOf(node));
  }

  #lineOf(node: unknown): number {
    return this.#lines.linePos(startOf(node) ?? 0).line;
  }
}

/** Undefined for a merge key, of which a map may have several. */
export function nameOf(key: unknown): string | undefined {
  return isScalar(key) && typeof key.value !== 'symbol' ? String(key.value) : undefined;
}

export function startOf(node: unknown): number | undefined {
  return isNode(node) ? node.range?.[0] : undefined;
}
