import { gzipSync } from 'node:zlib';

import t from 'tap';

import { parseList } from '../../dist/geo/formats/address-list.js';
import { MAX_LIST_BYTES, MAX_LIST_ENTRIES } from '../../dist/geo/formats/limits.js';
import { rowsOf } from '../support/ranges.js';

const RANGES = ['192.0.2.0-192.0.2.255', '2001:db8::1-2001:db8::1'];
const lines = (...rows) => rows.map((row) => JSON.stringify(row)).join('\n');
const drop = (cidr) => ({ cidr, sblid: 'SBL1', rir: 'arin' });

/** Each text holds RANGES, at these lines. */
const FORMATS = {
  'plain lines': ['192.0.2.0/24\n2001:db8::1', [1, 2]],
  'YAML items': ['---\n- 192.0.2.0/24\n- 2001:db8::1\n', [2, 3]],
  'quoted items': ['# blocked\n\n  -  "192.0.2.9/24" # why\n- \'2001:0DB8::1\'\n', [3, 4]],
  'an inline list': ['[192.0.2.0/24, "2001:db8::1/128"]', [1, 1]],
  ranges: ['192.0.2.0-192.0.2.255\n- 2001:db8::1 - 2001:db8::1\n', [1, 2]],
  FireHOL: ['#\n# level1\n#\n192.0.2.0/24\n2001:db8::1\n', [4, 5]],
  'Spamhaus text': ['; DROP\n192.0.2.0/24 ; SBL1\n2001:db8::1/128 ; 2026.01.15\n; EOF\n', [2, 3]],
  'Spamhaus JSON': [
    lines(drop('192.0.2.0/24'), drop('2001:db8::1/128'), { type: 'metadata', records: 2 }),
    [1, 2],
  ],
  AWS: [
    JSON.stringify(
      {
        syncToken: '1',
        prefixes: [{ ip_prefix: '192.0.2.7/24' }],
        ipv6_prefixes: [{ ipv6_prefix: '2001:db8::1/128' }],
      },
      null,
      1,
    ),
    [5, 10],
  ],
  Kyma: [
    `[{"network":"192.0.2.0\\/24","policy":"BLOCK_ACCESS"},\n{"network":"203.0.113.0/24","policy":"OTHER"},
      {"network":"2001:db8::1/128","policy":"BLOCK_ACCESS"}]`,
    [1, 3],
  ],
  'a JSON array': ['[\n"192.0.2.0/24",\n"2001:db8::1"\n]', [2, 3]],
};

const SAVINGS = {
  'as text': (text) => text,
  'with CRLF': (text) => text.replaceAll('\n', '\r\n'),
  'with CR': (text) => text.replaceAll('\n', '\r'),
  'with a BOM': (text) => Buffer.from(`\ufeff${text}`),
  'with a BOM, in a ConfigMap': (text) => `\ufeff${text}`,
  'as UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'as big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'with gzip': (text) => gzipSync(text),
};

t.test('every format gives its ranges and their lines, however it is saved', async (t) => {
  for (const [format, [text, at]] of Object.entries(FORMATS)) {
    const expected = RANGES.map((range, index) => [range, at[index]]);
    for (const [manner, save] of Object.entries(SAVINGS))
      t.same(rowsOf(parseList(save(text))), expected, `${format} ${manner}`);
  }
});

t.test('a list may be empty', async (t) => {
  for (const text of [
    '',
    '[]\n',
    '; EOF\n',
    '# - 192.0.2.0/24\n',
    lines({ type: 'metadata', records: 0 }),
  ])
    t.same(rowsOf(parseList(text)), [], JSON.stringify(text));
});

t.test('one bad line invalidates the list, and is named', async (t) => {
  for (const line of [
    ...[
      '192.0.2.0/33',
      '192.0.2.0/',
      '10.0.0/8',
      '010.0.0.0/8',
      '10.0.0.0 255.0.0.0',
      '<html>',
      '-192.0.2.1',
    ],
    ...[
      '192.0.2.9-192.0.2.1',
      '192.0.2.1-2001:db8::',
      '192.0.2.1-',
      '192.0.2.1-9',
      '192.0.2.1;192.0.2.2',
      '2001:db8::/32; 2001:db9::/32',
    ],
  ]) {
    t.throws(
      () => parseList(`- 192.0.2.1\n\n${line}\n192.0.2.3`),
      { line: 3, message: /is not an address, a CIDR or a range/ },
      line,
    );
  }
});

t.test('a text that is not a complete list is refused', async (t) => {
  const aws = FORMATS.AWS[0];
  for (const [content, message, line] of [
    ['\n<!DOCTYPE html><p>192.0.2.1', /is an HTML or XML page/, 1],
    ['{"error": "quota"}', /is JSON, but not a list/, 1],
    [aws.slice(0, -20), /invalid JSON/, 10],
    [aws.replace('192.0.2.7', '192.0.2'), /"192.0.2\/24" is not an address/, 5],
    ['[{"cidr": "192.0.2.0/24"}]', /expected an object with "network" and "policy"/, 1],
    [
      lines(drop('192.0.2.0/24'), { type: 'metadata', records: 2 }),
      /should have 2 records, and has 1/,
      2,
    ],
    [lines(drop('192.0.2.0/24'), drop('192.0.3.0/24')), /cut off before its metadata/, 2],
    [lines({ asn: 1 }, { asn: 2 }), /JSON lines without a "cidr"/, 1],
    ['# embargo - 192.0.2.0/24 - 198.51.100.0/24\n', /run together/, 1],
    [gzipSync('192.0.2.1\n').subarray(0, -4), /damaged or cut-off gzip/],
    [Buffer.from('192.0.2.1', 'utf16le'), /UTF-16 without a byte-order mark/],
  ]) {
    t.throws(() => parseList(content), { message, line }, String(message));
  }
});

t.test("Kyma's blocklist is refused as an allowlist", async (t) => {
  t.throws(() => parseList(FORMATS.Kyma[0], 'allow'), /is a list to block/);
});

t.test('a list past a limit is refused', async (t) => {
  const large = Buffer.alloc(MAX_LIST_BYTES + 1, '\n');
  t.throws(() => parseList('1.1.1.1\n'.repeat(MAX_LIST_ENTRIES + 1)), /at most 2000000 entries/);
  t.throws(() => parseList(large), /is larger than 64 MiB$/);
  t.throws(() => parseList(gzipSync(large)), /is larger than 64 MiB unpacked/);
});
