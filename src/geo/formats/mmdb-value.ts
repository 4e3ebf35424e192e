/**
 * Checks the size of an mmdb value before the reader decodes it. The reader trusts any size and
 * follows any pointer, so a few wrong bytes could exhaust memory or time.
 */

const TYPE = { extended: 0, pointer: 1, map: 7, array: 11, boolean: 14, last: 15 };
const UNUSED_TYPES = [12, 13];
/** Indexed by the number of bytes that follow the control byte, minus one. */
const SIZE_BASES = [29, 285, 65_821];
const POINTER_BASES = [0, 2048, 526_336];
const MAX_DEPTH = 32;

/** Throws unless the value, with all that it points to, is complete and within `limit` bytes. */
export function checkValue(bytes: Buffer, start: number, pointerBase: number, limit: number): void {
  let left = limit;

  /** Returns where the value ends. */
  const skip = (from: number, depth: number): number => {
    if (--left < 0 || depth > MAX_DEPTH) throw new Error(`the value at ${start} is too large`);
    let at = from;
    const control = bytes.readUInt8(at++);
    let [type, size] = [control >> 5, control & 31];
    if (type === TYPE.pointer) {
      const [length, base] = [1 + (size >> 3), POINTER_BASES[size >> 3]];
      const high = base === undefined ? 0 : base + (size & 7) * 256 ** length;
      skip(pointerBase + high + bytes.readUIntBE(at, length), depth + 1);
      return at + length;
    }
    if (type === TYPE.extended) type = 7 + bytes.readUInt8(at++);
    if (type > TYPE.last || UNUSED_TYPES.includes(type))
      throw new Error(`the value at ${from} is of no known type`);
    if (size > 28) {
      const length = size - 28;
      size = (SIZE_BASES[length - 1] ?? 0) + bytes.readUIntBE(at, length);
      at += length;
    }
    if (type === TYPE.boolean) return at;
    if (type === TYPE.map || type === TYPE.array) {
      for (let count = type === TYPE.map ? 2 * size : size; count > 0; count--)
        at = skip(at, depth + 1);
      return at;
    }
    left -= size;
    if (left < 0 || at + size > bytes.length) throw new Error(`the value at ${start} is too large`);
    return at + size;
  };
  skip(start, 0);
}
