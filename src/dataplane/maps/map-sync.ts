import { type Codec, encodeAll } from '../bpf/codec.js';
import type { BpfMap } from '../bpf/map.js';

function textOf<Value>(type: Codec<Value>, value: Value): string {
  return encodeAll(type, [value]).toString('latin1');
}

/** Keeps a map equal to a list of rows, writing only the difference. */
export class MapSync<Key, Value> {
  readonly #map: BpfMap<Key, Value>;
  /** The bytes in the kernel, by key. Unknown at first, and after a failed write. */
  #present: Map<string, string> | undefined;

  constructor(map: BpfMap<Key, Value>) {
    this.#map = map;
  }

  /**
   * If two rows have the same key, the later wins. Adds before it removes, so there is no gap.
   * True if any row changed.
   */
  async write(rows: Iterable<readonly [Key, Value]>): Promise<boolean> {
    const { key, value } = this.#map.layout;
    const index = (all: Iterable<readonly [Key, Value]>): Map<string, string> =>
      new Map(Array.from(all, (row) => [textOf(key, row[0]), textOf(value, row[1])]));
    const read = <Type>(type: Codec<Type>, text: string): Type =>
      type.read(Buffer.from(text, 'latin1'), 0);

    const present = this.#present ?? index(await this.#map.entries());
    const wanted = index(rows);
    this.#present = undefined;
    const changed = [...wanted].filter(([name, bytes]) => present.get(name) !== bytes);
    const gone = [...present.keys()].filter((name) => !wanted.has(name));
    await this.#map.set(changed.map(([name, bytes]) => [read(key, name), read(value, bytes)]));
    await this.#map.delete(gone.map((name) => read(key, name)));
    this.#present = wanted;
    return changed.length + gone.length > 0;
  }
}
