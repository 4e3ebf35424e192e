/** Address sets, built and combined in linear time. Plain data, so workers can exchange them. */
import { type Address, IPV4_BASE, isIPv4 } from './address.js';
import {
  addressOf,
  type AddressWords,
  areIPv4,
  compareKeys,
  widen,
  wordsOf,
} from './address-words.js';
import { parsePrefix, type Prefix } from './prefix.js';
import type { Range } from './range.js';
import {
  byFamily,
  type Family,
  type RangeList,
  RangeListBuilder,
  rowWords,
  WIDTH,
} from './range-list.js';

/** Sorted range edges. An address is in the set if an odd number of edges are at or below it. */
export type AddressSet = Readonly<Record<Family, Uint32Array>>;

export const EMPTY_SET: AddressSet = { ipv4: new Uint32Array(), ipv6: new Uint32Array() };
export const FULL_SET: AddressSet = { ipv4: new Uint32Array(1), ipv6: new Uint32Array(4) };

const DIGITS = 2 ** 16;

/** The union of the list's ranges, optionally filtered by tag. */
export function setOf(list: RangeList, isWanted?: (tag: number) => boolean): AddressSet {
  return byFamily((family, width) => {
    const [rows, step] = [list[family], rowWords(family)];
    const starts = new Uint32Array((rows.length / step) * width);
    const ends = new Uint32Array(starts.length);
    let [started, ended] = [0, 0];
    for (let at = 0; at < rows.length; at += step) {
      if (isWanted && !isWanted(rows[at + 2 * width] ?? 0)) continue;
      let carry = 1;
      for (let word = width - 1; word >= 0; word--) {
        starts[started + word] = rows[at + word] ?? 0;
        ends[ended + word] = (rows[at + width + word] ?? 0) + carry;
        if (ends[ended + word] !== 0) carry = 0;
      }
      started += width;
      // A range that reaches the last address has no edge after it.
      if (carry === 0) ended += width;
    }
    const [opening, closing] = [starts.subarray(0, started), ends.subarray(0, ended)];
    return sweep(sorted(opening, width), sorted(closing, width), width, (a, b) => a > b);
  });
}

export function setOfPrefixes(prefixes: Iterable<Prefix>): AddressSet {
  const list = new RangeListBuilder();
  for (const { address, length } of prefixes) {
    const range = { first: wordsOf(address), last: new Uint32Array(4) };
    widen(range, length);
    list.add(range, 0);
  }
  return setOf(list.finish());
}

/** For CIDRs that are already validated: an invalid one is skipped silently. */
export function setOfTexts(texts: readonly string[]): AddressSet {
  return setOfPrefixes(texts.flatMap((text) => parsePrefix(text) ?? []));
}

export function union(...sets: readonly AddressSet[]): AddressSet {
  return sets.reduce((a, b) => combine(a, b, (inA, inB) => ((inA | inB) & 1) === 1), EMPTY_SET);
}

export function difference(a: AddressSet, b: AddressSet): AddressSet {
  return combine(a, b, (inA, inB) => (inA & ~inB & 1) === 1);
}

export function intersection(a: AddressSet, b: AddressSet): AddressSet {
  return difference(a, difference(a, b));
}

function edgeAt(set: AddressSet, family: Family, index: number): Address | undefined {
  const words = set[family].subarray(index * WIDTH[family], (index + 1) * WIDTH[family]);
  if (words.length === 0) return undefined;
  return family === 'ipv4' ? IPV4_BASE + BigInt(words[0] ?? 0) : addressOf(words);
}

/** The lowest address of the range that is in the set. The range must be of one family. */
export function firstWithin(set: AddressSet, { first, last }: Range): Address | undefined {
  if (first > last) return undefined;
  const rank = rankIn(set, wordsOf(first));
  const found = rank % 2 === 1 ? first : edgeAt(set, isIPv4(first) ? 'ipv4' : 'ipv6', rank);
  return found !== undefined && found <= last ? found : undefined;
}

export function* rangesIn(set: AddressSet): Generator<Range> {
  const ends = { ipv4: IPV4_BASE + 2n ** 32n, ipv6: 2n ** 128n };
  for (const family of ['ipv4', 'ipv6'] as const) {
    for (let index = 0, first; (first = edgeAt(set, family, index)) !== undefined; index += 2)
      yield { first, last: (edgeAt(set, family, index + 1) ?? ends[family]) - 1n };
  }
}

/** `from` and `to` narrow the search: earlier edges are below the address, later ones above. */
export function has(set: AddressSet, address: AddressWords, from = 0, to?: number): boolean {
  return rankIn(set, address, from, to) % 2 === 1;
}

/** The number of edges of the address's family that are at or below the address. */
export function rankIn(set: AddressSet, address: AddressWords, from = 0, to?: number): number {
  const ipv4 = areIPv4(address);
  const edges = ipv4 ? set.ipv4 : set.ipv6;
  const width = ipv4 ? WIDTH.ipv4 : WIDTH.ipv6;
  let low = from;
  for (let high = to ?? edges.length / width; low < high;) {
    const middle = (low + high) >>> 1;
    if (compareKeys(edges, middle * width, address, 4 - width, width) <= 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The edges of all the sets, sorted. The result is for `rankIn`, and is not a valid set. */
export function edgesOf(sets: readonly AddressSet[]): AddressSet {
  return byFamily((family, width) =>
    sorted(Uint32Array.from(sets.flatMap((set) => [...set[family]])), width),
  );
}

/** Validates stored edges: each must be complete, and above the one before it. */
export function areEdges(edges: Uint32Array, family: Family): boolean {
  const width = WIDTH[family];
  for (let at = width; at < edges.length; at += width) {
    if (compareKeys(edges, at - width, edges, at, width) >= 0) return false;
  }
  return edges.length % width === 0;
}

export function countRanges(set: AddressSet, family: Family): number {
  return Math.ceil(set[family].length / WIDTH[family] / 2);
}

/** Decides membership from how many keys of each list are at or below the address. */
type IsInside = (passedA: number, passedB: number) => boolean;

function combine(a: AddressSet, b: AddressSet, isInside: IsInside): AddressSet {
  return byFamily((family, width) => {
    if (b[family].length === 0) return a[family];
    if (a[family].length === 0) return isInside(0, 1) ? b[family] : a[family];
    return sweep(a[family], b[family], width, isInside);
  });
}

/** Merges two sorted lists of keys, and keeps each key at which `isInside` changes. */
function sweep(a: Uint32Array, b: Uint32Array, width: number, isInside: IsInside): Uint32Array {
  const edges = new Uint32Array(a.length + b.length);
  const [countA, countB] = [a.length / width, b.length / width];
  let [i, j, length, wasInside] = [0, 0, 0, false];
  while (i < countA || j < countB) {
    const isA = j === countB || (i < countA && compareKeys(a, i * width, b, j * width, width) < 0);
    const keys = isA ? a : b;
    const at = (isA ? i : j) * width;
    while (i < countA && compareKeys(a, i * width, keys, at, width) === 0) i++;
    while (j < countB && compareKeys(b, j * width, keys, at, width) === 0) j++;
    if (isInside(i, j) === wasInside) continue;
    wasInside = !wasInside;
    for (let word = 0; word < width; word++) edges[length++] = keys[at + word] ?? 0;
  }
  return edges.slice(0, length);
}

/** A radix sort, 16 bits at a time. It overwrites its argument. */
function sorted(keys: Uint32Array, width: number): Uint32Array {
  if (isSorted(keys, width)) return keys;
  let [from, to]: [Uint32Array, Uint32Array] = [keys, new Uint32Array(keys.length)];
  for (let word = width - 1; word >= 0; word--) {
    for (const shift of [0, 16]) {
      if (distribute(from, to, width, word, shift)) [from, to] = [to, from];
    }
  }
  return from;
}

function isSorted(keys: Uint32Array, width: number): boolean {
  for (let at = width; at < keys.length; at += width) {
    if (compareKeys(keys, at - width, keys, at, width) > 0) return false;
  }
  return true;
}

/** One pass of the radix sort. Returns false without copying if all keys have the same digit. */
function distribute(
  from: Uint32Array,
  to: Uint32Array,
  width: number,
  word: number,
  shift: number,
): boolean {
  const offsets = new Uint32Array(DIGITS);
  for (let at = word; at < from.length; at += width) {
    const digit = ((from[at] ?? 0) >>> shift) & (DIGITS - 1);
    offsets[digit] = (offsets[digit] ?? 0) + width;
  }
  for (let digit = 0, offset = 0; digit < DIGITS; digit++) {
    const size = offsets[digit] ?? 0;
    if (size === from.length) return false;
    offsets[digit] = offset;
    offset += size;
  }
  for (let at = 0; at < from.length; at += width) {
    const digit = ((from[at + word] ?? 0) >>> shift) & (DIGITS - 1);
    const offset = offsets[digit] ?? 0;
    offsets[digit] = offset + width;
    for (let index = 0; index < width; index++) to[offset + index] = from[at + index] ?? 0;
  }
  return true;
}
