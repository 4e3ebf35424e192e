// Pods that an AccessPolicy lets send from further ranges, with real sockets.
import { writeFileSync } from 'node:fs';

import { addAddress, addNamespace, ip } from '../../dist/demo/network.js';
import { Agent } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { accessPolicy, addressesOf, app, block, isolating, pod } from '../support/objects.js';

const [GATEWAY, API, DB, TENANT] = [2, 3, 4, 5].map((n) => addressesOf(n));
const BRIDGED = addressesOf(2, 7);
/** Addresses of VPN clients, behind the routed gateway and behind the bridged one. */
const CLIENT = ['10.8.0.2', 'fd00:8::2'];
const BRIDGED_CLIENT = '10.8.1.2';
const VIP = '10.96.0.10';
const OUTSIDE = '192.0.2.1';

const lab = new Lab(t, [OUTSIDE]);
const PODS = { gateway: GATEWAY, api: API, db: DB, tenant: TENANT };
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
ip('gateway', ...CLIENT.map((address) => addAddress(address, 'lo')));
lab.addHost('gateway', CLIENT);
ip(undefined, ...CLIENT.map((address, family) => `route add ${address} via ${GATEWAY[family]}`));
ip('world', 'route add 10.8.0.0/16 via 10.0.0.1');

// With a MAC address of its own, the bridge keeps it when a port comes or goes.
ip(
  undefined,
  'link add name cni0 address 02:00:00:00:07:01 up type bridge',
  'address add 10.244.7.1/24 dev cni0',
);

function addBridged(name, own, further) {
  addNamespace(name);
  ip(
    undefined,
    `link add name ${name} up master cni0 type veth peer name eth0 netns ${name}`,
    `route add ${further} via ${own}`,
  );
  ip(
    name,
    'link set eth0 up',
    addAddress(`${own}/24`, 'eth0'),
    addAddress(further, 'lo'),
    'route add default via 10.244.7.1',
  );
  lab.addHost(name, [further]);
}

addBridged('bridged', BRIDGED[0], BRIDGED_CLIENT);
nft(`table ip proxy { chain services { type nat hook prerouting priority dstnat;
  ip daddr ${VIP} dnat to tcp dport map { 80 : ${API[0]}, 81 : ${DB[0]} }; }; }`);

const egress = [{ to: [app('api'), block('192.0.2.0/24'), block('10.96.0.0/12')] }];
const GATEWAYS = ['gateway', 'bridged'];
const objects = (...sourceRanges) => [
  ...Object.entries({ ...PODS, bridged: [BRIDGED[0]] }).map((entry) => pod(...entry)),
  ...GATEWAYS.map((name) => isolating(name, { ingress: [], egress })),
  ...(sourceRanges.length > 0 ? [sourceRanges] : []).map((ranges) =>
    accessPolicy('vpn', {
      subject: {
        workloads: {
          matchLabels: { 'k8s:ns': 'default' },
          matchExpressions: [{ key: 'k8s:label:app', operator: 'In', values: GATEWAYS }],
        },
      },
      sourceRanges: ranges,
    }),
  ),
];
const agent = await Agent.start(objects());
t.teardown(() => agent.remove());

await t.test('without a grant, a further address is a spoofed source', async (t) => {
  await lab.check(t, [['drop', CLIENT[0], API[0], 'udp/80']]);
  t.ok(agent.count('spoofed_source') > 0);
});

await t.test("a granted address is under the pod's rules, and gets its replies", async (t) => {
  await agent.apply(objects('10.8.0.0/16', 'fd00:8::/64'));
  await lab.check(t, [
    ...[CLIENT[0], BRIDGED_CLIENT].flatMap((from) => [
      ['pass', from, API[0], 'tcp/80'],
      ['pass', from, OUTSIDE, 'udp/80'],
      ['pass', from, API[0], 'tcp/80', { via: VIP }],
      ['drop', from, DB[0], 'tcp/80'],
      ['drop', from, DB[0], 'tcp/81', { via: VIP }],
      ['drop', API[0], from, 'udp/80'],
    ]),
    ['pass', CLIENT[1], API[1], 'tcp/80'],
    ['drop', CLIENT[1], DB[1], 'tcp/80'],
  ]);
});

await t.test('the commands show who may send from an address', async (t) => {
  t.same(
    agent
      .json('maps', 'source_ranges')
      .rows.filter(({ pod }) => pod === 'default/gateway')
      .map(({ range }) => range)
      .sort(),
    ['10.8.0.0/16', 'fd00:8::/64'],
  );
  const relays = (from) =>
    agent.json('explain', '-f', agent.folder, '--from', from, '--to', 'default/db', '--port', '80')
      .relays;
  t.same(
    relays(CLIENT[0])
      .map(({ pod, direction }) => `${direction} of ${pod}`)
      .sort(),
    ['egress of default/bridged', 'egress of default/gateway'],
  );
  t.equal(relays(OUTSIDE), undefined);
});

await t.test('pods that share a range on a bridge both serve from it, and are named', async (t) => {
  const [own, served] = ['10.244.7.3', '10.8.1.3'];
  addBridged('replica', own, served);
  const ingress = [{ ports: [{ port: 80 }] }];
  await agent.apply([
    ...objects('10.8.0.0/16'),
    pod('replica', [own], { labels: { app: 'bridged' } }),
    isolating('bridged', { ingress }, 'serving'),
  ]);
  await lab.check(t, [
    ...[BRIDGED_CLIENT, served].map((to) => ['pass', DB[0], to, 'tcp/80']),
    ...[BRIDGED_CLIENT, served].map((from) => ['drop', from, DB[0], 'tcp/80']),
  ]);
  const message = /is evaluated before DNAT: another pod on its bridge has them too/;
  t.match(agent.json('status').problems, [{ message }, { message }]);
  ip(undefined, 'link del replica');
});

await t.test('a pod whose gateway is a device above its bridge gets its replies', async (t) => {
  await agent.apply(objects());
  const before = agent.count('pending_service');
  // In passthru mode, a macvlan has its parent's MAC address, as a VLAN does.
  ip(
    undefined,
    'link add link cni0 name above up type macvlan mode passthru',
    'address del 10.244.7.1/24 dev cni0',
    'address add 10.244.7.1/24 dev above',
  );
  t.teardown(() => ip(undefined, 'link del above', 'address add 10.244.7.1/24 dev cni0'));
  lab.addHost('bridged', [BRIDGED[0]]);
  await lab.check(t, [['pass', BRIDGED[0], OUTSIDE, 'tcp/80']]);
  t.ok(agent.count('pending_service') > before);
});

await t.test('a range of one family grants nothing in the other', async (t) => {
  await agent.apply(objects('::/0'));
  await lab.check(t, [
    ['drop', CLIENT[0], API[0], 'udp/80'],
    ['pass', CLIENT[1], API[1], 'udp/80'],
  ]);
});

await t.test('an open flow ends with its grant', async (t) => {
  await agent.apply(objects('10.8.0.0/16'));
  const talk = await lab.converse('udp', CLIENT[0], API[0]);
  t.equal(await talk.answers(), 'pass');
  await agent.apply(objects());
  t.equal(await talk.asks('drop'), 'drop');
});

await t.test('no range lets a pod send as another pod, or lets another pod use it', async (t) => {
  await agent.apply(objects('0.0.0.0/0'));
  // The node must not be the one that drops these packets.
  for (const name of ['all', 'gateway', 'tenant'])
    writeFileSync(`/proc/sys/net/ipv4/conf/${name}/rp_filter`, '0');
  for (const [namespace, source] of [
    ['gateway', DB[0]],
    ['tenant', '10.8.0.3'],
  ]) {
    ip(namespace, addAddress(source, 'lo'));
    lab.addHost(namespace, [source]);
    const before = agent.count('spoofed_source');
    await lab.check(t, [['drop', source, API[0], 'udp/80']]);
    t.ok(agent.count('spoofed_source') > before, `from ${namespace}`);
  }
});
