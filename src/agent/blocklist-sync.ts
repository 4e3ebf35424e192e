import type { Maps } from '../dataplane/bpf/map.js';
import { clearGeoTrie, swapGeoTrie } from '../dataplane/maps/geo-maps.js';
import { buildGeoTrie } from '../dataplane/maps/geo-trie.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { type Blocklist, type BlocklistSummary, summarize } from '../geo/cache/entry.js';
import type { GeoReconciler } from '../geo/reconciler.js';

/** Takes the keeper's blocklist into the kernel. */
export class BlocklistSync {
  /** Why the kernel did not take the last list. It is offered again at each `apply`. */
  failure: Problem | undefined;
  inForce: BlocklistSummary | null;
  readonly #geoReconciler: Pick<GeoReconciler, 'blocklist'>;
  #applied: Blocklist | null | undefined;

  /** `inForce` is what an earlier agent left. */
  constructor(
    geoReconciler: Pick<GeoReconciler, 'blocklist'>,
    inForce: BlocklistSummary | null = null,
  ) {
    this.#geoReconciler = geoReconciler;
    this.inForce = inForce;
  }

  get hasNext(): boolean {
    return this.#geoReconciler.blocklist !== this.#applied;
  }

  async apply(geo: Maps['geo']): Promise<void> {
    const next = this.#geoReconciler.blocklist;
    if (!this.hasNext) return;
    try {
      await (next ? swapGeoTrie(geo, buildGeoTrie(next.blocked), next.mode) : clearGeoTrie(geo));
    } catch (error) {
      this.failure = { message: `the geoblocking list cannot be loaded: ${messageOf(error)}` };
      return;
    }
    this.failure = undefined;
    this.inForce = summarize(next);
    this.#applied = next;
  }
}
