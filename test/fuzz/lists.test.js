import assert from 'node:assert/strict';
import { gunzipSync, gzipSync } from 'node:zlib';

import t from 'tap';

import { parseList } from '../../dist/geo/formats/address-list.js';
import { ListError } from '../../dist/geo/formats/unpack.js';
import { fuzz, mutate, stretch } from './support/mutate.js';
import { isIPv4, plainRange, plainRows } from './support/plain-address.js';
import { withSmallHeap } from './support/small-heap.js';

const CIDRS = ['192.0.2.0/24', '2001:db8::1/128', '::ffff:10.0.0.0/104', '1:2:3:4:5:6:7:8'];
const LINES = [
  `${CIDRS.join('\n')}\n0.0.0.0/0\n::\n`,
  '---\n- 192.0.2.1-192.0.2.9\n  - "2001:db8:: - 2001:db8::ff" # why\n- \'255.255.255.255\'\n',
  '; DROP\r\n192.0.2.0/24 ; SBL1\r\n\r\n1::1.2.3.4 ; SBL2\r\n',
  '# inline\n[192.0.2.0/24, "2001:db8::/32"]\n',
];
const JSONS = [
  JSON.stringify(CIDRS, null, 1),
  JSON.stringify(CIDRS.map((network, n) => ({ network, policy: n % 3 ? 'BLOCK_ACCESS' : 'LOG' }))),
  JSON.stringify(
    { prefixes: [{ ip_prefix: CIDRS[0] }], ipv6_prefixes: [{ ipv6_prefix: CIDRS[1] }] },
    null,
    1,
  ),
  [...CIDRS.map((cidr) => ({ cidr, sblid: 'SBL1' })), { type: 'metadata', records: 4 }]
    .map((row) => JSON.stringify(row))
    .join('\n'),
];
const TOKENS = [
  ...'\n\r\t -/.:,;#"\'[]{}\\0\0\u00a0\u2028\ufeff',
  ...['::', '- ', '255', '256', '/0', '/33', '/129', 'ffff', '1.2.3.4', 'null', '1e999', '{},'],
  ...['"prefixes":[],', '"cidr":"::1",', '"network":"::1",', '"__proto__":1,', '\\u0031'],
];
const WHOLE_FILE = /^is (not text|damaged or cut-off gzip|larger than)/;

/** The ranges on a line. A malformed range is undefined. */
function rangesOfLine(line) {
  const content = line.split(/[#;]/)[0].trim();
  if (content === '---') return [];
  const items = /^\[.*\]$/s.test(content) ? content.slice(1, -1).split(',') : [content];
  return items
    .map((item) => (item === content ? item.replace(/^-\s/, '') : item).trim())
    .map((item) => (/^(".*"|'.*')$/.test(item) ? item.slice(1, -1) : item))
    .filter(Boolean)
    .map(plainRange);
}

function tryJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The entries of a JSON text, or undefined if the text is not JSON. */
function entriesOfJson(text) {
  const whole = tryJson(text);
  if (Array.isArray(whole))
    return whole.flatMap((item) =>
      typeof item === 'string' ? item : item.policy === 'BLOCK_ACCESS' ? item.network : [],
    );
  if (whole?.prefixes)
    return [whole.prefixes, whole.ipv6_prefixes ?? []]
      .flat()
      .map((item) => item.ip_prefix ?? item.ipv6_prefix ?? item);
  if (!text.trimStart().startsWith('{')) return undefined;
  const rows = text.split('\n').filter((line) => line.trim());
  return rows.map(tryJson).flatMap((row) => (row.type === 'metadata' ? [] : row.cidr));
}

/** JSON.parse keeps only the last member of a repeated name, so it would silently lose an entry. */
function assertNoMemberIsLost(text) {
  const members = (json) => json.replace(/"(?:[^"\\]|\\.)*"/g, '').split(':').length - 1;
  const values = tryJson(text) ?? text.split('\n').map(tryJson);
  assert.equal(members(JSON.stringify(values)), members(text), 'a member is given twice');
}

const byFamily = (rows) =>
  [true, false].flatMap((family) => rows.filter(([a, b]) => (isIPv4(a) && isIPv4(b)) === family));

function attempt(content) {
  try {
    return { rows: plainRows(parseList(content)) };
  } catch (error) {
    if (!(error instanceof ListError)) throw error;
    return { error };
  }
}

function check(bytes) {
  const { rows, error } = attempt(bytes);
  if (/^(fffe|feff|1f8b)/.test(bytes.toString('hex', 0, 2))) return 'not UTF-8';
  const text = bytes
    .toString()
    .replace(/^\ufeff{1,2}/, '')
    .replace(/\r\n?/g, '\n');
  const lines = text.split('\n');
  const plain = lines.flatMap((line, n) => rangesOfLine(line).map((range) => [range, n + 1]));
  if (error && WHOLE_FILE.test(error.message)) return 'refused whole';
  if (error) {
    assert(error.line >= 1 && error.line <= lines.length, `no line for: ${error.message}`);
    if (/^\s*[[{<]/.test(text) || /run together/.test(error.message)) return 'refused at a line';
    const firstBad = plain.find(([range]) => !range)?.[1] ?? Infinity;
    const isTwoOnALine = /;\s*[\da-f:]/i.test(lines[error.line - 1]) && error.line < firstBad;
    if (!isTwoOnALine) assert.equal(error.line, firstBad, error.message);
    return 'refused at a line';
  }
  const entries = entriesOfJson(text);
  if (!entries) {
    assert.deepEqual(rows, byFamily(plain.map(([range, line]) => [...range, line])));
    return 'read as lines';
  }
  assertNoMemberIsLost(text);
  assert.deepEqual(
    rows.map((row) => row.slice(0, 2)).sort(),
    entries.map((entry) => plainRange(entry)).sort(),
  );
  return 'read as JSON';
}

t.test('a list gives just what a reference parser finds in it, or is refused by line', (t) =>
  fuzz(t, {
    cases: 4000,
    make: (random) => mutate(random, random.pick([...LINES, ...JSONS]), TOKENS),
    check,
    outcomes: ['read as lines', 'read as JSON', 'refused at a line', 'refused whole'],
  }),
);

t.test('damaged gzip or UTF-16 is refused, or read as the text that it still is', (t) =>
  fuzz(t, {
    cases: 500,
    make(random) {
      const text = random.pick([...LINES, ...JSONS]);
      const saved = random.pick([gzipSync(text), Buffer.from(`\ufeff${text}`, 'utf16le')]);
      return Buffer.concat([saved.subarray(0, 2), mutate(random, saved.subarray(2), TOKENS)]);
    },
    check(bytes) {
      const { rows } = attempt(bytes);
      if (!rows) return 'refused';
      const text = bytes[0] === 0x1f ? gunzipSync(bytes) : bytes.toString('utf16le');
      assert.deepEqual(rows, attempt(text).rows);
      return 'read';
    },
    outcomes: ['read', 'refused'],
  }),
);

t.test('2 MiB of anything is read or refused in a heap of 64 MiB', (t) => {
  const parse = withSmallHeap(t, 'geo/formats/address-list.js', 'parseList', 64);
  return fuzz(t, {
    cases: 10,
    make: (random) => stretch(random, random.pick([...LINES, ...JSONS]), TOKENS, 2 ** 21),
    check: parse,
    outcomes: ['read', 'refused'],
  });
});
