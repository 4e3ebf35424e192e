// From objects to the blocked set, and what `explain` says of it.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';

import t from 'tap';

import { BITFENCE } from '../../dist/demo/agent-process.js';
import { findActivePolicy } from '../../dist/geo/active-policy.js';
import { BlocklistBuilder } from '../../dist/geo/builder.js';
import { decode, encode, parseIndex } from '../../dist/geo/cache/entry.js';
import { compile } from '../../dist/geo/compile.js';
import { readCountryFiles } from '../../dist/geo/formats/country-files.js';
import { ownLists } from '../../dist/geo/lists.js';
import { clusterOf, geo, geoBlocking, node } from '../support/objects.js';
import { holds } from '../support/ranges.js';

const DATABASE =
  '192.0.2.0,192.0.2.255,KP\n198.51.100.0,198.51.100.255,DE\n2001:db8::,2001:db8::ff,DE\n10.0.0.0,10.0.0.9,KP\n';
const { ranges } = readCountryFiles([{ name: 'db', bytes: Buffer.from(DATABASE) }]);

const own = (action, content) => ({ action, content, isOwn: true });
const feed = (action, content) => ({ action, content, isOwn: false });
const blockedOf = (input, addresses) =>
  addresses.filter((address) => holds(compile(input).blocked, address));

t.test('allow beats block and countries, whatever the prefix lengths', async (t) => {
  const input = {
    lists: [
      own('block', '198.51.100.7\n203.0.113.0/24\n::/0'),
      own('allow', '192.0.2.10'),
      feed('allow', '198.51.0.0/16'),
    ],
    countries: { action: 'block', codes: ['KP'], ranges },
  };
  const addresses = [
    '192.0.2.9',
    '192.0.2.10',
    '198.51.100.7',
    '203.0.113.1',
    '203.0.114.1',
    '::1',
  ];
  t.same(blockedOf(input, addresses), ['192.0.2.9', '203.0.113.1', '::1']);
});

t.test("only the user's own list blocks private ranges", async (t) => {
  const inner = [
    '10.0.0.5',
    '100.64.0.1',
    '169.254.169.254',
    '172.31.0.1',
    '192.168.0.1',
    'fd00::1',
    'fe80::1',
  ];
  const everything = '0.0.0.0/0\n::/0';
  t.same(blockedOf({ lists: [own('block', everything)] }, inner), inner);
  t.same(blockedOf({ lists: [feed('block', everything)] }, [...inner, '11.0.0.0']), ['11.0.0.0']);
  t.match(compile({ lists: [feed('block', '10.0.0.0/8\n192.0.2.1')] }).lists, [
    { entries: 2, hasPrivate: true, publicIPv4: 1 },
  ]);
  for (const [action, codes] of [
    ['block', ['KP']],
    ['allow', ['DE']],
  ])
    t.same(
      blockedOf({ lists: [], countries: { action, codes, ranges } }, inner),
      [],
      `countries.${action}`,
    );
});

t.test("only the user's own list blocks a trusted proxy's packets", async (t) => {
  const trustedProxies = ['192.0.2.0/25'];
  const input = {
    lists: [own('block', '192.0.2.2'), feed('block', '192.0.2.3')],
    countries: { action: 'allow', codes: ['DE'], ranges },
    trustedProxies,
  };
  t.same(blockedOf(input, ['192.0.2.1', '192.0.2.2', '192.0.2.3', '192.0.2.128']), [
    '192.0.2.2',
    '192.0.2.128',
  ]);
});

t.test('allow-only blocks other countries, and addresses that are in no country', async (t) => {
  const countries = { action: 'allow', codes: ['DE', 'FR'], ranges };
  const addresses = ['192.0.2.1', '198.51.100.1', '203.0.113.1', '2001:db8::ff', '2001:db8::100'];
  t.same(blockedOf({ lists: [], countries }, addresses), [
    '192.0.2.1',
    '203.0.113.1',
    '2001:db8::100',
  ]);
  t.same(compile({ lists: [], countries }).warnings, ['the country database has no address in FR']);
  t.match(
    compile({ lists: [], countries: { ...countries, codes: ['FR'] } }),
    { message: /no address in FR/ },
    'but not everyone',
  );
});

t.test('a database with only one family gets a warning', async (t) => {
  const countries = {
    action: 'block',
    codes: ['KP'],
    ranges: { ...ranges, ipv6: new Uint32Array() },
  };
  t.match(compile({ lists: [], countries }).warnings, [
    /has no IPv6, so no country blocks any of it/,
  ]);
});

const listsOf = (objects) => {
  const cluster = clusterOf(objects);
  return ownLists(cluster, findActivePolicy(cluster, []).active);
};

t.test('a GeoBlocking whose lists cannot be found is a problem, not an empty list', async (t) => {
  const [policy, configMap] = geoBlocking({});
  const withData = (data) => [policy, { ...configMap, data }];
  for (const [objects, problem] of [
    [[policy], { field: 'spec.ipRange.configMap', message: /no ConfigMap "ranges" in default/ }],
    [withData({ allow: '', blocked: '192.0.2.1' }), { field: 'data.blocked' }],
    [withData({ block: '', block6: '- 2001:db8::/32' }), { field: 'data.block6' }],
    [[policy, { ...configMap, block: '192.0.2.1' }], { field: 'block' }],
    [[policy, { ...configMap, binaryData: { block: 'AA==' } }], { field: 'binaryData.block' }],
    [
      [policy, { ...configMap, binaryData: { 'list.gz': 'AA==' } }],
      { field: 'binaryData.list.gz' },
    ],
    [withData({}), { field: 'data' }],
    [withData({ block: ['192.0.2.1'] }), { field: 'data.block', message: /block: \|/ }],
  ]) {
    t.match(listsOf(objects), problem);
  }
});

t.test('a list may be binary, and have other keys beside it', async (t) => {
  const [policy, configMap] = geoBlocking({});
  const data = { version: '1.2.3', lastUpdateTime: '2024-09-17T14:28:50Z' };
  const binaryData = { block: gzipSync('192.0.2.1').toString('base64') };
  t.ok(
    holds(
      compile({ lists: listsOf([policy, { ...configMap, data, binaryData }]) }).blocked,
      '192.0.2.1',
    ),
  );
});

t.test('the oldest GeoBlocking of the given namespaces is the active one', async (t) => {
  const spec = { countries: { block: ['KP'] } };
  const made = (name, namespace, day) =>
    geo(spec, { name, namespace, creationTimestamp: `2026-01-0${day}T00:00:00Z` });
  const cluster = clusterOf([
    made('a', 'system', 3),
    made('b', 'system', 2),
    made('c', 'tenant', 1),
  ]);
  const { active, inactive } = findActivePolicy(cluster, ['system']);
  t.same([active.name, findActivePolicy(cluster, []).active.name], ['b', 'c']);
  t.match([...inactive.values()], [/counts only in system/, /already GeoBlocking system\/b/]);
  t.match(findActivePolicy(clusterOf([geo(spec), geo(spec, { name: 'second' })]), []), {
    active: undefined,
    tie: { message: /one GeoBlocking/ },
  });
});

t.test('explain gives the country, and the list and line that decided', async (t) => {
  const [{ spec }, configMap] = geoBlocking({
    allow: ['192.0.2.10'],
    block: ['203.0.113.9', '203.0.113.20-203.0.113.30'],
  });
  const explain = (more, from, ...flags) => {
    const objects = [node(1), configMap, geo({ ...spec, ...more })];
    const cwd = t.testdir({ 'a.json': JSON.stringify(objects), db: DATABASE });
    const args = [
      'explain',
      '-f',
      'a.json',
      '--from',
      from,
      '--to',
      'node-1',
      '--port',
      '80',
      ...flags,
    ];
    return spawnSync(process.execPath, [BITFENCE, ...args], { cwd, encoding: 'utf8' });
  };
  const [block, allow] = [{ countries: { block: ['kp'] } }, { countries: { allow: ['De'] } }];
  for (const [more, from, status, stdout] of [
    [
      block,
      '192.0.2.9',
      1,
      /^DENY {2}192.0.2.9 \(KP, North Korea\).*blocked by countries.block KP \(a.json:1\)/s,
    ],
    [
      block,
      '192.0.2.10',
      0,
      /allowed by ConfigMap default\/ranges allow 192.0.2.10\/32 \(list line 1;/,
    ],
    [block, '203.0.113.25', 1, /ranges block 203.0.113.20-203.0.113.30 \(list line 2;/],
    [{}, '198.51.100.1', 0, /\(DE, Germany\).*the address is not blocked/s],
    [allow, '198.51.100.1', 0, /allowed by countries.allow DE/],
    [allow, '192.0.2.9', 1, /blocked by countries.allow, which has only DE/],
    [
      { ...block, mode: 'Audit' },
      '192.0.2.9',
      0,
      /Audit mode; it would be blocked by countries.block KP/,
    ],
  ]) {
    t.match(explain(more, from, '--country-db', 'db'), { status, stdout });
  }
  t.match(JSON.parse(explain({}, '203.0.113.9', '--country-db=db', '-o', 'json').stdout), {
    from: { country: null },
    steps: [
      { reason: 'geo_blocked', rule: { list: 'ConfigMap default/ranges block', listLine: 1 } },
    ],
  });
  t.match(
    explain(block, '175.45.176.1'),
    { status: 1, stdout: /KP, North Korea/ },
    'by the bundled database',
  );
  t.match(explain(block, '192.0.2.9', '--country-db=nowhere'), {
    status: 2,
    stderr: /--country-db: there is no file/,
  });
});

t.test('a cache of format 1 is read whole, and a damaged or later one is refused', async (t) => {
  const stored = JSON.parse(readFileSync(new URL('../formats/list-cache-1.json', import.meta.url)));
  const [index, body] = [
    parseIndex(JSON.stringify(stored.index)),
    Buffer.from(stored.body, 'base64'),
  ];
  const snapshot = await decode(index, body);
  const addresses = ['192.0.2.9', '192.0.2.10', '2001:db8::1', '2001:db9::'];
  t.same(
    addresses.filter((address) => holds(snapshot.blocklist.blocked, address)),
    ['192.0.2.9', '2001:db8::1'],
  );
  t.match(
    snapshot.downloads.map(({ bytes, etag }) => [Buffer.from(bytes).toString(), etag]),
    [[/192.0.2.0\/24/, '"v1"']],
  );
  const again = await encode(snapshot);
  t.same(await decode(again.index, again.body), snapshot);

  await t.rejects(decode(index, body.subarray(1)), /checksum is wrong/);
  t.throws(
    () => parseIndex(JSON.stringify({ ...stored.index, format: 2 })),
    /from a later release/,
  );
});

t.test(
  'with no list that can be read, all public addresses are blocked but the trusted proxies',
  async (t) => {
    const [{ spec }, configMap] = geoBlocking({ block: ['nonsense'] });
    const cluster = clusterOf([geo({ ...spec, trustedProxies: ['198.51.100.0/24'] }), configMap]);
    const builder = new BlocklistBuilder({ cluster }, new AbortController().signal);
    const { blocked } = await builder.failClosed(
      cluster.find('GeoBlocking', 'geo', 'default'),
      'Enforce',
    );
    t.same(
      ['192.0.2.1', '198.51.100.1'].map((address) => holds(blocked, address)),
      [true, false],
    );
  },
);
