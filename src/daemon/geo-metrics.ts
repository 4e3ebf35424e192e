import { Counter, Gauge, type Registry } from 'prom-client';

import { countRanges } from '../net/address-set.js';
import { FAMILIES } from '../net/range-list.js';
import type { Geo } from './geo.js';

type Sample = readonly [label: string, value: number];

/** `current` returns undefined in a controller that is not the leader. */
export function registerGeoMetrics(registry: Registry, current: () => Geo | undefined): void {
  const add = (
    name: string,
    help: string,
    label: string | undefined,
    read: (geo: Geo) => readonly Sample[],
  ): void => {
    const labelNames = label ? [label] : [];
    const Metric: typeof Counter = name.endsWith('_total') ? Counter : Gauge;
    new Metric({
      name: `bitfence_geo_${name}`,
      help,
      labelNames,
      registers: [registry],
      collect(): void {
        const geo = current();
        this.reset();
        for (const [text, value] of geo ? read(geo) : [])
          this.inc(label ? { [label]: text } : {}, value);
      },
    });
  };

  add(
    'ranges',
    'The separate address ranges that are blocked.',
    'family',
    ({ geoReconciler: { blocklist } }) =>
      FAMILIES.map((family) => [family, blocklist ? countRanges(blocklist.blocked, family) : 0]),
  );
  add(
    'current',
    '1 unless the GeoBlocking, as it is now, cannot be loaded.',
    undefined,
    ({ geoReconciler }) => [['', Number(geoReconciler.state.isCurrent)]],
  );
  add(
    'database_age_seconds',
    'Since the country database was made.',
    undefined,
    ({ geoReconciler }) => {
      const { builtAt } = geoReconciler.blocklist?.countryDatabase ?? {};
      return builtAt ? [['', Math.max(Date.now() - Date.parse(builtAt), 0) / 1000]] : [];
    },
  );
  add('downloads_total', 'Checks of feeds and of the list service.', 'result', ({ downloader }) =>
    Object.entries(downloader?.counts ?? {}),
  );
  add('events_total', 'Events for the list service: sent, or why not.', 'fate', ({ service }) =>
    Object.entries(service?.events.counts ?? {}),
  );
}
