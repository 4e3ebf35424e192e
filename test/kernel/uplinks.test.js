// Which interfaces get the uplink programs: bridge ports, tunnels, and unusual default routes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';

import { Hooks } from '../../dist/dataplane/bpf/hooks.js';
import { load } from '../../dist/dataplane/bpf/load.js';
import { readTopology } from '../../dist/dataplane/host/topology.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { addAddress, addNamespace, ip, UPLINK, WORLD } from '../../dist/demo/network.js';
import { admin, Agent, PIN_DIR, until } from '../support/agent.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import { geoBlocking, isolating, node, pod, tcp } from '../support/objects.js';

const [BLOCKED, OUTSIDE] = [
  ['192.0.2.1', '2001:db8::1'],
  ['198.51.100.1', '3fff::1'],
];
const OWN_NODE = ['10.0.0.1', 'fd00::1'];
const NODES = [node(1), node(2)];
const GEO = [...NODES, ...geoBlocking({ block: ['192.0.2.0/24', '2001:db8::/32'] })];
const NODE_RULES = {
  apiVersion: 'bitfence.dev/v1alpha1',
  kind: 'AccessPolicy',
  metadata: { name: 'nodes' },
  spec: {
    subject: { nodes: {} },
    ingress: { rules: [{ action: 'Allow', ports: [{ port: 22 }] }] },
  },
};
const DEFAULTS = ['route add 0.0.0.0/0 via 10.0.0.254', 'route add ::/0 via fd00::254'];
const NO_DEFAULTS = ['route delete 0.0.0.0/0', 'route delete ::/0'];

const lab = new Lab(t, [...BLOCKED, ...OUTSIDE]);
const onNode = (...commands) => ip(undefined, ...commands);
const uplinksOf = (agent) =>
  agent
    .json('status')
    .uplinks.map(({ name }) => name)
    .sort();
const hasUplinks = (agent, ...names) =>
  until(`the uplinks are ${names}`, () => isDeepStrictEqual(uplinksOf(agent), names));
const geoblocks = (t, addresses = OWN_NODE) =>
  lab.check(
    t,
    addresses.flatMap((address, family) => [
      ['drop', BLOCKED[family], address, 'tcp/80'],
      ['pass', OUTSIDE[family], address, 'tcp/80'],
      ['pass', address, BLOCKED[family], 'tcp/80'],
      ['pass', address, BLOCKED[family], 'udp/80', { size: 3000 }],
    ]),
  );

async function start(t, objects, flags) {
  const agent = await Agent.start(objects, flags);
  t.teardown(() => agent.remove());
  return agent;
}

/** A further interface that leads off the node. */
function addCard(name, settings = '') {
  addNamespace(name);
  onNode(`link add name ${name} up ${settings} type veth peer name eth0 netns ${name}`);
  ip(name, 'link set eth0 up');
}

t.test('an uplink is found however its default route is written', async (t) => {
  addCard('spare');
  onNode(...NO_DEFAULTS, 'address add 10.0.1.1/24 dev spare');
  writeFileSync('/proc/sys/net/ipv4/nexthop_compat_mode', '0');
  onNode(
    `nexthop add id 1 via 10.0.0.254 dev ${UPLINK}`,
    'nexthop add id 2 via 10.0.1.254 dev spare',
    'nexthop add id 3 group 1/2',
    `nexthop add id 4 via fd00::254 dev ${UPLINK}`,
  );
  for (const [routes, expected] of [
    [
      ['0.0.0.0/1 via 10.0.0.254', '128.0.0.0/1 via 10.0.1.254'],
      ['spare', UPLINK],
    ],
    [['2000::/3 via fd00::254'], [UPLINK]],
    [['8000::/1 via fd00::254', '::/1 via fd00::254'], [UPLINK]],
    [['0.0.0.0/0 via 10.0.0.254 table 1000'], [UPLINK]],
    [['0.0.0.0/0 nexthop via 10.0.0.254 nexthop via 10.0.1.254'], ['spare', UPLINK]],
    [['0.0.0.0/0 nhid 3'], ['spare', UPLINK]],
    [['::/0 nhid 4'], [UPLINK]],
    [['10.0.0.0/8 dev spare', '224.0.0.0/4 dev spare', 'fc00::/7 dev spare', 'default dev lo'], []],
  ]) {
    onNode(...routes.map((route) => `route add ${route}`));
    const agent = await Agent.start(GEO);
    t.same(uplinksOf(agent), expected, routes.join(', '));
    await agent.remove();
    onNode(...routes.map((route) => `route delete ${route}`));
  }

  onNode('route add 0.0.0.0/0 nhid 1');
  const agent = await start(t, GEO);
  onNode('nexthop replace id 1 via 10.0.1.254 dev spare');
  await hasUplinks(agent, 'spare', UPLINK);
  onNode('route delete 0.0.0.0/0', 'link delete spare', ...DEFAULTS);
});

t.test("a pod that is another table's gateway is an endpoint, not an uplink", async (t) => {
  lab.addPod('vpn', ['10.244.1.9']);
  onNode('route add default dev vpn table 7');
  const agent = await start(t, [...GEO, pod('vpn', ['10.244.1.9'])]);
  t.same([uplinksOf(agent), agent.json('status').endpoints], [[UPLINK], 1]);
  onNode('link delete vpn');
});

// A tun device can pose as any link type that has no Ethernet header.
const RELAY = `
import fcntl, os, select, struct, sys
ends = [os.open("/dev/net/tun", os.O_RDWR) for _ in range(2)]
for end, name in zip(ends, (b"near", b"far")):
    fcntl.ioctl(end, 0x400454CA, struct.pack("16sH22x", name, 0x1001))
    fcntl.ioctl(end, 0x400454CD, int(sys.argv[1]))
print(flush=True)
while True:
    for end in select.select(ends, [], [])[0]:
        packet = os.read(end, 65536)
        try: os.write(ends[1 - ends.index(end)], packet)
        except OSError: pass
`;

for (const [name, type] of Object.entries({ tun: 0xfffe, ppp: 512, sit: 776, gre: 778 })) {
  t.test(`an uplink of type ${name} is guarded with tc, whatever the flag says`, async (t) => {
    const relay = spawn('python3', ['-c', RELAY, type], { stdio: ['ignore', 'pipe', 'inherit'] });
    await once(relay.stdout, 'data');
    onNode(`link set far netns ${WORLD}`, 'link set near up', ...NO_DEFAULTS);
    onNode('route add 0.0.0.0/0 dev near', 'route add ::/0 dev near');
    ip(WORLD, 'link set far up', ...OWN_NODE.map((address) => `route add ${address} dev far`));
    const agent = await start(t, GEO, ['--uplink-hook=xdp-generic']);
    t.match(agent.json('status'), { uplinks: [{ name: 'near', hook: 'tc' }], unguarded: [UPLINK] });
    await geoblocks(t);
    relay.kill();
    await once(relay, 'close');
    onNode(...DEFAULTS);
  });
}

t.test('status names the other ways in, while there is something to bypass', async (t) => {
  addCard('storage');
  lab.addPod('web', ['10.244.1.2']);
  onNode(
    'link add name overlay up type vxlan id 1 dstport 8472',
    'route add 10.244.2.0/24 dev overlay',
    'link add name flannel.1 up type vxlan id 2 dstport 8472',
    'link add name partner up type vxlan id 3 dstport 8472',
    'link add name cni0 up type bridge',
    'link add name off type vxlan id 4 dstport 8472',
  );
  const objects = [...NODES, pod('web', ['10.244.1.2'])];
  const agent = await start(t, objects);
  t.same(agent.json('status').unguarded, []);
  for (const filters of [[NODE_RULES], GEO.slice(NODES.length)]) {
    agent.write([...objects, ...filters]);
    await until('they are named', () => agent.json('status').unguarded.length > 0);
    t.match(agent.json('status'), { problems: { length: 0 } });
    t.same(agent.json('status').unguarded, ['storage', 'partner']);
    t.match(agent.text('status'), /^Unguarded +storage, partner;/m);
    const metrics = await (await admin('/metrics')).text();
    t.match(metrics, /^bitfence_unguarded_interfaces 2$/m);
    agent.write(objects);
    await until('they are not named', () => agent.json('status').unguarded.length === 0);
  }
  const added = ['storage', 'web', 'overlay', 'flannel.1', 'partner', 'cni0', 'off'];
  onNode(...added.map((name) => `link delete ${name}`));
});

t.test("with the node's address on a bridge", async (t) => {
  const SHOP = '10.244.1.20';
  const takeAddresses = (from, to) =>
    onNode(
      `address flush dev ${from} scope global`,
      addAddress(`${OWN_NODE[0]}/24`, to),
      addAddress(`${OWN_NODE[1]}/64`, to),
      ...DEFAULTS.map((command) => `${command.replace('add', 'replace')} dev ${to}`),
    );
  const plug = (name, address) => {
    addCard(name, 'master br0');
    ip(name, addAddress(`${address}/24`, 'eth0'), 'route add default via 10.244.1.1');
    lab.addHost(name, [address]);
  };
  onNode('link add name br0 up address 02:00:00:00:00:01 type bridge');
  onNode(`link set ${UPLINK} master br0`, 'address add 10.244.1.1/24 dev br0');
  takeAddresses(UPLINK, 'br0');
  ip(WORLD, 'neighbour flush dev eth0');
  writeFileSync('/proc/sys/net/bridge/bridge-nf-call-iptables', '1');
  nft(`table ip nat { chain in { type nat hook prerouting priority -100;
    fib daddr type local tcp dport 30080 dnat to ${SHOP}:80; }; }`);
  plug('shop', SHOP);
  const shop = pod('shop', [SHOP]);
  const nodePort = { via: OWN_NODE[0], viaPort: 30080 };

  for (const flags of [[], ['--uplink=br0']]) {
    await t.test(`its port is geoblocked, with [${flags}]`, async (t) => {
      const agent = await start(t, [...GEO, shop], flags);
      t.same([uplinksOf(agent), agent.json('status').unguarded], [[UPLINK], []]);
      await geoblocks(t);
      await geoblocks(t, [SHOP]);
      await lab.check(t, [
        ['drop', BLOCKED[0], SHOP, 'tcp/80', nodePort],
        ['pass', OUTSIDE[0], SHOP, 'tcp/80', nodePort],
      ]);
    });
  }

  await t.test("the node's rules close a node port", async (t) => {
    await start(t, [...NODES, shop, NODE_RULES]);
    await lab.check(t, [
      ['pass', OUTSIDE[0], OWN_NODE[0], 'tcp/22'],
      ['drop', OUTSIDE[0], OWN_NODE[0], 'tcp/80'],
      ['drop', OUTSIDE[0], SHOP, 'tcp/80', nodePort],
    ]);
  });

  await t.test('a new port is an uplink until a pod is found behind it', async (t) => {
    const agent = await start(t, [...GEO, shop]);
    plug('late', '10.244.1.21');
    await hasUplinks(agent, 'late', UPLINK);
    const rules = isolating('late', { ingress: [{ ports: [tcp(80)] }] });
    await agent.apply([...GEO, shop, pod('late', ['10.244.1.21']), rules]);
    t.same(uplinksOf(agent), [UPLINK]);
    await lab.check(t, [
      ['pass', SHOP, '10.244.1.21', 'tcp/80'],
      ['drop', SHOP, '10.244.1.21', 'tcp/81'],
    ]);
    onNode('link delete late');
  });

  await t.test('programs on the bridge itself move to its port', async (t) => {
    const agent = await start(t, [...GEO, shop]);
    await agent.process.stop();
    const pins = new Pins(PIN_DIR);
    const hooks = new Hooks(pins, (await load(pins, {})).programs);
    const bridge = (await readTopology()).links.find(({ name }) => name === 'br0');
    await hooks.release(({ role }) => role.startsWith('uplink'));
    for (const role of ['uplink_in', 'uplink_out']) await hooks.ensure(bridge.ifindex, role, 'tc');
    await hooks.close();
    await agent.launch();
    t.same(uplinksOf(agent), [UPLINK]);
    await lab.check(t, [['drop', BLOCKED[0], SHOP, 'tcp/80', nodePort]]);
  });

  await t.test('or on an interface above the bridge', async (t) => {
    onNode('link add name above link br0 up type macvlan');
    takeAddresses('br0', 'above');
    ip(WORLD, 'neighbour flush dev eth0');
    const agent = await start(t, [...GEO, shop]);
    t.same([uplinksOf(agent), agent.json('status').unguarded], [[UPLINK], []]);
    await geoblocks(t);
  });
});
