// The traffic that runs throughout. The kernels at both ends count every packet, each way, so that
// neither a retransmission can hide a drop nor a slow process look like one.
import { nft } from '../support/lab.js';
import { decide } from '../support/reference-tiers.js';
import { inCidr } from '../support/reference.js';
import { SOCKETS } from '../support/traffic.js';
import { CAMPUS, NODE_ON_BRIDGE } from './bridges.js';
import { BLOCKED_RANGES, PORTS } from './cluster.js';
import { BLOCKED, FAR, FLOOD_PORTS, OUTSIDE, PODS, REMOTE_POD, SERVICE } from './network.js';
import { settled } from './settled.js';

const SENDERS = new URL('senders.js', import.meta.url);
const LANDING_MS = 20_000;
const { client, server, stranger, bystander, left, right } = PODS;

const PATHS = [
  ['pass', 'pod to pod', client, server, PORTS.pods],
  ['pass', 'pod to Service', client, server, PORTS.pods, SERVICE],
  ['pass', 'remote pod to pod', REMOTE_POD, server, PORTS.pods],
  ['pass', 'world to pod', OUTSIDE, server, PORTS.world],
  ['pass', 'pod to geoblocked address', client, BLOCKED, PORTS.pods],
  ['drop', 'pod to pod, denied at egress', stranger, server, PORTS.world],
  ['drop', 'pod to pod, denied at ingress', client, stranger, PORTS.pods],
  ['drop', 'pod to Service, denied at egress', client, server, PORTS.world, SERVICE],
  ['drop', 'world to closed port', OUTSIDE, server, PORTS.closed],
  ['drop', 'world to flapping pod', OUTSIDE, bystander, PORTS.world],
  ['drop', 'geoblocked to pod', BLOCKED, server, PORTS.world],
  ['drop', 'geoblocked to pod, by flapping uplink', FAR.blocked, server, PORTS.world],
  ['pass', 'bridged pods, allowed by AccessPolicy', left, right, PORTS.pods],
  ['pass', 'bridged pod to Service', left, server, PORTS.world, SERVICE],
  ['pass', 'bridged pod to geoblocked address, masqueraded', left, CAMPUS.blocked, PORTS.pods],
  ['pass', 'bridge port to bridged pod', CAMPUS.outside, right, PORTS.world],
  ['pass', 'bridge port to node', CAMPUS.outside, NODE_ON_BRIDGE, PORTS.world],
  ['drop', 'bridged pods, denied at egress', left, right, PORTS.world],
  ['drop', 'bridged pods, denied by the Admin tier', left, right, PORTS.closed],
  ['drop', 'pod to bridged pod, denied by the Baseline tier', client, right, PORTS.pods],
  ['drop', 'bridge port to pod, denied by AccessPolicy', CAMPUS.outside, right, PORTS.closed],
  [
    'drop',
    "bridge port to node, denied by the node's rules",
    CAMPUS.outside,
    NODE_ON_BRIDGE,
    PORTS.closed,
  ],
  ['drop', 'geoblocked to node, by bridge port', CAMPUS.blocked, NODE_ON_BRIDGE, PORTS.world],
  ['drop', 'geoblocked to pod, by bridge port', CAMPUS.blocked, right, PORTS.world],
];

export const STREAMS = PATHS.flatMap((path) =>
  ['tcp', 'udp'].flatMap((protocol) => [0, 1].map((family) => [protocol, family, ...path])),
).map(([protocol, family, expected, name, from, to, [firstPort], via = to], index) => ({
  name: `${name}, ${protocol} over IPv${family ? 6 : 4}`,
  expected,
  protocol,
  source: from[family],
  address: to[family],
  dialled: via[family],
  port: firstPort + index,
}));

/** The streams whose expected verdict is not the one that the reference evaluator gives. */
export function disputedStreams(objects) {
  return STREAMS.filter(({ expected, protocol, source, address, port }) => {
    const flow = { from: source, to: address, protocol: protocol.toUpperCase(), port };
    const isAllowed =
      !BLOCKED_RANGES.some((range) => inCidr(source, range)) &&
      ['Egress', 'Ingress'].every((type) => decide(objects, type, flow).allowed);
    return isAllowed !== (expected === 'pass');
  }).map(({ name }) => name);
}

export const FLOODS = [stranger, FAR.outside, FAR.blocked].flatMap((from) =>
  [0, 1].map((family) => ({ source: from[family], address: server[family], ports: FLOOD_PORTS })),
);

export class Streams {
  #lab;
  #namespaces;
  /** What each stream had lost at the last stop, by its port. */
  #lost = new Map();

  constructor(lab) {
    this.#lab = lab;
    const ends = STREAMS.flatMap(({ source, address }) => [source, address]);
    this.#namespaces = new Set(ends.map((address) => lab.namespaceOf(address)));
    for (const namespace of this.#namespaces) nft(this.#countersIn(namespace), namespace);
  }

  async start(limitMs) {
    for (const stream of STREAMS) await this.#lab.call(stream.address, SOCKETS, 'listen', stream);
    for (const stream of STREAMS)
      await this.#lab.call(stream.source, SENDERS, 'start', stream, limitMs);
  }

  /**
   * Gives the last packets time to arrive. The whole time is used only if a packet is lost. `newlyLost`
   * has the allowed streams that have lost one since the last stop.
   */
  async stop() {
    await Promise.all(
      STREAMS.map((stream) => this.#lab.call(stream.source, SENDERS, 'stop', stream)),
    );
    const isLanded = ({ expected, lost, port }) =>
      expected === 'drop' || lost === (this.#lost.get(port) ?? 0);
    const counts = await settled(
      () => this.read(),
      ({ streams }) => streams.every(isLanded),
      LANDING_MS,
    );
    const newlyLost = counts.streams.filter((stream) => !isLanded(stream));
    this.#lost = new Map(counts.streams.map(({ port, lost }) => [port, lost]));
    return { ...counts, newlyLost };
  }

  async flood(floods, count) {
    for (const flood of floods) await this.#lab.call(flood.source, SENDERS, 'flood', flood, count);
  }

  read() {
    const counts = {};
    for (const namespace of this.#namespaces) {
      const text = nft('list table inet soak', namespace);
      for (const [, packets, name] of text.matchAll(/packets (\d+) .*comment "(.+)"/g))
        counts[name] = (counts[name] ?? 0) + Number(packets);
    }
    const streams = STREAMS.map((stream) => {
      const [sent, arrived, answers, answered] = ['sent', 'arrived', 'answers', 'answered'].map(
        (name) => counts[`${name} ${stream.port}`],
      );
      const lost = Math.abs(sent - arrived) + Math.abs(answers - answered);
      return { ...stream, sent, arrived, answers, answered, lost };
    });
    return { streams, flood: { sent: counts['sent flood'], arrived: counts['arrived flood'] } };
  }

  #countersIn(namespace) {
    const isHere = (address) => this.#lab.namespaceOf(address) === namespace;
    const flood = `udp dport ${FLOOD_PORTS.join('-')} counter`;
    const output = [`${flood} comment "sent flood"`];
    const input = [`${flood} comment "arrived flood"`];
    for (const { protocol, source, address, port } of STREAMS) {
      const rule = (field, name) =>
        `${protocol} ${field} ${port} counter comment "${name} ${port}"`;
      if (isHere(source)) output.push(rule('dport', 'sent'));
      if (isHere(source)) input.push(rule('sport', 'answered'));
      if (isHere(address)) input.push(rule('dport', 'arrived'));
      if (isHere(address)) output.push(rule('sport', 'answers'));
    }
    const chain = (hook, rules) =>
      `chain ${hook} { type filter hook ${hook} priority 0; ${rules.join('; ')}; }`;
    return `table inet soak { ${chain('input', input)}; ${chain('output', output)}; }`;
  }
}
