/** Reports the address groups that fail to load, and the rules whose addresses are unknown. */
import { type Problem, quote } from '../errors/problem.js';
import { suggestion } from '../errors/suggest.js';
import { DIRECTIONS } from '../model/kinds/network-policy.js';
import {
  type NamedAddresses,
  namedIn,
  type OrderedPolicy,
  type OrderedRule,
  stopsFlows,
} from '../model/kinds/ordered-policy.js';
import type { Cluster } from '../model/store/cluster.js';
import { keyOf } from '../source/object.js';
import { appliesOn } from './lowering.js';
import { memoize } from './memoize.js';
import { apiServerPorts, prefixesOfPeer } from './named-addresses.js';
import type { Scope } from './pod-sets.js';

export interface Reference {
  readonly policy: OrderedPolicy;
  readonly rule: OrderedRule;
  readonly peer: NamedAddresses;
}

export const referencesOf = memoize((policy: OrderedPolicy): Reference[] =>
  DIRECTIONS.flatMap((direction) => policy.rules[direction]).flatMap((rule) =>
    namedIn(rule.peers === 'any' ? [] : rule.peers).map((peer) => ({ policy, rule, peer })),
  ),
);

export function referencesIn(cluster: Cluster): Reference[] {
  return cluster.orderedPolicies().flatMap(referencesOf);
}

/** The rules that deny every address on a node, because the ones that they name are unknown. */
export function rulesFailingClosed(scope: Scope, node: string): Set<OrderedRule> {
  const { cluster } = scope;
  const failing = referencesIn(cluster).filter(
    ({ policy, rule, peer }) =>
      !policy.audited &&
      stopsFlows(rule) &&
      !prefixesOfPeer(cluster, peer) &&
      appliesOn(scope, policy, node),
  );
  return new Set(failing.map(({ rule }) => rule));
}

/** Why a peer has no addresses, and what its rule does instead. Undefined if the peer has some. */
export function faultOf(cluster: Cluster, { policy, rule, peer }: Reference): string | undefined {
  const { apiServer } = cluster;
  if (peer.group === null && apiServer) {
    if (rule.field[0] !== 'egress' || apiServerPorts(apiServer, rule.ports).length > 0) return;
    const ports = [...new Set([443, ...apiServer.ports])].join(' or ');
    return `the rule's ports do not include TCP ${ports}, so apiServer matches nothing`;
  }
  if (prefixesOfPeer(cluster, peer)) return undefined;
  const denial = `the rule ${policy.audited ? 'would deny' : 'denies'} every address`;
  const effect = stopsFlows(rule) ? denial : 'that peer matches nothing';
  const { group } = peer;
  if (group === null)
    return `no EndpointSlice of the Service default/kubernetes has an address, so ${effect}`;
  if (cluster.find('AddressGroup', group))
    return `AddressGroup ${group} has not loaded, so ${effect}`;
  const names = [...cluster.all('AddressGroup')].map(({ name }) => name);
  return `there is no AddressGroup ${quote(group)}, so ${effect}${suggestion(group, names)}`;
}

export function addressProblems(cluster: Cluster): Problem[] {
  // A group whose spec is invalid is reported as any invalid object is.
  const ofGroups = [...cluster.all('AddressGroup')].flatMap(({ origin, spec, failure }) =>
    failure === undefined || !spec ? [] : { ...origin.locate(['spec']), message: failure },
  );
  const ofRules = new Map<string, Problem>();
  for (const reference of referencesIn(cluster)) {
    const { policy, rule } = reference;
    const message = faultOf(cluster, reference);
    // A policy may have the same fault in a thousand rules.
    const key = `${policy.name} ${message ?? ''}`;
    if (message === undefined || ofRules.has(key)) continue;
    const place = policy.origin.locate(['spec', ...rule.field, 'peers']);
    ofRules.set(key, { ...place, message, policies: [keyOf(policy)] });
  }
  return [...ofGroups, ...ofRules.values()];
}
