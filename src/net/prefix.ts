import { type Address, formatAddress, IPV4_BASE, isIPv4 } from './address.js';
import { addressOf, newRange, scanRange } from './address-words.js';

/** The length counts all 128 bits, so an IPv4 /24 has length 120. Host bits are zero. */
export interface Prefix {
  readonly address: Address;
  readonly length: number;
}

export const ALL_IPV4: Prefix = { address: IPV4_BASE, length: 96 };

export function prefixOf(address: Address, length = 128): Prefix {
  if (length === 128) return { address, length };
  const hostBits = BigInt(128 - length);
  return { address: (address >> hostBits) << hostBits, length };
}

/** Compares only bits, as an LPM trie does: `::/0` encloses every IPv4 prefix. */
export function encloses(outer: Prefix, inner: Prefix): boolean {
  return (
    outer.length <= inner.length &&
    (outer.address ^ inner.address) >> BigInt(128 - outer.length) === 0n
  );
}

/** Unlike `encloses`, matches only addresses of the prefix's own family, as users expect. */
export function contains(prefix: Prefix, address: Address): boolean {
  return isIPv4(prefix.address) === isIPv4(address) && encloses(prefix, { address, length: 128 });
}

/** Parses a CIDR or a bare address in an address list. Objects use the lenient `parseCidr`. */
export function parsePrefix(text: string): Prefix | undefined {
  const range = newRange();
  if (text.includes('-') || scanRange(text, 0, range) !== text.length) return undefined;
  const [address, last] = [addressOf(range.first), addressOf(range.last)];
  return { address, length: address === last ? 128 : 128 - (address ^ last).toString(2).length };
}

export function formatPrefix({ address, length }: Prefix): string {
  return `${formatAddress(address)}/${isIPv4(address) ? length - 96 : length}`;
}
