/** A node's geoblocking counts over an interval, which agents pass to the controller in Events. */
import { z } from 'zod';

export const GEO_COUNTS_REASON = 'GeoBlockingCounts';
export const GEO_COUNTS_ANNOTATION = 'bitfence.dev/counts';

const count = z.number().nonnegative();

export const geoCounts = z.object({
  node: z.string(),
  seconds: count,
  listVersion: z.string().nullable(),
  /** Packets that arrived on the uplinks. `allowed` includes `audited`. */
  allowed: count,
  denied: count,
  audited: count,
});

export type GeoCounts = z.output<typeof geoCounts>;
