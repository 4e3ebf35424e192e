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
