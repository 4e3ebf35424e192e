/** Finds the rules whose CIDRs admit a client, in one search however many rules there are. */
import type { RequestRule } from '../model/kinds/request-policy.js';
import { type AddressSet, edgesOf, has, rankIn, setOfPrefixes } from '../net/address-set.js';
import type { AddressWords } from '../net/address-words.js';
import { familyOf } from '../net/range-list.js';

/** Limits the rule indexes cached in all. Beyond it, an interval's list is computed each time. */
const MAX_CACHED = 1_000_000;

export class RuleIndex {
  readonly all: readonly number[];
  readonly #sets: readonly (AddressSet | undefined)[];
  /** The bounds of all CIDRs. Addresses between two adjacent bounds match the same rules. */
  readonly #edges: AddressSet;
  readonly #byInterval = {
    ipv4: new Map<number, readonly number[]>(),
    ipv6: new Map<number, readonly number[]>(),
  };
  #cachedCount = 0;

  constructor(rules: readonly RequestRule[]) {
    this.all = [...rules.keys()];
    this.#sets = rules.map(
      ({ principal: { clientCIDRs } }) => clientCIDRs && setOfPrefixes(clientCIDRs),
    );
    this.#edges = edgesOf(this.#sets.filter((set) => set !== undefined));
  }

  /** Returns the indexes of the rules that may match, in order. */
  of(client: AddressWords | undefined): readonly number[] {
    if (!client) return this.all;
    const [lists, interval] = [this.#byInterval[familyOf(client)], rankIn(this.#edges, client)];
    let list = lists.get(interval);
    if (list) return list;
    list = this.all.filter((index) => {
      const set = this.#sets[index];
      return !set || has(set, client);
    });
    if ((this.#cachedCount += list.length + 1) <= MAX_CACHED) lists.set(interval, list);
    return list;
  }
}
