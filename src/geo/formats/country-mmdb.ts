/** MaxMind's binary format, which DB-IP, IPinfo and ip-location-db use too. */
import { Reader, type Response } from 'mmdb-lib';

import { messageOf, quote } from '../../errors/problem.js';
import { formatWords } from '../../net/address.js';
import { type AddressWords, areIPv4, setIPv4, widen } from '../../net/address-words.js';
import { isRecord } from '../../source/object.js';
import type { CountryRows } from './country-rows.js';
import { MAX_DATABASE_ROWS } from './limits.js';
import { checkValue } from './mmdb-value.js';
import { ListError } from './unpack.js';

const MARKER = Buffer.from('\xab\xcd\xefMaxMind.com', 'latin1');
const MAX_METADATA_BYTES = 128 * 1024;
const MAX_RECORD_BYTES = 16 * 1024;
const MAX_CACHED_RECORDS = 10_000;
/** A tree has one network for each node, but may alias a subtree, such as IPv4, several times. */
const MAX_NETWORKS_PER_NODE = 16;
const SEPARATOR = Buffer.alloc(16);

export function isMmdb(bytes: Buffer): boolean {
  return bytes.subarray(-MAX_METADATA_BYTES).includes(MARKER);
}

/** The reader looks in its cache before it decodes a value, so the cache's `get` checks it. */
function openChecked(bytes: Buffer, records: Map<string | number, unknown>): Reader<Response> {
  const metadataAt = bytes.lastIndexOf(MARKER) + MARKER.length;
  checkValue(bytes, metadataAt, metadataAt, MAX_METADATA_BYTES);
  const cache = {
    get(at: string | number): unknown {
      const record = records.get(at);
      if (record === undefined) checkValue(bytes, Number(at), dataAt, MAX_RECORD_BYTES);
      return record;
    },
    set: (at: string | number, record: unknown) => records.set(at, record),
  };
  const reader = new Reader<Response>(bytes, { cache });
  const { searchTreeSize, ipVersion } = reader.metadata;
  const dataAt = searchTreeSize + SEPARATOR.length;
  if (!bytes.subarray(searchTreeSize, dataAt).equals(SEPARATOR))
    throw new Error('its tree is not of the size that it says');
  if (![4, 6].includes(ipVersion)) throw new Error('it is for neither IPv4 nor IPv6');
  return reader;
}

export function readMmdb(bytes: Buffer, rows: CountryRows): void {
  const cache = new Map<string | number, unknown>();
  const { first, last } = rows.range;
  try {
    const reader = openChecked(bytes, cache);
    const { buildEpoch, nodeCount } = reader.metadata;
    rows.date(buildEpoch.getTime());
    let stepsLeft = Math.min(MAX_NETWORKS_PER_NODE * (nodeCount + 1), 2 * MAX_DATABASE_ROWS);

    /** The reader only looks addresses up, so this steps from each network to the next. */
    const walk = (isIPv4: boolean): void => {
      do {
        if (--stepsLeft < 0) throw new Error('it has too many networks, or a loop in its tree');
        if (cache.size > MAX_CACHED_RECORDS) cache.clear();
        const [record, length] = reader.getWithPrefixLength(formatInFull(first, isIPv4));
        widen(rows.range, isIPv4 ? 96 + length : length);
        rows.add(countryIn(record));
        first.set(last);
      } while (increment(first) && areIPv4(first) === isIPv4);
    };
    setIPv4(first, 0);
    walk(true);
    // Below this address, the tree only repeats IPv4.
    first.set([0, 1, 0, 0]);
    if (reader.metadata.ipVersion === 6) walk(false);
  } catch (error) {
    if (error instanceof ListError) throw error;
    const isOutOfBounds = error instanceof RangeError || error instanceof TypeError;
    throw new ListError(
      `bad mmdb: ${isOutOfBounds ? 'it is damaged or cut off' : messageOf(error)}`,
    );
  }
}

/** The country where a network is located takes precedence over where it is registered. */
function countryIn(record: unknown): string {
  if (!isRecord(record)) return '';
  for (const place of [record.country, record.country_code, record.registered_country]) {
    const code = isRecord(place) ? place.iso_code : place;
    if (typeof code !== 'string' || code.length !== 2) continue;
    if (!/^(?:[a-z\d]{2}|\?\?)$/i.test(code))
      throw new Error(`${quote(code)} is no country's code`);
    return code;
  }
  return '';
}

function formatInFull(words: AddressWords, isIPv4: boolean): string {
  if (isIPv4) return formatWords(words);
  const halves = (word: number): string =>
    `${(word >>> 16).toString(16)}:${(word & 0xffff).toString(16)}`;
  return Array.from(words, halves).join(':');
}

/** Returns false past the last address. */
function increment(words: AddressWords): boolean {
  for (let word = 3; word >= 0; word--) {
    words[word] = (words[word] ?? 0) + 1;
    if (words[word] !== 0) return true;
  }
  return false;
}
