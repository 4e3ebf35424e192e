/** Compiles a GeoBlocking from its ConfigMap, its downloads and the country database. */
import { isDeepStrictEqual } from 'node:util';

import type { Problem } from '../errors/problem.js';
import type { GeoBlocking, GeoMode, GeoSpec } from '../model/kinds/geoblocking.js';
import type { Cluster } from '../model/store/cluster.js';
import { difference, setOfTexts } from '../net/address-set.js';
import { keyOf } from '../source/object.js';
import type { Blocklist, Download } from './cache/entry.js';
import { type Compiled, type CompileError, type CompileInput, PUBLIC } from './compile.js';
import type { CountryDb } from './country-db.js';
import { type Downloader, idOf } from './download/downloader.js';
import { compileInWorker } from './jobs.js';
import { describeListError, downloadedList, type NamedList, ownLists } from './lists.js';

export interface Build {
  /** Missing while any source has never been loaded. */
  readonly blocklist?: Blocklist;
  readonly downloads: readonly Download[];
  /** Mistakes in the objects themselves, which only an edit can fix. */
  readonly errors: readonly Problem[];
  /** Sources that fail to load at present. `blocklist`, if set, has their last good versions. */
  readonly failures: readonly Problem[];
}

export interface BlocklistSources {
  readonly cluster: Cluster;
  /** A program that lacks one of these relies on the controller for the lists that need it. */
  readonly downloader: Downloader | undefined;
  readonly countryDb: CountryDb | undefined;
}

export class BlocklistBuilder {
  readonly #sources: BlocklistSources;
  readonly #signal: AbortSignal;
  readonly #last = new Map<string, { input: CompileInput; result: Compiled | CompileError }>();

  constructor(sources: BlocklistSources, signal: AbortSignal) {
    this.#sources = sources;
    this.#signal = signal;
  }

  canBuild({ remotes, countries }: GeoSpec): boolean {
    const { downloader, countryDb } = this.#sources;
    return Boolean((downloader ?? remotes.length === 0) && (countryDb ?? !countries));
  }

  async build(policy: GeoBlocking, spec: GeoSpec): Promise<Build> {
    const { cluster, downloader, countryDb } = this.#sources;
    const own = ownLists(cluster, policy);
    if (spec.countries && !countryDb?.isRemote) await countryDb?.start();
    else if (spec.countries) void countryDb?.start();
    const database = spec.countries && countryDb?.current;

    const failures: Problem[] = [];
    const downloads: Download[] = [];
    const lists = 'message' in own ? [] : own;
    for (const remote of spec.remotes) {
      const download = downloader?.lastGood.get(idOf(remote));
      const message = downloader?.failureOf(remote);
      if (message) failures.push({ ...policy.origin.locate(remote.field), message });
      if (download) downloads.push(download);
      if (download) lists.push(downloadedList(policy, remote, download));
    }
    const ofCountries = (message: string): Problem => ({
      ...policy.origin.locate(['spec', 'countries']),
      message,
    });
    if (spec.countries && countryDb?.failure) failures.push(ofCountries(countryDb.failure));
    if ('message' in own) return { downloads, errors: [own], failures };

    // With a source missing, the user's own lists are still checked.
    const isWhole = downloads.length === spec.remotes.length && (!spec.countries || database);
    const countries = spec.countries && database && { ...spec.countries, ranges: database.ranges };
    const checked = isWhole ? lists : lists.filter(({ isOwn }) => isOwn);
    const result = await this.#compile('current', checked, {
      countries: isWhole ? countries : undefined,
      trustedProxies: spec.trustedProxies,
    });
    if ('message' in result) {
      const list = lists[result.list ?? -1];
      const error = list && { ...list.locate(result.line), message: describeListError(result) };
      return { downloads, errors: [error ?? ofCountries(result.message)], failures };
    }
    if (!isWhole) return { downloads, errors: [], failures };

    const blocklist: Blocklist = {
      ...describe(policy, spec.mode, lists, result),
      countries: spec.countries ?? null,
      countryDatabase: database
        ? { source: database.source, builtAt: new Date(database.builtAt).toISOString() }
        : null,
    };
    return { blocklist, downloads, errors: [], failures };
  }

  /** Blocks every public address except those on the user's allow list, if it is readable. */
  async failClosed(policy: GeoBlocking, mode: GeoMode): Promise<Blocklist> {
    const own = ownLists(this.#sources.cluster, policy);
    const lists = 'message' in own ? [] : own;
    const { trustedProxies = [] } = policy.spec ?? {};
    const blocked = difference(PUBLIC, setOfTexts(trustedProxies));
    const result = await this.#compile('closed', lists, { blocksAllPublic: true, trustedProxies });
    const blocklist =
      'message' in result
        ? describe(policy, mode, [], { blocked, lists: [], warnings: [] })
        : describe(policy, mode, lists, result);
    return { ...blocklist, standing: 'closed' };
  }

  /** Caches the last result: each retry of a download calls this twice, and a worker is costly. */
  async #compile(
    purpose: 'current' | 'closed',
    lists: readonly NamedList[],
    rest: Omit<CompileInput, 'lists'>,
  ): Promise<Compiled | CompileError> {
    const inputs = lists.map(({ action, isOwn, content }) => ({ action, isOwn, content }));
    const input = { lists: inputs, ...rest };
    const last = this.#last.get(purpose);
    if (last && isDeepStrictEqual(input, last.input)) return last.result;
    const result = await compileInWorker(input, this.#signal);
    this.#last.set(purpose, { input, result });
    return result;
  }
}

function describe(
  policy: GeoBlocking,
  mode: GeoMode,
  lists: readonly NamedList[],
  { blocked, lists: counts, warnings }: Compiled,
): Blocklist {
  const { configMap, trustedProxies = [] } = policy.spec ?? {};
  const trimmed = lists.filter(
    ({ action }, index) => action === 'block' && counts[index]?.hasPrivate,
  );
  return {
    policy: keyOf(policy),
    mode,
    standing: 'current',
    configMap: configMap ? keyOf({ ...policy, kind: 'ConfigMap', name: configMap }) : null,
    countries: null,
    countryDatabase: null,
    lists: lists.map(({ name, action, version }, index) => ({
      name,
      action,
      entries: counts[index]?.entries ?? 0,
      version,
    })),
    trustedProxies,
    warnings: [
      ...trimmed.map(({ name }) => `${name} names private or reserved ranges, which are skipped`),
      ...lists.flatMap(({ name }, index) => {
        const { count, firstLine } = counts[index]?.skipped ?? {};
        return count
          ? `${name} has 6to4 or NAT64 entries that are skipped (${count}, from line ${firstLine}): list the IPv4 addresses instead`
          : [];
      }),
      ...warnings,
      ...(blocked.ipv4.length + blocked.ipv6.length === 0
        ? [`${keyOf(policy)} blocks nothing`]
        : []),
    ],
    blocked,
  };
}
