/** One dash too many in a NetworkPolicy, which makes two conditions into two alternatives. */
import {
  type Direction,
  DIRECTIONS,
  type NetworkPolicy,
  type PolicyRule,
} from '../../model/kinds/network-policy.js';
import { formatSelector, selects } from '../../model/selector.js';
import { matchesNamespace } from '../../policy/pod-sets.js';
import { type LintContext, warning } from './context.js';
import type { LintFinding } from './finding.js';

const SIDES = { ingress: 'from', egress: 'to' } as const;

export function lintDashes(context: LintContext): LintFinding[] {
  return [...context.cluster.all('NetworkPolicy')].flatMap((policy) =>
    DIRECTIONS.flatMap((direction) =>
      (policy.rules[direction] ?? []).flatMap((rule, index, rules) => [
        ...splitRule(policy, direction, index, rules),
        ...splitPeers(context, policy, direction, index, rule),
      ]),
    ),
  );
}

/** Finds a rule with only peers next to a rule with only ports. */
function splitRule(
  policy: NetworkPolicy,
  direction: Direction,
  index: number,
  rules: readonly PolicyRule[],
): LintFinding[] {
  const pair = rules.slice(Math.max(index - 1, 0), index + 1);
  const onlyPorts = pair.find(({ peers, ports }) => peers.length === 0 && ports.length > 0);
  // DNS is commonly opened to anywhere, on purpose.
  const isDns = onlyPorts?.ports.every(
    (port) => 'first' in port && port.first === 53 && port.last === 53,
  );
  const hasOnlyPeers = pair.some(({ peers, ports }) => peers.length > 0 && ports.length === 0);
  if (!onlyPorts || isDns || !hasOnlyPeers) return [];
  const second = pair[1] === onlyPorts ? 'ports' : SIDES[direction];
  const message = `this and the rule before it allow those peers on any port, OR any peer on those ports; for AND, remove the dash before ${second}`;
  return [warning('or-for-and', policy, [direction, index], message)];
}

/** Finds a peer with only a namespaceSelector next to a peer with only a podSelector. */
function splitPeers(
  { cluster }: LintContext,
  policy: NetworkPolicy,
  direction: Direction,
  index: number,
  { peers }: PolicyRule,
): LintFinding[] {
  return peers.flatMap((peer, at) => {
    const pair = peers.slice(Math.max(at - 1, 0), at + 1).filter((each) => each.type === 'pods');
    const namespaces = pair.find((each) => each.namespaces && each.pods.length === 0)?.namespaces;
    const pods = pair.find((each) => !each.namespaces && each.pods.length > 0)?.pods;
    if (!namespaces || !pods) return [];

    // If such pods exist in the policy's namespace and not in the selected ones, OR was meant.
    const has = (name: string): boolean =>
      [...cluster.podsIn(name)].some(({ labels }) => selects(pods, labels));
    const there = [...cluster.namespaces()].filter((name) =>
      matchesNamespace(cluster, { type: 'pods', namespaces, pods }, name),
    );
    if (has(policy.namespace) && !there.some(has)) return [];

    const where =
      namespaces.length > 0 ? `namespaces ${formatSelector(namespaces)}` : 'any namespace';
    const second = peer.type === 'pods' && peer.namespaces ? 'namespaceSelector' : 'podSelector';
    const message = `this and the entry before it allow all pods in ${where}, OR pods ${formatSelector(pods)} in ${policy.namespace}; for AND, remove the dash before ${second}`;
    return warning('or-for-and', policy, [direction, index, SIDES[direction], at], message);
  });
}
