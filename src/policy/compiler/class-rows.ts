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

/** The rows of `classes` for each matcher and part that have a term or a port name in common. */
export class ClassRows {
  size = 0;
  readonly #matchers = new Multimap<Matcher>();
  readonly #parts = new Multimap<Part>();
  /** Bitmaps by part id: those needed now, and for a changed matcher those at the last drain. */
  readonly #rows = new Map<Matcher, Map<number, Bitmap>>();
  readonly #drained = new Map<Matcher, ReadonlyMap<number, Bitmap>>();

  get hasChanged(): boolean {
    return this.#drained.size > 0;
  }

  sizeOf(matcher: Matcher): number | undefined {
    return this.#rows.get(matcher)?.size;
  }

  refMatcher(matcher: Matcher, step: 1 | -1): void {
    const rows = this.#toChange(matcher);
    for (const [key, bits] of matcher.rules) {
      this.#matchers[step > 0 ? 'add' : 'delete'](key, matcher);
      if (step < 0) continue;
      for (const { id } of this.#parts.get(key)) {
        const before = rows.get(id);
        rows.set(id, before ? before | bits : bits);
      }
    }
    this.size += step * rows.size;
    if (step < 0) this.#rows.delete(matcher);
  }

  refPart(part: Part, step: 1 | -1): void {
    for (const key of part.members) {
      this.#parts[step > 0 ? 'add' : 'delete'](key, part);
      for (const matcher of this.#matchers.get(key)) {
        const rows = this.#toChange(matcher);
        const [before, bits] = [rows.get(part.id), matcher.rules.get(key) ?? 0n];
        this.size -= rows.size;
        if (step > 0) rows.set(part.id, before ? before | bits : bits);
        else rows.delete(part.id);
        this.size += rows.size;
      }
    }
  }

  drain(): Delta<Rows['classes']> {
    const delta = { added: [] as Rows['classes'][], removed: [] as Rows['classes'][] };
    for (const [matcher, before] of this.#drained) {
      const [ruleSet, after] = [matcher.id, this.#rows.get(matcher)];
      for (const [classId, rules] of after ?? [])
        if (!before.has(classId)) delta.added.push({ ruleSet, classId, rules });
      for (const [classId, rules] of before)
        if (!after?.has(classId)) delta.removed.push({ ruleSet, classId, rules });
    }
    this.#drained.clear();
    return delta;
  }

  #toChange(matcher: Matcher): Map<number, Bitmap> {
    const rows = getOrCreate(this.#rows, matcher, () => new Map<number, Bitmap>());
    if (!this.#drained.has(matcher)) this.#drained.set(matcher, new Map(rows));
    return rows;
  }
}
