// Geoblocking with real sockets, on each uplink hook.
import { closeSync, unlinkSync } from 'node:fs';

import { addon } from '../../dist/dataplane/bpf/addon.js';
import { readTopology } from '../../dist/dataplane/host/topology.js';
import { PRIVATE_BPFFS } from '../../dist/demo/isolate.js';
import { ip, UPLINK } from '../../dist/demo/network.js';
import { Agent } from '../support/agent.js';
import { loadGeoLookups } from '../support/geo-lookups.js';
import t from '../support/isolated-tap.js';
import { Lab } from '../support/lab.js';
import { addressesOf, geoBlocking, node, pod } from '../support/objects.js';

const [WEB4, WEB6] = addressesOf(2);
const CLUSTER = [node(1), node(2), pod('web', [WEB4, WEB6])];
const LISTS = {
  block: ['192.0.2.0/24', '198.51.100.16/28', '2001:db8::/40', '10.0.0.0/8'],
  allow: ['192.0.2.10', '198.51.100.0/24', '2001:db8::10'],
};
const BLOCKED = [
  '192.0.2.0',
  '192.0.2.149',
  '192.0.2.255',
  '10.9.9.9',
  '2001:db8::11',
  '2001:db8:ff::1',
];
const PASSED = [
  '192.0.1.255',
  '192.0.3.0',
  '192.0.2.10',
  '198.51.100.17',
  '10.0.0.2',
  '10.244.2.9',
  '2001:db8::10',
  '2001:db8:100::',
];

const lab = new Lab(t, [...BLOCKED, ...PASSED]);
lab.addPod('web', [WEB4, WEB6]);
const toWeb = (expected, source) => [
  expected,
  source,
  source.includes(':') ? WEB6 : WEB4,
  'tcp/80',
];

for (const hook of ['xdp', 'xdp-generic', 'tc']) {
  t.test(`block, allow and replies, on ${hook}`, async (t) => {
    const agent = await Agent.start([...CLUSTER, ...geoBlocking(LISTS)], ['--uplink-hook', hook]);
    t.teardown(() => agent.remove());
    t.match(agent.json('status').uplinks, [{ name: UPLINK, hook }]);
    await lab.check(t, [
      ...BLOCKED.map((source) => toWeb('drop', source)),
      ...PASSED.map((source) => toWeb('pass', source)),
      ['drop', '192.0.2.149', '10.0.0.1', 'udp/53', { size: 4000 }],
      ['pass', WEB4, '192.0.2.149', 'tcp/443'],
      ['pass', WEB6, '2001:db8::11', 'udp/53', { size: 4000 }],
      ['pass', '10.0.0.1', '192.0.2.149', 'udp/123', { size: 4000 }],
    ]);
  });
}

t.test("another owner's XDP program stays, and tc is used instead", async (t) => {
  const { ifindex } = (await readTopology()).links.find(({ name }) => name === UPLINK);
  const theirs = await addon().linkCreate(
    (await loadGeoLookups()).programs.floor_xdp,
    ifindex,
    37,
    0,
  );
  const agent = await Agent.start([...CLUSTER, ...geoBlocking(LISTS)]);
  t.teardown(() => agent.remove().then(() => closeSync(theirs)));
  t.match(agent.json('status').uplinks, [{ hook: 'tc' }]);
  const pin = `${PRIVATE_BPFFS}/theirs`;
  await addon().pin(theirs, pin);
  t.same(await addon().pinnedInterfaces([pin]), [ifindex]);
  unlinkSync(pin);
  await lab.check(t, [toWeb('drop', BLOCKED[0]), toWeb('pass', PASSED[0])]);
});

t.test('an interface whose default route is in another table is an uplink too', async (t) => {
  ip(undefined, 'link add name eth1 up type bridge', 'route add default dev eth1 table 2');
  const agent = await Agent.start(CLUSTER);
  t.teardown(() => agent.remove().then(() => ip(undefined, 'link del eth1')));
  t.same(new Set(agent.json('status').uplinks.map(({ name }) => name)), new Set([UPLINK, 'eth1']));
});

t.test('lists are swapped without a gap, and a bad one is not swapped in', async (t) => {
  const filler = (round) =>
    Array.from({ length: 5000 }, (_, index) => `203.${round}.${index >> 7}.${2 * (index % 128)}`);
  const listing = (...block) => [...CLUSTER, ...geoBlocking({ block })];
  const agent = await Agent.start(CLUSTER);
  t.teardown(() => agent.remove());
  const [cut, spared] = [
    await lab.converse('udp', BLOCKED[1], WEB4),
    await lab.converse('udp', PASSED[0], WEB4),
  ];
  await agent.applyGeo(listing('192.0.2.0/24'));
  await Promise.all([cut.chatter(), spared.chatter()]);

  for (let round = 1; round <= 5; round++)
    await agent.applyGeo(listing(...filler(round), `192.0.2.128/${24 + (round % 2)}`));
  await agent.expecting(/data.block: list line 2: .*192.0.2.300/, () =>
    agent.write(listing('192.0.1.0/24', '192.0.2.300')),
  );
  await agent.expecting(/there is no ConfigMap/, () => agent.write(listing().slice(0, -1)));
  t.match(agent.json('status').geoblocking, { ipv4Ranges: 5001, ipv6Ranges: 0 });

  t.equal((await cut.hush('drop')).heard, 0);
  const { said, heard } = await spared.hush();
  t.equal(heard, said);

  await agent.applyGeo(CLUSTER);
  t.equal(await cut.asks(), 'pass', 'removing the GeoBlocking ends it');
});
