/** Whether a pod's egress rules let it reach a DNS server, and one whose answers count for names. */
import { blocksIn, matchOf } from '../../model/kinds/ordered-policy.js';
import { hasOwnNetwork, pod, type Pod } from '../../model/kinds/pod.js';
import { serves } from '../../model/kinds/service.js';
import { getOrCreate } from '../../model/multimap.js';
import { type Selector, selects } from '../../model/selector.js';
import type { Cluster } from '../../model/store/cluster.js';
import { type Address, IPV4_BASE } from '../../net/address.js';
import { ALL_IPV4, contains, prefixOf } from '../../net/prefix.js';
import {
  CLUSTER_DNS,
  type Resolver,
  resolverAddresses,
  servicesAmong,
} from '../../policy/resolvers.js';
import { listKey } from '../../policy/rule-keys.js';
import { peersOf, portsOf, type Rule, type RuleList, type RulePeer } from '../../policy/rules.js';
import { coversEnd, type EvaluationScope } from '../explain/evaluate.js';
import type { FlowEndpoint } from '../explain/flow-endpoints.js';
import { holdsUnscheduledPods } from '../explain/unscheduled-pods.js';
import { PortEvaluator } from './port-evaluator.js';
import { intersectPorts, type PortSet, setOfPorts } from './port-set.js';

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

export function isResolver({ labels }: Pod): boolean {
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
function mayNameResolver(context: EvaluationScope, rule: Rule, isUnscheduled: boolean): boolean {
  const isNamed = intersectPorts(setOfPorts(portsOf(rule), []), udpPort(DNS.port)).length > 0;
  const mayBe = (peer: RulePeer): boolean => {
    const { block, selection, prefixes } = matchOf(peer);
    if (!block) return isNamed && (selection?.type === 'nodes' || Boolean(prefixes?.size));
    if (block.cidr.length === 0 || block.cidr.length === ALL_IPV4.length) return false;
    return (
      isNamed ||
      contains(LINK_LOCAL, block.cidr.address) ||
      (isUnscheduled && holdsUnscheduledPods(context, block) === 'some')
    );
  };
  return rule.action === 'allow' && (isNamed || rule.ports === 'any') && peersOf(rule).some(mayBe);
}

const endOf = (server: Pod): FlowEndpoint => ({
  name: server.name,
  pod: server,
  address: server.addresses[0],
});

type Access = 'trusted' | 'untrusted' | 'none';

export class DnsAccess {
  readonly #known = new Map<string, Access>();
  readonly #scope: EvaluationScope;
  readonly #pods: readonly FlowEndpoint[];
  readonly #trustedPods: readonly FlowEndpoint[];
  readonly #trustedAddresses: readonly FlowEndpoint[];
  readonly #given: readonly FlowEndpoint[];

  /** `given` are the resolvers that the agent trusts besides the default ones. */
  constructor(scope: EvaluationScope, given: readonly Resolver[] = []) {
    const { cluster } = scope;
    const usual = resolversIn(cluster);
    const at = (address: Address): FlowEndpoint => ({
      name: '',
      address,
      pod: cluster.podAt(address),
    });
    // Manifests may lack a Service or its pods. The DNS pods of its namespace then stand for it.
    const backends = [CLUSTER_DNS, ...servicesAmong(given)].flatMap(({ namespace, name }) => {
      const service = cluster.find('Service', name, namespace);
      const served = service
        ? [...cluster.all('Pod')].filter((each) => hasOwnNetwork(each) && serves(service, each))
        : [];
      return served.length > 0 ? served : usual.filter((each) => each.namespace === namespace);
    });
    this.#scope = scope;
    this.#pods = usual.map(endOf);
    this.#trustedPods = backends.map(endOf);
    this.#trustedAddresses = resolverAddresses(cluster, given).map(at);
    this.#given = given.flatMap((resolver) => (typeof resolver === 'object' ? [] : at(resolver)));
  }

  of(list: RuleList): Access {
    return getOrCreate(this.#known, listKey(list), () => this.#judge(list));
  }

  #judge(list: RuleList): Access {
    const reaches = (end: FlowEndpoint): boolean => {
      const ports = end.pod?.ports ?? [];
      const { port } =
        ports.find(({ name, protocol }) => name === DNS.name && protocol === DNS.protocol) ?? DNS;
      const evaluator = new PortEvaluator(list, udpPort(port));
      return evaluator.grants((peer) => coversEnd(this.#scope, peer, end), ports).length > 0;
    };
    if ([...this.#trustedPods, ...this.#given].some(reaches)) return 'trusted';

    const isUnscheduled = this.#pods.some(({ address }) => address === undefined);
    const byAddress = list.rules.filter(
      (rule) => !rule.audited && mayNameResolver(this.#scope, rule, isUnscheduled),
    );
    if (byAddress.length === 0) return this.#pods.some(reaches) ? 'untrusted' : 'none';
    // A range may be meant for DNS pods that have no address yet. One address is not.
    const mayHoldPods = blocksIn(byAddress.flatMap(peersOf)).some(
      (block) => block.cidr.length < 128 && holdsUnscheduledPods(this.#scope, block) === 'some',
    );
    return (isUnscheduled && mayHoldPods) || this.#trustedAddresses.some(reaches)
      ? 'trusted'
      : 'untrusted';
  }
}
