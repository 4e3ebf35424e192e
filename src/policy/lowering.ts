/** Lowering: turns all the policies that select a subject into one list of rules, in tier order. */
import type { Site } from '../model/attributes.js';
import { type Direction, DIRECTIONS, type NetworkPolicy } from '../model/kinds/network-policy.js';
import type { OrderedPolicy, Tier, Verdict } from '../model/kinds/ordered-policy.js';
import { selects } from '../model/selector.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';
import { memoize } from './memoize.js';
import { addressResolver } from './named-addresses.js';
import { isolatingPolicies, rulesOfNetworkPolicy } from './network-policy.js';
import { coversPod, type Scope } from './pod-sets.js';
import { withRemoteRanges } from './remote-ranges.js';
import {
  type Lowering,
  type Port,
  portNamesIn,
  type Rule,
  type Subject,
  unlessEmpty,
} from './rules.js';

type Policy = NetworkPolicy | OrderedPolicy;

export interface LoweringOptions {
  readonly otherProtocols: Verdict;
  /** Audits every policy, whatever its own mode. */
  readonly audit: boolean;
  readonly site: Site;
}

export function lowerPolicies(cluster: Cluster, options: LoweringOptions): Lowering {
  const { otherProtocols, audit, site } = options;
  const isAudited = ({ audited }: Policy): boolean => audit || audited;

  // Subjects share a policy's rules, so whatever is derived from them can be cached by identity.
  const writtenIn = (direction: Direction): ((policy: Policy) => Rule[]) =>
    memoize((policy) =>
      writtenRules(policy, [direction]).map((rule) => ({ ...rule, audited: isAudited(policy) })),
    );
  const written = { ingress: writtenIn('ingress'), egress: writtenIn('egress') };
  const nameOf = memoize((policy: Policy) => keyOf(policy));
  const withAddresses = addressResolver(cluster);

  return (subject, direction) => {
    if (subject.kind === 'Pod' && subject.remote) return undefined;
    const lower = (policy: Policy): Rule[] =>
      written[direction](policy)
        .flatMap(withAddresses)
        .flatMap((rule) => withRemoteRanges({ cluster, site }, rule))
        // A port name refers to the destination: the subject on ingress, each peer on egress.
        .map((rule) =>
          direction === 'ingress' && rule.ports !== 'any' && portNamesIn(rule.ports).length > 0
            ? { ...rule, ports: resolvePortNames(subject, rule.ports) }
            : rule,
        );
    const ordered = cluster
      .orderedPolicies()
      .filter((policy) => isSubjectOf({ cluster, site }, policy, subject));
    const ofTier = (tier: Tier): Rule[] =>
      ordered.filter((policy) => policy.tier === tier).flatMap(lower);

    const isolating = subject.kind === 'Pod' ? isolatingPolicies(cluster, subject, direction) : [];
    const isolatedBy = isolating.filter((policy) => !isAudited(policy)).map(nameOf);
    return unlessEmpty({
      rules: [
        ...ofTier('access'),
        ...ofTier('admin'),
        ...isolating.flatMap(lower),
        ...(isolatedBy.length > 0 ? [] : ofTier('baseline')),
      ],
      otherProtocols,
      isolatedBy,
      auditedBy: isolating.filter(isAudited).map(nameOf),
    });
  };
}

/** Equal for subjects that are lowered to the same rules, for as long as the cluster is unchanged. */
export function replicaKey(scope: Scope, subject: Subject): string {
  const ordered = scope.cluster.orderedPolicies().map((each) => isSubjectOf(scope, each, subject));
  const own = subject.kind === 'Pod' && [subject.namespace, [...subject.labels], subject.ports];
  return JSON.stringify([own, ordered.map(Number)]);
}

/** One policy's rules as they are written, before any subject is known. */
export function writtenRules(policy: Policy, directions = DIRECTIONS): Rule[] {
  const isNetworkPolicy = policy.kind === 'NetworkPolicy';
  const tier = isNetworkPolicy ? 'network' : policy.tier;
  return directions
    .flatMap((each) => (isNetworkPolicy ? rulesOfNetworkPolicy(policy, each) : policy.rules[each]))
    .map((rule) => ({ ...rule, policy: keyOf(policy), tier, audited: policy.audited }));
}

export function subjectOf(policy: Policy): OrderedPolicy['subject'] {
  return policy.kind === 'NetworkPolicy'
    ? { type: 'pods', namespaces: policy.namespace, pods: policy.subjects }
    : policy.subject;
}

/** Whether a policy selects a node, or any of the node's pods. */
export function appliesOn(scope: Scope, policy: OrderedPolicy, node: string): boolean {
  const { subject } = policy;
  if (subject.type === 'nodes')
    return selects(subject.nodes, scope.cluster.find('Node', node)?.labels ?? new Map());
  return [...scope.cluster.podsOn(node)].some((pod) => coversPod(scope, subject, pod));
}

function isSubjectOf(scope: Scope, { subject: set }: OrderedPolicy, subject: Subject): boolean {
  if (set.type === 'nodes') return subject.kind === 'Node' && selects(set.nodes, subject.labels);
  return subject.kind === 'Pod' && coversPod(scope, set, subject);
}

function resolvePortNames(subject: Subject, ports: readonly Port[]): Port[] {
  return ports.flatMap((port) =>
    'name' in port
      ? (subject.kind === 'Pod' ? subject.ports : [])
          .filter(({ name, protocol }) => name === port.name && protocol === port.protocol)
          .map((own) => ({ protocol: own.protocol, first: own.port, last: own.port }))
      : port,
  );
}
