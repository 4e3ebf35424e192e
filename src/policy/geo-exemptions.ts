import { isApiServer } from '../model/kinds/service.js';
import type { Change, Cluster } from '../model/store/cluster.js';
import type { Address } from '../net/address.js';
import { type AddressSet, has, setOfPrefixes } from '../net/address-set.js';
import { addressOf, type AddressWords, wordsOf } from '../net/address-words.js';
import { type Prefix, prefixOf } from '../net/prefix.js';

const cachedRanges = new WeakMap<Cluster, { revision: number; ranges: AddressSet }>();

/** The nodes, pod ranges and API servers. No list may block these, nor the address of a pod. */
export function exemptRanges(cluster: Cluster): Prefix[] {
  const nodes = [...cluster.all('Node')];
  const apiServers = [...cluster.all('EndpointSlice')].filter(isApiServer);
  return [
    ...apiServers.flatMap(({ endpoints }) => endpoints.map(({ address }) => prefixOf(address))),
    ...nodes.flatMap(({ addresses }) => addresses.map((address) => prefixOf(address))),
    ...nodes.flatMap(({ podRanges }) => podRanges),
  ];
}

/**
 * Whether an address is exempt from geoblocking and from rules for nodes: it is in `exemptRanges`,
 * or belongs to a pod of any site. `is_cluster_address` makes the same test in the kernel.
 */
export function isOfCluster(cluster: Cluster, address: Address | AddressWords): boolean {
  const revision = cluster.revisionOf('Node') + cluster.revisionOf('EndpointSlice');
  let cached = cachedRanges.get(cluster);
  if (cached?.revision !== revision) {
    cached = { revision, ranges: setOfPrefixes(exemptRanges(cluster)) };
    cachedRanges.set(cluster, cached);
  }
  const words = typeof address === 'bigint' ? wordsOf(address) : address;
  if (has(cached.ranges, words)) return true;
  // The authorizer rarely watches pods, and should not pay for a lookup on each blocked request.
  const hasPods = cluster.all('Pod').size + cluster.all('PeerSlice').size > 0;
  return hasPods && cluster.workloadAt(addressOf(words)) !== undefined;
}

export function movesExemptions({ before, after }: Change): boolean {
  const kind = (after ?? before)?.kind;
  return kind === 'Node' || kind === 'EndpointSlice';
}
