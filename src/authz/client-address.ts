/** Finds the client's address for rules. Each trusted hop reports the hop before it. */
import type { IncomingHttpHeaders } from 'node:http';

import { PUBLIC } from '../geo/compile.js';
import { type AddressSet, has } from '../net/address-set.js';
import type { AddressWords } from '../net/address-words.js';
import { type Proxy, PROXY_HEADERS, readHop } from './forwarded.js';

const FORWARDED_FOR = 'x-forwarded-for';

/** The trusted proxies in front of the one that sends the check: a count, or their addresses. */
export type Trust = { readonly hops: number } | { readonly ranges: AddressSet } | undefined;

function read(item: string | undefined): AddressWords | undefined {
  const words = new Uint32Array(4);
  return item !== undefined && readHop(item, words) === 'address' ? words : undefined;
}

function byTrust(trust: NonNullable<Trust>, items: readonly string[]): AddressWords | undefined {
  // With too few items, the request bypassed those proxies, and its direct peer is the client.
  if ('hops' in trust) return read(items.at(-trust.hops - 1) ?? items.at(-1));
  for (let at = items.length - 1; ; at--) {
    const address = read(items[at]);
    if (!address || at === 0 || !has(trust.ranges, address)) return address;
  }
}

export function clientAddress(
  proxy: Proxy,
  trust: Trust,
  headers: IncomingHttpHeaders,
): AddressWords | undefined {
  const chain = headers[FORWARDED_FOR];
  const hops = typeof chain === 'string' ? chain : undefined;
  if (trust) return byTrust(trust, hops?.split(',') ?? []);

  const [name] = PROXY_HEADERS[proxy];
  const own = name === FORWARDED_FOR ? undefined : headers[name];
  if (typeof own !== 'string') return read(hops?.slice(hops.lastIndexOf(',') + 1));
  // For a private peer that sent no X-Forwarded-For, Envoy keeps the client's copy of its header.
  const peer = proxy === 'envoy' && hops !== own ? read(hops) : undefined;
  return peer && !has(PUBLIC, peer) ? peer : read(own);
}
