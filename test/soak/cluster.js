// The soak's objects. However they are edited, each stream's verdict stays the same.
import {
  accessPolicy,
  app,
  block,
  clusterPolicy,
  geoBlocking,
  isolating,
  namespace,
  node,
  pod,
  service,
  tcp,
  udp,
  workload,
} from '../support/objects.js';
import { CAMPUS, NODE_ON_BRIDGE } from './bridges.js';
import { BLOCKED, OUTSIDE, PODS, REMOTE_POD, SERVICE, PROBE_PAIRS } from './network.js';

/** Each is a range, since every stream has a port of its own. */
export const PORTS = { pods: [1000, 1199], world: [2000, 2199], closed: [3000, 3199] };
export const PROBE_PORTS = {
  policy: [4000, 4001],
  access: [4004, 4005],
  admin: [4006, 4007],
  pods: 4002,
  list: 4003,
};
export const VISITOR_PORT = 4008;

export const BLOCKED_RANGES = ['192.0.2.0/24', '2001:db8::/32'];

const TEAMS = 16;
const LIST_ENTRIES = 5000;

const both = (range) => [tcp(...range), udp(...range)];
const cidrsOf = (addresses) => addresses.map((each) => `${each}/${each.includes(':') ? 128 : 32}`);
const hosts = (addresses) => cidrsOf(addresses).map((cidr) => block(cidr));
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
    { from: [app('visitor')], ports: [tcp(VISITOR_PORT)] },
    { from: [app('chosen')], ports: [udp(PROBE_PORTS.pods)] },
  ];
  // The extra rules go first, so that the streams' rules move to other bits.
  return isolating('server', { egress: [], ingress: [...extraRules(random), ...rules] });
}

export function clientPolicy(random) {
  const egress = [
    {
      to: [app('server'), app('stranger'), app('right'), ...hosts(BLOCKED)],
      ports: both(PORTS.pods),
    },
    { ports: [{ port: 'web' }] },
  ];
  return isolating('client', { ingress: extraRules(random), egress });
}

const podsOf = (name) => ({ pods: { namespaceSelector: {}, ...app(name) } });
const protocols = ([start, end]) =>
  ['tcp', 'udp'].map((name) => ({ [name]: { destinationPort: { range: { start, end } } } }));
const protocolOf = (name, number) => ({ [name]: { destinationPort: { number } } });

/** As `extraRules`, for the ordered kinds. `ruleOf` gets a team and a port. */
function extraOrderedRules(random, actions, ruleOf) {
  return Array.from({ length: random ? 1 + random.below(12) : 0 }, () => ({
    action: random.pick(actions),
    ...ruleOf(`team-${random.below(TEAMS)}`, 5000 + random.below(1000)),
  }));
}

/** The first of the three tiers on the pod `right`. It opens one of its probe ports. */
export function rightAccess(side, random) {
  const extra = extraOrderedRules(random, ['Allow', 'Deny'], (team, port) => ({
    peers: [{ workloads: { matchLabels: { 'k8s:label:team': team } } }],
    ports: [tcp(port)],
  }));
  const rules = [
    { action: 'Allow', peers: [workload('left')], ports: both(PORTS.pods) },
    { action: 'Deny', peers: [{ cidrs: cidrsOf(CAMPUS.outside) }], ports: both(PORTS.closed) },
    { action: 'Allow', peers: [workload('friend')], ports: [udp(PROBE_PORTS.access[side])] },
  ];
  return accessPolicy('right', {
    subject: workload('right'),
    ingress: { rules: [...extra, ...rules], defaultAction: 'Next' },
  });
}

/** The second tier. Its Deny shadows a part of the Accept after it. */
export function rightAdmin(side, random) {
  const extra = extraOrderedRules(random, ['Accept', 'Deny', 'Pass'], (team, port) => ({
    from: [{ pods: { namespaceSelector: {}, podSelector: { matchLabels: { team } } } }],
    protocols: [protocolOf('tcp', port)],
  }));
  const rules = [
    {
      action: 'Deny',
      from: [podsOf('left')],
      protocols: [PORTS.pods, PORTS.closed].flatMap(protocols),
    },
    { action: 'Accept', from: [podsOf('left')] },
    {
      action: 'Accept',
      from: [podsOf('friend')],
      protocols: [protocolOf('udp', PROBE_PORTS.admin[side])],
    },
  ];
  const ingress = [...extra, ...rules];
  return clusterPolicy('admin', { tier: 'Admin', priority: 0, subject: podsOf('right'), ingress });
}

const RIGHT_BASELINE = clusterPolicy('baseline', {
  tier: 'Baseline',
  priority: 0,
  subject: podsOf('right'),
  ingress: [{ action: 'Deny', from: [{ namespaces: {} }] }],
});

const NODE_RULES = accessPolicy('nodes', {
  subject: { nodes: {} },
  ingress: { rules: [{ action: 'Deny', ports: both(PORTS.closed) }], defaultAction: 'Next' },
});

const LEFT_EGRESS = [
  { to: [app('right'), ...hosts(CAMPUS.blocked)], ports: [PORTS.pods, PORTS.closed].flatMap(both) },
  { to: [app('server')], ports: both(PORTS.world) },
];

function ownNode() {
  const own = node(1);
  own.status.addresses.push(...NODE_ON_BRIDGE.map((address) => ({ type: 'ExternalIP', address })));
  return own;
}

/** Blocks one address of the pair: the one that is not on `side`. */
export function list(side, random) {
  const others = Array.from(
    { length: random ? random.below(LIST_ENTRIES) : 0 },
    () => `${20 + random.below(60)}.${random.below(256)}.${random.below(256)}.0/24`,
  );
  const block = [...BLOCKED_RANGES, PROBE_PAIRS.listed[1 - side], ...others];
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
    ownNode(),
    node(2),
    namespace('default'),
    ...Object.keys(PODS).map((name) => localPod(name)),
    remote('friend', REMOTE_POD),
    ...probePods(0),
    service(
      'server',
      SERVICE,
      servicePorts.map((port) => [port, port]),
      { selector: { app: 'server' } },
    ),
    serverPolicy(0),
    clientPolicy(),
    rightAccess(0),
    rightAdmin(0),
    RIGHT_BASELINE,
    NODE_RULES,
    isolating('left', { ingress: [], egress: LEFT_EGRESS }),
    isolating('visitor', { ingress: [], egress: [{ to: [app('server')] }] }),
    isolating('target', { ingress: [{ ports: [{ protocol: 'TCP' }] }], egress: [] }),
    ...['stranger', 'bystander'].map((name) => isolating(name, { ingress: [], egress: [] })),
    geoBlocking({})[0],
    list(0),
  ];
}
