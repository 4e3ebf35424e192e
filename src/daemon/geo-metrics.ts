import type { Registry } from 'prom-client';

import { countRanges } from '../net/address-set.js';
import { FAMILIES } from '../net/range-list.js';
import type { Geo } from './geo.js';
import { registerMetric, type Sample } from './metrics.js';

/**
 * `current` returns undefined in a controller that is not the leader. A daemon that `enforces`
 * nothing cannot tell whether protection is missing.
 */
export function registerGeoMetrics(
  registry: Registry,
  current: () => Geo | undefined,
  { enforces = true } = {},
): void {
  const add = (
    name: string,
    help: string,
    labels: string[],
    read: (geo: Geo) => Sample[],
  ): void => {
    registerMetric(registry, `bitfence_geo_${name}`, help, labels, () => {
      const geo = current();
      return geo ? read(geo) : [];
    });
  };

  add('ranges', 'The separate address ranges that are blocked.', ['family'], (geo) => {
    const { blocked } = geo.geoReconciler.blocklist ?? {};
    return FAMILIES.map((family) => [{ family }, blocked ? countRanges(blocked, family) : 0]);
  });
  add('current', '1 unless the GeoBlocking, as it is now, cannot be loaded.', [], (geo) => [
    [{}, Number(geo.geoReconciler.state.isCurrent)],
  ]);
  if (enforces)
    add('unprotected', '1 while a GeoBlocking in Enforce mode has no list in force.', [], (geo) => [
      [{}, Number(geo.geoReconciler.missingProtection !== undefined)],
    ]);
  add('database_age_seconds', 'Since the country database was made.', [], (geo) => {
    const { builtAt } = geo.geoReconciler.blocklist?.countryDatabase ?? {};
    return builtAt ? [[{}, Math.max(Date.now() - Date.parse(builtAt), 0) / 1000]] : [];
  });
  add('downloads_total', 'Checks of feeds and of the list service.', ['result'], ({ downloader }) =>
    Object.entries(downloader?.counts ?? {}).map(([result, count]) => [{ result }, count]),
  );
  add('events_total', 'Events for the list service: sent, or why not.', ['fate'], ({ service }) =>
    Object.entries(service?.events.counts ?? {}).map(([fate, count]) => [{ fate }, count]),
  );
}
