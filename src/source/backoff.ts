import { setTimeout as sleep } from 'node:timers/promises';

/** Retry delays in milliseconds. Jitter keeps a cluster's agents from retrying all at once. */
export function* backoffs(range: { first: number; most: number }): Generator<number, never> {
  const { first, most } = range;
  for (let limit = Math.min(first, most); ; limit = Math.min(2 * limit, most)) {
    yield limit * (0.5 + Math.random() / 2);
  }
}

/** Sleeps. If the signal aborts, it resolves early instead of rejecting. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => undefined);
}
