export interface Delta<Row> {
  readonly added: readonly Row[];
  readonly removed: readonly Row[];
}

/** Keeps each row while it has references, and records the net change since the last `drain`. */
export class RefCountedMap<Row> {
  readonly #entries = new Map<string, { readonly row: Row; refs: number }>();
  /** For each key changed since the last drain: whether it had references at that drain. */
  readonly #touched = new Map<string, boolean>();

  has(key: string): boolean {
    return Boolean(this.#entries.get(key)?.refs);
  }

  refsOf(key: string): number {
    return this.#entries.get(key)?.refs ?? 0;
  }

  /** Finds or makes a row. One without references is kept until the next drain. */
  intern(key: string, make: () => Row): Row {
    const known = this.#entries.get(key);
    if (known) return known.row;
    const row = make();
    this.#entries.set(key, { row, refs: 0 });
    this.#touched.set(key, false);
    return row;
  }

  *[Symbol.iterator](): Generator<Row> {
    for (const { row, refs } of this.#entries.values()) if (refs > 0) yield row;
  }

  /** Adds a reference (1) or removes one (-1). Returns true if it was the first or the last. */
  adjust(key: string, row: Row, step: 1 | -1): boolean {
    const entry = this.#entries.get(key) ?? { row, refs: 0 };
    this.#entries.set(key, entry);
    const hadRefs = entry.refs > 0;
    entry.refs += step;
    if (hadRefs === entry.refs > 0) return false;
    if (!this.#touched.has(key)) this.#touched.set(key, hadRefs);
    return true;
  }

  drain(): Delta<Row> {
    const delta = { added: [] as Row[], removed: [] as Row[] };
    for (const [key, hadRefs] of this.#touched) {
      const entry = this.#entries.get(key);
      if (!entry) continue;
      if (entry.refs === 0) this.#entries.delete(key);
      if (hadRefs !== entry.refs > 0) (hadRefs ? delta.removed : delta.added).push(entry.row);
    }
    this.#touched.clear();
    return delta;
  }
}
