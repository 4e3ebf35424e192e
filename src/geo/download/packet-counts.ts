/** A node's geoblocking counts for a while, as an agent leaves them in an Event for the controller. */
import { z } from 'zod';

export const GEO_COUNTS_REASON = 'GeoBlockingCounts';
export const GEO_COUNTS_ANNOTATION = 'bitfence.dev/counts';

const count = z.number().nonnegative();

export const geoCounts = z.object({
  node: z.string(),
  seconds: count,
  listVersion: z.string().nullable(),
  /** Packets that came in by the uplinks. Those audited are among those allowed. */
  allowed: count,
  denied: count,
  audited: count,
});

export type GeoCounts = z.output<typeof geoCounts>;
