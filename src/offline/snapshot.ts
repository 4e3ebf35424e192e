/** All that verdicts depend on, as an agent that started now would have it. */
import type { World } from '../analysis/explain/explain.js';
import { guessesIn } from '../analysis/explain/unscheduled-pods.js';
import type { GeoOptions } from '../daemon/options.js';
import { type Problem, UserError } from '../errors/problem.js';
import { namesCountries } from '../model/kinds/ordered-policy.js';
import { principalsOf } from '../model/kinds/request-policy.js';
import { caveatsIn } from '../model/policy-warnings.js';
import type { Prefix } from '../net/prefix.js';
import { type LoweringOptions, lowerPolicies } from '../policy/lowering.js';
import type { Gathered, ProgressListener } from './objects.js';

/** What is known of the ends that will be asked about. A country database takes a second to read. */
export interface Asking {
  readonly hasPublicEnd?: boolean;
  readonly isWithinCluster?: boolean;
  /** It is about an HTTP request, and not a connection. */
  readonly isRequest?: boolean;
}

export function accepted(gathered: Gathered): Gathered {
  const { origin, problems, warnings, cluster } = gathered;
  if (!('paths' in origin)) return { ...gathered, warnings: [...problems, ...warnings] };
  if (problems.length > 0) throw new UserError(problems);
  if (cluster.size > 0) return gathered;
  const where = origin.paths.join(', ') || 'the manifests';
  throw new UserError([
    { message: `there is no workload, Node or policy in ${where}` },
    ...warnings,
  ]);
}

export interface Settings {
  readonly lowering: LoweringOptions;
  readonly geo: GeoOptions;
  readonly podRanges?: readonly Prefix[];
  readonly skipsGeoblocking?: boolean;
  readonly onProgress?: ProgressListener;
}

export async function worldOf(
  gathered: Gathered,
  { lowering, geo: options, podRanges, skipsGeoblocking, onProgress }: Settings,
  asking: Asking = {},
): Promise<World & { readonly warnings: readonly Problem[] }> {
  const { cluster } = gathered;
  cluster.settleSites();
  const world = { ...lowering, cluster, podRanges, lower: lowerPolicies(cluster, lowering) };
  const warnings = [
    ...gathered.warnings,
    ...(asking.isRequest ? [] : [...caveatsIn(cluster, lowering.site), ...guessesIn(world)]),
  ];
  if (skipsGeoblocking) cluster.clear('GeoBlocking');

  const needsCountries = asking.isRequest
    ? [...cluster.all('RequestPolicy')].flatMap(principalsOf).some(({ countries }) => countries)
    : !asking.isWithinCluster && cluster.orderedPolicies().some(namesCountries);
  const hasDatabase =
    needsCountries || Boolean(asking.hasPublicEnd) || options.countryDb.length > 0;
  if (cluster.all('GeoBlocking').size === 0 && !hasDatabase) return { ...world, warnings };

  onProgress?.('Loading address lists and countries', hasDatabase);
  const { loadGeo } = await import('./geo.js');
  const geo = await loadGeo(options, gathered, hasDatabase);
  if (needsCountries && !geo.countryOf) {
    const message = 'a policy names countries, and the country database cannot be read';
    throw new UserError([...geo.warnings, { message }]);
  }
  return { ...world, ...geo, warnings: [...warnings, ...geo.warnings] };
}
