/** Loads geoblocking for `explain`, as a daemon that started now would enforce it. */
import type { Snapshot } from '../analysis/explain/explain.js';
import { checkGeoOptions, type GeoDeps, openGeo } from '../daemon/geo.js';
import type { GeoOptions } from '../daemon/options.js';
import { type Problem, UserError } from '../errors/problem.js';
import { CountryDb } from '../geo/country-db.js';
import { idOf } from '../geo/download/downloader.js';
import { countryOf, type CountryTable, tagOf } from '../geo/formats/country-rows.js';
import { DOWNLOAD_MS } from '../geo/formats/limits.js';
import { downloadedList, ownLists } from '../geo/lists.js';
import type { GeoReconciler } from '../geo/reconciler.js';
import { GeoRuleRefs } from '../geo/rule-refs.js';
import type { Cluster } from '../model/store/cluster.js';
import { setOf } from '../net/address-set.js';
import { wordsOf } from '../net/address-words.js';
import { withEmbedded } from '../net/embedded-ipv4.js';

export interface GeoSnapshot extends Pick<Snapshot, 'geo' | 'countryOf' | 'addressesOf'> {
  readonly warnings: readonly Problem[];
}

/** The country database takes a second to read, so it is read only if used or `wantsCountries`. */
export async function loadGeo(
  options: GeoOptions,
  deps: GeoDeps,
  wantsCountries: boolean,
): Promise<GeoSnapshot> {
  const isOnFiles = 'paths' in deps.origin;
  checkGeoOptions(options, isOnFiles);
  const stop = new AbortController();
  const { geoReconciler, countryDb } = openGeo(options, deps, stop.signal);
  const database = countryDb ?? new CountryDb([]);
  try {
    await geoReconciler.start(undefined, 2 * DOWNLOAD_MS);
    if (isOnFiles && !geoReconciler.state.isCurrent) throw new UserError(geoReconciler.problems);
    database.onChange = undefined;
    if (wantsCountries || geoReconciler.blocklist?.countries) await database.start();
    const { current: table, failure } = database;
    const warnings = [...geoReconciler.problems, ...geoReconciler.warnings];
    if (failure && options.countryDb.length > 0) warnings.push({ message: failure });
    if (!geoReconciler.blocklist && !geoReconciler.state.isCurrent)
      warnings.push({ message: 'geoblocking is left out, though nodes keep their last good list' });
    return {
      geo: viewOf(geoReconciler, deps.cluster, table),
      countryOf: table && ((address) => countryOf(table, wordsOf(address))),
      addressesOf:
        table && ((code) => withEmbedded(setOf(table.ranges, (tag) => tag === tagOf(code)))),
      warnings,
    };
  } finally {
    stop.abort();
    database.stop();
  }
}

function viewOf(
  geoReconciler: GeoReconciler,
  cluster: Cluster,
  table: CountryTable | undefined,
): Snapshot['geo'] {
  const { blocklist, downloads, isCurrent } = geoReconciler.state;
  const { active: policy } = geoReconciler.activePolicy;
  if (!blocklist || !policy) return undefined;
  // If an earlier version is in force, its source lists are not available to cite.
  const { remotes = [], countries } = (isCurrent ? policy.spec : undefined) ?? {};
  const own = isCurrent ? ownLists(cluster, policy) : [];
  const downloaded = remotes.flatMap((remote) => {
    const download = downloads.find(({ id }) => id === idOf(remote));
    return download ? downloadedList(policy, remote, download) : [];
  });
  const ruleRefs = new GeoRuleRefs({
    lists: [...('message' in own ? [] : own), ...downloaded],
    countries: countries && {
      ...countries,
      place: policy.origin.locate(['spec', 'countries', countries.action]),
    },
    table,
  });
  return { blocklist, ruleRefs };
}
