// How long a grant lasts, and how pods share the table of grants, with BPF_PROG_TEST_RUN.
import { gcFlows } from '../../dist/dataplane/bpf/load.js';
import { GRANT_RETENTION, MAX_GRANT_WAYS } from '../../dist/dataplane/layout.js';
import { UPLINK } from '../../dist/demo/network.js';
import { allowingNames, record } from '../support/dns.js';
import { age, counted, DnsPod, freshPort } from '../support/dns-rig.js';
import { frame, tcp, TCP } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { accessPolicy, addressesOf, geoBlocking, node, pod } from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const ROWS = 32_768;
const NUMBERS = Array.from({ length: 12 }, (_, index) => index + 1);
const [ADDRESS, OTHER] = ['203.0.113.1', '203.0.113.2'];

addSilentVeths(NUMBERS.length);
const rig = await Rig.create({ sizes: { grants: ROWS }, dns: { minTtl: 30 } });
const pods = NUMBERS.map((n) => new DnsPod(rig, n));
const [client, neighbour] = pods;

let generation = 0;
const apply = (rules, ...more) =>
  rig.apply([
    node(1),
    ...NUMBERS.map((n) => pod(`pod${n}`, addressesOf(n), { uid: `uid-${n}-${generation}` })),
    allowingNames(...rules),
    ...more,
  ]);
const allow = (...names) => apply([[names, 443]]);
const collect = async () => {
  await gcFlows(rig);
  await gcFlows(rig);
};
t.beforeEach(async () => {
  generation++;
  await allow('a.test', 'b.test', '*.wide.test');
  await collect();
});

const range = (length, make) => Array.from({ length }, (_, n) => make(n));
const addressAt = (n) => `198.${18 + (n >> 16)}.${(n >> 8) & 0xff}.${n & 0xff}`;
const flood = (by, name, count) =>
  by.lookUpAll(
    range(count / 100, (batch) => [
      `n${batch}.${name}`,
      range(100, (n) => addressAt(100 * batch + n)),
    ]),
  );

/** Opens a connection. The result tells whether packets still pass in both directions. */
async function connect(from, address) {
  const port = freshPort();
  await from.send(address, tcp(port, 443));
  await from.receive(address, tcp(443, port, TCP.SYN | TCP.ACK));
  const isOpen = async () =>
    [
      ...(await from.send(address, tcp(port, 443, TCP.ACK))),
      ...(await from.receive(address, tcp(443, port, TCP.ACK))),
    ].every(Boolean);
  if (!(await isOpen())) throw new Error(`${address} is not reached`);
  return isOpen;
}

t.test('a grant lasts for its TTL, and at least for the minimum', async (t) => {
  const ttls = [0, 29, 60, 2 ** 31 - 1, 2 ** 31];
  await client.lookUp(
    'a.test',
    ttls.map((ttl, n) => record(addressAt(n), { ttl })),
  );
  const seconds = (await rig.maps.grants.entries())
    .sort(([a], [b]) => Number(a.address - b.address))
    .map(([, { answeredAt, expiresAt }]) => Number(expiresAt - answeredAt) / 1e9);
  t.same(seconds, [30, 30, 60, 2 ** 31 - 1, 30]);

  await client.lookUp('a.test', [record(addressAt(3), { ttl: 1 })]);
  await age(rig, 61);
  t.equal(await client.reaches(range(3, addressAt)), 0);
  t.equal(await client.reaches(addressAt(3)), 1, 'a later answer does not shorten a grant');
  await client.lookUp('a.test', [addressAt(0)]);
  t.equal(await client.reaches(addressAt(0)), 1, 'and renews an expired one');
});

t.test('grants follow policy edits, and survive a restart', async (t) => {
  await client.lookUp('x.wide.test', [ADDRESS]);
  await client.lookUp('new.test', [OTHER]);
  for (const [names, expected] of [
    [['x.wide.test'], [1, 0]],
    [['new.test'], [0, 1]],
    [['*.test'], [1, 1]],
  ]) {
    await allow(...names);
    t.same([await client.reaches(ADDRESS), await client.reaches(OTHER)], expected, names[0]);
  }
  await apply([]);
  t.equal(await client.reaches([ADDRESS, OTHER]), 0, 'no name rule');
  await allow('*.test');
  rig.restart();
  await allow('*.test');
  t.equal(await client.reaches([ADDRESS, OTHER]), 2);
  t.equal(await rig.maps.names.count(), 1, "the earlier agent's rows are gone");
});

t.test('an open connection outlives its grant, until its name is removed', async (t) => {
  const brief = (name) => client.lookUp(name, [record(ADDRESS, { ttl: 1 })]);
  await brief('earlier.test');
  await age(rig, 31);
  await brief('a.test');
  await brief('b.test');
  const isOpen = await connect(client, ADDRESS);
  await age(rig, 31);
  await allow('a.test', 'earlier.test');
  t.ok(await isOpen());
  t.equal(await client.reaches(ADDRESS), 0, 'a new connection is denied');
  await allow('earlier.test');
  t.notOk(await isOpen(), 'a grant that had expired before it opened does not serve it');

  await allow('b.test');
  await age(rig, GRANT_RETENTION);
  for (const names of [['b.test'], ['c.test', '*.test'], ['b.test', 'd.test']]) {
    await collect();
    rig.restart();
    await allow(...names);
    t.ok(await isOpen(), names.join());
  }
  await flood(client, 'wide.test', 100);
  await allow('d.test');
  t.notOk(await isOpen());
});

t.test('a lookup restores a flow that a new policy has revoked', async (t) => {
  await apply(
    [],
    accessPolicy('open', {
      priority: 1,
      subject: { workloads: {} },
      egress: { defaultAction: 'Allow' },
    }),
  );
  const isOpen = await connect(client, ADDRESS);
  await allow('a.test');
  t.notOk(await isOpen());
  await client.lookUp('a.test', [ADDRESS]);
  t.ok(await isOpen());
});

t.test('one address has several names, each with its own rules', async (t) => {
  const names = range(MAX_GRANT_WAYS, (n) => `n${n}.test`);
  await apply(names.map((name, n) => [[name], 1000 + n]));
  const open = async () =>
    (await Promise.all(names.map((_, n) => client.reaches(ADDRESS, 1000 + n)))).filter(Boolean)
      .length;
  await client.lookUpAll(names.slice(0, 40).map((name) => [name, [ADDRESS]]));
  await client.lookUpAll(range(200, (n) => [`other${n}.test`, [ADDRESS]]));
  t.equal(await open(), 40, 'names that no rule has displace none');
  await client.lookUpAll(names.map((name) => [name, [ADDRESS]]));
  await client.lookUp('last.test', [ADDRESS]);
  t.equal(await open(), MAX_GRANT_WAYS);
});

t.test("a wildcard's many names for one address displace no other name", async (t) => {
  await apply([
    [['a.test'], 22],
    [['*.wide.test'], 443],
  ]);
  await client.lookUp('a.test', [ADDRESS]);
  await client.lookUp('long.wide.test', [record(ADDRESS, { ttl: 1000 })]);
  const brief = range(500, (n) => [`n${n}.wide.test`, [record(ADDRESS, { ttl: 1 })]]);
  t.same(await counted(rig, () => client.lookUpAll(brief)), { granted: 500 });
  await age(rig, 31);
  t.same([await client.reaches(ADDRESS, 22), await client.reaches(ADDRESS)], [1, 1]);
});

t.test("one pod's lookups evict no other pod's grants, without the agent's help", async (t) => {
  const own = range(100, (n) => `2001:db8::${n + 1}`);
  await client.lookUp('a.test', own);
  await neighbour.lookUp('a.test', [ADDRESS]);
  const isOpen = await connect(neighbour, ADDRESS);
  const moved = await counted(rig, async () => {
    for (const greedy of pods.slice(1, -1)) await flood(greedy, 'wide.test', 8000);
  });
  t.ok(moved.evicted > 0 && moved.no_room === undefined, JSON.stringify(moved));
  t.equal(await client.reaches(own), 100);
  t.equal(await neighbour.reaches(range(100, (n) => addressAt(7900 + n))), 100, 'its latest stay');
  await pods.at(-1).lookUp('a.test', own);
  t.equal(await pods.at(-1).reaches(own), 100, 'a pod that comes last has room');
  await allow('a.test');
  t.ok(await isOpen(), "a greedy pod's open connection keeps its grant");
  t.ok(rig.maps.grantPool.get(0) >= (await rig.maps.grants.count()), 'each grant has a slot');
});

t.test('without the GC, a pod whose share is full still gets its new addresses', async (t) => {
  const used = range(4000, addressAt);
  await flood(client, 'wide.test', used.length);
  await client.reaches(used);
  let reached = 0;
  for (let round = 0; round < 100; round++) {
    const addresses = range(20, (n) => addressAt(used.length + 20 * round + n));
    await client.lookUp('a.test', addresses);
    reached += await client.reaches(addresses);
  }
  t.equal(reached, 2000);
});

t.test("names that no rule has evict none of the pod's grants", async (t) => {
  const own = range(100, (n) => `2001:db8::${n + 1}`);
  await client.lookUp('b.test', own.slice(0, 50));
  await client.lookUp('later.test', own.slice(50));
  await allow('b.test', 'later.test');
  await client.lookUp('later.test', own.slice(50));
  t.same(await counted(rig, () => flood(client, 'other.test', 10_000)), { unmatched: 100 });
  t.equal(await client.reaches(own), 100);
  t.ok((await rig.maps.grants.count()) <= 100 + ROWS / 512);
});

t.test('dead grants are collected, and a new pod on the same veth inherits nothing', async (t) => {
  await client.lookUp('a.test', [record(ADDRESS, { ttl: 1 }), record(OTHER, { ttl: 9999 })]);
  await age(rig, 31);
  await collect();
  t.equal(await rig.maps.grants.count(), 2, 'an expired grant still names its address');
  await age(rig, GRANT_RETENTION);
  await collect();
  t.equal(await rig.maps.grants.count(), 1);

  generation++;
  await allow('a.test');
  t.equal(await client.reaches(OTHER), 0);
  await collect();
  const { grants, grantSlots, grantOwners, dnsWaits, grantPool } = rig.maps;
  for (const map of [grants, grantSlots, grantOwners, dnsWaits])
    t.equal(await map.count(), 0, map.layout.name);
  t.equal(grantPool.get(0), 0);
});

t.test('a granted address gains nothing else', async (t) => {
  const denial = accessPolicy('first', {
    priority: 1,
    subject: { workloads: {} },
    egress: {
      defaultAction: 'Next',
      rules: [{ action: 'Deny', peers: [{ cidrs: [`${OTHER}/32`] }] }],
    },
  });
  await apply([[['a.test'], 443]], denial, ...geoBlocking({ block: ['203.0.113.0/24'] }));
  await client.lookUp('a.test', [ADDRESS, OTHER]);
  t.same([await client.reaches(ADDRESS), await client.reaches(OTHER)], [1, 0]);
  const inbound = frame(ADDRESS, addressesOf(1)[0], tcp(40_000, 80));
  t.equal(await rig.verdict('uplink_in_tc', UPLINK, inbound), 'drop geo_blocked');
});
