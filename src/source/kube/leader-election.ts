/** Leader election with a Lease. A candidate trusts only its own clock. */
import { z } from 'zod';

import { messageOf } from '../../errors/problem.js';
import { pause } from '../backoff.js';
import { type ApiClient, type Json, statusOf } from './client.js';
import { getObject, microTime, type ObjectTarget, pathOfObject } from './objects.js';
import { pathOf } from './resources.js';

/**
 * Fractions of the Lease's duration. Even after a late response, a leader stops before another
 * candidate may start.
 */
const RETRY_PERIOD = 1 / 8;
const REQUEST_TIMEOUT = 1 / 4;
const RENEW_DEADLINE = 1 / 2;

export const LEASES = { kind: 'Lease', apiVersion: 'coordination.k8s.io/v1', plural: 'leases' };

const lease = z.object({
  metadata: z.looseObject({ resourceVersion: z.string() }),
  spec: z
    .looseObject({
      holderIdentity: z.string().optional(),
      leaseDurationSeconds: z.number().optional(),
      leaseTransitions: z.number().optional(),
    })
    .default({}),
});

export interface LeaderElectorOptions {
  readonly client: ApiClient;
  readonly namespace: string;
  readonly name: string;
  readonly identity: string;
  readonly seconds: number;
  readonly warn: (message: string) => void;
}

export class LeaderElector {
  readonly #deps: LeaderElectorOptions;
  readonly #target: ObjectTarget;
  /** The resourceVersion last read, and the `performance.now()` at which it was first seen. */
  #seen = { version: '', since: 0 };

  constructor(deps: LeaderElectorOptions) {
    const { namespace, name } = deps;
    this.#deps = deps;
    this.#target = { ...LEASES, namespace, name };
  }

  /** Calls `lead` for each term as leader; `term` aborts when it ends. Runs until `stopped`. */
  async run(lead: (term: AbortSignal) => Promise<void>, stopped: AbortSignal): Promise<void> {
    const durationMs = 1000 * this.#deps.seconds;
    for (let waitMs = 0; ; waitMs = RETRY_PERIOD * durationMs) {
      await pause(waitMs, stopped);
      if (stopped.aborted) return;
      if (!(await this.#trySetHolder(this.#deps.identity))) continue;
      const term = new AbortController();
      const end = (): void => {
        term.abort();
      };
      stopped.addEventListener('abort', end);
      const deadline = setTimeout(end, RENEW_DEADLINE * durationMs);
      await Promise.all([lead(term.signal).finally(end), this.#renew(term, deadline, stopped)]);
      clearTimeout(deadline);
      stopped.removeEventListener('abort', end);
      // Release the Lease, so that the next leader need not wait for it to expire.
      await this.#trySetHolder('');
    }
  }

  async #renew(
    term: AbortController,
    deadline: NodeJS.Timeout,
    stopped: AbortSignal,
  ): Promise<void> {
    while (!term.signal.aborted && !stopped.aborted) {
      const isHeld = await this.#trySetHolder(this.#deps.identity);
      if (isHeld === false) break;
      if (isHeld) deadline.refresh();
      await pause(RETRY_PERIOD * 1000 * this.#deps.seconds, term.signal);
    }
    term.abort();
  }

  /** Sets the holder. False if another candidate holds the Lease; undefined if a request fails. */
  async #trySetHolder(holderIdentity: string): Promise<boolean | undefined> {
    const { client, identity, seconds, warn } = this.#deps;
    const { apiVersion, kind, name } = this.#target;
    const signal = AbortSignal.timeout(Math.ceil(REQUEST_TIMEOUT * 1000 * seconds));
    const path = pathOfObject(this.#target);
    const now = microTime();
    const renewed = { holderIdentity, leaseDurationSeconds: seconds, renewTime: now };
    const write = (method: 'POST' | 'PUT', at: string, fields: Json): Promise<Json> =>
      client.json({ method, path: at, body: { apiVersion, kind, ...fields }, signal });
    try {
      const found = await getObject(client, this.#target, signal);
      if (!found) {
        await write('POST', pathOf(this.#target), { metadata: { name }, spec: renewed });
        return true;
      }
      const { metadata, spec } = lease.parse(found);
      const isOurs = spec.holderIdentity === identity;
      const isHeldByOther = !isOurs && spec.holderIdentity;
      if (isHeldByOther && !this.#hasExpired(metadata.resourceVersion, spec.leaseDurationSeconds))
        return false;
      const taken = { acquireTime: now, leaseTransitions: (spec.leaseTransitions ?? 0) + 1 };
      await write('PUT', path, { metadata, spec: { ...spec, ...(!isOurs && taken), ...renewed } });
      return true;
    } catch (error) {
      if (statusOf(error) !== 409) warn(`cannot write the Lease ${name}: ${messageOf(error)}`);
      return undefined;
    }
  }

  #hasExpired(version: string, seconds = this.#deps.seconds): boolean {
    if (version !== this.#seen.version) this.#seen = { version, since: performance.now() };
    return performance.now() - this.#seen.since > 1000 * seconds;
  }
}
