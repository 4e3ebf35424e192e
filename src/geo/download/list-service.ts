/** The service that `spec.gbService` names: requests to it, and events for it. */
import { hostname } from 'node:os';
import { isDeepStrictEqual } from 'node:util';

import type { GeoBlocking, ListServiceSpec } from '../../model/kinds/geoblocking.js';
import type { OAuthCredentials } from '../../model/kinds/secret.js';
import { EventQueue, type GeoEvent } from './event-queue.js';
import type { HttpAnswer, HttpRequest } from './http.js';
import { OAuthClient } from './oauth-client.js';

const EVENTS_FORMAT = 1;
const EVENTS_TIMEOUT_MS = 10_000;
const MAX_RECEIPT_BYTES = 2 ** 20;

/** Resolves to undefined if the Secret has no credentials. Rejects if it cannot be read. */
export type ReadSecret = (namespace: string, name: string) => Promise<OAuthCredentials | undefined>;

export class ListService {
  readonly events: EventQueue;
  readonly #readSecret: ReadSecret;
  readonly #component: string;
  #current: { namespace: string; spec: ListServiceSpec; oauth: OAuthClient } | undefined;

  constructor(component: string, readSecret: ReadSecret, warn: (message: string) => void) {
    this.#component = component;
    this.#readSecret = readSecret;
    this.events = new EventQueue((events, signal) => this.#send(events, signal), warn);
  }

  get wantsEvents(): boolean {
    return Boolean(this.#current?.spec.events);
  }

  follow(policy: GeoBlocking | undefined): void {
    const { namespace = '', spec: { service: spec } = {} } = policy ?? {};
    if (this.#current?.namespace === namespace && isDeepStrictEqual(this.#current.spec, spec))
      return;
    const credentials = async (name: string): Promise<OAuthCredentials> => {
      const found = await this.#readSecret(namespace, name);
      if (found) return found;
      throw new Error(`there is no Secret ${namespace}/${name} with clientId and clientSecret`);
    };
    this.#current = spec && {
      namespace,
      spec,
      oauth: new OAuthClient(spec.tokenUrl, () => credentials(spec.secret)),
    };
  }

  request(options: HttpRequest): Promise<HttpAnswer> {
    return (
      this.#current?.oauth.request(options) ?? Promise.reject(new Error('there is no gbService'))
    );
  }

  post(event: GeoEvent): void {
    if (this.wantsEvents) this.events.post(event);
  }

  async #send(events: readonly object[], signal: AbortSignal): Promise<number> {
    const { url, ...ids } = this.#current?.spec.events ?? {};
    if (!url) throw new Error('the GeoBlocking no longer asks for them');
    const source = { component: this.#component, instance: hostname() };
    const { status } = await this.request({
      url,
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ format: EVENTS_FORMAT, ...ids, source, events }),
      maxBytes: MAX_RECEIPT_BYTES,
      timeoutMs: EVENTS_TIMEOUT_MS,
      signal,
    });
    return status;
  }
}
