import { z } from 'zod';

import { NAMESPACE_KEY } from '../attributes.js';
import { attributeSelector } from '../schema/attributes.js';
import { countryCode } from '../schema/country.js';
import {
  cidr,
  domainPattern,
  envelope,
  exactlyOne,
  list,
  nonEmptyList,
  objectName,
  priorityUpTo,
  refuse,
  ruleName,
} from '../schema/fields.js';
import type { PolicyWarning } from '../schema/issues.js';
import { MODE_ANNOTATION, modeOf, scopeWarnings } from '../schema/mode.js';
import { selector } from '../schema/selector.js';
import { cidrPeer, type Direction, DIRECTIONS, policyPort } from './network-policy.js';
import {
  type Action,
  namedIn,
  namesIn,
  type OrderedPeer,
  type OrderedPolicy,
  type OrderedRule,
  portNameWarnings,
} from './ordered-policy.js';

const PRIORITY = { default: 1000, max: 1_000_000 };

const AUDITED_RANGES = {
  path: ['spec', 'sourceRanges'],
  message: 'has no effect in Audit mode',
};

const workloads = attributeSelector.transform((workloads) => ({
  type: 'workloads' as const,
  workloads,
}));

const peer = exactlyOne<OrderedPeer[]>({
  addressGroups: nonEmptyList(objectName).transform((names) =>
    [...new Set(names)].map((group) => ({ type: 'addresses', group })),
  ),
  apiServer: z.strictObject({}).transform(() => [{ type: 'addresses', group: null }]),
  cidrs: nonEmptyList(cidr).transform((cidrs) => cidrs.map((cidr) => cidrPeer(cidr))),
  countries: nonEmptyList(countryCode).transform((countries) => [{ type: 'countries', countries }]),
  domainNames: nonEmptyList(domainPattern).transform((domainNames) => [
    { type: 'domainNames', domainNames },
  ]),
  workloads: workloads.transform((set) => [set]),
});

const rule = z.strictObject({
  name: ruleName,
  action: z.enum(['Allow', 'Deny', 'Pass', 'Log']),
  // A template that renders an empty list must not produce a rule for everyone.
  peers: nonEmptyList(peer, 'is empty; leave it out to mean everyone').optional(),
  ports: list(policyPort),
});

const direction = z
  .strictObject({ defaultAction: z.enum(['Deny', 'Allow', 'Next']).nullish(), rules: list(rule) })
  .nullish();

type DirectionSpec = z.output<typeof direction>;

const actionOf = (name: string): Action => name.toLowerCase() as Action;

function readRules(written: DirectionSpec, name: Direction): OrderedRule[] {
  if (!written) return [];
  const rules = written.rules.map(({ action, peers, ports, ...rest }, index): OrderedRule => ({
    ...rest,
    field: [name, 'rules', index],
    action: actionOf(action),
    peers: peers?.flat() ?? 'any',
    ports: ports.length > 0 ? ports : 'any',
  }));
  if (written.defaultAction === 'Next') return rules;
  const action = actionOf(written.defaultAction ?? 'Deny');
  return [...rules, { field: [name, 'defaultAction'], action, peers: 'any', ports: 'any' }];
}

function nodeWarnings(ingress: DirectionSpec): PolicyWarning[] {
  const warnings: PolicyWarning[] = [];
  for (const [index, { peers = [], ports }] of (ingress?.rules ?? []).entries()) {
    const warn = (field: string, message: string): number =>
      warnings.push({ path: ['spec', 'ingress', 'rules', index, field], message });
    if (peers.flat().some((each) => each.type === 'workloads'))
      warn('peers', "workloads decide nothing here: the cluster's pods always reach its nodes");
    if (namedIn(peers.flat()).some(({ group }) => group === null))
      warn('peers', 'apiServer decides nothing here: the API server always reaches the nodes');
    if (ports.some((each) => 'name' in each))
      warn('ports', 'a node has no named ports, so a name matches nothing');
  }
  return warnings;
}

/** Names cannot stop a flow, since a pod can dial an address that it has never looked up. */
function misplacedNames(written: DirectionSpec, name: Direction): PolicyWarning[] {
  return (written?.rules ?? []).flatMap(({ action, peers = [] }, index) =>
    peers.flatMap((peer, at) => {
      const mayHaveNames = name === 'egress' && (action === 'Allow' || action === 'Log');
      if (mayHaveNames || namesIn(peer).length === 0) return [];
      return {
        path: [name, 'rules', index, 'peers', at, 'domainNames'],
        message: 'only an egress rule with the action Allow or Log can have domain names',
      };
    }),
  );
}

function namesNamespaces(subject: OrderedPolicy['subject']): boolean {
  return (
    subject.type === 'workloads' &&
    subject.workloads.some(({ key, operator }) => key === NAMESPACE_KEY && operator === 'In')
  );
}

const spec = z
  .strictObject({
    priority: priorityUpTo(PRIORITY.max).nullish(),
    mode: z.enum(['Enforce', 'Audit']).nullish(),
    subject: exactlyOne<OrderedPolicy['subject']>({
      workloads,
      nodes: selector.transform((nodes) => ({ type: 'nodes', nodes })),
    }),
    ingress: direction,
    egress: direction,
    sourceRanges: nonEmptyList(cidr).nullish(),
  })
  .refine(({ subject, egress }) => !(egress && subject.type === 'nodes'), {
    path: ['egress'],
    error: 'a policy for nodes has ingress only',
  })
  .refine(({ subject, sourceRanges }) => !sourceRanges || namesNamespaces(subject), {
    path: ['sourceRanges'],
    error: `needs a subject of workloads that names their namespaces with ${NAMESPACE_KEY}: anyone could give a pod the other attributes`,
  })
  .superRefine(
    (written, context) => {
      const errors = DIRECTIONS.flatMap((name) => misplacedNames(written[name], name));
      for (const { path, message } of errors) refuse(context, [...path], message);
    },
    // An invalid peer has not been transformed.
    { when: ({ issues }) => issues.length === 0 },
  );

export const accessPolicy: z.ZodType<Omit<OrderedPolicy<'AccessPolicy'>, 'origin'>> = z
  .strictObject({ ...envelope, spec })
  .transform(({ metadata, spec: { priority, mode, subject, ingress, egress, sourceRanges } }) => {
    const ignored = {
      path: ['metadata', 'annotations', MODE_ANNOTATION],
      message: 'is ignored: set spec.mode',
    };
    const message = 'has neither ingress nor egress, so it does nothing';
    const rules = { ingress: readRules(ingress, 'ingress'), egress: readRules(egress, 'egress') };
    return {
      kind: 'AccessPolicy',
      name: metadata.name,
      tier: 'access',
      priority: priority ?? PRIORITY.default,
      audited: mode === 'Audit',
      subject,
      rules,
      ...(sourceRanges && mode !== 'Audit' && { sourceRanges }),
      warnings: [
        ...(modeOf(metadata).audited && mode !== 'Audit' ? [ignored] : []),
        ...scopeWarnings(metadata),
        ...portNameWarnings(rules.egress),
        ...(ingress || egress || sourceRanges ? [] : [{ path: ['spec'], message }]),
        ...(sourceRanges && mode === 'Audit' ? [AUDITED_RANGES] : []),
        ...(subject.type === 'nodes' ? nodeWarnings(ingress) : []),
      ],
    };
  });
