// A scripted API server that keeps objects and their history, so that agents can come and go.
import { setTimeout as sleep } from 'node:timers/promises';

import { ScriptedApi } from '../cluster/support/scripted-api.js';
import { until } from '../support/agent.js';

const HISTORY = 5000;
const EXPIRED = { kind: 'Status', code: 410, message: 'too old resource version' };

const pluralOf = ({ kind }) => `${kind.toLowerCase().replace(/y$/, 'ie')}s`;
const keyOf = ({ kind, metadata }) => `${kind} ${metadata.namespace}/${metadata.name}`;
const subjectOf = ({ path, query }) => `${path} ${query.fieldSelector}`;

function selects({ path, query: { fieldSelector } }, object) {
  const isNamed = !fieldSelector || fieldSelector === `metadata.name=${object.metadata.name}`;
  return isNamed && path.endsWith(`/${pluralOf(object)}`);
}

/** What each kind of outage does to a request, whether open or new. */
const OUTAGES = {
  expired: (request) => {
    if (!request.query.watch) return request.refuse(503);
    request.send('ERROR', EXPIRED);
    request.response.end();
  },
  unavailable: (request) =>
    request.response.headersSent ? request.response.end() : request.refuse(503),
  cut: ({ response }) => response.destroy(),
  truncated: ({ response }) => response.end('{"type":"DELETED","items":[],"object":{"metad'),
};

export class Api {
  /** Pod events that were sent on a watch. An agent gets the rest from a list. */
  watchedPodEvents = 0;
  outages = 0;
  #watches = new Set();
  /** Everything that any agent has watched. */
  #watched = new Set();
  #objects = new Map();
  #history = [];
  #version = 0;
  #outage;
  #refused = 0;

  static async start(t, objects) {
    const api = new Api();
    for (const object of objects) api.put(object);
    const scripted = await ScriptedApi.start(t, (request) => {
      api.#respond(request);
      return true;
    });
    api.kubeconfig = scripted.kubeconfig;
    return api;
  }

  /** Whether each watch is open. */
  get isWatched() {
    return new Set([...this.#watches].map(subjectOf)).size === this.#watched.size;
  }

  get objects() {
    return [...this.#objects.values()];
  }

  put(object) {
    const type = this.#objects.has(keyOf(object)) ? 'MODIFIED' : 'ADDED';
    this.#objects.set(keyOf(object), this.#record(type, object));
  }

  delete(object) {
    this.#objects.delete(keyOf(object));
    this.#record('DELETED', object);
  }

  /**
   * The kinds of outage alternate, and each lasts until an agent has hit it. Objects keep changing.
   */
  async fail(ms) {
    const refused = this.#refused;
    const kinds = Object.values(OUTAGES);
    this.#outage = kinds[this.outages++ % kinds.length];
    for (const watch of this.#watches) this.#outage(watch);
    this.#watches.clear();
    await Promise.all([sleep(ms), until('a request fails', () => this.#refused > refused)]);
    this.#outage = undefined;
  }

  #record(type, { metadata, ...rest }) {
    const object = { ...rest, metadata: { ...metadata, resourceVersion: String(++this.#version) } };
    this.#history.push({ type, object });
    if (this.#history.length > 2 * HISTORY) this.#history.splice(0, HISTORY);
    for (const watch of this.#watches) this.#tell(watch, { type, object });
    return object;
  }

  #tell(watch, { type, object }) {
    if (!selects(watch, object)) return;
    watch.send(type, object);
    if (object.kind === 'Pod') this.watchedPodEvents++;
  }

  #respond(request) {
    const { query, response } = request;
    if (request.path.endsWith('/events')) return response.end('{}');
    if (this.#outage) {
      this.#refused++;
      return this.#outage(request);
    }
    if (!query.watch) {
      const items = this.objects.filter((object) => selects(request, object));
      return request.list(items, String(this.#version));
    }
    this.#watched.add(subjectOf(request));
    const missed = this.#version - Number(query.resourceVersion);
    if (missed > this.#history.length) return request.refuse(410);
    response.flushHeaders();
    for (const event of this.#history.slice(this.#history.length - missed))
      this.#tell(request, event);
    this.#watches.add(request);
    response.on('close', () => this.#watches.delete(request));
  }
}
