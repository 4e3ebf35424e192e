/** Parses the addresses that a proxy says a request has come through. */
import { type AddressWords, scanAddress } from '../net/address-words.js';

/**
 * The headers that each proxy overwrites or appends to. Any other header comes from the client
 * alone, and must not be used in place of one that the proxy was not configured to send.
 */
export const PROXY_HEADERS = {
  envoy: ['x-envoy-external-address', 'x-forwarded-for'],
  nginx: ['x-real-ip', 'x-forwarded-for'],
  traefik: ['x-forwarded-for'],
} as const;

export type Proxy = keyof typeof PROXY_HEADERS;

/** What a proxy writes in place of an address that it withholds or does not have. */
const WITHHELD = /^(?:unknown|unix:|_[\w.-]+|)$/i;
/** `[::1]`, `[::1]:443`, `192.0.2.1:443` or `fe80::1%eth0`. A bare IPv6 address has no port. */
const DECORATED = /^(?:\[([^\]%]+)(?:%[\w.-]+)?\](?::\d{1,5})?|([\d.]+):\d{1,5}|([^%]+)%[\w.-]+)$/;

export type HopKind = 'address' | 'withheld' | 'malformed';

/** Parses one item of a comma-separated header. An address is written to `into`. */
export function readHop(item: string, into: AddressWords): HopKind {
  if (scanAddress(item, 0, into) === item.length) return 'address';
  const bare = item.trim().replace(/^"(.*)"$/, '$1');
  if (WITHHELD.test(bare)) return 'withheld';
  const [, bracketed, withPort, withZone] = DECORATED.exec(bare) ?? [];
  const address = bracketed ?? withPort ?? withZone ?? bare;
  return scanAddress(address, 0, into) === address.length ? 'address' : 'malformed';
}
