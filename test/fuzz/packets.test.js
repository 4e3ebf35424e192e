// Damaged frames through the loaded programs. One rig runs tc, and another XDP, on the same frames.
import assert from 'node:assert/strict';

import { packetCounts } from '../../dist/dataplane/inspect/counters.js';
import { ip as command, UPLINK } from '../../dist/demo/network.js';
import * as build from '../support/frames.js';
import t from '../support/isolated-tap.js';
import * as objects from '../support/objects.js';
import { addSilentVeths, Rig } from '../support/rig.js';
import { fuzz, mutate } from './support/mutate.js';
import { isIPv4, within } from './support/plain-address.js';
import { readFrame } from './support/plain-packet.js';

const { ethernet, extension, frame, icmp, ip, PROTOCOL, sctp, segment, tcp, TCP, udp } = build;

const OWN = objects.addressesOf(1);
const PEERS = ['192.0.2.0/24', '2001:db8::/32'];
const BLOCKED = ['198.51.100.0/24', '3fff::/20'];
const REMOTES = [
  ['192.0.2.1', '198.51.100.1', '192.0.3.1'],
  ['2001:db8::1', '3fff::1', '2001:db9::1'],
];
const PORTS = { [PROTOCOL.tcp]: 80, [PROTOCOL.udp]: 53, [PROTOCOL.sctp]: 9000 };
const TOKENS = [
  ...Object.values(PROTOCOL).map((protocol) => [protocol]),
  ...'8100 81000007 88a80007 0800 86dd 0806 0000 2000 0001 0050 0035 45 4f 60 ffff'
    .split(' ')
    .map((hex) => Buffer.from(hex, 'hex')),
  [...Array(10).fill(0), 0xff, 0xff],
];

const [isOwn, isPeer, isBlocked] = [OWN, PEERS, BLOCKED].map((texts) => within(...texts));
const isProvisional = within('0.0.0.0', '::', 'fe80::/10');
const isBroadcast = within('255.255.255.255', 'ff02::/16');
const isPrivate = within(
  ...['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '100.64.0.0/10', '169.254.0.0/16'],
);

addSilentVeths(1);
command(undefined, `link set ${UPLINK} up`);
const ports = Object.entries({ TCP: 80, UDP: 53, SCTP: 9000 }).map(([protocol, port]) => ({
  protocol,
  port,
}));
const peers = PEERS.map((cidr) => objects.block(cidr));
const rigs = {};
for (const hook of ['tc', 'xdp']) {
  rigs[hook] = await Rig.create({ otherProtocols: 'deny' });
  await rigs[hook].apply([
    objects.pod('guarded', OWN),
    objects.isolating('guarded', {
      ingress: [{ from: peers, ports }],
      egress: [{ to: peers, ports }],
    }),
    ...objects.geoBlocking({ block: BLOCKED }),
  ]);
}

/** The kernel will not run a frame that is shorter than the header that its EtherType announces. */
function padded(bytes) {
  const type = Buffer.concat([bytes], 14).readUInt16BE(12);
  const least = { 0x0800: 34, 0x86dd: 54 }[type] ?? 14;
  return Buffer.concat([bytes], Math.max(bytes.length, least));
}

/**
 * Batches of frames between one pair of hosts on a few ports, so that frames hit each other's
 * flows.
 */
function conversation(random) {
  const family = random.below(2);
  const [version, remote] = [family ? 6 : 4, random.pick(REMOTES[family])];
  const [port, id] = [1024 + random.below(60_000), random.below(2 ** 16)];
  const pair = (known) =>
    random.pick([
      [port, known],
      [known, port],
      [port, known + 1],
    ]);
  const transport = () =>
    random.pick([
      () => tcp(...pair(80)),
      () => tcp(...pair(80), random.pick([TCP.ACK, TCP.SYN | TCP.ACK, random.below(64)])),
      () => udp(...pair(53)),
      () => sctp(...pair(9000), random.below(2)),
      () => icmp(version, random.pick(family ? [128, 129] : [8, 0]), { id: port }),
      () => segment(PROTOCOL.gre, [0, 0, 0, 0]),
    ])();
  const sample = (from, to) => {
    if (random() < 0.08) return linkControl(random, from, to);
    let inner = transport();
    if (random() < 0.15) inner = icmp(version, 3, { body: ip(to, from, inner) });
    const { hopByHop, routing, ah, options } = PROTOCOL;
    for (let left = family * random.pick([0, 0, 0, 1, 2, 6, 7]); left > 0; left--)
      inner = extension(random.pick([hopByHop, routing, ah, options]), inner, random.pick([8, 16]));
    const pieces = [{ id }, { id, more: true }, { id, offset: 8 }];
    return frame(from, to, inner, {
      tags: random.pick([0, 0, 0, 0, 0, 1, 2, 3]),
      options: random.pick([0, 0, 0, 4, 40]),
      fragment: random() < 0.25 ? random.pick(pieces) : undefined,
    });
  };
  return ['in', 'out', 'in', 'out'].map((way) => ({
    way,
    frames: Array.from({ length: 250 }, () => {
      const whole = way === 'in' ? sample(remote, OWN[family]) : sample(OWN[family], remote);
      return padded(random() < 0.2 ? whole : mutate(random, whole, TOKENS));
    }),
  }));
}

function linkControl(random, from, to) {
  const [server, client] = from.includes(':') ? [547, 546] : [67, 68];
  return random.pick([
    ethernet(Array(28).fill(0), { type: 0x0806 }),
    frame(from, to, udp(server, client)),
    frame('0.0.0.0', '255.255.255.255', udp(68, 67)),
    frame('fe80::5', 'ff02::1:2', udp(546, 547)),
    frame(from.includes(':') ? from : '::', 'ff02::1', icmp(6, 135), { hopLimit: 255 }),
    frame('fe80::5', 'ff02::16', extension(PROTOCOL.hopByHop, icmp(6, 143)), { hopLimit: 1 }),
  ]);
}

function isLinkControl({ source, destination, protocol, piece, ports, type, hopLimit }, place) {
  if (piece !== 'whole') return false;
  if (protocol === PROTOCOL.icmpv6 && type >= 133 && type <= 137) return hopLimit === 255;
  if (protocol === PROTOCOL.icmpv6)
    return [130, 131, 132, 143].includes(type) && hopLimit === 1 && isProvisional(source);
  if (protocol !== PROTOCOL.udp) return false;
  const [server, client] = isIPv4(source) ? [67, 68] : [547, 546];
  if (place === 'egress') return `${ports}` === `${client},${server}` && isBroadcast(destination);
  if (`${ports}` !== `${server},${client}`) return false;
  if (!isIPv4(source)) return isProvisional(destination);
  return place === 'uplink' || isPrivate(source) || isBroadcast(destination);
}

const flowOf = ({ protocol, source, destination, ports }) =>
  `${protocol} ${source} ${ports[0]} ${destination} ${ports[1]}`;
const answered = ({ protocol, source, destination, ports }) =>
  flowOf({ protocol, source: destination, destination: source, ports: ports.toReversed() });
const datagramOf = ({ source, destination, id }) => `${source} ${destination} ${id}`;

/** Every packet that has passed so far: the programs may forget a flow, but not invent one. */
class History {
  flows = new Set();
  datagrams = new Set();

  excuse(packet) {
    const { piece, opens, quote, destination } = packet;
    if (piece === 'later') return this.datagrams.has(datagramOf(packet)) && 'a fragment';
    if (quote?.isSound && quote.source === destination) {
      const isKnown = this.flows.has(flowOf(quote)) || this.flows.has(answered(quote));
      if (isKnown || isOwn(quote.destination)) return 'an error';
    }
    return !opens && this.flows.has(answered(packet)) && 'an answer';
  }
}

/** Runs a batch, and checks that each frame is counted once, under its verdict. */
async function counted(rig, program, device, frames) {
  const before = await packetCounts(rig.maps);
  const { passed } = await rig.run(program, device, frames);
  const moved = (await packetCounts(rig.maps)).map((count, index) => ({
    ...count,
    packets: count.packets - before[index].packets,
    bytes: count.bytes - before[index].bytes,
  }));
  const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);
  for (const verdict of ['pass', 'drop']) {
    const counts = moved.filter((count) => count.verdict === verdict);
    const theirs = frames.filter((_, index) => passed[index] === (verdict === 'pass'));
    assert.deepEqual(
      [sum(counts, 'packets'), sum(counts, 'bytes')],
      [theirs.length, sum(theirs, 'length')],
    );
  }
  return { passed, moved: moved.filter(({ packets }) => packets > 0) };
}

/** `oracle` returns [whether the frame must pass, or undefined if it may; the reason]. */
async function compare(programs, device, frames, oracle) {
  const byTc = await counted(rigs.tc, programs[0], device, frames);
  const byXdp = await counted(rigs.xdp, programs.at(-1), device, frames);
  const outcomes = frames.map((bytes, index) => {
    const passed = byTc.passed[index];
    const [wanted = passed, why] = oracle(readFrame(bytes), passed);
    const what = `${programs[0]} on ${bytes.toString('hex')}, which is ${why}`;
    assert.equal(passed, wanted, what);
    assert.equal(byXdp.passed[index], passed, `${programs.at(-1)} differs from ${what}`);
    return `${passed ? 'passed' : 'dropped'} as ${why}`;
  });
  assert.deepEqual(byXdp.moved, byTc.moved);
  return outcomes;
}

function atVeth(history, place, packet) {
  const { kind, isDeep, isSound, source, destination, protocol, piece, ports } = packet;
  if (isDeep) return [false, 'too deep'];
  if (kind === 'arp') return [true, 'ARP'];
  if (!isSound) return [false, 'unreadable'];
  const isSpoofed = place === 'egress' && !isOwn(source);
  if (isLinkControl(packet, place) && (!isSpoofed || isProvisional(source)))
    return [undefined, 'link control'];
  if (isSpoofed) return [false, 'spoofed'];
  const peer = place === 'egress' ? destination : source;
  if (piece !== 'later' && isPeer(peer) && PORTS[protocol] === ports[1]) return [true, 'allowed'];
  const excuse = history.excuse(packet);
  return excuse ? [undefined, excuse] : [false, 'denied'];
}

function atUplink(history, packet) {
  const { kind, isDeep, isSound, source, destination, protocol, ports, opens } = packet;
  if (isDeep || kind === 'cut' || (kind === 'ip' && source === undefined))
    return [source === undefined || isBlocked(source) ? false : undefined, 'unreadable'];
  if (kind !== 'ip') return [true, 'not IP'];
  if (isSound && isLinkControl(packet, 'uplink')) return [undefined, 'link control'];
  if (isBlocked(source)) {
    const excuse = isSound && history.excuse(packet);
    return excuse ? [undefined, excuse] : [false, 'blocked'];
  }
  if (!opens || !PORTS[protocol] || !isOwn(destination)) return [true, 'not listed'];
  return isPeer(source) && PORTS[protocol] === ports[1] ? [true, 'allowed'] : [false, 'denied'];
}

const EXCUSED = ['an answer', 'an error', 'a fragment', 'link control', 'allowed'].map(
  (why) => `passed as ${why}`,
);

await t.test("a pod's veth passes what is allowed, and nothing without a reason", (t) => {
  const history = new History();
  const oracle = (place) => (packet, passed) => {
    const [wanted, why] = atVeth(history, place, packet);
    if (why === 'allowed') history.flows.add(flowOf(packet));
    if (passed && packet.piece === 'first') history.datagrams.add(datagramOf(packet));
    return [wanted, why];
  };
  return fuzz(t, {
    cases: 8,
    make: conversation,
    async check(batches) {
      const outcomes = [];
      for (const { way, frames } of batches) {
        const [place, programs] =
          way === 'in'
            ? ['ingress', ['pod_ingress_tc']]
            : ['egress', ['pod_egress_tc', 'pod_egress_xdp']];
        outcomes.push(...(await compare(programs, 'pod1', frames, oracle(place))));
      }
      return outcomes;
    },
    outcomes: [
      ...EXCUSED,
      ...['denied', 'spoofed', 'unreadable', 'too deep'].map((why) => `dropped as ${why}`),
    ],
  });
});

await t.test('an uplink drops what is blocked, unless the node asked for it', (t) => {
  const history = new History();
  const oracle = (packet, passed) => {
    const verdict = atUplink(history, packet);
    if (passed && packet.isSound && !isBlocked(packet.source)) history.flows.add(flowOf(packet));
    if (passed && packet.piece === 'first') history.datagrams.add(datagramOf(packet));
    return verdict;
  };
  const transmit = async (frames) => {
    for (const rig of Object.values(rigs))
      assert(!(await rig.run('uplink_out_tc', UPLINK, frames)).passed.includes(false));
    for (const packet of frames.map(readFrame))
      if (packet.isSound) history.flows.add(flowOf(packet));
    return frames.map(() => 'sent');
  };
  const receive = (frames) => compare(['uplink_in_tc', 'uplink_in_xdp'], UPLINK, frames, oracle);
  return fuzz(t, {
    cases: 8,
    make: conversation,
    async check(batches) {
      const outcomes = [];
      for (const { way, frames } of batches)
        outcomes.push(...(await (way === 'in' ? receive : transmit)(frames)));
      return outcomes;
    },
    outcomes: [...EXCUSED, 'passed as not listed', 'dropped as blocked', 'dropped as denied'],
  });
});
