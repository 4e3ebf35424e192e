/** Unsorted ranges, each tagged with a line number or a country. Plain data, for workers. */
import { type AddressWords, areIPv4, compareKeys, type WordRange } from './address-words.js';

export const FAMILIES = ['ipv4', 'ipv6'] as const;
export type Family = (typeof FAMILIES)[number];

/** The number of words stored per address. IPv4 stores only the last word. */
export const WIDTH: Readonly<Record<Family, number>> = { ipv4: 1, ipv6: 4 };

/**
 * Each row is a first address, a last address and a tag. An IPv6 range may span `::ffff:0:0/96`,
 * but never matches an IPv4 address, which is looked up only in the IPv4 rows.
 */
export type RangeList = Readonly<Record<Family, Uint32Array>>;

export function byFamily(
  make: (family: Family, width: number) => Uint32Array,
): Record<Family, Uint32Array> {
  return { ipv4: make('ipv4', WIDTH.ipv4), ipv6: make('ipv6', WIDTH.ipv6) };
}

export function rowWords(family: Family): number {
  return 2 * WIDTH[family] + 1;
}

export function familyOf(address: AddressWords): Family {
  return areIPv4(address) ? 'ipv4' : 'ipv6';
}

export function countRows(list: RangeList): number {
  return list.ipv4.length / rowWords('ipv4') + list.ipv6.length / rowWords('ipv6');
}

class Rows {
  words = new Uint32Array(256);
  length = 0;

  add({ first, last }: WordRange, tag: number, width: number): void {
    if (this.length + 2 * width >= this.words.length) {
      const larger = new Uint32Array(2 * this.words.length);
      larger.set(this.words);
      this.words = larger;
    }
    const { words, length } = this;
    for (let word = 0; word < width; word++) {
      words[length + word] = first[4 - width + word] ?? 0;
      words[length + width + word] = last[4 - width + word] ?? 0;
    }
    words[length + 2 * width] = tag;
    this.length += 2 * width + 1;
  }
}

export class RangeListBuilder {
  count = 0;
  readonly #ipv4 = new Rows();
  readonly #ipv6 = new Rows();

  add(range: WordRange, tag: number): void {
    this.count++;
    if (areIPv4(range.first) && areIPv4(range.last)) this.#ipv4.add(range, tag, WIDTH.ipv4);
    else this.#ipv6.add(range, tag, WIDTH.ipv6);
  }

  finish(): RangeList {
    const trim = ({ words, length }: Rows): Uint32Array => words.slice(0, length);
    return { ipv4: trim(this.#ipv4), ipv6: trim(this.#ipv6) };
  }
}

/** The first range that contains the address and has a wanted tag. This is a linear scan. */
export function findRange(
  list: RangeList,
  address: AddressWords,
  isWanted: (tag: number) => boolean = () => true,
): (WordRange & { readonly tag: number }) | undefined {
  const family = familyOf(address);
  const [rows, width, step] = [list[family], WIDTH[family], rowWords(family)];
  const whole = (at: number): AddressWords =>
    Uint32Array.of(...address.subarray(0, 4 - width), ...rows.subarray(at, at + width));
  for (let at = 0; at < rows.length; at += step) {
    if (compareKeys(rows, at, address, 4 - width, width) > 0) continue;
    if (compareKeys(rows, at + width, address, 4 - width, width) < 0) continue;
    const tag = rows[at + 2 * width] ?? 0;
    if (isWanted(tag)) return { first: whole(at), last: whole(at + width), tag };
  }
  return undefined;
}
