// The soak's objects. However they are edited, each stream's verdict stays the same.
import {
  app,
  block,
  geoBlocking,
  isolating,
  namespace,
  node,
  pod,
  service,
  tcp,
  udp,
} from '../support/objects.js';
import { BLOCKED, OUTSIDE, PODS, REMOTE_POD, SERVICE, PROBE_PAIRS } from './network.js';

/** Each is a range, since every stream has a port of its own. */
export const PORTS = { pods: [1000, 1099], world: [2000, 2099], closed: [3000, 3099] };
export const PROBE_PORTS = { policy: [4000, 4001], pods: 4002, list: 4003 };

const TEAMS = 16;
const LIST_ENTRIES = 5000;

const both = (range) => [tcp(...range), udp(...range)];
const hosts = (addresses) =>
  addresses.map((address) => block(`${address}/${address.includes(':') ? 128 : 32}`));
const remote = (key, addresses, options) => pod(key, addresses, { node: 'node-2', ...options });

/** Rules that tell the short-lived pods apart, on ports that no stream uses. */
function extraRules(random) {
  return Array.from({ length: random ? 1 + random.below(12) : 0 }, () => ({
    from: [
      {
        namespaceSelector: {},
        podSelector: { matchLabels: { team: `team-${random.below(TEAMS)}` } },
      },
      block(`172.16.${random.below(256)}.0/24`),
    ],
    ports: [tcp(5000 + random.below(1000))],
  }));
}

/** Opens one of the policy's probe ports. Without `random`, returns the initial policy. */
export function serverPolicy(side, random) {
  const rules = [
    { from: [app('client'), app('friend')], ports: both(PORTS.pods) },
    { ports: [...both(PORTS.world), udp(PROBE_PORTS.list)] },
    { from: hosts(OUTSIDE), ports: [udp(PROBE_PORTS.policy[side])] },
    { from: [app('chosen')], ports: [udp(PROBE_PORTS.pods)] },
  ];
  // The extra rules go first, so that the streams' rules move to other bits.
  return isolating('server', { egress: [], ingress: [...extraRules(random), ...rules] });
}

export function clientPolicy(random) {
  const egress = [
    { to: [app('server'), app('stranger'), ...hosts(BLOCKED)], ports: both(PORTS.pods) },
    { ports: [{ port: 'web' }] },
  ];
  return isolating('client', { ingress: extraRules(random), egress });
}

/** Blocks one address of the pair: the one that is not on `side`. */
export function list(side, random) {
  const others = Array.from(
    { length: random ? random.below(LIST_ENTRIES) : 0 },
    () => `${20 + random.below(60)}.${random.below(256)}.${random.below(256)}.0/24`,
  );
  const block = ['192.0.2.0/24', '2001:db8::/32', PROBE_PAIRS.listed[1 - side], ...others];
  return geoBlocking({ block })[1];
}

/** The pod that loses its label comes first. */
export function probePods(side) {
  return [1 - side, side].map((n) =>
    remote(`twin-${n}`, [PROBE_PAIRS.pods[n]], {
      labels: { app: n === side ? 'chosen' : 'other' },
    }),
  );
}

export function passingPod(n, random) {
  const addresses = [
    `10.${128 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}`,
    `fd00:9::${n >> 12}:${n & 4095}`,
  ];
  return remote(`batch-${n >> 3}/job-${n}`, addresses, {
    uid: `job-${n}`,
    labels: { team: `team-${random.below(TEAMS)}`, run: `run-${n}` },
    ports: [{ name: 'web', containerPort: 6000 + random.below(8) }],
  });
}

export function localPod(name, generation = 0) {
  return pod(name, PODS[name], { uid: `${name}-${generation}` });
}

export function firstObjects(servicePorts) {
  return [
    node(1),
    node(2),
    namespace('default'),
    ...Object.keys(PODS).map((name) => localPod(name)),
    remote('friend', REMOTE_POD),
    ...probePods(0),
    service(
      'server',
      SERVICE,
      servicePorts.map((port) => [port, port]),
    ),
    serverPolicy(0),
    clientPolicy(),
    ...['stranger', 'bystander', 'visitor'].map((name) =>
      isolating(name, { ingress: [], egress: [] }),
    ),
    geoBlocking({})[0],
    list(0),
  ];
}
