// 6to4 and NAT64 addresses are judged by the IPv4 address inside.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { compile } from '../../dist/geo/compile.js';
import { readCountryFiles } from '../../dist/geo/formats/country-files.js';
import { countryOf } from '../../dist/geo/formats/country-rows.js';
import { IPV4_BASE, parseAddress } from '../../dist/net/address.js';
import { has } from '../../dist/net/address-set.js';
import { wordsOf } from '../../dist/net/address-words.js';
import { withEmbedded } from '../../dist/net/embedded-ipv4.js';
import { bitfence } from '../support/agent.js';
import { accessPolicy, addressesOf, geoBlocking, node, pod, workload } from '../support/objects.js';
import { embeddingsOf, holds, locatedAs, rowsOf, setOfRanges } from '../support/ranges.js';

t.setTimeout(600_000);

const DATABASE = '192.0.2.0,192.0.2.255,KP\n2002::,2002:ffff:ffff:ffff:ffff:ffff:ffff:ffff,JP\n';
const own = (action, content) => ({ action, content, isOwn: true });

t.test("the database's own rows for 6to4 do not count", async (t) => {
  const table = readCountryFiles([{ name: 'db', bytes: Buffer.from(DATABASE) }]);
  const texts = ['2002:c000:209::1', '64:ff9b::c000:209', '2002:808:808::', '64:ff9b:1::c000:209'];
  t.strictSame(
    texts.map((text) => countryOf(table, wordsOf(parseAddress(text)))),
    ['KP', 'KP', undefined, undefined],
  );
  t.equal(rowsOf(table.ranges).length, 1);
});

t.test('withEmbedded holds an address if the set holds the one that locates it', async (t) => {
  const edge = fc.oneof(fc.bigInt(0n, 2n ** 32n - 1n), fc.constantFrom(0n, 2n ** 32n - 1n));
  const range = fc
    .tuple(edge, edge)
    .map(([a, b]) => ({ first: IPV4_BASE + (a < b ? a : b), last: IPV4_BASE + (a < b ? b : a) }));
  const property = fc.property(fc.array(range, { minLength: 1 }), fc.boolean(), (ranges, all6) => {
    const set = setOfRanges([...ranges, ...(all6 ? [{ first: 0n, last: 2n ** 128n - 1n }] : [])]);
    const wide = withEmbedded(set);
    for (const address of ranges.flatMap(({ first, last }) => [first, last]).flatMap(embeddingsOf))
      for (const each of [address - 1n, address, address + 1n])
        assert.equal(has(wide, wordsOf(each)), has(set, wordsOf(locatedAs(each))));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1 }));
});

t.test('an entry that holds whole public IPv4 addresses stands for them', async (t) => {
  const { blocked, lists } = compile({
    lists: [
      own('block', '2002:c000:200::/40\n64:ff9b::198.51.100.7\n2001:db8::/32'),
      own('allow', '64:ff9b::192.0.2.8/127'),
    ],
  });
  const texts = ['192.0.2.0', '192.0.2.9', '192.0.3.0', '198.51.100.7', '2001:db8::1'];
  t.same(
    texts.map((text) => holds(blocked, text)),
    [true, false, false, true, true],
  );
  t.notOk(lists.some(({ skipped }) => skipped));
});

t.test('any other entry inside the prefixes is skipped and reported', async (t) => {
  for (const entry of ['2002::/16', '64:ff9b::/96', '2002:a00::/24', '2002:c000:209::1']) {
    const { blocked, lists } = compile({ lists: [own('block', `# bogons\n${entry}`)] });
    t.same(
      [blocked.ipv4.length + blocked.ipv6.length, lists[0].skipped],
      [0, { count: 1, firstLine: 2 }],
      entry,
    );
  }
  t.match(compile({ lists: [], trustedProxies: ['64:ff9b::/120', '::/0'] }).warnings, {
    length: 1,
    0: /trusted proxy 64:ff9b::\/120/,
  });
});

t.test('explain and matrix', async (t) => {
  const cluster = [node(1), pod('web', addressesOf(2))];
  const access = accessPolicy('countries', {
    subject: workload('web'),
    ingress: {
      defaultAction: 'Allow',
      rules: [{ action: 'Deny', peers: [{ countries: ['KP', 'JP'] }] }],
    },
  });
  const folder = t.testdir({
    'db.csv': DATABASE,
    'geo.json': JSON.stringify([
      ...cluster,
      ...geoBlocking({ block: ['2002:c000:200::/40', '2002::/16'] }),
    ]),
    'access.json': JSON.stringify([...cluster, access]),
  });
  const run = (file, ...args) =>
    bitfence([...args, '-f', file, '--country-db=db.csv', '--cache-dir=.'], { cwd: folder });
  const explain = (file, from) =>
    run(file, 'explain', '--from', from, '--to=default/web', '--port=80');

  t.match(explain('geo.json', '64:ff9b::192.0.2.9'), {
    status: 1,
    stdout: /\(KP, North Korea\).*blocked by .* 192\.0\.2\.0\/24/s,
    stderr: /6to4 or NAT64 entries that are skipped \(1, from line 2\)/,
  });
  t.equal(explain('geo.json', '2002:808:808::1').status, 0);
  t.equal(explain('access.json', '2002:c000:209::1').status, 1);
  t.equal(explain('access.json', '2002:808:808::1').status, 0);
  const { ends } = JSON.parse(run('access.json', 'matrix', '-o', 'json').stdout);
  const excepting = ends.filter(({ exceptCountries }) => exceptCountries);
  t.same(
    excepting.map(({ blocks, exceptCountries }) => [
      blocks.map(({ cidr }) => cidr),
      exceptCountries,
    ]),
    [[['0.0.0.0/0', '::/0'], ['KP']]],
  );
});
