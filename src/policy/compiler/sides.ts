/**
 * Keeps one namespace's terms from multiplying another's rows in `classes`.
 *
 * All namespaces' terms divide the pods into parts together. If one namespace splits a group of pods
 * 1,000 ways, and 100 matchers of another select that group, those matchers get 100,000 rows, and
 * neither namespace alone is the cause. So there are two sides, whose terms never share a part. Every
 * matcher starts on the common side, and changes sides only if the table is full.
 */
import { getOrCreate } from '../../model/multimap.js';
import { memoize } from '../memoize.js';
import type { ClassRows } from './class-rows.js';
import type { Matcher } from './rule-set.js';

/** The matcher, with terms that are distinct from those of any matcher on the common side. */
const setApart = memoize((matcher: Matcher): Matcher => {
  const termKeys = new Set(matcher.terms.map(({ key }) => key));
  const keyOf = (key: string): string => (termKeys.has(key) ? `apart ${key}` : key);
  return {
    ...matcher,
    terms: matcher.terms.map((term) => ({ ...term, key: keyOf(term.key), isApart: true })),
    rules: new Map([...matcher.rules].map(([key, bits]) => [keyOf(key), bits])),
  };
});

export class Sides {
  readonly #classRows: ClassRows;
  readonly #refTerms: (matcher: Matcher, step: 1 | -1) => void;
  readonly #apart = new WeakSet<Matcher>();

  constructor(classRows: ClassRows, refTerms: (matcher: Matcher, step: 1 | -1) => void) {
    this.#classRows = classRows;
    this.#refTerms = refTerms;
  }

  /** Call when a matcher comes into use (1), or goes (-1). */
  ref(matcher: Matcher, step: 1 | -1): void {
    const onSide = this.#onSide(matcher);
    this.#classRows.refMatcher(matcher, onSide.rules, step);
    this.#refTerms(onSide, step);
  }

  /** How many rows the matchers have, and how many they would if no other matcher were in use. */
  rowsOf(matchers: ReadonlySet<Matcher>): { rows: number; alone: number } {
    const groups = this.#groupParts(matchers);
    const count = { rows: 0, alone: 0 };
    for (const matcher of matchers) {
      const parts = [...(this.#classRows.rowsOf(matcher)?.keys() ?? [])];
      count.rows += parts.length;
      count.alone += new Set(parts.map((id) => groups.get(id))).size;
    }
    return count;
  }

  /**
   * Moves the matchers off the side on which they have more rows, and keeps them there only if the
   * table then has fewer rows in all. Returns whether it did.
   */
  tryMove(matchers: ReadonlySet<Matcher>, reclassify: () => void): boolean {
    const on = (isApart: boolean): Set<Matcher> =>
      new Set([...matchers].filter((matcher) => this.#apart.has(matcher) === isApart));
    const moving = on(this.rowsOf(on(true)).rows > this.rowsOf(on(false)).rows);
    const move = (): void => {
      for (const matcher of moving) {
        this.ref(matcher, -1);
        if (!this.#apart.delete(matcher)) this.#apart.add(matcher);
        this.ref(matcher, 1);
      }
      reclassify();
    };
    const before = this.#classRows.size;
    move();
    if (this.#classRows.size < before) return true;
    move();
    return false;
  }

  #onSide(matcher: Matcher): Matcher {
    return this.#apart.has(matcher) ? setApart(matcher) : matcher;
  }

  /** Numbers the parts, so that two have the same number if these matchers cannot tell them apart. */
  #groupParts(matchers: ReadonlySet<Matcher>): Map<number, number> {
    const keys = [...matchers].flatMap((matcher) => [...this.#onSide(matcher).rules.keys()]);
    const groups = new Map<number, number>();
    let last = 0;
    for (const key of new Set(keys)) {
      const split = new Map<number | undefined, number>();
      for (const { id } of this.#classRows.partsWith(key))
        groups.set(
          id,
          getOrCreate(split, groups.get(id), () => ++last),
        );
    }
    return groups;
  }
}
