/** Geoblocking's verdict on a request, from its headers. No I/O. */
import type { Blocklist } from '../geo/cache/entry.js';
import type { Cluster } from '../model/store/cluster.js';
import { type AddressSet, has, setOfTexts } from '../net/address-set.js';
import type { AddressWords } from '../net/address-words.js';
import { geoAddress } from '../net/embedded-ipv4.js';
import { SetIndex } from '../net/set-index.js';
import { isOfCluster } from '../policy/geo-exemptions.js';
import { type Proxy, PROXY_HEADERS, readHop } from './forwarded.js';

const COMMA = 44;

export const REASONS = [
  'not_blocked',
  'no_policy',
  'geo_blocked',
  'no_address',
  'bad_address',
  'bad_request',
  'no_list',
] as const;

export interface GeoResult {
  readonly reason: (typeof REASONS)[number];
  /** The blocked hop. Otherwise the nearest hop that is not a trusted proxy, if any. */
  readonly address?: AddressWords;
}

export function isDenial({ reason }: GeoResult): boolean {
  return reason !== 'not_blocked' && reason !== 'no_policy';
}

export class GeoEvaluator {
  readonly #headers: readonly string[];
  readonly #blocked: SetIndex;
  readonly #trusted: AddressSet;
  readonly #cluster: Cluster;
  readonly #further = new Uint32Array(4);
  readonly #nearest = new Uint32Array(4);

  constructor(proxy: Proxy, { blocked, trustedProxies }: Blocklist, cluster: Cluster) {
    this.#headers = PROXY_HEADERS[proxy];
    this.#blocked = new SetIndex(blocked);
    this.#trusted = setOfTexts(trustedProxies);
    this.#cluster = cluster;
  }

  /** Any blocked hop denies, so forged hops cannot help. The next call overwrites `address`. */
  evaluate(headers: Readonly<Record<string, string | string[] | undefined>>): GeoResult {
    let hasProxyHop = false;
    let client: AddressWords | undefined;
    let previous: string | undefined;
    for (const name of this.#headers) {
      // Node joins a header's lines with commas.
      const value = headers[name];
      if (typeof value !== 'string' || value === previous) continue;
      previous = value;
      for (let end = value.length, start; end >= 0; end = start - 1) {
        for (start = end; start > 0 && value.charCodeAt(start - 1) !== COMMA;) start--;
        const hop = client ? this.#further : this.#nearest;
        const kind = readHop(value.slice(value[start] === ' ' ? start + 1 : start, end), hop);
        if (kind === 'malformed') return { reason: 'bad_address' };
        if (kind === 'withheld') continue;
        // The proxy wrote the last item. The client may have written the earlier ones.
        hasProxyHop ||= end === value.length;
        if (has(this.#trusted, hop)) continue;
        if (this.#blocked.has(geoAddress(hop)) && !isOfCluster(this.#cluster, hop))
          return { reason: 'geo_blocked', address: hop };
        client ??= hop;
      }
    }
    if (!hasProxyHop) return { reason: 'no_address' };
    return { reason: 'not_blocked', address: client };
  }
}
