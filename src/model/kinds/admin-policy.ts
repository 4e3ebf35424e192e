/** The kinds of policy.networking.k8s.io: ClusterNetworkPolicy, and the two that it replaces. */
import { z } from 'zod';

import { quote } from '../../errors/problem.js';
import { patternFault, validPatterns } from '../../net/domain-name.js';
import { PORT_PROTOCOLS, type PortProtocol } from '../../net/protocol.js';
import { isRecord } from '../../source/object.js';
import {
  cidr,
  envelope,
  exactlyOne,
  list,
  nonEmptyList,
  portNumber,
  priorityUpTo,
  protocol as exactProtocol,
  refuse,
  ruleName,
  section,
  text,
} from '../schema/fields.js';
import type { PolicyWarning } from '../schema/issues.js';
import { modeOf, scopeWarnings } from '../schema/mode.js';
import { impossibleIn, looseSelector as selector } from '../schema/selector.js';
import type { Selector } from '../selector.js';
import {
  cidrPeer,
  type Direction,
  DIRECTIONS,
  type PortName,
  type PortRange,
} from './network-policy.js';
import {
  type Action,
  namesIn,
  type OrderedKind,
  type OrderedPeer,
  type OrderedPolicy,
  type OrderedRule,
  type PodSet,
  portNameWarnings,
} from './ordered-policy.js';

const MAX_PRIORITY = 1000;

type Ports = (PortRange | PortName)[];

const podSets = {
  namespaces: selector.transform((namespaces): PodSet => ({ type: 'pods', namespaces, pods: [] })),
  pods: z
    .strictObject({ namespaceSelector: section(selector), podSelector: selector })
    .transform((pods): PodSet => ({
      type: 'pods',
      namespaces: pods.namespaceSelector,
      pods: pods.podSelector,
    })),
};

const egressPeers = {
  ...podSets,
  networks: nonEmptyList(cidr).transform((cidrs) => cidrs.map((cidr) => cidrPeer(cidr))),
  nodes: selector.transform((nodes): OrderedPeer => ({ type: 'nodes', nodes })),
  // As written. The CRDs admit some invalid names, which must not void the whole policy.
  domainNames: nonEmptyList(text).transform((domainNames): OrderedPeer => ({
    type: 'domainNames',
    domainNames,
  })),
};

type PeerChoices = Readonly<Record<string, z.ZodType<OrderedPeer | OrderedPeer[]>>>;

/** Field names that are probably typos, not newer peer types. An API server would prune them. */
const LIKELY_TYPO = /^(namespace|pod|node|network|domain|cidr|ip)(s|selector|name|names|block)?$/i;

/** A peer with no known field is parsed as `unknown`, which fails closed as the API specifies. */
function peerOf(choices: PeerChoices): z.ZodType<OrderedPeer | OrderedPeer[] | 'unknown'> {
  const isUnknown = (value: unknown): boolean =>
    isRecord(value) &&
    !Object.keys(value).some((field) => Object.hasOwn(choices, field) || LIKELY_TYPO.test(field));
  return z.preprocess(
    (value) => (isUnknown(value) ? undefined : (value ?? null)),
    exactlyOne(choices)
      .optional()
      .transform((peer) => peer ?? 'unknown'),
  );
}

const range = { start: portNumber, end: portNumber };
const isInOrder = ({ start, end }: { start: number; end: number }): boolean => start <= end;
const OUT_OF_ORDER = { path: ['end'], error: 'is below the start' };

/** A named port matches any protocol, because the pod declares the protocol. */
const namedPort = text.transform((name): Ports =>
  (Object.keys(PORT_PROTOCOLS) as PortProtocol[]).map((protocol) => ({ protocol, name })),
);

function portsOver(protocol: PortProtocol): z.ZodType<Ports> {
  const destinationPort = exactlyOne({
    number: portNumber.transform((port) => ({ start: port, end: port })),
    range: z.strictObject(range).refine(isInOrder, OUT_OF_ORDER),
  });
  return z
    .strictObject({ destinationPort })
    .transform(({ destinationPort: { start, end } }) => [{ protocol, first: start, last: end }]);
}

const protocolEntry = exactlyOne({
  tcp: portsOver('tcp'),
  udp: portsOver('udp'),
  sctp: portsOver('sctp'),
  destinationNamedPort: namedPort,
});

/** The CRD accepts any string here. */
const protocol = z.preprocess(
  (name) => (typeof name === 'string' ? name.toUpperCase() : name),
  exactProtocol,
);

const portEntry = exactlyOne({
  portNumber: z
    .strictObject({ protocol, port: portNumber })
    .transform(({ protocol, port }): Ports => [{ protocol, first: port, last: port }]),
  portRange: z
    .strictObject({ protocol, ...range })
    .refine(isInOrder, OUT_OF_ORDER)
    .transform(({ protocol, start, end }): Ports => [{ protocol, first: start, last: end }]),
  namedPort,
});

interface RuleSpec {
  readonly name: string | undefined;
  readonly action: Action;
  readonly peers: readonly z.output<ReturnType<typeof peerOf>>[];
  readonly ports: readonly Ports[] | undefined;
}

const PEER_FIELDS = { ingress: 'from', egress: 'to' } as const;

function rulesOf(
  actions: Readonly<Record<string, Action>>,
  [portsField, entry]: [string, z.ZodType<Ports>],
  destinations: PeerChoices = egressPeers,
): Record<Direction, z.ZodType<RuleSpec[]>> {
  const schemaOf = (direction: Direction): z.ZodType<RuleSpec[]> => {
    const peers = nonEmptyList(peerOf(direction === 'ingress' ? podSets : destinations));
    const rule = z.strictObject({
      name: ruleName,
      action: z.enum(Object.keys(actions)).transform((name) => actions[name]),
      [PEER_FIELDS[direction]]: peers,
      [portsField]: nonEmptyList(entry).nullish(),
    });
    return list(
      rule.transform(
        (fields: Record<string, unknown>) =>
          ({
            name: fields.name,
            action: fields.action,
            peers: fields[PEER_FIELDS[direction]],
            ports: fields[portsField] ?? undefined,
          }) as RuleSpec,
      ),
    );
  };
  return { ingress: schemaOf('ingress'), egress: schemaOf('egress') };
}

function withValidNames(peer: OrderedPeer): OrderedPeer {
  return peer.type === 'domainNames'
    ? { ...peer, domainNames: validPatterns(peer.domainNames) }
    : peer;
}

function readRule({ peers, ports, ...rule }: RuleSpec, field: OrderedRule['field']): OrderedRule {
  const known = peers.filter((peer) => peer !== 'unknown');
  // Names cannot stop a flow, since a pod can dial an address that it has never looked up.
  const failsOpen = rule.action !== 'allow' && namesIn(known.flat()).length > 0;
  if (known.length === peers.length && !failsOpen) {
    const valid = known.flat().map(withValidNames);
    return { ...rule, field, peers: valid, ports: ports?.flat() ?? 'any' };
  }
  return rule.action === 'allow'
    ? { ...rule, field, peers: [], ports: 'any' }
    : { ...rule, field, action: 'deny', peers: 'any', ports: 'any' };
}

const NAMES_INVALID = {
  message:
    'a Deny or Pass rule cannot have domain names: use networks; on a cluster this rule denies everything',
  isError: true,
} as const;

function warningsOf(
  { peers, action }: RuleSpec,
  direction: Direction,
  index: number,
): PolicyWarning[] {
  return peers.flatMap((peer, at) => {
    const path = ['spec', direction, index, PEER_FIELDS[direction], at];
    if (peer === 'unknown') {
      const effect = action === 'allow' ? 'matches nothing' : 'denies everything';
      return { path, message: `this is no kind of peer that is known, so the rule ${effect}` };
    }
    if (Array.isArray(peer)) return peer.flatMap((each) => labelWarnings(each, path));
    if (peer.type !== 'domainNames') return labelWarnings(peer, path);
    if (action !== 'allow') return { path: [...path, 'domainNames'], ...NAMES_INVALID };
    return nameErrors(peer.domainNames, [...path, 'domainNames']);
  });
}

function nameErrors(names: readonly string[], path: PolicyWarning['path']): PolicyWarning[] {
  return names.flatMap((name, index) => {
    const fault = patternFault(name);
    if (fault === undefined) return [];
    return { path: [...path, index], message: `${quote(name)} ${fault}`, isError: true };
  });
}

function labelSelectorsOf(peer: OrderedPeer): Selector[] {
  switch (peer.type) {
    case 'pods':
      return [peer.namespaces, peer.pods].filter((each) => typeof each !== 'string');
    case 'nodes':
      return [peer.nodes];
    case 'addresses':
    case 'cidr':
    case 'countries':
    case 'domainNames':
    case 'workloads':
      return [];
  }
}

function labelWarnings(peer: OrderedPeer, path: PolicyWarning['path']): PolicyWarning[] {
  const text = impossibleIn(labelSelectorsOf(peer).flat());
  if (text === undefined) return [];
  return [{ path, message: `no label can be ${quote(text)}, so nothing has it` }];
}

function policyOf<Kind extends OrderedKind>(
  kind: Kind,
  spec: z.ZodType<
    Pick<OrderedPolicy, 'tier' | 'priority' | 'subject'> & Record<Direction, RuleSpec[]>
  >,
): z.ZodType<Omit<OrderedPolicy<Kind>, 'origin'>> {
  return z.strictObject({ ...envelope, spec }).transform(({ metadata, spec }) => {
    const { audited, warnings } = modeOf(metadata);
    const read = (direction: Direction): OrderedRule[] =>
      spec[direction].map((rule, index) => readRule(rule, [direction, index]));
    const ofRules = DIRECTIONS.flatMap((direction) =>
      spec[direction].flatMap((rule, index) => warningsOf(rule, direction, index)),
    );
    const rules = { ingress: read('ingress'), egress: read('egress') };
    return {
      kind,
      name: metadata.name,
      tier: spec.tier,
      priority: spec.priority,
      audited,
      subject: spec.subject,
      rules,
      warnings: [
        ...warnings,
        ...scopeWarnings(metadata),
        ...labelWarnings(spec.subject, ['spec', 'subject']),
        ...ofRules,
        ...portNameWarnings(rules.egress),
      ],
    };
  });
}

const subject = exactlyOne(podSets);
const priority = priorityUpTo(MAX_PRIORITY);

export const clusterNetworkPolicy = policyOf(
  'ClusterNetworkPolicy',
  z.strictObject({
    tier: z
      .enum(['Admin', 'Baseline'])
      .transform((tier) => (tier === 'Admin' ? 'admin' : 'baseline')),
    priority,
    subject,
    ...rulesOf({ Accept: 'allow', Deny: 'deny', Pass: 'pass' }, ['protocols', protocolEntry]),
  }),
);

export const adminNetworkPolicy = policyOf(
  'AdminNetworkPolicy',
  z
    .strictObject({
      priority,
      subject,
      ...rulesOf({ Allow: 'allow', Deny: 'deny', Pass: 'pass' }, ['ports', portEntry]),
    })
    .transform((spec) => ({ ...spec, tier: 'admin' as const })),
);

const baselinePeers = {
  ...egressPeers,
  domainNames: z
    .unknown()
    .transform((_, context) =>
      refuse(context, [], 'this kind has no domain names: use an AdminNetworkPolicy'),
    ),
};

/** This kind has no priority, and is evaluated last. */
export const baselineAdminNetworkPolicy = policyOf(
  'BaselineAdminNetworkPolicy',
  z
    .strictObject({
      subject,
      ...rulesOf({ Allow: 'allow', Deny: 'deny' }, ['ports', portEntry], baselinePeers),
    })
    .transform((spec) => ({ ...spec, tier: 'baseline' as const, priority: MAX_PRIORITY + 1 })),
).refine(({ name }) => name === 'default', {
  path: ['metadata', 'name'],
  error: 'a BaselineAdminNetworkPolicy must be named default',
});
