import { type Problem, quote } from '../../errors/problem.js';
import type { Change, Cluster } from '../../model/store/cluster.js';
import type { Address } from '../../net/address.js';
import {
  CLUSTER_DNS,
  type DnsOptions,
  movesResolvers,
  resolverAddresses,
  servicesAmong,
} from '../../policy/resolvers.js';
import type { Maps } from '../bpf/map.js';
import { MapSync } from './map-sync.js';

/** The settings of bpf/dns.h: whose answers are trusted, and for how long at least. */
export class ResolverMaps {
  readonly #maps: Maps;
  readonly #options: DnsOptions;
  readonly #resolvers: MapSync<Address, number>;
  #addresses: Set<Address> | undefined;

  constructor(maps: Maps, options: DnsOptions) {
    this.#maps = maps;
    this.#options = options;
    this.#resolvers = new MapSync(maps.resolvers);
  }

  /** The first call writes everything. No verdict depends on these maps, so they need no epoch. */
  async write(cluster: Cluster, changes: readonly Change[]): Promise<void> {
    const { resolvers, minTtl } = this.#options;
    const known = this.#addresses;
    if (known && !changes.some((change) => movesResolvers(change, resolvers, known))) return;
    if (!known) await this.#maps.dnsMinTtl.set([[0, minTtl]]);
    // The new rows are added before the old ones go.
    const limit = this.#maps.resolvers.info.maxEntries / 2;
    const addresses = [...new Set(resolverAddresses(cluster, resolvers))].slice(0, limit);
    await this.#resolvers.write(addresses.map((address) => [address, 1]));
    this.#addresses = new Set(addresses);
  }

  /** Call only while rules with names are in force. */
  problems(cluster: Cluster): Problem[] {
    const { resolvers } = this.#options;
    return (resolvers.length > 0 ? servicesAmong(resolvers) : [CLUSTER_DNS])
      .filter(({ namespace, name }) => !cluster.find('Service', name, namespace))
      .map(({ namespace, name }) => ({
        field: '--dns-resolver',
        message: `there is no Service ${quote(`${namespace}/${name}`)}, so rules with domain names may match nothing: name the resolver that pods use`,
      }));
  }
}
