// How a pod that floods conntrack with flows affects other pods, with BPF_PROG_TEST_RUN.
import { gcFlows } from '../../dist/dataplane/bpf/load.js';
import { overflowedFlows } from '../../dist/dataplane/inspect/counters.js';
import { TIMEOUT_TRANSIENT } from '../../dist/dataplane/layout.js';
import { ip, UPLINK } from '../../dist/demo/network.js';
import { frame, tcp, TCP, udp } from '../support/frames.js';
import t from '../support/isolated-tap.js';
import { addressesOf, geoBlocking, isolating, node, pod } from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';

const ROWS = 4096;
const PODS = Array.from({ length: 12 }, (_, index) => index + 1);
const PEER = '192.0.2.1';
const NODE_ADDRESS = '10.0.0.1';

const podsOf = (generation) =>
  PODS.flatMap((n) => [
    pod(`pod${n}`, addressesOf(n), { uid: `uid-${n}-${generation}` }),
    isolating(`pod${n}`, { ingress: [{ ports: [{ protocol: 'UDP', port: 53 }] }] }),
  ]);

addSilentVeths(PODS.length);
const rig = await Rig.create({ sizes: { conntrack: ROWS, outbound: ROWS, inbound: ROWS } });
let generation = 0;
t.beforeEach(async () => {
  for (const table of [rig.maps.conntrack, rig.maps.outbound, rig.maps.inbound])
    await table.delete(await table.keys());
  await rig.apply(podsOf(++generation));
  await gcFlows(rig);
});

const ports = (first, count) => Array.from({ length: count }, (_, index) => first + index);
const passing = async (program, device, frames) =>
  (await rig.run(program, device, frames)).passed.filter(Boolean).length;
const sent = (n, from) => from.map((port) => frame(addressesOf(n)[0], PEER, udp(port, 80)));
const ask = (n, from) => passing('pod_egress_tc', `pod${n}`, sent(n, from));
const reply = (n, to) =>
  passing(
    'pod_ingress_tc',
    `pod${n}`,
    to.map((port) => frame(PEER, addressesOf(n)[0], udp(80, port))),
  );
const FLOOD = ports(10_000, 3 * ROWS);

t.test('a flooding pod evicts no flow of another pod', async (t) => {
  const [earlier, later] = [ports(1000, 100), ports(2000, 100)];
  await ask(1, earlier);
  t.equal(await ask(2, FLOOD), FLOOD.length, 'and none of its own is refused');
  await ask(1, later);
  await ask(2, ports(30_000, 2 * ROWS));
  t.equal(await reply(1, [...earlier, ...later]), 200);
});

t.test(
  'a flooding pod keeps half of the table, and its latest flows rotate through a quarter',
  async (t) => {
    const before = overflowedFlows(rig.maps).conntrack;
    await ask(2, FLOOD);
    t.equal(await reply(2, FLOOD.slice(ROWS / 2, -ROWS / 4)), 0);
    t.equal(await reply(2, FLOOD.slice(0, ROWS / 2)), ROWS / 2);
    t.equal(await reply(2, FLOOD.slice(-ROWS / 4)), ROWS / 4);
    t.equal(overflowedFlows(rig.maps).conntrack - before, FLOOD.length - ROWS / 2);
  },
);

t.test('several flooding pods still leave room', async (t) => {
  for (const n of [2, 3]) await ask(n, FLOOD);
  await ask(1, ports(1000, 50));
  await ask(4, FLOOD);
  t.equal(await reply(1, ports(1000, 50)), 50);
});

t.test('a dozen pods that flood one after another still leave room', async (t) => {
  for (const n of PODS.slice(1)) await ask(n, FLOOD.slice(0, ROWS));
  await ask(1, ports(1000, 3));
  await ask(2, ports(30_000, ROWS));
  t.equal(await reply(1, ports(1000, 3)), 3);
});

t.test('an overflowed flow moves into the quota once the quota has room', async (t) => {
  await ask(2, FLOOD);
  await ask(2, [1000]);
  await reply(2, [1000]);
  const kept = (await rig.maps.conntrack.entries()).filter(
    ([, { overflowSlot }]) => overflowSlot === 0,
  );
  await rig.maps.conntrack.delete(kept.map(([key]) => key));
  // The first GC pass only counts the free room.
  for (let round = 0; round < 2; round++) await gcFlows(rig);
  await ask(3, FLOOD);
  t.equal(await reply(2, [1000]), 1);
});

t.test("a pod's ingress flows do not crowd out its egress flows", async (t) => {
  const queries = (from) => from.map((port) => frame(PEER, addressesOf(1)[0], udp(port, 53)));
  t.equal(await passing('pod_ingress_tc', 'pod1', queries(FLOOD)), FLOOD.length);
  await ask(1, ports(1000, 100));
  await passing('pod_ingress_tc', 'pod1', queries(ports(30_000, 2 * ROWS)));
  t.equal(await reply(1, ports(1000, 100)), 100);
});

t.test('an overflowed flow with replies outlasts unanswered flows', async (t) => {
  await ask(2, FLOOD);
  await ask(2, [1000]);
  await reply(2, [1000]);
  await ask(2, ports(30_000, ROWS / 4 + 100));
  t.equal(await reply(2, [1000]), 1);
  t.equal(await reply(2, [30_000]), 0);
});

t.test('reused ports take no more room', async (t) => {
  const opens = ports(1000, 100).map((port) =>
    frame(addressesOf(2)[0], PEER, tcp(port, 80, TCP.SYN)),
  );
  await passing('pod_egress_tc', 'pod2', Array(50).fill(opens).flat());
  await ask(2, ports(2000, 10));
  t.same(
    (await rig.maps.conntrack.entries()).map(([, { overflowSlot }]) => overflowSlot),
    Array(110).fill(0),
  );
});

t.test('quota is released as its flows end, and only then', async (t) => {
  const overflows = async (port) => {
    const before = overflowedFlows(rig.maps).conntrack;
    await ask(2, [port]);
    return overflowedFlows(rig.maps).conntrack > before;
  };
  await ask(2, FLOOD);
  await gcFlows(rig);
  t.ok(await overflows(1000));
  const kept = (await rig.maps.conntrack.entries()).filter(
    ([, { overflowSlot }]) => overflowSlot === 0,
  );
  await rig.maps.conntrack.delete(kept.slice(0, 10).map(([key]) => key));
  await gcFlows(rig);
  t.notOk(await overflows(1001));
});

t.test("the uplinks' flows have quotas too", async (t) => {
  const send = (n, from) => rig.run('uplink_out_tc', UPLINK, sent(n, from));
  await send(1, ports(1000, 100));
  await send(2, FLOOD);
  await send(1, ports(2000, 100));
  await send(2, ports(30_000, 2 * ROWS));
  const keys = await rig.maps.outbound.keys();
  t.equal(keys.filter(({ localPort }) => localPort < 3000).length, 200);
});

t.test('a connection that is established during a SYN flood outlasts the flood', async (t) => {
  const [own] = addressesOf(2);
  const out = (from, flags) =>
    passing(
      'pod_egress_tc',
      'pod2',
      from.map((port) => frame(own, PEER, tcp(port, 80, flags))),
    );
  const back = (to, flags) =>
    passing(
      'pod_ingress_tc',
      'pod2',
      to.map((port) => frame(PEER, own, tcp(80, port, flags))),
    );
  const honest = ports(1000, 200);
  await out(FLOOD, TCP.SYN);
  await out(honest, TCP.SYN);
  await back(honest, TCP.SYN | TCP.ACK);
  await out(honest, TCP.ACK);
  await out(ports(30_000, 3 * ROWS), TCP.SYN);
  t.equal(await back(honest, TCP.ACK), honest.length);
});

const BLOCKED = '198.51.100.1';
const blocking = (...ranges) =>
  rig.apply([...podsOf(generation), ...geoBlocking({ block: ranges })]);
const transmit = (frames) => rig.run('uplink_out_tc', UPLINK, frames);
const arrive = (frames) => passing('uplink_in_tc', UPLINK, frames);

t.test("a pod's flood does not evict its own flows to blocked addresses", async (t) => {
  const [own] = addressesOf(2);
  await blocking(`${BLOCKED}/32`);
  await transmit(sent(2, FLOOD));
  await transmit(ports(1000, 200).map((port) => frame(own, BLOCKED, udp(port, 53))));
  await transmit(sent(2, ports(30_000, 3 * ROWS)));
  t.equal(await arrive(ports(1000, 200).map((port) => frame(BLOCKED, own, udp(53, port)))), 200);
});

t.test('an evicted inbound flow does not come back as outbound', async (t) => {
  const [own] = addressesOf(2);
  const query = (client, port) => frame(client, own, udp(port, 53));
  const answer = (client, port) => frame(own, client, udp(53, port));
  await arrive([query(BLOCKED, 1000)]);
  await transmit([answer(BLOCKED, 1000), answer(BLOCKED, 1001)]);
  for (let first = 10_000; first < 10_000 + 4 * ROWS; first += 256) {
    await arrive(ports(first, 256).map((port) => query(PEER, port)));
    await transmit(ports(first, 256).map((port) => answer(PEER, port)));
  }
  t.notOk(
    (await rig.maps.inbound.keys()).some(({ remotePort }) => remotePort === 1000),
    'evicted',
  );
  t.ok(overflowedFlows(rig.maps).inbound > 0, 'and a counter shows the risk');

  await transmit([answer(BLOCKED, 1000), frame(own, BLOCKED, udp(40_000, 53))]);
  await blocking(`${BLOCKED}/32`);
  t.equal(await arrive([query(BLOCKED, 1000)]), 0);
  t.equal(await arrive([query(BLOCKED, 1001)]), 1, "the server's port could dial before the flood");
  t.equal(await arrive([frame(BLOCKED, own, udp(53, 40_000))]), 1, 'other ports still can');
});

t.test("the cluster's own datagrams take no row of inbound", async (t) => {
  await rig.apply([...podsOf(generation), node(2)]);
  await arrive(FLOOD.map((port) => frame('10.0.0.2', NODE_ADDRESS, udp(port, 8472))));
  t.equal(await rig.maps.inbound.count(), 0);
});

t.test('an idle connection on the uplinks ends with the veth that opened it', async (t) => {
  const { outbound } = rig.maps;
  const kept = async () => {
    await gcFlows(rig);
    return (await outbound.keys()).map(({ localPort }) => localPort).sort();
  };
  const sources = [addressesOf(1)[0], NODE_ADDRESS, addressesOf(12)[0], addressesOf(12)[0]];
  const opens = sources.map((source, index) => frame(source, PEER, tcp(1000 + index, 80, TCP.SYN)));
  await rig.run('uplink_out_tc', UPLINK, opens);
  await outbound.set(
    (await outbound.entries()).map(([key, row]) => {
      const silence = key.localPort === 1003 ? 0n : BigInt(TIMEOUT_TRANSIENT) * 1_000_000_000n;
      return [key, { ...row, answered: true, seenAt: BigInt.asUintN(64, row.seenAt - silence) }];
    }),
  );
  await rig.apply(podsOf(++generation));
  t.same(await kept(), [1000, 1001, 1002, 1003], 'another name for the pod ends none');

  ip(undefined, 'link delete pod12');
  await rig.apply([], true);
  t.same(await kept(), [1000, 1001, 1003]);
});
