import { gzipSync } from 'node:zlib';

import { zipSync } from 'fflate';
import { createTar } from 'nanotar';
import t from 'tap';

import { readCountryFiles } from '../../dist/geo/formats/country-files.js';
import { codeOfTag } from '../../dist/geo/formats/country-rows.js';
import { mmdb } from '../support/mmdb.js';
import { rowsOf } from '../support/ranges.js';

const JUNE = Date.UTC(2026, 5, 25);
const EXPECTED = ['192.0.2.0-192.0.2.255 NA', '2001:db8::-2001:db8::ffff NO'];

const bytesOf = (files) =>
  Object.entries(files).map(([name, content]) => ({ name, bytes: Buffer.from(content) }));
const read = (files) => readCountryFiles(bytesOf(files));
const rangesIn = (files) =>
  rowsOf(read(files).ranges).map(([range, tag]) => `${range} ${codeOfTag(tag)}`);

const BLOCKS = 'network,geoname_id,registered_country_geoname_id,represented_country_geoname_id\n';
const MAXMIND = {
  'Blocks-IPv4.csv': `${BLOCKS}192.0.2.0/24,1,2,\n198.51.100.0/24,3,,\n`,
  'Blocks-IPv6.csv': `${BLOCKS}2001:db8::/112,,2,\n`,
  'Locations-en.csv':
    'geoname_id,locale_code,continent_code,continent_name,country_iso_code,country_name\n' +
    '1,en,AF,"Africa, south",NA,Namibia\n2,en,EU,Europe,NO,Norway\n3,en,NA,"North America",,\n',
};
const MMDB = mmdb(
  {
    '192.0.2.0/24': { country: { iso_code: 'NA' }, registered_country: { iso_code: 'NO' } },
    '198.51.100.0/24': { continent: { code: 'EU' } },
    '2001:db8::/112': { registered_country: { iso_code: 'NO' } },
  },
  JUNE / 1000,
);
const inFolder = (files) =>
  Object.fromEntries(
    bytesOf({ ...files, 'LICENSE.txt': 'Terms' }).map(({ name, bytes }) => [
      `Country_20260625/${name}`,
      bytes,
    ]),
  );

const FORMATS = {
  Tor: {
    geoip: '# Generated: Thu, 25 Jun 2026 00:00:00 GMT\n\n1,2,??\n3221225984,3221226239,NA\n',
    geoip6: '2001:db8::,2001:db8::ffff,NO\n',
  },
  'Tor, quoted': {
    a: '"3221225984","3221226239","NA","NAM","Namibia"\n2001:db8::,2001:db8::ffff,NO',
  },
  'DB-IP Lite': {
    a: gzipSync(
      '0.0.0.0,0.255.255.255,ZZ\r\n192.0.2.0,192.0.2.255,NA\r\n2001:db8::,2001:db8::ffff,NO\r\n',
    ),
  },
  'DB-IP with continents': {
    a: '\ufeffip_start,ip_end,continent,country\n192.0.2.0,192.0.2.255,AF,NA\n2001:db8::,2001:db8::ffff,NA,NO\n',
  },
  'a spreadsheet': { a: '192.0.2.0; 192.0.2.255 ;NA\n;;\n2001:db8::\t2001:db8::ffff\t"NO"\n' },
  'ip-location-db as numbers': {
    a: '3221225984,3221226239,na\n',
    b: `${0x20010db8n << 96n},${(0x20010db8n << 96n) + 0xffffn},NO\n`,
  },
  RIR: {
    a: `# note\n2.3|ripencc|1|4|19830705|20260625|+0100\nripencc|*|ipv4|*|2|summary
ripencc|NA|asn|64500|1|20100101|allocated\nripencc||ipv4|198.51.100.0|256||available
ripencc|NA|ipv4|192.0.2.0|256|20100101|allocated|x\nripencc|NO|ipv6|2001:db8::|112|20100101|assigned\n`,
  },
  'MaxMind CSV': MAXMIND,
  'MaxMind CSV in a zip': { a: zipSync(inFolder(MAXMIND)) },
  mmdb: { a: MMDB },
  'mmdb in a tar.gz': {
    a: gzipSync(
      createTar(
        Object.entries(inFolder({ 'a.mmdb': MMDB })).map(([name, data]) => ({ name, data })),
      ),
    ),
  },
  'mmdb with flat records': {
    a: mmdb(
      { '192.0.2.0/24': { country_code: 'NA' }, '2001:db8::/112': { country_code: 'NO' } },
      1,
    ),
  },
};

t.test('every format gives where an address is, or else where it is registered', async (t) => {
  for (const [format, files] of Object.entries(FORMATS)) t.same(rangesIn(files), EXPECTED, format);
});

t.test("a format's own build date is used, where it has one", async (t) => {
  for (const format of ['Tor', 'RIR', 'mmdb', 'MaxMind CSV in a zip'])
    t.equal(read(FORMATS[format]).builtAt, JUNE, format);
  t.equal(read(FORMATS['DB-IP Lite']).builtAt, undefined);
});

t.test("a registry's count of addresses need not be a prefix", async (t) => {
  const a =
    'r|UK|ipv4|193.18.0.0|73728|19920101|assigned\nr|DE|ipv4|194.9.126.208|48|19920101|assigned\n';
  t.same(rangesIn({ a }), ['193.18.0.0-193.19.31.255 GB', '194.9.126.208-194.9.126.255 DE']);
});

t.test('where ranges overlap, the inner or later one wins', async (t) => {
  const a = '20,29,FR\n1,9,DE\n4,5,BE\n8,12,NL\n20,21,IT\n';
  t.same(
    rangesIn({ a }).map((text) => text.replaceAll('0.0.0.', '')),
    ['1-3 DE', '4-5 BE', '6-7 DE', '8-12 NL', '20-21 IT', '22-29 FR'],
  );
});

t.test('an error names the file and line', async (t) => {
  const { 'Locations-en.csv': locations, ...blocks } = MAXMIND;
  for (const [files, message] of [
    [{ a: '1,2,DE\n4,3,DE\n' }, /^a:2: "4,3,DE" is not a first address/],
    [{ a: '1,2,DE\n3,4' }, /^a:2: /],
    [{ a: '192.0.2.0,192.0.2.255,13,Example Inc\n' }, /^a:1: /],
    [{ a: '192.0.2.0/24\n' }, /^a:1: /],
    [{ a: '<html>Sign in</html>' }, /^a:1: is an HTML/],
    [{ a: '1,2,DE', b: '' }, /^b: is empty/],
    [{ a: '# nothing\n' }, /^a: it gives no address a country/],
    [{ a: FORMATS.RIR.a.replace(/.*\n$/, '') }, /^a: it should have 4 records, and has 3/],
    [{ a: 'r|DE|ipv4|255.255.255.0|512|1|assigned' }, /^a:1: /],
    [blocks, /^Blocks-IPv4.csv: it needs its Locations file/],
    [{ ...blocks, l: locations.replace(/^1,.*\n/m, '') }, /^Blocks-IPv4.csv:2: /],
    [{ a: MMDB.subarray(0, -9) }, /^a: bad mmdb/],
    [{ a: FORMATS['MaxMind CSV in a zip'].a.subarray(0, 99) }, /^a: invalid zip/],
  ]) {
    t.throws(() => read(files), message, String(message));
  }
});
