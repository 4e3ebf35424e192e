/** List entries inside 6to4 or NAT64. No lookup matches them as they are written. */
import { type AddressSet, firstWithin } from '../net/address-set.js';
import { addressOf, newRange } from '../net/address-words.js';
import { innerRange, isEmbedded } from '../net/embedded-ipv4.js';
import { type RangeList, RangeListBuilder, rowWords, WIDTH } from '../net/range-list.js';

export interface UnwrappedList {
  readonly ranges: RangeList;
  /** The lines of the entries that were left out. */
  readonly skipped: readonly number[];
}

/**
 * Replaces each such entry with the IPv4 range that it holds. One that holds any address of
 * `notPublic` is left out: a bogon list's `2002::/16` or `2002:a00::/24` does not mean IPv4.
 */
export function unwrapEntries(list: RangeList, notPublic: AddressSet): UnwrappedList {
  const [rest, range, step] = [new RangeListBuilder(), newRange(), rowWords('ipv6')];
  const skipped: number[] = [];
  for (let at = 0; at < list.ipv6.length; at += step) {
    for (let word = 0; word < WIDTH.ipv6; word++) {
      range.first[word] = list.ipv6[at + word] ?? 0;
      range.last[word] = list.ipv6[at + WIDTH.ipv6 + word] ?? 0;
    }
    const line = list.ipv6[at + step - 1] ?? 0;
    if (!isEmbedded(range)) {
      rest.add(range, line);
      continue;
    }
    const inner = innerRange(range);
    const held = inner && { first: addressOf(inner.first), last: addressOf(inner.last) };
    if (held && firstWithin(notPublic, held) === undefined) rest.add(inner, line);
    else skipped.push(line);
  }
  const { ipv4: added, ipv6 } = rest.finish();
  if (ipv6.length === list.ipv6.length) return { ranges: list, skipped };
  const ipv4 = new Uint32Array(list.ipv4.length + added.length);
  ipv4.set(list.ipv4);
  ipv4.set(added, list.ipv4.length);
  return { ranges: { ipv4, ipv6 }, skipped };
}
