/** The leader's work for Imports: their Services, EndpointSlices and statuses. */
import { z } from 'zod';

import type { World } from '../../analysis/explain/explain.js';
import { faultsIn, type Finding } from '../../controller/conditions.js';
import { messageOf } from '../../errors/problem.js';
import type { Import } from '../../model/kinds/export-import.js';
import { readApiObject } from '../../model/store/api-store.js';
import { labelsOf } from '../../source/kube/objects.js';
import { checked } from '../conditions.js';
import { type Mirror, ownedBy, type Stored } from '../object-cache.js';
import type { PeerKeeper } from '../peers/reconciler.js';
import { entryKey } from '../wire.js';
import { IMPORT_LABEL, serviceOf, slicesOf } from './services.js';
import { choose, type Offer, type Source } from './source-selection.js';

const remembered = z.object({
  reference: z.object({
    peer: z.string(),
    export: z.string(),
    attributes: z.record(z.string(), z.string()),
  }),
});

export interface ImporterParts {
  readonly world: World;
  readonly keeperOf: (peer: string) => PeerKeeper | undefined;
  readonly imports: Mirror;
  /** These two hold only what Imports have become. */
  readonly services: Mirror;
  readonly endpoints: Mirror;
}

/** Runs one object's writes, so that their failure holds up no other's. */
export type Attempt = (object: Stored, work: Promise<void>) => Promise<unknown>;

export async function keepImports(parts: ImporterParts, attempt: Attempt): Promise<void> {
  const { imports, services, endpoints } = parts;
  for (const stored of [...imports.objects.values()]) await attempt(stored, keep(parts, stored));
  for (const mirror of [services, endpoints])
    for (const stored of [...mirror.objects.values()])
      if (!imports.get({ namespace: stored.namespace, name: importOf(stored) }))
        await attempt(stored, mirror.remove(stored));
}

function importOf({ value }: Stored): string {
  return String(labelsOf(value)[IMPORT_LABEL]);
}

async function keep(parts: ImporterParts, stored: Stored): Promise<void> {
  const { world, keeperOf, imports } = parts;
  const { object, problems } = readApiObject(stored);
  const accepted = checked('Accepted', 'Invalid', faultsIn(problems));
  // The cluster has the last good version of an invalid one.
  const wanted = object ?? world.cluster.get(stored.key);
  const earlier = remembered.safeParse(stored.value.status).data?.reference;
  if (wanted?.kind !== 'Import') return imports.report(stored, [accepted], { reference: earlier });
  // A new leader would otherwise empty a Service whose sources are all well.
  const isWaiting = wanted.sources.some((peer) => keeperOf(peer)?.state === 'connecting');
  if (isWaiting && stored.value.status) return;

  const offerOf = (peer: string): Offer | undefined => {
    const keeper = keeperOf(peer);
    const entry = keeper?.link.received.get(entryKey('export', wanted.export));
    return (
      keeper && {
        site: keeper.terms.peer.site,
        isReachable: keeper.state === 'reachable',
        exported: entry?.type === 'export' ? entry.export : undefined,
      }
    );
  };
  const { sources, reference } = choose(world, wanted, offerOf, earlier);
  const failure = await write(parts, stored, wanted, sources).then(() => undefined, messageOf);
  await imports.report(
    stored,
    [accepted, checked('Applied', 'NotApplied', failure), availability(sources)],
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
  { world, services, endpoints }: ImporterParts,
  stored: Stored,
  wanted: Import,
  sources: readonly Source[],
): Promise<void> {
  const { namespace, name } = wanted;
  const existing = world.cluster.find('Service', name, namespace);
  const isTaken = existing !== undefined && existing.labels.get(IMPORT_LABEL) !== name;
  const owners = ownedBy(stored);
  const slices = slicesOf(wanted, isTaken ? [] : sources, owners);
  if (!isTaken) await services.keep(wanted, serviceOf(wanted, owners));
  for (const [slice, fields] of slices) await endpoints.keep({ namespace, name: slice }, fields);
  for (const slice of [...endpoints.objects.values()])
    if (slice.namespace === namespace && importOf(slice) === name && !slices.has(slice.name))
      await endpoints.remove(slice);
  if (isTaken) throw new Error('another Service has its name');
}

function availability(sources: readonly Source[]): Finding {
  const named = (each: Source): string => `${each.peer}: ${each.message ?? ''}`;
  const active = sources.filter(({ state }) => state === 'Active').map(({ peer }) => peer);
  if (active.length === 0) return checked('Available', 'NoSource', sources.map(named).join('; '));
  const declined = sources.filter(({ state }) => state === 'Declined').map(named);
  const message = [`Served by ${active.join(', ')}`, ...declined].join('; declined ');
  const level = declined.length > 0 ? 'Warning' : 'Ready';
  return { type: 'Available', level, reason: 'Available', message, holds: true };
}
