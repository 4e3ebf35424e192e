/** Addresses as four 32-bit words, for lists that are too long for a bigint each. */

/** Most significant first. IPv4 is `::ffff:a.b.c.d`. */
export type AddressWords = Uint32Array;

/** Both ends are included. */
export interface WordRange {
  readonly first: AddressWords;
  readonly last: AddressWords;
}

const DOT = 46;
const SLASH = 47;
const ZERO = 48;
const COLON = 58;
const DASH = /[ \t]*-[ \t]*/y;

const groups = new Uint16Array(8);

export function newRange(): WordRange {
  return { first: new Uint32Array(4), last: new Uint32Array(4) };
}

export function areIPv4(words: AddressWords): boolean {
  return words[2] === 0xffff && words[1] === 0 && words[0] === 0;
}

export function setIPv4(into: AddressWords, value: number): void {
  into[0] = into[1] = 0;
  into[2] = 0xffff;
  into[3] = value;
}

export function wordsOf(address: bigint): AddressWords {
  const word = (shift: bigint): number => Number(BigInt.asUintN(32, address >> shift));
  return Uint32Array.of(word(96n), word(64n), word(32n), word(0n));
}

export function addressOf(words: AddressWords): bigint {
  return words.reduce((address, word) => (address << 32n) | BigInt(word), 0n);
}

/** Compares the keys of `width` words that start at two offsets. */
export function compareKeys(
  a: Uint32Array,
  atA: number,
  b: Uint32Array,
  atB: number,
  width: number,
): number {
  for (let word = 0; word < width; word++) {
    const x = a[atA + word] ?? 0;
    const y = b[atB + word] ?? 0;
    if (x !== y) return x < y ? -1 : 1;
  }
  return 0;
}

/** Parses the address that starts at `at`. Returns the offset of its end, or -1. */
export function scanAddress(text: string, at: number, into: AddressWords): number {
  const end = scanIPv4(text, at, into);
  return end < 0 ? scanIPv6(text, at, into) : end;
}

/** Like `scanAddress`, for an address, a CIDR or `first-last`. Host bits are masked off. */
export function scanRange(text: string, at: number, range: WordRange): number {
  const { first, last } = range;
  const ipv4End = scanIPv4(text, at, first);
  const end = ipv4End < 0 ? scanIPv6(text, at, first) : ipv4End;
  if (end < 0) return -1;

  if (codeAt(text, end) === SLASH) {
    let length = 0;
    let next = end + 1;
    for (let digit; (digit = digitAt(text, next)) >= 0; next++) length = 10 * length + digit;
    if (ipv4End >= 0) length += 96;
    if (next === end + 1 || next > end + 4 || length > 128) return -1;
    widen(range, length);
    return next;
  }
  DASH.lastIndex = end;
  if (DASH.test(text)) {
    const lastEnd = scanAddress(text, DASH.lastIndex, last);
    return isInOrder(range) ? lastEnd : -1;
  }
  widen(range, 128);
  return end;
}

/** Whether both ends are of one family, and `first` is not above `last`. */
export function isInOrder({ first, last }: WordRange): boolean {
  return areIPv4(first) === areIPv4(last) && compareKeys(first, 0, last, 0, 4) <= 0;
}

/** Sets the range to the prefix of this length that contains its first address. */
export function widen({ first, last }: WordRange, length: number): void {
  for (let word = 0; word < 4; word++) {
    const bits = length - 32 * word;
    const host = bits <= 0 ? -1 : bits >= 32 ? 0 : -1 >>> bits;
    const value = first[word] ?? 0;
    first[word] = value & ~host;
    last[word] = value | host;
  }
}

/** `charCodeAt` past the end of the text would take V8's slow path. */
function codeAt(text: string, at: number): number {
  return at < text.length ? text.charCodeAt(at) : 0;
}

function digitAt(text: string, at: number): number {
  const digit = codeAt(text, at) - ZERO;
  return digit >= 0 && digit <= 9 ? digit : -1;
}

function hexAt(text: string, at: number): number {
  const letter = (codeAt(text, at) | 32) - 97;
  return letter >= 0 && letter <= 5 ? letter + 10 : digitAt(text, at);
}

/** Refuses leading zeros, which some programs read as octal and others as decimal. */
function scanIPv4(text: string, from: number, into: AddressWords): number {
  let at = from;
  let value = 0;
  for (let part = 0; part < 4; part++) {
    if (part > 0 && codeAt(text, at++) !== DOT) return -1;
    const start = at;
    let octet = 0;
    for (let digit; (digit = digitAt(text, at)) >= 0; at++) octet = 10 * octet + digit;
    if (at === start || octet > 255) return -1;
    if (at > start + 1 && codeAt(text, start) === ZERO) return -1;
    value = (value << 8) | octet;
  }
  setIPv4(into, value);
  return at;
}

function scanIPv6(text: string, from: number, into: AddressWords): number {
  let gap = text.startsWith('::', from) ? 0 : -1;
  let at = gap < 0 ? from : from + 2;
  let count = 0;
  while (count < 8 && hexAt(text, at) >= 0) {
    const start = at;
    let group = 0;
    for (let digit; (digit = hexAt(text, at)) >= 0; at++) group = (group << 4) | digit;
    if (codeAt(text, at) === DOT) {
      at = count > 6 ? -1 : scanIPv4(text, start, into);
      if (at < 0) return -1;
      groups[count++] = (into[3] ?? 0) >>> 16;
      groups[count++] = into[3] ?? 0;
      break;
    }
    if (at > start + 4) return -1;
    groups[count++] = group;
    if (count === 8 || codeAt(text, at) !== COLON) break;
    if (codeAt(text, ++at) === COLON && gap < 0) {
      gap = count;
      at++;
    } else if (hexAt(text, at) < 0) {
      return -1;
    }
  }
  if (gap < 0 ? count < 8 : count === 8) return -1;

  into[0] = into[1] = into[2] = into[3] = 0;
  for (let index = 0; index < count; index++) {
    const place = index < gap || gap < 0 ? index : index + 8 - count;
    into[place >> 1] = (into[place >> 1] ?? 0) | ((groups[index] ?? 0) << (place & 1 ? 0 : 16));
  }
  return at;
}
