import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';

import { zipSync } from 'fflate';
import { Reader } from 'mmdb-lib';
import { createTar } from 'nanotar';
import t from 'tap';

import { readCountryFiles } from '../../dist/geo/formats/country-files.js';
import { ListError } from '../../dist/geo/formats/unpack.js';
import { mmdb } from '../support/mmdb.js';
import { fuzz, mutate, stretch } from './support/mutate.js';
import { IPV4, isIPv4, plainAddress, plainRange, plainRows } from './support/plain-address.js';
import { withSmallHeap } from './support/small-heap.js';

const RANGES =
  '# Tor\n3221225984,3221226239,NA\n192.0.2.7,192.0.2.9,de\n1,2,??\n' +
  '"10.0.0.0","10.0.9.9","UK"\n2001:db8::,2001:db8::ffff,EU,NO\n2001:db8::5;2001:db9::;FR\n';
const DELEGATIONS =
  '2.3|ripencc|1|4|19830705|20260625|+0100\nripencc|*|ipv4|*|2|summary\n' +
  'ripencc|NA|asn|64500|1|20100101|allocated\nripencc||ipv4|198.51.100.0|256||available\n' +
  'ripencc|NA|ipv4|192.0.2.0|200|20100101|allocated\nripencc|NO|ipv6|2001:db8::|32|20100101|assigned\n';
const HEADING = 'network,geoname_id,registered_country_geoname_id\n';
const MAXMIND = {
  'Locations.csv': 'geoname_id,a,b,c,country_iso_code\n1,en,AF,"Africa, south",NA\n2,en,EU,,NO\n',
  'Blocks-IPv4.csv': `${HEADING}192.0.2.0/24,1,2\n198.51.100.0/24,,2\n`,
  'Blocks-IPv6.csv': `${HEADING}2001:db8::/112,2,\n`,
};
const MMDB = mmdb(
  {
    '192.0.2.0/24': { country: { iso_code: 'NA' }, registered_country: { iso_code: 'NO' } },
    '198.51.100.0/24': { country_code: 'DE' },
    '2001:db8::/32': { registered_country: { iso_code: 'NO' } },
  },
  1_782_345_600,
);
const TEXT_TOKENS = [...'\n\r\t ,;|"#.:-/0\0é', '""', '::', '255', '4294967296', 'ZZ', 'ipv6'];
/** Pointers, and the starts of the largest lists, maps and strings. */
const MMDB_TOKENS = '2000 2009 38ffffffff 1f04ffffff 1d04ff ffffffff 5fffffff 00000001 c3a9'
  .split(' ')
  .map((hex) => Buffer.from(hex, 'hex'));
/** The runtime's own errors, which mean that a parser missed a check. */
const UNCLEAR =
  /call stack|out of range|outside|Invalid (typed )?array|Invalid string|Cannot read|NaN at|undefined at|allocation/i;

const filesOf = (files) =>
  Object.entries(files).map(([name, content]) => ({ name, bytes: Buffer.from(content) }));

/** The rows with their countries, or undefined if the files are properly refused. */
function read(files) {
  let rows;
  try {
    rows = plainRows(readCountryFiles(filesOf(files)).ranges);
  } catch (error) {
    if (!(error instanceof ListError)) throw error;
    assert(Object.keys(files).some((name) => error.message.startsWith(name)));
    assert.doesNotMatch(error.message, UNCLEAR);
    if (/" is not /.test(error.message)) assert.match(error.message, /:\d+: "/);
    return undefined;
  }
  return rows.map(([first, last, tag], index) => {
    const [code, before] = [String.fromCharCode(tag >> 8, tag & 0xff), rows[index - 1]];
    assert.match(code, /^[A-Z\d]{2}$/);
    assert(first <= last);
    if (before && isIPv4(before[0]) === isIPv4(first)) assert(before[1] < first, 'out of order');
    return [first, last, code];
  });
}

const holds = ([first, last], address) =>
  first <= address && address <= last && (isIPv4(first) && isIPv4(last)) === isIPv4(address);
const countryIn = (rows, address) => rows.find((row) => holds(row, address))?.[2];
const edgesOf = (rows) =>
  rows
    .flatMap(([first, last]) => [first - 1n, first, last, last + 1n])
    .filter((address) => address >= 0n && address < 2n ** 128n);

/** A row inside 6to4 or NAT64 is left out: those addresses have their IPv4 address's country. */
const isEmbedded = ([first, last]) =>
  ['2002::/16', '64:ff9b::/96'].map(plainRange).some(([from, to]) => from <= first && last <= to);

function named(code = '') {
  if (['', '??', '-', 'ZZ'].includes(code.toUpperCase())) return undefined;
  return code.toUpperCase().replace('UK', 'GB');
}

/** Where ranges overlap, the one that starts later wins, then the narrower, then the later row. */
function assertSame(rows, written) {
  const ranked = written
    .filter((row) => row[2] && !isEmbedded(row))
    .reverse()
    .sort((a, b) => Number(b[0] - a[0]) || Number(a[1] - b[1]));
  for (const address of edgesOf([...rows, ...written]))
    assert.equal(countryIn(rows, address), countryIn(ranked, address), address.toString(16));
}

const linesOf = (bytes) =>
  bytes
    .toString()
    .split(/[\r\n]/)
    .map((line) => line.trim())
    .filter((line) => !/^(#|[,;]*$)/.test(line));

function plainRanges(bytes) {
  const end = (text) =>
    /^\d+$/.test(text) ? BigInt(text) + (text < 2 ** 32 ? IPV4 : 0n) : plainAddress(text);
  return linesOf(bytes)
    .map((line) => line.split(/[,;\t]/).map((field) => field.trim().replace(/^"(.*)".*/, '$1')))
    .filter(([first], index) => index > 0 || !/^[a-z_ ]+$/i.test(first))
    .map(([first, last, third, fourth]) => {
      const isContinent = /^(AF|AN|AS|EU|NA|OC|SA|ZZ),[A-Z]{2}$/.test(`${third},${fourth}`);
      return [end(first), end(last), named(isContinent ? fourth : third)];
    });
}

function plainDelegations(bytes) {
  return linesOf(bytes)
    .map((line) => line.split('|'))
    .filter(([, , type, , , date]) => /^ipv[46]$/.test(type) && date !== 'summary')
    .filter((fields) => !['available', 'reserved'].includes(fields[6]))
    .map(([, code, type, start, size]) => {
      assert.equal(start.includes(':'), type === 'ipv6' || /^::ffff:/i.test(start));
      if (type === 'ipv6') return [...plainRange(`${start}/${size}`), named(code)];
      return [plainAddress(start), plainAddress(start) + BigInt(size) - 1n, named(code)];
    });
}

function plainMaxMind(files) {
  const table = (name) =>
    linesOf(files[name]).map((line) => line.replace(/,"[^"]*",/, ',,').split(/ *[,;\t] */));
  const places = new Map(table('Locations.csv').map((fields) => [fields[0], fields[4]]));
  return ['Blocks-IPv4.csv', 'Blocks-IPv6.csv']
    .flatMap((name) => table(name).slice(1))
    .filter(([network]) => network !== 'network')
    .map(([network, ...ids]) => [
      ...plainRange(network),
      named(
        ids
          .slice(0, 2)
          .map((id) => id && places.get(id))
          .find(Boolean),
      ),
    ]);
}

for (const [format, sample, plain] of [
  ['ranges', RANGES, plainRanges],
  ['delegations', DELEGATIONS, plainDelegations],
]) {
  t.test(`a file of ${format} gives what a reference parser finds in it, or is refused`, (t) =>
    fuzz(t, {
      cases: 1000,
      make: (random) => mutate(random, sample, TEXT_TOKENS),
      check(bytes) {
        const rows = read({ file: bytes });
        if (!rows) return 'refused';
        // Stray quotes have no single correct interpretation.
        if (linesOf(bytes).some((line) => /"/.test(line.replace(/(^|,)"[^",;\t]*"(?=,|$)/g, ''))))
          return 'read, with stray quotes';
        assertSame(rows, plain(bytes));
        return 'read';
      },
      outcomes: ['read', 'refused'],
    }),
  );
}

t.test("MaxMind's CSV gives what a reference parser finds in it, or is refused", (t) =>
  fuzz(t, {
    cases: 500,
    make(random) {
      const name = random.pick(Object.keys(MAXMIND));
      return { ...MAXMIND, [name]: mutate(random, MAXMIND[name], TEXT_TOKENS).toString() };
    },
    check(files) {
      const rows = read(files);
      if (!rows) return 'refused';
      if (
        /"/.test(
          Object.values(files)
            .join('')
            .replace(/,"[^"\r\n]*",/, ''),
        )
      )
        return 'read, with stray quotes';
      assertSame(rows, plainMaxMind(files));
      return 'read';
    },
    outcomes: ['read', 'refused'],
  }),
);

t.test('an mmdb gives what single lookups in it give, or is refused', (t) => {
  const known = read({ file: MMDB });
  const tail = MMDB.indexOf(Buffer.alloc(16), MMDB.indexOf('country') - 18);
  return fuzz(t, {
    cases: 200,
    make(random) {
      const from = random.pick([0, tail]);
      const damaged = mutate(random, MMDB.subarray(from), MMDB_TOKENS);
      return Buffer.concat([MMDB.subarray(0, from), damaged]);
    },
    check(bytes) {
      const rows = read({ file: bytes });
      if (!rows) return 'refused';
      const reader = new Reader(bytes);
      for (const address of edgesOf([...known, ...rows.slice(0, 20)])) {
        // That part of the tree holds the IPv4 addresses.
        if (!isIPv4(address) && (address < 2n ** 64n || reader.metadata.ipVersion !== 6)) continue;
        const hex = address.toString(16).padStart(32, '0');
        const record = reader.get(
          isIPv4(address)
            ? Buffer.from(hex.slice(24), 'hex').join('.')
            : hex.match(/.{4}/g).join(':'),
        );
        const code = [record?.country, record?.country_code, record?.registered_country]
          .map((place) => place?.iso_code ?? place)
          .find((each) => typeof each === 'string' && each.length === 2);
        assert.equal(countryIn(rows, address), named(code), hex);
      }
      return 'read';
    },
    outcomes: ['read', 'refused'],
  });
});

const members = Object.fromEntries(filesOf(MAXMIND).map(({ name, bytes }) => [name, bytes]));
const tar = createTar(
  Object.entries(members).map(([name, data]) => ({ name, data })),
  { attrs: { mtime: 0 } },
);
const mtime = new Date(2026, 0, 1);

t.test('a damaged archive gives all that it held, or is refused', (t) => {
  const whole = read(MAXMIND);
  const archives = [
    zipSync(members, { mtime }),
    zipSync(members, { mtime, level: 0 }),
    gzipSync(tar),
  ];
  return fuzz(t, {
    cases: 600,
    make(random) {
      if (random() < 0.75) return mutate(random, random.pick(archives), ['PK', '\0', [255, 255]]);
      // A tar has no checksum of its contents, so only its headers and its length can be verified.
      const at = 1024 * random.below(3);
      if (random() < 0.3) return Buffer.from(tar.subarray(0, at + random.below(1024)));
      const header = mutate(random, tar.subarray(at, at + 512), [...'-07x5L \0']);
      return Buffer.concat([
        tar.subarray(0, at),
        Buffer.concat([header], 512),
        tar.subarray(at + 512),
      ]);
    },
    check(bytes) {
      const rows = read({ file: bytes });
      if (rows) assert.deepEqual(rows, whole);
      return rows ? 'read' : 'refused';
    },
    outcomes: ['read', 'refused'],
  });
});

t.test('1 MiB of anything is read or refused in a heap of 64 MiB', (t) => {
  const parse = withSmallHeap(t, 'geo/formats/country-files.js', 'readCountryFiles', 64);
  return fuzz(t, {
    cases: 8,
    make(random) {
      if (random() < 0.3) return stretch(random, MMDB, MMDB_TOKENS, 2 ** random.pick([10, 20]));
      const sample = random.pick([RANGES, DELEGATIONS, ...Object.values(MAXMIND)]);
      return stretch(random, sample, TEXT_TOKENS, 2 ** 20);
    },
    check: (bytes) => parse([...filesOf(MAXMIND), { name: 'file', bytes }]),
    outcomes: ['read', 'refused'],
  });
});
