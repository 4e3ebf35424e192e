import { createHash } from 'node:crypto';

import { type Address, isIPv4 } from './address.js';
import { type AddressSet, has, rangesIn, setOfPrefixes } from './address-set.js';
import { wordsOf } from './address-words.js';
import { formatPrefix, parsePrefix, type Prefix } from './prefix.js';
import { prefixesOf } from './range.js';

/** The fewest prefixes that cover the set. */
export function* prefixesIn(set: AddressSet): Generator<Prefix> {
  for (const range of rangesIn(set)) {
    // An IPv6 range may span the addresses that stand for IPv4, and does not match them.
    for (const prefix of prefixesOf(range))
      if (isIPv4(prefix.address) === isIPv4(range.first)) yield prefix;
  }
}

/** A large set of addresses. Its data is private, so comparisons and JSON see only the hash. */
export class PrefixSet {
  readonly hash: string;
  /** The number of prefixes. */
  readonly size: number;
  readonly #set: AddressSet;

  constructor(set: AddressSet) {
    this.#set = set;
    const hash = createHash('sha256').update(`${set.ipv4.length} `);
    this.hash = hash.update(set.ipv4).update(set.ipv6).digest('hex');
    this.size = [...prefixesIn(set)].length;
  }

  static of(prefixes: Iterable<Prefix>): PrefixSet {
    return new PrefixSet(setOfPrefixes(prefixes));
  }

  /** Reads the result of `toString`. Throws on any other text. */
  static parse(text: string): PrefixSet {
    return PrefixSet.of(
      (text.match(/.+/g) ?? []).map((line) => {
        const prefix = parsePrefix(line);
        if (!prefix) throw new Error('a stored address list is damaged');
        return prefix;
      }),
    );
  }

  get addresses(): AddressSet {
    return this.#set;
  }

  has(address: Address): boolean {
    return has(this.#set, wordsOf(address));
  }

  prefixes(): Prefix[] {
    return [...prefixesIn(this.#set)];
  }

  /** One CIDR on each line. */
  toString(): string {
    return this.prefixes()
      .map((prefix) => `${formatPrefix(prefix)}\n`)
      .join('');
  }
}
