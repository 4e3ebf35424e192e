import { WorkQueue } from '../daemon/work-queue.js';
import { pause } from '../source/backoff.js';

const MAX_PAUSE_MS = 1000;

/** Repeats cluster-wide work when woken. After each run it pauses for as long as the run took. */
export class ThrottledLoop {
  readonly #queue = new WorkQueue();
  readonly #periodMs: number;
  readonly #minPauseMs: number;
  readonly wake = this.#queue.wake;

  /** The work runs every `periodMs` if not woken. `minPauseMs` is added to each pause. */
  constructor(periodMs: number, minPauseMs = 20) {
    this.#minPauseMs = minPauseMs;
    this.#periodMs = periodMs;
  }

  run(signal: AbortSignal, work: () => Promise<void> | void): Promise<void> {
    return this.#queue.run(this.#periodMs, signal, async () => {
      const began = performance.now();
      await work();
      await pause(Math.min(this.#minPauseMs + performance.now() - began, MAX_PAUSE_MS), signal);
    });
  }
}
