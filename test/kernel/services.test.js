// A flow to any address but a pod's passes its veth as pending. These tests try to bypass the
// post-NAT check that follows.
import { execFileSync, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { addAddress, addNamespace, ip } from '../../dist/demo/network.js';
import { Agent } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import {
  accessPolicy,
  addressesOf,
  app,
  block,
  isolating,
  pod,
  service,
  workload,
} from '../support/objects.js';
import { throughout } from '../support/streams.js';
import { SOCKETS } from '../support/traffic.js';

const PODS = { client: addressesOf(2), api: addressesOf(3), db: addressesOf(4) };
const BRIDGED = { left: addressesOf(2, 7), right: addressesOf(3, 7) };
const { client, api, db } = PODS;
const VIPS = ['10.96.0.10', 'fd00:96::10'];
const OUTSIDE = ['192.0.2.1', '2001:db8::1'];
const NODE = ['10.0.0.1', 'fd00::1'];
/** A host on the bridge that is no pod. */
const NEIGHBOUR = '10.244.7.9';
const FAMILIES = [0, 1];

const lab = new Lab(t, OUTSIDE);
Object.entries(PODS).forEach((entry) => lab.addPod(...entry));
ip(
  undefined,
  'link add name cni0 up type bridge',
  'address add 10.244.7.1/24 dev cni0',
  'address add fd00:244:7::1/64 dev cni0 nodad',
);
for (const [name, addresses] of Object.entries({
  ...BRIDGED,
  neighbour: [NEIGHBOUR, 'fd00:244:7::9'],
})) {
  addNamespace(name);
  ip(undefined, `link add name ${name} up master cni0 type veth peer name eth0 netns ${name}`);
  ip(
    name,
    'link set eth0 up',
    addAddress(`${addresses[0]}/24`, 'eth0'),
    addAddress(`${addresses[1]}/64`, 'eth0'),
  );
  lab.addHost(name, addresses);
}

/**
 * Makes this the backend of every port of the Service. With no backend, netfilter tracks no
 * connections.
 */
function translate(backend, more = '') {
  nft('flush ruleset');
  if (!backend) return;
  nft(`table inet proxy { ${more}
    chain services { type nat hook prerouting priority dstnat;
      ip daddr ${VIPS[0]} dnat ip to ${backend[0]}; ip6 daddr ${VIPS[1]} dnat ip6 to ${backend[1]}; }; }`);
  // As kube-proxy does when a backend is removed. Otherwise a client that reused a source port
  // would reach the old backend.
  for (const family of ['ipv4', 'ipv6'])
    execFileSync('conntrack', ['-F', '-f', family], { stdio: 'ignore' });
}

const PORTS = [80, 81, 82, 83, 20001, 20002, 20003, 20004, 20005].map((port) => [port, port]);
const objects = (...to) => [
  ...Object.entries({ ...PODS, ...BRIDGED }).map((entry) => pod(...entry)),
  service('front', VIPS, [...PORTS, [90, 90, 30090]]),
  isolating('client', { ingress: [], egress: [{ to }] }),
  isolating('left', { egress: [] }),
];
const agent = await Agent.start(objects(app('api')));
t.teardown(() => agent.remove());

const rows = (expected, from, to, port, { via, ...options } = {}) =>
  FAMILIES.flatMap((family) =>
    ['tcp', 'udp'].map((protocol) => [
      expected,
      from[family],
      to[family],
      `${protocol}/${port}`,
      { via: via?.[family], ...options },
    ]),
  );

/** No datagram may arrive, whether it opens a flow or follows one that was dropped. */
const staysClosed = (t, from, to, port, via = to) =>
  throughout(
    t,
    lab,
    FAMILIES.map((family) => ({
      name: `to ${via[family]}`,
      expected: 'drop',
      source: from[family],
      address: via[family],
      port,
      receiver: to[family],
    })),
    () => {},
  );

for (const [name, backend] of [
  ['with no connection tracking', undefined],
  ['beside one that is translated', api],
]) {
  await t.test(
    `an address that nothing translates is evaluated with its own address, ${name}`,
    async (t) => {
      translate(backend);
      const before = agent.count('no_rule', 'pod_egress');
      await lab.check(t, [
        ...rows('drop', client, OUTSIDE, 80),
        ...rows('drop', client, db, 80),
        ...rows('drop', client, db, 80, { size: 4000 }),
        ...rows('drop', client, NODE, 30090),
      ]);
      await staysClosed(t, client, db, 81);
      t.ok(agent.count('no_rule', 'pod_egress') > before, "as the pod's own egress");
    },
  );
}

await t.test(
  'an untranslated address passes, whole or in fragments, if a rule allows its address',
  async (t) => {
    await agent.apply(objects(app('api'), block('192.0.2.0/24'), block('2001:db8::/32')));
    for (const backend of [undefined, api]) {
      translate(backend);
      await lab.check(t, [
        ...rows('pass', client, OUTSIDE, 80),
        ...rows('pass', client, OUTSIDE, 80, { size: 4000 }),
      ]);
    }
    await agent.apply(objects(app('api')));
  },
);

await t.test('a packet that is exempt from tracking is still evaluated', async (t) => {
  translate(
    api,
    'chain raw { type filter hook prerouting priority raw; meta l4proto { tcp, udp } notrack; };',
  );
  await lab.check(t, rows('drop', client, db, 80));
  await staysClosed(t, client, db, 81);
});

await t.test("a rule for the Service's address opens none of its backends", async (t) => {
  translate(db);
  await agent.apply(objects(block('10.96.0.0/12'), block('fd00:96::/64')));
  await lab.check(t, rows('drop', client, db, 80, { via: VIPS }));
  await agent.apply(objects(app('api')));
});

await t.test('a redirect that belongs to no Service is evaluated by where it leads', async (t) => {
  const METADATA = ['192.0.2.80', '2001:db8::80'];
  nft(`flush ruleset; table inet helper { chain pre { type nat hook prerouting priority dstnat;
    ip daddr ${METADATA[0]} dnat ip to ${NODE[0]}; ip6 daddr ${METADATA[1]} dnat ip6 to ${NODE[1]}; }; }`);
  const pings = () =>
    METADATA.map((address) => {
      const command = ['netns', 'exec', 'client', 'busybox', 'ping', '-c1', '-W1', address];
      return spawnSync('ip', command).status === 0;
    });
  const allowing = async (addresses) => {
    const peers = addresses.map((address, family) => block(`${address}/${family ? 128 : 32}`));
    await agent.apply([
      ...objects(...peers),
      accessPolicy('closed', {
        subject: workload('client'),
        egress: {
          rules: [
            { action: 'Allow', peers: [{ cidrs: peers.map(({ ipBlock }) => ipBlock.cidr) }] },
          ],
        },
      }),
    ]);
  };
  await allowing(NODE);
  await lab.check(t, rows('pass', client, NODE, 80, { via: METADATA }));
  t.same(pings(), [true, true]);
  await allowing(METADATA);
  await lab.check(t, rows('drop', client, NODE, 80, { via: METADATA }));
  t.same(pings(), [false, false]);
  await agent.apply(objects(app('api')));
});

await t.test('a pod can answer a datagram that its ingress rules dropped', async (t) => {
  translate(api);
  await agent.apply(objects(block('192.0.2.0/24')));
  const first = {
    protocol: 'udp',
    source: OUTSIDE[0],
    sourcePort: 4011,
    address: client[0],
    port: 4010,
  };
  await lab.call(OUTSIDE[0], SOCKETS, 'attempt', { ...first, payload: 'word', timeoutMs: 200 });
  await lab.check(t, [['pass', client[0], OUTSIDE[0], 'udp/4011', { sourcePort: 4010 }]]);
  await agent.apply(objects(app('api')));
});

await t.test('a bridge does not carry a pending frame past the check', async (t) => {
  for (const name of ['iptables', 'ip6tables']) {
    try {
      writeFileSync(`/proc/sys/net/bridge/bridge-nf-call-${name}`, '0');
    } catch (error) {
      // Without br_netfilter, the setting is off anyway.
      if (error.code !== 'ENOENT') throw error;
    }
  }
  await lab.check(t, [
    ...rows('drop', BRIDGED.left, BRIDGED.right, 80),
    ...rows('pass', BRIDGED.right, BRIDGED.left, 80),
    ['drop', BRIDGED.left[0], NEIGHBOUR, 'udp/80'],
  ]);
  await staysClosed(t, BRIDGED.left, BRIDGED.right, 81);
});

await t.test(
  'a bridge does not carry a frame that repeats a translated flow past the check',
  async (t) => {
    const [[from], to] = [BRIDGED.left, NEIGHBOUR];
    const options = { via: to, sourcePort: 4002 };
    await agent.apply([...objects(), isolating('left', { egress: [{ to: [app('api')] }] }, 'api')]);
    nft(`flush ruleset; table ip proxy { chain services { type nat hook prerouting priority dstnat;
    ip daddr ${to} dnat to ${api[0]}; }; }`);
    ip('left', 'route add default via 10.244.7.1', `route add ${to} via 10.244.7.1`);
    for (const turn of ['opens', 'repeats'])
      t.equal(await lab.outcome('pass', from, api[0], 'udp/83', options), 'pass', turn);
    ip('left', `route del ${to}`);
    await lab.check(t, [['drop', from, to, 'udp/83', options]]);
    await agent.apply(objects(app('api')));
  },
);

await t.test("a pod that is found late still gets its Service's replies", async (t) => {
  const late = addressesOf(5);
  lab.addPod('late', late);
  translate(api);
  const talk = await lab.converse('tcp', late[0], api[0], { via: VIPS[0] });
  const all = [
    ...objects(app('api')),
    pod('late', late),
    isolating('late', { ingress: [], egress: [{ to: [app('api')] }] }),
  ];
  await agent.apply(all);
  t.equal(await talk.answers(), 'pass');

  await agent.expecting(/default\/late has a second veth, side, on which policy is not/, () =>
    ip(undefined, 'link add name side up type veth peer name net1 netns late'),
  );
  ip(undefined, 'link del side');
  await agent.apply(objects(app('api')));
});

await t.test('fragments follow the verdict on the backend', async (t) => {
  translate(api);
  await lab.check(t, rows('pass', client, api, 82, { via: VIPS, size: 4000 }));
  translate(db);
  await lab.check(t, rows('drop', client, db, 82, { via: VIPS, size: 4000 }));
});

await t.test('a pending flow that was denied opens no return path', async (t) => {
  translate(undefined);
  for (const family of FAMILIES) {
    await lab.call(client[family], SOCKETS, 'attempt', {
      protocol: 'udp',
      source: client[family],
      sourcePort: 4000,
      address: OUTSIDE[family],
      port: 83,
      payload: 'word',
      timeoutMs: 200,
    });
    await lab.check(t, [['drop', OUTSIDE[family], client[family], 'udp/4000', { sourcePort: 83 }]]);
  }
});

await t.test('a datagram flow is evaluated again when it is given another backend', async (t) => {
  const send = (expected, backend) => {
    translate(backend);
    return lab.check(
      t,
      FAMILIES.map((family) => [
        expected,
        client[family],
        backend[family],
        'udp/83',
        { via: VIPS[family], sourcePort: 4002 },
      ]),
    );
  };
  await send('pass', api);
  await send('drop', db);
  await send('pass', api);
  await agent.apply(objects(app('db')));
  await send('drop', api);
  await send('pass', db);
  await agent.apply(objects(app('api')));
});

await t.test('an open flow lasts as long as its backend is allowed', async (t) => {
  translate(api);
  // Under emulation, a command can take longer than netfilter remembers a datagram's translation.
  for (const name of ['udp_timeout', 'udp_timeout_stream'])
    writeFileSync(`/proc/sys/net/netfilter/nf_conntrack_${name}`, '600');
  const talks = [];
  for (const family of FAMILIES) {
    for (const protocol of ['tcp', 'udp'])
      talks.push(await lab.converse(protocol, client[family], api[family], { via: VIPS[family] }));
  }
  t.match(
    agent
      .json('flows', '--pod', 'default/client')
      .flows.find(({ to }) => to.port === talks[0].port),
    { to: { address: VIPS[0] }, backend: { pod: 'default/api', address: api[0] } },
  );

  await agent.apply(objects(app('db'), app('api')).filter(({ kind }) => kind !== 'Service'));
  for (const talk of talks)
    t.same(
      [await talk.answers(), await talk.asks()],
      ['pass', 'pass'],
      `${talk.name}, with its Service gone`,
    );
  await agent.apply(objects(app('db')));
  t.same(
    await Promise.all(talks.flatMap((talk) => [talk.answers('drop'), talk.asks('drop')])),
    Array(8).fill('drop'),
  );
  await agent.apply(objects(app('api')));
});

await t.test('the check outlives the agent', async (t) => {
  await agent.process.stop();
  translate(api);
  await lab.check(t, rows('pass', client, api, 80, { via: VIPS }));
  translate(db);
  await lab.check(t, rows('drop', client, db, 80, { via: VIPS }));
});
