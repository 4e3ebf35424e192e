import { createHash } from 'node:crypto';

import type { Logger } from 'pino';

import { formatProblem, messageOf, type Problem } from '../errors/problem.js';
import type { ObjectReference } from '../model/store/api-store.js';
import { type ApiClient, statusOf } from '../source/kube/client.js';
import { microTime } from '../source/kube/objects.js';
import { pathOf } from '../source/kube/resources.js';

/** The API server deletes an Event after an hour, so a lasting problem is recorded again. */
const PERIOD_MS = 30 * 60_000;
const MAX_PER_PERIOD = 100;
const MAX_NOTE_BYTES = 1000;
const RETRY_MS = 30_000;

export interface Event {
  readonly name: string;
  readonly type: 'Normal' | 'Warning';
  readonly reason: string;
  readonly note: string;
  readonly regarding: ObjectReference;
  readonly annotations?: Readonly<Record<string, string>>;
}

/** Puts a Warning on each object that cannot be enforced, where `kubectl describe` shows it. */
export class EventRecorder {
  readonly #client: ApiClient;
  readonly #node: string;
  readonly #log: Logger;
  readonly #sent = new Set<string>();
  #period = 0;

  constructor(client: ApiClient, node: string, log: Logger) {
    this.#client = client;
    this.#node = node;
    this.#log = log;
  }

  publish(problems: readonly Problem[], references: ReadonlyMap<string, ObjectReference>): void {
    const period = Math.floor(Date.now() / PERIOD_MS);
    if (period !== this.#period) this.#sent.clear();
    this.#period = period;

    for (const { object, policies, ...problem } of problems) {
      const note = Buffer.from(formatProblem(problem)).toString('utf8', 0, MAX_NOTE_BYTES);
      for (const key of policies ?? [object]) {
        const regarding = references.get(key ?? '');
        if (!regarding) continue;
        // Every node derives the same name for the same problem, so only one Event is created.
        const hash = createHash('sha256').update(JSON.stringify([regarding, note, period]));
        const name = `bitfence-${hash.digest('hex').slice(0, 24)}`;
        if (this.#sent.has(name) || this.#sent.size >= MAX_PER_PERIOD) continue;
        this.#sent.add(name);
        const reason = policies ? 'NotEnforced' : 'Invalid';
        void this.record({ name, regarding, note, reason, type: 'Warning' }).then((isRecorded) => {
          if (!isRecorded) setTimeout(() => this.#sent.delete(name), RETRY_MS).unref();
        });
      }
    }
  }

  /** Returns whether the Event exists on the API server afterwards. */
  async record({ name, annotations, ...fields }: Event): Promise<boolean> {
    const { regarding } = fields;
    const { namespace = 'default' } = regarding;
    const apiVersion = 'events.k8s.io/v1';
    try {
      await this.#client.json({
        method: 'POST',
        path: pathOf({ apiVersion, namespace, plural: 'events' }),
        signal: AbortSignal.timeout(RETRY_MS),
        body: {
          apiVersion,
          kind: 'Event',
          metadata: { name, namespace, annotations },
          eventTime: microTime(),
          action: 'Enforce',
          ...fields,
          reportingController: 'bitfence.dev/agent',
          reportingInstance: this.#node.slice(0, 128),
        },
      });
      return true;
    } catch (error) {
      if (statusOf(error) === 409) return true;
      this.#log.warn(`cannot record an Event: ${messageOf(error)}`);
      return false;
    }
  }
}
