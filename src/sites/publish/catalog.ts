/** What this site shares: the pods and Exports of the namespaces that opt in, as lines to send. */
import { isDeepStrictEqual } from 'node:util';

import { messageOf, type Problem } from '../../errors/problem.js';
import type { Workload } from '../../model/kinds/peer.js';
import type { Pod } from '../../model/kinds/pod.js';
import type { EndpointSlice, Service } from '../../model/kinds/service.js';
import { getOrCreate, groupBy } from '../../model/multimap.js';
import type { Cluster } from '../../model/store/cluster.js';
import { type Address, addressKey } from '../../net/address.js';
import { decode, encode, type Entry, entryKey, type Exported } from '../wire.js';
import { applyQuota, type Candidate } from './quota.js';

export const SHARE_LABEL = 'bitfence.dev/share';

export function isShared(cluster: Cluster, namespace: string): boolean {
  return cluster.labelsOf(namespace).get(SHARE_LABEL) === 'true';
}

export interface CatalogVersion {
  /** By the entry's key. */
  readonly lines: ReadonlyMap<string, string>;
  /** The entries that were left out or reduced. `object` is the entry's key. */
  readonly problems: readonly Problem[];
}

/** The attributes to drop, in order, from a pod that cannot be sent whole. */
const REDUCTIONS: readonly Partial<Workload>[] = [
  { owner: undefined },
  { ports: [], services: [] },
  { labels: new Map() },
  { initImages: undefined },
  { images: undefined },
];

interface Line {
  readonly text?: string;
  readonly error?: string;
}

/** Decodes each line as a receiver would, so that no tenant's object can break the stream. */
function lineOf(entry: Entry): Line {
  const text = encode(entry);
  try {
    decode(text);
    return { text };
  } catch (error) {
    return { error: messageOf(error) };
  }
}

export class Catalog {
  readonly #cluster: Cluster;
  /** Cached by object identity: a pod or a Service that changes is a new object. */
  readonly #known = new WeakMap<Pod, Line & { readonly inputs: unknown }>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  build(): CatalogVersion {
    const cluster = this.#cluster;
    const candidates: Candidate[] = [];
    const problems: Problem[] = [];
    const add = (type: Entry['type'], of: Pod | Service, { text, error }: Line): void => {
      const object = entryKey(type, of);
      const effect = text ? 'is shared with fewer attributes' : 'is not shared';
      if (error) problems.push({ object, message: `${effect}: ${error}` });
      if (text) candidates.push({ type, namespace: of.namespace, key: object, text });
    };

    for (const namespace of cluster.namespaces()) {
      if (!isShared(cluster, namespace)) continue;
      for (const pod of cluster.podsIn(namespace)) add('workload', pod, this.#lineOfPod(pod));
    }
    const slices = groupBy(cluster.all('EndpointSlice'), (it) => `${it.namespace}/${it.service}`);
    for (const { namespace, name } of cluster.all('Export')) {
      const service = cluster.find('Service', name, namespace);
      if (!service || !isShared(cluster, namespace)) continue;
      const exported = this.#exported(service, slices.get(`${namespace}/${name}`) ?? []);
      add('export', service, lineOf({ type: 'export', export: exported }));
    }
    const { lines, excess } = applyQuota(candidates);
    if (excess) problems.push({ message: `not all is shared: it would be ${excess}` });
    return { lines, problems };
  }

  #lineOfPod(pod: Pod): Line {
    const cluster = this.#cluster;
    const addresses = pod.addresses.filter((address) => cluster.podAt(address) === pod);
    if (addresses.length === 0) return {};
    const inputs = [addresses, cluster.servicesOf(pod)] as const;
    const known = this.#known.get(pod);
    if (known && isDeepStrictEqual(known.inputs, inputs)) return known;

    const { namespace, name, labels, ports, serviceAccount, images, initImages } = pod;
    const services = inputs[1]
      .map((service) => ({ name: service.name, labels: service.labels }))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    const least = { namespace, name, addresses, serviceAccount };
    const owner = pod.workload;
    let workload: Workload = { ...least, labels, ports, owner, images, initImages, services };
    let line = lineOf({ type: 'workload', workload });
    const { error } = line;
    // If it were left out, a pod could evade a Deny of its namespace by being too large to share.
    for (const reduction of REDUCTIONS) {
      if (line.text) break;
      workload = { ...workload, ...reduction };
      line = { ...lineOf({ type: 'workload', workload }), error };
    }
    this.#known.set(pod, { ...line, inputs });
    return line;
  }

  /** A tenant can write any address in an EndpointSlice, so only the namespace's own pods count. */
  #exported(
    { namespace, name, labels, ports }: Service,
    slices: readonly EndpointSlice[],
  ): Exported {
    const targetsOf = (portName: string): Exported['ports'][number]['targets'] => {
      const targets = new Map<number, Map<string, Address>>();
      for (const slice of slices) {
        const port = slice.ports.find((own) => own.name === portName)?.port;
        for (const { address, ready } of slice.endpoints) {
          if (!port || !ready || this.#cluster.podAt(address)?.namespace !== namespace) continue;
          getOrCreate(targets, port, () => new Map()).set(addressKey(address), address);
        }
      }
      return [...targets]
        .sort(([a], [b]) => a - b)
        .map(([port, addresses]) => ({
          port,
          addresses: [...addresses.values()].sort((a, b) => (a < b ? -1 : 1)),
        }));
    };
    return {
      namespace,
      name,
      labels,
      ports: ports.map(({ protocol, port, name }) => ({
        protocol,
        port,
        targets: targetsOf(name),
      })),
    };
  }
}

/** The batch that turns one catalog version into another. Deletions come first, to free quota. */
export function batchBetween(
  before: CatalogVersion['lines'],
  after: CatalogVersion['lines'],
): string {
  if (before === after) return encode({ type: 'commit' });
  const [gone, put]: [string[], string[]] = [[], []];
  for (const [key, text] of before)
    if (after.get(key) !== text) gone.push(encode({ type: 'gone', key }));
  for (const [key, text] of after) if (before.get(key) !== text) put.push(text);
  return [...gone, ...put, encode({ type: 'commit' })].join('');
}
