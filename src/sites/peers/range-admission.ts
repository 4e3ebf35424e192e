/** Admits each Peer's address ranges. A Peer whose new ranges overlap others keeps its old ones. */
import { isDeepStrictEqual } from 'node:util';

import type { Peer } from '../../model/kinds/peer.js';
import { podName } from '../../model/kinds/pod.js';
import type { Cluster } from '../../model/store/cluster.js';
import { contains, formatPrefix, type Prefix, prefixOf } from '../../net/prefix.js';

export interface Admission {
  readonly ranges: readonly Prefix[];
  readonly refusal?: string;
}

type OwnedRanges = readonly [owner: string, ranges: readonly Prefix[]];

function* ownedRangesOf(cluster: Cluster): Generator<OwnedRanges> {
  for (const { name, addresses, podRanges } of cluster.all('Node'))
    yield [`Node ${name}`, [...addresses.map((each) => prefixOf(each)), ...podRanges]];
  // Some CNIs give pods addresses outside their node's ranges.
  for (const pod of cluster.all('Pod'))
    if (!pod.finished) yield [`Pod ${podName(pod)}`, pod.addresses.map((each) => prefixOf(each))];
  const api = cluster.find('Service', 'kubernetes', 'default');
  yield ["this site's Services", (api?.addresses ?? []).map((each) => prefixOf(each))];
}

function overlap(a: Prefix, b: Prefix): boolean {
  return contains(a, b.address) || contains(b, a.address);
}

function overlapOf(asked: readonly Prefix[], owned: Iterable<OwnedRanges>): string | undefined {
  for (const [owner, ranges] of owned) {
    const index = asked.findIndex((range) => ranges.some((other) => overlap(range, other)));
    const range = asked[index];
    if (range) return `spec.ranges[${index}]: ${formatPrefix(range)} overlaps ${owner}`;
  }
  return undefined;
}

/** `peers` must be sorted oldest first, with their admitted ranges. The result is by name. */
export function admit(
  cluster: Cluster,
  site: string,
  peers: readonly Peer[],
): Map<string, Admission> {
  const admitted = new Map<string, Admission>(peers.map(({ name, ranges }) => [name, { ranges }]));
  for (const { name, ranges, askedRanges } of peers) {
    if (name === site) {
      admitted.set(name, { ranges: [], refusal: "metadata.name: it is this site's own" });
    } else if (!isDeepStrictEqual(ranges, askedRanges)) {
      const others = [...admitted]
        .filter(([other]) => other !== name)
        .map(([other, held]): OwnedRanges => [`Peer ${other}`, held.ranges]);
      const refusal =
        overlapOf(askedRanges, others) ?? overlapOf(askedRanges, ownedRangesOf(cluster));
      admitted.set(name, refusal ? { ranges, refusal } : { ranges: askedRanges });
    }
  }
  return admitted;
}
