/**
 * 6to4 (2002::/16) and NAT64 (64:ff9b::/96) addresses hold an IPv4 address, by which geoblocking
 * and country peers judge them. `geo_address` in bpf/geo.h makes the same conversion.
 */
import { type AddressSet, difference, setOf, setOfTexts, union } from './address-set.js';
import { type AddressWords, newRange, setIPv4, type WordRange } from './address-words.js';
import { RangeListBuilder } from './range-list.js';

const SIX_TO_FOUR = 0x2002;
const NAT64 = 0x64ff9b;
const ONES = 0xffff_ffff;
const PREFIXES = setOfTexts(['2002::/16', '64:ff9b::/96']);

const inner = new Uint32Array(4);

function prefixAt(words: AddressWords): '6to4' | 'NAT64' | undefined {
  if ((words[0] ?? 0) >>> 16 === SIX_TO_FOUR) return '6to4';
  return words[0] === NAT64 && words[1] === 0 && words[2] === 0 ? 'NAT64' : undefined;
}

/** The address to look up in a blocklist or a country table. The next call may overwrite it. */
export function geoAddress(address: AddressWords): AddressWords {
  const prefix = prefixAt(address);
  if (!prefix) return address;
  const inSixToFour = ((address[0] ?? 0) << 16) | ((address[1] ?? 0) >>> 16);
  setIPv4(inner, prefix === '6to4' ? inSixToFour : (address[3] ?? 0));
  return inner;
}

/** Whether the range lies inside one of the prefixes, where no lookup can match it. */
export function isEmbedded({ first, last }: WordRange): boolean {
  const prefix = prefixAt(first);
  return prefix !== undefined && prefix === prefixAt(last);
}

/** The IPv4 range that an `isEmbedded` range holds. Undefined if it splits one address's /48. */
export function innerRange({ first, last }: WordRange): WordRange | undefined {
  const endsIn = ([, second = 0, ...rest]: AddressWords, bits: number): boolean =>
    (second & 0xffff) === (bits & 0xffff) && rest.every((word) => word === bits);
  if (prefixAt(first) === '6to4' && !(endsIn(first, 0) && endsIn(last, ONES))) return undefined;
  return { first: geoAddress(first).slice(), last: geoAddress(last).slice() };
}

/** All the addresses whose `geoAddress` is in the set. */
export function withEmbedded(set: AddressSet): AddressSet {
  const [nat64, sixToFour] = [new RangeListBuilder(), new RangeListBuilder()];
  const range = newRange();
  for (let at = 0; at < set.ipv4.length; at += 2) {
    const [first, last] = [set.ipv4[at] ?? 0, (set.ipv4[at + 1] ?? 2 ** 32) - 1];
    range.first.set([NAT64, 0, 0, first]);
    range.last.set([NAT64, 0, 0, last]);
    nat64.add(range, 0);
    range.first.set([(SIX_TO_FOUR << 16) | (first >>> 16), first << 16, 0, 0]);
    range.last.set([(SIX_TO_FOUR << 16) | (last >>> 16), (last << 16) | 0xffff, ONES, ONES]);
    sixToFour.add(range, 0);
  }
  return union(difference(set, PREFIXES), setOf(nat64.finish()), setOf(sixToFour.finish()));
}
