import { getOrCreate, Multimap } from '../../model/multimap.js';
import type { Rows } from './blocks.js';
import type { Delta } from './ref-counted-map.js';
import type { Matcher } from './rule-set.js';
import type { Bitmap } from './tries.js';

/** A set of terms, or the names of one port. */
export interface Part {
  readonly id: number;
  readonly key: string;
  readonly members: readonly string[];
}

/** A matcher in use, and its bitmaps by part id. */
interface Entry {
  readonly matcher: Matcher;
  readonly rows: Map<number, Bitmap>;
  /** Within `refPart`: the union so far. A field, because that loop runs millions of times. */
  union: Bitmap | undefined;
}

/** The rows of `classes` for each matcher and part that have a term or a port name in common. */
export class ClassRows {
  size = 0;
  readonly #entries = new Map<Matcher, Entry>();
  /** By the key of a term or port name: the matchers that have it, and their rules with it. */
  readonly #users = new Map<string, Map<Entry, Bitmap>>();
  readonly #parts = new Multimap<Part>();
  /** For a changed matcher: its rows at the last drain. */
  readonly #drained = new Map<Matcher, ReadonlyMap<number, Bitmap>>();

  get hasChanged(): boolean {
    return this.#drained.size > 0;
  }

  /** By part id. Undefined for a matcher that is not in use. */
  rowsOf(matcher: Matcher): ReadonlyMap<number, Bitmap> | undefined {
    return this.#entries.get(matcher)?.rows;
  }

  partsWith(key: string): ReadonlySet<Part> {
    return this.#parts.get(key);
  }

  /** `rules` are the matcher's, by the keys that its terms have on its side (see sides.ts). */
  refMatcher(matcher: Matcher, rules: Matcher['rules'], step: 1 | -1): void {
    const entry = getOrCreate(this.#entries, matcher, (): Entry => ({
      matcher,
      rows: new Map(),
      union: undefined,
    }));
    const rows = this.#toChange(entry);
    for (const [key, bits] of rules) {
      const users = getOrCreate(this.#users, key, () => new Map<Entry, Bitmap>());
      if (step < 0) {
        users.delete(entry);
        if (users.size === 0) this.#users.delete(key);
        continue;
      }
      users.set(entry, bits);
      for (const { id } of this.#parts.get(key)) {
        const before = rows.get(id);
        rows.set(id, before ? before | bits : bits);
      }
    }
    this.size += step * rows.size;
    if (step < 0) this.#entries.delete(matcher);
  }

  refPart(part: Part, step: 1 | -1): void {
    const touched: Entry[] = [];
    for (const key of part.members) {
      this.#parts[step > 0 ? 'add' : 'delete'](key, part);
      this.#users.get(key)?.forEach((bits, entry) => {
        if (entry.union === undefined) touched.push(entry);
        entry.union = entry.union && step > 0 ? entry.union | bits : bits;
      });
    }
    for (const entry of touched) {
      const rows = this.#toChange(entry);
      if (step > 0) rows.set(part.id, entry.union ?? 0n);
      else rows.delete(part.id);
      entry.union = undefined;
    }
    this.size += step * touched.length;
  }

  drain(): Delta<Rows['classes']> {
    const delta = { added: [] as Rows['classes'][], removed: [] as Rows['classes'][] };
    for (const [matcher, before] of this.#drained) {
      const [ruleSet, after] = [matcher.id, this.rowsOf(matcher)];
      for (const [classId, rules] of after ?? [])
        if (!before.has(classId)) delta.added.push({ ruleSet, classId, rules });
      for (const [classId, rules] of before)
        if (!after?.has(classId)) delta.removed.push({ ruleSet, classId, rules });
    }
    this.#drained.clear();
    return delta;
  }

  #toChange({ matcher, rows }: Entry): Map<number, Bitmap> {
    if (!this.#drained.has(matcher)) this.#drained.set(matcher, new Map(rows));
    return rows;
  }
}
