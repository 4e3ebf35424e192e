import { addressOf, type AddressWords, areIPv4, scanAddress, wordsOf } from './address-words.js';

/** Both families in one number: IPv4 is held as `::ffff:a.b.c.d`, as it is in the kernel's maps. */
export type Address = bigint;

export const IPV4_BASE: Address = 0xffff_0000_0000n;

export function isIPv4(address: Address): boolean {
  return address >> 32n === 0xffffn;
}

/** A key for a Map. V8 hashes only a bigint's low 64 bits, which many IPv6 addresses share. */
export function addressKey(address: Address): string {
  return address.toString(32);
}

const DIGITS = '0123456789abcdef';
const scanned = new Uint32Array(4);

export function parseAddress(text: string): Address | undefined {
  return scanAddress(text, 0, scanned) === text.length ? addressOf(scanned) : undefined;
}

export function formatAddress(address: Address): string {
  return formatWords(wordsOf(address));
}

/** IPv6 is written in the shortest form, as RFC 5952 asks. */
export function formatWords(words: AddressWords): string {
  const value = words[3] ?? 0;
  if (areIPv4(words))
    return `${value >>> 24}.${(value >>> 16) & 0xff}.${(value >>> 8) & 0xff}.${value & 0xff}`;

  const group = (index: number): number =>
    ((words[index >> 1] ?? 0) >>> (index & 1 ? 0 : 16)) & 0xffff;
  let [gapStart, gapEnd] = [-1, 0];
  for (let index = 0, start = 0; index < 8; index++) {
    if (group(index) !== 0) start = index + 1;
    else if (index + 1 - start > gapEnd - gapStart) [gapStart, gapEnd] = [start, index + 1];
  }
  let text = '';
  for (let index = 0; index < 8; index++) {
    if (index === gapStart) text += '::';
    else if (index < gapStart || index >= gapEnd)
      text += (index === 0 || index === gapEnd ? '' : ':') + hex(group(index));
  }
  return text;
}

function hex(group: number): string {
  let text = DIGITS.charAt(group & 15);
  for (let rest = group >> 4; rest > 0; rest >>= 4) text = DIGITS.charAt(rest & 15) + text;
  return text;
}
