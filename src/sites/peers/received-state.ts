/** The entries received from one site. A batch is applied atomically, at its commit. */
import { Budget, decode, type Entry, keyOfEntry, LIMITS, weightOf } from '../wire.js';

interface Held {
  readonly entry: Entry;
  readonly bytes: number;
}

export class ReceivedState {
  /** Increases with each commit that may have changed something; 0 before the first. */
  revision = 0;
  #held = new Map<string, Held>();

  get(key: string): Entry | undefined {
    return this.#held.get(key)?.entry;
  }

  *entries(): Generator<[key: string, entry: Entry]> {
    for (const [key, { entry }] of this.#held) yield [key, entry];
  }

  /** Reads a stream, yielding at each commit. The first batch replaces all. Throws on bad input. */
  async *follow(lines: AsyncIterable<string>): AsyncGenerator<void> {
    const held = new Map<string, Held>();
    const budget = new Budget();
    const batch = new Map<string, Held | undefined>();
    let batchBytes = 0;

    for await (const line of lines) {
      const message = decode(line);
      const bytes = weightOf(line);
      if (message.type === 'commit') {
        if (batch.size > 0 || held !== this.#held) this.revision++;
        for (const [key, next] of batch)
          if (next) held.set(key, next);
          else held.delete(key);
        this.#held = held;
        batch.clear();
        batchBytes = 0;
        yield;
        continue;
      }
      // A batch also lists deletions, so it may be larger than the state that results.
      if ((batchBytes += bytes) > 2 * LIMITS.siteBytes)
        throw new Error(`a batch is larger than ${2 * LIMITS.siteBytes} bytes`);
      const key = message.type === 'gone' ? message.key : keyOfEntry(message);
      const before = batch.has(key) ? batch.get(key) : held.get(key);
      const after = message.type === 'gone' ? undefined : { entry: message, bytes };
      if (before) budget.add(before.entry.type, before.bytes, -1);
      if (after) budget.add(after.entry.type, bytes);
      if (budget.excess) throw new Error(`it shares ${budget.excess}`);
      if (before ?? after) batch.set(key, after);
    }
  }
}
