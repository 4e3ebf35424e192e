/** Builds and writes a GeoBlocking's status. */
import { isDeepStrictEqual } from 'node:util';

import { formatProblem, type Problem } from '../errors/problem.js';
import { type Blocklist, summarize } from '../geo/cache/entry.js';
import type { GeoReconciler } from '../geo/reconciler.js';
import type { GeoBlocking } from '../model/kinds/geoblocking.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { GEO_BLOCKINGS } from '../source/kube/resources.js';
import { isRecord, keyOf } from '../source/object.js';
import { commonStatus, overall, patchStatus, type StatusCondition } from './conditions.js';

/** `invalid` holds the spec's validation errors. */
export function listsCondition(
  geoReconciler: GeoReconciler,
  policy: GeoBlocking,
  invalid: readonly Problem[],
): StatusCondition {
  const { isCurrent, errors, failures, blocklist } = geoReconciler.state;
  const { cacheFailure } = geoReconciler;
  const format = (problems: readonly Problem[]): string =>
    problems
      .map(({ object, ...rest }) =>
        formatProblem(object === keyOf(policy) ? rest : { object, ...rest }),
      )
      .join('; ');
  const condition = (
    level: StatusCondition['level'],
    reason: string,
    message: string,
  ): StatusCondition => ({
    type: 'ListsLoaded',
    level,
    reason,
    message,
    holds: isCurrent && !cacheFailure,
  });
  if (invalid.length + errors.length > 0)
    return condition('Error', 'Invalid', format([...invalid, ...errors]));
  if (!isCurrent && failures.length > 0) return condition('Error', 'Unavailable', format(failures));
  if (!isCurrent) return condition('Processing', 'Loading', 'the lists are being fetched');
  if (cacheFailure) return condition('Error', 'NotCached', format([cacheFailure]));
  if (failures.length > 0)
    return condition('Warning', 'Stale', `the last good list stays: ${format(failures)}`);
  const warnings = blocklist?.warnings ?? [];
  return warnings.length > 0
    ? condition('Warning', 'Loaded', warnings.join('; '))
    : condition('Ready', 'Loaded', '');
}

/** `loaded` is the blocklist of the current spec, once it has been written to the cache. */
export function statusOf(
  policy: GeoBlocking,
  conditions: readonly StatusCondition[],
  loaded?: Blocklist | null,
): Json {
  const before = isRecord(policy.status) ? policy.status : {};
  const found = overall(conditions);
  const summary = summarize(loaded);
  const verb = summary?.mode === 'Audit' ? 'Auditing' : 'Blocking';
  const description =
    found.level === 'Ready' && summary
      ? `${verb} ${summary.ipv4Ranges} IPv4 and ${summary.ipv6Ranges} IPv6 ranges`
      : found.message;
  const ready = { ...found, message: description };
  const { mode, ipv4Ranges, ipv6Ranges, lists, countryDatabase } = summary ?? {};
  const inForce = summary
    ? { generation: policy.generation, mode, ipv4Ranges, ipv6Ranges, lists, countryDatabase }
    : before.inForce;
  const status = { ...commonStatus(ready, conditions, policy.generation, policy.status), inForce };
  // Drop null and undefined as the API server will, so that an unchanged status compares equal.
  return JSON.parse(JSON.stringify(status, (_, value: unknown) => value ?? undefined)) as Json;
}

export async function writeStatus(
  client: ApiClient,
  policy: GeoBlocking,
  status: Json,
): Promise<void> {
  if (isDeepStrictEqual(status, policy.status)) return;
  const { namespace, name, uid } = policy;
  await patchStatus(client, { ...GEO_BLOCKINGS, namespace, name }, uid, status);
}
