/** Builds the trie that bpf/geo.h walks. */
import type { AddressSet } from '../../net/address-set.js';
import { FAMILIES, WIDTH } from '../../net/range-list.js';
import { GEO_NODE_BITS, GEO_ROOT_BITS, geoNode } from '../layout.js';

const ROOTS = 2 ** GEO_ROOT_BITS;
const SLOTS = 2 ** GEO_NODE_BITS;
const AT = geoNode.offsets;

export function buildGeoTrie(blocked: AddressSet): Uint8Array {
  const builder = new TrieBuilder();
  FAMILIES.forEach((family, index) => {
    builder.addFamily(index * ROOTS, new Edges(blocked[family], WIDTH[family]));
  });
  return builder.finish();
}

/** A set's range boundaries as 128-bit keys, with IPv4 in the top bits. Bit 0 is the lowest. */
class Edges {
  readonly count: number;
  readonly #words: Uint32Array;
  readonly #width: number;

  constructor(words: Uint32Array, width: number) {
    this.count = words.length / width;
    this.#words = words;
    this.#width = width;
  }

  /** The 32 bits from `shift` up. */
  bits(edge: number, shift: number): number {
    const word = 3 - (shift >> 5);
    const low = this.#word(edge, word) >>> (shift & 31);
    return (shift & 31 ? low | (this.#word(edge, word - 1) << (32 - (shift & 31))) : low) >>> 0;
  }

  trailingZeros(edge: number): number {
    for (let word = this.#width - 1; word >= 0; word--) {
      const value = this.#word(edge, word);
      if (value !== 0) return 127 - 32 * word - Math.clz32(value & -value);
    }
    return 128;
  }

  /** How many low bits vary among the keys from one edge up to, but not including, a later one. */
  spread(from: number, to: number): number {
    const borrowing = 3 - (this.trailingZeros(to) >> 5);
    for (let word = 0; word < 4; word++) {
      const varying = this.#word(from, word) ^ (this.#word(to, word) - (word < borrowing ? 0 : 1));
      if (varying !== 0) return 128 - 32 * word - Math.clz32(varying);
    }
    return 0;
  }

  #word(edge: number, word: number): number {
    return word >= 0 && word < this.#width ? (this.#words[edge * this.#width + word] ?? 0) : 0;
  }
}

class TrieBuilder {
  #view = new DataView(new ArrayBuffer(4 * ROOTS * geoNode.size));
  #count = 2 * ROOTS;
  #edges = new Edges(new Uint32Array(), 1);

  addFamily(firstRoot: number, edges: Edges): void {
    this.#edges = edges;
    const bits = 128 - GEO_ROOT_BITS;
    for (let root = 0, to = 0; root < ROOTS; root++) {
      let from = to;
      while (to < edges.count && edges.bits(to, bits) === root) to++;
      if (from < to && edges.trailingZeros(from) >= bits) from++;
      this.#build(firstRoot + root, from, to, bits);
    }
  }

  finish(): Uint8Array {
    return new Uint8Array(this.#view.buffer, 0, this.#count * geoNode.size);
  }

  /** The edges from `from` up to `to` are all strictly inside one aligned block of 2^bits keys. */
  #build(index: number, from: number, to: number, bits: number): void {
    const edges = this.#edges;
    const node = index * geoNode.size;
    this.#view.setUint8(node + AT.blockedBelow, from % 2);
    this.#view.setUint8(node + AT.blockedAbove, to % 2);
    if (from % 2 === 1) this.#flip(node + AT.blocked, 0, SLOTS);
    if (from === to) return;

    // The slots cover just the keys between the first edge and the last. They stay in the high
    // half of the key until it is used up.
    const spread = to - from > 1 ? edges.spread(from, to - 1) : 0;
    const shift = Math.max(spread - GEO_NODE_BITS, bits > 64 ? 64 : 0);
    this.#writePath(node, from, shift);
    const endsWithSlots = to - from > 1 && edges.trailingZeros(to - 1) >= shift + GEO_NODE_BITS;
    const end = endsWithSlots ? to - 1 : to;

    const children: number[] = [];
    for (let at = from, next = from; at < end; at = next) {
      const slot = edges.bits(at, shift) % SLOTS;
      while (next < end && edges.bits(next, shift) % SLOTS === slot) next++;
      if ((next - at) % 2 === 1) this.#flip(node + AT.blocked, slot, SLOTS);
      const inside = edges.trailingZeros(at) >= shift ? at + 1 : at;
      if (inside === next) continue;
      this.#flip(node + AT.split, slot, slot + 1);
      children.push(inside, next);
    }

    const firstChild = this.#allocate(children.length / 2);
    this.#view.setUint32(node + AT.firstChild, firstChild, true);
    for (let at = 0; at < children.length; at += 2) {
      this.#build(firstChild + at / 2, children[at] ?? 0, children[at + 1] ?? 0, shift);
    }
  }

  #writePath(node: number, edge: number, shift: number): void {
    this.#view.setUint8(node + AT.shift, shift % 64);
    this.#view.setUint8(node + AT.inLowHalf, shift < 64 ? 1 : 0);
    const top = shift < 64 ? 64 : 128;
    for (let at = node + AT.path, low = shift + GEO_NODE_BITS; low < top; at += 4, low += 32) {
      const mask = -1 >>> Math.max(32 - (top - low), 0);
      this.#view.setUint32(at, this.#edges.bits(edge, low) & mask, true);
    }
  }

  /** Inverts the bits from `from` up to `to` of the 64-bit field at `at`. */
  #flip(at: number, from: number, to: number): void {
    for (let half = 0; half < 2; half++) {
      const mask = bitsFrom(from - 32 * half) ^ bitsFrom(to - 32 * half);
      this.#view.setUint32(at + 4 * half, this.#view.getUint32(at + 4 * half, true) ^ mask, true);
    }
  }

  #allocate(nodes: number): number {
    this.#count += nodes;
    if (this.#count * geoNode.size > this.#view.byteLength) {
      const larger = new Uint8Array(2 * this.#view.byteLength);
      larger.set(new Uint8Array(this.#view.buffer));
      this.#view = new DataView(larger.buffer);
    }
    return this.#count - nodes;
  }
}

/** A 32-bit mask of the bits from this one up. */
function bitsFrom(bit: number): number {
  return bit <= 0 ? -1 : bit >= 32 ? 0 : -1 << bit;
}
