/** Speeds up lookups in a large set: a bucket table narrows each search to a few edges. */
import { type AddressSet, has } from './address-set.js';
import type { AddressWords } from './address-words.js';
import { type Family, familyOf, WIDTH } from './range-list.js';

const BUCKETS = 2 ** 16;

/** `word` is the first word. Nearly all IPv6 in use is in 2000::/4, which gets all buckets. */
function bucketOf(family: Family, word: number): number {
  if (family === 'ipv4') return word >>> 16;
  return Math.min(Math.max((word >>> 12) - 0x20000, 0), BUCKETS - 1);
}

/** For each bucket, the index of its first edge. */
function startsOf(set: AddressSet, family: Family): Uint32Array {
  const [edges, width] = [set[family], WIDTH[family]];
  const starts = new Uint32Array(BUCKETS + 1);
  for (let bucket = 1, edge = 0; bucket <= BUCKETS; bucket++) {
    while (edge * width < edges.length && bucketOf(family, edges[edge * width] ?? 0) < bucket)
      edge++;
    starts[bucket] = edge;
  }
  return starts;
}

export class SetIndex {
  readonly #set: AddressSet;
  readonly #starts: Readonly<Record<Family, Uint32Array>>;

  constructor(set: AddressSet) {
    this.#set = set;
    this.#starts = { ipv4: startsOf(set, 'ipv4'), ipv6: startsOf(set, 'ipv6') };
  }

  has(address: AddressWords): boolean {
    const family = familyOf(address);
    const isIPv4 = family === 'ipv4';
    const starts = isIPv4 ? this.#starts.ipv4 : this.#starts.ipv6;
    const bucket = bucketOf(family, address[isIPv4 ? 3 : 0] ?? 0);
    return has(this.#set, address, starts[bucket], starts[bucket + 1]);
  }
}
