// Converts between the product's packed addresses and plain bigints.
import { writeFileSync } from 'node:fs';

import { formatAddress, IPV4_BASE, parseAddress } from '../../dist/net/address.js';
import { has, setOf } from '../../dist/net/address-set.js';
import { addressOf, wordsOf } from '../../dist/net/address-words.js';
import { parsePrefix } from '../../dist/net/prefix.js';
import { RangeListBuilder, rowWords, WIDTH } from '../../dist/net/range-list.js';

export function setOfRanges(ranges) {
  const list = new RangeListBuilder();
  for (const { first, last } of ranges) list.add({ first: wordsOf(first), last: wordsOf(last) }, 0);
  return setOf(list.finish());
}

/** The IPv4 address inside a 6to4 or NAT64 address. Any other address stands for itself. */
export function locatedAs(address) {
  if (address >> 112n === 0x2002n) return IPV4_BASE + ((address >> 80n) & 0xffffffffn);
  return address >> 32n === 0x64ff9bn << 64n ? IPV4_BASE + (address & 0xffffffffn) : address;
}

/** An IPv4 address's NAT64 address, and both ends of its 6to4 /48. */
export function embeddingsOf(address) {
  const value = address & 0xffffffffn;
  const sixToFour = (0x2002n << 112n) + (value << 80n);
  return [(0x64ff9bn << 96n) + value, sixToFour, sixToFour + 2n ** 80n - 1n];
}

export const holds = (set, text) => has(set, wordsOf(parseAddress(text)));

/** Each as `[first-last, tag]`. */
export function rowsOf(list) {
  return ['ipv4', 'ipv6'].flatMap((family) => {
    const [words, width, step] = [list[family], WIDTH[family], rowWords(family)];
    const text = (at) =>
      formatAddress(addressOf(words.subarray(at, at + width)) + (width === 1 ? IPV4_BASE : 0n));
    return Array.from({ length: words.length / step }, (_, row) => [
      `${text(row * step)}-${text(row * step + width)}`,
      words[row * step + 2 * width],
    ]);
  });
}

/** A country database from { cidr: code }. Returns its path. */
export function writeCountries(path, countries) {
  const rows = Object.entries(countries).map(([cidr, code]) => {
    const { address, length } = parsePrefix(cidr);
    const last = address + 2n ** BigInt(128 - length) - 1n;
    return `${formatAddress(address)},${formatAddress(last)},${code}\n`;
  });
  writeFileSync(path, rows.join(''));
  return path;
}
