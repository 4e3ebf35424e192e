// Random policies whose rows rule sets share: wide selectors of many shapes, long lists and copies.
import fc from 'fast-check';

import { adminPolicy, block, node, policy } from './objects.js';
import {
  few,
  historyOf,
  index,
  NAMESPACES,
  oneOf,
  peer,
  port,
  PORTS,
  selector,
  someOf,
} from './scenarios.js';
import { anyTieredPolicy } from './scenarios-tiers.js';

const SPACES = [...NAMESPACES, 'green', 'grey'];
const upTo = (length, make) => Array.from({ length }, (_, n) => make(n));
const exactly = (item, length) => fc.array(item, { minLength: length, maxLength: length });

/** A test that every pod passes gives a selector another shape. */
const shaped = fc
  .tuple(fc.oneof(fc.constant({}), selector), index(12))
  .map(([{ matchLabels, matchExpressions = [] }, n]) => ({
    matchLabels,
    matchExpressions: [...matchExpressions, { key: `absent-${n}`, operator: 'DoesNotExist' }],
  }));
const widePeer = fc.record({ namespaceSelector: shaped, podSelector: fc.constant({}) });

/**
 * Items that match, after enough that match nothing to make the list long, or half as long. One long
 * list is always the same, so that several policies have it.
 */
const lengthened = (item, filler) =>
  fc
    .tuple(oneOf([0, 40, 70, 80]), few(item, 3))
    .map(([length, drawn]) => [
      ...upTo(length, filler),
      ...(length === 80 ? fc.sample(item, { seed: 1, numRuns: 3 }) : drawn),
    ]);
const peers = fc.oneof(
  few(widePeer, 6),
  lengthened(peer, (n) => block(`100.64.${2 * n}.0/24`)),
);
const ports = lengthened(port, (n) => ({ port: 3001 + 2 * n }));

/** Each rule is sometimes followed by a copy that lists its peers in the other order. */
const rules = (side) =>
  few(fc.tuple(someOf({ [side]: peers, ports }), fc.boolean()), 3).map((drawn) =>
    drawn.flatMap(([rule, isCopied]) =>
      isCopied ? [rule, { ...rule, [side]: rule[side]?.toReversed() }] : rule,
    ),
  );

const anyWidePolicy = fc
  .tuple(
    index(8),
    oneOf(SPACES),
    fc.record({ podSelector: shaped, ingress: rules('from'), egress: rules('to') }),
  )
  .map(([n, space, spec]) => [`wide ${n}`, policy(`${space}/wide${n}`, spec)]);

const adminRules = (side) =>
  exactly(
    fc.record({
      action: oneOf(['Allow', 'Deny', 'Pass']),
      [side]: exactly(fc.record({ namespaces: shaped }), 1),
      ports: exactly(fc.record({ portNumber: fc.record({ port: oneOf(PORTS) }) }), 1),
    }),
    12,
  );
const anyWideAdminPolicy = fc
  .record({
    priority: index(3),
    subject: fc.record({ namespaces: shaped }),
    ingress: adminRules('from'),
    egress: adminRules('to'),
  })
  .map((spec) => ['wide admin', adminPolicy('wide', spec)]);

export const anyWideHistory = historyOf({
  policy: fc.oneof({ arbitrary: anyWidePolicy, weight: 4 }, anyWideAdminPolicy, anyTieredPolicy),
  // The reference needs the Nodes, for the tiered policies whose subject is a node.
  lasting: [
    ...upTo(4, () => anyWidePolicy),
    ...[1, 2].map((n) => fc.constant([`node ${n}`, node(n)])),
  ],
  spaces: SPACES,
});
