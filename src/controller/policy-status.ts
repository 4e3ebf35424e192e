/** Writes to each AccessPolicy's or RequestPolicy's status its validity and its last good spec. */
import { isDeepStrictEqual } from 'node:util';

import type { Logger } from 'pino';
import { z } from 'zod';

import { WorkQueue } from '../daemon/work-queue.js';
import { formatField, messageOf } from '../errors/problem.js';
import type { ClusterObject } from '../model/parse-object.js';
import { readApiObject } from '../model/store/api-store.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { Reflector } from '../source/kube/reflector.js';
import type { ApiObject, Resource } from '../source/kube/resources.js';
import { isRecord } from '../source/object.js';
import {
  commonStatus,
  formatErrors,
  overall,
  patchStatus,
  type StatusCondition,
} from './conditions.js';

const RETRY_MS = 5000;
const TYPE = 'Accepted';

const identity = z.object({ name: z.string(), uid: z.string(), generation: z.number() });

interface Stored extends ApiObject {
  readonly accepted: StatusCondition;
  /** The version that is in force, if any. */
  readonly object: ClusterObject | undefined;
}

type Conditions = (key: string, object: ClusterObject | undefined) => readonly StatusCondition[];

function acceptance(object: ClusterObject | undefined): StatusCondition {
  const accepted = { type: TYPE, level: 'Ready', reason: 'Accepted', holds: true } as const;
  if (object?.kind === 'RequestPolicy')
    return { ...accepted, message: `Guarding ${object.hosts.join(', ')}` };
  if (object?.kind !== 'AccessPolicy') return { ...accepted, message: '' };
  const { warnings, rules, audited } = object;
  const messages = warnings.map(({ path, message }) => `${formatField(path)}: ${message}`);
  if (messages.length > 0) return { ...accepted, level: 'Warning', message: messages.join('; ') };
  const counts = `${rules.ingress.length} ingress and ${rules.egress.length} egress rules`;
  return { ...accepted, message: `${audited ? 'Auditing' : 'Enforcing'} ${counts}` };
}

function read(stored: ApiObject): Stored {
  const { object, problems } = readApiObject(stored);
  const errors = formatErrors(problems);
  if (errors === undefined) return { ...stored, object, accepted: acceptance(object) };
  const fallback = lastGoodSpecOf(stored) ? 'the last good version stays' : 'its hosts are closed';
  const message = `${object ? fallback : 'it is not enforced'}: ${errors}`;
  return {
    ...stored,
    object,
    accepted: { type: TYPE, level: 'Error', reason: 'Invalid', message },
  };
}

function lastGoodSpecOf({ value: { status } }: ApiObject): unknown {
  return isRecord(status) ? status.lastGoodSpec : undefined;
}

function statusOf(stored: Stored, more: readonly StatusCondition[]): Json {
  const { accepted, value } = stored;
  const { generation } = identity.parse(value.metadata);
  const conditions = [accepted, ...more];
  const lastGoodSpec = accepted.level === 'Error' ? lastGoodSpecOf(stored) : value.spec;
  return {
    ...commonStatus(overall(conditions), conditions, generation, value.status),
    ...(lastGoodSpec === undefined ? {} : { lastGoodSpec }),
  };
}

export class PolicyStatuses {
  readonly #client: ApiClient;
  readonly #resource: Resource;
  readonly #log: Logger;
  readonly #conditions: Conditions;
  readonly #queue = new WorkQueue();
  readonly wake = this.#queue.wake;

  /** `conditions` returns a policy's further conditions. */
  constructor(client: ApiClient, resource: Resource, log: Logger, conditions: Conditions) {
    this.#client = client;
    this.#resource = resource;
    this.#log = log;
    this.#conditions = conditions;
  }

  /** Runs until the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const policies = new Map<string, Stored>();
    const watch = new Reflector(this.#client, this.#resource, {
      read,
      onChanges: (changes) => {
        for (const [key, stored] of changes)
          if (stored) policies.set(key, stored);
          else policies.delete(key);
        this.wake();
      },
      onHealth: (failure) => {
        if (failure) this.#log.warn(`cannot follow ${this.#resource.plural}: ${failure}`);
      },
    }).run(signal);

    await this.#queue.run(RETRY_MS, signal, async () => {
      for (const stored of policies.values()) {
        await this.#write(stored).catch((error: unknown) => {
          this.#log.warn(`cannot write the status of ${stored.key}: ${messageOf(error)}`);
        });
      }
    });
    await watch;
  }

  async #write(stored: Stored): Promise<void> {
    const status = statusOf(stored, this.#conditions(stored.key, stored.object));
    if (isDeepStrictEqual(status, stored.value.status)) return;
    const { name, uid } = identity.parse(stored.value.metadata);
    await patchStatus(this.#client, { ...this.#resource, name }, uid, status);
  }
}
