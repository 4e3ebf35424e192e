/** Groups the patterns of a subject's rules by the rules that match them. */
import { getOrCreate } from '../../model/multimap.js';
import { patternsMatching } from '../../net/domain-name.js';
import { digest } from '../../policy/rule-keys.js';
import { memoize } from '../../policy/memoize.js';
import type { Rule } from '../../policy/rules.js';
import { patternsOf } from '../explain/names.js';

export interface NamedDestination {
  readonly pattern: string;
  /** For a wildcard: the narrower patterns that more rules match. */
  readonly except: readonly string[];
}

export interface NameClass {
  /** The rules that match every name of each destination. */
  readonly rules: ReadonlySet<Rule>;
  readonly destinations: readonly NamedDestination[];
}

/** `indexes` count only the rules that have names. */
interface Class {
  readonly indexes: readonly number[];
  readonly destinations: NamedDestination[];
}

const keyOf = memoize(digest);

/** Subjects whose rules have the same lists of names share the work. */
export class NameClasses {
  readonly #known = new Map<string, readonly Class[]>();

  of(rules: readonly Rule[]): NameClass[] {
    const named = rules.filter((rule) => patternsOf(rule).length > 0);
    const lists = named.map(patternsOf);
    return getOrCreate(this.#known, lists.map(keyOf).join(), () => classesOf(lists)).map(
      ({ indexes, destinations }) => ({
        rules: new Set(indexes.flatMap((index) => named[index] ?? [])),
        destinations,
      }),
    );
  }
}

/** Each pattern of a list, with the wildcards that cover it, from the widest down. */
const withWider = memoize((patterns: readonly string[]) =>
  patterns.map((pattern) => ({ pattern, wider: patternsMatching(pattern).slice(1).reverse() })),
);

function classesOf(lists: readonly (readonly string[])[]): Class[] {
  const written = new Map<string, { indexes: number[]; except: string[]; wider: string[] }>();
  for (const [index, patterns] of lists.entries())
    for (const { pattern, wider } of withWider(patterns))
      getOrCreate(written, pattern, () => ({ indexes: [], except: [], wider })).indexes.push(index);

  const classes = new Map<string, Class>();
  for (const [pattern, own] of written) {
    let indexes: readonly number[] = [];
    const wildcards: { except: string[]; count: number }[] = [];
    for (const each of own.wider) {
      const wildcard = written.get(each);
      if (!wildcard) continue;
      indexes = merge(indexes, wildcard.indexes);
      wildcards.push({ except: wildcard.except, count: indexes.length });
    }
    indexes = merge(indexes, own.indexes);
    for (const { except, count } of wildcards) if (count < indexes.length) except.push(pattern);
    const found = getOrCreate(classes, indexes.join(), () => ({ indexes, destinations: [] }));
    found.destinations.push({ pattern, except: own.except });
  }
  return [...classes.values()];
}

function merge(a: readonly number[], b: readonly number[]): readonly number[] {
  return a.length === 0 ? b : [...new Set([...a, ...b])].sort((x, y) => x - y);
}
