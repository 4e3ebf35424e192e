// Takes real TCP connections through random steps. After each step, bitfence's entries must last
// five days exactly if the sockets are connected, and netfilter's conntrack must agree.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { flowState } from '../../dist/dataplane/inspect/flow-state.js';
import { TIMEOUT_TRANSIENT } from '../../dist/dataplane/layout.js';
import { Pins } from '../../dist/dataplane/pins/pins.js';
import { WORLD } from '../../dist/demo/network.js';
import { Agent, PIN_DIR, until } from '../support/agent.js';
import { PROTOCOL, TCP } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { Lab, nft } from '../support/lab.js';
import {
  addressesOf,
  block,
  geoBlocking,
  isolating,
  node,
  pod,
  tcp,
  udp,
} from '../support/objects.js';
import { seeded } from '../support/random.js';
import { sendSegments } from '../support/raw-tcp.js';

const SEED = Number(process.env.SEED || 1);
/** Each run is ten connections. */
const RUNS = Number(process.env.RUNS || 40);
const STEPS = 8;

const ENDS = new URL('../support/tcp-ends.js', import.meta.url);
const POD = addressesOf(2);
const NODE = ['10.0.0.1', 'fd00::1'];
const OUTSIDE = ['198.51.100.1', '3fff::1'];
const BLOCKED = ['192.0.2.1', '2001:db8::1'];
/** The node masquerades connections to these. */
const BEYOND_NAT = ['198.51.100.2', '3fff::2'];
/** Whatever is sent to these is dropped, so their handshakes never finish. */
const FORGED = ['198.51.100.3', '3fff::3'];
/** Each connection has a server port of its own, and a client port that is this much higher. */
const [FIRST_PORT, CLIENT_OFFSET] = [10_000, 10_000];
const SERVER_PORTS = tcp(FIRST_PORT, FIRST_PORT + CLIENT_OFFSET - 1);
const ECHO_PORT = 7;

const KINDS = [
  { kind: 'inbound', remotes: OUTSIDE, client: 'world' },
  { kind: 'forged', remotes: FORGED, client: 'world' },
  { kind: 'outbound', remotes: OUTSIDE, client: 'pod' },
  { kind: 'outbound to a blocked range', remotes: BLOCKED, client: 'pod' },
  { kind: 'masqueraded', remotes: BEYOND_NAT, client: 'pod' },
];
/** The last two are the deliberate differences from netfilter. */
const CASES = {
  established: 'both keep an established connection',
  ended: 'neither keeps a connection that has ended',
  forged: 'neither keeps a forged handshake',
  // Netfilter allows it a minute or two of silence, but the other end may take longer to answer.
  halfClosed: 'only bitfence keeps a half-closed connection',
  // Netfilter has only the packets to go by, whereas bitfence asks the socket.
  ignoredReset: 'only bitfence keeps a connection whose socket ignored a reset',
};
const CONNECTED = ['ESTAB', 'CLOSE-WAIT', 'FIN-WAIT-2'];
const SIDES = ['pod', 'world'];
const NAMESPACES = { pod: 'web', world: WORLD };
const other = (side) => (side === 'pod' ? 'world' : 'pod');

const random = seeded(SEED);
const farOff = () => 2 ** 30 + random.below(2 ** 30);
const inWindow = () => 1 + random.below(1000);

const lab = new Lab(t, [...OUTSIDE, ...BLOCKED, ...BEYOND_NAT, ...FORGED]);
lab.addPod('web', POD);
nft(`table inet node {
  chain masquerading {
    type nat hook postrouting priority 100;
    ip daddr ${BEYOND_NAT[0]} masquerade; ip6 daddr ${BEYOND_NAT[1]} masquerade;
  }
}`);
nft(
  `table inet forged { chain input {
    type filter hook input priority 0; ip daddr ${FORGED[0]} drop; ip6 daddr ${FORGED[1]} drop;
  }; }`,
  WORLD,
);
const inNamespace = (side, command, input) =>
  execFileSync('nsenter', [`--net=/run/netns/${NAMESPACES[side]}`, ...command], {
    input,
    encoding: 'utf8',
  });
// On a slow machine, neither netfilter nor a closed socket may time out before the last step.
for (const state of ['close', 'close_wait', 'fin_wait', 'last_ack', 'unacknowledged'])
  writeFileSync(`/proc/sys/net/netfilter/nf_conntrack_tcp_timeout_${state}`, '3600');
for (const side of SIDES) {
  inNamespace(side, ['tee', '/proc/sys/net/ipv4/tcp_fin_timeout'], '3600');
  nft(
    `table inet first {
      set numbers { typeof tcp sport . tcp sequence; flags dynamic; size 65535; }
      chain output {
        type filter hook output priority 0;
        tcp flags syn add @numbers { tcp sport . tcp sequence };
      }
    }`,
    NAMESPACES[side],
  );
}

const agent = await Agent.start([
  node(1),
  pod('web', POD),
  isolating('web', {
    // A stray SYN to the pod's client ports is allowed over IPv4, and denied over IPv6.
    ingress: [{ ports: [SERVER_PORTS] }, { from: [block('0.0.0.0/0')] }],
    egress: [{ ports: [SERVER_PORTS, udp(ECHO_PORT)] }],
  }),
  ...geoBlocking({ block: ['192.0.2.0/24', '2001:db8::/32'] }),
]);
t.teardown(() => agent.remove());
const maps = new Pins(PIN_DIR).open();

class Connection {
  history = [];

  constructor({ kind, remotes, client }, family, port) {
    Object.assign(this, { kind, client, family, port });
    // `next` is the sequence number of an end's next byte.
    const end = (side, address) => ({
      address,
      port: side === client ? port + CLIENT_OFFSET : port,
      first: 0,
      sent: 0,
      get next() {
        return this.first + 1 + this.sent;
      },
    });
    this.pod = end('pod', POD[family]);
    this.world = end('world', remotes[family]);
  }

  toString() {
    return `${this.kind} over IPv${this.family ? 6 : 4}, port ${this.port}: ${this.history.join(', ')}`;
  }

  async open() {
    const [client, server] = [this[this.client], this[other(this.client)]];
    await lab.call(server.address, ENDS, 'listen', server.address, server.port);
    if (this.kind === 'forged') return this.inject('world', STRAYS['repeated SYN'](this));
    const ends = [client.address, client.port, server.address, server.port];
    await lab.call(client.address, ENDS, 'dial', ...ends);
  }

  step() {
    if (this.kind === 'forged' || random() < 0.6) {
      const name = random.pick(Object.keys(STRAYS));
      this.history.push(name);
      return this.inject('world', STRAYS[name](this));
    }
    const side = random.pick(SIDES);
    const action = random.pick(['data', 'data', 'data', 'half-close', 'half-close', ...ENDINGS]);
    const end = this[side];
    if (end.hasFinished && !ENDINGS.includes(action)) return undefined;
    if (!end.hasFinished) end.sent++;
    end.hasFinished = action !== 'data';
    this.history.push(`${side}'s ${action}`);
    return lab.call(end.address, ENDS, 'act', this.port, action);
  }

  inject(side, segments) {
    const [from, to] = [this[side], this[other(side)]];
    const address = this.kind === 'masqueraded' ? NODE[this.family] : to.address;
    const path = `${NAMESPACES[side]} ${from.address} ${address}`;
    if (!unsent.has(path)) unsent.set(path, []);
    unsent.get(path).push(...segments.map((each) => ({ ...each, from: from.port, to: to.port })));
  }
}

const ENDINGS = ['close', 'abort'];
const reset = (seq) => ({ flags: TCP.RST, seq });
const offTarget = (flags, { world, pod }) => ({
  flags,
  seq: world.next + farOff(),
  ack: pod.next + farOff(),
});

/** Segments from the outside address that its socket did not send. */
const STRAYS = {
  'far-off RST': ({ world }) => [reset(world.next + farOff())],
  'RST one behind': ({ world }) => [reset(world.next - 1)],
  'RST in the window': ({ world }) => [reset(world.next + inWindow())],
  'three RSTs in the window': ({ world }) => [1, 2, 3].map(() => reset(world.next + inWindow())),
  'repeated SYN': ({ world }) => [{ flags: TCP.SYN, seq: world.first }],
  'far-off SYN': ({ world }) => [{ flags: TCP.SYN, seq: world.next + farOff() }],
  'far-off SYN-ACK': (ends) => [offTarget(TCP.SYN | TCP.ACK, ends)],
  'far-off ACK': (ends) => [offTarget(TCP.ACK, ends)],
  'guessed ACK': ({ world, pod }) => [
    { flags: TCP.ACK, seq: world.next, ack: pod.next + farOff() },
  ],
  'far-off FIN': (ends) => [offTarget(TCP.FIN | TCP.ACK, ends)],
};

/** Segments to inject, by their namespace, source and destination. */
const unsent = new Map();

/** One side's sockets by their local ports. `queued` counts the bytes not yet acknowledged. */
function socketsOf(side) {
  const rows = inNamespace(side, ['ss', '-Htn', 'state', 'connected'])
    .split('\n')
    .filter(Boolean)
    .map((line) => line.split(/\s+/));
  const portOf = (local) => Number(local.split(':').at(-1));
  return new Map(rows.map(([state, , queued, local]) => [portOf(local), { state, queued }]));
}

/** Sends the segments, and waits until they and all that the sockets sent have been answered. */
async function settle() {
  for (const [path, segments] of unsent) await sendSegments(...path.split(' '), segments);
  unsent.clear();
  await lab.outcome('pass', POD[0], OUTSIDE[0], `udp/${ECHO_PORT}`);
  await until('all data is acknowledged', () =>
    SIDES.every((side) => [...socketsOf(side).values()].every(({ queued }) => queued === '0')),
  );
}

function learnFirstNumbers(connections) {
  for (const side of SIDES) {
    const text = nft('list set inet first numbers', NAMESPACES[side]);
    const numbers = new Map([...text.matchAll(/(\d+) \. (\d+)/g)].map(([, ...pair]) => pair));
    for (const { [side]: end } of connections) end.first = Number(numbers.get(String(end.port)));
  }
}

const serverPort = (...ports) => Math.min(...ports.map(Number));

/** The server ports of a table's entries that outlive the timeout of a transient flow. */
async function lastingIn(table) {
  const later = (flow) => flow.seenAt + BigInt(TIMEOUT_TRANSIENT) * 1_000_000_000n;
  const lasting = (await table.entries()).filter(
    ([{ protocol }, flow]) => protocol === PROTOCOL.tcp && flowState(flow, protocol, later(flow)),
  );
  return new Set(lasting.map(([key]) => serverPort(key.localPort, key.remotePort)));
}

function netfilterStates() {
  const lines = ['ipv4', 'ipv6'].flatMap((family) => [
    ...execFileSync('conntrack', ['-L', '-p', 'tcp', '-f', family], { stdio: 'pipe' })
      .toString()
      .matchAll(/ (\w+) src=\S+ dst=\S+ sport=(\d+) dport=(\d+)( \[UNREPLIED\])?.*/g),
  ]);
  return new Map(
    lines.map(([, state, from, to, unreplied]) => [
      serverPort(from, to),
      unreplied ? 'UNREPLIED' : state,
    ]),
  );
}

const connections = Array.from(
  { length: 10 * RUNS },
  (_, n) => new Connection(KINDS[n % KINDS.length], n % 2, FIRST_PORT + n),
);
await Promise.all(connections.map((each) => each.open()));
await settle();
learnFirstNumbers(connections);

async function observe() {
  const sockets = Object.fromEntries(SIDES.map((side) => [side, socketsOf(side)]));
  const [veth, uplink] = [await lastingIn(maps.conntrack), await lastingIn(maps.outbound)];
  const netfilter = netfilterStates();
  return connections.map((connection) => ({
    connection,
    sockets: SIDES.map((side) => sockets[side].get(connection[side].port)?.state ?? 'none'),
    conntrack: veth.has(connection.port),
    outbound: uplink.has(connection.port),
    netfilter: netfilter.get(connection.port),
  }));
}

/** Names the case that a connection is in, or returns undefined if any of its states is wrong. */
function caseOf({ connection, sockets, conntrack, outbound, netfilter }) {
  const isConnected = sockets.every((state) => CONNECTED.includes(state));
  if (conntrack !== isConnected || outbound !== (isConnected && connection.client === 'pod'))
    return undefined;
  if ((netfilter === 'ESTABLISHED') === isConnected) {
    if (connection.kind === 'forged') return CASES.forged;
    return isConnected ? CASES.established : CASES.ended;
  }
  if (!isConnected) return undefined;
  if (sockets.includes('CLOSE-WAIT')) return CASES.halfClosed;
  return connection.history.some((step) => step.includes('RST')) ? CASES.ignoredReset : undefined;
}

const counts = new Map(Object.values(CASES).map((name) => [name, 0]));
/** The first wrong observation of each connection. */
const wrong = new Map();
for (let step = 0; step <= STEPS; step++) {
  if (step > 0) await Promise.all(connections.map((each) => each.step()));
  await settle();
  for (const observation of await observe()) {
    const { connection, ...states } = observation;
    const name = caseOf(observation);
    if (name) counts.set(name, counts.get(name) + 1);
    else if (!wrong.has(connection))
      wrong.set(connection, `${connection}: ${JSON.stringify(states)}`);
  }
}

t.same(
  [...wrong.values()].slice(0, 10),
  [],
  `seed ${SEED}: ${wrong.size} of ${connections.length} connections had a wrong state`,
);
// Whether netfilter is misled depends on the kernel's version.
for (const [name, count] of counts) {
  if (name === CASES.ignoredReset) t.comment(`${count} times: ${name}`);
  else t.ok(count > 0, `${count} times: ${name}`);
}
