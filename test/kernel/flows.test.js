// The life of a flow in conntrack, with BPF_PROG_TEST_RUN.
import { gcFlows } from '../../dist/dataplane/bpf/load.js';
import { flowState } from '../../dist/dataplane/inspect/flow-state.js';
import { addAddress, ip, UPLINK } from '../../dist/demo/network.js';
import { frame, icmp, sctp, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { accessPolicy, addressesOf, block, isolating, node, pod } from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const [OWN] = addressesOf(1);
const PEER = '192.0.2.1';
const CLIENT = [
  pod('client', addressesOf(1)),
  isolating('client', { ingress: [], egress: [{ to: [block('192.0.2.0/24')] }] }),
];

addSilentVeths(1);
ip(undefined, addAddress('10.0.0.1', UPLINK));
const rig = await Rig.create({ otherProtocols: 'deny', sizes: { conntrack: 1024 } });
t.beforeEach(() => rig.apply(CLIENT));

const send = (inner) => rig.verdict('pod_egress_tc', 'pod1', frame(OWN, PEER, inner));
const receive = (inner) => rig.verdict('pod_ingress_tc', 'pod1', frame(PEER, OWN, inner));
const entryOf = async (port) =>
  (await rig.maps.conntrack.entries()).find(([key]) => key.localPort === port);
const inboundEntryOf = async (port) =>
  (await rig.maps.inbound.entries()).find(([key]) => key.remotePort === port);

async function stateOf(port) {
  const [key, flow] = await entryOf(port);
  return flowState(flow, key.protocol, process.hrtime.bigint())?.state;
}

/** Makes a flow look as though it had been idle for that long. */
async function age(port, seconds) {
  // A new epoch invalidates the flow cache, as the elapsed time would have. It comes first, so that
  // its own duration is not added to the idle time.
  rig.restart();
  await rig.apply(CLIENT);
  const [key, flow] = await entryOf(port);
  const seenAt = BigInt.asUintN(64, process.hrtime.bigint() - BigInt(seconds) * 10n ** 9n);
  await rig.maps.conntrack.set([
    [key, { ...flow, seenAt, seenTick: (flow.seenTick - 10_000) >>> 0 }],
  ]);
}

async function halfOpen(port) {
  await send(tcp(port, 80));
  await receive(tcp(80, port, TCP.SYN | TCP.ACK));
}

async function connect(port) {
  await halfOpen(port);
  await send(tcp(port, 80, TCP.ACK));
}

t.test('TCP goes through its states', async (t) => {
  await send(tcp(1001, 80));
  t.equal(await stateOf(1001), 'unanswered');
  t.equal(await receive(tcp(80, 1001, TCP.SYN | TCP.ACK)), 'pass open_flow');
  t.equal(await stateOf(1001), 'unanswered');
  await send(tcp(1001, 80, TCP.ACK));
  t.equal(await stateOf(1001), 'established');
  await send(tcp(1001, 80, TCP.FIN | TCP.ACK));
  t.equal(await stateOf(1001), 'closing');
  await receive(tcp(80, 1001, TCP.FIN | TCP.ACK));
  t.equal(await stateOf(1001), 'closed');
  // Frames run on any CPU, and another CPU's flow cache would hide an ACK for up to a second.
  await age(1001, 1);
  await connect(1001);
  t.equal(await stateOf(1001), 'established', 'a new connection on the same ports starts afresh');
  await age(1001, 1);
  await receive(tcp(80, 1001, TCP.RST));
  t.equal(await stateOf(1001), 'reset');
  await send(tcp(1001, 80, TCP.ACK));
  t.equal(await stateOf(1001), 'established', 'a reset that the ends ignore is undone');
});

t.test('only proof of both ends establishes a connection', async (t) => {
  const seq = 2 ** 32 - 1;
  await rig.apply([CLIENT[0], isolating('client', { ingress: [{}] })]);
  const ack = (number) => (port) => receive(tcp(80, port, TCP.ACK, { ack: number }));
  const answer = (data) => (port) => send(tcp(port, 80, TCP.ACK, { data }));
  const repeat = (port) => receive(tcp(80, port));
  const CASES = [
    ['the right ACK', 'established', ack(0)],
    ['an ACK of early data', 'established', ack(1400)],
    ['an ACK of the SYN-ACK minus one', 'unanswered', ack(seq)],
    ['a guessed ACK', 'unanswered', ack(2 ** 31)],
    ["a guessed ACK and the server's challenge", 'unanswered', ack(2 ** 31), answer([])],
    ["a second SYN and the server's challenge", 'unanswered', repeat, answer([])],
    ['a repeated SYN and the right ACK', 'established', repeat, ack(0)],
    ['a stray SYN after the right ACK', 'established', ack(0), repeat],
    ['data from the server', 'established', answer([1])],
  ];
  for (const [index, [name, state, ...steps]] of CASES.entries()) {
    await repeat(1100 + index);
    await send(tcp(1100 + index, 80, TCP.SYN | TCP.ACK, { seq }));
    for (const step of steps) await step(1100 + index);
    t.equal(await stateOf(1100 + index), state, name);
  }
});

t.test('an SCTP association is established by its COOKIE ACK', async (t) => {
  await send(sctp(1200, 80, 1));
  await receive(sctp(80, 1200, 2));
  await send(sctp(1200, 80, 10));
  t.equal(await stateOf(1200), 'unanswered');
  await receive(sctp(80, 1200, 11));
  t.equal(await stateOf(1200), 'established');
});

const finish = (port) => send(tcp(port, 80, TCP.FIN | TCP.ACK));
const TIMEOUTS = [
  ['an unanswered connection', 120, (port) => send(tcp(port, 80))],
  ['a half-open connection', 120, halfOpen],
  ['an established connection', 5 * 86_400, connect],
  ['a half-closed connection', 5 * 86_400, (port) => connect(port).then(() => finish(port))],
  [
    'a closed connection',
    10,
    (port) =>
      connect(port)
        .then(() => finish(port))
        .then(() => receive(tcp(80, port, TCP.FIN))),
  ],
  ['a reset connection', 10, (port) => connect(port).then(() => send(tcp(port, 80, TCP.RST)))],
  ['a UDP flow', 120, (port) => send(udp(port, 80)), (port) => udp(80, port)],
];
TIMEOUTS.forEach(([what, seconds, open, reply = (port) => tcp(80, port, TCP.ACK)], index) => {
  t.test(`${what} lasts ${seconds} seconds`, async (t) => {
    const [young, old] = [2000 + index, 3000 + index];
    await open(young);
    await age(young, Math.max(seconds - 30, 1));
    t.equal(await receive(reply(young)), 'pass open_flow');
    await open(old);
    await age(old, seconds + 1);
    t.equal(await stateOf(old), undefined);
    t.equal(await receive(reply(old)), 'drop no_rule');
  });
});

t.test('a SYN on an open flow is evaluated as a new connection', async (t) => {
  await connect(4000);
  t.equal(await receive(tcp(80, 4000)), 'drop no_rule');
  t.equal(await receive(tcp(80, 4000, TCP.ACK)), 'pass open_flow', 'and does the flow no harm');
});

t.test('a ping admits its reply, and nothing else', async (t) => {
  t.equal(await send(icmp(4, 8, { id: 7 })), 'pass allow_rule');
  t.equal(await receive(icmp(4, 0, { id: 7 })), 'pass open_flow');
  t.equal(await receive(icmp(4, 0, { id: 8 })), 'drop no_rule');
  t.equal(await receive(icmp(4, 8, { id: 7 })), 'drop no_rule');
});

t.test('a flow is revoked in both directions, and comes back with its rule', async (t) => {
  await connect(5000);
  for (let packet = 0; packet < 5; packet++) await receive(tcp(80, 5000, TCP.ACK));
  await rig.apply([CLIENT[0], isolating('client', { egress: [] })]);
  t.equal(await receive(tcp(80, 5000, TCP.ACK)), 'drop revoked_flow', 'though ingress is now open');
  t.equal(await send(tcp(5000, 80, TCP.ACK)), 'drop revoked_flow');
  t.equal(await stateOf(5000), 'revoked');
  await rig.apply(CLIENT);
  t.equal(await receive(tcp(80, 5000, TCP.ACK)), 'pass open_flow');
});

t.test('a pod that takes over a name and address inherits no flow', async (t) => {
  await connect(6000);
  await rig.apply([pod('client', addressesOf(1), { uid: 'successor' }), CLIENT[1]]);
  t.equal(await receive(tcp(80, 6000, TCP.ACK)), 'drop no_rule');
});

t.test('a flood of denied flows evicts nothing', async (t) => {
  await connect(7000);
  const before = (await rig.maps.conntrack.keys()).length;
  const flood = Array.from({ length: 20_000 }, (_, port) =>
    frame(PEER, OWN, (port % 2 ? udp : tcp)(port + 1000, 9)),
  );
  t.notOk((await rig.run('pod_ingress_tc', 'pod1', flood)).passed.includes(true));
  t.equal((await rig.maps.conntrack.keys()).length, before);
  t.equal(await receive(tcp(80, 7000, TCP.ACK)), 'pass open_flow');
});

t.test('the uplink sees an outside client close its connection', async (t) => {
  const endedBy = async (port, flags) => {
    await rig.run('uplink_out_tc', UPLINK, [
      frame(OWN, PEER, tcp(80, port, TCP.SYN | TCP.ACK)),
      frame(OWN, PEER, tcp(80, port, TCP.FIN | TCP.ACK, { data: [1] })),
    ]);
    await rig.run('uplink_in_tc', UPLINK, [frame(PEER, OWN, tcp(port, 80, flags))]);
    const [key, flow] = await inboundEntryOf(port);
    return flowState(flow, key.protocol, process.hrtime.bigint()).state;
  };
  t.equal(await endedBy(7001, TCP.FIN | TCP.ACK), 'closed');
  t.equal(await endedBy(7002, TCP.RST), 'reset');
  t.equal(await endedBy(7003, TCP.ACK), 'closing');
});

t.test("it does so too if the node's rules must be evaluated for the FIN", async (t) => {
  const rules = (port) =>
    accessPolicy('nodes', {
      subject: { nodes: {} },
      ingress: { rules: [{ action: 'Allow', ports: [{ port: 22 }, { port }] }] },
    });
  const arrive = (flags) =>
    rig.verdict('uplink_in_tc', UPLINK, frame(PEER, '10.0.0.1', tcp(7010, 22, flags)));
  await rig.apply([node(1), rules(80)]);
  t.equal(await arrive(TCP.SYN), 'pass allow_rule');
  await rig.run('uplink_out_tc', UPLINK, [
    frame('10.0.0.1', PEER, tcp(22, 7010, TCP.SYN | TCP.ACK)),
    frame('10.0.0.1', PEER, tcp(22, 7010, TCP.FIN | TCP.ACK, { data: [1] })),
  ]);
  await rig.apply([node(1), rules(443)]);
  t.equal(await arrive(TCP.FIN | TCP.ACK), 'pass allow_rule');
  const [key, flow] = await inboundEntryOf(7010);
  t.equal(flowState(flow, key.protocol, process.hrtime.bigint()).state, 'closed');
});

t.test('GC frees an idle inbound flow whose start was not seen, nor perhaps its end', async (t) => {
  await rig.run('uplink_out_tc', UPLINK, [
    frame(OWN, PEER, tcp(80, 7020, TCP.SYN | TCP.ACK)),
    ...[7020, 7021].map((port) =>
      frame(OWN, PEER, tcp(80, port, TCP.FIN | TCP.ACK, { data: [1] })),
    ),
  ]);
  for (const port of [7020, 7021]) {
    const [key, flow] = await inboundEntryOf(port);
    const seenAt = BigInt.asUintN(64, flow.seenAt - 121n * 10n ** 9n);
    await rig.maps.inbound.set([[key, { ...flow, seenAt }]]);
  }
  await gcFlows(rig);
  t.ok(await inboundEntryOf(7020));
  t.notOk(await inboundEntryOf(7021));
});

t.test('GC frees expired flows and those of removed pods, and keeps the rest', async (t) => {
  const ports = async () =>
    (await rig.maps.conntrack.keys())
      .map(({ localPort }) => localPort)
      .filter((port) => port >= 8000)
      .sort();
  for (const port of [8000, 8001, 8002]) await connect(port);
  await send(tcp(8001, 80, TCP.RST));
  for (const port of [8000, 8001]) await age(port, 3600);
  // This flow comes last, since it expires in ten seconds.
  await send(tcp(8002, 80, TCP.RST));
  await gcFlows(rig);
  t.same(await ports(), [8000, 8002]);
  await rig.apply([pod('client', addressesOf(1), { phase: 'Succeeded' })]);
  await gcFlows(rig);
  t.same(await rig.maps.conntrack.keys(), []);
});
