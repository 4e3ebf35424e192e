// Addresses and ranges as bigints, parsed by Node itself and with no code from src/.
import { isIP } from 'node:net';

import { ipBytes } from '../../support/ip-bytes.js';

export const IPV4 = 0xffffn << 32n;

export const isIPv4 = (address) => address >> 32n === 0xffffn;

export function numberOf(bytes) {
  const value = BigInt(`0x${Buffer.from(bytes).toString('hex')}`);
  return bytes.length === 4 ? IPV4 + value : value;
}

export function plainAddress(text) {
  if (!isIP(text) || text.includes('%')) return undefined;
  return numberOf(ipBytes(isIP(text) === 4 ? text : new URL(`x://[${text}]`).host.slice(1, -1)));
}

/** An address, a CIDR or first-last, as [first, last]. */
export function plainRange(text) {
  const [, start, bits, end] = /^([^/ \t-]+)(?:\/(\d{1,3})|[ \t]*-[ \t]*(.+))?$/.exec(text) ?? [];
  const [first, last] = [plainAddress(start ?? ''), plainAddress(end ?? start ?? '')];
  if (first === undefined || last === undefined) return undefined;
  if (first > last || isIPv4(first) !== isIPv4(last)) return undefined;
  const spare = bits === undefined ? 0n : (isIP(start) === 4 ? 32n : 128n) - BigInt(bits);
  if (spare < 0n) return undefined;
  return [(first >> spare) << spare, last | ((1n << spare) - 1n)];
}

export function within(...texts) {
  const ranges = texts.map(plainRange);
  return (address) => ranges.some(([first, last]) => first <= address && address <= last);
}

/** The product's packed rows, as [first, last, tag]. */
export function plainRows({ ipv4, ipv6 }) {
  const rows = (words, width, base) =>
    Array.from({ length: words.length / (2 * width + 1) }, (_, row) => {
      const at = row * (2 * width + 1);
      const read = (from) =>
        base + words.subarray(from, from + width).reduce((a, b) => (a << 32n) | BigInt(b), 0n);
      return [read(at), read(at + width), words[at + 2 * width]];
    });
  return [...rows(ipv4, 1, IPV4), ...rows(ipv6, 4, 0n)];
}
