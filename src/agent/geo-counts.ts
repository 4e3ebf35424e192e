/** Reports how many packets geoblocking allowed and dropped in each period. */
import { randomUUID } from 'node:crypto';

import type { Logger } from 'pino';

import type { EventRecorder } from '../daemon/event-recorder.js';
import type { Maps } from '../dataplane/bpf/map.js';
import { packetCounts } from '../dataplane/inspect/counters.js';
import { messageOf } from '../errors/problem.js';
import { versionOf } from '../geo/cache/entry.js';
import type { ListService } from '../geo/download/list-service.js';
import {
  GEO_COUNTS_ANNOTATION,
  GEO_COUNTS_REASON,
  type GeoCounts,
} from '../geo/download/packet-counts.js';
import type { GeoReconciler } from '../geo/reconciler.js';
import { pause } from '../source/backoff.js';
import { GEO_BLOCKINGS } from '../source/kube/resources.js';

type Counts = Pick<GeoCounts, 'allowed' | 'denied' | 'audited'>;

export interface GeoCountsDeps {
  readonly node: string;
  readonly periodMs: number;
  readonly maps: Maps;
  readonly geoReconciler: GeoReconciler;
  readonly log: Logger;
  /** Unset on a cluster: the agent has no credentials, so the controller relays its Events. */
  readonly service: ListService | undefined;
  readonly events: EventRecorder | undefined;
}

/** Runs until the signal aborts, and never rejects. */
export async function reportGeoCounts(deps: GeoCountsDeps, signal: AbortSignal): Promise<void> {
  const { node, periodMs, maps, geoReconciler, log } = deps;
  for (let before: (Counts & { at: number }) | undefined; !signal.aborted;) {
    try {
      const now = { ...(await countsOf(maps)), at: performance.now() };
      const since = (name: keyof typeof now): number => now[name] - (before ?? now)[name];
      const counts = {
        node,
        seconds: Math.round(since('at') / 1000),
        listVersion: versionOf(geoReconciler.blocklist),
        allowed: since('allowed'),
        denied: since('denied'),
        audited: since('audited'),
      };
      // Counts that could not be recorded go into the next report.
      if (await report(deps, counts)) before = now;
    } catch (error) {
      log.warn(`cannot report geoblocking's counts: ${messageOf(error)}`);
    }
    await pause(periodMs * (0.9 + Math.random() / 5), signal);
  }
}

async function countsOf(maps: Maps): Promise<Counts> {
  const counts = { allowed: 0, denied: 0, audited: 0 };
  for (const { hook, verdict, reason, packets } of await packetCounts(maps)) {
    if (hook === 'uplink' && verdict === 'pass') counts.allowed += packets;
    if (reason === 'geo_blocked') counts.denied += packets;
    if (reason === 'geo_audited') counts.audited += packets;
  }
  return counts;
}

async function report(
  { geoReconciler, log, service, events }: GeoCountsDeps,
  counts: GeoCounts,
): Promise<boolean> {
  const { node, seconds, allowed, denied, audited } = counts;
  const { active } = geoReconciler.activePolicy;
  if (!active || allowed + denied === 0) return true;
  const outcome = audited > 0 ? `would have dropped ${audited}` : `dropped ${denied}`;
  const note = `${node} ${outcome} of ${allowed + denied} packets in ${seconds} s`;
  if (denied + audited > 0) log.info({ seconds, allowed, denied, audited }, note);
  service?.post({ type: 'packets', ...counts });
  if (!events || (audited === 0 && !active.spec?.service?.events)) return true;

  const { kind, namespace, name, uid } = active;
  return events.record({
    name: `bitfence-${randomUUID()}`,
    type: 'Normal',
    reason: GEO_COUNTS_REASON,
    note,
    regarding: { apiVersion: GEO_BLOCKINGS.apiVersion, kind, namespace, name, uid },
    annotations: { [GEO_COUNTS_ANNOTATION]: JSON.stringify(counts) },
  });
}
