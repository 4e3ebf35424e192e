export interface Delta<Row> {
  readonly added: readonly Row[];
  readonly removed: readonly Row[];
}

/** Rows that last while anything holds them, with the net change since it was last asked for. */
export class RefCountedMap<Row> {
  readonly #entries = new Map<string, { readonly row: Row; refs: number }>();
  /** For each key touched since the last drain: whether it was held then. */
  readonly #touched = new Map<string, boolean>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  has(key: string): boolean {
    return Boolean(this.#entries.get(key)?.refs);
  }

  /** Whether the row has come since the last drain. */
  isNew(key: string): boolean {
    return this.#touched.get(key) === false;
  }

  /** Finds a released row too, until the next drain. */
  get(key: string): Row | undefined {
    return this.#entries.get(key)?.row;
  }

  *[Symbol.iterator](): Generator<Row> {
    for (const { row, refs } of this.#entries.values()) if (refs > 0) yield row;
  }

  /** Adds a holder (1) or removes one (-1). True if the row thereby came or went. */
  adjust(key: string, row: Row, step: 1 | -1): boolean {
    const entry = this.#entries.get(key) ?? { row, refs: 0 };
    this.#entries.set(key, entry);
    const wasHeld = entry.refs > 0;
    entry.refs += step;
    if (wasHeld === entry.refs > 0) return false;
    if (!this.#touched.has(key)) this.#touched.set(key, wasHeld);
    this.#size += step;
    return true;
  }

  drain(): Delta<Row> {
    const delta = { added: [] as Row[], removed: [] as Row[] };
    for (const [key, wasHeld] of this.#touched) {
      const entry = this.#entries.get(key);
      if (!entry) continue;
      if (entry.refs === 0) this.#entries.delete(key);
      if (wasHeld !== entry.refs > 0) (wasHeld ? delta.removed : delta.added).push(entry.row);
    }
    this.#touched.clear();
    return delta;
  }
}
