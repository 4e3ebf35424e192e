/** Egress rules that leave a pod unable to look up a name. */
import { matchOf } from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, pod, type Pod } from '../../model/kinds/pod.js';
import { getOrCreate } from '../../model/multimap.js';
import { type Selector, selects } from '../../model/selector.js';
import type { Cluster } from '../../model/store/cluster.js';
import { IPV4_BASE } from '../../net/address.js';
import { ALL_IPV4, contains, prefixOf } from '../../net/prefix.js';
import { applyRuleLimit } from '../../policy/compiler/fallback.js';
import {
  peersOf,
  portsOf,
  type Rule,
  type RuleList,
  type RulePeer,
  type Subject,
} from '../../policy/rules.js';
import { keyOf } from '../../source/object.js';
import { coversEnd } from '../explain/evaluate.js';
import { holdsUnscheduledPods } from '../explain/unscheduled-pods.js';
import { PortEvaluator } from '../reachability/port-evaluator.js';
import { intersectPorts, type PortSet, setOfPorts } from '../reachability/port-set.js';
import { type LintContext, nameSubjects, warning } from './context.js';
import type { LintFinding } from './finding.js';

const DNS = { name: 'dns', protocol: 'udp', port: 53 } as const;
const udpPort = (port: number): PortSet =>
  setOfPorts([{ protocol: 'udp', first: port, last: port }], []);
const LINK_LOCAL = prefixOf(IPV4_BASE + 0xa9fe_0000n, ALL_IPV4.length + 16);

/** The DNS pods of most clusters, and of OpenShift. */
const USUAL_RESOLVERS: readonly Pod[] = [
  { namespace: 'kube-system', labels: { 'k8s-app': 'kube-dns' }, port: DNS.port },
  {
    namespace: 'openshift-dns',
    labels: { 'dns.operator.openshift.io/daemonset-dns': 'default' },
    port: 5353,
  },
].map(({ port, ...metadata }) => ({
  ...pod.parse({ metadata: { name: 'dns', ...metadata } }),
  ports: [{ ...DNS, port }],
}));

function isResolver({ labels }: Pod): boolean {
  return (
    ['kube-dns', 'coredns', 'node-local-dns'].includes(labels.get('k8s-app') ?? '') ||
    labels.has('dns.operator.openshift.io/daemonset-dns')
  );
}

export function selectsResolver(selector: Selector): boolean {
  return selector.length > 0 && USUAL_RESOLVERS.some(({ labels }) => selects(selector, labels));
}

/** The cluster's DNS pods if the manifests have them, or else the usual ones. */
function resolversIn(cluster: Cluster): readonly Pod[] {
  const own = [...cluster.all('Pod')].filter((each) => isResolver(each) && hasOwnNetwork(each));
  return own.length > 0 ? own : USUAL_RESOLVERS;
}

/**
 * Whether the rule may allow a resolver by address: an external server, a node-local cache, or a
 * DNS pod whose address is not known yet.
 */
function mayNameResolver(context: LintContext, rule: Rule, isUnscheduled: boolean): boolean {
  const isNamed = intersectPorts(setOfPorts(portsOf(rule), []), udpPort(DNS.port)).length > 0;
  const mayBe = (peer: RulePeer): boolean => {
    const { block, selection } = matchOf(peer);
    if (!block) return isNamed && selection?.type === 'nodes';
    if (block.cidr.length === 0 || block.cidr.length === ALL_IPV4.length) return false;
    return (
      isNamed ||
      contains(LINK_LOCAL, block.cidr.address) ||
      (isUnscheduled && holdsUnscheduledPods(context, block) === 'some')
    );
  };
  return rule.action === 'allow' && (isNamed || rule.ports === 'any') && peersOf(rule).some(mayBe);
}

export function lintDns(context: LintContext): LintFinding[] {
  const resolvers = resolversIn(context.cluster);
  const reaches = (list: RuleList, resolver: Pod): boolean => {
    const { port } =
      resolver.ports.find(({ name, protocol }) => name === DNS.name && protocol === DNS.protocol) ??
      DNS;
    const evaluator = new PortEvaluator(list, udpPort(port));
    const end = { name: resolver.name, pod: resolver, address: resolver.addresses[0] };
    return evaluator.grants((peer) => coversEnd(context, peer, end), resolver.ports).length > 0;
  };

  const isUnscheduled = resolvers.some(({ addresses }) => addresses.length === 0);
  const withoutDns = new Map<string, Subject[]>();
  for (const { direction, list: whole, subjects } of context.uses) {
    const { list, refusal } = applyRuleLimit(whole);
    // Rules that are refused are reported as rule-limit.
    if (direction !== 'egress' || refusal || typeof list === 'string') continue;
    const enforced = list.rules.filter(({ audited }) => !audited);
    if (
      enforced.some((rule) => mayNameResolver(context, rule, isUnscheduled)) ||
      resolvers.some((each) => reaches(list, each))
    )
      continue;
    const denial = enforced.findLast(({ action }) => action === 'deny');
    const above = resolvers.some((each) => reaches({ ...list, isolatedBy: [] }, each));
    const cause = (above ? list.isolatedBy[0] : denial?.policy) ?? '';
    getOrCreate(withoutDns, cause, () => []).push(
      ...subjects.filter((each) => each.kind === 'Pod' && !isResolver(each)),
    );
  }

  return context.policies.flatMap((policy) => {
    const subjects = withoutDns.get(keyOf(policy)) ?? [];
    if (subjects.length === 0) return [];
    const message = `${nameSubjects(subjects)} cannot look up names: no rule allows egress to the cluster's DNS on 53/udp`;
    return warning('no-dns', policy, ['egress'], message);
  });
}
