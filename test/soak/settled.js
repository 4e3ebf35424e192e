import { setTimeout as sleep } from 'node:timers/promises';

/** Reads until `isSettled`. On timeout, returns the last reading, for a test to show. */
export async function settled(read, isSettled, timeoutMs = 60_000) {
  for (const end = performance.now() + timeoutMs; ; await sleep(250)) {
    const reading = await read();
    if (isSettled(reading) || performance.now() > end) return reading;
  }
}
