/**
 * Keeps one namespace's terms from multiplying another's rows in `classes`.
 *
 * All namespaces' terms divide the pods into parts together. If one namespace splits a group of pods
 * 1,000 ways, and 100 matchers of another select that group, those matchers get 100,000 rows, and
 * neither namespace alone is the cause. So there are two sides, whose terms never share a part. Every
 * namespace starts on the common side, and changes sides only if the table is full.
 */
import { getOrCreate, Multimap } from '../../model/multimap.js';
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
  /** The matchers in use, by namespace. Those of cluster-wide policies are under the empty name. */
  readonly #matchers = new Multimap<Matcher>();
  /** A namespace is wholly on one side, or it could split the pods of both. */
  readonly #apart = new Set<string>();

  constructor(classRows: ClassRows, refTerms: (matcher: Matcher, step: 1 | -1) => void) {
    this.#classRows = classRows;
    this.#refTerms = refTerms;
  }

  /** Call when a matcher comes into use (1), or goes (-1). */
  ref(matcher: Matcher, step: 1 | -1): void {
    const { namespace = '' } = matcher;
    this.#matchers[step > 0 ? 'add' : 'delete'](namespace, matcher);
    this.#refOnSide(matcher, step);
    if (this.#matchers.get(namespace).size === 0) this.#apart.delete(namespace);
  }

  /**
   * Moves namespaces that have rows through others' terms to the other side: those whose rows are
   * multiplied the most, or else the one that has the most such rows. Returns whether that made room.
   */
  separate(reclassify: () => void): boolean {
    const split = [...this.#matchers.names()]
      .map((namespace) => ({ namespace, ...this.#rowsOf(namespace) }))
      .filter(({ rows, alone }) => rows > alone)
      .sort((a, b) => b.rows - b.alone - (a.rows - a.alone));
    const highest = Math.max(...split.map(({ rows, alone }) => rows / alone));
    // A namespace that splits the others is often split a little itself, and has to stay behind.
    const worst = split.filter(({ rows, alone }) => (rows / alone) ** 2 > highest);
    const move = (some: typeof split): boolean =>
      some.length > 0 &&
      this.#tryMove(
        some.map(({ namespace }) => namespace),
        reclassify,
      );
    const isSame = worst.length === 1 && worst[0] === split[0];
    return move(worst) || (!isSame && move(split.slice(0, 1)));
  }

  /** How many rows a namespace has, and how many it would if no other matcher were in use. */
  #rowsOf(namespace: string): { rows: number; alone: number } {
    const matchers = this.#matchers.get(namespace);
    const groups = this.#groupParts(matchers);
    const count = { rows: 0, alone: 0 };
    for (const matcher of matchers) {
      const parts = [...(this.#classRows.rowsOf(matcher)?.keys() ?? [])];
      count.rows += parts.length;
      count.alone += new Set(parts.map((id) => groups.get(id))).size;
    }
    return count;
  }

  /** Keeps the namespaces on their other sides only if the table then has fewer rows in all. */
  #tryMove(namespaces: readonly string[], reclassify: () => void): boolean {
    const move = (): void => {
      for (const namespace of namespaces) {
        const matchers = this.#matchers.get(namespace);
        for (const matcher of matchers) this.#refOnSide(matcher, -1);
        if (!this.#apart.delete(namespace)) this.#apart.add(namespace);
        for (const matcher of matchers) this.#refOnSide(matcher, 1);
      }
      reclassify();
    };
    const before = this.#classRows.size;
    move();
    if (this.#classRows.size < before) return true;
    move();
    return false;
  }

  #refOnSide(matcher: Matcher, step: 1 | -1): void {
    const onSide = this.#onSide(matcher);
    this.#classRows.refMatcher(matcher, onSide.rules, step);
    this.#refTerms(onSide, step);
  }

  #onSide(matcher: Matcher): Matcher {
    return this.#apart.has(matcher.namespace ?? '') ? setApart(matcher) : matcher;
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
