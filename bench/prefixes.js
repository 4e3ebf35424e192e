import { seeded } from '../test/support/random.js';
import { realRanges } from '../test/support/real-ranges.js';
import { prefixesOf } from '../dist/net/range.js';

export const PREFIXES = 200_000;

/** Merges adjacent ranges. No two ranges of the database overlap. */
function joined(ranges) {
  const all = [];
  for (const { first, last } of ranges.toSorted((a, b) => (a.first < b.first ? -1 : 1))) {
    if (all.at(-1)?.last === first - 1n) all.at(-1).last = last;
    else all.push({ first, last });
  }
  return all;
}

/** Whole countries, largest first. One is skipped if merging it would not add prefixes. */
export function realPrefixes(file) {
  const byCountry = new Map();
  for (const range of realRanges(file).filter(({ country }) => country !== '??')) {
    if (!byCountry.has(range.country)) byCountry.set(range.country, []);
    byCountry.get(range.country).push(range);
  }
  let best = { ranges: [], prefixes: [] };
  for (const country of [...byCountry.values()].sort((a, b) => b.length - a.length)) {
    const ranges = joined([...best.ranges, ...country]);
    const prefixes = ranges.flatMap(prefixesOf);
    if (prefixes.length > best.prefixes.length) best = { ranges, prefixes };
    if (prefixes.length >= PREFIXES) return best;
  }
  throw new Error(`${file} gives only ${best.prefixes.length} prefixes`);
}

/** The index of the last range that starts at or before a number. */
function search(ranges, number) {
  let low = 0;
  for (let high = ranges.length; high - low > 1;) {
    const middle = (low + high) >> 1;
    if (ranges[middle].first <= number) low = middle;
    else high = middle;
  }
  return low;
}

/** Two ways to draw a listed address. */
export function draws(ranges, prefixes) {
  const random = seeded(1);
  let total = 0n;
  const offsets = ranges.map(({ first, last }) => {
    total += last - first + 1n;
    return { first: total - (last - first + 1n) };
  });
  return {
    'by address': () => {
      const offset = random.bits(128) % total;
      const index = search(offsets, offset);
      return ranges[index].first + offset - offsets[index].first;
    },
    'by prefix': () => {
      const { address, length } = random.pick(prefixes);
      return address + random.bits(128 - length);
    },
  };
}
