// An API server that responds as a test tells it to, for failures that a real one cannot be made to
// produce.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';

import { until } from '../../support/agent.js';

export class ScriptedApi {
  #requests = [];

  /** `respond` returns true if it has answered a request. Other requests wait for `next`. */
  static async start(t, respond = () => false) {
    const api = new ScriptedApi();
    const server = createServer((incoming, response) => {
      const request = requestOf(incoming, response);
      if (!respond(request)) api.#requests.push(request);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    t.teardown(() => server.close().closeAllConnections());
    const { port } = server.address();
    api.kubeconfig = `/run/kubeconfig-${port}`;
    writeFileSync(
      api.kubeconfig,
      JSON.stringify({
        'current-context': 'test',
        contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
        clusters: [
          {
            name: 'test',
            cluster: { server: `http://127.0.0.1:${port}`, 'insecure-skip-tls-verify': true },
          },
        ],
        users: [{ name: 'test', user: { token: 'word' } }],
      }),
    );
    return api;
  }

  async next() {
    await until('there is a request', () => this.#requests.length > 0);
    return this.#requests.shift();
  }
}

function requestOf({ url }, response) {
  const { pathname, searchParams } = new URL(url, 'http://server');
  return {
    path: pathname,
    query: Object.fromEntries(searchParams),
    response,
    list: (items, resourceVersion, more) =>
      response.end(JSON.stringify({ metadata: { resourceVersion, continue: more }, items })),
    refuse: (code) =>
      response.writeHead(code).end(JSON.stringify({ kind: 'Status', code, message: 'refused' })),
    send: (type, object) => response.write(`${JSON.stringify({ type, object })}\n`),
  };
}
