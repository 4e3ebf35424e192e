import type { Maps } from '../dataplane/bpf/map.js';
import { clearGeoTrie, swapGeoTrie } from '../dataplane/maps/geo-maps.js';
import { buildGeoTrie } from '../dataplane/maps/geo-trie.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { type Blocklist, type BlocklistSummary, summarize } from '../geo/cache/entry.js';
import type { GeoKeeper } from '../geo/reconciler.js';

/** Takes the keeper's blocklist into the kernel. */
export class Geoblocker {
  /** Why the kernel did not take the last list. It is offered again at each `apply`. */
  failure: Problem | undefined;
  inForce: BlocklistSummary | null;
  readonly #keeper: Pick<GeoKeeper, 'blocklist'>;
  #applied: Blocklist | null | undefined;

  /** `inForce` is what an earlier agent left. */
  constructor(keeper: Pick<GeoKeeper, 'blocklist'>, inForce: BlocklistSummary | null = null) {
    this.#keeper = keeper;
    this.inForce = inForce;
  }

  get hasNext(): boolean {
    return this.#keeper.blocklist !== this.#applied;
  }

  async apply(geo: Maps['geo']): Promise<void> {
    const next = this.#keeper.blocklist;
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
