/** The DNS resolvers whose answers grant addresses to pods that have rules with domain names. */
import { quote, UserError } from '../errors/problem.js';
import { hasOwnNetwork } from '../model/kinds/pod.js';
import { serves } from '../model/kinds/service.js';
import { DNS_LABEL } from '../model/schema/fields.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import { type Address, IPV4_BASE, parseAddress } from '../net/address.js';

export interface ServiceName {
  readonly namespace: string;
  readonly name: string;
}

export type Resolver = Address | ServiceName;

export interface DnsOptions {
  /** Trusted besides the default ones. */
  readonly resolvers: readonly Resolver[];
  /** In seconds. */
  readonly minTtl: number;
}

export const CLUSTER_DNS: ServiceName = { namespace: 'kube-system', name: 'kube-dns' };
/** 169.254.20.10, where Kubernetes' own manifest for NodeLocal DNSCache is usually set to listen. */
const NODE_LOCAL_DNS = IPV4_BASE + 0xa9fe_140an;

/** Reads one value of `--dns-resolver`. */
export function parseResolver(given: string): Resolver {
  const text = given.trim();
  const [namespace = '', name = '', ...rest] = text.split('/');
  const isService = rest.length === 0 && DNS_LABEL.test(namespace) && /^[a-z]/.test(name);
  const resolver = isService && DNS_LABEL.test(name) ? { namespace, name } : parseAddress(text);
  if (resolver !== undefined) return resolver;
  throw new UserError(
    `--dns-resolver: ${quote(given)} is neither an address nor NAMESPACE/SERVICE`,
  );
}

export function servicesAmong(resolvers: readonly Resolver[]): ServiceName[] {
  return resolvers.filter((resolver) => typeof resolver === 'object');
}

/** A Service stands for its own addresses, and for those of the pods that it selects. */
export function resolverAddresses(cluster: Cluster, given: readonly Resolver[]): Address[] {
  return [CLUSTER_DNS, NODE_LOCAL_DNS, ...given].flatMap((resolver) => {
    if (typeof resolver !== 'object') return resolver;
    const service = cluster.find('Service', resolver.name, resolver.namespace);
    if (!service) return [];
    const backends = [...cluster.all('Pod')].filter((pod) => !pod.finished && serves(service, pod));
    return [
      ...service.addresses,
      // A pod that is going may still list an address that another pod now has.
      ...backends.flatMap((pod) =>
        pod.addresses.filter((address) => !hasOwnNetwork(pod) || cluster.podAt(address) === pod),
      ),
    ];
  });
}

/** Whether a change can alter `resolverAddresses`, whose last result was `current`. */
export function movesResolvers(
  { before, after }: Change,
  given: readonly Resolver[],
  current: ReadonlySet<Address>,
): boolean {
  const services = [CLUSTER_DNS, ...servicesAmong(given)];
  return [before, after].some(
    (object) =>
      (object?.kind === 'Pod' || object?.kind === 'Service') &&
      (services.some(({ namespace }) => namespace === object.namespace) ||
        object.addresses.some((address) => current.has(address))),
  );
}
