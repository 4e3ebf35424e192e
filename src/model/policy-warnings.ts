import type { Problem } from '../errors/problem.js';
import { keyOf } from '../source/object.js';
import { isSiteKey, type Site } from './attributes.js';
import { attributeSelectorsOf, type OrderedPolicy } from './kinds/ordered-policy.js';
import type { PolicyWarning } from './schema/issues.js';
import type { Cluster } from './store/cluster.js';

const MAX_PER_POLICY = 5;

const siteKeys = new WeakMap<OrderedPolicy, readonly string[]>();

function siteWarnings(policy: OrderedPolicy, sites: readonly Site[]): PolicyWarning[] {
  const { subject, rules } = policy;
  const keys =
    siteKeys.get(policy) ??
    [
      subject,
      ...[...rules.ingress, ...rules.egress].flatMap(({ peers }) => (peers === 'any' ? [] : peers)),
    ]
      .flatMap((peer) => attributeSelectorsOf(peer).flat())
      .map(({ key }) => key)
      .filter(isSiteKey);
  siteKeys.set(policy, keys);
  return [...new Set(keys)]
    .filter((key) => !sites.some((site) => site.has(key)))
    .map((key) => ({
      path: ['spec'],
      message: `selects by ${key}, which this site has not been given`,
    }));
}

/** The datapath has one table of known pods, and treats remote pods in it as the cluster's own. */
function nodeWarnings({ subject }: OrderedPolicy, hasPeers: boolean): PolicyWarning[] {
  const message = 'does not judge the workloads that Peers share: they always reach the nodes';
  return hasPeers && subject.type === 'nodes' ? [{ path: ['spec', 'subject'], message }] : [];
}

/** Warnings about the parts of the enforced policies that do not have their intended effect. */
export function policyWarningsIn(cluster: Cluster, site: Site): Problem[] {
  const others = [...cluster.remotes.sites()].map((other) => other.site);
  const ofSites = (policy: OrderedPolicy): PolicyWarning[] => [
    ...siteWarnings(policy, [site, ...others]),
    ...nodeWarnings(policy, others.length > 0),
  ];
  return [...cluster.orderedPolicies(), ...cluster.all('NetworkPolicy')].flatMap((policy) =>
    [...policy.warnings, ...(policy.kind === 'AccessPolicy' ? ofSites(policy) : [])]
      // Errors are reported when the object is parsed.
      .filter(({ isError }) => !isError)
      .slice(0, MAX_PER_POLICY)
      .map(({ path, message }) => ({
        ...policy.origin.locate(path),
        message,
        policies: [keyOf(policy)],
      })),
  );
}
