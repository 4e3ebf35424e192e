const NONE: ReadonlySet<never> = new Set();

/** Sets of values by name. A set is removed when it becomes empty. */
export class Multimap<Value> {
  readonly #groups = new Map<string, Set<Value>>();

  get(name: string): ReadonlySet<Value> {
    return this.#groups.get(name) ?? NONE;
  }

  names(): Iterable<string> {
    return this.#groups.keys();
  }

  add(name: string, value: Value): void {
    const group = this.#groups.get(name);
    if (group) group.add(value);
    else this.#groups.set(name, new Set([value]));
  }

  delete(name: string, value: Value): void {
    const group = this.#groups.get(name);
    if (group?.delete(value) && group.size === 0) this.#groups.delete(name);
  }
}

/** A Multimap for many groups of one or two, where a Set takes four times an array's memory. */
export class SmallMultimap<Value> {
  readonly #groups = new Map<string, readonly Value[]>();

  get(name: string): readonly Value[] {
    return this.#groups.get(name) ?? [];
  }

  add(name: string, value: Value): void {
    const group = this.get(name);
    if (!group.includes(value)) this.#groups.set(name, group.concat([value]));
  }

  delete(name: string, value: Value): void {
    const rest = this.get(name).filter((member) => member !== value);
    if (rest.length > 0) this.#groups.set(name, rest);
    else this.#groups.delete(name);
  }
}

export function getOrCreate<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

export function groupBy<Item, Key>(
  items: Iterable<Item>,
  keyOf: (item: Item) => Key,
): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) getOrCreate(groups, keyOf(item), () => []).push(item);
  return groups;
}
