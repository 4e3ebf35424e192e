/** Removes the taint that keeps pods off a new node, once its agent is ready. */
import type { Logger } from 'pino';
import { z } from 'zod';

import type { DaemonMetrics } from '../daemon/metrics.js';
import { WorkQueue } from '../daemon/work-queue.js';
import { messageOf, type Problem } from '../errors/problem.js';
import { backoffs, pause } from '../source/backoff.js';
import type { ApiClient } from '../source/kube/client.js';
import { pathOfObject } from '../source/kube/objects.js';
import { BACKOFF_MS, Reflector } from '../source/kube/reflector.js';
import { NODES } from '../source/kube/resources.js';

/** How often readiness is polled while the node is tainted. */
const POLL_MS = 250;

const tainted = z.object({
  spec: z.object({ taints: z.array(z.looseObject({ key: z.string() })) }),
});

type Taints = z.output<typeof tainted>['spec']['taints'];

export interface TaintDeps {
  readonly node: string;
  readonly key: string;
  readonly client: ApiClient;
  readonly isReady: () => boolean;
  readonly log: Logger;
  readonly metrics: DaemonMetrics;
}

export class StartupTaint {
  problem: Problem | undefined;
  readonly #deps: TaintDeps;
  #taints: Taints = [];

  constructor(deps: TaintDeps) {
    this.#deps = deps;
  }

  /** Runs until the signal aborts: a deleted Node gets the taint again when it re-registers. */
  async run(signal: AbortSignal): Promise<void> {
    const { node, key, client, isReady } = this.#deps;
    const ownNode = { ...NODES, fieldSelector: `metadata.name=${node}` };
    const queue = new WorkQueue();
    signal.addEventListener('abort', () => {
      queue.post();
    });
    void new Reflector(client, ownNode, {
      read: ({ value }): Taints => tainted.safeParse(value).data?.spec.taints ?? [],
      onChanges: (changes): void => {
        for (const taints of changes.values()) this.#taints = taints ?? [];
        queue.post();
      },
      // The object source also watches Nodes, and reports the same failures.
      onHealth: (): void => undefined,
    }).run(signal);

    for (let pauses = backoffs(BACKOFF_MS); !signal.aborted;) {
      const isTainted = this.#taints.some((taint) => taint.key === key);
      this.problem = isTainted && isReady() ? await this.#remove(signal) : undefined;
      if (!this.problem) pauses = backoffs(BACKOFF_MS);
      if (isTainted) await pause(this.problem ? pauses.next().value : POLL_MS, signal);
      else await queue.take();
    }
  }

  async #remove(signal: AbortSignal): Promise<Problem | undefined> {
    const { node, key, client, log, metrics } = this.#deps;
    const before = this.#taints;
    const after = before.filter((taint) => taint.key !== key);
    try {
      await client.json({
        method: 'PATCH',
        type: 'application/json-patch+json',
        path: pathOfObject({ ...NODES, name: node }),
        // Other controllers add and remove taints on a new node at the same time.
        body: [
          { op: 'test', path: '/spec/taints', value: before },
          { op: 'replace', path: '/spec/taints', value: after },
        ],
        signal,
      });
    } catch (error) {
      if (signal.aborted || this.#taints !== before) return undefined;
      const message = `cannot lift the taint ${key}: ${messageOf(error)}`;
      metrics.countError('api');
      if (message !== this.problem?.message) log.warn(message);
      return { message };
    }
    if (this.#taints === before) this.#taints = after;
    log.info({ taint: key }, 'lifted the start-up taint');
    return undefined;
  }
}
