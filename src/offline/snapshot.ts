/** Builds a snapshot: all that verdicts depend on, as an agent that started now would see it. */
import type { Snapshot } from '../analysis/explain/explain.js';
import { ambiguousBlockWarnings } from '../analysis/explain/unscheduled-pods.js';
import type { GeoOptions } from '../daemon/options.js';
import { type Problem, UserError } from '../errors/problem.js';
import { namesCountries } from '../model/kinds/ordered-policy.js';
import { principalsOf } from '../model/kinds/request-policy.js';
import { policyWarningsIn } from '../model/policy-warnings.js';
import type { Prefix } from '../net/prefix.js';
import { addressProblems } from '../policy/address-problems.js';
import { assumeApiServer, ASSUMPTION } from '../policy/assumed-api-server.js';
import { type LoweringOptions, lowerPolicies } from '../policy/lowering.js';
import type { LoadedObjects, ProgressListener } from './objects.js';

/** Facts about the query, used to skip the country database, which takes a second to read. */
export interface QueryHints {
  readonly hasPublicEnd?: boolean;
  readonly isWithinCluster?: boolean;
  /** The query is about an HTTP request rather than a connection. */
  readonly isRequest?: boolean;
}

export function requireValid(loaded: LoadedObjects): LoadedObjects {
  const { origin, problems, warnings, cluster } = loaded;
  if (!('paths' in origin)) return { ...loaded, warnings: [...problems, ...warnings] };
  if (problems.length > 0) throw new UserError(problems);
  if (cluster.size > 0) return loaded;
  const where = origin.paths.join(', ') || 'the manifests';
  throw new UserError([
    { message: `there is no workload, Node or policy in ${where}` },
    ...warnings,
  ]);
}

export interface SnapshotSettings {
  readonly lowering: LoweringOptions;
  readonly geo: GeoOptions;
  readonly podRanges?: readonly Prefix[];
  readonly skipsGeoblocking?: boolean;
  readonly onProgress?: ProgressListener;
}

export async function snapshotOf(
  loaded: LoadedObjects,
  { lowering, geo: options, podRanges, skipsGeoblocking, onProgress }: SnapshotSettings,
  hints: QueryHints = {},
): Promise<Snapshot & { readonly warnings: readonly Problem[] }> {
  const { cluster } = loaded;
  cluster.refreshSites();
  if (!hints.isRequest && cluster.all('AddressGroup').size > 0) {
    onProgress?.('Loading address groups');
    await (await import('./address-groups.js')).loadGroups(loaded, options);
  }
  const isAssumed = 'paths' in loaded.origin && assumeApiServer([cluster]);
  const snapshot = { ...lowering, cluster, podRanges, lower: lowerPolicies(cluster, lowering) };
  const warnings = [
    ...loaded.warnings,
    ...(hints.isRequest
      ? []
      : [
          ...policyWarningsIn(cluster, lowering.site),
          ...addressProblems(cluster),
          ...(isAssumed && !hints.isWithinCluster ? [{ message: ASSUMPTION }] : []),
          ...ambiguousBlockWarnings(snapshot),
        ]),
  ];
  if (skipsGeoblocking) cluster.clear('GeoBlocking');

  const needsCountries = hints.isRequest
    ? [...cluster.all('RequestPolicy')].flatMap(principalsOf).some(({ countries }) => countries)
    : !hints.isWithinCluster && cluster.orderedPolicies().some(namesCountries);
  const hasDatabase = needsCountries || Boolean(hints.hasPublicEnd) || options.countryDb.length > 0;
  if (cluster.all('GeoBlocking').size === 0 && !hasDatabase) return { ...snapshot, warnings };

  onProgress?.('Loading address lists and countries', hasDatabase);
  const { loadGeo } = await import('./geo.js');
  const geo = await loadGeo(options, loaded, hasDatabase);
  if (needsCountries && !geo.countryOf) {
    const message = 'a policy names countries, and the country database cannot be read';
    throw new UserError([...geo.warnings, { message }]);
  }
  return { ...snapshot, ...geo, warnings: [...warnings, ...geo.warnings] };
}
