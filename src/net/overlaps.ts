import { IPV4_BASE } from './address.js';
import { addressOf, compareKeys, wordsOf } from './address-words.js';
import {
  byFamily,
  type Family,
  type RangeList,
  RangeListBuilder,
  rowWords,
  WIDTH,
} from './range-list.js';

interface Row {
  readonly first: bigint;
  readonly last: bigint;
  readonly tag: number;
}

/** Resolves overlaps. The range that starts last wins, then the narrowest, then the later row. */
export function withoutOverlaps(list: RangeList): RangeList {
  return byFamily((family) =>
    isDisjoint(list[family], family) ? list[family] : flatten(rowsOf(list[family], family))[family],
  );
}

/** Whether each row starts after the one before it has ended. */
function isDisjoint(words: Uint32Array, family: Family): boolean {
  const [width, step] = [WIDTH[family], rowWords(family)];
  for (let at = step; at < words.length; at += step) {
    if (compareKeys(words, at - step + width, words, at, width) >= 0) return false;
  }
  return true;
}

function rowsOf(words: Uint32Array, family: Family): Row[] {
  const [width, step] = [WIDTH[family], rowWords(family)];
  const base = family === 'ipv4' ? IPV4_BASE : 0n;
  const read = (at: number): bigint => base + addressOf(words.subarray(at, at + width));
  return Array.from({ length: words.length / step }, (_, row) => ({
    first: read(row * step),
    last: read(row * step + width),
    tag: words[row * step + 2 * width] ?? 0,
  }));
}

function flatten(rows: Row[]): RangeList {
  const pieces = new RangeListBuilder();
  /** The rows that have started. The last one takes precedence. */
  const open: Row[] = [];
  let next = 0n;
  const fillUpTo = (end: bigint): void => {
    for (let row = open.at(-1); row && next < end; row = open.at(-1)) {
      const last = row.last < end ? row.last : end - 1n;
      if (next <= last) pieces.add({ first: wordsOf(next), last: wordsOf(last) }, row.tag);
      if (next <= last) next = last + 1n;
      if (row.last < next) open.pop();
    }
    next = end;
  };
  for (const row of rows.sort((a, b) => Number(a.first - b.first) || Number(b.last - a.last))) {
    fillUpTo(row.first);
    open.push(row);
  }
  fillUpTo(2n ** 128n);
  return pieces.finish();
}
