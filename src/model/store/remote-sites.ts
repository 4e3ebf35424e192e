/** The workloads of other sites, as pods that only an AccessPolicy's peers can select. */
import { isDeepStrictEqual } from 'node:util';

import { type Address, addressKey } from '../../net/address.js';
import { contains } from '../../net/prefix.js';
import type { Peer, PeerSlice, Workload } from '../kinds/peer.js';
import { type Pod, podName } from '../kinds/pod.js';
import { Multimap, SmallMultimap } from '../multimap.js';

/** The part of a Peer that verdicts depend on. Renewing the Peer does not change it. */
export interface RemoteSite extends Pick<Peer, 'name' | 'site' | 'ranges'> {
  readonly isExpired: boolean;
}

type Change = Readonly<Partial<Record<'before' | 'after', Peer | Pod>>>;

interface SlicePods {
  readonly remoteSite: RemoteSite;
  readonly pods: readonly Pod[];
}

export class RemoteSites {
  /** When `refresh` is next due, in `Date.now()` time. */
  nextExpiry = Infinity;
  #peers: readonly Peer[] = [];
  #sites = new Map<string, RemoteSite>();
  readonly #slices = new Map<PeerSlice, SlicePods>();
  readonly #byNamespace = new Multimap<Pod>();
  readonly #byAddress = new SmallMultimap<Pod>();

  /** Sorted by name. */
  sites(): Iterable<RemoteSite> {
    return this.#sites.values();
  }

  *pods(): Generator<Pod> {
    for (const { pods } of this.#slices.values()) yield* pods;
  }

  countOf(site: string): number {
    let count = 0;
    for (const [{ peer }, { pods }] of this.#slices) if (peer === site) count += pods.length;
    return count;
  }

  namespaces(): Iterable<string> {
    return this.#byNamespace.names();
  }

  podsIn(namespace: string): ReadonlySet<Pod> {
    return this.#byNamespace.get(namespace);
  }

  /** While an address moves between slices, two pods may have it. */
  podAt(address: Address): Pod | undefined {
    const pods = this.#byAddress.get(addressKey(address));
    return pods.length > 1 ? pods.toSorted(byName)[0] : pods[0];
  }

  /** Takes the current objects. Returns the Peers and the pods whose verdicts may have changed. */
  refresh(peers: ReadonlySet<Peer>, slices: ReadonlySet<PeerSlice>, now: number): Change[] {
    const changes = this.#updateSites(peers, slices, now);
    const gone = new Multimap<Pod>();
    for (const [slice, { remoteSite, pods }] of this.#slices) {
      if (slices.has(slice) && this.#sites.get(slice.peer) === remoteSite) continue;
      this.#slices.delete(slice);
      for (const pod of pods) gone.add(podName(pod), pod);
    }
    for (const slice of slices) {
      const remoteSite = this.#sites.get(slice.peer);
      if (!remoteSite || remoteSite.isExpired || this.#slices.has(slice)) continue;
      const pods = slice.workloads
        .filter(({ addresses }) => isWithin(remoteSite, addresses))
        .map((workload) => {
          const after = podOf(remoteSite, workload);
          const same = [...gone.get(podName(after))].find((pod) => isDeepStrictEqual(pod, after));
          if (same) gone.delete(podName(same), same);
          else changes.push({ after });
          return same ?? after;
        });
      this.#slices.set(slice, { remoteSite, pods });
    }
    for (const name of gone.names()) for (const before of gone.get(name)) changes.push({ before });

    for (const { before, after } of changes) {
      if (before?.kind === 'Pod') this.#index(before, 'delete');
      if (after?.kind === 'Pod') this.#index(after, 'add');
    }
    return changes;
  }

  #updateSites(unsorted: ReadonlySet<Peer>, slices: ReadonlySet<PeerSlice>, now: number): Change[] {
    const peers = [...unsorted].sort((a, b) => (a.name < b.name ? -1 : 1));
    const earlier = this.#sites;
    const changes: Change[] = [];
    this.#sites = new Map();
    for (const peer of peers) {
      const { name, site, ranges, expiresAt } = peer;
      const before = earlier.get(name);
      // A renewal may arrive before its slices. The site stays expired until they are here.
      const isAwaitingSlices =
        (before?.isExpired ?? true) &&
        [...slices].filter((slice) => slice.peer === name).length < peer.slices;
      const after = { name, site, ranges, isExpired: expiresAt <= now || isAwaitingSlices };
      const isSame = before !== undefined && isDeepStrictEqual(before, after);
      this.#sites.set(name, isSame ? before : after);
      if (!isSame) changes.push({ after: peer });
    }
    for (const before of this.#peers) if (!this.#sites.has(before.name)) changes.push({ before });
    this.#peers = peers;
    this.nextExpiry = Math.min(...peers.map(({ expiresAt }) => expiresAt).filter((at) => at > now));
    return changes;
  }

  #index(pod: Pod, operation: 'add' | 'delete'): void {
    this.#byNamespace[operation](pod.namespace, pod);
    for (const address of pod.addresses) this.#byAddress[operation](addressKey(address), pod);
  }
}

export function isWithin({ ranges }: Pick<Peer, 'ranges'>, addresses: readonly Address[]): boolean {
  return addresses.every((address) => ranges.some((range) => contains(range, address)));
}

function byName(a: Pod, b: Pod): number {
  return podName(a) < podName(b) ? -1 : 1;
}

function podOf({ name, site }: RemoteSite, { owner, services, ...fields }: Workload): Pod {
  return {
    ...fields,
    kind: 'Pod',
    uid: '',
    workload: owner,
    hostPorts: [],
    hostNetwork: false,
    finished: false,
    terminating: false,
    createdAt: '',
    remote: { name, site, services },
  };
}
