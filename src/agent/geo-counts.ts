/** The kernel's geoblocking decisions, reported in aggregate. */
import { randomUUID } from 'node:crypto';

import type { Logger } from 'pino';

import type { Events } from '../daemon/event-recorder.js';
import type { Maps } from '../dataplane/bpf/map.js';
import { packetCounts } from '../dataplane/inspect/counters.js';
import { messageOf } from '../errors/problem.js';
import { versionOf } from '../geo/cache/entry.js';
import type { ListService } from '../geo/download/list-service.js';
import { type Tally, TALLY_ANNOTATION, TALLY_REASON } from '../geo/download/packet-counts.js';
import type { GeoKeeper } from '../geo/reconciler.js';
import { pause } from '../source/backoff.js';
import { GEO_BLOCKINGS } from '../source/kube/resources.js';

type Counts = Pick<Tally, 'allowed' | 'denied' | 'audited'>;

export interface TallyParts {
  readonly node: string;
  readonly periodMs: number;
  readonly maps: Maps;
  readonly keeper: GeoKeeper;
  readonly log: Logger;
  /** On a cluster, the agent has no credentials, and the controller passes its Events on. */
  readonly service: ListService | undefined;
  readonly events: Events | undefined;
}

/** Ends only with the signal. */
export async function reportTallies(parts: TallyParts, signal: AbortSignal): Promise<void> {
  const { node, periodMs, maps, keeper, log } = parts;
  for (let before: (Counts & { at: number }) | undefined; !signal.aborted;) {
    try {
      const now = { ...(await countsOf(maps)), at: performance.now() };
      const since = (name: keyof typeof now): number => now[name] - (before ?? now)[name];
      const tally = {
        node,
        seconds: Math.round(since('at') / 1000),
        listVersion: versionOf(keeper.blocklist),
        allowed: since('allowed'),
        denied: since('denied'),
        audited: since('audited'),
      };
      // Counts that could not be recorded go into the next report.
      if (await report(parts, tally)) before = now;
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
  { keeper, log, service, events }: TallyParts,
  tally: Tally,
): Promise<boolean> {
  const { node, seconds, allowed, denied, audited } = tally;
  const { active } = keeper.election;
  if (!active || allowed + denied === 0) return true;
  const outcome = audited > 0 ? `would have dropped ${audited}` : `dropped ${denied}`;
  const note = `${node} ${outcome} of ${allowed + denied} packets in ${seconds} s`;
  if (denied + audited > 0) log.info({ seconds, allowed, denied, audited }, note);
  service?.post({ type: 'packets', ...tally });
  if (!events || (audited === 0 && !active.spec?.service?.events)) return true;

  const { kind, namespace, name, uid } = active;
  return events.record({
    name: `bitfence-${randomUUID()}`,
    type: 'Normal',
    reason: TALLY_REASON,
    note,
    regarding: { apiVersion: GEO_BLOCKINGS.apiVersion, kind, namespace, name, uid },
    annotations: { [TALLY_ANNOTATION]: JSON.stringify(tally) },
  });
}
