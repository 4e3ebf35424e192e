import type { Maps } from '../dataplane/bpf/map.js';
import { clearGeoTrie, swapGeoTrie } from '../dataplane/maps/geo-maps.js';
import { buildGeoTrie } from '../dataplane/maps/geo-trie.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { type Blocklist, type BlocklistSummary, summarize } from '../geo/cache/entry.js';
import type { GeoReconciler } from '../geo/reconciler.js';

/** Writes the GeoReconciler's blocklist to the kernel. */
export class BlocklistSync {
  /** Why the last list could not be written. Each `apply` retries. */
  failure: Problem | undefined;
  inForce: BlocklistSummary | null;
  readonly #geoReconciler: GeoReconciler;
  #applied: Blocklist | null | undefined;

  /** `inForce` describes the list that an earlier agent left in the kernel. */
  constructor(geoReconciler: GeoReconciler, inForce: BlocklistSummary | null = null) {
    this.#geoReconciler = geoReconciler;
    this.inForce = inForce;
  }

  get hasNext(): boolean {
    return this.#geoReconciler.blocklist !== this.#applied;
  }

  /** A GeoBlocking should be enforced, and its first list has not reached the kernel. */
  get lacksList(): boolean {
    const { missingProtection, blocklist } = this.#geoReconciler;
    return missingProtection !== undefined || (blocklist?.mode === 'Enforce' && !this.inForce);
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
