// The smallest case of each kind of bug that test/fuzz/ looks for in lists, databases and headers.
import { readFileSync } from 'node:fs';

import { zipSync } from 'fflate';
import { createTar } from 'nanotar';
import t from 'tap';

import { originalOf } from '../../dist/authz/original-request.js';
import { decode, parseIndex } from '../../dist/geo/cache/entry.js';
import { parseList } from '../../dist/geo/formats/address-list.js';
import { readCountryFiles } from '../../dist/geo/formats/country-files.js';
import { MAX_LIST_ENTRIES } from '../../dist/geo/formats/limits.js';
import { withSmallHeap } from '../fuzz/support/small-heap.js';
import { mmdb } from '../support/mmdb.js';
import { rowsOf } from '../support/ranges.js';

const read = (content) => readCountryFiles([{ name: 'a', bytes: Buffer.from(content) }]);

/** A copy with `put` written over the first occurrence of `found`, or over the last. */
function overwritten(content, found, put, find = 'indexOf') {
  const bytes = Buffer.from(content);
  bytes.write(put, bytes[find](found, undefined, 'latin1'), 'latin1');
  return bytes;
}

t.test('a JSON list that gives a key twice is refused', async (t) => {
  for (const text of [
    '{"prefixes": [{"ip_prefix": "192.0.2.0/24"}],\n"prefixes": []}',
    '[{"network": "::1", "policy": "BLOCK_ACCESS",\n"policy": "LOG"}]',
    '{"cidr": "::1"}\n{"cidr": "::2", "cidr": "::3"}',
  ])
    t.throws(() => parseList(text), { message: /given twice/, line: 2 }, text);
});

t.test('a CRLF is one line end wherever it falls', async (t) => {
  for (const start of ['', ' '])
    t.same(rowsOf(parseList(`${start}${'\r\n'.repeat(100_000)}::1`)), [['::1-::1', 100_001]]);
});

t.test('no list takes many times its size in memory', async (t) => {
  const parse = withSmallHeap(t, 'geo/formats/address-list.js', 'parseList', 64);
  t.equal(await parse('\r'.repeat(2 ** 23)), 'read');
  t.equal(await parse(`[${','.repeat(2 ** 23)}]`), 'read');
  t.equal(await parse('['.repeat(2 ** 20) + ']'.repeat(2 ** 20)), 'refused');
  t.equal(await parse(`[${'{},'.repeat(2 * MAX_LIST_ENTRIES)}{}]`), 'refused');
});

t.test('no database takes many times its size in memory', async (t) => {
  const parse = withSmallHeap(t, 'geo/formats/country-files.js', 'readCountryFiles', 64);
  const database = mmdb({ '192.0.2.0/24': { country_code: 'NA', more: 'x'.repeat(20) } }, 1);
  const hugeLists = '\x1f\x04\xff\xff\xff'.repeat(4);
  for (const bytes of [
    Buffer.from(' ,'.repeat(2 ** 22)),
    overwritten(database, '\x42NA', hugeLists),
    overwritten(database, '\x4bbuild_epoch', hugeLists),
  ])
    t.equal(await parse([{ name: 'a', bytes }]), 'refused');
});

t.test('an mmdb that loops, has shifted or names no country is refused', async (t) => {
  const database = mmdb({ '192.0.2.0/24': { country_code: 'NA' } }, 1);
  for (const [bytes, message] of [
    [Buffer.from(database).fill(0, 0, 8), /a loop in its tree/],
    [overwritten(database, '\x42NA', '\x20\x00'), /is too large/],
    [Buffer.concat([database.subarray(0, 8), database]), /not of the size that it says/],
    [overwritten(database, 'NA', 'N\n'), /"N\\n" is no country's code/],
  ])
    t.throws(() => read(bytes), message, String(message));
});

t.test('an archive that is damaged or cut off is refused, and not read in part', async (t) => {
  const files = { first: Buffer.from('1,2,DE\n'), second: Buffer.from('3,4,FR\n') };
  // The time is fixed, since a zip would encode 10:18:12 as the bytes "FR".
  const zip = zipSync(files, { level: 0, mtime: new Date(2026, 0, 1) });
  const tar = createTar(Object.entries(files).map(([name, data]) => ({ name, data })));
  for (const whole of [zip, tar]) t.equal(rowsOf(read(whole).ranges).length, 2);
  for (const [what, bytes] of Object.entries({
    'a byte of a zip': overwritten(zip, 'FR', 'FI'),
    'a name in a zip': overwritten(zip, 'second', '.', 'lastIndexOf'),
    'the count of a zip': overwritten(zip, '\x02\x00\x02\x00', '\x01', 'lastIndexOf'),
    'a name in a tar': overwritten(tar, 'second', '.'),
    'a header of a tar that is blank': overwritten(tar, 'second', '\0'),
    'a tar cut between files': tar.subarray(0, 1024),
  }))
    t.throws(() => read(bytes), /^a: invalid (zip|tar): it is damaged or cut off$/, what);
});

t.test(
  "a registry's damaged row is not mistaken for a heading, or for the other family",
  async (t) => {
    const good = 'r|DE|ipv4|192.0.2.0|256|1|assigned\n';
    t.equal(rowsOf(read(`${good}0r|FR|ipv6|2001:db8::|32|1|assigned`).ranges).length, 2);
    for (const row of ['2|r|1|4x|1|1|+0100', 'r|FR|ipv6|10.0.0.0|8|1|assigned'])
      t.throws(() => read(good + row), /^a:2: /, row);
  },
);

t.test("a cache's index must fit its body", async (t) => {
  const stored = JSON.parse(readFileSync(new URL('../formats/list-cache-1.json', import.meta.url)));
  const open = async (change) =>
    decode(
      parseIndex(JSON.stringify({ ...stored.index, ...change })),
      Buffer.from(stored.body, 'base64'),
    );
  for (const parts of [
    [17, 31, 27],
    [12, 36, 27],
    [32, 16, 27],
    [16, 32, 26],
  ])
    await t.rejects(open({ parts }), /its index is not that of its body/, `${parts}`);
  const downloads = [{ ...stored.index.downloads[0], checkedAt: 1e16 }];
  for (const change of [{ parts: [-16, 64, 27] }, { downloads }])
    await t.rejects(open(change), /its index is damaged/);
  t.throws(() => parseIndex('{"format":'), /its index is damaged/);
});

t.test('two malformed hosts do not match each other', async (t) => {
  const check = (url, headers) => ({
    method: 'GET',
    url,
    headers,
    rawHeaders: Object.entries(headers).flat(),
  });
  t.match(originalOf('envoy', check('http://a:b/', { host: 'c:d' })), { reason: 'bad_host' });
  const headers = {
    host: 'c:d',
    'x-original-method': 'GET',
    'x-original-uri': '/',
    'x-original-url': 'http://a:b/',
  };
  t.match(originalOf('nginx', check('/', headers)), { reason: 'no_request' });
});
