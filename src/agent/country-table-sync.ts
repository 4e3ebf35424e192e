import type { Maps } from '../dataplane/bpf/map.js';
import { writeCountries } from '../dataplane/maps/country-table.js';
import { messageOf, type Problem } from '../errors/problem.js';
import type { CountryDatabase, CountryDb } from '../geo/country-db.js';
import { namesCountries } from '../model/kinds/ordered-policy.js';
import type { Cluster } from '../model/store/cluster.js';
import { pause } from '../source/backoff.js';
import { keyOf } from '../source/object.js';

/** How long a reconciliation waits for the database's first load. */
const FIRST_LOAD_WAIT_MS = 10_000;

/** Keeps the country table in the kernel for as long as any AccessPolicy names a country. */
export class CountryTableSync {
  readonly database: CountryDb;
  readonly #maps: Maps;
  /** The keys of the policies that name a country. */
  #policies: readonly string[] = [];
  #applied: CountryDatabase | undefined;
  #failure: string | undefined;
  /** Whether the kernel has a table, from this agent or an earlier one. */
  #hasTable: boolean | undefined;

  constructor(database: CountryDb, maps: Maps) {
    this.database = database;
    this.#maps = maps;
  }

  get hasNext(): boolean {
    return this.database.current !== this.#applied;
  }

  get problem(): Problem | undefined {
    const { failure, isPending } = this.database;
    const cause =
      this.#failure ?? failure ?? (isPending ? 'the country database is still loading' : undefined);
    if (cause === undefined) return undefined;
    const effect = this.#hasTable
      ? 'the last good one stays'
      : 'a rule that denies any country denies every outside address';
    return { message: `${cause}; ${effect}`, policies: this.#policies };
  }

  /** Call before committing rules that may name countries. True if the table has changed. */
  async provide(cluster: Cluster): Promise<boolean> {
    this.#hasTable ??= await this.#maps.countries.has(0);
    const isNew = this.#policies.length === 0;
    this.#policies = cluster.orderedPolicies().filter(namesCountries).map(keyOf);
    if (this.#policies.length === 0) return false;
    if (isNew) {
      const done = new AbortController();
      await Promise.race([this.database.start(), pause(FIRST_LOAD_WAIT_MS, done.signal)]);
      done.abort();
    }
    const { current } = this.database;
    if (!current || !this.hasNext) return false;
    try {
      await writeCountries(this.#maps, current.ranges);
    } catch (error) {
      this.#failure = `the country table cannot be loaded: ${messageOf(error)}`;
      return false;
    }
    [this.#applied, this.#failure, this.#hasTable] = [current, undefined, true];
    return true;
  }

  /** Call after the commit. `isInUse`: rules kept as the last good version still need the table. */
  async release(isInUse: boolean): Promise<void> {
    if (this.#policies.length > 0) return;
    this.database.stop();
    this.#applied = this.#failure = undefined;
    if (isInUse || this.#hasTable === false) return;
    await writeCountries(this.#maps, undefined);
    this.#hasTable = false;
  }
}
