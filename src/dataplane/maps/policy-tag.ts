import { createHash } from 'node:crypto';

const TAG_BITS = 4;

/** `shop/db` for `NetworkPolicy shop/db`: the name that a user gives on the command line. */
export function withoutKind(key: string): string {
  return key.slice(key.indexOf(' ') + 1);
}

/**
 * A Bloom filter of policies, in 32 bits. It lets the kernel filter a monitor's events by policy
 * whatever rule sets come later; the monitor discards the few that match by chance.
 */
export function policyTags(keys: readonly string[]): number {
  let tags = 0;
  for (const key of keys) {
    const digest = createHash('sha256').update(withoutKind(key)).digest();
    for (const byte of digest.subarray(0, TAG_BITS)) tags |= 1 << (byte & 31);
  }
  return tags >>> 0;
}
