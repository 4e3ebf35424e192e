/** Queues events for the list service, and sends them in batches. `post` never waits. */
import { randomUUID } from 'node:crypto';

import { messageOf } from '../../errors/problem.js';
import { backoffs, pause } from '../../source/backoff.js';
import type { GeoCounts } from './packet-counts.js';

export const EVENT_LIMITS = {
  queued: 10_000,
  batch: 1000,
  attempts: 5,
  lifeMs: 10 * 60_000,
  gatherMs: 1000,
  retryMs: { first: 1000, most: 30_000 },
  logMs: 10_000,
};

export type GeoEvent = { readonly id?: string; readonly listVersion: string | null } & (
  | { type: 'list'; result: 'success' | 'failure' | 'unchanged'; error?: string }
  | { type: 'access'; decision: 'allow' | 'deny'; address: string | null; reason: string }
  | ({ type: 'packets'; time?: string } & GeoCounts)
);

export type Delivery = 'sent' | 'overflow' | 'expired' | 'failed';

/** Resolves to an HTTP status. */
type Send = (events: readonly object[], signal: AbortSignal) => Promise<number>;

interface Queued {
  readonly event: GeoEvent;
  readonly serial: number;
  readonly at: number;
}

export class EventQueue {
  readonly counts: Record<Delivery, number> = { sent: 0, overflow: 0, expired: 0, failed: 0 };
  readonly #send: Send;
  readonly #warn: (message: string) => void;
  readonly #limits: typeof EVENT_LIMITS;
  readonly #run = randomUUID();
  /** A batch stays at the front of the queue until it is sent or dropped. */
  #queue: Queued[] = [];
  #serial = 0;
  #logged = { ...this.counts };
  #logTimer: NodeJS.Timeout | undefined;

  constructor(send: Send, warn: (message: string) => void, limits = EVENT_LIMITS) {
    this.#send = send;
    this.#warn = warn;
    this.#limits = limits;
  }

  post(event: GeoEvent): void {
    if (this.#queue.length >= this.#limits.queued) this.#drop('overflow', 1);
    else this.#queue.push({ event, serial: ++this.#serial, at: Date.now() });
  }

  /** Runs until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      if (this.#queue.length < this.#limits.batch) await pause(this.#limits.gatherMs, signal);
      await this.#deliver(this.#limits.attempts, signal);
    }
  }

  /** Tries each remaining batch once. Call after `run` has ended. */
  async flush(signal: AbortSignal): Promise<void> {
    while (this.#queue.length > 0 && !signal.aborted) await this.#deliver(1, signal);
    this.counts.failed += this.#queue.splice(0).length;
    this.#logDrops();
  }

  async #deliver(attempts: number, signal: AbortSignal): Promise<void> {
    const oldest = Date.now() - this.#limits.lifeMs;
    const live = this.#queue.filter(({ at }) => at >= oldest);
    this.#drop('expired', this.#queue.length - live.length);
    this.#queue = live;
    const batch = live.slice(0, this.#limits.batch).map(({ event, serial, at }) => ({
      id: `${this.#run}-${serial}`,
      time: new Date(at).toISOString(),
      ...event,
    }));
    if (batch.length === 0) return;

    let failure: string | undefined;
    for (let attempt = 1, pauses = backoffs(this.#limits.retryMs); ; attempt++) {
      const outcome = await this.#send(batch, signal).catch(messageOf);
      const isSent = typeof outcome === 'number' && outcome >= 200 && outcome < 300;
      failure = isSent ? undefined : typeof outcome === 'number' ? `HTTP ${outcome}` : outcome;
      // These statuses reject the batch's content, so a retry would fail too.
      if (isSent || attempt === attempts || [400, 413, 422].includes(Number(outcome))) break;
      await pause(pauses.next().value, signal);
      if (signal.aborted) return;
    }
    this.#queue.splice(0, batch.length);
    if (failure === undefined) this.counts.sent += batch.length;
    else this.#warn(`cannot send events: ${failure}`);
    this.#drop('failed', failure === undefined ? 0 : batch.length);
  }

  #drop(delivery: Delivery, count: number): void {
    if (count === 0) return;
    this.counts[delivery] += count;
    if (this.#logTimer) return;
    this.#logDrops();
    this.#logTimer = setTimeout(() => {
      this.#logTimer = undefined;
      this.#logDrops();
    }, this.#limits.logMs).unref();
  }

  #logDrops(): void {
    const drops = (['overflow', 'expired', 'failed'] as const)
      .filter((delivery) => this.counts[delivery] > this.#logged[delivery])
      .map((delivery) => `${this.counts[delivery] - this.#logged[delivery]} (${delivery})`);
    this.#logged = { ...this.counts };
    if (drops.length > 0) this.#warn(`dropped events: ${drops.join(', ')}`);
  }
}
