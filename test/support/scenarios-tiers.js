// Random policies of the ordered kinds, and the objects that only they look at.
import fc from 'fast-check';

import { API_SERVER, apiServerSlice, groups, loaded } from './address-groups.js';
import {
  accessPolicy,
  adminPolicy,
  audited,
  clusterPolicy,
  distinctRules,
  node,
  policy,
  service,
} from './objects.js';
import {
  BLOCKS,
  few,
  fillers,
  historyOf,
  index,
  labels,
  NAMESPACES,
  oneOf,
  anyPolicy,
  PATTERNS,
  port,
  portName,
  PORTS,
  protocol,
  rarely,
  selector,
  someOf,
} from './scenarios.js';

const some = (item, maxLength = 2) => fc.array(item, { minLength: 1, maxLength });
const record = (fields, ...optional) =>
  fc.record(fields, {
    requiredKeys: Object.keys(fields).filter((name) => !optional.includes(name)),
    noNullPrototype: true,
  });

const VALUES = {
  'k8s:ns': NAMESPACES,
  'k8s:sa': ['default', 'robot'],
  'k8s:label:app': ['a', 'b'],
  'k8s:pod': ['pod0', 'pod1', 'pod5'],
  'service:name': ['s0', 's1'],
  'cl:service:tier': ['x', 'y'],
  'site:location': ['eu-west', 'us-east'],
};
const attributes = oneOf(Object.keys(VALUES)).chain((key) =>
  fc.oneof(
    fc.constant({}),
    oneOf(VALUES[key]).map((value) => ({ matchLabels: { [key]: value } })),
    oneOf(['Exists', 'DoesNotExist']).map((operator) => ({
      matchExpressions: [{ key, operator }],
    })),
    fc
      .tuple(oneOf(['In', 'NotIn']), fc.subarray(VALUES[key], { minLength: 1 }))
      .map(([operator, values]) => ({ matchExpressions: [{ key, operator, values }] })),
  ),
);

const cidrs = some(oneOf(Object.keys(BLOCKS)));
const range = fc
  .tuple(oneOf(PORTS), oneOf(PORTS))
  .map(([a, b]) => ({ start: Math.min(a, b), end: Math.max(a, b) }));

/**
 * Often preceded by rules that match nothing, so that these rules straddle two words of the bitmap.
 */
const padded = (rule, filler) =>
  fc
    .tuple(fc.oneof(fc.constant(0), oneOf([0, 61, 62, 63, 64, 126])), few(rule, 4))
    .map(([padding, drawn]) => [...fillers(padding, filler), ...drawn]);

const namedPeer = record({ domainNames: some(oneOf(PATTERNS), 3) });

/** They overlap one another, the blocks, the countries and the pods. */
export const GROUPS = {
  wide: ['192.0.2.0/25', '198.51.100.0/24', '2001:db8::/32', '10.244.1.2/31'],
  narrow: ['192.0.2.64/26', '192.0.2.128/26', '10.244.2.0/24'],
  six: ['2001:db8::/48', 'fd00:244:1::/64'],
};
const ADDRESS_OBJECTS = [
  ...Object.entries(GROUPS).flatMap((group) => loaded(...group)),
  apiServerSlice(['10.0.0.2'], 443),
].map((object, n) => fc.constant([`addresses ${n}`, object]));
const groupName = rarely(oneOf(Object.keys(GROUPS)), fc.constant('missing'));
const addressPeer = fc.oneof(
  { arbitrary: some(groupName).map((names) => groups(...names)), weight: 3 },
  fc.constant(API_SERVER),
);

/** Only a rule that allows or logs can have domain names. */
const isValid = ({ action, to, peers = to }) =>
  ['Accept', 'Allow', 'Log'].includes(action) || !peers?.some(({ domainNames }) => domainNames);

const accessRulesWith = (...morePeers) =>
  record(
    {
      defaultAction: oneOf(['Deny', 'Allow', 'Next', 'Next']),
      rules: padded(
        record(
          {
            action: oneOf(['Allow', 'Deny', 'Pass', 'Log']),
            peers: some(
              fc.oneof(
                record({ cidrs }),
                record({ countries: some(oneOf(['DE', 'FR', 'JP'])) }),
                record({ workloads: attributes }),
                ...morePeers,
              ),
            ),
            ports: some(port),
          },
          'peers',
          'ports',
        ).filter(isValid),
        (port) => ({ action: 'Deny', ports: [{ port }] }),
      ),
    },
    'defaultAction',
  );
const accessRules = accessRulesWith();
const head = { priority: index(3), mode: oneOf(['Enforce', 'Enforce', 'Audit']) };
const anyAccessPolicy = fc
  .tuple(
    index(3),
    fc.oneof(
      {
        weight: 3,
        arbitrary: record(
          {
            ...head,
            subject: record({ workloads: attributes }),
            ingress: accessRules,
            egress: accessRulesWith({ arbitrary: namedPeer, weight: 2 }),
          },
          'ingress',
          'egress',
        ),
      },
      record({ ...head, subject: record({ nodes: selector }), ingress: accessRules }),
    ),
  )
  .map(([n, spec]) => [`access ${n}`, accessPolicy(`p${n}`, spec)]);

const podSets = [
  record({ namespaces: selector }),
  record({ pods: record({ namespaceSelector: selector, podSelector: selector }) }),
];
const destinations = [...podSets, record({ networks: cidrs }), record({ nodes: selector })];

function adminSpec(
  actions,
  field,
  entry,
  filler,
  morePeers = [{ arbitrary: namedPeer, weight: 2 }],
) {
  const peers = { from: fc.oneof(...podSets), to: fc.oneof(...destinations, ...morePeers) };
  const rules = (side) =>
    padded(
      record(
        { action: oneOf(actions), [side]: some(peers[side]), [field]: some(entry) },
        field,
      ).filter(isValid),
      (port) => ({ action: 'Deny', [side]: [{ namespaces: {} }], [field]: [filler(port)] }),
    );
  return { subject: fc.oneof(...podSets), ingress: rules('from'), egress: rules('to') };
}

const destinationPort = fc.oneof(record({ number: oneOf(PORTS) }), record({ range }));
const protocolEntry = fc.oneof(
  ...['tcp', 'udp', 'sctp'].map((name) => record({ [name]: record({ destinationPort }) })),
  record({ destinationNamedPort: portName }),
);
const portEntry = fc.oneof(
  record({ portNumber: record({ protocol, port: oneOf(PORTS) }) }),
  fc.tuple(protocol, range).map(([protocol, ends]) => ({ portRange: { protocol, ...ends } })),
  record({ namedPort: portName }),
);
const older = (actions, morePeers) =>
  adminSpec(actions, 'ports', portEntry, (port) => ({ portNumber: { port } }), morePeers);

const anyAdminPolicy = fc.oneof(
  fc
    .tuple(
      index(2),
      record({
        tier: oneOf(['Admin', 'Baseline']),
        priority: index(3),
        ...adminSpec(['Accept', 'Deny', 'Pass'], 'protocols', protocolEntry, (number) => ({
          tcp: { destinationPort: { number } },
        })),
      }),
    )
    .map(([n, spec]) => [`cluster ${n}`, clusterPolicy(`p${n}`, spec)]),
  record({ priority: index(3), ...older(['Allow', 'Deny', 'Pass']) }).map((spec) => [
    'admin',
    adminPolicy('p0', spec),
  ]),
  record(older(['Allow', 'Deny'], [])).map((spec) => [
    'baseline',
    { ...adminPolicy('default', spec), kind: 'BaselineAdminNetworkPolicy' },
  ]),
);

const sometimesAudited = (setting) =>
  rarely(
    setting,
    setting.map(([slot, object]) => [slot, audited(object)]),
  );

const anyService = fc
  .tuple(index(2), oneOf(NAMESPACES), labels, someOf({ tier: oneOf(['x', 'y']) }))
  .map(([n, space, selector, own]) => {
    const object = service(`${space}/s${n}`, [], [], { selector });
    return [`service ${n}`, { ...object, metadata: { ...object.metadata, labels: own } }];
  });

const nodeNumbered = (n) => labels.map((own) => [`node ${n}`, node(n, own)]);

const anyNodePolicy = record({
  ...head,
  subject: record({ nodes: fc.oneof(fc.constant({}), selector) }),
  ingress: accessRules,
}).map((spec) => ['for nodes', accessPolicy('nodes', spec)]);

/** The usual use of names: rules for many pods, between Deny rules for addresses. */
export const anyNamesPolicy = fc
  .tuple(
    index(2),
    record({
      ...head,
      subject: record({ workloads: rarely(fc.constant({}), attributes) }),
      egress: record({
        defaultAction: oneOf(['Deny', 'Deny', 'Next']),
        rules: some(
          fc.oneof(
            {
              weight: 3,
              arbitrary: record({
                action: rarely(fc.constant('Allow'), fc.constant('Log')),
                peers: some(namedPeer),
                ports: fc.oneof(fc.constant(undefined), some(port, 3)),
              }),
            },
            record({ action: oneOf(['Deny', 'Pass']), peers: some(record({ cidrs }), 1) }),
          ),
          4,
        ),
      }),
    }),
  )
  .map(([n, spec]) => [`names ${n}`, accessPolicy(`names${n}`, spec)]);

export const anyTieredPolicy = fc.oneof(
  { arbitrary: fc.oneof({ arbitrary: anyAccessPolicy, weight: 2 }, anyNamesPolicy), weight: 4 },
  { arbitrary: sometimesAudited(anyAdminPolicy), weight: 3 },
  { arbitrary: sometimesAudited(anyPolicy), weight: 3 },
);

export const anyTieredHistory = historyOf({
  policy: anyTieredPolicy,
  others: [anyService, nodeNumbered(2)],
  lasting: [nodeNumbered(1), nodeNumbered(2), anyService, anyNodePolicy],
});

const groupRules = record({
  defaultAction: oneOf(['Deny', 'Allow', 'Next']),
  rules: some(
    record(
      {
        action: oneOf(['Allow', 'Allow', 'Deny', 'Pass', 'Log']),
        peers: some(
          fc.oneof(
            { arbitrary: addressPeer, weight: 3 },
            record({ cidrs }),
            record({ countries: fc.constant(['DE']) }),
          ),
        ),
        ports: some(port),
      },
      'ports',
    ),
    4,
  ),
});
const anyGroupPolicy = fc
  .tuple(
    index(2),
    rarely(
      record({
        ...head,
        subject: record({ workloads: rarely(fc.constant({}), attributes) }),
        ingress: groupRules,
        egress: groupRules,
      }),
      record({ ...head, subject: fc.constant({ nodes: {} }), ingress: groupRules }),
    ),
  )
  .map(([n, spec]) => [`groups ${n}`, accessPolicy(`groups${n}`, spec)]);

/** Mostly rules that name AddressGroups or the API server. */
export const anyGroupHistory = historyOf({
  policy: fc.oneof({ arbitrary: anyGroupPolicy, weight: 2 }, anyTieredPolicy),
  lasting: [nodeNumbered(1), nodeNumbered(2), ...ADDRESS_OBJECTS],
});

/** A NetworkPolicy whose first rule allows everything, in both directions. */
const largePolicy = (space, count, podSelector = {}) =>
  policy(`${space}/large`, {
    podSelector,
    ingress: distinctRules(count),
    egress: distinctRules(count),
  });

const withObjects = (history, added) => history.map((objects) => [...objects, ...added]);

const LOW_PORTS = { action: 'Allow', ports: [{ portRange: { start: 1, end: 443 } }] };
const ALLOWING_LOW_PORTS = adminPolicy('low-ports', {
  priority: 1000,
  subject: { namespaces: {} },
  ingress: [{ ...LOW_PORTS, from: [{ namespaces: {} }] }],
  egress: [{ ...LOW_PORTS, to: [{ namespaces: {} }] }],
});

/** Every pod is past the limit of 1,024 rules by NetworkPolicy alone, and has an admin Allow. */
export const anyHistoryPastLimit = anyTieredHistory.map((history) =>
  withObjects(history, [
    ALLOWING_LOW_PORTS,
    ...NAMESPACES.map((space) => largePolicy(space, 1025)),
  ]),
);

const anyLargePolicies = oneOf([1020, 1025]).chain((count) => {
  const plain = selector.map((pods) => NAMESPACES.map((space) => largePolicy(space, count, pods)));
  const ordered = record({
    ...head,
    subject: fc.oneof(record({ workloads: attributes }), record({ nodes: selector })),
    ingress: fc.constant({ rules: distinctRules(count, { action: 'Allow' }) }),
  }).map((spec) => [accessPolicy('large', spec)]);
  return fc.oneof(
    { arbitrary: plain, weight: 2 },
    plain.map((policies) => policies.map(audited)),
    ordered,
  );
});

/** Some subjects are just within the limit or past it, by enforced or by audited rules. */
export const anyHistoryAtLimit = fc
  .tuple(anyTieredHistory, anyLargePolicies)
  .map(([history, large]) => withObjects(history, large));
