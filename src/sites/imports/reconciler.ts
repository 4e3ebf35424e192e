/** Reconciles Imports on the leader: their Services, EndpointSlices and statuses. */
import { z } from 'zod';

import type { Snapshot } from '../../analysis/explain/explain.js';
import { formatErrors, type StatusCondition } from '../../controller/conditions.js';
import { messageOf } from '../../errors/problem.js';
import type { Import } from '../../model/kinds/export-import.js';
import { readApiObject } from '../../model/store/api-store.js';
import { labelsOf } from '../../source/kube/objects.js';
import { conditionOf } from '../conditions.js';
import { type CachedObject, type ObjectCache, ownedBy } from '../object-cache.js';
import type { PeerReconciler } from '../peers/reconciler.js';
import { entryKey } from '../wire.js';
import { IMPORT_LABEL, serviceOf, slicesOf } from './services.js';
import { type ImportSource, type PeerExport, selectSources } from './source-selection.js';

const previousStatus = z.object({
  reference: z.object({
    peer: z.string(),
    export: z.string(),
    attributes: z.record(z.string(), z.string()),
  }),
});

export interface ImportDeps {
  readonly snapshot: Snapshot;
  readonly reconcilerOf: (peer: string) => PeerReconciler | undefined;
  readonly imports: ObjectCache;
  /** These two caches hold only the objects that were created for Imports. */
  readonly services: ObjectCache;
  readonly endpoints: ObjectCache;
}

/** Awaits one object's writes and records a failure, so that it does not stop other objects. */
export type Attempt = (object: CachedObject, work: Promise<void>) => Promise<unknown>;

export async function reconcileImports(deps: ImportDeps, attempt: Attempt): Promise<void> {
  const { imports, services, endpoints } = deps;
  for (const stored of [...imports.objects.values()])
    await attempt(stored, reconcileImport(deps, stored));
  for (const cache of [services, endpoints])
    for (const stored of [...cache.objects.values()])
      if (!imports.get({ namespace: stored.namespace, name: importOf(stored) }))
        await attempt(stored, cache.remove(stored));
}

function importOf({ value }: CachedObject): string {
  return String(labelsOf(value)[IMPORT_LABEL]);
}

async function reconcileImport(deps: ImportDeps, stored: CachedObject): Promise<void> {
  const { snapshot, reconcilerOf, imports } = deps;
  const { object, problems } = readApiObject(stored);
  const accepted = conditionOf('Accepted', 'Invalid', formatErrors(problems));
  // If the Import is invalid, the cluster has its last good version.
  const wanted = object ?? snapshot.cluster.get(stored.key);
  const earlier = previousStatus.safeParse(stored.value.status).data?.reference;
  if (wanted?.kind !== 'Import')
    return imports.writeStatus(stored, [accepted], { reference: earlier });
  // A new leader would otherwise empty a Service whose sources are all healthy.
  const isWaiting = wanted.sources.some((peer) => reconcilerOf(peer)?.state === 'connecting');
  if (isWaiting && stored.value.status) return;

  const exportOf = (peer: string): PeerExport | undefined => {
    const reconciler = reconcilerOf(peer);
    const entry = reconciler?.stream.received.get(entryKey('export', wanted.export));
    return (
      reconciler && {
        site: reconciler.config.peer.site,
        isReachable: reconciler.state === 'reachable',
        exported: entry?.type === 'export' ? entry.export : undefined,
      }
    );
  };
  const { sources, reference } = selectSources(snapshot, wanted, exportOf, earlier);
  const failure = await write(deps, stored, wanted, sources).then(() => undefined, messageOf);
  await imports.writeStatus(
    stored,
    [accepted, conditionOf('Applied', 'NotApplied', failure), availability(sources)],
    {
      reference,
      sources: sources.map(({ backends = [], ...source }) => ({
        ...source,
        addresses: new Set(backends.map(({ address }) => address)).size,
      })),
    },
  );
}

async function write(
  { snapshot, services, endpoints }: ImportDeps,
  stored: CachedObject,
  wanted: Import,
  sources: readonly ImportSource[],
): Promise<void> {
  const { namespace, name } = wanted;
  const existing = snapshot.cluster.find('Service', name, namespace);
  const isTaken = existing !== undefined && existing.labels.get(IMPORT_LABEL) !== name;
  const owners = ownedBy(stored);
  const slices = slicesOf(wanted, isTaken ? [] : sources, owners);
  if (!isTaken) await services.apply(wanted, serviceOf(wanted, owners));
  for (const [slice, fields] of slices) await endpoints.apply({ namespace, name: slice }, fields);
  for (const slice of [...endpoints.objects.values()])
    if (slice.namespace === namespace && importOf(slice) === name && !slices.has(slice.name))
      await endpoints.remove(slice);
  if (isTaken) throw new Error('another Service has its name');
}

function availability(sources: readonly ImportSource[]): StatusCondition {
  const named = (each: ImportSource): string => `${each.peer}: ${each.message ?? ''}`;
  const active = sources.filter(({ state }) => state === 'Active').map(({ peer }) => peer);
  if (active.length === 0)
    return conditionOf('Available', 'NoSource', sources.map(named).join('; '));
  const declined = sources.filter(({ state }) => state === 'Declined').map(named);
  const message = [`Served by ${active.join(', ')}`, ...declined].join('; declined ');
  const level = declined.length > 0 ? 'Warning' : 'Ready';
  return { type: 'Available', level, reason: 'Available', message, holds: true };
}
