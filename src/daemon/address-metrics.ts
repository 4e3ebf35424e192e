import type { Registry } from 'prom-client';

import { referencesIn, rulesFailingClosed } from '../policy/address-problems.js';
import type { Scope } from '../policy/pod-sets.js';
import { registerMetric, type Sample } from './metrics.js';

export function registerAddressMetrics(registry: Registry, scope: Scope, node: string): void {
  const { cluster } = scope;
  const groups = (): Set<string> =>
    new Set([
      ...[...cluster.all('AddressGroup')].map(({ name }) => name),
      ...referencesIn(cluster).flatMap(({ peer }) => peer.group ?? []),
    ]);
  registerMetric(
    registry,
    'bitfence_address_group_prefixes',
    'The prefixes of each AddressGroup that exists, or that a rule names.',
    ['group'],
    () =>
      [...groups()].map((group): Sample => {
        const { loaded } = cluster.find('AddressGroup', group) ?? {};
        return [{ group }, loaded?.prefixes.size ?? 0];
      }),
  );
  registerMetric(
    registry,
    'bitfence_address_group_current',
    '1 unless the AddressGroup is missing, or cannot be loaded as it is now.',
    ['group'],
    () =>
      [...groups()].map((group): Sample => {
        const { loaded, failure } = cluster.find('AddressGroup', group) ?? {};
        return [{ group }, Number(loaded !== undefined && failure === undefined)];
      }),
  );
  registerMetric(
    registry,
    'bitfence_rules_failing_closed',
    'Deny and Pass rules that deny every address on this node, since those that they name are unknown.',
    [],
    () => [[{}, rulesFailingClosed(scope, node).size]],
  );
}
