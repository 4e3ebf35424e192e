/** Relays the agents' geoblocking counts to the list service, for which agents lack credentials. */
import type { Logger } from 'pino';
import { z } from 'zod';

import type { GeoEvent } from '../geo/download/event-queue.js';
import type { ListService } from '../geo/download/list-service.js';
import {
  GEO_COUNTS_ANNOTATION,
  GEO_COUNTS_REASON,
  geoCounts,
} from '../geo/download/packet-counts.js';
import type { GeoBlocking } from '../model/kinds/geoblocking.js';
import type { ApiClient } from '../source/kube/client.js';
import { Reflector } from '../source/kube/reflector.js';
import type { ApiObject } from '../source/kube/resources.js';

/** A new leader resends Events this recent, in case nobody led. Their ids identify duplicates. */
const OVERLAP_MS = 60_000;
const EVENTS = { kind: 'Event', apiVersion: 'events.k8s.io/v1', plural: 'events' };

const event = z.object({
  metadata: z.object({
    uid: z.string(),
    creationTimestamp: z.string(),
    annotations: z.object({ [GEO_COUNTS_ANNOTATION]: z.string() }),
  }),
});

/** Runs until the signal. */
export function relayGeoCounts(
  deps: { readonly client: ApiClient; readonly service: ListService; readonly log: Logger },
  { namespace, uid }: GeoBlocking,
  signal: AbortSignal,
): Promise<void> {
  const since = Date.now() - OVERLAP_MS;
  const read = ({ value }: ApiObject): GeoEvent | undefined => {
    try {
      const { uid: id, creationTimestamp, annotations } = event.parse(value).metadata;
      const counts = geoCounts.parse(JSON.parse(annotations[GEO_COUNTS_ANNOTATION]));
      const time = new Date(creationTimestamp);
      return time.getTime() < since
        ? undefined
        : { id, time: time.toISOString(), type: 'packets', ...counts };
    } catch {
      return undefined;
    }
  };
  const fieldSelector = `reason=${GEO_COUNTS_REASON},regarding.uid=${uid}`;
  return new Reflector(
    deps.client,
    { ...EVENTS, namespace, fieldSelector },
    {
      read,
      onChanges: (changes) => {
        for (const each of changes.values()) if (each) deps.service.post(each);
      },
      onHealth: (failure) => {
        if (failure) deps.log.warn(`cannot follow the agents' counts: ${failure}`);
      },
    },
  ).run(signal);
}
