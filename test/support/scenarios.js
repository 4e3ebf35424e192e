// Random clusters, edits and flows, drawn from so few values that they often match each other.
import fc from 'fast-check';

import { addressesOf, namespace, pod, policy } from './objects.js';

export const LOCAL_PODS = 4;
const PODS = 8;
const POLICIES = 6;
export const NAMESPACES = ['red', 'blue'];
export const PORTS = [1, 53, 79, 80, 81, 255, 256, 443, 1023, 1024, 32768, 65535];
const OUTSIDE = [
  ['192.0.2.0', '2001:db8::'],
  ['192.0.2.127', '2001:db8:0:ffff::1'],
  ['192.0.2.128', '2001:db8:1::1'],
  ['198.51.100.9', '3fff::9'],
];
const NODES = [1, 2].map((n) => [`10.0.0.${n}`, `fd00::${n}`]);
/** Each ipBlock, with its possible excepts. */
export const BLOCKS = {
  '0.0.0.0/0': ['10.244.0.0/16', '10.244.1.2/32', '192.0.2.0/24', '192.0.2.0/25', '128.0.0.0/1'],
  '10.244.0.0/16': ['10.244.1.0/24', '10.244.1.2/31', '10.244.2.6/32'],
  '10.244.1.3/30': ['10.244.1.1/32'],
  '192.0.2.0/24': ['192.0.2.0/25', '192.0.2.0/32', '192.0.2.128/26'],
  '192.0.2.0/25': ['192.0.2.64/26'],
  '::/0': ['::/1', '2001:db8::/32', 'fd00:244:1::/64'],
  '2001:db8::/32': ['2001:db8::/48', '2001:db8::/128'],
  'fd00:244::/32': ['fd00:244:2::/64', 'fd00:244:1::2/127'],
};

/** Names that pods look up, and patterns that match some of them, in the spellings that rules take. */
export const NAMES = [
  'example.com',
  'api.example.com',
  'www.example.com',
  'eu.api.example.com',
  'a.b.api.example.com',
  'badexample.com',
  'example.org',
  'files.example.net',
];
export const PATTERNS = [
  '*.example.com',
  '*.API.example.com.',
  '*.example.net',
  'example.com',
  'Api.Example.Com',
  'eu.api.example.com.',
  'example.org',
];

export const oneOf = (values) => fc.constantFrom(...values);
export const few = (item, maxLength) => fc.array(item, { maxLength });
export const someOf = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
export const index = (count) => fc.nat(count - 1);
export const rarely = (usual, rare) => fc.oneof({ arbitrary: usual, weight: 7 }, rare);

export const labels = someOf({ app: oneOf(['a', 'b']), tier: oneOf(['x', 'y']) });
export const protocol = oneOf(['TCP', 'TCP', 'UDP', 'SCTP']);
export const portName = oneOf(['web', 'dns']);

const key = oneOf(['app', 'tier', 'kubernetes.io/metadata.name']);
const requirement = fc.oneof(
  fc.record({ key, operator: oneOf(['Exists', 'DoesNotExist']) }),
  fc.record({
    key,
    operator: oneOf(['In', 'NotIn']),
    values: fc.subarray(['a', 'b', 'x', 'red'], { minLength: 1 }),
  }),
);
export const selector = fc.oneof(
  fc.constant({}),
  fc.record({ matchLabels: labels }),
  someOf({ matchLabels: labels, matchExpressions: few(requirement, 2) }),
);

export const peer = fc.oneof(
  fc.record({ podSelector: selector }),
  fc.record(
    { namespaceSelector: selector, podSelector: selector },
    { requiredKeys: ['namespaceSelector'] },
  ),
  oneOf(Object.keys(BLOCKS)).chain((cidr) =>
    fc.subarray(BLOCKS[cidr]).map((except) => ({ ipBlock: { cidr, except } })),
  ),
);
export const port = fc.oneof(
  someOf({ protocol, port: oneOf(PORTS) }),
  fc.record({ protocol, port: portName }),
  fc
    .tuple(protocol, oneOf(PORTS), oneOf(PORTS))
    .map(([protocol, a, b]) => ({ protocol, port: Math.min(a, b), endPort: Math.max(a, b) })),
);

/** Distinct rules, each for one port that no flow uses. */
export const fillers = (length, ruleFor) => Array.from({ length }, (_, n) => ruleFor(2000 + n));

/**
 * Sometimes preceded by enough rules that match nothing to push these into later words of the
 * bitmap.
 */
const rules = (side) =>
  fc
    .tuple(
      rarely(fc.constant(0), oneOf([62, 63, 127])),
      few(someOf({ [side]: few(peer, 3), ports: few(port, 3) }), 3),
    )
    .map(([padding, drawn]) => [...fillers(padding, (port) => ({ ports: [{ port }] })), ...drawn]);

export const anyPolicy = fc
  .tuple(
    index(POLICIES),
    oneOf(NAMESPACES),
    someOf({ podSelector: selector, policyTypes: fc.subarray(['Ingress', 'Egress']) }),
    fc.record({ ingress: rules('from'), egress: rules('to') }),
  )
  .map(([n, space, head, tail]) => [`policy ${n}`, policy(`${space}/p${n}`, { ...head, ...tail })]);

const podAddresses = (n) => addressesOf(n + 1, n < LOCAL_PODS ? 1 : 2);

const podNumbered = (n, spaces) =>
  fc
    .record({
      space: oneOf(spaces),
      labels,
      serviceAccountName: oneOf([undefined, 'robot']),
      uid: oneOf(['first', 'second']),
      ports: few(fc.record({ name: portName, protocol, containerPort: oneOf([53, 80, 443]) }), 3),
      phase: rarely(fc.constant('Running'), oneOf(['Pending', 'Succeeded', 'Failed'])),
      hostNetwork: rarely(fc.constant(false), fc.boolean()),
    })
    .map(({ space, ...options }) => [
      `pod ${n}`,
      pod(`${space}/pod${n}`, podAddresses(n), {
        ...options,
        node: n < LOCAL_PODS ? 'node-1' : 'node-2',
      }),
    ]);

const anyNamespace = (spaces) =>
  fc.tuple(oneOf(spaces), labels).map(([name, own]) => [name, namespace(name, own)]);

const ENDS = [...Array.from({ length: PODS }, (_, n) => podAddresses(n)), ...OUTSIDE, ...NODES];

/** A flow between two ends, in one family. */
export const anyFlow = fc
  .tuple(
    index(ENDS.length),
    index(ENDS.length - 1),
    index(2),
    protocol,
    fc.oneof(oneOf(PORTS), oneOf([53, 80, 443])),
  )
  .map(([from, step, family, protocol, port]) => ({
    from: ENDS[from][family],
    to: ENDS[(from + 1 + step) % ENDS.length][family],
    protocol,
    port,
  }));

/** The names under which a pod has looked up one address. */
export const anyNames = fc.uniqueArray(oneOf(NAMES), { maxLength: 3 });

/** A flow whose sender has looked up the destination's address under `names`. */
export const anyNamedFlow = fc
  .tuple(anyFlow, anyNames)
  .map(([flow, names]) => ({ ...flow, names }));

/**
 * A cluster's objects, at first and after each batch of edits. Each part is drawn as [slot,
 * object]. The `lasting` parts exist from the start; `others` come with edits.
 */
export function historyOf({ policy, others = [], lasting = [], spaces = NAMESPACES }) {
  const setting = fc.oneof(
    policy,
    index(PODS).chain((n) => podNumbered(n, spaces)),
    fc.oneof(anyNamespace(spaces), ...others),
  );
  const edit = fc.oneof(
    { arbitrary: setting, weight: 3 },
    setting.map(([slot]) => [slot, undefined]),
  );
  return fc
    .tuple(
      fc.tuple(...Array.from({ length: PODS }, (_, n) => podNumbered(n, spaces)), ...lasting),
      fc.array(policy, { minLength: 2, maxLength: 6 }),
      fc.array(few(edit, 4), { minLength: 1, maxLength: 8 }),
    )
    .map(([first, policies, batches]) => {
      const slots = new Map();
      return [[...first, ...policies], ...batches].map((batch) => {
        for (const [slot, object] of batch) slots.set(slot, object);
        return [...slots.values()].filter(Boolean);
      });
    });
}

export const anyHistory = historyOf({ policy: anyPolicy });
