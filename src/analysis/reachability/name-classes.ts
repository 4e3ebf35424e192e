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

function classesOf(lists: readonly (readonly string[])[]): Class[] {
  const written = new Map<string, { indexes: number[]; except: string[] }>();
  for (const [index, patterns] of lists.entries())
    for (const pattern of patterns)
      getOrCreate(written, pattern, () => ({ indexes: [], except: [] })).indexes.push(index);

  const classes = new Map<string, Class>();
  for (const [pattern, { except }] of written) {
    const matching = new Set<number>();
    const chain = patternsMatching(pattern).flatMap((each) => written.get(each) ?? []);
    // From the widest pattern down to this one, noting how many rules match each.
    const counts = chain.reverse().map(({ indexes }) => {
      for (const index of indexes) matching.add(index);
      return matching.size;
    });
    chain.forEach((wider, at) => {
      if (counts[at] !== matching.size) wider.except.push(pattern);
    });
    const indexes = [...matching].sort((a, b) => a - b);
    const found = getOrCreate(classes, indexes.join(), () => ({ indexes, destinations: [] }));
    found.destinations.push({ pattern, except });
  }
  return [...classes.values()];
}
