/** Builds the table that bpf/countries.h searches, and writes it to the kernel. */
import { type Family, type RangeList, rowWords, WIDTH } from '../../net/range-list.js';
import type { Maps } from '../bpf/map.js';
import { countryRange } from '../layout.js';
import { emptySlots, swapInArray } from './geo-maps.js';

const AT = countryRange.offsets;
const INNER_MAP = { name: 'country_table', size: countryRange.size };

function buildCountryRanges(ranges: RangeList): Uint8Array {
  const maxRows =
    2 * (ranges.ipv4.length / rowWords('ipv4') + ranges.ipv6.length / rowWords('ipv6') + 1);
  const view = new DataView(new ArrayBuffer(maxRows * countryRange.size));
  let end = 0;

  for (const family of ['ipv6', 'ipv4'] satisfies Family[]) {
    const [rows, width] = [ranges[family], WIDTH[family]];
    const key = Uint32Array.of(0, 0, family === 'ipv4' ? 0xffff : 0, 0);
    const start = end;
    const words = [AT.high + 4, AT.high, AT.low + 4, AT.low];
    // A range that starts right after the previous one overwrites the row of the empty gap.
    const add = (country: number): void => {
      const last = end - countryRange.size;
      if (end > start && words.every((at, word) => view.getUint32(last + at, true) === key[word]))
        end = last;
      words.forEach((at, word) => {
        view.setUint32(end + at, key[word] ?? 0, true);
      });
      view.setUint16(end + AT.country, country, true);
      view.setUint8(end + AT.isIpv4, family === 'ipv4' ? 1 : 0);
      end += countryRange.size;
    };

    add(0);
    for (let at = 0; at < rows.length; at += rowWords(family)) {
      key.set(rows.subarray(at, at + width), 4 - width);
      add(rows[at + 2 * width] ?? 0);
      key.set(rows.subarray(at + width, at + 2 * width), 4 - width);
      if (increment(key, width)) add(0);
    }
  }
  return new Uint8Array(view.buffer, 0, end);
}

/** Adds 1 to the last `width` words. False if they overflow, past the family's last address. */
function increment(key: Uint32Array, width: number): boolean {
  for (let word = 3; word >= 4 - width; word--) {
    key[word] = (key[word] ?? 0) + 1;
    if (key[word] !== 0) return true;
  }
  return false;
}

export async function writeCountries(maps: Maps, ranges: RangeList | undefined): Promise<void> {
  if (ranges) await swapInArray(maps.countries, 0, INNER_MAP, buildCountryRanges(ranges));
  else await emptySlots(maps.countries, [0]);
}
