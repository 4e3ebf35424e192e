/** Lowering: turns all the policies that select a subject into one list of rules, in tier order. */
import type { Site } from '../model/attributes.js';
import { DIRECTIONS, type NetworkPolicy } from '../model/kinds/network-policy.js';
import type { OrderedPolicy, OrderedRule, Tier, Verdict } from '../model/kinds/ordered-policy.js';
import { selects } from '../model/selector.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';
import { isolatingPolicies, rulesOfNetworkPolicy } from './network-policy.js';
import { coversPod, type Scope } from './pod-sets.js';
import { withRemoteRanges } from './remote-ranges.js';
import { type Lowering, type Port, type Rule, type Subject, unlessEmpty } from './rules.js';

export interface LoweringOptions {
  readonly otherProtocols: Verdict;
  /** Audits every policy, whatever its own mode. */
  readonly audit: boolean;
  readonly site: Site;
}

export function lowerPolicies(cluster: Cluster, options: LoweringOptions): Lowering {
  const { otherProtocols, audit, site } = options;
  const isAudited = ({ audited }: NetworkPolicy | OrderedPolicy): boolean => audit || audited;

  return (subject, direction) => {
    if (subject.kind === 'Pod' && subject.remote) return undefined;
    const lower = (
      policy: NetworkPolicy | OrderedPolicy,
      tier: Tier,
      rules: readonly OrderedRule[],
    ): Rule[] =>
      rules
        .flatMap((rule) => withRemoteRanges({ cluster, site }, rule))
        .map(({ ports, ...rule }) => ({
          ...rule,
          policy: keyOf(policy),
          tier,
          audited: isAudited(policy),
          // A port name refers to the destination: the subject on ingress, each peer on egress.
          ports:
            ports === 'any' || direction === 'egress' ? ports : resolvePortNames(subject, ports),
        }));
    const ordered = cluster
      .orderedPolicies()
      .filter((policy) => isSubjectOf({ cluster, site }, policy, subject));
    const ofTier = (tier: Tier): Rule[] =>
      ordered
        .filter((policy) => policy.tier === tier)
        .flatMap((policy) => lower(policy, tier, policy.rules[direction]));

    const isolating = subject.kind === 'Pod' ? isolatingPolicies(cluster, subject, direction) : [];
    const isolatedBy = isolating.filter((policy) => !isAudited(policy)).map(keyOf);
    return unlessEmpty({
      rules: [
        ...ofTier('access'),
        ...ofTier('admin'),
        ...isolating.flatMap((policy) =>
          lower(policy, 'network', rulesOfNetworkPolicy(policy, direction)),
        ),
        ...(isolatedBy.length > 0 ? [] : ofTier('baseline')),
      ],
      otherProtocols,
      isolatedBy,
      auditedBy: isolating.filter(isAudited).map(keyOf),
    });
  };
}

/** One policy's rules as they are written, before any subject is known. */
export function writtenRules(
  policy: NetworkPolicy | OrderedPolicy,
  directions = DIRECTIONS,
): Rule[] {
  const isNetworkPolicy = policy.kind === 'NetworkPolicy';
  const tier = isNetworkPolicy ? 'network' : policy.tier;
  return directions
    .flatMap((each) => (isNetworkPolicy ? rulesOfNetworkPolicy(policy, each) : policy.rules[each]))
    .map((rule) => ({ ...rule, policy: keyOf(policy), tier, audited: policy.audited }));
}

export function subjectOf(policy: NetworkPolicy | OrderedPolicy): OrderedPolicy['subject'] {
  return policy.kind === 'NetworkPolicy'
    ? { type: 'pods', namespaces: policy.namespace, pods: policy.subjects }
    : policy.subject;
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
