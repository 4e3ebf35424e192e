/** Chooses the entries of a cloud's list by service and region, in any letter case. */
import { quote } from '../../errors/problem.js';
import { suggestion } from '../../errors/suggest.js';
import type { ListFilter } from '../../model/kinds/address-group.js';
import { ListError } from './unpack.js';

export type Labels = Partial<Record<keyof ListFilter, unknown>>;

export class Selection {
  readonly #conditions: { field: keyof ListFilter; wanted: Set<string>; seen: Set<string> }[];
  #isEmpty = true;

  constructor(filter: ListFilter) {
    this.#conditions = (['services', 'regions'] as const).flatMap((field) => {
      const names = filter[field]?.map((name) => name.toLowerCase());
      return names ? { field, wanted: new Set(names), seen: new Set<string>() } : [];
    });
  }

  has(labels: Labels | undefined): boolean {
    let isWanted = true;
    for (const { field, wanted, seen } of this.#conditions) {
      const label = labels?.[field];
      const name = typeof label === 'string' ? label.toLowerCase() : undefined;
      if (name !== undefined) seen.add(name);
      isWanted &&= name !== undefined && wanted.has(name);
    }
    if (isWanted) this.#isEmpty = false;
    return isWanted;
  }

  /** Call after the last entry. A misspelt name would otherwise leave its addresses out. */
  check(): void {
    for (const { field, wanted, seen } of this.#conditions) {
      const absent = [...wanted].find((name) => !seen.has(name));
      if (absent !== undefined)
        throw new ListError(
          `has no ${quote(absent)} among its ${field}${suggestion(absent, seen)}`,
        );
    }
    if (this.#isEmpty && this.#conditions.length > 0)
      throw new ListError('has none of these services in these regions');
  }
}
