/** Says in the status of each policy of our own kinds whether it can be read, and keeps its last good spec there. */
import { isDeepStrictEqual } from 'node:util';

import type { Logger } from 'pino';
import { z } from 'zod';

import { Inbox } from '../daemon/work-queue.js';
import { formatField, messageOf } from '../errors/problem.js';
import type { ClusterObject } from '../model/parse-object.js';
import { readApiObject } from '../model/store/api-store.js';
import type { ApiClient, Json } from '../source/kube/client.js';
import { Watch } from '../source/kube/reflector.js';
import type { ApiObject, Resource } from '../source/kube/resources.js';
import { isRecord } from '../source/object.js';
import { commonStatus, faultsIn, type Finding, overall, patchStatus } from './conditions.js';

const RETRY_MS = 5000;
const TYPE = 'Accepted';

const identity = z.object({ name: z.string(), uid: z.string(), generation: z.number() });

interface Stored extends ApiObject {
  readonly accepted: Finding;
}

function acceptance(object: ClusterObject | undefined): Finding {
  const accepted = { type: TYPE, level: 'Ready', reason: 'Accepted', holds: true } as const;
  if (object?.kind === 'RequestPolicy')
    return { ...accepted, message: `Guarding ${object.hosts.join(', ')}` };
  if (object?.kind !== 'AccessPolicy') return { ...accepted, message: '' };
  const { caveats, rules, audited } = object;
  const warnings = caveats.map(({ path, message }) => `${formatField(path)}: ${message}`);
  if (warnings.length > 0) return { ...accepted, level: 'Warning', message: warnings.join('; ') };
  const counts = `${rules.ingress.length} ingress and ${rules.egress.length} egress rules`;
  return { ...accepted, message: `${audited ? 'Auditing' : 'Enforcing'} ${counts}` };
}

function read(stored: ApiObject): Stored {
  const { object, problems } = readApiObject(stored);
  const faults = faultsIn(problems);
  if (faults === undefined) return { ...stored, accepted: acceptance(object) };
  const standIn = lastGoodSpecOf(stored) ? 'the last good version stays' : 'its hosts are closed';
  const message = `${object ? standIn : 'it is not enforced'}: ${faults}`;
  return { ...stored, accepted: { type: TYPE, level: 'Error', reason: 'Invalid', message } };
}

function lastGoodSpecOf({ value: { status } }: ApiObject): unknown {
  return isRecord(status) ? status.lastGoodSpec : undefined;
}

function statusOf(stored: Stored, more: readonly Finding[]): Json {
  const { accepted, value } = stored;
  const { generation } = identity.parse(value.metadata);
  const findings = [accepted, ...more];
  const lastGoodSpec = accepted.level === 'Error' ? lastGoodSpecOf(stored) : value.spec;
  return {
    ...commonStatus(overall(findings), findings, generation, value.status),
    ...(lastGoodSpec === undefined ? {} : { lastGoodSpec }),
  };
}

export class PolicyStatuses {
  readonly #client: ApiClient;
  readonly #resource: Resource;
  readonly #log: Logger;
  readonly #findings: (key: string) => readonly Finding[];
  readonly #inbox = new Inbox();

  readonly wake = (): void => {
    this.#inbox.post();
  };

  /** `findings` gives what else is known of a policy, by its key. */
  constructor(
    client: ApiClient,
    resource: Resource,
    log: Logger,
    findings: (key: string) => readonly Finding[] = () => [],
  ) {
    this.#client = client;
    this.#resource = resource;
    this.#log = log;
    this.#findings = findings;
  }

  /** Ends only with the signal. */
  async run(signal: AbortSignal): Promise<void> {
    const policies = new Map<string, Stored>();
    const watch = new Watch(this.#client, this.#resource, {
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

    const timer = setInterval(this.wake, RETRY_MS);
    signal.addEventListener('abort', this.wake);
    for (; !signal.aborted; await this.#inbox.take()) {
      for (const stored of policies.values()) {
        await this.#write(stored).catch((error: unknown) => {
          this.#log.warn(`cannot write the status of ${stored.key}: ${messageOf(error)}`);
        });
      }
    }
    clearInterval(timer);
    await watch;
  }

  async #write(stored: Stored): Promise<void> {
    const status = statusOf(stored, this.#findings(stored.key));
    if (isDeepStrictEqual(status, stored.value.status)) return;
    const { name, uid } = identity.parse(stored.value.metadata);
    await patchStatus(this.#client, { ...this.#resource, name }, uid, status);
  }
}
