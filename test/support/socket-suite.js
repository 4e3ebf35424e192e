// The tests that every pod hook must pass, with real sockets in both families.
import { addAddress, ip } from '../../dist/demo/network.js';
import { Agent } from './agent.js';
import { Lab } from './lab.js';
import { addressesOf, app, block, isolating, node, pod, tcp, udp } from './objects.js';

const [CLIENT, SERVER, LOCKED] = [2, 3, 4].map((n) => addressesOf(n));
const FAR = addressesOf(5, 2);
const OUTSIDE = ['192.0.2.1', '2001:db8::1'];
const EXCEPTED = ['192.0.2.129', '2001:db8:bad::1'];
const [OWN_NODE, OTHER_NODE] = [1, 2].map((n) => [`10.0.0.${n}`, `fd00::${n}`]);
const BIG = { size: 4000 };

const blocks = [
  block('192.0.2.0/24', '192.0.2.128/25'),
  block('2001:db8::/32', '2001:db8:bad::/48'),
];
const PODS = [
  node(1),
  node(2),
  pod('client', CLIENT, { ports: [{ name: 'web', containerPort: 666 }] }),
  pod('server', SERVER, { ports: [{ name: 'web', containerPort: 80 }] }),
  pod('locked', LOCKED),
  pod('far', FAR, { node: 'node-2', ports: [{ name: 'web', containerPort: 8080 }] }),
];
const POLICIES = [
  isolating('client', {
    ingress: [],
    egress: [
      { to: [app('server'), app('locked')] },
      { to: [app('far')], ports: [tcp('web')] },
      { to: blocks, ports: [udp(53)] },
    ],
  }),
  isolating('server', {
    egress: [],
    ingress: [
      { from: [app('client')], ports: [tcp('web'), udp(5000)] },
      { from: [app('far'), ...blocks], ports: [tcp(443)] },
      { from: [app('nobody')], ports: [tcp(22)] },
    ],
  }),
  isolating('locked', { ingress: [], egress: [] }),
];

/** Rows as Lab.check takes them, but with a pair of addresses at each end. */
const inBothFamilies = (rows) =>
  [0, 1].flatMap((family) =>
    rows.map(([expected, from, to, ...rest]) => [expected, from[family], to[family], ...rest]),
  );

export async function socketSuite(t, hook) {
  const lab = new Lab(t, [...FAR, ...OUTSIDE, ...EXCEPTED, ...OTHER_NODE]);
  Object.entries({ client: CLIENT, server: SERVER, locked: LOCKED }).forEach((entry) =>
    lab.addPod(...entry),
  );
  const agent = await Agent.start([...PODS, ...POLICIES], ['--pod-hook', hook]);
  t.teardown(() => agent.remove());
  t.beforeEach(() => ip(undefined, 'neighbour flush all'));
  const check = (t, ...rows) => lab.check(t, inBothFamilies(rows));

  t.same(agent.json('status').podHooks, [hook], `the pods' egress is on ${hook}`);

  t.test('both ends must allow a flow, and replies need no rule', (t) =>
    check(
      t,
      ['pass', CLIENT, SERVER, 'tcp/80'],
      ['pass', CLIENT, SERVER, 'udp/5000'],
      ['drop', CLIENT, LOCKED, 'tcp/80'],
      ['drop', CLIENT, LOCKED, 'udp/5000'],
      ['drop', SERVER, CLIENT, 'tcp/80'],
      ['drop', LOCKED, OUTSIDE, 'udp/53'],
    ),
  );

  t.test('rules do not mix, and a selector that matches nothing admits nobody', (t) =>
    check(
      t,
      ['pass', FAR, SERVER, 'tcp/443'],
      ['drop', FAR, SERVER, 'tcp/80'],
      ['drop', CLIENT, SERVER, 'tcp/443'],
      ['drop', CLIENT, SERVER, 'tcp/22'],
      ['drop', OUTSIDE, SERVER, 'tcp/22'],
    ),
  );

  t.test('a named port is resolved on the destination pod', (t) =>
    check(
      t,
      ['drop', CLIENT, SERVER, 'tcp/666'],
      ['pass', CLIENT, FAR, 'tcp/8080'],
      ['drop', CLIENT, FAR, 'tcp/80'],
      ['drop', CLIENT, FAR, 'tcp/666'],
    ),
  );

  t.test('an ipBlock matches its addresses, apart from its excepts', (t) =>
    check(
      t,
      ['pass', OUTSIDE, SERVER, 'tcp/443'],
      ['drop', EXCEPTED, SERVER, 'tcp/443'],
      ['pass', CLIENT, OUTSIDE, 'udp/53'],
      ['drop', CLIENT, EXCEPTED, 'udp/53'],
    ),
  );

  t.test('a node reaches its own pods from any of its addresses, and not the other way', (t) =>
    check(
      t,
      ['pass', OWN_NODE, LOCKED, 'tcp/8081'],
      ['pass', OWN_NODE, LOCKED, 'udp/8081', BIG],
      ['pass', ['10.244.1.1', OWN_NODE[1]], LOCKED, 'tcp/8082'],
      ['drop', OTHER_NODE, LOCKED, 'tcp/8081'],
      ['drop', LOCKED, OWN_NODE, 'tcp/10250'],
    ),
  );

  t.test('fragments arrive whole or not at all, as requests and as replies', (t) =>
    check(
      t,
      ['pass', CLIENT, SERVER, 'udp/5000', BIG],
      ['drop', CLIENT, SERVER, 'udp/5001', BIG],
      ['pass', CLIENT, OUTSIDE, 'udp/53', BIG],
      ['drop', OUTSIDE, CLIENT, 'udp/53', BIG],
    ),
  );

  t.test('a client that reuses one port loses no reply', async (t) => {
    for (let round = 0; round < 20; round++) {
      await check(t, ['pass', CLIENT, SERVER, 'udp/5000', { sourcePort: 4000 }]);
    }
  });

  t.test("a packet with another pod's source address is dropped", async (t) => {
    ip('locked', ...CLIENT.map((address) => addAddress(address, 'lo')));
    lab.addHost('locked', CLIENT);
    await check(t, ['drop', CLIENT, SERVER, 'udp/5000']);
    t.ok(agent.count('spoofed_source') >= 2);
    ip('locked', `address delete ${CLIENT[0]}/32 dev lo`, `address delete ${CLIENT[1]}/128 dev lo`);
    lab.addHost('client', CLIENT);
  });

  t.test('an unrelated edit keeps open flows, and removing their rule cuts them', async (t) => {
    const open = [
      ...PODS,
      isolating('server', { egress: [], ingress: [{ from: [app('client')] }] }),
    ];
    await agent.apply(open);
    const talks = [];
    for (const family of [0, 1]) {
      for (const protocol of ['tcp', 'udp'])
        talks.push(await lab.converse(protocol, CLIENT[family], SERVER[family]));
    }
    await agent.apply([
      ...open,
      isolating('server', { ingress: [{ from: [app('far')] }] }, 'another'),
    ]);
    for (const talk of talks)
      t.same([await talk.answers(), await talk.asks()], ['pass', 'pass'], talk.name);
    await agent.apply([...PODS, isolating('server', { ingress: [] })]);
    const outcomes = await Promise.all(
      talks.flatMap((talk) => [talk.answers('drop'), talk.asks('drop')]),
    );
    t.same(outcomes, Array(8).fill('drop'));
  });

  t.test('a reply arrives though the pod was isolated after the request', async (t) => {
    await agent.apply(PODS);
    const talks = await Promise.all(
      [0, 1].flatMap((family) =>
        ['tcp', 'udp'].map((protocol) => lab.converse(protocol, CLIENT[family], FAR[family])),
      ),
    );
    await agent.apply([...PODS, isolating('client', { ingress: [] })]);
    for (const talk of talks) t.equal(await talk.answers(), 'pass', talk.name);
  });

  t.test('path MTU discovery works under deny-all, with other protocols denied too', async (t) => {
    await agent.process.stop();
    await agent.launch(['--pod-hook', hook, '--other-protocols', 'deny']);
    // Both ends have an MTU of 1,500 bytes. Only the node between them has a smaller one.
    for (const address of FAR) {
      ip(
        undefined,
        `route add ${address} via ${address.includes(':') ? 'fd00::254' : '10.0.0.254'} mtu lock 1300`,
      );
    }
    await check(t, ['pass', CLIENT, FAR, 'tcp/9000', { size: 1400 }]);
    t.ok(agent.count('related_icmp', 'pod_ingress') >= 2);
  });
}
