/** The country databases that are text. */
import { quote } from '../../errors/problem.js';
import {
  addressOf,
  type AddressWords,
  areIPv4,
  isInOrder,
  scanAddress,
  scanRange,
  setIPv4,
  wordsOf,
} from '../../net/address-words.js';
import type { CountryRows } from './country-rows.js';
import { MAX_DATABASE_ROWS } from './limits.js';
import { forEachLine, ListError } from './unpack.js';

const CODE = /^(?:[a-z\d]{2}|\?\?|-|)$/i;
const CONTINENT = /^(?:AF|AN|AS|EU|NA|OC|SA|ZZ)$/;
const CSV_FIELD = /(?:^|[,;\t]) *(?:"((?:[^"]|"")*)" *|([^,;\t]*))/g;
/** Checked before a row is split, since its fields take many times its own memory. */
const MAX_ROW_LENGTH = 4096;

/** Visits the fields of each line that is neither blank nor a comment. */
function forEachRow(
  text: string,
  split: (line: string) => string[],
  read: (fields: string[]) => boolean,
  expected: string,
): void {
  forEachLine(text, (start, end, number) => {
    const line = text.slice(start, end).trim();
    if (/^(#|[,;]*$)/.test(line) || (line.length <= MAX_ROW_LENGTH && read(split(line)))) return;
    throw new ListError(`${quote(line.slice(0, MAX_ROW_LENGTH))} is not ${expected}`, number);
  });
}

/** Also accepts the quotes, semicolons and tabs that spreadsheets write. */
function csvFields(line: string): string[] {
  if (!/[";\s]/.test(line)) return line.split(',');
  return Array.from(line.matchAll(CSV_FIELD), ([, quoted, plain]) => quoted ?? plain?.trim() ?? '');
}

/** Parses one end of a range: an address, or its decimal number. */
function readEnd(text: string, into: AddressWords): boolean {
  if (!/^\d{1,39}$/.test(text)) return scanAddress(text, 0, into) === text.length;
  if (Number(text) < 2 ** 32) setIPv4(into, Number(text));
  else into.set(wordsOf(BigInt(text)));
  return text.length < 39 || BigInt(text) < 2n ** 128n;
}

/** First address, last address, country: Tor, DB-IP and ip-location-db. */
export function readRanges(text: string, rows: CountryRows): void {
  rows.date(Date.parse(/^# Generated: (.+)$/m.exec(text.slice(0, 4096))?.[1] ?? ''));
  const { range } = rows;
  let isFirst = true;
  const read = ([first = '', last = '', third, fourth = '']: string[]): boolean => {
    const isHeading = isFirst && /^[a-z_ ]+$/i.test(first) && third !== undefined;
    isFirst = false;
    if (isHeading) return true;
    if (third === undefined || !readEnd(first, range.first) || !readEnd(last, range.last))
      return false;
    // DB-IP's larger files put a continent first. NA alone is Namibia.
    const code = /^[A-Z]{2}$/.test(fourth) && CONTINENT.test(third) ? fourth : third;
    if (!isInOrder(range) || !CODE.test(code) || /^\d\d$/.test(code)) return false;
    rows.add(code);
    return true;
  };
  forEachRow(text, csvFields, read, 'a first address, a last address and a country');
}

export function isDelegations(text: string): boolean {
  return /^[^#\n|]+\|.*\|/m.test(text.slice(0, 65536));
}

/** The registries' delegation statistics. An IPv4 row counts addresses, and may not be a prefix. */
export function readDelegations(text: string, rows: CountryRows): void {
  const { first, last } = rows.range;
  const counts = { announced: 0, records: 0 };
  const read = (fields: string[]): boolean => {
    const [registry = '', code = '', type, start = '', size = '', date = '', status] = fields;
    if (/^\d[\d.]*$/.test(registry)) {
      if (!/^\d+$/.test(start)) return false;
      counts.announced += Number(start);
      rows.date(Date.parse(date.replace(/^(\d{4})(\d\d)(\d\d)$/, '$1-$2-$3')));
      return true;
    }
    if (date === 'summary') return true;
    counts.records++;
    if (type === 'asn' || status === 'available' || status === 'reserved') return true;
    if (!CODE.test(code) || !/^[1-9]\d{0,9}$/.test(size) || status === undefined) return false;
    if (type === 'ipv6') {
      const prefix = `${start}/${size}`;
      if (!start.includes(':') || scanRange(prefix, 0, rows.range) !== prefix.length) return false;
    } else {
      if (type !== 'ipv4' || scanAddress(start, 0, first) !== start.length) return false;
      last.set(wordsOf(addressOf(first) + BigInt(size) - 1n));
      if (!areIPv4(first) || !areIPv4(last)) return false;
    }
    rows.add(code);
    return true;
  };
  forEachRow(text, (line) => line.split('|'), read, 'a record of delegation statistics');
  if (counts.records < counts.announced)
    throw new ListError(`it should have ${counts.announced} records, and has ${counts.records}`);
}

export function isMaxMindLocations(text: string): boolean {
  return /^"?geoname_id"?,/.test(text);
}

export function isMaxMindBlocks(text: string): boolean {
  return /^"?network"?,"?geoname_id/.test(text);
}

/** Adds each place's country, by its id. A continent has none. */
export function readMaxMindLocations(text: string, places: Map<string, string>): void {
  const read = ([id = '', , , , code]: string[]): boolean => {
    if (id === 'geoname_id') return true;
    places.set(id, code ?? '');
    if (places.size > MAX_DATABASE_ROWS)
      throw new ListError(`a database holds at most ${MAX_DATABASE_ROWS} places`);
    return code !== undefined && CODE.test(code);
  };
  forEachRow(text, csvFields, read, 'a MaxMind location');
}

/** The country where a network is located takes precedence over where it is registered. */
export function readMaxMindBlocks(
  text: string,
  places: ReadonlyMap<string, string>,
  rows: CountryRows,
): void {
  if (places.size === 0) throw new ListError('it needs its Locations file: give their folder');
  const read = ([network = '', located = '', registered]: string[]): boolean => {
    if (network === 'network') return true;
    if (registered === undefined || scanRange(network, 0, rows.range) !== network.length)
      return false;
    const codes = [located, registered].filter(Boolean).map((id) => places.get(id));
    rows.add(codes.find(Boolean) ?? '');
    return !codes.includes(undefined);
  };
  forEachRow(text, csvFields, read, 'a network with places that the Locations file has');
}
