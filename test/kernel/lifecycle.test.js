// First install, restarts and removal, under real traffic.
import { execFileSync } from 'node:child_process';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { Pins } from '../../dist/dataplane/pins/pins.js';
import * as network from '../../dist/demo/network.js';
import { Agent, bitfence, PIN_DIR, until } from '../support/agent.js';
import { ip, PROTOCOL, segment } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import {
  addressesOf,
  app,
  block,
  geoBlocking,
  isolating,
  node,
  pod,
  tcp,
  udp,
} from '../support/objects.js';

const [CLIENT, SERVER] = [addressesOf(2), addressesOf(3)];
const OUTSIDE = ['198.51.100.1', '3fff::1'];
const BLOCKED = ['192.0.2.1', '2001:db8::1'];
const OWN_NODE = ['10.0.0.1', 'fd00::1'];
const BASE = [
  node(1),
  pod('client', CLIENT),
  pod('server', SERVER),
  ...geoBlocking({ block: ['192.0.2.0/24', '2001:db8::/32'] }),
];
const STRICT = [
  ...BASE,
  isolating('client', { ingress: [] }),
  isolating('server', { egress: [], ingress: [{ from: [app('client')] }] }),
];

const lab = new Lab(t, [...OUTSIDE, ...BLOCKED]);
lab.addPod('client', CLIENT);
lab.addPod('server', SERVER);

const converse = (rows) =>
  Promise.all(
    rows.flatMap(([protocol, from, to, options]) =>
      [0, 1].map((family) => lab.converse(protocol, from[family], to[family], options)),
    ),
  );

/**
 * The server sends first, since its packet is the one that looks like a new flow in the wrong
 * direction.
 */
async function expectAll(t, talks, expected) {
  const outcomes = await Promise.all(
    talks.map(async (talk) => [await talk.answers(expected), await talk.asks(expected)]),
  );
  talks.forEach(({ name }, index) =>
    t.same(outcomes[index], [expected, expected], `${name}: ${expected}`),
  );
}

async function outboundRowsOf(talks) {
  const rows = await new Pins(PIN_DIR).open().outbound.entries();
  return talks.map(({ port }) => rows.find(([{ remotePort }]) => remotePort === port)[1]);
}

t.test(
  'at first install, open connections are evaluated in the direction that they were opened',
  async (t) => {
    const allowed = await converse([
      ['tcp', CLIENT, SERVER],
      ['tcp', CLIENT, OUTSIDE],
      ['udp', CLIENT, OUTSIDE],
      ['tcp', CLIENT, BLOCKED],
      ['udp', CLIENT, BLOCKED],
      ['tcp', OWN_NODE, BLOCKED],
      ['tcp', OWN_NODE, SERVER],
    ]);
    const denied = await converse([
      ['tcp', OUTSIDE, CLIENT],
      ['tcp', SERVER, OUTSIDE],
    ]);
    const inbound = await converse([['tcp', BLOCKED, OWN_NODE]]);
    const agent = await Agent.start(STRICT);
    t.teardown(() => agent.remove());
    await expectAll(t, allowed, 'pass');
    await expectAll(t, denied, 'drop');
    for (const talk of inbound) t.equal(await talk.asks('drop'), 'drop', talk.name);
    for (const talk of [...denied, ...inbound]) await talk.reset();
  },
);

t.test("flows that no socket shows are taken from netfilter's conntrack", async (t) => {
  nft(
    'table inet nat { chain out { type nat hook postrouting priority 100; iifname "client" oifname "uplink" masquerade; }; }',
  );
  // Under emulation, an agent can take longer to start than netfilter remembers a datagram.
  writeFileSync('/proc/sys/net/netfilter/nf_conntrack_udp_timeout', '600');
  const talks = await converse([
    ['tcp', CLIENT, BLOCKED],
    ['udp', CLIENT, BLOCKED, { unconnected: true }],
    ['udp', CLIENT, SERVER, { unconnected: true }],
  ]);
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove().then(() => nft('flush ruleset')));
  await expectAll(t, talks, 'pass');

  const later = await converse([['tcp', CLIENT, BLOCKED]]);
  const { endpoints } = new Pins(PIN_DIR).open();
  const rows = await outboundRowsOf([...talks.slice(0, 2), ...later]);
  t.same(
    rows.map(({ endpoint }) => endpoints.get(endpoint)?.pod),
    Array(4).fill('default/client'),
    "these and later ones count towards their pod's share, though masqueraded",
  );
});

t.test('a pod that the CNI plugin held cannot send first on an unknown connection', async (t) => {
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove());
  const [talk] = await converse([['tcp', CLIENT, SERVER]]);
  const { endpoints, conntrack } = new Pins(PIN_DIR).open();
  const forget = async () => {
    await conntrack.delete(await conntrack.keys());
    // Waits until the last packet's entry in the flow cache has expired.
    await sleep(1100);
  };
  await forget();
  t.equal(await talk.answers(), 'pass', 'one that was found running can');
  const rows = await endpoints.entries();
  await endpoints.setInPlace(rows.map(([key, row]) => [key, { ...row, cniConfirmed: true }]));
  await sleep(500);
  await forget();
  t.equal(await talk.answers('drop'), 'drop');
  t.equal(await talk.asks(), 'pass', 'its peer restores it');
});

t.test(
  'an outbound connection is recorded as replied to, though no filter applies to it',
  async (t) => {
    const agent = await Agent.start(BASE);
    t.teardown(() => agent.remove());
    const rows = await outboundRowsOf(await converse([['tcp', CLIENT, OUTSIDE]]));
    t.same(
      rows.map(({ answered }) => answered),
      [true, true],
    );
  },
);

t.test('an agent frees expired flows, and their quota, as it starts', async (t) => {
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove());
  const [talk] = await converse([['udp', CLIENT, SERVER]]);
  await agent.process.stop();
  const { conntrack, quotaPools } = new Pins(PIN_DIR).open();
  const rows = await conntrack.entries();
  t.ok(rows.some(([{ remotePort }]) => remotePort === talk.port));
  const aged = (seenAt) => BigInt.asUintN(64, seenAt - 10n ** 15n);
  await conntrack.set(rows.map(([key, row]) => [key, { ...row, seenAt: aged(row.seenAt) }]));
  await agent.launch();
  const { charged, released } = quotaPools.get(0).total;
  t.same([await conntrack.count(), (charged - released) | 0], [0, 0]);
});

t.test('an agent starts over pins that lack some of its maps', async (t) => {
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove());
  const talks = await converse([['tcp', CLIENT, SERVER]]);
  await agent.process.stop();
  for (const name of ['overflow_slots', 'peer_regions'])
    rmSync(`${new Pins(PIN_DIR).maps}/${name}`);
  await agent.launch();
  await expectAll(t, talks, 'pass');
  t.same(agent.json('status').problems, []);
});

t.test(
  "traffic that is masqueraded to the node's address is evaluated with that address",
  async (t) => {
    nft(
      'table inet nat { chain out { type nat hook postrouting priority 100; iifname "uplink" oifname "server" masquerade; }; }',
    );
    const byNode = {
      from: [block('10.244.1.1/32'), block('fd00::1/128')],
      ports: [tcp(80), udp(80)],
    };
    const agent = await Agent.start([...BASE, isolating('server', { ingress: [byNode] })]);
    t.teardown(() => agent.remove().then(() => nft('flush ruleset')));
    await lab.check(
      t,
      [0, 1].flatMap((family) => [
        ['pass', OUTSIDE[family], SERVER[family], 'tcp/80'],
        ['drop', OUTSIDE[family], SERVER[family], 'tcp/81'],
        ['pass', OUTSIDE[family], SERVER[family], 'udp/80', { size: 4000 }],
        ['drop', OUTSIDE[family], SERVER[family], 'udp/81', { size: 4000 }],
      ]),
    );
  },
);

t.test(
  "a datagram that the node reassembles and forwards is not mistaken for the node's own",
  async (t) => {
    nft('table inet filter { chain pass { type filter hook forward priority 0; ct state new; }; }');
    const agent = await Agent.start(STRICT);
    t.teardown(() => agent.remove().then(() => nft('flush ruleset')));
    // With a long hop-by-hop header on its first fragment, the datagram leaves the node as one
    // atomic fragment.
    const piece = (offset, bytes) =>
      segment(PROTOCOL.fragment, [PROTOCOL.udp, 0, 0, offset, 0, 0, 0, 9, ...bytes]);
    const first = piece(1, [0, 9, 0, 53, 0, 208, 0, 1]);
    const skippable = (size) => [0x1e, size - 2, ...Array(size - 2).fill(0)];
    const options = [first.protocol, 512 / 8 - 1, ...skippable(256), ...skippable(254)];
    const pieces = [
      segment(PROTOCOL.hopByHop, [...options, ...first.bytes]),
      piece(8, Array(200).fill(0)),
    ];
    const send =
      'import socket, sys\nfor packet in sys.argv[2:]: socket.socket(10, 3, 255).sendto(bytes.fromhex(packet), (sys.argv[1], 0))';
    const packets = pieces.map((inner) =>
      Buffer.from(ip(OUTSIDE[1], CLIENT[1], inner)).toString('hex'),
    );
    execFileSync('nsenter', [
      '--net=/run/netns/world',
      'python3',
      '-c',
      send,
      CLIENT[1],
      ...packets,
    ]);
    await until(
      'the datagram is evaluated',
      () => agent.count('no_rule') + agent.count('from_node') > 0,
    );
    t.same([agent.count('no_rule'), agent.count('from_node')], [1, 0]);
  },
);

t.test(
  'a connection that a blocked address opened is cut, though its listener has closed',
  async (t) => {
    const agent = await Agent.start(BASE.slice(0, 3));
    t.teardown(() => agent.remove());
    const talk = await lab.converse('tcp', BLOCKED[0], OWN_NODE[0], { acceptsOne: true });
    await agent.applyGeo(BASE);
    t.equal(await talk.asks('drop'), 'drop');
  },
);

t.test('no mistake at a restart ends enforcement', async (t) => {
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove());
  await agent.process.stop();
  const restart = (node) =>
    bitfence(['agent', '-f', agent.folder, '--node', node, '--pin-dir', PIN_DIR]);
  t.match(restart('node1'), { status: 2, stderr: /those of "node-1"/ });
  agent.write('');
  t.match(restart('node-1'), { status: 2, stderr: /objects.json: has no objects left/ });
  rmSync(`${agent.folder}/objects.json`);
  t.match(restart('node-1'), { status: 2, stderr: /has no manifests left/ });

  // A pod whose object has gone keeps the rules that it had, in each direction.
  agent.write(STRICT.filter(({ metadata, kind }) => kind !== 'Pod' || metadata.name !== 'client'));
  await agent.launch();
  await lab.check(t, [
    ['drop', OUTSIDE[0], CLIENT[0], 'tcp/80'],
    ['pass', CLIENT[0], OUTSIDE[0], 'tcp/80'],
    ['drop', CLIENT[0], SERVER[0], 'tcp/80'],
  ]);
});

t.test('an uplink that has no default route at a restart keeps its programs', async (t) => {
  const agent = await Agent.start(BASE);
  t.teardown(() => agent.remove());
  const routes = (verb) =>
    network.ip(
      undefined,
      `route ${verb} 0.0.0.0/0 via 10.0.0.254`,
      `route ${verb} ::/0 via fd00::254`,
    );
  await agent.process.stop();
  routes('delete');
  await agent.launch();
  // No agent runs to see the routes come back, so a drop proves that the programs stayed attached.
  await agent.process.stop();
  routes('add');
  await lab.check(t, [
    ['drop', BLOCKED[0], OWN_NODE[0], 'tcp/80'],
    ['pass', OUTSIDE[0], OWN_NODE[0], 'tcp/80'],
  ]);
});

t.test('a resolver on the node is reached through an ipBlock, and by no selector', async (t) => {
  const dns = (to) => [
    ...BASE,
    isolating('client', { ingress: [], egress: [{ to, ports: [udp(53)] }] }),
  ];
  const agent = await Agent.start(dns([block('10.244.1.1/32')]));
  t.teardown(() => agent.remove());
  await lab.check(t, [['pass', CLIENT[0], '10.244.1.1', 'udp/53']]);
  await agent.apply(dns([{ namespaceSelector: {} }]));
  await lab.check(t, [['drop', CLIENT[0], '10.244.1.1', 'udp/53']]);
});

t.test('kills, restarts and changes of hook lose nothing and leak nothing', async (t) => {
  const allowed = await converse([['udp', CLIENT, SERVER]]);
  const denied = await converse([
    ['udp', OUTSIDE, CLIENT],
    ['udp', BLOCKED, OWN_NODE],
  ]);
  const agent = await Agent.start(STRICT);
  t.teardown(() => agent.remove());
  const ids = () => agent.json('endpoints').endpoints.map(({ id }) => id);
  const [idsBefore, fillBefore] = [ids(), agent.json('maps').maps.slice(0, 7)];
  for (const talk of [...allowed, ...denied]) await talk.chatter();

  for (const [signal, hook] of [
    ['SIGKILL', 'xdp-generic'],
    ['SIGTERM', 'xdp'],
    ['SIGKILL', 'xdp-generic'],
    ['SIGKILL', 'tc'],
  ]) {
    await agent.process.stop(signal);
    t.equal(agent.json('status').agent, 'stopped');
    await agent.launch(['--pod-hook', hook]);
    t.same(agent.json('status').podHooks, [hook]);
  }

  for (const talk of allowed) {
    const { said, heard } = await talk.hush();
    t.ok(said > 50 && heard === said, `${talk.name}: ${heard} of ${said} arrive`);
    t.equal(await talk.answers(), 'pass');
  }
  for (const talk of denied) t.equal((await talk.hush('drop')).heard, 0, talk.name);
  t.same(
    [ids(), agent.json('maps').maps.slice(0, 7)],
    [idsBefore, fillBefore],
    'endpoints and tables are as they were',
  );

  await agent.apply(BASE);
  await lab.check(t, [['pass', OUTSIDE[0], CLIENT[0], 'tcp/80']]);
});

t.test('only detach ends enforcement, and it leaves no pin', async (t) => {
  const agent = await Agent.start(STRICT);
  const second = ['agent', '-f', agent.folder, '--node', 'node-1', '--admin-listen', '127.0.0.1:0'];
  for (const command of [['detach'], second]) {
    t.match(
      bitfence([...command, '--pin-dir', PIN_DIR]),
      { status: 2, stderr: /an agent is running/ },
      command[0],
    );
  }
  await agent.process.stop();
  t.equal(agent.process.child.exitCode, 0);
  const rows = (expected) => [
    [expected, OUTSIDE[0], CLIENT[0], 'tcp/80'],
    [expected, BLOCKED[1], OWN_NODE[1], 'tcp/80'],
  ];
  await lab.check(t, rows('drop'));
  t.same(agent.json('detach'), { links: 10 });
  await lab.check(t, rows('pass'));
  t.notOk(existsSync(PIN_DIR));
  t.same(agent.json('detach'), { links: 0 });
});
